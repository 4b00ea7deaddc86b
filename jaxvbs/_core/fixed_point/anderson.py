"""Anderson acceleration, in the form of Walker and Ni (2011), with a safeguard."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .. import loops
from ..algebra import dot, general_inverse, restrict, solve

MEMORY = 12
"""How many past steps an extrapolation combines. Very long series keep fewer, to bound memory."""

HISTORY_BYTES = 400e6
RIDGE = 1e-6
"""On the unit-length columns of the history. It is some ten times float32's rounding."""

GROWTH = 10
"""An extrapolation is rejected if it multiplies the residual by more. Good ones may raise it for a
step, so the bound is loose."""

REACH = 1.0
"""Unless f is linear, an extrapolation moves no entry further: in logs, a factor of e."""

PATIENCE = 20
"""A run that takes more steps than an easy one starts to watch for saddles."""

STALLED = 30
"""Steps without halving the residual. Extrapolation is then caught where the residual is least,
which on a flat ridge need not be zero. Only following the plain steps leads on from there."""

COASTING = 60
"""So many plain steps then follow, or as many as the run has taken so far. With Nesterov's momentum
n of them go as far as n² / 16 would."""

STEERING = jnp.float32
"""Enough for residuals and corrections, which only steer the search. It halves the memory."""

Vector = Float[Array, " n"]


class Solution(NamedTuple):
    value: Vector
    change: Float[Array, ""]  # the largest entry of the last accepted f(x) - x
    evaluations: Int[Array, ""]


class _History(NamedTuple):
    """Differences of successive values and residuals, in a ring."""

    values: Float[Array, "memory n"]
    residuals: Float[Array, "memory n"]
    gram: Float[Array, "memory memory"]  # of the residuals
    cross: Float[Array, "memory memory"] | None  # of the residuals with the values, to find saddles
    filled: Int[Array, ""]


class _State(NamedTuple):
    best: Solution
    correction: Vector  # from the best value to the next trial
    residual: Vector
    norm: Float[Array, ""]
    history: _History
    plain: Bool[Array, ""]  # whether the trial is a plain step
    failed: Bool[Array, ""]
    mark: Float[Array, ""]  # the residual when it last halved
    idle: Int[Array, ""]  # the steps since then


def _length(v: Vector) -> Float[Array, ""]:
    # Fused with the sum, the squares would take fresh memory in every step, and fragment the heap.
    return jnp.sqrt(lax.optimization_barrier(v * v).sum())


def _largest(v: Vector) -> Float[Array, ""]:
    return jnp.maximum(v.max(), -v.min())


def _record(history: _History, value_step: Vector, residual_step: Vector, keep: Array) -> _History:
    """Add a step to the history, or forget all unless `keep`."""
    slot = history.filled % len(history.gram)
    length = _length(residual_step)
    keep &= length > 0

    def add(ring: Array, step: Vector) -> Array:
        row = jnp.where(keep, step * (1 / length), 0)
        return lax.dynamic_update_index_in_dim(ring, row, slot, 0)

    values, residuals = add(history.values, value_step), add(history.residuals, residual_step)
    column = dot(residuals, residuals[slot])
    gram = history.gram.at[slot].set(column).at[:, slot].set(column)
    cross = history.cross
    if cross is not None:
        cross = cross.at[slot].set(dot(values, residuals[slot]))
        cross = cross.at[:, slot].set(dot(residuals, values[slot]))
    return _History(values, residuals, gram, cross, jnp.where(keep, history.filled + 1, 0))


def _extrapolate(
    history: _History, residual: Vector, wary: Array, dtype: jnp.dtype
) -> tuple[Vector, Array]:
    """The correction to the value that best cancels the residual, and whether it was turned."""
    values, residuals, gram, cross, count = history
    live, identity = jnp.arange(len(gram)) < count, jnp.eye(len(gram), dtype=dtype)
    normal = restrict(gram.astype(dtype), live) + RIDGE * identity
    target = jnp.where(live, dot(residuals, residual), 0).astype(dtype)
    weights = solve(normal, target[:, None])[:, 0]

    def turn(cross: Array) -> tuple[Array, Array]:
        # Extrapolation is drawn to saddles, which plain steps leave, and stalls near them.
        # So the modes that repel, by the history's estimate of (1 - f')⁻¹, are reversed.
        slopes = (gram - cross).astype(dtype)
        sign = _matrix_sign(solve(normal, restrict(slopes, live)))
        return dot(sign, weights), len(sign) - jnp.trace(sign) > 1

    turned = jnp.zeros_like(weights[0], bool)
    if cross is not None:
        weights, turned = lax.cond(wary, turn, lambda _: (weights, turned), cross)
    return jnp.matmul(-weights.astype(STEERING), values, precision=lax.Precision.HIGHEST), turned


