"""The state-space model of one column: a level, a damped velocity and a Gauss-Markov error.

    dx = v dt + dw₁,   dv = -damping v dt + dw₂,   y = x + e + white noise

Time is in the column's periods, and y in its roughnesses, so nothing here has a unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.kalman.system import Steps, System
from ..dynamics import damped

VAGUE = 1e3
"""A prior variance, over that of one step, that says nothing and yet is safe in float32."""


class Noise(NamedTuple):
    """What the learned update sets. The intensities are those of the step that follows."""

    white: Float[Array, "*T"]  # a variance
    level: Float[Array, "*T"]  # the intensity of w₁
    velocity: Float[Array, "*T"]  # the intensity of w₂
    coloured: Float[Array, "*T"]  # the variance that e tends to
    damping: Float[Array, ""]
    timescale: Float[Array, ""]  # of e


def kinematics(level: Array, velocity: Array, damping: Array, dt: Array) -> tuple[list, list]:
    """The rows of A and Q of (x, v) over dt, exactly."""
    kept, reach, (xx, xv, vv) = damped(damping * dt)
    added, zero = velocity * dt, jnp.zeros_like(dt)
    Q = [[level * dt + added * dt**2 * xx, added * dt * xv], [added * dt * xv, added * vv]]
    return [[zero + 1, reach * dt], [zero, kept]], Q


def motion(noise: Noise, dt: Float[Array, "*T"]) -> tuple[Array, Array]:
    """A and Q of (x, v, e) over dt."""
    (A, Q), zero = kinematics(noise.level, noise.velocity, noise.damping, dt), jnp.zeros_like(dt)

    def with_error(rows: list, corner: Array) -> Array:
        entries = [*rows[0], zero, *rows[1], zero, zero, zero, corner]
        return jnp.stack(entries, axis=-1).reshape(*dt.shape, 3, 3)

    rate = dt / noise.timescale
    return with_error(A, jnp.exp(-rate)), with_error(Q, -noise.coloured * jnp.expm1(-2 * rate))


def system_of(
    noise: Noise,
    dt: Float[Array, " T"],
    changes: Float[Array, " T"],
    observed: Bool[Array, " T"],
    slope: Float[Array, ""],
) -> System:
    """x counts from the latest measurement, so that large values lose no digits.

    `dt` and `changes` lead to the next row. `slope` is the size that the first velocity may have.
    """
    A, Q = motion(noise, dt)
    b = -changes[:, None] * np.eye(1, 3, dtype=dt.dtype)
    C, R = jnp.array([[1, 0, 1]], dt.dtype), noise.white[:, None, None]
    # A damped velocity starts in its stationary law.
    speed = 1 / (1 / (VAGUE * (1 + slope**2)) + 2 * noise.damping / noise.velocity[0])
    lead = jnp.sum(jnp.where(jnp.arange(len(dt)) < jnp.argmax(observed), dt, 0))
    place = VAGUE * (1 + noise.white[0] + noise.coloured[0] + lead * noise.level[0])
    P0 = jnp.diag(jnp.stack([place + VAGUE * lead**2 * speed, speed, noise.coloured[0]]))
    steps = Steps(A, b, None, C, jnp.zeros_like(R[:, 0]), observed[:, None], Q, R)
    return System(jnp.zeros(3, dt.dtype), P0, steps)
