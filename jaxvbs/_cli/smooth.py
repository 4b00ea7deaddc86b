"""`jaxvbs smooth`."""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from .._core import LastingError
from .._io.files.formats import format_of, require
from .._io.files.gpx_output import GpxOutput
from .._io.files.layouts import as_table, new_times
from .._io.files.limits import Limit
from .._io.files.reading import (
    NONE,
    ColumnPlaces,
    Measurements,
    layout_of,
    measurements,
    read_sheet,
)
from .._io.files.sheet import Sheet
from .._io.files.writing import check_capacity, destination, write_table
from .._io.report.axis import Axis
from .._io.report.views import views_of
from .._io.tables.concerns import concerns
from .._io.tables.fitting import Recipe
from .._io.tables.job import Smoothed, smooth_all
from .._io.tables.names import find_column
from .._io.tables.series import LONG
from .._io.tables.summary import Line, as_text, summarise
from .._io.tables.table import Choices, Table, table_of
from .._models import builders as ready
from .._runtime.atomic import is_stream
from .._runtime.progress import running_clock
from .memory import return_freed_memory, uncollected
from .runtime import tidy_on_termination


def run(arguments: argparse.Namespace) -> None:
    if format_of(arguments.output) == "parquet":
        require("pyarrow", "Parquet")
    if arguments.report:
        require("plotly", "--report")
    with running_clock("reading"), uncollected():
        sheet, layout, data = _read(arguments)
        table, notes = _table(arguments, sheet, layout, data)
    data = data._replace(tracks=table.tracks)  # a clock that restarts has split them
    segmented = sheet.document is not None and not arguments.by
    keys = layout.by[:1] if segmented else layout.by
    limit = Limit(arguments.max_cells)
    wanted = new_times(data, arguments.resample, arguments.forecast, limit, keys)
    rows = sum(map(len, wanted)) + (0 if arguments.resample else len(data.times))
    check_capacity(arguments.output, rows)
    piped = arguments.output == "-" or is_stream(Path(arguments.output))
    as_gpx = format_of(arguments.output) == "gpx" or (piped and sheet.document is not None)
    gpx = GpxOutput.of(sheet, layout, data) if as_gpx else None
    notes += gpx.notes() if gpx else []

    if data.values.size > LONG:
        return_freed_memory()
    lasting = arguments.slow_error and LastingError(*arguments.slow_error)
    build = getattr(ready, arguments.model.replace("-", "_"))
    recipe = Recipe(build, arguments.tune, lasting, arguments.smoothness, one_shape=True)
    # Many series get a progress bar instead.
    alone = len(table.tracks) * len(table.signals) == 1
    with running_clock("smoothing", None if alone else False):
        smoothed = smooth_all(table, recipe, wanted=wanted, max_gap=arguments.max_gap)
    if smoothed.left_empty:
        notes.append(f"{smoothed.left_empty} points inside long gaps are empty; see --max-gap")

    clock = " ".join(sheet.names[i] for i in layout.clocks) or "row number"
    taken_as = "" if data.clock.kind == "numbers" else f" ({data.clock.kind})"
    lines = [*summarise(table, smoothed, recipe, clock + taken_as, data.clock.unit)]
    lines += [("Note", note) for note in (*sheet.notes, *data.notes, *notes)]
    with running_clock("writing"), tidy_on_termination():
        _write(arguments, sheet, layout, data, smoothed, wanted, gpx)
        _draw(arguments, table, smoothed, wanted, Axis(clock, data.clock), lines)
    _tell(arguments, lines, smoothed.failures)


def _read(arguments: argparse.Namespace) -> tuple[Sheet, ColumnPlaces, Measurements]:
    def options(*names: str) -> dict:
        return {name: getattr(arguments, name) for name in names}

    sheet = read_sheet(
        arguments.file, **options("encoding", "delimiter", "sheet", "missing", "max_cells")
    )
    layout = layout_of(sheet, **options("time", "columns", "accuracy", "by"))
    return (
        sheet,
        layout,
        measurements(sheet, layout, **options("decimal", "date_order", "time_zone")),
    )


def _table(
    arguments: argparse.Namespace, sheet: Sheet, layout: ColumnPlaces, data: Measurements
) -> tuple[Table, list[str]]:
    angles = [find_column(sheet.names, name) for name in arguments.angles]
    codes = pd.to_numeric(pd.Series(arguments.missing, dtype=object), errors="coerce").dropna()
    wary = not (arguments.by or layout.by)
    units, keys = {i: sheet.unit(i) for i in layout.values}, layout.clocks + layout.by
    choices = Choices(
        layout.values,
        layout.accuracy,
        keys,
        angles,
        [*codes],
        not arguments.accuracy,
        True,
        wary,
        units,
        may_restart=list(arguments.by) != [NONE],
        row_numbers=sheet.cells.index.to_numpy(),
    )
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
    layout: ColumnPlaces,
    data: Measurements,
    smoothed: Smoothed,
    wanted: list[np.ndarray],
    gpx: GpxOutput | None,
) -> None:
    path, resampled = arguments.output, bool(arguments.resample)
    if gpx is not None:
        with destination(path) as file:
            gpx.write(smoothed, wanted, file, resampled=resampled)
        return
    table = as_table(data, layout, smoothed, wanted, path, resampled=resampled)
    kept = set() if resampled else set(range(len(sheet.names))) - set(layout.values)
    write_table(table, path, from_text=sheet.delimiter is not None, source=sheet.arrow, kept=kept)


def _draw(
    arguments: argparse.Namespace,
    table: Table,
    smoothed: Smoothed,
    wanted: list[np.ndarray],
    axis: Axis,
    lines: list[Line],
) -> None:
    """The libraries take a while to load, so only those that are needed do."""
    if not (arguments.plot or arguments.report):
        return
    concerning = concerns(table, smoothed.digests, axis.clock.unit)
    views = views_of(table, smoothed.kept, wanted, concerning)
    if arguments.plot:
        from .picture import draw_tracks

        draw_tracks(views, concerning, axis, arguments.plot)
    if arguments.report:
        from .._io.report.page import write_report

        title = "Standard input" if arguments.file == "-" else Path(arguments.file).name
        write_report(table, smoothed, views, concerning, axis, lines, title, arguments.report)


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
