"""Anderson acceleration of x ← f(x), in the form of Walker and Ni (2011), with safeguards.

The *residual* of a point x is g = f(x) - x, and a *plain step* goes on from x to f(x). Let the rows
of ΔF and ΔG be the differences between the last few successive values f(x), and between their
residuals. An *extrapolation* finds the mix of those that best cancels the residual,

    γ = argmin |g - ΔGᵀ γ|,

and goes on to f(x) - ΔFᵀ γ. It has these safeguards:

- If it makes the residual much larger, it is rejected. The history is forgotten, and a plain step
  follows from the last good value.
- It moves no entry by more than `REACH` from f(x).
- It is drawn to saddles, which plain steps leave. So after `PATIENCE` steps, it changes its sign in
  the directions in which plain steps move away from the fixed point.
- On a flat ridge it may settle where the residual is least, but not zero. So a run that stalls
  *coasts* for a while: it takes plain steps with momentum.

A linear f gets only the first of these.

Beside its value, f may return a *boost*: what a preconditioner would add to the plain step. It is
shortened to `REACH` on its own. Then f(x) + boost takes the place of f(x) in the extrapolation,
until `SETBACKS` steps have been rejected or the run stalls. A plain step never has a boost.

`_iterate` is one turn of the loop, and the place to start reading.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..algebra import diagonal, dot, general_inverse, outer, restrict, times
from ..tracing import loops

MEMORY = 12
"""How many past steps an extrapolation combines. More can cancel more slow modes, and each takes
two vectors of memory."""

HISTORY_BYTES = 400e6
"""A very long series keeps fewer steps, so that its history takes no more memory than this."""

LEAST_MEMORY = 3
"""But so many steps are kept however long the series is."""

RIDGE = 1e-6
"""Added to the diagonal of ΔG ΔGᵀ, once the rows of ΔG have unit length. It is some ten times
float32's rounding."""

GROWTH = 10
"""An extrapolation is rejected if it multiplies the residual by more. Good ones may raise it for a
step, so the bound is loose."""

REACH = 1.0
"""Unless f is linear, an extrapolation moves no entry further. The smoother's entries include
log variances, for which this is a factor of e."""

PATIENCE = 20
"""A run that takes more steps than this, which an easy one does not, watches for saddles."""

STALLED = 30
"""A run has stalled after so many steps without halving the residual. Extrapolation is then caught
where the residual is least, and only following the plain steps leads on from there."""

COASTING = 60
"""So many plain steps follow a stall, or half as many as the run has taken, if that is more. With
Nesterov's momentum, n of them go as far as n² / 16 would without."""

SETBACKS = 3
"""A preconditioner is given up after so many rejected steps, or once the run stalls."""

SIGN_ITERATIONS = 12
"""The turns of Newton's iteration for a matrix sign. Each costs an inverse, and more of them settle
eigenvalues that lie further apart, or nearer to the imaginary axis."""

STEERING_DTYPE = jnp.float32
"""Enough for residuals and corrections, which only steer the search. It halves the memory."""

Vector = Float[Array, " n"]

BoostedMap = Callable[[Vector], tuple[Vector, Vector | None]]
"""From x to f(x) and its boost, which is None if there is no preconditioner."""


class Solution(NamedTuple):
    """Where the iteration ended.

    Attributes:
        value: The last accepted result of f, or the first point if none was accepted.
        change: The largest entry of |f(x) - x| for that result, among those in the mask. It is NaN
            if even a plain step was not finite.
        evaluations: How often f was called.
        step: That f(x) - x itself, with any boost. It is zero but for the accelerated entries.
    """

    value: Vector
    change: Float[Array, ""]
    evaluations: Int[Array, ""]
    step: Vector


