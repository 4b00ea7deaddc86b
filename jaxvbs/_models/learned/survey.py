"""One of the network's two starts: the likelihood of a column under a grid of constant models.

The three states are written out as scalars, so that the models fill the vector lanes. The
overall scale of each model is found in closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.tracing import loops
from ..column import Column
from ..dynamics import damped
from .system import VAGUE

# The damping, the level's fraction of the motion, the error's timescale, and its coloured fraction.
MODELS = np.array(
    [
        *((damping, 0, 1, 0) for damping in (0, 0.1, 0.5)),
        (0, 1, 1, 0),
        *((0, 0, timescale, part) for timescale in (1.5, 4, 10) for part in (0.7, 0.99)),
        (0, 1, 2, 0.99),
        (0.1, 0, 2, 0.95),
    ]
)

ERROR_FRACTIONS = np.append(1 / (1 + np.logspace(-7.5, 1.5, 15)), 1e-5)
"""Of the variance that one step adds, the fraction that is error and not motion."""

DAMPINGS = np.array([0, 0.02, 0.05, 0.12, 0.3, 0.7, 1.5, 4])
"""Of `damped_velocity`. The last is all but a random walk."""

TEMPERED = 150
"""The models are weighed as if by at most so many measurements, which smooths out the grid."""


class Survey(NamedTuple):
    logs: Float[Array, " 6"]  # of the fields of `Noise`, averaged over the grid
    losses: Float[Array, " 24"]  # how far behind each model is, at its best and with no error


def likeliest_damping(column: Column) -> Float[Array, ""]:
    """For each period: its posterior mean, under white errors and a prior that favours none."""
    loss, _, _ = _losses(column, np.array([(damping, 0, 1, 0) for damping in DAMPINGS]))
    prior = np.where(DAMPINGS > 0, -3, 0).astype(loss.dtype)
    weights = jax.nn.softmax(prior - _least(loss) * column.size.astype(loss.dtype) / 2)
    return jnp.sum(weights * DAMPINGS.astype(loss.dtype))


def _losses(column: Column, models: np.ndarray) -> tuple[Array, Array, tuple[np.ndarray, ...]]:
    """For each model and error fraction: how far behind it is, its scale, and its noises."""
    dtype = column.values.dtype
    damping, walk, timescale, coloured = models.T[:, :, None].astype(dtype)
    error = ERROR_FRACTIONS[None].astype(dtype)
    sizes = error * (1 - coloured), (1 - error) * walk, (1 - error) * (1 - walk), error * coloured
    logs, squares = _filter(column, *sizes, damping, timescale)

    count = jnp.maximum(column.size - 2, 1).astype(dtype)
    scale = squares / count + 1e-8  # noise-free data would give zero
    loss = jnp.nan_to_num(logs / count + jnp.log(scale), nan=1e2)
    return loss - _least(loss.ravel()), scale, sizes


def survey(column: Column) -> Survey:
    """The column's values are in roughnesses."""
    (loss, scale, sizes), dtype = _losses(column, MODELS), column.values.dtype
    count = jnp.maximum(column.size - 2, 1).astype(dtype)
    damping, _, timescale, _ = MODELS.T[..., None]
    weights = jax.nn.softmax(-loss.ravel() / (2 / count + 2 / TEMPERED))

    # What a model lacks counts as small beside its sibling, so that its log is finite.
    white, level, velocity, slow = sizes
    sizes = white, level + 1e-2 * velocity, velocity + 1e-5 * level, slow + 1e-2 * white
    rates = np.broadcast_to([damping + 1e-3, timescale], (2, *scale.shape)).astype(dtype)
    table = jnp.log(jnp.concatenate([np.stack(sizes) * scale[None], rates])).reshape(6, -1)
    losses = jnp.concatenate([_least(loss), loss[:, -1]])
    return Survey(jnp.sum(table * weights[None], axis=1), jnp.log(losses + 2e-3) / 2 + 1.5)


def _least(values: Array) -> Array:
    """`min` of the last axis. Its own derivative seeks an equal value, which XLA may round anew."""
    return jnp.take_along_axis(values, values.argmin(axis=-1, keepdims=True), axis=-1)[..., 0]


def _filter(column: Column, *models: np.ndarray) -> tuple[Array, Array]:
    """The sums of log F and v² / F over the innovations, from the third on."""
    white, level, velocity, slow, damping, timescale = models

    def advance(carry: tuple, step: tuple) -> tuple[tuple, None]:
        (x, v, e), (xx, xv, vv, xe, ve, ee), (logs, squares) = carry
        change, dt, relative, counted, (kept, reach, decay, *added) = step
        x, v, e = x + reach * v - change, kept * v, decay * e
        xx += reach * (2 * xv + reach * vv) + velocity * added[0] + level * dt
        xv = kept * (xv + reach * vv) + velocity * added[1]
        vv = kept**2 * vv + velocity * added[2]
        xe, ve = decay * (xe + reach * ve), decay * kept * ve
        ee = decay**2 * ee + (1 - decay**2) * slow * relative

        r, kx, kv, ke = white * relative, xx + xe, xv + ve, xe + ee
        F = jnp.maximum(kx + ke, 0) + r
        inverse = 1 / F
        pull = -(x + e) * inverse
        totals = logs + counted * jnp.log(F), squares - counted * (x + e) * pull
        # The level's entries are arranged not to cancel after a long gap.
        covariance = (
            (xx * (ee + r) - xe * xe) * inverse,
            (xv * (ke + r) - ve * kx) * inverse,
            jnp.maximum(vv - kv * (kv * inverse), 0),
            (xe * (xe + r) - xx * ee) * inverse,
            ve - kv * (ke * inverse),
            ee - ke * (ke * inverse),
        )
        return ((x + kx * pull, v + kv * pull, e + ke * pull), covariance, totals), None

    zero = jnp.zeros(white.shape, white.dtype)
    covariance = zero + VAGUE, zero, zero + VAGUE, zero, zero, zero + slow
    slope = column.changes[min(1, len(column.gaps) - 1)]
    gaps = jnp.where(column.within(), column.gaps, 1)
    dt = gaps[:, None, None]
    kept, reach, (xx, xv, vv) = damped(damping[None] * dt)
    motion = [kept, reach * dt, jnp.exp(-dt / timescale[None]), dt**3 * xx, dt**2 * xv, dt * vv]
    counted = column.within(2).astype(white.dtype)
    steps = column.changes, gaps, column.accuracy**2, counted, jnp.stack(motion, axis=1)
    return loops.scan(advance, ((zero, zero + slope, zero), covariance, (zero, zero)), steps)[0][2]
