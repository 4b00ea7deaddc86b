"""After the last sweep: the states, the posteriors of the noise, and the status."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..algebra import diagonal, dot, flat, matrix_vector, over_steps, safe_sqrt, symmetrize
from ..fixed_point.anderson import PATIENCE
from ..kalman.collapse import has_many_sensors
from ..kalman.nonlinear import path_of
from ..kalman.system import System
from ..model.gauss_markov import LastingError
from ..noise.base import NoiseModel, learns
from ..noise.posterior import CompactNoisePosterior, NoisePosterior, weighed
from .diagnosis import Symptoms
from .drivers import Outcome
from .information import marginal_counts, members_of
from .passes import passes_for
from .posterior import LastingPosterior, Posterior, Status
from .problem import Pair, Problem, each
from .scale import Scale
from .track_loss import worst_stretch


def conclude(outcome: Outcome, tol: Array, last: Any = -1) -> Posterior:
    """A live filter can go on from the row `last`."""

    def last_pass(problem: Problem, rest: tuple[Outcome, Array, Any]) -> Posterior:
        return _last_pass(rest[0]._replace(problem=problem), *rest[1:])

    rest = outcome._replace(problem=None), tol, last  # type: ignore[arg-type]
    return outcome.problem.backend.run_seldom(last_pass, outcome.problem, rest)


def _last_pass(outcome: Outcome, tol: Array, last: Any) -> Posterior:
    problem, state = outcome.problem, outcome.used or outcome.learned
    learned_system, one_past = problem.given(state), outcome.used is not None
    passes = passes_for(problem)
    innovations = passes.innovations(problem, learned_system)
    evidence = passes.evidence(problem, learned_system, innovations)
    if len((members := members_of(problem.noises, len(problem.y))).Q):
        fisher = passes.fisher_matrix(learned_system, members, innovations)
        counts = marginal_counts(fisher, members)
        evidence = each(lambda own, count: own._replace(information=count), evidence, counts)
    final = problem.covariances(state)
    noises = problem.posteriors(outcome.learned, evidence)
    used = problem.posteriors(state, evidence) if one_past else noises
    if problem.Q_factor is not None:
        own = final.Q.shape[-1] - problem.timescales.size
        final = final._replace(Q=final.Q.at[..., :own, :own].multiply(problem.Q_factor))
    system = problem.given(state, final)
    mean, cov = problem.states(system, passes.states)
    is_open = jnp.isposinf(diagonal(cov[0])).any() if system.diffuse else False
    moves = None
    if problem.nonlinearity is not None:
        moves = _moves(outcome, mean, cov)
        mean = _best_path(outcome, mean)
    lasting = _lasting(problem, system, mean, cov, last) if problem.timescales.size else None
    nx = mean.shape[1] - problem.timescales.size
    mean, cov = mean[:, :nx], cov[:, :nx, :nx]

    innovations = None if problem.has_sites(state, used) else innovations
    log_likelihood, residuals = passes.likelihood(problem.without_sites(state, used), innovations)
    Q, R = each(functools.partial(_as_used, one_past=one_past), noises, final)
    Q = Q._map_steps(lambda leaf: leaf[:-1])

    # The states are found forwards, so whatever is not finite reaches the last.
    outputs = jax.tree.leaves((mean[-1], cov[-1], Q.mean, R.mean, log_likelihood))
    finite = sum(jnp.sum(0 * flat(x)) for x in outputs) == 0  # a sum needs no compiling
    unidentified = (jnp.isposinf(log_likelihood) & bool(system.diffuse)) | is_open
    if system.diffuse:
        log_likelihood *= jnp.where(unidentified, jnp.nan, 1).astype(log_likelihood.dtype)
    is_missed = jnp.zeros(problem.y.shape[1], bool)
    is_judged = problem.iterates and not one_past
    if is_judged:
        errors = matrix_vector(learned_system.steps.R, evidence.R.r)
        errors += 0 if (site := problem.noises.R.noise_mean(state.R)) is None else site
        is_missed = passes.missed_sensors(problem, errors)
    is_poor = is_missed.any()
    is_diverging = jnp.array(False)
    symptoms = None
    if moves is not None:
        if is_judged:
            is_poor = _fits_poorly(problem, is_missed, residuals)
        has_had_time = (not one_past) & (outcome.sweeps > PATIENCE)
        is_diverging = ~(moves <= 1).all() & ~(outcome.change <= tol) & (has_had_time | ~finite)
        symptoms = lax.stop_gradient(Symptoms(moves[:nx], *_noise_changes(outcome), is_missed))
    endings = {
        Status.NOT_IDENTIFIED: unidentified,
        Status.COLLAPSED: outcome.collapsed,
        Status.DIVERGED: is_diverging,
        Status.NOT_FINITE: ~finite | jnp.isnan(outcome.change),
        Status.OUT_OF_SWEEPS: outcome.change > tol,
        Status.POOR_FIT: is_poor,
    }
    status = jnp.int32(Status.CONVERGED)
    for code, applies in reversed(endings.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    observed = problem.observed.R
    if has_many_sensors(system):
        R = CompactNoisePosterior.of(R)
    return Posterior(
        *(mean, cov, Q, R, log_likelihood, outcome.sweeps, status, observed),
        *(residuals, lasting, state.points),
        _symptoms=symptoms,
    )


def _moves(
    outcome: Outcome, mean: Float[Array, "T n"], cov: Float[Array, "T n n"]
) -> Float[Array, " n"]:
    """How far each smoothed state lies from its linearisation at most, in standard deviations."""
    points = (outcome.used or outcome.learned).points
    distances = jnp.abs(mean - path_of(points)) / Scale.of(mean, cov).unit
    is_measured_later = outcome.problem.system.steps_to_last_measurement()[:, None] >= 0
    return jnp.where(is_measured_later, distances, 0).max(axis=0)


def _noise_changes(outcome: Outcome) -> Pair:
    """By how much the last sweep changed the log of each variance, at most."""
    problem = outcome.problem
    assert outcome.before is not None

    def largest(noise: NoiseModel, before: Array, after: Array) -> Float[Array, " d"]:
        ratios = jnp.atleast_2d(diagonal(after) / diagonal(before))
        return jnp.nan_to_num(jnp.abs(jnp.log(ratios))).max(axis=0)[: noise.shape[-1]]

    before, after = map(problem.covariances, (outcome.before, outcome.learned))
    return each(largest, problem.own_noises, before, after)


def _fits_poorly(
    problem: Problem, is_missed: Bool[Array, " ny"], z: Float[Array, "T ny"]
) -> Bool[Array, ""]:
    """Whether a nonlinear fit misses most of its sensors, throughout or for a stretch.

    A learned R grows to cover any stretch, and its residuals show only where the noise changed.
    """
    observed = problem.observed.R
    misses_most = 2 * is_missed.sum() > observed.any(axis=0).sum()
    if learns(problem.noises.R, len(z)):
        return misses_most
    return misses_most | worst_stretch(lax.stop_gradient(z), observed).is_lost


def _best_path(outcome: Outcome, mean: Float[Array, "T n"]) -> Float[Array, "T n"]:
    """The path that the line search chose, in the place of a nonlinear model's smoothed mean.

    The two agree where the functions are smooth. At a corner of a table, the mean of the linearised
    system lies beyond the least cost. A single sweep stays the extended smoother.
    """
    problem = outcome.problem
    assert problem.nonlinearity is not None
    is_measured_later = problem.system.steps_to_last_measurement()[:, None] >= 0
    is_single_sweep = (outcome.used is not None) & (outcome.sweeps == 1)
    was_searched = is_measured_later & ~is_single_sweep & ~jnp.isnan(mean)
    path = jnp.where(was_searched, path_of(outcome.learned.points), mean)
    return problem.nonlinearity.in_range(path)


def _as_used(noise: NoisePosterior, cov: Array, *, one_past: bool) -> NoisePosterior:
    """The posterior, which also knows the covariance that gave the states."""
    d = noise.mean.shape[-1]
    cov = over_steps(symmetrize(cov[..., :d, :d] if cov.shape[-1] > d else cov), len(noise.mean))
    scale: Any = {"_used" if one_past else "effective": weighed(cov, 1 / noise._site_weights)}
    return dataclasses.replace(noise, **scale)


def _lasting(
    problem: Problem,
    system: System,
    mean: Float[Array, "T n"],
    cov: Float[Array, "T n n"],
    last: Any,
) -> LastingPosterior:
    shape, hidden = problem.timescales.shape, problem.timescales.size
    stds = safe_sqrt(diagonal(system.P0)[-hidden:]).reshape(shape)
    C = jnp.broadcast_to(system.steps.C, (len(mean), *system.steps.C.shape[-2:]))
    return LastingPosterior(
        mean[:, -hidden:].reshape(len(mean), *shape).sum(axis=1),
        tuple(map(LastingError, stds, problem.timescales)),
        jax.vmap(dot)(C, cov, C.mT),
        (mean[last], cov[last]),
    )
