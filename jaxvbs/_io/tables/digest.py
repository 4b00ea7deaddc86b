"""The few figures of each fit that the summary and the report tell."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .names import with_role
from .track import Track
from .verdict import stated_accuracy, verdict

GAP = 5
"""A gap is a pause of more than so many typical time steps."""


class Figures(NamedTuple):
    """Of one column, in its unit."""

    name: Hashable
    noise: float  # the median standard deviation
    least: float
    most: float
    error: float  # the median standard deviation of the result
    stated: float  # the median stated accuracy, or NaN


class Digest(NamedTuple):
    label: str
    track: int
    columns: dict[int, Figures]  # by their positions in the table
    status: int
    sweeps: int
    rows: int
    span: tuple[float, float]  # of its times
    outliers: int
    missing: int  # values
    gaps: list[float]
    distance: float  # NaN unless it is a place on Earth
    ascent: float  # NaN unless it is a height
    verdict: str
    notes: list[str]

    @property
    def troubled(self) -> bool:
        return "do not trust" in self.verdict or self.verdict.startswith("too narrow")


def digest(fitted: Track) -> Digest:
    series, own, post = fitted.series, fitted.series.own, fitted.posterior
    noise = fitted.noise_std
    errors = np.sqrt(np.diagonal(fitted.cov, axis1=1, axis2=2))
    medians, stated = np.median([noise, errors], axis=1), stated_accuracy(fitted)
    figures = series.names, medians[0], noise.min(axis=0), noise.max(axis=0), medians[1], stated
    missing, times = np.isnan(series.y[own]), series.times[own]
    steps = np.diff(np.unique(times[~missing.all(axis=1)]))
    climbs = len(series.names) == 1 and with_role(series.names, "height")
    return Digest(
        label=fitted.label,
        track=fitted.index,
        columns=dict(zip(series.signal.columns, map(Figures, *figures), strict=True)),
        status=int(post.status),
        sweeps=int(post.iterations),
        rows=len(times),
        span=(times[0], times[-1]),
        outliers=int(fitted.outliers[own].sum()),
        missing=int(missing.sum()),
        gaps=steps[steps > GAP * np.median(steps)].tolist() if len(steps) else [],
        distance=fitted.length,
        ascent=np.diff(fitted.mean[own, 0]).clip(0).sum() if climbs else np.nan,
        verdict=verdict(fitted),
        notes=_notes(fitted),
    )


def _notes(track: Track) -> list[str]:
    series = track.series
    untimed = series.row_count - len(series.rows)
    notes = {
        "a very long series is smoothed in overlapping pieces; pictures show the first ones": (
            series.is_piece
        ),
        f"{untimed} rows have no time, and get no result": untimed,
        "the rows are out of order: they were smoothed by time, and keep their places; "
        "if the clocks went back, give --time-zone": (series.rows[1:] < series.rows[:-1]).any(),
        "the clock is coarser than the data, so the rows of one stamp were spread over its tick": (
            series.spread
        ),
        "many times repeat: if these are several tracks, tell them apart (--by, or by=)": (
            np.mean(series.times[1:] == series.times[:-1]) > 0.25 and not series.holds
        ),
        "a row that repeats the time and the values of the last one counts once": series.holds,
        f"{', '.join(map(str, series.names))} were taken as a rotation": series.signal.rotation,
    }
    return [note for note, applies in notes.items() if applies] + [
        f"{series.names[index]} was taken as an angle that wraps at {circle.turn:.4g}"
        for index, circle in series.frame.circles.items()
        if circle.wraps
    ]
