"""What the picture and the report both show of a track."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..tables.concerns import Concern
from ..tables.earth import Plane
from ..tables.gaps import Gaps, typical_step
from ..tables.names import position_pair, without_unit
from ..tables.table import Table
from ..tables.track import Track
from .ellipses import ellipses

LEVEL, DEVIATIONS = 0.9, 1.645

GAPS, POINTS = 30, 16
"""The longest gaps each get so many points inside, as a straight band would hide how it widens."""

NEARBY = 2e6
"""In metres. A flat map holds the tracks that lie so near its middle one."""


class Curve(NamedTuple):
    """One column. Its rows are the view's."""

    name: str
    unit: str
    measured: np.ndarray
    mean: np.ndarray
    half: np.ndarray  # of the interval
    noise: np.ndarray
    in_gap: np.ndarray  # whether the row's value is a guess
    unknown: np.ndarray  # whether that guess is only a straight line
    turn: float | None = None  # at which it wraps

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def limits(self) -> tuple[float, float]:
        """The range to show, without the band of an unknown stretch, which would flatten it."""
        half = np.where(self.unknown, 0, np.nan_to_num(self.half))
        values = np.concatenate([self.measured, self.mean - half, self.mean + half])
        least = float(np.nanmin(values))
        most = float(np.nanmax(values))
        margin = 0.08 * (most - least) or 1.0
        return least - margin, most + margin

    def wraps(self) -> np.ndarray:
        """The rows before which its line is broken."""
        return 1 + np.flatnonzero(np.abs(np.diff(self.mean)) > (self.turn or np.inf) / 2)


class Place(NamedTuple):
    east: Curve  # or x
    north: Curve
    cov: np.ndarray
    plane: Plane | None

    def points(self, part: str) -> np.ndarray:
        return np.c_[getattr(self.east, part), getattr(self.north, part)]

    def outlines(self) -> np.ndarray:
        """Some ellipses, but none where the place is unknown, as they would cover the path."""
        known = ~self.east.unknown
        return ellipses(self.points("mean")[known], self.cov[known], LEVEL)


class View(NamedTuple):
    """One signal of one track: its own rows, and others inside its gaps and after its end."""

    track: Track  # the first piece, if it has several
    times: np.ndarray
    end: float  # the time of its last own row
    outliers: np.ndarray
    curves: list[Curve]
    place: Place | None
    speed: Curve | None

    @property
    def horizon(self) -> float:
        """How long its forecast is, or 0."""
        return self.times[-1] - self.end


class _Rows(NamedTuple):
    """What a view needs of one piece, in local coordinates."""

    times: np.ndarray
    y: np.ndarray
    outliers: np.ndarray
    noise: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    rates: np.ndarray


def views_of(
    table: Table, kept: list[Track], wanted: Sequence[np.ndarray], concerning: list[Concern]
) -> list[View]:
    """Those that need a look come first, and the others in the table's order."""
    signals = itertools.groupby(kept, _identity)
    views = [_view(table, list(pieces), wanted[index]) for (index, _), pieces in signals]
    ranks: dict[tuple[int, tuple[int, ...]], int] = {}
    for one, _ in concerning:
        ranks.setdefault((one.track, tuple(one.columns)), len(ranks))
    return sorted(views, key=lambda view: ranks.get(_identity(view.track), len(ranks)))


def _identity(track: Track) -> tuple[int, tuple[int, ...]]:
    return track.index, tuple(track.series.signal.columns)


