"""Latitude and longitude: a plane in metres around a track, and true directions on it.

The plane is the azimuthal equidistant projection. A place that lies at the distance s and the
azimuth α from the track's centre, along the geodesic of the WGS84 ellipsoid, has the coordinates

    north = s cos α,    east = s sin α.

Distances and directions from the centre are exact. Elsewhere the plane's north turns away from true
north, and its scale changes, which `Plane.to_true` corrects. pyproj solves the geodesics.

Pairs in this module have the latitude first, but pyproj takes and returns the longitude first.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    import pyproj

Pairs = Float[np.ndarray, "rows 2"]
"""Latitude and longitude in degrees, or north and east in metres."""

LonLat = tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]
"""The longitudes and the latitudes of some places, in pyproj's order."""

FARTHEST = 19_000_000
"""The plane serves up to so many metres from its centre. It tears at the antipode, at 20,000 km."""


@functools.cache
def _ellipsoid() -> "pyproj.Geod":
    import pyproj  # here, as it takes a while to load

    return pyproj.Geod(ellps="WGS84")


class Plane:
    """The azimuthal equidistant projection, which has no edge at the date line or a pole.

    Its centre is the median latitude and the median longitude of the given places.
    """

    def __init__(self, degrees: Pairs) -> None:
        is_complete = ~np.isnan(degrees).any(axis=1)
        latitude, longitude = degrees[is_complete].T
        if not len(latitude):
            raise ValueError("No row has both a latitude and a longitude.")
        # Longitudes are compared with the first, so the date line is no edge.
        east_of_first = (longitude - longitude[0] + 180) % 360 - 180
        self._centre = (longitude[0] + np.median(east_of_first), np.median(latitude))
        self._lowest_longitude = 0 if longitude.max() > 180 else -180

    def to_metres(self, degrees: Pairs) -> Pairs:
        """Return north and east in the plane. A row that lacks either degree gets NaN for both."""
        latitude, longitude = degrees.T
        metres = _offsets(self._repeated_centre(len(degrees)), (longitude, latitude))
        is_incomplete = np.isnan(degrees).any(axis=1, keepdims=True)
        return np.where(is_incomplete, np.nan, metres)

    def to_degrees(self, metres: Pairs) -> Pairs:
        """Return latitude and longitude.

        Longitudes run from 0 to 360 if the track came with any above 180, or else from -180 to 180.
        """
        longitude, latitude = self._places(metres)
        wrapped = (longitude - self._lowest_longitude) % 360 + self._lowest_longitude
        return np.c_[latitude, wrapped]

    def to_true(self, metres: Pairs) -> Float[np.ndarray, "rows 2 2"]:
        """Return the Jacobian at each place, from a step in the plane to true north and east.

        Its columns are finite differences: the true offsets of one metre along each of the axes.
        """
        places = self._places(metres)
        columns = [_offsets(places, self._places(metres + step)) for step in np.eye(2)]
        return np.stack(columns, axis=-1)

    def travelled(self, metres: Pairs) -> Float[np.ndarray, " rows"]:
        """Return the length of a path up to each of its points, measured on the ellipsoid."""
        step_lengths = _ellipsoid().line_lengths(*self._places(metres))
        return np.append(0, np.cumsum(step_lengths))

    def _repeated_centre(self, count: int) -> LonLat:
        """Return the centre `count` times, as pyproj takes arrays of one length."""
        longitude, latitude = self._centre
        return np.full(count, longitude), np.full(count, latitude)

    def _places(self, metres: Pairs) -> LonLat:
        """Return the places on Earth of these points in the plane."""
        north, east = metres.T
        azimuth = np.degrees(np.arctan2(east, north))
        distance = np.hypot(north, east)
        centre = self._repeated_centre(len(metres))
        longitude, latitude, _ = _ellipsoid().fwd(*centre, azimuth, distance)
        return longitude, latitude


def _offsets(starts: LonLat, ends: LonLat) -> Pairs:
    """Return (s cos α, s sin α) for the geodesic from each start to its end."""
    azimuth, _, distance = _ellipsoid().inv(*starts, *ends)
    radians = np.radians(azimuth)
    return distance[:, None] * np.c_[np.cos(radians), np.sin(radians)]