def anderson(
    f: BoostedMap,
    x: Vector,
    *,
    tol: Float[Array, ""],
    max_evaluations: Int[Array, ""],
    mask: Bool[Array, " n"] | Bool[np.ndarray, " n"] | bool = True,
    accelerated: Bool[np.ndarray, " n"] | None = None,
    linear: bool = False,
    hopeless: Callable[[Vector], Bool[Array, ""] | bool] = lambda _: False,
) -> Solution:
    """Iterate f from x, until a plain step changes no entry in the mask by more than `tol`.

    The value returned is the last accepted result of f, and never an extrapolation. Only its
    entries in the mask are checked to be finite.

    Args:
        f: Returns its value, and what a preconditioner would add to that, or None. That boost must
            be zero outside the `accelerated` entries.
        x: The first point.
        tol: The change below which the iteration has converged.
        max_evaluations: The most calls of f.
        mask: The entries that count. The others take plain steps, and their changes are ignored.
        accelerated: The entries that are extrapolated, if not all in the mask are. The others take
            plain steps, but must converge too.
        linear: Whether f is linear. Extrapolations then reach as far as they like, and there are no
            saddles or ridges to guard against.
        hopeless: Says of a value whether to give up there.
    """
    f = jax.jit(f)  # so that it is traced once
    setup = _AndersonSetup(f, x.dtype, mask, accelerated, linear)

    def is_unfinished(state: _AndersonState) -> Bool[Array, ""]:
        should_stop = state.has_failed | (state.change <= tol) | hopeless(state.value)
        return (state.evaluations < max_evaluations) & ~should_stop

    state = _initial_state(setup, x)
    state = loops.while_loop(is_unfinished, functools.partial(_iterate, setup), state)
    change = jnp.where(state.has_failed, jnp.nan, state.change)
    return Solution(state.value, change, state.evaluations, state.residual.astype(x.dtype))


class _AndersonSetup(NamedTuple):
    """What stays the same in every turn: the arguments of `anderson`, and x's dtype."""

    f: BoostedMap
    dtype: np.dtype
    mask: Bool[Array, " n"] | Bool[np.ndarray, " n"] | bool
    accelerated: Bool[np.ndarray, " n"] | None
    is_linear: bool

    def for_steering(self, vector: Vector, keep: Bool[Array, " n"] | bool = True) -> Vector:
        """Return the vector in `STEERING_DTYPE`, with zeros outside the mask and `keep`."""
        return jnp.where(self.mask & keep, vector, 0).astype(STEERING_DTYPE)


class _History(NamedTuple):
    """The last few differences between successive trials. A new row overwrites the oldest.

    Attributes:
        value_steps: ΔF.
        residual_steps: ΔG.
        gram: ΔG ΔGᵀ.
        length: How many rows have been written since the history was last forgotten.
    """

    value_steps: Float[Array, "memory n"]
    residual_steps: Float[Array, "memory n"]
    gram: Float[Array, "memory memory"]
    length: Int[Array, ""]


class _AndersonState(NamedTuple):
    """The carry of the loop.

    Attributes:
        value: The f(x) of the last accepted trial.
        change: That trial's largest change.
        evaluations: The calls of f so far.
        correction: What to add to `value` for the next trial.
        boost: The last accepted trial's boost.
        residual: Its residual, with that boost.
        norm: The length of that residual.
        history: The differences between the recent trials.
        is_plain: Whether the next trial is a plain step, so that there is nothing to fall back on.
        has_failed: Whether a plain step was not finite.
        halved_norm: The norm when it last halved, or when coasting last ended. It is infinite while
            there is no earlier residual to compare with: at the start, and once the preconditioner
            has just been given up.
        idle_steps: The steps since `halved_norm` was last set.
        setbacks: The rejected steps that count against the preconditioner.
    """

    value: Vector
    change: Float[Array, ""]
    evaluations: Int[Array, ""]
    correction: Vector
    boost: Float[Array, " #n"]
    residual: Vector
    norm: Float[Array, ""]
    history: _History
    is_plain: Bool[Array, ""]
    has_failed: Bool[Array, ""]
    halved_norm: Float[Array, ""]
    idle_steps: Int[Array, ""]
    setbacks: Int[Array, ""]


