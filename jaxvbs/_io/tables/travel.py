"""How far a place on Earth went, and for how long it was moving, for the summary and the report.

The mean speed when moving leaves out the stops, and the gaps whose motion is unknown. A stop is
told by the fit's own uncertainty, so that no threshold of speed must suit both walkers and cars.
Here a *leg* is the way from one step to the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .quantities import amount, mean_speed
from .track import Track

CLEAR_MOTION = 2
"""A speed or a leg's length shows motion if it is over this many of its standard deviations."""

ALWAYS_MOVING = 0.98
"""What moved for this share of its time is said to have moved all the time."""


class Travel(NamedTuple):
    """Totals from the first fix to the last, in metres and in the unit of the times."""

    distance: float
    duration: float
    moving_distance: float
    moving_duration: float

    @classmethod
    def total(cls, travels: Sequence["Travel"]) -> "Travel":
        return cls(*np.sum(travels, axis=0))

    def in_words(self, time_unit: str) -> str:
        """Return the distance and the duration, and the speed if the times are seconds."""
        text = f"{amount(self.distance, 'm')} in {amount(self.duration, time_unit)}"
        speed = mean_speed(self.moving_distance, self.moving_duration, time_unit)
        if not speed:
            return text
        if self.moving_duration >= ALWAYS_MOVING * self.duration:
            return f"{text}, a mean of {speed}"
        time_moving = amount(self.moving_duration, time_unit)
        return f"{text}, a mean of {speed} when moving, for {time_moving}"


def travel_of(track: Track) -> Travel | None:
    """Return the totals over the steps that the track answers for, or None if it is no place."""
    series = track.series
    if not series.frame.plane:
        return None
    gaps = track.gaps[0]  # those of the place
    durations = np.diff(gaps.held_beyond_fixes(series.times))
    lengths = np.diff(track.distance)
    middle_times = (series.times[1:] + series.times[:-1]) / 2
    is_known = ~gaps.leave_unknown(middle_times) & (durations > 0)
    is_moving = _is_moving(track, lengths, is_known)

    def total(of_each_leg: Float[np.ndarray, " legs"]) -> float:
        return float(of_each_leg[series.reported_steps].sum())

    return Travel(
        distance=total(lengths),
        duration=total(durations),
        moving_distance=total(lengths * is_moving),
        moving_duration=total(durations * is_moving),
    )


def _is_moving(
    track: Track, lengths: Float[np.ndarray, " legs"], is_known: Bool[np.ndarray, " legs"]
) -> Bool[np.ndarray, " legs"]:
    """Return whether each leg's motion is known, and is no stop.

    Frequent fixes show motion in the speed, and rare ones in the length of the leg. A leg that
    shows none is a stop only if it is clearly slower than those that do. A model with no speed
    cannot tell a slow walk from a stop, so all of its known legs count.
    """
    if track.order < 2:
        return is_known
    position_states = track.order * np.array(track.series.frame.geographic)
    velocity_states = position_states + 1

    # Each leg is judged by the state at its end.
    variances = np.diagonal(track.states.cov, axis1=1, axis2=2)[1:]
    speeds = np.linalg.norm(track.states.mean[1:, velocity_states], axis=1)
    speed_margins = CLEAR_MOTION * np.sqrt(variances[:, velocity_states].sum(axis=1))
    length_margins = CLEAR_MOTION * np.sqrt(variances[:, position_states].sum(axis=1))

    clearly_moves = is_known & ((speeds > speed_margins) | (lengths > length_margins))
    if not clearly_moves.any():
        return clearly_moves
    may_be_as_fast = speeds + speed_margins > speeds[clearly_moves].mean()
    return clearly_moves | (is_known & may_be_as_fast)
