"""The rows of the output: the input's own, a forecast after them, or an even grid of times.

`jaxvbs smooth` asks `new_times` for the times that it must add, smooths, and has `as_table` put the
results beside the input's other columns.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..tables.conventions import STATES
from ..tables.job import Smoothed
from ..tables.output import merged
from .clock import Times
from .formats import format_of
from .limits import Limit
from .parts import split_dates
from .reading import ColumnPlaces, Measurements

_END_TOLERANCE = 1e-6
"""A grid may pass its end by this share of a step, so that rounding does not drop its last time."""


class _EvenTimes(NamedTuple):
    """A grid of times that is not yet built, so that its size can be checked first."""

    start: float
    step: float
    size: float  # a float, as a tiny step may make it infinite


def new_times(
    data: Measurements, step: float | None, horizon: float | None, limit: Limit, keys: list[int]
) -> list[Times]:
    """Return, for each track, the whole grid when resampling, or else the times of any forecast.

    `step` is that of --resample, and `horizon` that of --forecast. Successive tracks that agree in
    the columns `keys` go on from each other, as the segments of a GPX track or the recordings of
    one logger do. Only the last of them gets a forecast.
    """
    if not (step or horizon):
        return [np.zeros(0)] * len(data.tracks)
    first_rows = [rows[0] for _, rows in data.tracks]
    key_cells = data.cells.iloc[first_rows, keys].to_numpy(object)
    names = [tuple(map(str, cells)) for cells in key_cells]
    next_names = [*names[1:], None]

    grids = []
    for (_, rows), name, next_name in zip(data.tracks, names, next_names, strict=True):
        is_continued = name == next_name
        grids.append(_plan_grid(data.times[rows], step, None if is_continued else horizon))

    cell_count = sum(grid.size for grid in grids) * (1 + data.values.shape[1])
    limit.check(cell_count, "With this --resample or --forecast, the new rows would hold")
    return [grid.start + grid.step * np.arange(grid.size) for grid in grids]


def _plan_grid(times: Times, step: float | None, horizon: float | None) -> _EvenTimes:
    """Return one track's new times, which end `horizon` after its last.

    With a `step` they start at the track's first time. With none they follow its last, at its
    median step or the horizon, whichever is less. A track with fewer than two times gets none.
    """
    no_times = _EvenTimes(start=0, step=0, size=0)
    if not (step or horizon):
        return no_times
    known = np.unique(times[~np.isnan(times)])
    if len(known) < 2:
        return no_times
    end = known[-1] + (horizon or 0)
    if step is None:
        step = min(float(np.median(np.diff(known))), end - known[-1])
        start = known[-1] + step
    else:
        start = known[0]
    return _EvenTimes(start, step, size=np.floor((end - start) / step + _END_TOLERANCE) + 1)


def as_table(
    data: Measurements,
    layout: ColumnPlaces,
    smoothed: Smoothed,
    wanted: list[Times],
    path: str,
    *,
    resampled: bool,
) -> pd.DataFrame:
    """Return the table to write to `path`. `wanted` is what `new_times` returned.

    It has the input's rows and then those of any forecast, or only the new rows if `resampled`.
    """
    if smoothed.new is None:
        table = merged(data.cells, smoothed.results, layout.values)
        return _with_state_words(table, data, layout)

    # A new row copies the name of its track from that track's first row.
    first_rows = [rows[0] for _, rows in data.tracks]
    source_rows = np.repeat(first_rows, [len(times) for times in wanted])
    times = np.concatenate(wanted)
    time_cells = _time_cells(data, times, path, resampled=resampled)

    if resampled:  # the other columns have no values at these times
        keys = _track_keys(data, layout, source_rows)
        names = [data.cells.columns[position] for position in keys]
        names.append(_name_of_time(data, layout))
        labels = pd.DataFrame(dict(enumerate([*keys.values(), time_cells]))).set_axis(names, axis=1)
        return pd.concat([labels, smoothed.new], axis=1)

    known_columns = _track_keys(data, layout, source_rows)
    if "year" in layout.time:
        known_columns |= split_dates(data.clock.dates(times), layout.time)
    elif data.time is not None:
        known_columns[data.time] = time_cells
    forecast_cells = np.full((len(times), data.cells.shape[1]), "", object)
    for position, column in known_columns.items():
        forecast_cells[:, position] = list(column)
    stacked_cells = np.vstack([data.cells.astype(object), forecast_cells])
    all_cells = pd.DataFrame(stacked_cells, columns=data.cells.columns, dtype=object)

    forecast = smoothed.new.reindex(columns=smoothed.results.columns)
    all_results = pd.concat([smoothed.results, forecast.astype(smoothed.results.dtypes)])
    return _with_state_words(merged(all_cells, all_results, layout.values), data, layout)


def _track_keys(
    data: Measurements, layout: ColumnPlaces, rows: Int[np.ndarray, " rows"]
) -> dict[int, pd.api.extensions.ExtensionArray]:
    """Return these rows of the columns that tell the tracks apart, by each column's position."""
    return {position: data.cells.iloc[rows, position].array for position in layout.by}


def _name_of_time(data: Measurements, layout: ColumnPlaces) -> str:
    """Return the name of a grid's one column of times. That of a part, such as `year`, misleads."""
    if data.time is None:
        return "row"
    if "time" in layout.time or "date" in layout.time:
        return data.cells.columns[data.time]
    return "time"


def _with_state_words(
    table: pd.DataFrame, data: Measurements, layout: ColumnPlaces
) -> pd.DataFrame:
    """Return the table with a word such as an altitude's "ground" put back in its cell.

    The word was missing to the smoother, but it says more than the number that took its place.
    """
    for signal, position in enumerate(layout.values):
        missing_rows = np.flatnonzero(np.isnan(data.values[:, signal]))
        words = data.cells.iloc[missing_rows, position].astype(str).str.strip()
        is_state = words.str.casefold().isin(STATES).to_numpy(bool)
        if is_state.any():
            column = table.iloc[:, position].to_numpy(object, copy=True)
            column[missing_rows[is_state]] = words[is_state]
            table.isetitem(position, column)
    return table


def _time_cells(
    data: Measurements, times: Times, path: str, *, resampled: bool
) -> pd.DatetimeIndex | pd.Series:
    """Return the cells of new times, with a type where the input or the output has types.

    A forecast in Parquet keeps to text if the input's times stand above it as text.
    """
    output_format = format_of(path)
    input_dtype = None if data.time is None else data.cells.dtypes.iloc[data.time]
    input_kind = None if input_dtype is None else input_dtype.kind

    wants_dates = input_kind == "M" or (resampled and output_format == "parquet")
    if wants_dates and data.clock.start is not None:
        dates = data.clock.dates(times)
        zone = getattr(input_dtype, "tz", None)
        return dates.tz_convert(zone) if zone else dates
    if input_kind in ("i", "u", "f") or output_format == "xlsx":
        return pd.Series(data.clock.as_cells(times), dtype=object)
    return pd.Series(data.clock.as_text(times), dtype=object)