class _AndersonTrial(NamedTuple):
    """One call of f, at a point x.

    Attributes:
        value: f(x).
        change: The largest entry of |f(x) - x| in the mask.
        boost: What the preconditioner adds, or zero.
        residual: f(x) + boost - x, in the accelerated entries.
        norm: The length of that residual.
        value_step: The change in f(x) + boost since the last accepted trial: a row of ΔF.
        residual_step: The change in the residual since then: a row of ΔG.
        is_boosted: Whether there is a preconditioner, and it has not been given up.
    """

    value: Vector
    change: Float[Array, ""]
    boost: Float[Array, " #n"]
    residual: Vector
    norm: Float[Array, ""]
    value_step: Vector
    residual_step: Vector
    is_boosted: Bool[Array, ""]


def _initial_state(setup: _AndersonSetup, x: Vector) -> _AndersonState:
    """Return the state whose first trial is a plain step from x."""
    bytes_per_step = 2 * np.dtype(STEERING_DTYPE).itemsize * len(x)
    memory = int(min(MEMORY, max(LEAST_MEMORY, HISTORY_BYTES / bytes_per_step)))
    no_steps = jnp.zeros((memory, len(x)), STEERING_DTYPE)
    gram = jnp.zeros((memory, memory), STEERING_DTYPE)
    zero = jnp.zeros((), jnp.int32)
    infinity = jnp.full((), jnp.inf, STEERING_DTYPE)
    _, boost_shape = jax.eval_shape(setup.f, x)
    boost_length = 1 if boost_shape is None else None  # with no boost, one entry holds its place
    return _AndersonState(
        value=x,
        change=infinity.astype(x.dtype),
        evaluations=zero,
        correction=no_steps[0],
        boost=no_steps[0, :boost_length],
        residual=no_steps[0],
        norm=infinity,
        history=_History(no_steps, no_steps, gram, zero),
        is_plain=jnp.array(True),
        has_failed=jnp.array(False),
        halved_norm=infinity,
        idle_steps=zero,
        setbacks=zero,
    )


def _iterate(setup: _AndersonSetup, state: _AndersonState) -> _AndersonState:
    """Call f once, accept or reject the result, and choose the next trial."""
    trial = _run_trial(setup, state)
    is_accepted = _is_acceptable(setup, state, trial)
    history = _record(state.history, trial, keep=is_accepted & jnp.isfinite(state.halved_norm))

    # Extrapolate, or coast if the run has stalled.
    is_slow = None if setup.is_linear else state.evaluations >= PATIENCE
    correction, is_near_saddle = _extrapolate(history, trial.residual, is_slow, setup.dtype)
    halved_norm, idle_steps = _track_progress(state, trial, is_accepted)
    if not setup.is_linear:
        correction = _within_reach(_coast_if_stalled(correction, trial, idle_steps))

    # To give up the preconditioner changes the map that is accelerated, so all starts afresh.
    setbacks = _count_setbacks(state, is_accepted, idle_steps)
    restarts = trial.is_boosted & (setbacks >= SETBACKS)

    # With neither a history nor a boost, as after a rejection, the next step is plain.
    uses_correction = (history.length > 0) & ~restarts
    uses_boost = trial.is_boosted & is_accepted & ~restarts
    correction = jnp.where(uses_correction, correction, 0) + jnp.where(uses_boost, trial.boost, 0)

    state = _adopt(state, trial, is_accepted)
    # Steps taken near a saddle soon stop describing f.
    is_history_stale = restarts | (is_near_saddle & (history.length >= len(history.gram)))
    return state._replace(
        evaluations=state.evaluations + 1,
        correction=correction,
        history=history._replace(length=jnp.where(is_history_stale, 0, history.length)),
        is_plain=~(uses_correction | uses_boost),
        has_failed=state.is_plain & ~is_accepted,
        halved_norm=jnp.where(restarts, jnp.inf, halved_norm),
        idle_steps=jnp.where(restarts, 0, idle_steps),
        setbacks=setbacks,
    )


