"""The few figures of each fit that the summary and the report tell."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from .names import with_role
from .track import Track
from .travel import Travel, travel_of
from .verdict import stated_accuracy, verdict


class Figures(NamedTuple):
    """Of one column, in its unit, over the steps at which it was measured."""

    name: Hashable
    noise: float  # the median standard deviation
    least: float
    most: float
    worst_time: float  # at which the noise is largest
    error: float  # the median standard deviation of the result
    stated: float  # the median stated accuracy, or NaN


class Digest(NamedTuple):
    label: str
    track: int
    columns: dict[int, Figures]  # by their positions in the table
    status: int
    sweeps: int
    rows: int
    measured_rows: int
    span: tuple[float, float]  # of its times
    outlier_rows: np.ndarray  # in the table
    missing: int  # values
    gaps: list[float]  # their durations
    travel: Travel | None  # if it is a place on Earth
    ascent: float  # NaN unless it is a height
    verdict: str
    notes: list[str]

    @property
    def troubled(self) -> bool:
        return "do not trust" in self.verdict or self.verdict.startswith("too narrow")


def digest(fitted: Track) -> Digest:
    series, own, post = fitted.series, fitted.series.own, fitted.posterior
    missing, times = np.isnan(series.y[own]), series.times[own]
    climbs = len(series.names) == 1 and with_role(series.names, "height")
    return Digest(
        label=fitted.label,
        track=fitted.index,
        columns=dict(zip(series.signal.columns, _figures(fitted), strict=True)),
        status=int(post.status),
        sweeps=int(post.iterations),
        rows=len(times),
        measured_rows=int((~missing).any(axis=1).sum()),
        span=(times[0], times[-1]),
        outlier_rows=series.rows[own][fitted.outliers[own]],
        missing=int(missing.sum()),
        gaps=_gap_durations(fitted),
        travel=travel_of(fitted),
        ascent=_ascent(fitted) if climbs else np.nan,
        verdict=verdict(fitted),
        notes=_notes(fitted),
    )


def _figures(track: Track) -> Iterator[Figures]:
    series = track.series
    errors = np.sqrt(np.diagonal(track.cov, axis1=1, axis2=2))
    for i, stated in enumerate(stated_accuracy(track)):
        measured = ~np.isnan(series.y[:, i])
        noise = track.noise_std[measured, i]
        median_noise, median_error = np.median([noise, errors[measured, i]], axis=1)
        yield Figures(
            name=series.names[i],
            noise=median_noise,
            least=noise.min(),
            most=noise.max(),
            worst_time=series.times[measured][noise.argmax()],
            error=median_error,
            stated=stated,
        )


def _gap_durations(track: Track) -> list[float]:
    """A gap that several columns share counts once, and so does one that two pieces see."""
    durations: dict[tuple[float, float], float] = {}
    for gaps in track.gaps:
        if not len(gaps.starts):
            continue
        counted = track.series.answers_for(gaps.starts)
        bounds = zip(gaps.starts[counted], gaps.ends[counted], strict=True)
        durations |= dict(zip(bounds, gaps.durations[counted].tolist(), strict=True))
    return list(durations.values())


def _ascent(track: Track) -> float:
    """From the first measurement to the last."""
    heights = track.gaps[0].level_ends(track.mean[:, 0])
    return np.diff(heights[track.series.own]).clip(0).sum()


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