def _view(table: Table, pieces: list[Track], wanted: np.ndarray) -> View:
    track = pieces[0]
    parts = [_rows(piece, wanted) for piece in pieces]
    rows = _Rows(*map(np.concatenate, zip(*parts, strict=True)))
    series, frame = track.series, track.series.frame
    names = list(map(without_unit, series.names))
    for index, direction in zip(frame.geographic, ("north", "east"), strict=False):
        names[index] = direction
    measured, smoothed = frame.to_shown(rows.y), frame.to_shown(rows.mean)
    half = DEVIATIONS * np.sqrt(np.diagonal(rows.cov, axis1=1, axis2=2))
    curves = []
    for i, column in enumerate(series.signal.columns):
        by_piece = [(_gaps(p, i), part.times) for p, part in zip(pieces, parts, strict=True)]
        curve = Curve(
            name=names[i],
            unit=table.units[column],
            measured=measured[:, i],
            mean=smoothed[:, i],
            half=half[:, i],
            noise=rows.noise[:, i],
            in_gap=np.concatenate([gaps.hold(times) for gaps, times in by_piece]),
            unknown=np.concatenate([gaps.hide(times) for gaps, times in by_piece]),
        )
        # A gap says nothing of the sensor, unless it is one of outliers.
        curve.noise[curve.in_gap & np.isnan(curve.measured)] = np.nan
        if (circle := frame.circles.get(i)) and circle.wraps:
            raw, fitted = circle.wrapped(curve.measured), circle.wrapped(curve.mean)
            curve = curve._replace(measured=raw, mean=fitted, turn=circle.turn)
        curves.append(curve)
    place = speed = None
    if pair := position_pair(series.names):
        place = Place(curves[pair[0]], curves[pair[1]], rows.cov[:, pair][:, :, pair], frame.plane)
    if place and frame.plane and track.order > 1:
        nothing = np.full(len(rows.times), np.nan)
        speeds = np.where(place.east.unknown, np.nan, np.hypot(*rows.rates[:, pair].T))
        speed = place.east._replace(
            name="speed", unit="", measured=nothing, mean=speeds, half=nothing, noise=nothing
        )
    end = pieces[-1].series.times[pieces[-1].series.own][-1]
    return View(track, rows.times, end, rows.outliers, curves, place, speed)


def _gaps(track: Track, column: int) -> Gaps:
    return next(gaps for gaps in track.gaps if column in gaps.columns)


def _rows(track: Track, wanted: np.ndarray) -> _Rows:
    """The piece's own rows, and others inside its gaps and after its end, in the order of time."""
    series = track.series
    rates = slice(track.order > 1, None, track.order)
    parts = series.times, series.y, track.outliers, track.noise_std, track.mean, track.cov
    rows = _Rows(*(np.asarray(part)[series.own] for part in (*parts, track.states.mean[:, rates])))
    # A resampled time may pass the last row's by rounding alone.
    last = series.times[-1] + 1e-6 * typical_step(series.times)
    future = wanted[(wanted > last) & series.answers_for(wanted)]
    extra = np.append(_inside_gaps(track, rows.times), future[:: -1 - len(future) // 200])
    if not len(extra):
        return rows
    states = track.states_at(extra)
    mean, cov = track.measured(states)
    nothing = np.full(mean.shape, np.nan)
    no_outliers = np.zeros(len(extra), bool)
    added = _Rows(
        extra, nothing, no_outliers, nothing, mean, cov, np.asarray(states.mean)[:, rates]
    )
    order = np.argsort(np.append(rows.times, extra), kind="stable")
    return _Rows(*(np.concatenate(both)[order] for both in zip(rows, added, strict=True)))


def _inside_gaps(track: Track, times: np.ndarray) -> np.ndarray:
    """Several times inside the longest steps, and one in every other step that is a whole gap."""
    steps = np.diff(times)
    longest = np.argsort(-steps)[:GAPS]
    longest = longest[steps[longest] > 2.5 * typical_step(times)]
    fractions = (1 - np.cos(np.linspace(0, np.pi, POINTS + 2)[1:-1])) / 2
    inside = (times[longest, None] + steps[longest, None] * fractions).ravel()

    middles = times[:-1] + steps / 2
    rowless = np.zeros(len(steps), bool)
    for gaps in track.gaps:
        rowless |= gaps.hold(middles) & ~gaps.hold(times[:-1]) & ~gaps.hold(times[1:])
    rowless[longest] = False
    return np.append(inside, middles[rowless])


def on_one_map(views: list[View]) -> list[tuple[View, np.ndarray]]:
    """The paths that one map can hold. On Earth it is the plane of the middle one."""
    placed = [(view, view.place) for view in views if view.place]
    planes = [place.plane for _, place in placed if place.plane]
    if not planes:
        return [(view, place.points("mean")) for view, place in placed]
    centres = np.vstack([plane.to_degrees(np.zeros((1, 2))) for plane in planes])
    common = min(planes, key=lambda plane: np.hypot(*plane.to_metres(centres).T).sum())
    paths = [
        (view, common.to_metres(place.plane.to_degrees(place.points("mean")[:, ::-1]))[:, ::-1])
        for view, place in placed
        if place.plane
    ]
    return [(view, path) for view, path in paths if np.hypot(*path.T).min() < NEARBY]
