"""The few figures of each fit that the summary and the report tell.

A table may hold thousands of series, whose fits are too large to keep. So each fit is reduced to a
`Digest` as soon as it is made, and whatever describes or compares all series reads only those.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .names import with_role
from .series import Series
from .track import Track
from .travel import Travel, travel_of
from .verdict import Verdict, stated_accuracy, verdict

MANY_REPEATS = 0.25
"""If a larger share of the steps than this repeats a time, the series may be several tracks."""


class Figures(NamedTuple):
    """The noise and the error of one column, in its unit, over the steps at which it was measured.

    Attributes:
        name: The column's name.
        noise: The median of the measurement noise's standard deviation.
        least: The smallest value of that standard deviation.
        most: Its largest value.
        worst_time: The time at which it is largest.
        error: The median standard deviation of the smoothed value.
        stated: The median accuracy that the table states, or NaN if it states none.
    """

    name: Hashable
    noise: float
    least: float
    most: float
    worst_time: float
    error: float
    stated: float


class Digest(NamedTuple):
    """What is told about the fit of one series.

    For a piece of a long series, the counts and the span leave out the overlap with its neighbours.

    Attributes:
        label: The series' name for the user. It is empty if the table has only this series.
        track: The index of its track in the table.
        columns: The figures of each of its columns, by the column's position in the table.
        status: The posterior's `Status`.
        sweeps: The count of sweeps that the smoother ran.
        rows: The count of its rows that have a time.
        measured_rows: The count of those that have at least one value.
        span: Its first and its last time.
        outlier_rows: The positions in the table of the rows that were taken for outliers.
        missing: The count of missing values, over all of its columns.
        gaps: The duration of each gap.
        travel: The distance and the time spent moving, or None unless it is a place on Earth.
        ascent: The sum of its rises, or NaN unless it is a height.
        verdict: How far its intervals can be trusted.
        notes: What the user should know about how its rows were read.
    """

    label: str
    track: int
    columns: dict[int, Figures]
    status: int
    sweeps: int
    rows: int
    measured_rows: int
    span: tuple[float, float]
    outlier_rows: Int[np.ndarray, " outliers"]
    missing: int
    gaps: list[float]
    travel: Travel | None
    ascent: float
    verdict: Verdict
    notes: list[str]

    @property
    def troubled(self) -> bool:
        """Whether the fit fails its own checks."""
        return self.verdict.doubt.is_grave


def digest(fitted: Track) -> Digest:
    """Return the figures of a fit that the summary and the report need."""
    series = fitted.series
    steps = series.reported_steps  # all of them, but for a piece's overlap
    times = series.times[steps]
    is_missing = np.isnan(series.y[steps])
    is_height = len(series.names) == 1 and bool(with_role(series.names, "height"))
    return Digest(
        label=fitted.label,
        track=fitted.index,
        columns=dict(zip(series.signal.columns, _figures(fitted), strict=True)),
        status=int(fitted.posterior.status),
        sweeps=int(fitted.posterior.iterations),
        rows=len(times),
        measured_rows=int((~is_missing).any(axis=1).sum()),
        span=(times[0], times[-1]),
        outlier_rows=series.rows[steps][fitted.outliers[steps]],
        missing=int(is_missing.sum()),
        gaps=_gap_durations(fitted),
        travel=travel_of(fitted),
        ascent=_ascent(fitted) if is_height else np.nan,
        verdict=verdict(fitted),
        notes=list(_notes(series)),
    )


def _figures(track: Track) -> Iterator[Figures]:
    """Yield the figures of each of the signal's columns."""
    series = track.series
    error_std = np.sqrt(np.diagonal(track.cov, axis1=1, axis2=2))
    for column, stated in enumerate(stated_accuracy(track)):
        is_measured = ~np.isnan(series.y[:, column])
        noise = track.noise_std[is_measured, column]
        error = error_std[is_measured, column]
        median_noise, median_error = np.median([noise, error], axis=1)
        yield Figures(
            name=series.names[column],
            noise=median_noise,
            least=noise.min(),
            most=noise.max(),
            worst_time=series.times[is_measured][noise.argmax()],
            error=median_error,
            stated=stated,
        )


def _gap_durations(track: Track) -> list[float]:
    """Return the duration of each gap.

    A gap that several columns share counts once. One that two pieces of a long series both see
    counts in the piece where it starts.
    """
    duration_by_bounds: dict[tuple[float, float], float] = {}
    for gaps in track.gaps:
        if not len(gaps.starts):
            continue
        is_counted = track.series.answers_for(gaps.starts)
        bounds = zip(gaps.starts[is_counted], gaps.ends[is_counted], strict=True)
        durations = gaps.durations[is_counted].tolist()
        duration_by_bounds.update(zip(bounds, durations, strict=True))
    return list(duration_by_bounds.values())


def _ascent(track: Track) -> float:
    """Return the sum of the smoothed height's rises, from the first measurement to the last."""
    heights = track.gaps[0].held_beyond_fixes(track.mean[:, 0])
    changes = np.diff(heights[track.series.reported_steps])
    return changes.clip(min=0).sum()


def _notes(series: Series) -> Iterator[str]:
    """Yield a note on each unusual thing that was met, or assumed, in making the series."""
    if series.is_piece:
        yield "a very long series is smoothed in overlapping pieces; pictures show the first ones"
    untimed_rows = series.row_count - len(series.rows)
    if untimed_rows:
        yield f"{untimed_rows} rows have no time, and get no result"
    if (series.rows[1:] < series.rows[:-1]).any():
        yield (
            "the rows are out of order: they were smoothed by time, and keep their places; "
            "if the clocks went back, give --time-zone"
        )
    if series.spread:
        yield (
            "the clock is coarser than the data, so the rows of one stamp were spread over its tick"
        )
    if series.holds:
        yield "a row that repeats the time and the values of the last one counts once"
    elif np.mean(series.times[1:] == series.times[:-1]) > MANY_REPEATS:
        yield "many times repeat: if these are several tracks, tell them apart (--by, or by=)"
    if series.signal.rotation:
        yield f"{', '.join(map(str, series.names))} were taken as a rotation"
    for column, circle in series.frame.circles.items():
        if circle.wraps:
            yield f"{series.names[column]} was taken as an angle that wraps at {circle.turn:.4g}"
