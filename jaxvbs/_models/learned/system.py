"""The state-space model of one column: a level x, a damped velocity v and a Gauss-Markov error e.

    dx = v dt + dw₁,    dv = -damping v dt + dw₂,    y = x + e + white noise.

The autocorrelation of e is exp(-t / timescale). All three are discretised exactly. Time counts in
the column's periods, and y in its roughnesses, so nothing here has a unit.

x counts from the latest measurement, so that large values lose no digits. Each measurement is then
zero, and the data enter through the transitions, which take the change in y from x.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.kalman.system import Steps, System
from ..dynamics import damped

VAGUE = 1e3
"""A prior variance, over that of one step, that says nothing and yet is safe in float32."""

MatrixRows = list[list[Float[Array, "*T"]]]
"""A small matrix as its rows of entries, each of which may have a time axis."""


class Noise(NamedTuple):
    """What the learned update sets. The intensities are those of the step after each measurement.

    Attributes:
        white: The variance of the white noise.
        level: The intensity of w₁.
        velocity: The intensity of w₂.
        coloured: The variance that e tends to.
        damping: The rate at which v decays.
        timescale: The time in which e decays by exp(-1).
    """

    white: Float[Array, "*T"]
    level: Float[Array, "*T"]
    velocity: Float[Array, "*T"]
    coloured: Float[Array, "*T"]
    damping: Float[Array, ""]
    timescale: Float[Array, ""]


def kinematics(
    level: Float[Array, "*T"],
    velocity: Float[Array, "*T"],
    damping: Float[Array, ""],
    dt: Float[Array, "*T"],
) -> tuple[MatrixRows, MatrixRows]:
    """Return A and Q of (x, v) over the time dt, under the intensities `level` and `velocity`."""
    kept, reach, (xx, xv, vv) = damped(damping * dt)
    undamped_variance = velocity * dt
    zero = jnp.zeros_like(dt)
    Q = [
        [level * dt + undamped_variance * dt**2 * xx, undamped_variance * dt * xv],
        [undamped_variance * dt * xv, undamped_variance * vv],
    ]
    A = [[zero + 1, reach * dt], [zero, kept]]
    return A, Q


def _motion(
    noise: Noise, dt: Float[Array, " T"]
) -> tuple[Float[Array, "T 3 3"], Float[Array, "T 3 3"]]:
    """Return A and Q of (x, v, e) over each time dt."""
    A_rows, Q_rows = kinematics(noise.level, noise.velocity, noise.damping, dt)
    zero = jnp.zeros_like(dt)

    def with_error(rows: MatrixRows, corner: Float[Array, " T"]) -> Float[Array, "T 3 3"]:
        """Return the block-diagonal matrix of these 2 × 2 rows and of e's entry."""
        entries = [*rows[0], zero, *rows[1], zero, zero, zero, corner]
        return jnp.stack(entries, axis=-1).reshape(*dt.shape, 3, 3)

    decay = dt / noise.timescale
    A = with_error(A_rows, jnp.exp(-decay))
    Q = with_error(Q_rows, -noise.coloured * jnp.expm1(-2 * decay))
    return A, Q


def column_system(
    noise: Noise,
    dt: Float[Array, " T"],
    changes: Float[Array, " T"],
    observed: Bool[Array, " T"],
    slope: Float[Array, ""],
) -> System:
    """Return the column's system under this noise.

    Args:
        noise: That of each row.
        dt: The time from each row to the next.
        changes: The change in the latest measurement from each row to the next.
        observed: Which rows have a measurement.
        slope: The size that the first velocity may have.
    """
    A, Q = _motion(noise, dt)
    b = -changes[:, None] * np.eye(1, 3, dtype=dt.dtype)
    C = jnp.array([[1, 0, 1]], dt.dtype)
    R = noise.white[:, None, None]
    P0 = _prior_covariance(noise, dt, observed, slope)
    y = jnp.zeros_like(R[:, 0])
    steps = Steps(A=A, b=b, G=None, C=C, y=y, observed=observed[:, None], Q=Q, R=R)
    return System(jnp.zeros(3, dt.dtype), P0, steps)


def _prior_covariance(
    noise: Noise, dt: Float[Array, " T"], observed: Bool[Array, " T"], slope: Float[Array, ""]
) -> Float[Array, "3 3"]:
    """Return P0. It is vague for x, and e starts in its stationary law."""
    # A damped velocity starts in its stationary law too, and an undamped one is vague.
    vague_precision = 1 / (VAGUE * (1 + slope**2))
    stationary_precision = 2 * noise.damping / noise.velocity[0]
    v_variance = 1 / (vague_precision + stationary_precision)

    # x counts from the first measurement. If empty rows come before that, x may have moved far.
    is_before_first = jnp.arange(len(dt)) < jnp.argmax(observed)
    lead_time = jnp.sum(jnp.where(is_before_first, dt, 0))
    x_noise = 1 + noise.white[0] + noise.coloured[0] + lead_time * noise.level[0]
    x_variance = VAGUE * x_noise + VAGUE * lead_time**2 * v_variance
    return jnp.diag(jnp.stack([x_variance, v_variance, noise.coloured[0]]))
