"""The motion of the ready models over a time step dt, in closed form.

An axis of order n has n states: a position and its first n - 1 derivatives. White noise of
intensity 1 drives the last. With i and j counted from 0, and a_i = n - 1 - i,

    A_ij      = dt^(j - i) / (j - i)!    for j ≥ i, and else 0
    (G Gᵀ)_ij = dt^(a_i + a_j + 1) / ((a_i + a_j + 1) a_i! a_j!)

A damped axis has a position, and a velocity that decays at the rate λ. With z = λ dt,

    A = ⎡1  dt reach⎤    G Gᵀ = dt ⎡dt² xx  dt xv⎤
        ⎣0  kept    ⎦              ⎣dt xv   vv   ⎦

    kept = exp(-z)            reach = (1 - kept) / z
    vv = (1 - kept²) / 2z     xv = reach² / 2          xx = (1 - 2 reach + vv) / z²

G is the lower Cholesky factor. `turn` is the nonlinear motion of a coordinated turn. See
Bar-Shalom, Li and Kirubarajan (2001, chapter 6).

The matrices are computed in NumPy, which compiles nothing, unless an argument is traced.
"""

import math
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.algebra import block_diagonal
from .._core.checks import as_array, namespace

SERIES_BELOW = 0.5
"""Below this z, the closed forms of `damped` cancel, and Taylor series take their place."""

SERIES_TERMS = 16
"""Up to `SERIES_BELOW`, the first term that is left out is below the rounding of float64."""

SMALL_ANGLE = 0.03
"""Below this angle x, in radians, the derivative of sin(x) / x cancels, and a series is used."""

_POWERS = np.arange(SERIES_TERMS)[::-1]  # the highest comes first, for Horner's rule
_FACTORIALS = np.array([math.factorial(n) for n in range(SERIES_TERMS + 3)], float)


def transition(
    order: int,
    axes: int,
    dt: Float[Array, "*K"],
    damping: Float[Array, " axes"] | None,
    unit: Float[Array, ""] | None = None,
) -> tuple[Float[Array, "*K nx nx"], Float[Array, "*K nx nx"]]:
    """Return A and G of independent axes, where G Gᵀ is the covariance that white noise adds.

    Args:
        order: The count of states of each axis. With damping it must be 2.
        axes: The count of axes. The states are ordered axis by axis.
        dt: The time step, or one for each transition.
        damping: The rate at which each axis's velocity decays, or None.
        unit: The noise has intensity 1 when time is counted in this unit. By default that of dt.
    """
    (dt, damping, unit), _ = namespace((dt, damping, unit))
    with np.errstate(all="ignore"):  # the model's own checks name the cause of what is not finite
        if damping is None:
            each_axis = [_undamped_axis(order, dt)] * axes
        else:
            each_axis = [_damped_axis(dt, rate) for rate in damping]
    A_blocks, G_blocks = zip(*each_axis, strict=True)
    A = block_diagonal(*A_blocks)
    G = block_diagonal(*G_blocks)
    if unit is not None:
        G = G * unit ** (0.5 - order)
    return as_array("A", A), as_array("G", G)


def _undamped_axis(
    order: int, dt: Float[Array, "*K"]
) -> tuple[Float[Array, "*K order order"], Float[Array, "*K order order"]]:
    """Return A and G of one axis of integrated white noise.

    G is that of a unit step, with each row scaled by its power of dt. So only a constant matrix
    is factorised, and dt may be zero.
    """
    dt, xp = namespace(dt)
    root_dt = _root_of_step(dt, xp)
    zero = xp.zeros_like(dt)
    integrations = np.arange(order)[::-1]  # how often each state has integrated the noise
    factorials = np.outer(_FACTORIALS[integrations], _FACTORIALS[integrations])
    unit_covariance = 1 / (np.add.outer(integrations, integrations) + 1) / factorials
    unit_G = np.linalg.cholesky(unit_covariance).tolist()

    taylor_terms = [dt**i / math.factorial(i) for i in range(order)]
    A_rows = [[zero] * i + taylor_terms[: order - i] for i in range(order)]
    G_rows = []
    for i, row in enumerate(unit_G):
        G_rows.append([root_dt * dt ** (order - 1 - i) * entry for entry in row])
    return _matrix(A_rows, xp), _matrix(G_rows, xp)


