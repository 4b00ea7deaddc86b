"""Local coordinates for a track: near zero, unwrapped, and in metres on the Earth."""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from .angles import Circle
from .earth import Plane
from .names import geographic_pair

Columns = Float[np.ndarray, "rows columns"]


class LocalFrame:
    """Maps values to local coordinates and back. With a near origin, float32 is enough."""

    def __init__(
        self, names: Sequence[Hashable], values: Columns, angles: Sequence[int] = ()
    ) -> None:
        self.geographic = geographic_pair(names)
        self.circles = {i: Circle(names[i], values[:, i]) for i in angles}
        self._origin = np.array(
            [np.sort(x)[np.count_nonzero(x == x) // 2] for x in self._unwrapped(values).T]
        )
        for index, least, most in zip(self.geographic, (-90, -180), (90, 360), strict=False):
            column = values[:, index]
            if (outside := (column < least) | (column > most)).any():
                raise ValueError(
                    f"Column {names[index]!r} holds {column[outside][0]}, but degrees lie between "
                    f"{least} and {most}. Correct it, or rename a column that is not in degrees."
                )
        self.plane = Plane(values[:, self.geographic]) if self.geographic else None
        self._origin[self.geographic] = 0

    def _unwrapped(self, values: Columns) -> Columns:
        values = values.copy()
        for index, circle in self.circles.items():
            values[:, index] = circle.unwrapped(values[:, index])
        return values

    def to_local(self, values: Columns) -> Columns:
        local = self._unwrapped(values) - self._origin
        if self.plane:
            local[:, self.geographic] = self.plane.to_metres(values[:, self.geographic])
        return local

    def to_values(self, local: Columns) -> Columns:
        values = self.to_shown(local)
        if self.plane:
            values[:, self.geographic] = self.plane.to_degrees(values[:, self.geographic])
        for index, circle in self.circles.items():
            values[:, index] = circle.wrapped(values[:, index])
        return values

    def to_shown(self, local: Columns) -> Columns:
        """The values, except that latitude and longitude stay in metres, and angles unwrapped."""
        return np.asarray(local, float) + self._origin

    def to_true(self, local: Columns) -> Float[np.ndarray, "#rows columns columns"]:
        """The matrices that turn local rates and errors to true north and east."""
        identity, pair = np.eye(local.shape[1])[None], np.array(self.geographic)
        if not self.plane:
            return identity
        turns = identity.repeat(len(local), axis=0)
        turns[:, pair[:, None], pair] = self.plane.to_true(local[:, pair])
        return turns
