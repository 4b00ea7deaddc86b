"""How far a place on Earth went, and for how long it was moving."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .quantities import amount, pace
from .track import Track

CLEAR = 2
"""A speed or a step shows motion if it is more than so many of its standard deviations."""

THROUGHOUT = 0.98
"""What moved for this share of its time is said to have moved all the time."""


class Travel(NamedTuple):
    """In metres and the unit of the times, from the first fix to the last."""

    distance: float
    duration: float
    moving_distance: float
    moving_duration: float

    @classmethod
    def total(cls, parts: Sequence["Travel"]) -> "Travel":
        return cls(*np.sum(parts, axis=0))

    def in_words(self, unit: str) -> str:
        text = f"{amount(self.distance, 'm')} in {amount(self.duration, unit)}"
        speed = pace(self.moving_distance, self.moving_duration, unit)
        if not speed:
            return text
        if self.moving_duration >= THROUGHOUT * self.duration:
            return f"{text}, a mean of {speed}"
        return f"{text}, a mean of {speed} when moving, for {amount(self.moving_duration, unit)}"


def travel_of(track: Track) -> Travel | None:
    """Over the steps that the track answers for, or None if it is no place on Earth."""
    series = track.series
    if not series.frame.plane:
        return None
    gaps = track.gaps[0]
    durations = np.diff(gaps.level_ends(series.times))
    lengths = np.diff(track.distance)
    middles = (series.times[1:] + series.times[:-1]) / 2
    moving = _moving(track, ~gaps.hide(middles) & (durations > 0))
    parts = lengths, durations, lengths * moving, durations * moving
    return Travel(*(float(part[series.own].sum()) for part in parts))


def _moving(track: Track, seen: Bool[np.ndarray, " steps"]) -> Bool[np.ndarray, " steps"]:
    """Which of the seen steps are no stop, by the fit's own uncertainty.

    Frequent fixes show motion in the speed, and rare ones in the length of the step. A step that
    shows none is a stop only if it is clearly slower than those that do. A model with no speed
    cannot tell a slow walk from a stop, so all of its steps count.
    """
    if track.order < 2:
        return seen
    places = track.order * np.array(track.series.frame.geographic)
    variances = np.diagonal(track.states.cov, axis1=1, axis2=2)[1:]
    speeds = np.linalg.norm(track.states.mean[1:, places + 1], axis=1)
    speed_margins = CLEAR * np.sqrt(variances[:, places + 1].sum(axis=1))
    place_margins = CLEAR * np.sqrt(variances[:, places].sum(axis=1))
    clear = seen & ((speeds > speed_margins) | (np.diff(track.distance) > place_margins))
    if not clear.any():
        return clear
    return clear | (seen & (speeds + speed_margins > speeds[clear].mean()))
