"""The local coordinates in which a series is smoothed, and the way back to the table's values.

    latitude, longitude   metres north and east, in a plane around the track (`earth.py`)
    an angle              unwrapped (`angles.py`), less its median
    any other column      the value, less its median

In them the motion has no jumps, and the values lie near zero, so that float32 is enough.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from .angles import Circle, Column
from .earth import Plane
from .names import geographic_pair

Columns = Float[np.ndarray, "rows columns"]

LATITUDE_RANGE = (-90, 90)

LONGITUDE_RANGE = (-180, 360)
"""It covers both conventions: from -180 to 180, and from 0 to 360."""


class LocalFrame:
    """Maps the values of one signal to local coordinates and back.

    `values` set the origin, and `angles` are the columns that wrap. All positions count among the
    signal's columns.

    Attributes:
        geographic: The positions of latitude and longitude, or an empty list.
        plane: Their projection, or None if there are none.
        circles: The unit and the range of each angle, by its position.
    """

    def __init__(
        self, names: Sequence[Hashable], values: Columns, angles: Sequence[int] = ()
    ) -> None:
        self.geographic = geographic_pair(names)
        self.circles = {i: Circle(names[i], values[:, i]) for i in angles}
        self._origin = np.array([_upper_median(column) for column in self._unwrapped(values).T])
        self.plane: Plane | None = None
        if self.geographic:
            latitude, longitude = self.geographic
            _check_degrees(names[latitude], values[:, latitude], *LATITUDE_RANGE)
            _check_degrees(names[longitude], values[:, longitude], *LONGITUDE_RANGE)
            self.plane = Plane(values[:, self.geographic])
            self._origin[self.geographic] = 0  # the plane has its own centre

    def _unwrapped(self, values: Columns) -> Columns:
        unwrapped = values.copy()
        for index, circle in self.circles.items():
            unwrapped[:, index] = circle.unwrapped(unwrapped[:, index])
        return unwrapped

    def to_local(self, values: Columns) -> Columns:
        """Return the table's values in local coordinates. The rows must be in the order of time."""
        local = self._unwrapped(values) - self._origin
        if self.plane:
            local[:, self.geographic] = self.plane.to_metres(values[:, self.geographic])
        return local

    def to_values(self, local: Columns) -> Columns:
        """Return local coordinates as the table has its values. This undoes `to_local`."""
        values = self.to_shown(local)
        if self.plane:
            values[:, self.geographic] = self.plane.to_degrees(values[:, self.geographic])
        for index, circle in self.circles.items():
            values[:, index] = circle.wrapped(values[:, index])
        return values

    def to_shown(self, local: Columns) -> Columns:
        """Return the values as a plot shows them, with a place in metres and angles unwrapped."""
        return np.asarray(local, float) + self._origin

    def to_true(self, local: Columns) -> Float[np.ndarray, "#rows columns columns"]:
        """Return the matrix J at each row that turns local rates and errors to true north and east.

        A rate v becomes J v, and a covariance P becomes J P Jᵀ. Other columns are not changed, so
        without a plane one identity matrix serves all rows.
        """
        identity = np.eye(local.shape[1])[None]
        if not self.plane:
            return identity
        place = np.array(self.geographic)
        jacobians = identity.repeat(len(local), axis=0)
        jacobians[:, place[:, None], place] = self.plane.to_true(local[:, place])
        return jacobians


def _upper_median(column: Column) -> float:
    """Return the middle one of the values that are not NaN, or the higher of two middle ones."""
    known_count = np.count_nonzero(~np.isnan(column))
    return np.sort(column)[known_count // 2]  # NaN sorts last


def _check_degrees(name: Hashable, column: Column, lowest: int, highest: int) -> None:
    is_outside = (column < lowest) | (column > highest)
    if is_outside.any():
        raise ValueError(
            f"Column {name!r} holds {column[is_outside][0]}, but degrees lie between "
            f"{lowest} and {highest}. Correct it, or rename a column that is not in degrees."
        )
