"""The scale of the linearisation points. In its units, one tolerance serves all states."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import diagonal, safe_sqrt
from ..kalman.linearise import Point
from ..kalman.nonlinear import Sides


class Scale(NamedTuple):
    """Distances from a first estimate of the path, in its standard deviations."""

    origin: Float[Array, "T n"]
    unit: Float[Array, "T n"]

    @classmethod
    def of(cls, mean: Float[Array, "T n"], cov: Float[Array, "T n n"]) -> "Scale":
        # Far from zero, rounding alone would exceed the tolerance.
        unit = safe_sqrt(diagonal(cov)) + jnp.abs(mean) * float(jnp.finfo(mean.dtype).eps) ** 0.3
        return cls(mean, jnp.where(unit > 0, unit, 1))

    def encode(self, points: Sides) -> Sides:
        return Sides(*(p and _scaled(p.mean - self.origin, p.root, 1 / self.unit) for p in points))

    def decode(self, encoded: Sides) -> Sides:
        points = (p and _scaled(p.mean, p.root, self.unit) for p in encoded)
        return Sides(*(p and p._replace(mean=p.mean + self.origin) for p in points))


def _scaled(mean: Array, root: Array | None, factor: Float[Array, "T n"]) -> Point:
    return Point(mean * factor, None if root is None else root * factor[..., None])