def _run_trial(setup: _AndersonSetup, state: _AndersonState) -> _AndersonTrial:
    """Call f at the corrected value, and compare the result with the last accepted one."""
    x = state.value + state.correction.astype(setup.dtype)
    value, boost = setup.f(x)
    residual = setup.for_steering(value - x)
    value_step = setup.for_steering(value - state.value)
    change = _largest_entry(residual).astype(setup.dtype)
    is_boosted = state.setbacks < SETBACKS
    if setup.accelerated is not None:
        residual = jnp.where(setup.accelerated, residual, 0)
        value_step = jnp.where(setup.accelerated, value_step, 0)
    if boost is None:
        is_boosted = jnp.array(False)
        boost = state.boost
    else:
        boost = _within_reach(setup.for_steering(boost, keep=is_boosted & jnp.isfinite(boost)))
        residual = residual + boost
        value_step = value_step + (boost - state.boost)
    return _AndersonTrial(
        value=value,
        change=change,
        boost=boost,
        residual=residual,
        norm=jnp.sqrt(times(residual, residual)),
        value_step=value_step,
        residual_step=residual - state.residual,
        is_boosted=is_boosted,
    )


def _is_acceptable(
    setup: _AndersonSetup, state: _AndersonState, trial: _AndersonTrial
) -> Bool[Array, ""]:
    """Whether the trial is finite, and is either a plain step or not much worse than the last."""
    is_not_much_worse = trial.norm <= GROWTH * state.norm
    if setup.accelerated is not None:  # an extrapolation may throw the other entries far off
        is_not_much_worse &= trial.change <= jnp.maximum(GROWTH * state.change, REACH)
    return jnp.isfinite(trial.norm + trial.change) & (state.is_plain | is_not_much_worse)


def _adopt(
    state: _AndersonState, trial: _AndersonTrial, is_accepted: Bool[Array, ""]
) -> _AndersonState:
    """Return the state with the trial as its last accepted one, or unchanged if it is rejected."""
    return state._replace(
        value=jnp.where(is_accepted, trial.value, state.value),
        change=jnp.where(is_accepted, trial.change, state.change),
        boost=jnp.where(is_accepted, trial.boost, state.boost),
        residual=jnp.where(is_accepted, trial.residual, state.residual),
        norm=jnp.where(is_accepted, trial.norm, state.norm),
    )


def _record(history: _History, trial: _AndersonTrial, *, keep: Bool[Array, ""]) -> _History:
    """Return the history with the trial's differences as its newest row.

    The whole history is forgotten unless `keep` is true, and also if the residual did not change.
    """
    row = history.length % len(history.gram)
    put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    value_step = jnp.where(keep, trial.value_step, 0)
    residual_step = jnp.where(keep, trial.residual_step, 0)
    value_steps = put(history.value_steps, value_step, row, 0)
    residual_steps = put(history.residual_steps, residual_step, row, 0)
    products = times(residual_steps, residual_step)
    gram = put(history.gram, products, row, 0)
    gram = put(gram, products, row, 1)
    length = jnp.where(products[row] > 0, history.length + 1, 0)
    return _History(value_steps, residual_steps, gram, length)


