"""`jaxvbs smooth`: read a file, smooth its tracks, write the results, and print a summary.

The work is done by `_io.files`, which reads and writes, and `_io.tables`, which smooths. This
module hands each the user's options. On its way the input takes these forms:

    sheet      the file's cells, as they were read
    layout     which columns hold the times, the values, their accuracy and the tracks' names
    data       those columns as numbers
    table      the same, grouped into signals and tracks, and with codes for "missing" blanked
    smoothed   the results for each row, and the figures of each fit
"""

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
    choose_columns,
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
from .._models import builders
from .._runtime.atomic import is_stream
from .._runtime.progress import running_clock
from .memory import garbage_collector_paused, return_freed_memory
from .runtime import tidy_on_termination


def run(arguments: argparse.Namespace) -> None:
    # Whatever could keep the result from being written is found out before the smoothing.
    _require_extras(arguments)
    with running_clock("reading"), garbage_collector_paused():
        sheet, layout, data = _read(arguments)
        table, notes = _table(arguments, sheet, layout, data)
    data = data._replace(tracks=table.tracks)  # a clock that restarts may have split them
    wanted_times = _wanted_times(arguments, sheet, layout, data)
    _check_output_capacity(arguments, data, wanted_times)
    gpx = _gpx_output(arguments, sheet, layout, data)
    if gpx is not None:
        notes += gpx.notes()

    if data.values.size > LONG:
        return_freed_memory()
    recipe = _recipe(arguments)
    smoothed = _smooth(table, recipe, wanted_times, arguments.max_gap)
    if smoothed.left_empty:
        notes.append(f"{smoothed.left_empty} points inside long gaps are empty; see --max-gap")

    time_name = " ".join(sheet.names[column] for column in layout.clocks) or "row number"
    time_kind = "" if data.clock.kind == "numbers" else f" ({data.clock.kind})"
    summary = list(summarise(table, smoothed, recipe, time_name + time_kind, data.clock.unit))
    summary += [("Note", note) for note in (*sheet.notes, *data.notes, *notes)]
    with running_clock("writing"), tidy_on_termination():
        _write(arguments, sheet, layout, data, smoothed, wanted_times, gpx)
        _draw(arguments, table, smoothed, wanted_times, Axis(time_name, data.clock), summary)
    _print_summary(arguments, summary, smoothed.failures)


def _require_extras(arguments: argparse.Namespace) -> None:
    """Raise if an output needs an optional package that is not installed."""
    if format_of(arguments.output) == "parquet":
        require("pyarrow", "Parquet")
    if arguments.report:
        require("plotly", "--report")


def _read(arguments: argparse.Namespace) -> tuple[Sheet, ColumnPlaces, Measurements]:
    """Return the file's cells, the positions of the columns that matter, and their numbers."""
    sheet = read_sheet(
        arguments.file,
        encoding=arguments.encoding,
        delimiter=arguments.delimiter,
        sheet=arguments.sheet,
        missing=arguments.missing,
        max_cells=arguments.max_cells,
    )
    layout = choose_columns(
        sheet,
        time=arguments.time,
        columns=arguments.columns,
        accuracy=arguments.accuracy,
        by=arguments.by,
    )
    data = measurements(
        sheet,
        layout,
        decimal=arguments.decimal,
        date_order=arguments.date_order,
        time_zone=arguments.time_zone,
    )
    return sheet, layout, data


def _table(
    arguments: argparse.Namespace, sheet: Sheet, layout: ColumnPlaces, data: Measurements
) -> tuple[Table, list[str]]:
    """Return the table to smooth, and notes for the summary on what was found in it.

    Without `--by`, a file that plainly holds several tracks is refused, and one that may hold
    several gets a note.
    """
    choices = _choices(arguments, sheet, layout)
    table, notes, suspicion = table_of(data.cells, data.numbers, data.times, data.tracks, choices)
    if suspicion:
        name, count, is_plain = suspicion
        if is_plain:
            raise ValueError(
                f"The file holds {count} tracks, which its column {name!r} tells apart. Give "
                f"--by {name} to smooth each on its own, or --by none if they are one."
            )
        notes.append(f"all rows were smoothed as one; if they are {count} tracks, give --by {name}")
    return table, notes


def _choices(arguments: argparse.Namespace, sheet: Sheet, layout: ColumnPlaces) -> Choices:
    angle_columns = [find_column(sheet.names, name) for name in arguments.angles]
    # The sheet has matched `--missing` as text. A number must match however it is spelled.
    missing_codes = pd.Series(arguments.missing, dtype=object)
    missing_numbers = pd.to_numeric(missing_codes, errors="coerce").dropna()
    are_tracks_named = bool(arguments.by or layout.by)
    return Choices(
        columns=layout.values,
        accuracy=layout.accuracy,
        keys=layout.clocks + layout.by,
        angles=angle_columns,
        missing=list(missing_numbers),
        uses_hints=not arguments.accuracy,
        divide=True,
        wary=not are_tracks_named,
        units={column: sheet.unit(column) for column in layout.values},
        may_restart=list(arguments.by) != [NONE],
        row_numbers=sheet.cells.index.to_numpy(),
    )


