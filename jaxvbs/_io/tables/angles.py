"""Columns that wrap, such as a heading."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float

from .names import unit_of

Column = Float[np.ndarray, " rows"]


class Circle:
    """It is in radians if its name or its range says so, and it keeps the range that it came in."""

    def __init__(self, name: Hashable, values: Column) -> None:
        unit, least, most = unit_of(name).casefold(), np.nanmin(values), np.nanmax(values)
        radians = unit.startswith("rad") or (not unit and least > -3.15 and most < 6.3)
        self.turn = 2 * np.pi if radians else 360.0
        # What was unwrapped already, or is no angle after all, is left as it is.
        self.wraps = least >= -0.502 * self.turn and most <= 1.002 * self.turn
        self._start = 0 if least >= 0 or most > 0.502 * self.turn else -self.turn / 2

    def unwrapped(self, values: Column) -> Column:
        seen = ~np.isnan(values)
        if not self.wraps or seen.sum() < 2:
            return values
        points = np.exp(2j * np.pi * values[seen] / self.turn)
        guide = points
        # An outlier on the far side must not add a turn, so slow angles follow a running median.
        if np.median(np.abs(np.angle(points[1:] / points[:-1]))) < np.pi / 4:
            parts = pd.DataFrame(np.c_[points.real, points.imag]).rolling(5, 1, center=True)
            guide = parts.median().to_numpy() @ [1, 1j]
        path = np.unwrap(np.angle(guide)) / (2 * np.pi)
        result = values.copy()
        result[seen] += self.turn * np.round(path - values[seen] / self.turn)
        return result

    def wrapped(self, values: Column) -> Column:
        return (values - self._start) % self.turn + self._start if self.wraps else values
