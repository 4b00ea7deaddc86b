"""Local coordinates for a track: near zero, and in metres for latitude and longitude."""

from collections.abc import Hashable, Sequence

import numpy as np
import pyproj
from jaxtyping import Float

from .names import geographic_pair

Columns = Float[np.ndarray, "rows columns"]


class LocalFrame:
    """Maps values to local coordinates and back. With a near origin, float32 is enough."""

    def __init__(self, names: Sequence[Hashable], values: Columns) -> None:
        self.geographic = geographic_pair(names)
        self._origin = np.nanmedian(values, axis=0)
        if not self.geographic:
            return
        for index, least, most in zip(self.geographic, (-90, -180), (90, 360), strict=True):
            column = values[:, index]
            if (outside := (column < least) | (column > most)).any():
                raise ValueError(
                    f"Column {names[index]!r} holds {column[outside][0]}, but degrees lie between "
                    f"{least} and {most}. Correct it, or rename a column that is not in degrees."
                )
        fixes = values[:, self.geographic]
        fixes = fixes[~np.isnan(fixes).any(axis=1)]
        if not len(fixes):
            raise ValueError("No row has both a latitude and a longitude.")
        # Longitudes are compared with the first, so the date line is no edge.
        east = (fixes[:, 1] - fixes[0, 1] + 180) % 360 - 180
        centre = {"lat_0": np.median(fixes[:, 0]), "lon_0": fixes[0, 1] + np.median(east)}
        self._projection = pyproj.Proj(proj="aeqd", ellps="WGS84", **centre)
        self._origin[self.geographic] = 0
        self._west = 0 if fixes[:, 1].max() > 180 else -180

    def to_local(self, values: Columns) -> Columns:
        local = values - self._origin
        if self.geographic:
            latitude, longitude = self.geographic
            east, north = self._projection(values[:, longitude], values[:, latitude])
            plane = np.stack([north, east], axis=1)
            half_fix = np.isnan(values[:, self.geographic]).any(axis=1, keepdims=True)
            local[:, self.geographic] = np.where(half_fix, np.nan, plane)
        return local

    def to_values(self, local: Columns) -> Columns:
        values = self.to_shown(local)
        if self.geographic:
            north, east = values[:, self.geographic].T
            longitude, latitude = self._projection(east, north, inverse=True)
            longitude = (longitude - self._west) % 360 + self._west
            values[:, self.geographic] = np.stack([latitude, longitude], axis=1)
        return values

    def to_shown(self, local: Columns) -> Columns:
        """The values, except that latitude and longitude stay in metres."""
        return np.asarray(local, float) + self._origin
