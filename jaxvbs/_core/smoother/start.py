"""The start of a run to convergence: find the size of each noise, however wrong its nominal value.

From a noise that is far too small the sweeps crawl, and acceleration is drawn to that plateau.
So the first sweeps fit only a constant factor s on the first covariance of each group of entries,
by the update of MacKay (1992), "Bayesian interpolation":

    Δ = log((q + 1/2) / (f + 1/4)),   q = Σ_k r_kᵀ Σ_k r_k,   f = Σ_k tr(Σ_k N_k)

Here q is the square of the group's smoothed noise, in units of its covariance Σ_k, and f is what
that covariance expects of it. Unlike EM's update, this does not crawl where y reveals little of
the noise. A sweep adds g Δ to log s, with a gain g that doubles while Δ keeps its sign.

The search runs the ordinary sweep, with a `_ConstantSize` in the place of each noise model.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..algebra import rescaled, row_sums
from ..kalman.nonlinear import Sides
from ..noise.base import NoiseModel, dtype_of, least_size, size_members
from ..noise.bounds import log_limit
from ..noise.composite import elements, map_elements
from ..noise.smoothed_noise import SmoothedNoise
from ..noise.student_t import has_tails, with_centred_sites, with_fixed_tails
from ..tracing import loops
from .backend import Sweep
from .problem import Problem
from .state import Pair, State, each
from .sweep import next_state, with_noises_updated
from .sweepable import Swept

MAX_SWEEPS = 40
"""A bound that is seldom reached: the steps grow, and in 15 sweeps can span a factor of 1e78."""

CLOSE_ENOUGH = 0.05
"""The search ends when no log size moves by so much. The accelerated sweeps do the rest."""

REACH_PER_SWEEP = 1.5
"""The n-th sweep moves a log size by at most n times this. With more, a size that is far off would
be reached sooner, and one that is near could be overshot further."""

ADDED_FIT = 0.5
"""Added to q. With `ADDED_FREEDOM`, it keeps the size away from zero: as the noise vanishes so do
q and f, and the update then doubles the size. Larger values would bias a short series more."""

ADDED_FREEDOM = 0.25
"""Added to f. See `ADDED_FIT`."""

HELD_SWEEPS = Pair(Q=3, R=0)
"""In so many first sweeps a noise may not grow. Q would otherwise explain outliers as motion,
before R could flag them."""

BALANCES = 1, 1e-1, 1e1, 1e-2, 1e2, 1e-3, 1e3, 1e-4, 1e4
"""The factors on Q / R that a nonlinear model tries. They allow for each noise's standard deviation
to be wrong by ten times."""

Factors = list[Float[Array, " d"] | None]
"""For each elementary noise model, the factors on its nominal variances, or None if it has none."""


def find_sizes(problem: Swept, max_sweeps: Int[Array, ""]) -> tuple[Swept, State, Int[Array, ""]]:
    """Return the problem with its nominal values resized, a state for it, and the sweeps taken."""
    factors, state, sweeps = search_sizes(problem, max_sweeps)
    return resized(problem, factors), state, sweeps


def resized(problem: Swept, factors: Factors) -> Swept:
    """Return the problem with its noises' nominal variances multiplied by the factors."""
    remaining = iter(factors)

    def resize(noise: NoiseModel) -> NoiseModel:
        factors_of_noise = next(remaining)
        return noise if factors_of_noise is None else noise.with_size(factors_of_noise)

    return problem.with_noises(map_elements(resize, problem.noises))


def search_sizes(
    problem: Swept, max_sweeps: Int[Array, ""]
) -> tuple[Factors, State, Int[Array, ""]]:
    """Return the factors for `resized`, a state to go on from, and the sweeps taken.

    The results have no derivative.
    """
    fixed = lax.stop_gradient(problem)
    trial = fixed.with_noises(_with_stand_ins(fixed.noises, steps=len(fixed.observed.R)))
    stand_ins = [noise for noise in elements(trial.noises) if isinstance(noise, _ConstantSize)]
    if not any(stand_in.groups for stand_in in stand_ins):
        return [None] * len(stand_ins), fixed.initial(), jnp.zeros((), jnp.int32)

    if isinstance(trial, Problem) and trial.nonlinearity is not None and trial.guess is None:
        last, sweeps = _repeat(_next_after_filter, trial, _likeliest_balance(trial), max_sweeps)
    else:
        last, sweeps = _repeat(next_state, trial, trial.initial(), max_sweeps)

    results = [
        stand_in.result(search) for stand_in, search in zip(stand_ins, _searches(last), strict=True)
    ]
    # Each model's state takes the place of its search. Those of the wrappers around them stay.
    states = (state for _, state in results)
    handed_on = jax.tree.map(
        lambda node: next(states) if _is_search(node) else node, last, is_leaf=_is_search
    )
    return [factors for factors, _ in results], handed_on, sweeps


