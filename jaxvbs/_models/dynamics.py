"""The motion of one axis over a time step (Bar-Shalom, Li and Kirubarajan, 2001, chapter 6)."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.algebra import block_diagonal
from .._core.checks import as_array, namespace

_TERMS = np.arange(16)[::-1]
_FACTORIALS = np.array([math.factorial(n) for n in range(len(_TERMS) + 3)], float)


def transition(
    order: int,
    axes: int,
    dt: Float[Array, "*K"],
    damping: Float[Array, " axes"] | None,
    unit: Any = None,
) -> tuple[Float[Array, "*K nx nx"], Float[Array, "*K nx nx"]]:
    """A and G, such that G Gᵀ is the covariance of unit white noise integrated over dt.

    The noise has intensity 1 when time is counted in `unit`.
    """
    (dt, damping, unit), _ = namespace((dt, damping, unit))
    with np.errstate(all="ignore"):  # the model's own checks name the cause
        if damping is None:
            each = [axis_transition(order, dt, None)] * axes
        else:
            each = [axis_transition(order, dt, rate) for rate in damping]
    A, G = (block_diagonal(*blocks) for blocks in zip(*each, strict=True))
    return as_array("A", A), as_array("G", G if unit is None else G * unit ** (0.5 - order))


def axis_transition(
    order: int, dt: Float[Array, "*K"], damping: Float[Array, ""] | None
) -> tuple[Float[Array, "*K order order"], Float[Array, "*K order order"]]:
    (dt, damping), xp = namespace((dt, damping))
    sqrt, zero = xp.where(dt > 0, xp.sqrt(xp.where(dt > 0, dt, 1)), dt), xp.zeros_like(dt)

    def matrix(rows: list[list[Any]], factor: Any = 1) -> Array:
        return xp.stack([xp.stack([factor * x for x in row], axis=-1) for row in rows], axis=-2)

    if damping is not None:
        kept, reach, (xx, xv, vv) = damped(damping * dt)
        root = xp.sqrt(xx)
        G = [[dt * root, zero], [xv / root, xp.sqrt(vv - xv * (xv / xx))]]
        return matrix([[zero + 1, dt * reach], [zero, kept]]), matrix(G, sqrt)
    integrals = np.arange(order)[::-1]  # how often each state has integrated the noise
    weights = np.outer(_FACTORIALS[integrals], _FACTORIALS[integrals])
    factor = np.linalg.cholesky(1 / (np.add.outer(integrals, integrals) + 1) / weights)
    terms = [dt**i / math.factorial(i) for i in range(order)]
    A = [[zero] * i + terms[: order - i] for i in range(order)]
    G = [[sqrt * dt ** (order - 1 - i) * x for x in row] for i, row in enumerate(factor.tolist())]
    return matrix(A), matrix(G)


def turn(x: Float[Array, " 5"], dt: Float[Array, ""]) -> Float[Array, " 5"]:
    """(x, vx, y, vy, ω) after a turn at the rate ω. The chord has half the turn's angle."""
    half = x[4] * dt / 2
    near = jnp.abs(half) < 0.03  # where the slope of sin(x) / x cancels
    wide, square = jnp.where(near, 1, half), half**2
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    reach = dt * jnp.where(near, series, jnp.sin(wide) / wide)
    cos, sin = jnp.cos(half), jnp.sin(half)
    u, v = cos * x[1] - sin * x[3], sin * x[1] + cos * x[3]
    return jnp.stack(
        [x[0] + reach * u, cos * u - sin * v, x[2] + reach * v, sin * u + cos * v, x[4]]
    )


def damped(z: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """A velocity that decays by exp(-z) over a step of unit length.

    Returns the fraction of the velocity that is kept, how far it reaches, and the covariance that
    unit noise adds to the position and the velocity.
    """
    # Near zero the closed forms cancel.
    (z, xp), near = namespace(z), z < 0.5
    small, large = xp.where(near, z, 0), xp.where(near, 1, z)

    def series(coefficients: np.ndarray) -> Array:
        return functools.reduce(lambda total, c: float(c) - small * total, coefficients, 0 * small)

    kept = xp.exp(-z)
    reach = xp.where(near, series(1 / _FACTORIALS[_TERMS + 1]), (1 - kept) / large)
    vv = reach * (1 + kept) / 2
    expansion = series((2.0 ** (_TERMS + 2) - 2) / _FACTORIALS[_TERMS + 3])
    xx = xp.where(near, expansion, (1 - 2 * reach + vv) / large**2)
    return kept, reach, (xx, reach**2 / 2, vv)
