"""The last pass: from where the sweeps ended to a `Posterior`.

The sweeps need only the smoothed noises, so most of the result is first computed here:

    1. The posteriors of Q and R, from the smoothed noises and the information on their sizes.
    2. The smoothed states, under the effective covariances E[Σ⁻¹]⁻¹.
    3. The log-likelihood of y under that noise, and the standardised prediction errors.
    4. The status, which is the first of the failures that applies.

`passes.py` has the loops over time that these take.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..algebra import diagonal, dot, flat, matrix_vector, over_steps, safe_sqrt, symmetrize
from ..fixed_point.anderson import PATIENCE
from ..kalman.collapse import has_many_sensors
from ..kalman.filter import Innovation
from ..kalman.nonlinear import path_of
from ..kalman.system import System
from ..model.gauss_markov import LastingError
from ..noise.base import NoiseModel, learns
from ..noise.posterior import CompactNoisePosterior, NoisePosterior, divided_by_weights
from ..noise.smoothed_noise import SmoothedNoise
from .diagnosis import Symptoms
from .drivers import Outcome
from .information import marginal_counts, members_of
from .passes import Passes, passes_for
from .posterior import LastingPosterior, Posterior, Status
from .problem import Problem
from .scale import Scale
from .state import Pair, each
from .track_loss import worst_stretch

Row = int | Int[Array, ""]
"""The index of a row of y, which may be traced."""


def conclude(outcome: Outcome[Problem], tol: Float[Array, ""], last: Row = -1) -> Posterior:
    """Return the posterior that the sweeps have led to.

    `last` is the last row before any padding, from which a forecast or a live filter goes on.
    """

    # A back end takes the problem apart from the other inputs, and may hand on an edited one.
    def last_pass(problem: Problem, inputs: tuple[PyTree, Float[Array, ""], Row]) -> Posterior:
        other_fields, tol, last = inputs
        return _last_pass(Outcome(problem, *other_fields), tol, last)

    problem, *other_fields = outcome
    return problem.backend.run_seldom(last_pass, problem, (other_fields, tol, last))


def _last_pass(outcome: Outcome[Problem], tol: Float[Array, ""], last: Row) -> Posterior:
    problem = outcome.problem
    state = outcome.for_smoothing
    passes = passes_for(problem)

    # The noises. After a fixed count, those that are reported are one update past those used.
    swept_system = problem.given(state)
    innovations = passes.innovations(problem, swept_system)
    smoothed = _smoothed_with_information(passes, problem, swept_system, innovations)
    covariances = problem.covariances(state)
    learned_noises = problem.posteriors(outcome.learned, smoothed)
    used_noises = problem.posteriors(state, smoothed) if outcome.is_of_count else learned_noises

    # The states.
    covariances = _with_Q_factor(problem, covariances)
    system = problem.given(state, covariances)
    states = _final_states(passes, outcome, system, last)

    # The likelihood. It is that of the learned noise, without any factor on Q.
    reusable = None if problem.has_sites(state, used_noises) else innovations
    system_of_y = problem.without_sites(state, used_noises)
    log_likelihood, residuals = passes.likelihood(system_of_y, reusable)

    with_used = functools.partial(_with_used_covariance, is_of_count=outcome.is_of_count)
    Q, R = each(with_used, learned_noises, covariances)
    Q = Q._map_steps(lambda leaf: leaf[:-1])  # the transition out of the last step is padding

    # The status. The states are found forwards, so whatever is not finite reaches the last.
    is_finite = _all_finite((states.mean[-1], states.cov[-1], Q.mean, R.mean, log_likelihood))
    is_unidentified = (jnp.isposinf(log_likelihood) & bool(system.diffuse)) | states.is_undetermined
    if system.diffuse:
        log_likelihood *= jnp.where(is_unidentified, jnp.nan, 1).astype(log_likelihood.dtype)
    is_missed = _missed_sensors(passes, outcome, swept_system, smoothed.R)
    is_poor_fit = _fits_poorly(outcome, is_missed, residuals)
    is_diverging = jnp.array(False)
    symptoms = None
    if states.moves is not None:
        is_diverging = _is_diverging(outcome, tol, states.moves, is_finite)
        symptoms = _symptoms(outcome, states.moves, is_missed)
    status = _first_that_applies(
        {
            Status.NOT_IDENTIFIED: is_unidentified,
            Status.COLLAPSED: outcome.collapsed,
            Status.DIVERGED: is_diverging,
            Status.NOT_FINITE: ~is_finite | jnp.isnan(outcome.change),
            Status.OUT_OF_SWEEPS: outcome.change > tol,
            Status.POOR_FIT: is_poor_fit,
        }
    )

    return Posterior(
        mean=states.mean,
        cov=states.cov,
        Q=Q,
        R=CompactNoisePosterior.of(R) if has_many_sensors(system) else R,
        log_likelihood=log_likelihood,
        iterations=outcome.sweeps,
        status=status,
        observed=problem.observed.R,
        _residuals=residuals,
        lasting=states.lasting,
        _points=state.points,
        _symptoms=symptoms,
    )


# The noises.


def _smoothed_with_information(
    passes: Passes, problem: Problem, system: System, innovations: Innovation | None
) -> Pair[SmoothedNoise]:
    """Return the smoothed noises, with the information on their sizes if any is learned."""
    smoothed = passes.smoothed_noises(problem, system, innovations)
    members = members_of(problem.noises, len(problem.y))
    if not len(members.Q):
        return smoothed
    counts = marginal_counts(passes.fisher_matrix(system, members, innovations), members)
    return each(lambda noise, count: noise._replace(information=count), smoothed, counts)


def _with_Q_factor(
    problem: Problem, covariances: Pair[Float[Array, "*T d d"]]
) -> Pair[Float[Array, "*T d d"]]:
    """Return the covariances with any `Q_factor` on Q, but not on its Gauss-Markov errors."""
    if problem.Q_factor is None:
        return covariances
    nw = covariances.Q.shape[-1] - problem.error_states
    return covariances._replace(Q=covariances.Q.at[..., :nw, :nw].multiply(problem.Q_factor))


def _with_used_covariance(
    noise: NoisePosterior, cov: Float[Array, "*T n n"], *, is_of_count: bool
) -> NoisePosterior:
    """Return the posterior with a record of `cov`, the covariance that gave the states.

    Later queries rebuild the system from that record. It leaves out the Gauss-Markov errors and
    any Student-t weights. At convergence it is `effective`. After a fixed count, `effective` is
    one update further on, and the record is kept beside it.
    """
    d = noise.mean.shape[-1]
    if cov.shape[-1] > d:
        cov = cov[..., :d, :d]
    cov = over_steps(symmetrize(cov), len(noise.mean))
    before_weights = divided_by_weights(cov, 1 / noise._site_weights)
    if is_of_count:
        return dataclasses.replace(noise, _used=before_weights)
    return dataclasses.replace(noise, effective=before_weights)


# The states.


class _FinalStates(NamedTuple):
    """The smoothed states, and what is found along with them.

    Attributes:
        mean: Of the model's states, without any Gauss-Markov errors.
        cov: Likewise.
        lasting: The Gauss-Markov errors, if the model has any.
        is_undetermined: Whether y leaves some diffuse state open.
        moves: For a nonlinear model, the result of `_distances_from_points`.
    """

    mean: Float[Array, "T nx"]
    cov: Float[Array, "T nx nx"]
    lasting: LastingPosterior | None
    is_undetermined: Bool[Array, ""] | bool
    moves: Float[Array, " n"] | None


def _final_states(
    passes: Passes, outcome: Outcome[Problem], system: System, last: Row
) -> _FinalStates:
    problem = outcome.problem
    mean, cov = problem.states(system, passes.states)
    is_undetermined = jnp.isposinf(diagonal(cov[0])).any() if system.diffuse else False
    moves = None
    if problem.nonlinearity is not None:
        moves = _distances_from_points(outcome, mean, cov)
        mean = _best_path(outcome, mean)
    lasting = _lasting_posterior(problem, system, mean, cov, last) if problem.error_states else None
    nx = mean.shape[1] - problem.error_states
    return _FinalStates(mean[:, :nx], cov[:, :nx, :nx], lasting, is_undetermined, moves)


def _is_up_to_last_measurement(problem: Problem) -> Bool[Array, "T 1"]:
    return problem.system.steps_to_last_measurement()[:, None] >= 0


def _distances_from_points(
    outcome: Outcome[Problem], mean: Float[Array, "T n"], cov: Float[Array, "T n n"]
) -> Float[Array, " n"]:
    """Return how far each smoothed state lies from its linearisation, in standard deviations.

    It is the largest distance over the steps up to the last measurement, and is how far a whole
    Gauss-Newton step would still move the state.
    """
    points = outcome.for_smoothing.points
    assert points is not None
    distances = jnp.abs(mean - path_of(points)) / Scale.of(mean, cov).unit
    return jnp.where(_is_up_to_last_measurement(outcome.problem), distances, 0).max(axis=0)


def _best_path(outcome: Outcome[Problem], mean: Float[Array, "T n"]) -> Float[Array, "T n"]:
    """Return the path that the line search chose, in the place of a nonlinear model's mean.

    The two agree where the functions are smooth. At a corner of a lookup table, the smoothed mean
    of the linearised system lies beyond the least cost. The mean is kept after the last
    measurement, where it is NaN, and for `iterations=1`, which stays the extended smoother.
    """
    problem = outcome.problem
    points = outcome.learned.points
    assert problem.nonlinearity is not None
    assert points is not None
    is_informed = _is_up_to_last_measurement(problem)
    is_single_sweep = outcome.is_of_count & (outcome.sweeps == 1)
    was_searched = is_informed & ~is_single_sweep & ~jnp.isnan(mean)
    path = jnp.where(was_searched, path_of(points), mean)
    return problem.nonlinearity.in_range(path)


def _lasting_posterior(
    problem: Problem,
    system: System,
    mean: Float[Array, "T n"],
    cov: Float[Array, "T n n"],
    last: Row,
) -> LastingPosterior:
    """Return what is known of the Gauss-Markov errors, which are the last of these n states."""
    steps = len(mean)
    errors, ny = problem.timescales.shape
    # The errors are stationary, so their prior holds their variances, as stated or as learned.
    stds = safe_sqrt(diagonal(system.P0)[-problem.error_states :]).reshape(errors, ny)
    C = jnp.broadcast_to(system.steps.C, (steps, *system.steps.C.shape[-2:]))
    return LastingPosterior(
        mean=mean[:, -problem.error_states :].reshape(steps, errors, ny).sum(axis=1),
        errors=tuple(map(LastingError, stds, problem.timescales)),
        _measured_cov=jax.vmap(dot)(C, cov, C.mT),
        _last=(mean[last], cov[last]),
    )


# The status.


def _first_that_applies(failures: dict[Status, Bool[Array, ""]]) -> Int[Array, ""]:
    """Return the first status whose condition holds, or else `Status.CONVERGED`."""
    status = jnp.int32(Status.CONVERGED)
    for code, applies in reversed(failures.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    return status


def _all_finite(tree: PyTree) -> Bool[Array, ""]:
    """Whether every entry is finite, from the sum of 0 times each, which is NaN otherwise.

    XLA hands a long sum to a library, so this needs no compiling, unlike `isfinite(x).all()`.
    """
    zero_or_nan = sum(jnp.sum(0 * flat(leaf)) for leaf in jax.tree.leaves(tree))
    return jnp.equal(zero_or_nan, 0)


def _is_fit_judged(outcome: Outcome[Problem]) -> bool:
    """Whether `Status.POOR_FIT` can apply: only where sweeps were run to convergence."""
    return outcome.problem.iterates and not outcome.is_of_count


def _missed_sensors(
    passes: Passes, outcome: Outcome[Problem], system: System, smoothed_R: SmoothedNoise
) -> Bool[Array, " ny"]:
    """Return the sensors that the fit misses by far more than a naive forecast does."""
    problem = outcome.problem
    if not _is_fit_judged(outcome):
        return jnp.zeros(problem.y.shape[1], bool)
    # The error of the fit, y - C x - d, is the smoothed measurement noise: R r, plus any mean.
    errors = matrix_vector(system.steps.R, smoothed_R.r)
    noise_mean = problem.noises.R.noise_mean(outcome.for_smoothing.R)
    errors += 0 if noise_mean is None else noise_mean
    return passes.missed_sensors(problem, errors)


def _fits_poorly(
    outcome: Outcome[Problem], is_missed: Bool[Array, " ny"], residuals: Float[Array, "T ny"]
) -> Bool[Array, ""]:
    """Whether a linear fit misses any sensor, or a nonlinear fit misses most of them.

    A nonlinear fit may also lose its track for a stretch, which is sought only under a known R. A
    learned R grows to cover any stretch, and its residuals show only where the noise changed.
    """
    problem = outcome.problem
    if problem.nonlinearity is None or not _is_fit_judged(outcome):
        return is_missed.any()
    observed = problem.observed.R
    misses_most = 2 * is_missed.sum() > observed.any(axis=0).sum()
    if learns(problem.noises.R, len(residuals)):
        return misses_most
    return misses_most | worst_stretch(lax.stop_gradient(residuals), observed).is_lost


def _is_diverging(
    outcome: Outcome[Problem],
    tol: Float[Array, ""],
    moves: Float[Array, " n"],
    is_finite: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Whether a nonlinear run ended unconverged, with a state still moving by a standard deviation.

    A fixed count or a short run may only have been cut off, so it counts only if it broke down.
    The comparisons are negated so that NaN counts as moving.
    """
    has_had_time = (not outcome.is_of_count) & (outcome.sweeps > PATIENCE)
    is_moving = ~(moves <= 1).all()
    is_unconverged = ~(outcome.change <= tol)
    return is_moving & is_unconverged & (has_had_time | ~is_finite)


def _symptoms(
    outcome: Outcome[Problem], moves: Float[Array, " n"], is_missed: Bool[Array, " ny"]
) -> Symptoms:
    """Return what `Posterior.diagnosis` needs to explain a nonlinear model's status."""
    nx = len(moves) - outcome.problem.error_states
    return lax.stop_gradient(Symptoms(moves[:nx], *_noise_changes(outcome), is_missed))


def _noise_changes(outcome: Outcome[Problem]) -> Pair[Float[Array, " d"]]:
    """Return the largest change, over time, that the last sweep made in each log variance."""
    problem = outcome.problem
    assert outcome.before is not None

    def largest_change(
        noise: NoiseModel, before: Float[Array, "*T n n"], after: Float[Array, "*T n n"]
    ) -> Float[Array, " d"]:
        ratios = jnp.atleast_2d(diagonal(after) / diagonal(before))
        changes = jnp.nan_to_num(jnp.abs(jnp.log(ratios)))
        return changes.max(axis=0)[: noise.shape[-1]]

    before = problem.covariances(outcome.before)
    after = problem.covariances(outcome.learned)
    return each(largest_change, problem.model_noises, before, after)
