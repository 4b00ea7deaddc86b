"""The start: find the size of each noise, however wrong its nominal value.

From a noise that is far too small the sweeps crawl, and acceleration is drawn to that plateau.
So the first sweeps fit only constant sizes, by the update of MacKay (1992), "Bayesian
interpolation", with steps that grow while they keep their direction.
"""

import functools
import math
from typing import Any, NamedTuple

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
from .problem import Pair, Problem, State, each
from .sweep import next_state, updated_noises

MAX_SWEEPS = 40
"""A bound that is seldom reached: the steps grow, and in 15 sweeps can span 1e78."""

CLOSE_ENOUGH = 0.05
"""In log size. The accelerated sweeps do the rest."""

HOLD = Pair(Q=3, R=0)
"""In so many sweeps a noise may not grow. Q would explain outliers before R could flag them."""

BALANCES = 1, 1e-1, 1e1, 1e-2, 1e2, 1e-3, 1e3, 1e-4, 1e4
"""The factors on Q / R that a nonlinear model tries. Either deviation may be wrong by ten times."""


Factors = list[Float[Array, " d"] | None]
"""For each elementary noise model: those on its nominal variances, or None if it takes none."""


class _Search(NamedTuple):
    log_size: Float[Array, " groups"]
    step: Float[Array, " groups"]
    gain: Float[Array, " groups"]
    sweeps: Float[Array, ""]
    done: Bool[Array, ""]
    state: Any  # for the model itself to go on from, unless it takes a size


class _ConstantSize(NoiseModel):
    """Stands in for a noise model: its first covariance, with one factor for each group."""

    noise: NoiseModel
    first: Any
    steps: int = eqx.field(static=True)
    hold: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.shape

    @property
    def members(self) -> Bool[np.ndarray, "groups d"]:
        return size_members(self.noise, self.steps)

    def factors(self, log_size: Float[Array, " groups"]) -> Float[Array, " d"]:
        return jnp.exp(log_size)[self.members.argmax(axis=0)]

    @property
    def takes_a_size(self) -> bool:
        ones = jnp.ones(self.shape[-1], dtype_of(self.noise, self.first))
        return bool(len(self.members)) and self.noise.with_size(ones) is not self.noise

    def init(self, steps: int) -> _Search:
        dtype = dtype_of(self.noise, self.first)
        zeros, done = jnp.zeros(len(self.members), dtype), jnp.array(not len(self.members))
        state = None if self.takes_a_size else self.first
        return _Search(zeros, zeros, zeros + 1, zeros.sum(), done, state)

    def covariance(self, state: _Search) -> Float[Array, "*T d d"]:
        cov = self.noise.covariance(self.first)
        if not len(self.members):
            return cov
        roots = self.factors(state.log_size / 2)
        return rescaled(cov, roots)

    def update(self, state: _Search, evidence: SmoothedNoise) -> _Search:
        if not len(self.members):
            return state
        fit, freedom = evidence.fit_and_freedom(cov := self.covariance(state))
        terms = jnp.hstack([evidence.weight[:, None] * fit, freedom]).sum(axis=0).reshape(2, 1, -1)
        fit, freedom = row_sums(terms * self.members[None])
        # Unlike EM, this does not crawl. The added counts keep the size away from zero.
        step = jnp.nan_to_num(jnp.where(freedom > 0, jnp.log((fit + 0.5) / (freedom + 0.25)), 0))
        held = (step > CLOSE_ENOUGH) & (state.sweeps < self.hold)
        step = jnp.where(held, 0, step)
        gain, reach = jnp.where(step * state.step > 0, 2 * state.gain, 1), 1.5 * (1 + state.sweeps)
        least = math.log(least_size(step.dtype))
        log_size = jnp.maximum(state.log_size + jnp.clip(gain * step, -reach, reach), least)
        if (limit := log_limit(self.noise)) is not None:
            log_size = jnp.clip(log_size, -limit, limit)
        done = jnp.all((jnp.abs(log_size - state.log_size) < CLOSE_ENOUGH) & ~held)
        own = None if self.takes_a_size else self._updated(evidence, cov)
        return _Search(log_size, step, gain, state.sweeps + 1, done, own)

    def result(self, search: _Search) -> tuple[Float[Array, " d"] | None, Any]:
        """The factors for the nominal value, if the model takes any, and its next state."""
        if not self.takes_a_size:
            return None, search.state
        # A whole power of ten is locally constant, so derivatives need not see the search.
        decades = jnp.round(search.log_size / math.log(10)) * math.log(10)
        exact = self.noise.with_size(self.factors(search.log_size))
        return self.factors(decades), exact.init(self.steps)

    def _updated(self, evidence: SmoothedNoise, cov: Float[Array, "*T d d"]) -> Any:
        """The model's own update from the moments that were found, if that is finite."""
        evidence = evidence.restated(cov, self.noise.covariance(self.first))
        state = self.noise.update(self.first, evidence)
        finite = jnp.array(
            [jnp.isfinite(x).all() for x in jax.tree.leaves(self.noise.encode(state))]
        )
        return jax.tree.map(functools.partial(jnp.where, finite.all()), state, self.first)