def _wanted_times(
    arguments: argparse.Namespace, sheet: Sheet, layout: ColumnPlaces, data: Measurements
) -> list[np.ndarray]:
    """Return, for each track, the new times that `--resample` and `--forecast` ask for."""
    # By default a GPX file is split by its tracks and then by their segments. The segments of one
    # track go on from each other, so only the last of them gets a forecast.
    is_split_into_segments = sheet.document is not None and not arguments.by
    track_columns = layout.by[:1] if is_split_into_segments else layout.by
    limit = Limit(arguments.max_cells)
    return new_times(data, arguments.resample, arguments.forecast, limit, track_columns)


def _check_output_capacity(
    arguments: argparse.Namespace, data: Measurements, wanted_times: list[np.ndarray]
) -> None:
    """Raise if the output's format cannot hold all the rows."""
    new_rows = sum(len(times) for times in wanted_times)
    input_rows = 0 if arguments.resample else len(data.times)
    check_capacity(arguments.output, new_rows + input_rows)


def _gpx_output(
    arguments: argparse.Namespace, sheet: Sheet, layout: ColumnPlaces, data: Measurements
) -> GpxOutput | None:
    """Return the writer of a GPX file, or None if the output is a table.

    A pipe has no suffix to name its format, so it gets GPX if the input was GPX.
    """
    is_piped = arguments.output == "-" or is_stream(Path(arguments.output))
    is_input_gpx = sheet.document is not None
    if format_of(arguments.output) == "gpx" or (is_piped and is_input_gpx):
        return GpxOutput.of(sheet, layout, data)
    return None


def _recipe(arguments: argparse.Namespace) -> Recipe:
    """Return how the model of each series is to be built."""
    lasting = LastingError(*arguments.slow_error) if arguments.slow_error else None
    build_model = getattr(builders, arguments.model.replace("-", "_"))
    return Recipe(build_model, arguments.tune, lasting, arguments.smoothness, one_shape=True)


def _smooth(
    table: Table, recipe: Recipe, wanted_times: list[np.ndarray], max_gap: float | None
) -> Smoothed:
    # A single series may get a running clock. Several get a progress bar from `smooth_all`.
    is_single_series = len(table.tracks) * len(table.signals) == 1
    with running_clock("smoothing", show=None if is_single_series else False):
        return smooth_all(table, recipe, wanted=wanted_times, max_gap=max_gap)


def _write(
    arguments: argparse.Namespace,
    sheet: Sheet,
    layout: ColumnPlaces,
    data: Measurements,
    smoothed: Smoothed,
    wanted_times: list[np.ndarray],
    gpx: GpxOutput | None,
) -> None:
    """Write the results to `--output`."""
    path = arguments.output
    is_resampled = bool(arguments.resample)
    if gpx is not None:
        with destination(path) as file:
            gpx.write(smoothed, wanted_times, file, resampled=is_resampled)
        return
    output = as_table(data, layout, smoothed, wanted_times, path, resampled=is_resampled)
    # From one Parquet file to another, the columns that pass through are copied with their types.
    unsmoothed_columns = set(range(len(sheet.names))) - set(layout.values)
    kept_columns = set() if is_resampled else unsmoothed_columns
    is_from_text = sheet.delimiter is not None
    write_table(output, path, from_text=is_from_text, source=sheet.arrow, kept=kept_columns)


def _draw(
    arguments: argparse.Namespace,
    table: Table,
    smoothed: Smoothed,
    wanted_times: list[np.ndarray],
    axis: Axis,
    summary: list[Line],
) -> None:
    """Write the picture of `--plot` and the page of `--report`, if they are asked for.

    Matplotlib and Plotly take a while to load, so each is imported only if it is needed.
    """
    if not (arguments.plot or arguments.report):
        return
    all_concerns = concerns(table, smoothed.digests, axis.clock.unit)
    views = views_of(table, smoothed.kept, wanted_times, all_concerns)
    if arguments.plot:
        from .picture import draw_tracks

        draw_tracks(views, all_concerns, axis, arguments.plot)
    if arguments.report:
        from .._io.report.page import write_report

        title = "Standard input" if arguments.file == "-" else Path(arguments.file).name
        write_report(table, smoothed, views, all_concerns, axis, summary, title, arguments.report)


def _print_summary(arguments: argparse.Namespace, summary: list[Line], failures: list[str]) -> None:
    """Print the summary and the files that were written, and warn of the series that failed."""
    paths = (arguments.output, arguments.plot, arguments.report)
    written = [("Wrote", path) for path in paths if path and path != "-"]
    text = as_text(summary + written)
    stream = sys.stderr if _is_standard_output(arguments.output) else sys.stdout
    # The terminal's encoding may lack a character of a column's name or unit.
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=stream)
    for failure in failures:
        print(f"jaxvbs: warning: {failure}", file=sys.stderr)


def _is_standard_output(path: str) -> bool:
    """Return whether the path is "-", or another name of standard output such as /dev/stdout."""
    return path == "-" or os.path.samestat(os.stat(path), os.fstat(1))
