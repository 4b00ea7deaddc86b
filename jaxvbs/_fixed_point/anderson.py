"""Anderson acceleration with a safeguard."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._algebra import dot, restrict

MEMORY = 12
"""How many past steps an extrapolation combines. Very long series keep fewer, to bound memory."""

HISTORY_BYTES = 400e6
RIDGE = 1e-6
GROWTH = 10
"""An extrapolation is rejected if it multiplies the residual by more than this."""

REACH = 1.0
"""Unless f is linear, an extrapolation moves no entry further than this."""

PATIENCE = 20
"""A run that is not done after so many steps starts to watch for saddles."""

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
    gram: Float[Array, "memory memory"]  # of the residuals
    cross: Float[Array, "memory memory"]  # of the residuals with the values
    filled: Int[Array, ""]


class _State(NamedTuple):
    trial: Vector
    best: Solution
    residual: Vector
    norm: Float[Array, ""]
    history: _History
    plain: Bool[Array, ""]  # whether the trial is a plain step
    failed: Bool[Array, ""]


def _record(history: _History, value_step: Vector, residual_step: Vector, keep: Array) -> _History:
    """Add a step to the history, or forget all unless `keep`."""
    slot = history.filled % len(history.gram)
    length = jnp.linalg.norm(residual_step)
    keep &= length > 0

    def add(ring: Array, step: Vector) -> Array:
        row = jnp.where(keep, step / length, 0).astype(ring.dtype)
        return lax.dynamic_update_index_in_dim(ring, row, slot, 0)

    values, residuals = add(history.values, value_step), add(history.residuals, residual_step)
    column = dot(residuals, residuals[slot])
    gram = history.gram.at[slot].set(column).at[:, slot].set(column)
    # Row by row: XLA's matrix product would take fresh scratch memory in every step.
    cross = history.cross.at[slot].set(dot(values, residuals[slot]))
    cross = cross.at[:, slot].set(dot(residuals, values[slot]))
    return _History(values, residuals, gram, cross, jnp.where(keep, history.filled + 1, 0))


def _extrapolate(history: _History, residual: Vector, wary: Array | None) -> tuple[Vector, Array]:
    """The correction to the value that best cancels the residual, and whether it was turned."""
    values, residuals, gram, cross, count = history
    live, identity = jnp.arange(len(gram)) < count, jnp.eye(len(gram), dtype=residual.dtype)
    normal = restrict(gram.astype(residual.dtype), live) + RIDGE * identity
    target = jnp.where(live, dot(residuals, residual.astype(jnp.float32)), 0)
    weights = jnp.linalg.solve(normal, target.astype(residual.dtype))

    def turn() -> tuple[Array, Array]:
        # Extrapolation is drawn to saddles, which plain steps leave, and stalls near them.
        # So the modes that repel, by the history's estimate of (1 - f')⁻¹, are reversed.
        slopes = (gram - cross).astype(residual.dtype)
        sign = _matrix_sign(jnp.linalg.solve(normal, restrict(slopes, live)))
        return dot(sign, weights), jnp.trace(identity - sign) > 1

    turned = jnp.array(False)
    if wary is not None:
        weights, turned = lax.cond(wary, turn, lambda: (weights, turned))
    correction = -jnp.matmul(weights.astype(jnp.float32), values, precision=lax.Precision.HIGHEST)
    return correction.astype(residual.dtype), turned


def _matrix_sign(a: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """By Newton's scaled iteration, as not every device can compute general eigenvectors."""

    def refine(_: int, a: Array) -> Array:
        inverse = jnp.linalg.inv(a)
        scale = jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(a))
        return (scale * a + inverse / scale) / 2

    return lax.fori_loop(0, 12, refine, a)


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

    An extrapolation that makes matters worse is dropped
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
        plain = state.plain
        accept = jnp.isfinite(norm) & (plain | (norm <= GROWTH * state.norm))
        history = _record(
            state.history,
            jnp.where(mask, value - state.best.value, 0),
            residual - state.residual,
            keep=accept & (state.best.evaluations > 0),
        )
        wary = None if linear else state.best.evaluations >= PATIENCE
        correction, turned = _extrapolate(history, residual, wary)
        if not linear:
            correction /= jnp.maximum(jnp.max(jnp.abs(correction)) / REACH, 1)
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
        extrapolated = history.filled > 0
        trial = jnp.where(extrapolated, value + correction, value)
        # Steps taken near a saddle soon stop describing f.
        stale = turned & (history.filled >= memory)
        history = history._replace(filled=jnp.where(stale, 0, history.filled))
        return _State(trial, best, residual, norm, history, ~extrapolated, failed=plain & ~accept)

    memory = int(min(MEMORY, max(4, HISTORY_BYTES / (8 * len(x)))))
    ring = jnp.zeros((memory, len(x)), jnp.float32)
    zero, infinity = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, x.dtype)
    products = jnp.zeros((memory, memory), jnp.float32)
    history = _History(ring, ring, products, products, zero)
    start = Solution(x, infinity, zero)
    state = _State(
        x, start, jnp.zeros_like(x), infinity, history, jnp.array(True), jnp.array(False)
    )
    state = lax.while_loop(unfinished, iterate, state)
    return state.best._replace(change=jnp.where(state.failed, jnp.nan, state.best.change))