def _extrapolate(
    history: _History, residual: Vector, is_slow: Bool[Array, ""] | None, dtype: np.dtype
) -> tuple[Vector, Bool[Array, ""]]:
    """Return the correction -ΔFᵀ γ, and whether any of its modes was reversed.

    γ solves the normal equations ΔG ΔGᵀ γ = ΔG g, with the rows of ΔG scaled to unit length. Modes
    are reversed only while the run `is_slow`. None leaves that branch out of the program.
    """
    value_steps, residual_steps, gram, length = history
    is_filled = jnp.arange(len(gram)) < length
    identity = jnp.eye(len(gram), dtype=dtype)
    scales = jnp.where(is_filled, lax.rsqrt(diagonal(gram).astype(dtype)), 0)

    def scaled(products: Float[Array, "memory memory"]) -> Float[Array, "memory memory"]:
        return restrict(products.astype(dtype) * outer(scales, scales), is_filled)

    gram_inverse = general_inverse(scaled(gram) + RIDGE * identity)
    overlaps = jnp.where(is_filled, scales * times(residual_steps, residual).astype(dtype), 0)
    scaled_gamma = dot(gram_inverse, overlaps)

    def reverse_repelling_modes() -> tuple[Float[Array, " memory"], Bool[Array, ""]]:
        # The steps in x are ΔF - ΔG, and each is -(I - f')⁻¹ times its step in the residual. So a
        # regression of ΔG - ΔF on ΔG estimates (I - f')⁻¹. A mode that plain steps move away from
        # has f' > 1, and so a negative eigenvalue there, which the matrix sign turns into -1.
        resolvent = dot(gram_inverse, scaled(gram - times(residual_steps, value_steps.T)))
        sign = _matrix_sign(resolvent)
        reversed_gamma = dot(sign, scaled_gamma)
        twice_reversed_count = len(sign) - diagonal(sign).sum()
        return reversed_gamma, twice_reversed_count > 1

    is_reversed = jnp.zeros_like(scaled_gamma[0], bool)
    if is_slow is not None:
        unchanged = scaled_gamma, is_reversed
        scaled_gamma, is_reversed = lax.cond(is_slow, reverse_repelling_modes, lambda: unchanged)
    gamma = (scales * scaled_gamma).astype(STEERING_DTYPE)
    return times(-gamma, value_steps), is_reversed


def _matrix_sign(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Return the matrix with each eigenvalue replaced by the sign of its real part.

    It uses Newton's scaled iteration, as not every device can compute general eigenvectors.
    """

    def refine(_: int, estimate: Float[Array, "m m"]) -> Float[Array, "m m"]:
        inverse = general_inverse(estimate)
        scale = jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(estimate))
        return (scale * estimate + inverse / scale) / 2

    return loops.fori_loop(SIGN_ITERATIONS, refine, matrix)


def _track_progress(
    state: _AndersonState, trial: _AndersonTrial, is_accepted: Bool[Array, ""]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Return the next `halved_norm` and `idle_steps`.

    The count starts anew when the residual halves. But once the run has stalled, it goes on until
    the coasting is over.
    """
    has_halved = is_accepted & (trial.norm < state.halved_norm / 2) & (state.idle_steps < STALLED)
    coasting_steps = jnp.maximum(COASTING, state.evaluations // 2)
    starts_anew = has_halved | (state.idle_steps >= STALLED + coasting_steps)
    halved_norm = jnp.where(starts_anew, trial.norm, state.halved_norm)
    idle_steps = jnp.where(starts_anew, 0, state.idle_steps + 1)
    return halved_norm, idle_steps


def _coast_if_stalled(
    correction: Vector, trial: _AndersonTrial, idle_steps: Int[Array, ""]
) -> Vector:
    """Return the correction as it is, or in a stalled run that for a step with Nesterov's momentum.

    The step is half a plain one, to z = f(x) - g / 2, which also calms an overshoot. After n steps
    of coasting, the momentum adds n / (n + 3) times the last change in z.
    """
    n = (idle_steps - STALLED).astype(STEERING_DTYPE)
    is_stalled = n >= 0
    momentum = n / (n + 3) * (trial.value_step - trial.residual_step / 2)
    return jnp.where(is_stalled, momentum - trial.residual / 2, correction)


def _count_setbacks(
    state: _AndersonState, is_accepted: Bool[Array, ""], idle_steps: Int[Array, ""]
) -> Int[Array, ""]:
    """Return the preconditioner's setbacks. A rejection adds one, and a stall exhausts them."""
    is_stalled = idle_steps >= STALLED
    return jnp.where(is_stalled, SETBACKS, state.setbacks + (~is_accepted).astype(jnp.int32))


def _largest_entry(vector: Vector) -> Float[Array, ""]:
    # In one kernel with the maximum, the absolute values would take fresh memory in every step, and
    # fragment the heap.
    return lax.optimization_barrier(jnp.abs(vector)).max()


def _within_reach(vector: Vector) -> Vector:
    """Return the vector, shortened if need be so that no entry exceeds `REACH`."""
    return vector * (1 / jnp.maximum(_largest_entry(vector) / REACH, 1))
