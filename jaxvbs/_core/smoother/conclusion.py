"""After the last sweep: the states, the posteriors of the noise, and the status."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algebra import diagonal, dot, flat, matrix_vector, over_steps, safe_sqrt, symmetrize
from ..kalman.collapse import has_many_sensors
from ..kalman.system import System
from ..model.gauss_markov import LastingError
from ..noise.posterior import CompactNoisePosterior, NoisePosterior, weighed
from .drivers import Outcome
from .information import marginal_counts, members_of
from .passes import passes_for
from .posterior import LastingPosterior, Posterior, Status
from .problem import Problem, State, each
from .scale import Scale
from .shortcut import on_threads


def conclude(outcome: Outcome, tol: Array, last: Any = -1) -> Posterior:
    """A live filter can go on from the row `last`."""

    def last_pass(problem: Problem, rest: tuple[Outcome, Array, Any]) -> Posterior:
        return _last_pass(rest[0]._replace(problem=problem), *rest[1:])

    rest = outcome._replace(problem=None), tol, last  # type: ignore[arg-type]
    return on_threads(last_pass, outcome.problem, rest)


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
    far = (
        _far_from_linearisation(problem, state, mean, cov)
        if problem.nonlinearity
        else jnp.array(False)
    )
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
    unidentified = jnp.isposinf(log_likelihood) & bool(system.diffuse)
    if system.diffuse:
        mean, cov, log_likelihood = (
            x * jnp.where(unidentified, jnp.nan, 1).astype(x.dtype)
            for x in (mean, cov, log_likelihood)
        )
    endings = {
        Status.NOT_IDENTIFIED: unidentified,
        Status.COLLAPSED: outcome.collapsed,
        Status.DIVERGED: far & ~(outcome.change <= tol) & (~finite | (not one_past)),
        Status.NOT_FINITE: ~finite | jnp.isnan(outcome.change),
        Status.OUT_OF_SWEEPS: outcome.change > tol,
    }
    if problem.iterates and not one_past:
        errors = matrix_vector(learned_system.steps.R, evidence.R.r)
        errors += 0 if (site := problem.noises.R.noise_mean(state.R)) is None else site
        endings[Status.POOR_FIT] = passes.misses_the_data(problem, errors)
    status = jnp.int32(Status.CONVERGED)
    for code, applies in reversed(endings.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    observed = problem.observed.R
    if has_many_sensors(system):
        R = CompactNoisePosterior.of(R)
    return Posterior(
        *(mean, cov, Q, R, log_likelihood, outcome.sweeps, status, observed),
        *(residuals, lasting, state.points),
    )


def _far_from_linearisation(
    problem: Problem, state: State, mean: Float[Array, "T n"], cov: Float[Array, "T n n"]
) -> Bool[Array, ""]:
    """Whether any state lies over a standard deviation from where it was linearised."""
    unit = Scale.of(mean, cov).unit
    far = [
        ~(jnp.abs(point.mean - mean) <= unit) & informed[:, None]
        for point, informed in zip(state.points or (), problem.informed, strict=True)
        if point is not None
    ]
    return jnp.stack(far).any()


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