def _damped_axis(
    dt: Float[Array, "*K"], damping: Float[Array, ""]
) -> tuple[Float[Array, "*K 2 2"], Float[Array, "*K 2 2"]]:
    """Return A and G of a position, and a velocity that decays at the rate `damping`."""
    (dt, damping), xp = namespace((dt, damping))
    root_dt = _root_of_step(dt, xp)
    zero = xp.zeros_like(dt)
    kept, reach, (xx, xv, vv) = damped(damping * dt)
    root_xx = xp.sqrt(xx)
    G_rows = [[dt * root_xx, zero], [xv / root_xx, xp.sqrt(vv - xv * (xv / xx))]]
    A_rows = [[zero + 1, dt * reach], [zero, kept]]
    return _matrix(A_rows, xp), _matrix(G_rows, xp, factor=root_dt)


def _root_of_step(dt: Float[Array, "*K"], xp: ModuleType) -> Float[Array, "*K"]:
    """Return √dt, with a finite derivative at zero. A NaN, which marks a bad time, is kept."""
    return xp.where(dt > 0, xp.sqrt(xp.where(dt > 0, dt, 1)), dt)


def _matrix(
    rows: Sequence[Sequence[Array]], xp: ModuleType, factor: Array | int = 1
) -> Float[Array, "*K n n"]:
    """Return `factor` times the matrix of these entries, which may have a time axis."""
    stacked_rows = []
    for row in rows:
        stacked_rows.append(xp.stack([factor * entry for entry in row], axis=-1))
    return xp.stack(stacked_rows, axis=-2)


def damped(z: Float[Array, "*K"]) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """Return the motion over a step of length 1, in which the velocity decays by exp(-z).

    Returns:
        kept: The fraction of the velocity that is left after the step.
        reach: How far a velocity of 1 moves the position.
        (xx, xv, vv): The covariance that noise of intensity 1 adds to the position and velocity.
    """
    z, xp = namespace(z)
    is_small = z < SERIES_BELOW
    # Each form gets a harmless argument where the other is used, so that derivatives stay finite.
    small_z = xp.where(is_small, z, 0)
    large_z = xp.where(is_small, 1, z)

    kept = xp.exp(-z)
    reach_series = _alternating_series(1 / _FACTORIALS[_POWERS + 1], small_z)
    reach = xp.where(is_small, reach_series, (1 - kept) / large_z)
    vv = reach * (1 + kept) / 2
    xx_series = _alternating_series((2.0 ** (_POWERS + 2) - 2) / _FACTORIALS[_POWERS + 3], small_z)
    xx = xp.where(is_small, xx_series, (1 - 2 * reach + vv) / large_z**2)
    xv = reach**2 / 2
    return kept, reach, (xx, xv, vv)


def _alternating_series(coefficients: np.ndarray, z: Float[Array, "*K"]) -> Float[Array, "*K"]:
    """Return Σ c_n (-z)ⁿ by Horner's rule. The coefficient of the highest power comes first."""
    total = 0 * z
    for coefficient in coefficients:
        total = float(coefficient) - z * total  # a Python float leaves the dtype of z alone
    return total


def turn(x: Float[Array, " 5"], dt: Float[Array, ""]) -> Float[Array, " 5"]:
    """Return the state x = (x, vx, y, vy, ω) after turning at the rate ω for the time dt.

    With h = ω dt / 2, the velocity turns through 2h. The position moves along the arc's chord,
    which is the velocity turned through h, times dt sin(h) / h.
    """
    half_angle = x[4] * dt / 2
    is_small = jnp.abs(half_angle) < SMALL_ANGLE
    large_angle = jnp.where(is_small, 1, half_angle)
    square = half_angle**2
    sinc_series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    reach = dt * jnp.where(is_small, sinc_series, jnp.sin(large_angle) / large_angle)

    cos = jnp.cos(half_angle)
    sin = jnp.sin(half_angle)
    midway_vx = cos * x[1] - sin * x[3]
    midway_vy = sin * x[1] + cos * x[3]
    next_x = x[0] + reach * midway_vx
    next_vx = cos * midway_vx - sin * midway_vy
    next_y = x[2] + reach * midway_vy
    next_vy = sin * midway_vx + cos * midway_vy
    return jnp.stack([next_x, next_vx, next_y, next_vy, x[4]])
