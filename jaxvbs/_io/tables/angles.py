"""Columns that wrap, such as a heading.

A smoother would take the step from 359° to 1° for a jump. So an angle θ is unwrapped before it is
smoothed, by adding a whole number of turns to each value,

    θₖ + turn · round((gₖ − θₖ) / turn),

where the guide g is a continuous path that follows the angle. The result is wrapped again
afterwards.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Complex, Float

from .names import unit_of

Column = Float[np.ndarray, " rows"]

LOWEST_RADIANS = -3.15
HIGHEST_RADIANS = 6.3
"""Just outside −π and 2π. An angle with no unit that stays between them is taken as radians."""

HALF_TURN = 0.502
FULL_TURN = 1.002
"""The ends of an angle's usual ranges, in turns, with a margin for values that were rounded."""

SLOW_STEP = np.pi / 4
"""An angle whose median step is below this, in radians, is slow enough for a running median."""

GUIDE_ROWS = 5
"""The width of that running median. It outvotes two outliers; a wider one would cut corners."""


class Circle:
    """The unit and the range of one column of angles, which unwraps and wraps its values.

    The column is in radians if its name says so, or if it names no unit and its values fit.
    Otherwise it is in degrees. Results keep the range that the values came in: from zero to a full
    turn, or half a turn to either side of zero.

    Attributes:
        turn: A full turn in the column's unit: 360 or 2π.
        wraps: Whether the values lie in those ranges. If not, the column was unwrapped already or
            is no angle after all, and it is left as it is.
    """

    def __init__(self, name: Hashable, values: Column) -> None:
        unit = unit_of(name).casefold()
        lowest = np.nanmin(values)
        highest = np.nanmax(values)
        fits_radians = lowest > LOWEST_RADIANS and highest < HIGHEST_RADIANS
        is_in_radians = unit.startswith("rad") or (not unit and fits_radians)
        self.turn = 2 * np.pi if is_in_radians else 360.0
        self.wraps = lowest >= -HALF_TURN * self.turn and highest <= FULL_TURN * self.turn
        starts_at_zero = lowest >= 0 or highest > HALF_TURN * self.turn
        self._range_start = 0 if starts_at_zero else -self.turn / 2

    def unwrapped(self, values: Column) -> Column:
        """Return the values, each moved by whole turns so that they form a continuous path."""
        is_measured = ~np.isnan(values)
        if not self.wraps or is_measured.sum() < 2:
            return values
        angles = values[is_measured]
        points = np.exp(2j * np.pi * angles / self.turn)
        guide_in_turns = np.unwrap(np.angle(_guide(points))) / (2 * np.pi)
        added_turns = np.round(guide_in_turns - angles / self.turn)
        unwrapped = values.copy()
        unwrapped[is_measured] += self.turn * added_turns
        return unwrapped

    def wrapped(self, values: Column) -> Column:
        """Return the values in the range that the column came in."""
        if not self.wraps:
            return values
        return (values - self._range_start) % self.turn + self._range_start


def _guide(points: Complex[np.ndarray, " rows"]) -> Complex[np.ndarray, " rows"]:
    """Return the points whose direction the unwrapping follows, given those on the unit circle.

    An outlier on the far side of the circle must not add a turn, so a slow angle follows its
    running median. A fast one would go round within the median's window, and is its own guide.
    """
    steps = np.abs(np.angle(points[1:] / points[:-1]))
    if np.median(steps) < SLOW_STEP:
        components = pd.DataFrame(np.c_[points.real, points.imag])
        medians = components.rolling(GUIDE_ROWS, min_periods=1, center=True).median()
        return medians.to_numpy() @ [1, 1j]
    return points
