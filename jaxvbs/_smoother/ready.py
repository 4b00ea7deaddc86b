"""Kinematic models that take their priors from the data."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._noise.base import NoiseModel
from .._noise.drifting import Drifting
from .._noise.structure import Structure
from .._noise.student_t import StudentT
from .measurements import as_measurements, warn_of_rounding, working_dtype
from .model import Model
from .times import as_times, time_steps

VAGUENESS = 30
"""The prior's standard deviations, in typical steps of the data."""


class KinematicModel(Model):
    """A model whose axes are integrated white noise, so that it is defined at any time.

    G holds the time steps, so Q is the noise's intensity: its variance per unit of time.
    """

    times: Any
    order: int = eqx.field(static=True)

    def __init__(self, times: Any, order: int, **parts: Any) -> None:
        self.times, self.order = times, order
        super().__init__(**parts)


def local_level(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    Q: NoiseModel | ArrayLike | None = None,
    R: NoiseModel | ArrayLike | None = None,
) -> Model:
    """A random walk for each column of y. The arguments are those of `constant_velocity`."""
    return _kinematic(1, y, times, Q, R)


def constant_velocity(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    Q: NoiseModel | ArrayLike | None = None,
    R: NoiseModel | ArrayLike | None = None,
) -> Model:
    """A position and a velocity for each column of y, ordered (x, vx, y, vy, …).

    The priors come from y, so the result depends on neither units nor origin.

    Args:
        y: Shape (T, ny) or (T,). NaN means missing.
        times: Numbers or dates (which count in seconds), in order. They may be uneven or
            repeated. By default a pandas object's index of dates, or else 0, 1, 2, ….
        Q: Replaces the default, which learns one constant intensity for each column. It has
            the size of the state, and q·I is white acceleration of intensity q.
        R: Replaces the default, which drifts and has heavy tails.
    """
    return _kinematic(2, y, times, Q, R)


def constant_acceleration(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    Q: NoiseModel | ArrayLike | None = None,
    R: NoiseModel | ArrayLike | None = None,
) -> Model:
    """Position, velocity and acceleration. The arguments are those of `constant_velocity`."""
    return _kinematic(3, y, times, Q, R)


def _kinematic(order: int, y: Any, times: Any, Q: Any, R: Any) -> KinematicModel:
    times = as_times(times, y)
    y = as_measurements(y)
    if not checks.is_traced(y) and (empty := np.isnan(y).all(axis=0)).any():
        raise ValueError(f"Column {empty.argmax()} of y holds no value. Leave it out.")
    dtype = working_dtype(y)
    warn_of_rounding(y, dtype)
    dt = jnp.ones((), dtype) if times is None else jnp.asarray(time_steps(times, y), dtype)
    parts, q, r = _from_data(order, jnp.asarray(y, dtype), dt)
    if Q is None:
        per_axis = Structure(tuple(i // order for i in range(len(q))), scaled=True)
        Q = Drifting(q, discount=1.0, structure=per_axis)
    if R is None:
        R = StudentT(Drifting(r, discount=0.96))
    return KinematicModel(times, order, Q=Q, R=R, **parts)


@functools.partial(jax.jit, static_argnums=(0, 1))
def transition(
    order: int, axes: int, dt: Float[Array, "*K"]
) -> tuple[Float[Array, "*K nx nx"], Float[Array, "*K nx nx"]]:
    """A and G, such that G Gᵀ is the covariance of unit white noise integrated over dt."""
    factorials = np.array([math.factorial(i) for i in range(order)])
    integrals = np.arange(order)[::-1]  # how often each state has integrated the noise
    weights = np.outer(factorials[integrals], factorials[integrals])
    root = np.linalg.cholesky(1 / (np.add.outer(integrals, integrals) + 1) / weights)
    lag = np.maximum(np.subtract.outer(integrals, integrals), 0)

    def one(dt: Array) -> tuple[Array, Array]:
        powers = jnp.stack([dt**i for i in range(order)])
        sqrt = jnp.where(dt > 0, jnp.sqrt(jnp.where(dt > 0, dt, 1)), dt)
        A = jnp.triu(powers[lag] / factorials[lag].astype(dt.dtype))
        G = sqrt * powers[integrals][:, None] * root.astype(dt.dtype)
        identity = jnp.eye(axes, dtype=dt.dtype)
        return jnp.kron(identity, A), jnp.kron(identity, G)

    return jax.vmap(one)(dt) if dt.ndim else one(dt)


def typical_step(dt: Float[Array, "*K"]) -> Float[Array, ""]:
    dt = jnp.append(dt, 0)
    median = _median(dt, dt > 0)
    return jnp.where(median > 0, median, 1)


@functools.partial(jax.jit, static_argnums=0)
def _from_data(order: int, y: Array, dt: Array) -> tuple[dict[str, Array], Array, Array]:
    """The model's matrices, and first guesses of Q and R."""
    axes = y.shape[1]
    period = typical_step(dt)
    level, step, noise = jax.vmap(_column_scales, in_axes=1)(y)
    # Before its first value a column may have moved far from it.
    unit = jnp.concatenate([jnp.zeros(1, y.dtype), jnp.broadcast_to(dt, len(y) - 1)]) / period
    lead = jnp.cumsum(unit)[jnp.argmax(~jnp.isnan(y), axis=0)]
    position = jnp.eye(1, order, dtype=y.dtype)
    rates = jnp.stack([period**-i for i in range(order)])[None]
    deviation = VAGUENESS * step[:, None] * (rates + lead[:, None] * position)
    A, G = transition(order, axes, dt)
    parts = {
        "A": A,
        "G": G,
        "C": jnp.kron(jnp.eye(axes, dtype=y.dtype), position),
        "m0": (level[:, None] * position).ravel(),
        "P0": jnp.diag(deviation.ravel() ** 2),
    }
    intensity = noise**2 / 10**order / period ** (2 * order - 1)
    return parts, jnp.diag(jnp.repeat(intensity, order)), jnp.diag(noise**2)


def _column_scales(column: Float[Array, " T"]) -> tuple[Array, Array, Array]:
    """Robustly: where a column starts, its typical step, and the size of its noise."""
    present = ~jnp.isnan(column)
    (index,) = jnp.nonzero(present, size=len(column) + 2, fill_value=-1)
    valid, values = index >= 0, jnp.where(present, column, 0)[index]
    level = _median(values[:5], valid[:5])

    # Differences at the level of rounding are constant stretches, which say nothing of size.
    rounding = 4 * jnp.finfo(column.dtype).eps * jnp.abs(lax.stop_gradient(values))
    first, second = jnp.abs(jnp.diff(values)), jnp.abs(jnp.diff(values, 2))
    step = _median(first, valid[1:] & (first > rounding[1:]))
    noise = _median(second, valid[2:] & (second > rounding[2:] + rounding[:-2]))
    step = jnp.where(step > 0, step, jnp.where(level == 0, 1, jnp.abs(level)))
    return level, step, jnp.where(noise > 0, noise / (0.6745 * math.sqrt(6)), step)


def _median(values: Float[Array, " n"], valid: Array) -> Float[Array, ""]:
    """The median of the valid entries, or zero. Unlike `nanmedian`, its gradient is finite."""
    ordered, count = jnp.sort(jnp.where(valid, values, jnp.inf)), valid.sum()
    return jnp.where(count > 0, (ordered[(count - 1) // 2] + ordered[count // 2]) / 2, 0)
