"""Anderson acceleration with a safeguard."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._algebra import diagonal, dot, outer

MEMORY = 12
"""How many past steps an extrapolation combines. Very long series keep fewer, to bound memory."""

HISTORY_BYTES = 400e6
RIDGE = 1e-6
GROWTH = 10
"""An extrapolation is rejected if it multiplies the residual by more than this."""

Vector = Float[Array, " n"]


class Solution(NamedTuple):
    value: Vector
    change: Float[Array, ""]  # the largest entry of the last accepted f(x) - x
    evaluations: Int[Array, ""]


class _History(NamedTuple):
    """Differences of successive values and residuals, in a ring.

    They only steer the search, so float32 is enough, and halves the solver's memory.
    """

    values: Float[Array, "memory n"]
    residuals: Float[Array, "memory n"]
    gram: Float[Array, "memory memory"]
    count: Int[Array, ""]


class _State(NamedTuple):
    trial: Vector
    best: Solution
    residual: Vector
    norm: Float[Array, ""]
    history: _History
    failed: Bool[Array, ""]


def _extrapolate(
    history: _History, value_step: Vector, residual_step: Vector, residual: Vector, keep: Array
) -> tuple[_History, Vector]:
    """Record a step, or forget all unless `keep`, and find the best correction to the value."""
    memory = len(history.gram)
    slot = history.count % memory
    length = jnp.linalg.norm(residual_step)
    keep &= length > 0

    def record(ring: Array, step: Vector) -> Array:
        row = jnp.where(keep, step / length, 0).astype(ring.dtype)
        return lax.dynamic_update_index_in_dim(ring, row, slot, 0)

    values, residuals = record(history.values, value_step), record(history.residuals, residual_step)
    count = jnp.where(keep, history.count + 1, 0)
    column = dot(residuals, residuals[slot])
    gram = history.gram.at[slot].set(column).at[:, slot].set(column)

    live = jnp.arange(memory) < count
    ridge = jnp.diag(jnp.where(live, RIDGE * diagonal(gram), 1))
    normal = (jnp.where(outer(live, live), gram, 0) + ridge).astype(residual.dtype)
    target = jnp.where(live, dot(residuals, residual.astype(jnp.float32)), 0)
    weights = jnp.linalg.solve(normal, target.astype(residual.dtype)).astype(jnp.float32)
    correction = -jnp.matmul(weights, values, precision=lax.Precision.HIGHEST)
    return _History(values, residuals, gram, count), correction.astype(residual.dtype)


def anderson(
    f: Callable[[Vector], Vector],
    x: Vector,
    *,
    tol: Float[Array, ""],
    max_evaluations: Int[Array, ""],
    mask: Bool[Array, " n"] | bool = True,
    reach: float = jnp.inf,
    hopeless: Callable[[Vector], Array | bool] = lambda _: False,
) -> Solution:
    """Iterate until no entry in `mask` changes by more than `tol`.

    An extrapolation moves no entry further than `reach`. One that makes matters worse is dropped
    for a plain step from the last good point. The value returned is always a result of `f`, and
    the last finite one; `change` is NaN if even a plain step was not finite.
    """

    def unfinished(state: _State) -> Array:
        value, change, evaluations = state.best
        stuck = state.failed | (change <= tol) | hopeless(value)
        return (evaluations < max_evaluations) & ~stuck

    def iterate(state: _State) -> _State:
        value = f(state.trial)
        residual = jnp.where(mask, value - state.trial, 0)
        norm = jnp.linalg.norm(residual)
        plain = state.history.count == 0
        accept = jnp.isfinite(norm) & (plain | (norm <= GROWTH * state.norm))
        history, correction = _extrapolate(
            state.history,
            jnp.where(mask, value - state.best.value, 0),
            residual - state.residual,
            residual,
            keep=accept & (state.best.evaluations > 0),
        )
        longest = jnp.max(jnp.abs(correction))
        correction *= jnp.where(longest > reach, reach / longest, 1)
        value, change, residual, norm = (
            jnp.where(accept, new, old)
            for new, old in [
                (value, state.best.value),
                (jnp.max(jnp.abs(residual)), state.best.change),
                (residual, state.residual),
                (norm, state.norm),
            ]
        )
        best = Solution(value, change, state.best.evaluations + 1)
        trial = jnp.where(history.count > 0, value + correction, value)
        return _State(trial, best, residual, norm, history, failed=plain & ~accept)

    memory = int(min(MEMORY, max(4, HISTORY_BYTES / (8 * len(x)))))
    ring = jnp.zeros((memory, len(x)), jnp.float32)
    zero, infinity = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, x.dtype)
    history = _History(ring, ring, jnp.zeros((memory, memory), jnp.float32), zero)
    start = Solution(x, infinity, zero)
    state = _State(x, start, jnp.zeros_like(x), infinity, history, jnp.array(False))
    state = lax.while_loop(unfinished, iterate, state)
    return state.best._replace(change=jnp.where(state.failed, jnp.nan, state.best.change))