def find_sizes(problem: Problem, max_sweeps: Int[Array, ""]) -> tuple[Problem, State, Array]:
    """The problem with its nominal values at the sizes found, a state, and the count of sweeps."""
    factors, state, sweeps = search_sizes(problem, max_sweeps)
    return resized(problem, factors), state, sweeps


def resized(problem: Problem, factors: Factors) -> Problem:
    remaining = iter(factors)

    def one(noise: NoiseModel) -> NoiseModel:
        factors = next(remaining)
        return noise if factors is None else noise.with_size(factors)

    return problem._replace(noises=map_elements(one, problem.noises))


def search_sizes(problem: Problem, max_sweeps: Int[Array, ""]) -> tuple[Factors, State, Array]:
    """`find_sizes`, with the factors in the place of the problem. It has no derivative."""
    fixed, steps, none = lax.stop_gradient(problem), len(problem.y), jnp.zeros((), jnp.int32)

    def stand_in(noise: NoiseModel, hold: int) -> NoiseModel:
        noise = with_fixed_tails(noise)
        # A site's mean is kept in its deviations, so it grows with each leap of the size. Where
        # both noises have sites, each takes the other's for outliers, and they run off together.
        if all(map(has_tails, fixed.noises)):
            noise = with_centred_sites(noise)
        return map_elements(lambda own: _ConstantSize(own, own.init(steps), steps, hold), noise)

    trial = fixed._replace(noises=Pair(*map(stand_in, fixed.noises, HOLD)))
    stand_ins: list[Any] = elements(trial.noises)
    if not any(len(own.members) for own in stand_ins):
        return [None] * len(stand_ins), fixed.initial(), none

    def unfinished(carry: tuple[State, Array]) -> Array:
        done = jnp.array([search.done for search in _searches(carry[0])]).all()
        return ~done & (carry[1] < jnp.minimum(MAX_SWEEPS, max_sweeps))

    is_filtered = trial.nonlinearity is not None and trial.guess is None
    first = _likeliest_balance(trial) if is_filtered else trial.initial()
    advance = _next_after_filter if is_filtered else next_state
    state, sweeps = loops.while_loop(
        unfinished,
        lambda carry: (trial.backend.run_seldom(advance, trial, carry[0]), carry[1] + 1),
        (first, none),
    )
    results = map(_ConstantSize.result, stand_ins, _searches(state))
    factors, states = map(list, zip(*results, strict=True))
    state = jax.tree.map(lambda x: states.pop(0) if _is_search(x) else x, state, is_leaf=_is_search)
    return factors, state, sweeps


def _next_after_filter(problem: Problem, state: State) -> State:
    """One sweep of the search, for which a nonlinear model's extended filter starts afresh.

    A path that was found under a wrong noise may lie on a wrong branch, which no sweep leaves.
    """
    state = problem.with_first_points(state)
    noises, _ = updated_noises(problem, state, problem.given(state))
    return State(*noises, state.points)


def _likeliest_balance(problem: Problem) -> State:
    """The first state of a nonlinear model's search, with the likeliest ratio of Q to R.

    Under a ratio that is far off, the extended filter loses the track. Its errors then call for a
    large Q, which confirms the wrong track. So each of the `BALANCES` is tried, and scored by a
    Laplace density of the prediction errors, which outliers do not rule. Where both noises are
    learned, their common size is fitted in that score.
    """
    nonlinearity, nominal = problem.nonlinearity, problem.nominal_noises()
    assert nonlinearity is not None
    is_learned = each(lambda noise: any(s.log_size.size for s in _searches(noise)), nominal)
    count = jnp.maximum(problem.observed.R.sum(), 1).astype(problem.y.dtype)

    def with_log_ratio(log_ratio: Float[Array, ""]) -> State:
        if is_learned.Q:
            return nominal._replace(Q=_resized_by(log_ratio, nominal.Q))
        return nominal._replace(R=_resized_by(-log_ratio, nominal.R))

    def score(log_ratio: Float[Array, ""]) -> tuple[Float[Array, ""], Sides]:
        system = problem.linear_part(with_log_ratio(log_ratio))
        points, log_peak, total_miss = nonlinearity.extended_filter(system)
        cost = count * jnp.log(total_miss) if all(is_learned) else math.sqrt(2) * total_miss
        log_prior = -jnp.abs(log_ratio) / math.log(10)
        return jnp.nan_to_num(log_peak - cost + log_prior, nan=-jnp.inf), points

    log_ratios = jnp.asarray(np.log(BALANCES), problem.y.dtype)
    scores, points = lax.map(score, log_ratios)
    best = jnp.argmax(scores)
    best_points = jax.tree.map(lambda leaf: leaf[best], points)
    return with_log_ratio(log_ratios[best])._replace(points=best_points)


def _resized_by(log_factor: Float[Array, ""], searches: PyTree[_Search]) -> PyTree[_Search]:
    def resize(node: PyTree) -> PyTree:
        return node._replace(log_size=node.log_size + log_factor) if _is_search(node) else node

    return jax.tree.map(resize, searches, is_leaf=_is_search)


def _is_search(node: Any) -> bool:
    return isinstance(node, _Search)


def _searches(state: PyTree) -> list[_Search]:
    return [*filter(_is_search, jax.tree.leaves(state, is_leaf=_is_search))]