def _with_stand_ins(noises: Pair[NoiseModel], steps: int) -> Pair[NoiseModel]:
    """Return the noises with a `_ConstantSize` for each elementary model, and any dof held."""
    both_have_tails = has_tails(noises.Q) and has_tails(noises.R)

    def for_search(noise: NoiseModel, held_sweeps: int) -> NoiseModel:
        def stand_in(element: NoiseModel) -> NoiseModel:
            return _ConstantSize(element, element.init(steps), steps, held_sweeps)

        noise = with_fixed_tails(noise)
        # A site's mean is kept in its deviations, so it grows with each leap of the size. Where
        # both noises have sites, each takes the other's for outliers, and they run off together.
        if both_have_tails:
            noise = with_centred_sites(noise)
        return map_elements(stand_in, noise)

    return each(for_search, noises, HELD_SWEEPS)


def _repeat(
    sweep: Sweep[Swept], trial: Swept, first: State, max_sweeps: Int[Array, ""]
) -> tuple[State, Int[Array, ""]]:
    """Repeat the sweep until every search is done. Return the last state, and the sweeps taken."""

    def is_unfinished(carry: tuple[State, Int[Array, ""]]) -> Bool[Array, ""]:
        state, sweeps = carry
        is_done = jnp.array([search.is_done for search in _searches(state)]).all()
        return ~is_done & (sweeps < jnp.minimum(MAX_SWEEPS, max_sweeps))

    def advance(carry: tuple[State, Int[Array, ""]]) -> tuple[State, Int[Array, ""]]:
        state, sweeps = carry
        return trial.backend.run_seldom(sweep, trial, state), sweeps + 1

    return loops.while_loop(is_unfinished, advance, (first, jnp.zeros((), jnp.int32)))


class _Search(NamedTuple):
    """The state of a `_ConstantSize`.

    Attributes:
        log_size: log s, for each group.
        step: The last Δ.
        gain: The last g.
        sweeps: How many have been taken.
        is_done: Whether the last one moved every log size by less than `CLOSE_ENOUGH`.
        state: For the model itself to go on from. None if it takes a size instead.
    """

    log_size: Float[Array, " groups"]
    step: Float[Array, " groups"]
    gain: Float[Array, " groups"]
    sweeps: Float[Array, ""]
    is_done: Bool[Array, ""]
    state: PyTree


def _is_search(node: object) -> bool:
    return isinstance(node, _Search)


def _searches(state: PyTree) -> list[_Search]:
    """Return the searches in a state, in the order of the elementary noise models."""
    return [node for node in jax.tree.leaves(state, is_leaf=_is_search) if _is_search(node)]