def _coast(age: Array, value_step: Vector, residual_step: Vector, residual: Vector) -> Vector:
    """The correction for half a plain step, which also calms an overshoot, with momentum."""
    return age / (age + 3) * (value_step - residual_step / 2) - residual / 2


def _matrix_sign(a: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """By Newton's scaled iteration, as not every device can compute general eigenvectors."""

    def refine(_: int, a: Array) -> Array:
        inverse = general_inverse(a)
        scale = jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(a))
        return (scale * a + inverse / scale) / 2

    return loops.fori_loop(12, refine, a)


def anderson(
    f: Callable[[Vector], Vector],
    x: Vector,
    *,
    tol: Float[Array, ""],
    max_evaluations: Int[Array, ""],
    mask: Bool[Array, " n"] | bool = True,
    linear: bool = False,
    hopeless: Callable[[Vector], Array | bool] = lambda _: False,
) -> Solution:
    """Iterate until no entry in `mask` changes by more than `tol`.

    An extrapolation that makes matters worse is dropped for a plain step from the last good point.
    The value returned is always a result of `f`, and the last finite one; `change` is NaN if even
    a plain step was not finite.
    """

    def unfinished(state: _State) -> Array:
        value, change, evaluations = state.best
        stuck = state.failed | (change <= tol) | hopeless(value)
        return (evaluations < max_evaluations) & ~stuck

    def iterate(state: _State) -> _State:
        trial = state.best.value + state.correction.astype(x.dtype)
        value = f(trial)
        residual = jnp.where(mask, value - trial, 0).astype(STEERING)
        norm = _length(residual)
        plain = state.plain
        accept = jnp.isfinite(norm) & (plain | (norm <= GROWTH * state.norm))
        steps = (
            jnp.where(mask, value - state.best.value, 0).astype(STEERING),
            residual - state.residual,
        )
        history = _record(state.history, *steps, keep=accept & (state.best.evaluations > 0))
        wary = state.best.evaluations >= PATIENCE
        correction, turned = _extrapolate(history, residual, wary, x.dtype)
        halved = accept & (norm < state.mark / 2) & (state.idle < STALLED)
        anew = halved | (state.idle >= STALLED + jnp.maximum(COASTING, state.best.evaluations // 2))
        mark, idle = jnp.where(anew, norm, state.mark), jnp.where(anew, 0, state.idle + 1)
        if not linear:
            age = (idle - STALLED).astype(STEERING)
            correction = lax.cond(age >= 0, _coast, lambda *_: correction, age, *steps, residual)
            correction /= jnp.maximum(_largest(correction) / REACH, 1)
        value, change, residual, norm = (
            jnp.where(accept, new, old)
            for new, old in [
                (value, state.best.value),
                (_largest(residual).astype(x.dtype), state.best.change),
                (residual, state.residual),
                (norm, state.norm),
            ]
        )
        best = Solution(value, change, state.best.evaluations + 1)
        extrapolated = history.filled > 0
        correction = jnp.where(extrapolated, correction, 0)
        # Steps taken near a saddle soon stop describing f.
        stale = turned & (history.filled >= memory)
        history = history._replace(filled=jnp.where(stale, 0, history.filled))
        return _State(
            best, correction, residual, norm, history, ~extrapolated, plain & ~accept, mark, idle
        )

    memory = int(min(MEMORY, max(3, HISTORY_BYTES / (8 * len(x)))))
    ring, products = jnp.zeros((memory, len(x)), STEERING), jnp.zeros((memory, memory), STEERING)
    zero, true = jnp.zeros((), jnp.int32), jnp.array(True)
    history = _History(ring, ring, products, None if linear else products, zero)
    start = Solution(x, jnp.full((), jnp.inf, x.dtype), zero)
    unknown = jnp.full((), jnp.inf, STEERING)
    state = _State(start, ring[0], ring[0], unknown, history, true, ~true, unknown, zero)
    state = loops.while_loop(unfinished, iterate, state)
    return state.best._replace(change=jnp.where(state.failed, jnp.nan, state.best.change))
