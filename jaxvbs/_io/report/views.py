"""What the picture and the report both show of a track."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..tables.earth import Plane
from ..tables.names import position_pair, without_unit
from ..tables.table import Table
from ..tables.track import Track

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
    turn: float | None = None  # at which it wraps

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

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


class View(NamedTuple):
    """One signal of one track: its own rows, and others inside its gaps and after its end."""

    track: Track  # the first piece, if it has several
    times: np.ndarray
    end: float  # the time of its last own row
    outliers: np.ndarray
    curves: list[Curve]
    place: Place | None
    speed: Curve | None


def views_of(table: Table, kept: list[Track], wanted: Sequence[np.ndarray]) -> list[View]:
    signals = itertools.groupby(kept, lambda track: (track.index, track.series.signal.columns))
    return [_view(table, list(pieces), wanted[index]) for (index, _), pieces in signals]


def _view(table: Table, pieces: list[Track], wanted: np.ndarray) -> View:
    track, parts = pieces[0], zip(*(_rows(piece, wanted) for piece in pieces), strict=True)
    times, y, outliers, mean, cov, noise, rates = map(np.concatenate, parts)
    series, frame = track.series, track.series.frame
    names = list(map(without_unit, series.names))
    for index, direction in zip(frame.geographic, ("north", "east"), strict=False):
        names[index] = direction
    measured, smoothed = frame.to_shown(y), frame.to_shown(mean)
    half = DEVIATIONS * np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    curves = []
    for i, column in enumerate(series.signal.columns):
        curve = Curve(
            names[i], table.units[column], measured[:, i], smoothed[:, i], half[:, i], noise[:, i]
        )
        if (circle := frame.circles.get(i)) and circle.wraps:
            raw, fitted = circle.wrapped(curve.measured), circle.wrapped(curve.mean)
            curve = curve._replace(measured=raw, mean=fitted, turn=circle.turn)
        curves.append(curve)
    place = speed = None
    if pair := position_pair(series.names):
        place = Place(curves[pair[0]], curves[pair[1]], cov[:, pair][:, :, pair], frame.plane)
    if frame.plane and track.order > 1:
        nothing = np.full(len(times), np.nan)
        speed = Curve("speed", "", nothing, np.hypot(*rates[:, pair].T), nothing, nothing)
    end = pieces[-1].series.times[pieces[-1].series.own][-1]
    return View(track, times, end, outliers, curves, place, speed)


def _rows(track: Track, wanted: np.ndarray) -> list[np.ndarray]:
    series, own = track.series, track.series.own
    times, rates = series.times[own], slice(track.order > 1, None, track.order)
    parts = series.y, track.outliers, track.mean, track.cov, track.noise_std
    rows: list[Any] = [times, *(part[own] for part in (*parts, track.states.mean[:, rates]))]
    future = wanted[(wanted > series.times[-1]) & series.answers_for(wanted)]
    if not len(extra := np.append(_inside_gaps(times), future[:: -1 - len(future) // 200])):
        return rows
    states = track.states_at(extra)
    (mean, cov), nothing = track.measured(states), np.full((len(extra), series.y.shape[1]), np.nan)
    added: tuple[Any, ...] = (
        extra,
        nothing,
        np.zeros(len(extra), bool),
        mean,
        cov,
        nothing,
        states.mean[:, rates],
    )
    order = np.argsort(np.append(times, extra), kind="stable")
    return [np.concatenate(both)[order] for both in zip(rows, added, strict=True)]


def _inside_gaps(times: np.ndarray) -> np.ndarray:
    steps = np.diff(times)
    longest = np.argsort(-steps)[:GAPS]
    longest = (
        longest[steps[longest] > 2.5 * np.median(steps[steps > 0])] if steps.any() else longest[:0]
    )
    fractions = (1 - np.cos(np.linspace(0, np.pi, POINTS + 2)[1:-1])) / 2
    return (times[longest, None] + steps[longest, None] * fractions).ravel()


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