class _ConstantSize(NoiseModel):
    """Stands in for a noise model: its first covariance, with one factor for each group.

    Attributes:
        noise: The model that it stands in for.
        first: That model's state before any data.
        steps: The length of the series.
        held_sweeps: In so many first sweeps the factors may not grow.
    """

    noise: NoiseModel
    first: PyTree
    steps: int = eqx.field(static=True)
    held_sweeps: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.shape

    @property
    def members(self) -> Bool[np.ndarray, "groups d"]:
        """Which entries belong to each group."""
        return size_members(self.noise, self.steps)

    @property
    def groups(self) -> int:
        """How many sizes are fitted. A known noise has none."""
        return len(self.members)

    @property
    def takes_a_size(self) -> bool:
        """Whether the model's nominal value moves to the size found, rather than only its state."""
        ones = jnp.ones(self.shape[-1], dtype_of(self.noise, self.first))
        return self.groups > 0 and self.noise.with_size(ones) is not self.noise

    def init(self, steps: int) -> _Search:
        zeros = jnp.zeros(self.groups, dtype_of(self.noise, self.first))
        is_done = jnp.array(self.groups == 0)
        state = None if self.takes_a_size else self.first
        return _Search(
            log_size=zeros,
            step=zeros,
            gain=zeros + 1,
            sweeps=zeros.sum(),
            is_done=is_done,
            state=state,
        )

    def covariance(self, search: _Search) -> Float[Array, "*T d d"]:
        cov = self.noise.covariance(self.first)
        if not self.groups:
            return cov
        return rescaled(cov, self._factors(search.log_size / 2))

    def update(self, search: _Search, smoothed: SmoothedNoise) -> _Search:
        if not self.groups:
            return search
        cov = self.covariance(search)
        step = self._mackay_step(smoothed, cov)
        is_held = (step > CLOSE_ENOUGH) & (search.sweeps < self.held_sweeps)
        step = jnp.where(is_held, 0, step)

        gain = jnp.where(step * search.step > 0, 2 * search.gain, 1)
        reach = REACH_PER_SWEEP * (1 + search.sweeps)
        log_size = self._within_bounds(search.log_size + jnp.clip(gain * step, -reach, reach))

        is_done = jnp.all((jnp.abs(log_size - search.log_size) < CLOSE_ENOUGH) & ~is_held)
        state = None if self.takes_a_size else self._updated_state(smoothed, cov)
        return _Search(log_size, step, gain, search.sweeps + 1, is_done, state)

    def result(self, search: _Search) -> tuple[Float[Array, " d"] | None, PyTree]:
        """Return the factors for the model's nominal value, if it takes any, and its next state.

        The state is at the size that was found, but the factors are rounded to whole powers of
        ten. They are then locally constant in the data, so derivatives need not see the search.
        """
        if not self.takes_a_size:
            return None, search.state
        rounded_log_size = jnp.round(search.log_size / math.log(10)) * math.log(10)
        at_exact_size = self.noise.with_size(self._factors(search.log_size))
        return self._factors(rounded_log_size), at_exact_size.init(self.steps)

    def _factors(self, log_size: Float[Array, " groups"]) -> Float[Array, " d"]:
        """Return, for each entry, the exponential of its group's value."""
        return jnp.exp(log_size)[self.members.argmax(axis=0)]

    def _mackay_step(
        self, smoothed: SmoothedNoise, cov: Float[Array, "*T d d"]
    ) -> Float[Array, " groups"]:
        """Return Δ for each group. It is zero for a group of which y reveals nothing."""
        fit, freedom = smoothed.fit_and_freedom(cov)
        # Stacked, the two sums over time compile as one kernel.
        over_time = jnp.hstack([smoothed.weight[:, None] * fit, freedom]).sum(axis=0)
        q, f = row_sums(over_time.reshape(2, 1, -1) * self.members[None])
        step = jnp.where(f > 0, jnp.log((q + ADDED_FIT) / (f + ADDED_FREEDOM)), 0)
        return jnp.nan_to_num(step)

    def _within_bounds(self, log_size: Float[Array, " groups"]) -> Float[Array, " groups"]:
        """Return the log sizes, held above the dtype's least and inside the model's `within`."""
        log_size = jnp.maximum(log_size, math.log(least_size(log_size.dtype)))
        limit = log_limit(self.noise)
        return log_size if limit is None else jnp.clip(log_size, -limit, limit)

    def _updated_state(self, smoothed: SmoothedNoise, cov: Float[Array, "*T d d"]) -> PyTree:
        """Return the model's update from the moments that the smoother found under `cov`.

        That carries the size into a model whose nominal value stays. If the update is not finite,
        the model keeps its first state.
        """
        restated = smoothed.restated(cov, self.noise.covariance(self.first))
        state = self.noise.update(self.first, restated)
        leaves = jax.tree.leaves(self.noise.encode(state))
        is_finite = jnp.array([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        return jax.tree.map(functools.partial(jnp.where, is_finite), state, self.first)


# A nonlinear model with no guess is linearised by an extended filter, which depends on the sizes.


def _next_after_filter(problem: Problem, state: State) -> State:
    """Return the state after one sweep of the search, for which the extended filter starts afresh.

    A path that was found under a wrong noise may lie on a wrong branch, which no sweep leaves.
    """
    state = problem.with_first_points(state)
    smoothed = problem.smoothed_noises(problem.given(state))
    return with_noises_updated(problem.noises, state, smoothed)


def _likeliest_balance(problem: Problem) -> State:
    """Return the first state of a nonlinear model's search, with the likeliest ratio of Q to R.

    Under a ratio that is far off, the extended filter loses the track. Its errors then call for a
    large Q, which confirms the wrong track. So each of the `BALANCES` is tried, and scored by a
    Laplace density of the n standardised prediction errors z, which outliers do not rule:

        log(peak) - √2 Σ |z|

    Where both noises are learned, their common size is fitted in that score. Up to a constant, its
    second term is then n log Σ |z|. A prior charges one nat for each power of ten in the factor.
    """
    nonlinearity = problem.nonlinearity
    assert nonlinearity is not None
    nominal = problem.nominal_noises()
    is_learned = each(_has_sizes, nominal)
    n = jnp.maximum(problem.observed.R.sum(), 1).astype(problem.y.dtype)

    def with_log_ratio(log_ratio: Float[Array, ""]) -> State:
        if is_learned.Q:
            return nominal._replace(Q=_with_log_sizes_moved(nominal.Q, log_ratio))
        return nominal._replace(R=_with_log_sizes_moved(nominal.R, -log_ratio))

    def score_and_points(log_ratio: Float[Array, ""]) -> tuple[Float[Array, ""], Sides]:
        system = problem.linear_part(with_log_ratio(log_ratio))
        points, log_peak, total_miss = nonlinearity.extended_filter(system)
        cost = n * jnp.log(total_miss) if all(is_learned) else math.sqrt(2) * total_miss
        log_prior = -jnp.abs(log_ratio) / math.log(10)
        return jnp.nan_to_num(log_peak - cost + log_prior, nan=-jnp.inf), points

    log_ratios = jnp.asarray(np.log(BALANCES), problem.y.dtype)
    scores, points = lax.map(score_and_points, log_ratios)
    best = jnp.argmax(scores)
    best_points = jax.tree.map(lambda leaf: leaf[best], points)
    return with_log_ratio(log_ratios[best])._replace(points=best_points)


def _has_sizes(noise_state: PyTree) -> bool:
    return any(search.log_size.size for search in _searches(noise_state))


def _with_log_sizes_moved(noise_state: PyTree, shift: Float[Array, ""]) -> PyTree:
    def moved(node: object) -> object:
        if not isinstance(node, _Search):
            return node
        return node._replace(log_size=node.log_size + shift)

    return jax.tree.map(moved, noise_state, is_leaf=_is_search)
