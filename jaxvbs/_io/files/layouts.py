"""The rows of the output: the input's own, a forecast after them, or an even grid of times."""

from typing import Any

import numpy as np
import pandas as pd

from ..tables.conventions import STATES
from ..tables.job import Smoothed
from ..tables.output import merged
from .formats import format_of
from .limits import Limit
from .parts import split
from .reading import ColumnPlaces, Measurements


def new_times(
    data: Measurements, step: float | None, horizon: float | None, limit: Limit, keys: list[int]
) -> list[np.ndarray]:
    """For each track, the whole grid when resampling, or else the times of any forecast.

    Tracks that agree in the columns `keys` go on from each other, as the segments of a GPX track
    or the recordings of one logger do. Only the last of them has a future.
    """
    if not (step or horizon):
        return [np.zeros(0)] * len(data.tracks)
    firsts = data.cells.iloc[[rows[0] for _, rows in data.tracks], keys]
    names = [tuple(map(str, cells)) for cells in firsts.to_numpy(object)]
    grids = [
        _grid(data.times[rows], step, None if name == following else horizon)
        for (_, rows), name, following in zip(data.tracks, names, [*names[1:], None], strict=True)
    ]
    cells = sum(count for _, _, count in grids) * (1 + data.values.shape[1])
    limit.check(cells, "With this --resample or --forecast, the new rows would hold")
    return [start + step * np.arange(count) for start, step, count in grids]


def _grid(times: np.ndarray, step: float | None, horizon: float | None) -> tuple[float, ...]:
    if not (step or horizon) or len(known := np.unique(times[~np.isnan(times)])) < 2:
        return 0, 0, 0
    start, end = known[0], known[-1] + (horizon or 0)
    if step is None:
        step = min(float(np.median(np.diff(known))), end - known[-1])
        start = known[-1] + step
    return start, step, np.floor((end - start) / step + 1e-6) + 1


def as_table(
    data: Measurements,
    layout: ColumnPlaces,
    smoothed: Smoothed,
    wanted: list[np.ndarray],
    path: str,
    *,
    resampled: bool,
) -> pd.DataFrame:
    if smoothed.new is None:
        return _with_states(merged(data.cells, smoothed.results, layout.values), data, layout)
    owners = np.repeat([rows[0] for _, rows in data.tracks], list(map(len, wanted)))
    known = {i: data.cells.iloc[owners, i].array for i in layout.by}
    times = _spelled(data, np.concatenate(wanted), path, alone=resampled)
    if resampled:  # the other columns have no values at these times
        names = [data.cells.columns[i] for i in known]
        names.append(_name_of_time(data, layout))
        head = pd.DataFrame(dict(enumerate([*known.values(), times]))).set_axis(names, axis=1)
        return pd.concat([head, smoothed.new], axis=1)
    future = np.full((len(owners), data.cells.shape[1]), "", object)
    if "year" in layout.time:
        known |= split(data.clock.dates(np.concatenate(wanted)), layout.time)
    elif data.time is not None:
        known[data.time] = times
    for position, column in known.items():
        future[:, position] = list(column)
    rows = np.vstack([data.cells.astype(object), future])
    new = smoothed.new.reindex(columns=smoothed.results.columns)
    new = new.astype(smoothed.results.dtypes)
    cells = pd.DataFrame(rows, columns=data.cells.columns, dtype=object)
    return _with_states(
        merged(cells, pd.concat([smoothed.results, new]), layout.values), data, layout
    )


def _name_of_time(data: Measurements, layout: ColumnPlaces) -> str:
    if data.time is None:
        return "row"
    return data.cells.columns[data.time] if {"time", "date"} & set(layout.time) else "time"


def _with_states(table: pd.DataFrame, data: Measurements, layout: ColumnPlaces) -> pd.DataFrame:
    """With a word such as an altitude's "ground" back in its cell, as no number says as much."""
    for position, index in enumerate(layout.values):
        unknown = np.flatnonzero(np.isnan(data.values[:, position]))
        words = data.cells.iloc[unknown, index].astype(str).str.strip()
        stated = words.str.casefold().isin(STATES).to_numpy(bool)
        if stated.any():
            column = table.iloc[:, index].to_numpy(object, copy=True)
            column[unknown[stated]] = words[stated]
            table.isetitem(index, column)
    return table


def _spelled(data: Measurements, times: np.ndarray, path: str, *, alone: bool) -> Any:
    """Typed where the format has types, and the input's own times do not stand above as text."""
    typed = data.time is not None and data.cells.dtypes.iloc[data.time].kind == "M"
    if data.clock.start is not None and (typed or (alone and format_of(path) == "parquet")):
        dates = data.clock.dates(times)
        zone = getattr(data.cells.dtypes.iloc[data.time], "tz", None)
        return dates.tz_convert(zone) if zone else dates
    counted = data.time is not None and data.cells.dtypes.iloc[data.time].kind in "iuf"
    native = counted or format_of(path) == "xlsx"
    return pd.Series((data.clock.cells if native else data.clock.spell)(times), dtype=object)
