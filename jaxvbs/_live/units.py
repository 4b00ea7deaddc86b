"""For a filter with no parameter: an origin and units, taken from the first measurements."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import outer
from .._kalman.filter import Moments
from .._model.dynamics import transition
from .._noise.drifting import Drifting
from .._noise.structure import Structure
from .._noise.student_t import StudentT
from .._ready.timed import TimedModel
from .._ready.tracking import TrackingModel


def model_in_units(columns: int) -> TimedModel:
    """Constant velocity, where the first change and the first time step are 1."""
    A, G = transition(2, columns, jnp.ones(()), None)
    per_axis = Structure(tuple(i // 2 for i in range(2 * columns)), scaled=True)
    Q = Drifting(np.eye(2 * columns), 0.99, structure=per_axis)
    R = StudentT(Drifting(0.2 * np.eye(columns), 0.96))
    C, P0 = np.kron(np.eye(columns), [1.0, 0]), 1e3 * np.eye(2 * columns)
    return TrackingModel.of(
        {"clock": None}, A=A, G=G, C=C, m0=np.zeros(2 * columns), P0=P0, Q=Q, R=R
    )


class Units(NamedTuple):
    """A unit is zero until it is known."""

    origin: Float[Array, " ny"]
    length: Float[Array, " ny"]
    period: Float[Array, ""]
    found: Float[Array, " ny"]  # 1 where the origin is

    @classmethod
    def unknown(cls, columns: int, dtype: jnp.dtype) -> "Units":
        zeros = jnp.zeros(columns, dtype)
        return cls(zeros, zeros, jnp.zeros((), dtype), zeros)

    def take(self, y: Float[Array, " ny"], dt: Array) -> tuple["Units", Array, Array]:
        """The units after this step, and y and dt in them."""
        missing = jnp.isnan(y)
        y = jnp.where(missing, self.origin, y)
        origin = jnp.where(self.found > 0, self.origin, y)
        length = jnp.where(self.length > 0, self.length, jnp.abs(y - origin))
        period = jnp.where(self.period > 0, self.period, dt)
        units = Units(origin, length, period, jnp.where(missing, self.found, 1))
        return (
            units,
            jnp.where(missing, jnp.nan, (y - origin) / _or_one(length)),
            dt / _or_one(period),
        )

    def restore(self, moments: Moments, Q: Array, R: Array) -> tuple[Moments, Array, Array]:
        """In the user's units. What has no unit yet has no spread, and is NaN."""
        period = _or_one(self.period)
        unit = jnp.stack([self.length, self.length / period], axis=1).ravel()
        origin = jnp.stack([jnp.where(self.found > 0, self.origin, jnp.nan), 0 * self.origin], 1)
        known = jnp.where(self.length > 0, 0, jnp.nan).astype(unit.dtype)
        spread, rates = unit + known.repeat(2), (self.length + known).repeat(2) / period**1.5
        moments = origin.ravel() + unit * moments[0], moments[1] * outer(spread, spread)
        return moments, Q * outer(rates, rates), R * outer(spread[::2], spread[::2])


def _or_one(unit: Array) -> Array:
    return jnp.where(unit > 0, unit, 1)
