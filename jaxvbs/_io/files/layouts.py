"""The rows of the output: the input's own, a forecast after them, or an even grid of times."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..tables.job import Smoothed
from ..tables.names import elevation_column, geographic_pair
from ..tables.output import merged
from .formats import format_of
from .gpx import SEGMENT, WRITTEN
from .reading import Layout, Measurements
from .sheet import Sheet

MAX_NEW_ROWS = 10_000_000


def new_times(data: Measurements, step: float | None, horizon: float | None) -> list[np.ndarray]:
    """For each track, the whole grid when resampling, or else the times of any forecast."""
    grids = [_grid(data.times[rows], step, horizon) for _, rows in data.tracks]
    if (total := sum(count for _, _, count in grids)) > MAX_NEW_ROWS:
        raise ValueError(
            f"That would be {total:.3g} new rows, and the limit is {MAX_NEW_ROWS:,}. "
            "Use a longer --resample step or a shorter --forecast."
        )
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
    layout: Layout,
    smoothed: Smoothed,
    wanted: list[np.ndarray],
    path: str,
    *,
    resampled: bool,
) -> pd.DataFrame:
    if smoothed.new is None:
        return merged(data.cells, smoothed.results, layout.values)
    owners = np.repeat([rows[0] for _, rows in data.tracks], list(map(len, wanted)))
    known = {i: data.cells.iloc[owners, i].array for i in layout.by}
    times = _spelled(data, np.concatenate(wanted), path, alone=resampled)
    if resampled:  # the other columns have no values at these times
        names = [data.cells.columns[i] for i in known]
        names.append("row" if data.time is None else data.cells.columns[data.time])
        head = pd.DataFrame(dict(enumerate([*known.values(), times]))).set_axis(names, axis=1)
        return pd.concat([head, smoothed.new], axis=1)
    future = np.full((len(owners), data.cells.shape[1]), "", object)
    for position, column in (known | ({} if data.time is None else {data.time: times})).items():
        future[:, position] = list(column)
    rows = np.vstack([data.cells.astype(object), future])
    new = smoothed.new.reindex(columns=smoothed.results.columns)
    new = new.astype(smoothed.results.dtypes)
    cells = pd.DataFrame(rows, columns=data.cells.columns, dtype=object)
    return merged(cells, pd.concat([smoothed.results, new]), layout.values)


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


def gpx_columns(sheet: Sheet, layout: Layout) -> dict[str, int]:
    """Which of the smoothed columns is each of GPX's."""
    names = [sheet.names[i] for i in layout.values]
    positions = geographic_pair(names)
    found = dict(zip(WRITTEN, positions + elevation_column(names), strict=False))
    if not positions or len(found) < len(names):
        raise ValueError(
            f"GPX holds a latitude, a longitude and an elevation, but {', '.join(names)} would be "
            "smoothed. Write a CSV file with -o, or choose with --columns."
        )
    return found


def as_gpx_tracks(
    data: Measurements,
    columns: dict[str, int],
    smoothed: Smoothed,
    wanted: list[np.ndarray],
    *,
    resampled: bool,
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each track's points, in the order of time."""
    ends = np.cumsum([0, *map(len, wanted)])
    for (name, rows), times, end in zip(data.tracks, wanted, ends[1:], strict=True):
        rows = rows[:0] if resampled else rows[~np.isnan(data.times[rows])]
        rows = rows[np.argsort(data.times[rows], kind="stable")]
        parts = [smoothed.results.iloc[rows]]
        parts += [] if smoothed.new is None else [smoothed.new.iloc[end - len(times) : end]]
        values = np.vstack([part.iloc[:, list(columns.values())] for part in parts])
        points = pd.DataFrame(values, columns=list(columns))
        if data.clock.start is not None:
            dates = data.clock.dates(np.append(data.times[rows], times))
            dates = dates.tz_convert("UTC") if dates.tz else dates
            points["time"] = [date.isoformat().replace("+00:00", "Z") for date in dates]
        if list(data.cells.columns).count(SEGMENT) == 1:
            segments = pd.factorize(data.cells[SEGMENT].iloc[rows])[0]
            points["starts"] = np.pad(np.diff(segments, prepend=0) != 0, (0, len(times)))
        yield name, points
