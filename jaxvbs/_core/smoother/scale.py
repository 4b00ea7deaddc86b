"""The units of a nonlinear model's points of linearisation, in which one tolerance serves all.

With m and σ the mean and the standard deviation of a first estimate of the path, a point x is
encoded as

    (x - m) / (σ + ε^0.3 |m|),

where ε is the machine precision. The root of a sigma point's covariance is divided likewise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import diagonal, safe_sqrt
from ..kalman.linearise import Point
from ..kalman.nonlinear import Sides

LEAST_UNIT_POWER = 0.3
"""A state's unit is at least ε to this power, times its distance from zero. Far from zero, rounding
alone would otherwise exceed the tolerance; with this it is at most ε^0.7 units. A smaller power
would leave more room for rounding, and loosen the test of convergence for more states."""


class Scale(NamedTuple):
    """Distances from a first estimate of the path, in its standard deviations."""

    origin: Float[Array, "T n"]
    unit: Float[Array, "T n"]

    @classmethod
    def of(cls, mean: Float[Array, "T n"], cov: Float[Array, "T n n"]) -> "Scale":
        """Return the scale of a path with these moments. A state known to be 0 has the unit 1."""
        least_fraction = float(jnp.finfo(mean.dtype).eps) ** LEAST_UNIT_POWER
        unit = safe_sqrt(diagonal(cov)) + jnp.abs(mean) * least_fraction
        return cls(mean, jnp.where(unit > 0, unit, 1))

    def encode(self, points: Sides) -> Sides:
        return Sides(self._encode_point(points.A), self._encode_point(points.C))

    def decode(self, encoded: Sides) -> Sides:
        return Sides(self._decode_point(encoded.A), self._decode_point(encoded.C))

    def _encode_point(self, point: Point | None) -> Point | None:
        if point is None:
            return None
        centred = point._replace(mean=point.mean - self.origin)
        return _scaled(centred, 1 / self.unit)

    def _decode_point(self, encoded: Point | None) -> Point | None:
        if encoded is None:
            return None
        centred = _scaled(encoded, self.unit)
        return centred._replace(mean=centred.mean + self.origin)


def _scaled(point: Point, factor: Float[Array, "T n"]) -> Point:
    mean = point.mean * factor
    root = None if point.root is None else point.root * factor[..., None]
    return Point(mean, root)
