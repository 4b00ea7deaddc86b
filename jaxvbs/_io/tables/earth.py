"""Latitude and longitude: a plane in metres around a track, and true directions on it."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

Pairs = Float[np.ndarray, "rows 2"]
"""Latitude and longitude, or north and east."""

FARTHEST = 19_000_000
"""In metres from the centre. Near its antipode the plane tears."""


@functools.cache
def _earth() -> Any:
    import pyproj  # here, as it takes a while to load

    return pyproj.Geod(ellps="WGS84")


class Plane:
    """The azimuthal equidistant projection, which has no edge at the date line or a pole."""

    def __init__(self, degrees: Pairs) -> None:
        latitude, longitude = degrees[~np.isnan(degrees).any(axis=1)].T
        if not len(latitude):
            raise ValueError("No row has both a latitude and a longitude.")
        # Longitudes are compared with the first, so the date line is no edge.
        east = (longitude - longitude[0] + 180) % 360 - 180
        self._centre = longitude[0] + np.median(east), np.median(latitude)
        self._west = 0 if longitude.max() > 180 else -180

    def _centres(self, count: int) -> np.ndarray:
        return np.repeat(np.array(self._centre)[:, None], count, axis=1)

    def to_metres(self, degrees: Pairs) -> Pairs:
        """A row with only one of the two is missing."""
        metres = _offsets(*self._centres(len(degrees)), *degrees.T[::-1])
        return np.where(np.isnan(degrees).any(axis=1, keepdims=True), np.nan, metres)

    def to_degrees(self, metres: Pairs) -> Pairs:
        longitude, latitude = self._places(metres)
        return np.c_[latitude, (longitude - self._west) % 360 + self._west]

    def _places(self, metres: Pairs) -> tuple[np.ndarray, np.ndarray]:
        azimuth, distance = np.degrees(np.arctan2(*metres.T[::-1])), np.hypot(*metres.T)
        longitude, latitude = self._centres(len(metres))
        return _earth().fwd(longitude, latitude, azimuth, distance)[:2]

    def to_true(self, metres: Pairs) -> Float[np.ndarray, "rows 2 2"]:
        """At each place, the matrix that takes a small step in the plane to true north and east."""
        here = self._places(metres)
        return np.stack([_offsets(*here, *self._places(metres + e)) for e in np.eye(2)], axis=-1)

    def travelled(self, metres: Pairs) -> Float[np.ndarray, " rows"]:
        return np.append(0, np.cumsum(_earth().line_lengths(*self._places(metres))))


def _offsets(*ends: Any) -> Pairs:
    azimuth, _, distance = _earth().inv(*ends)
    return distance[:, None] * np.c_[np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))]
