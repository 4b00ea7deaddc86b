"""`jaxvbs smooth`."""

import argparse
import contextlib
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from .._core import LastingError
from .._io.files.formats import format_of, require
from .._io.files.gpx import write_tracks
from .._io.files.layouts import as_gpx_tracks, as_table, gpx_columns, new_times
from .._io.files.reading import Layout, Measurements, layout_of, measurements, read_sheet
from .._io.files.sheet import Sheet
from .._io.files.writing import check_capacity, destination, write_table
from .._io.tables.fitting import Recipe
from .._io.tables.job import Smoothed, smooth_all
from .._io.tables.names import find_column
from .._io.tables.series import LONG
from .._io.tables.summary import Line, as_text, summarise
from .._io.tables.table import Choices, Table, table_of
from .._models import builders as ready
from .._runtime.atomic import is_stream
from .memory import return_freed_memory, uncollected
from .runtime import working


def run(arguments: argparse.Namespace) -> None:
    if format_of(arguments.output) == "parquet":
        require("pyarrow", "Parquet")
    if arguments.report:
        require("plotly", "--report")
    with working("reading"), uncollected():
        sheet, layout, data = _read(arguments)
        table, notes = _table(arguments, sheet, layout, data)
    wanted = new_times(data, arguments.resample, arguments.forecast)
    rows = sum(map(len, wanted)) + (0 if arguments.resample else len(data.times))
    check_capacity(arguments.output, rows)
    piped = arguments.output == "-" or is_stream(Path(arguments.output))
    as_gpx = format_of(arguments.output) == "gpx" or (piped and sheet.document is not None)
    gpx = gpx_columns(sheet, layout) if as_gpx else None

    if data.values.size > LONG:
        return_freed_memory()
    lasting = arguments.slow_error and LastingError(*arguments.slow_error)
    build = getattr(ready, arguments.model.replace("-", "_"))
    recipe = Recipe(build, arguments.tune, lasting, arguments.smoothness, one_shape=True)
    # Many series get a progress bar instead.
    alone = len(table.tracks) * len(table.signals) == 1
    with working("smoothing") if alone else contextlib.nullcontext():
        smoothed = smooth_all(table, recipe, wanted=wanted, max_gap=arguments.max_gap)
    if smoothed.left_empty:
        notes.append(f"{smoothed.left_empty} points inside long gaps are empty; see --max-gap")

    clock = "row number" if data.time is None else sheet.names[data.time]
    taken_as = "" if data.clock.kind == "numbers" else f" ({data.clock.kind})"
    lines = [*summarise(smoothed.kept, smoothed.digests, recipe, clock + taken_as, data.clock.unit)]
    lines += [("Note", note) for note in (*sheet.notes, *data.notes, *notes)]
    with working("writing"):
        _write(arguments, sheet, layout, data, smoothed, wanted, gpx)
        _draw(arguments, data, smoothed, clock, lines)
    _tell(arguments, lines, smoothed.failures)


def _read(arguments: argparse.Namespace) -> tuple[Sheet, Layout, Measurements]:
    def options(*names: str) -> dict:
        return {name: getattr(arguments, name) for name in names}

    sheet = read_sheet(arguments.file, **options("encoding", "delimiter", "sheet", "missing"))
    layout = layout_of(sheet, **options("time", "columns", "accuracy", "by"))
    return (
        sheet,
        layout,
        measurements(sheet, layout, **options("decimal", "date_order", "time_zone")),
    )


def _table(
    arguments: argparse.Namespace, sheet: Sheet, layout: Layout, data: Measurements
) -> tuple[Table, list[str]]:
    angles = [find_column(sheet.names, name) for name in arguments.angles]
    codes = pd.to_numeric(pd.Series(arguments.missing, dtype=object), errors="coerce").dropna()
    wary = not (arguments.by or layout.by)
    choices = Choices(layout.values, layout.accuracy, layout.hints, angles, [*codes], True, wary)
    table, notes, suspicion = table_of(data.cells, data.numbers, data.times, data.tracks, choices)
    if suspicion:
        name, count, plain = suspicion
        if plain:
            raise ValueError(
                f"The file holds {count} tracks, which its column {name!r} tells apart. Give "
                f"--by {name} to smooth each on its own, or --by none if they are one."
            )
        notes.append(f"all rows were smoothed as one; if they are {count} tracks, give --by {name}")
    return table, notes


def _write(
    arguments: argparse.Namespace,
    sheet: Sheet,
    layout: Layout,
    data: Measurements,
    smoothed: Smoothed,
    wanted: list[np.ndarray],
    gpx: dict[str, int] | None,
) -> None:
    path, resampled = arguments.output, bool(arguments.resample)
    if gpx is None:
        table = as_table(data, layout, smoothed, wanted, path, resampled=resampled)
        write_table(table, path, from_text=sheet.delimiter is not None)
        return
    with destination(path) as file:
        if sheet.document is None or smoothed.new is not None:
            write_tracks(as_gpx_tracks(data, gpx, smoothed, wanted, resampled=resampled), file)
        else:
            values = smoothed.results.iloc[:, list(gpx.values())]
            sheet.document.write(values.set_axis(list(gpx), axis=1), file)


def _draw(
    arguments: argparse.Namespace,
    data: Measurements,
    smoothed: Smoothed,
    clock: str,
    lines: list[Line],
) -> None:
    """The libraries take a while to load, so only those that are needed do."""
    if arguments.plot:
        from .figures import draw_tracks

        draw_tracks(smoothed.kept, clock, data.clock.unit, arguments.plot)
    if arguments.report:
        from .._io.report.page import write_report

        title = "Standard input" if arguments.file == "-" else Path(arguments.file).name
        lines = lines + [("Failed", text) for text in smoothed.failures]
        count = len(smoothed.digests)
        write_report(smoothed.kept, lines, title, data.clock, arguments.report, count=count)


def _tell(arguments: argparse.Namespace, lines: list[Line], failures: list[str]) -> None:
    names = arguments.output, arguments.plot, arguments.report
    summary = as_text(lines + [("Wrote", name) for name in names if name and name != "-"])
    stream = sys.stderr if _is_standard_output(arguments.output) else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(summary.encode(encoding, "replace").decode(encoding), file=stream)
    for failure in failures:
        print(f"jaxvbs: warning: {failure}", file=sys.stderr)


def _is_standard_output(name: str) -> bool:
    return name == "-" or os.path.samestat(os.stat(name), os.fstat(1))
