"""Anderson acceleration, in the form of Walker and Ni (2011), with a safeguard."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..algebra import diagonal, dot, general_inverse, outer, restrict, times
from ..tracing import loops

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
"""So many plain steps then follow, or half as many as the run has taken so far. With Nesterov's
momentum n of them go as far as n² / 16 would."""

SETBACKS = 3
"""A preconditioner is given up after so many rejected steps, or once the run stalls."""

STEERING = jnp.float32
"""Enough for residuals and corrections, which only steer the search. It halves the memory."""

Vector = Float[Array, " n"]


class Solution(NamedTuple):
    value: Vector
    change: Float[Array, ""]  # the largest entry of the last accepted f(x) - x
    evaluations: Int[Array, ""]
    step: Vector  # that step itself, of the accelerated entries


class _Best(NamedTuple):
    """The `Solution` so far."""

    value: Vector
    change: Float[Array, ""]
    evaluations: Int[Array, ""]


class _History(NamedTuple):
    """Differences of successive values and residuals, in a ring."""

    values: Float[Array, "memory n"]
    residuals: Float[Array, "memory n"]
    gram: Float[Array, "memory memory"]  # of the residuals
    filled: Int[Array, ""]


class _State(NamedTuple):
    best: _Best
    correction: Vector  # from the best value to the next trial
    boost: Any  # what the preconditioner added to the best value's step
    residual: Vector  # with that
    norm: Float[Array, ""]
    history: _History
    plain: Bool[Array, ""]  # whether the trial is a plain step
    failed: Bool[Array, ""]
    mark: Float[Array, ""]  # the residual when it last halved
    idle: Int[Array, ""]  # the steps since then
    setbacks: Int[Array, ""]


def _largest(v: Vector) -> Float[Array, ""]:
    # Fused with the maximum, these would take fresh memory in every step, and fragment the heap.
    return lax.optimization_barrier(jnp.abs(v)).max()


def _within_reach(v: Vector) -> Vector:
    return v * (1 / jnp.maximum(_largest(v) / REACH, 1))


def _record(history: _History, value_step: Vector, residual_step: Vector, keep: Array) -> _History:
    """Add a step to the history, or forget all unless `keep`."""
    slot = history.filled % len(history.gram)
    put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    value_step, residual_step = (jnp.where(keep, x, 0) for x in (value_step, residual_step))
    values = put(history.values, value_step, slot, 0)
    residuals = put(history.residuals, residual_step, slot, 0)
    column = times(residuals, residual_step)
    gram = put(put(history.gram, column, slot, 0), column, slot, 1)
    return _History(values, residuals, gram, jnp.where(column[slot] > 0, history.filled + 1, 0))


def _extrapolate(
    history: _History, residual: Vector, wary: Array | None, dtype: jnp.dtype
) -> tuple[Vector, Array]:
    """The correction to the value that best cancels the residual, and whether it was turned."""
    values, residuals, gram, count = history
    live, identity = jnp.arange(len(gram)) < count, jnp.eye(len(gram), dtype=dtype)
    unit = jnp.where(live, lax.rsqrt(diagonal(gram).astype(dtype)), 0)

    def scaled(products: Array) -> Array:
        return restrict(products.astype(dtype) * outer(unit, unit), live)

    inverse = general_inverse(scaled(gram) + RIDGE * identity)
    weights = dot(inverse, jnp.where(live, unit * times(residuals, residual).astype(dtype), 0))

    def turn() -> tuple[Array, Array]:
        # Extrapolation is drawn to saddles, which plain steps leave, and stalls near them.
        # So the modes that repel, by the history's estimate of (1 - f')⁻¹, are reversed.
        sign = _matrix_sign(dot(inverse, scaled(gram - times(residuals, values.T))))
        return dot(sign, weights), len(sign) - diagonal(sign).sum() > 1

    turned = jnp.zeros_like(weights[0], bool)
    if wary is not None:
        weights, turned = lax.cond(wary, turn, lambda: (weights, turned))
    return times(-(unit * weights).astype(STEERING), values), turned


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
    f: Callable[[Vector], tuple[Vector, Vector | None]],
    x: Vector,
    *,
    tol: Float[Array, ""],
    max_evaluations: Int[Array, ""],
    mask: Bool[Any, " n"] | bool = True,
    accelerated: Bool[np.ndarray, " n"] | None = None,
    linear: bool = False,
    hopeless: Callable[[Vector], Array | bool] = lambda _: False,
) -> Solution:
    """Iterate until no entry in `mask` changes by more than `tol`.

    Beside its value, `f` returns what a preconditioner would add to that step, or None.
    An extrapolation that makes matters worse is dropped for a plain step from the last good point.
    The value returned is always a result of `f`, and the last finite one; `change` is NaN if even
    a plain step was not finite. Entries that are not `accelerated` take only plain steps.
    """

    def steering(v: Vector, on: Any = True) -> Vector:
        return jnp.where(mask & on, v, 0).astype(STEERING)

    def unfinished(state: _State) -> Array:
        value, change, evaluations = state.best
        stuck = state.failed | (change <= tol) | hopeless(value)
        return (evaluations < max_evaluations) & ~stuck

    def iterate(state: _State) -> _State:
        trial = state.best.value + state.correction.astype(x.dtype)
        value, boost = f(trial)
        residual, value_step = steering(value - trial), steering(value - state.best.value)
        change, trusted = _largest(residual).astype(x.dtype), state.setbacks < SETBACKS
        if accelerated is not None:
            residual = jnp.where(accelerated, residual, 0)
            value_step = jnp.where(accelerated, value_step, 0)
        if boost is None:
            trusted, boost = ~true, state.boost
        else:
            boost = _within_reach(steering(boost, trusted & jnp.isfinite(boost)))
            residual, value_step = residual + boost, value_step + (boost - state.boost)
        norm, steps = jnp.sqrt(times(residual, residual)), (value_step, residual - state.residual)
        is_no_worse = norm <= GROWTH * state.norm
        if accelerated is not None:  # an extrapolation may throw the other entries far off
            is_no_worse &= change <= jnp.maximum(GROWTH * state.best.change, REACH)
        accept = jnp.isfinite(norm + change) & (state.plain | is_no_worse)
        history = _record(state.history, *steps, keep=accept & jnp.isfinite(state.mark))
        evaluations = state.best.evaluations
        wary = None if linear else evaluations >= PATIENCE
        correction, turned = _extrapolate(history, residual, wary, x.dtype)
        halved = accept & (norm < state.mark / 2) & (state.idle < STALLED)
        anew = halved | (state.idle >= STALLED + jnp.maximum(COASTING, evaluations // 2))
        mark, idle = jnp.where(anew, norm, state.mark), jnp.where(anew, 0, state.idle + 1)
        if not linear:
            age = (idle - STALLED).astype(STEERING)
            correction = _within_reach(
                jnp.where(age >= 0, _coast(age, *steps, residual), correction)
            )

        setbacks = jnp.where(
            idle >= STALLED, SETBACKS, state.setbacks + (~accept).astype(jnp.int32)
        )
        restart = trusted & (setbacks >= SETBACKS)
        extrapolated, boosted = (history.filled > 0) & ~restart, trusted & accept & ~restart
        correction = jnp.where(extrapolated, correction, 0) + jnp.where(boosted, boost, 0)
        value, change, boost, residual, norm = jax.tree.map(
            functools.partial(jnp.where, accept),
            (value, change, boost, residual, norm),
            (*state.best[:2], state.boost, state.residual, state.norm),
        )
        # Steps taken near a saddle soon stop describing f.
        stale = restart | (turned & (history.filled >= memory))
        return _State(
            best=_Best(value, change, evaluations + 1),
            correction=correction,
            boost=boost,
            residual=residual,
            norm=norm,
            history=history._replace(filled=jnp.where(stale, 0, history.filled)),
            plain=~(extrapolated | boosted),
            failed=state.plain & ~accept,
            mark=jnp.where(restart, jnp.inf, mark),
            idle=jnp.where(restart, 0, idle),
            setbacks=setbacks,
        )

    f = jax.jit(f)  # so that it is traced once
    memory = int(min(MEMORY, max(3, HISTORY_BYTES / (8 * len(x)))))
    ring, gram = jnp.zeros((memory, len(x)), STEERING), jnp.zeros((memory, memory), STEERING)
    zero, true, unknown = jnp.zeros((), jnp.int32), jnp.array(True), jnp.full((), jnp.inf, STEERING)
    state = _State(
        best=_Best(x, unknown.astype(x.dtype), zero),
        correction=ring[0],
        boost=ring[0, : 1 if f.eval_shape(x)[1] is None else None],
        residual=ring[0],
        norm=unknown,
        history=_History(ring, ring, gram, zero),
        plain=true,
        failed=~true,
        mark=unknown,
        idle=zero,
        setbacks=zero,
    )
    state = loops.while_loop(unfinished, iterate, state)
    change = jnp.where(state.failed, jnp.nan, state.best.change)
    return Solution(
        state.best.value, change, state.best.evaluations, state.residual.astype(x.dtype)
    )
