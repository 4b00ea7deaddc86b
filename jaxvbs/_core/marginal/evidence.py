"""A model's evidence: its noise models' priors, the filter under them, and the integral."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import checks
from ..algebra import matrix_vector
from ..kalman.collapse import Collapse
from ..kalman.likelihood import likelihood
from ..kalman.nonlinear import Sides
from ..kalman.system import Steps
from ..model.measurements import rules_of_y
from ..model.model import Model
from ..noise.base import NoiseModel, learns
from ..noise.compact import is_compact
from ..noise.known import Known
from ..noise.law import NoiseLaw, Take, count_taken, standard_normal, taking_from
from ..noise.volatility.model import is_volatile
from ..smoother.drivers import Outcome
from ..smoother.method import Inputs, as_stated, bind, method_of
from ..smoother.problem import Pair, Problem, State, cast, each, in_steps, with_compact_R
from ..smoother.start import MAX_SWEEPS, find_sizes
from ..smoother.timescale import at_timescale, typical_timescale
from .filter import log_likelihood
from .integral import likeliest_coordinates, log_integral
from .opening import with_proper_robust_prior
from .paths import HeldPath, along_paths, held_paths, nominal_paths
from .sensors import Cavity, has_separate_blocks, log_ratio


class _Given(NamedTuple):
    """All that the integrand depends on, but for the coordinates."""

    model: Model
    y: Float[Array, "T ny"]
    paths: list[HeldPath]
    points: Sides | None = None  # of a nonlinear model
    collapsed: Steps | None = None  # many sensors, under the noise that they are held at


class _Laws(NamedTuple):
    problem: Problem
    Q: NoiseLaw
    R: NoiseLaw
    log_prior: Float[Array, ""]


def log_evidence_of(drifts: bool, inputs: Inputs) -> Float[Array, ""]:
    """Without `drifts`, every discount must be 1."""
    model, y, settings = inputs
    given = _Given(in_steps(as_stated(model), y), y, [])
    valid = checks.all_hold([*model._rules(), *rules_of_y(model, y)])
    constant = jnp.zeros((), y.dtype)
    R = with_compact_R(given.model).R
    many_sensors = is_compact(R) and has_separate_blocks(R)
    if many_sensors or is_volatile((model.Q, model.R)):
        outcome = method_of(model).learn(inputs._replace(model=as_stated(model)))
        given = given._replace(paths=held_paths(outcome), points=outcome.learned.points)
        valid &= outcome.change <= settings.tol
        if many_sensors:
            given, constant = _with_sensors_held(given, R, outcome, drifts=drifts)
    elif not model._is_linear:
        given = given._replace(points=method_of(model).learn(inputs).learned.points)

    def log_joint(z: Array, given: _Given) -> Array:
        return _log_joint(drifts, _laws(taking_from(z), given), given)

    zeros = jnp.zeros(coordinates_of(given.model, y), y.dtype)
    if len(zeros):
        learned = outcome if many_sensors else None
        value = log_integral(log_joint, given, _start(lax.stop_gradient(given), zeros, learned))
    else:
        value = log_joint(zeros, given)
    return (constant + value) * jnp.where(valid, 1, jnp.nan)


def coordinates_of(model: Model, y: Any) -> int:
    """How many its priors take."""

    def laws(take: Take) -> tuple:
        paths = nominal_paths(cast((model.Q, model.R), y.dtype))
        return _laws(take, _Given(model, jnp.asarray(y), paths))[1:]

    return count_taken(laws, y.dtype)


def _with_sensors_held(
    given: _Given, R: NoiseModel, outcome: Outcome, *, drifts: bool
) -> tuple[_Given, Float[Array, ""]]:
    """With collapsed sensors in the place of R, and what the evidence then lacks."""
    problem, state = outcome.problem, outcome.learned
    system = problem.given(state)
    collapse = Collapse.of(system).collapsed
    constant = likelihood(system)[0] - likelihood(collapse)[0]
    constant = jnp.where(
        jnp.isfinite(constant), constant, jnp.nan
    )  # a diffuse state is not identified
    if learns(R, len(given.y)):
        evidence, mean = problem.evidence(system).R, problem.noises.R.noise_mean(state.R)
        dof = problem.noises.R.posterior(state.R, evidence).tail_dof
        mean = jnp.zeros_like(evidence.r) if mean is None else mean
        dof = jnp.broadcast_to(jnp.inf if dof is None else dof, mean.shape[1:]).astype(mean.dtype)
        paths = given.paths[len(nominal_paths(given.model.Q)) :]
        cavity = Cavity.of(evidence, system.steps.R, mean, dof)
        constant += log_ratio(along_paths(R, paths), cavity, drifts=drifts)
    steps = collapse.steps
    if problem.origin is not None:  # back from deviations to the states themselves
        steps = steps._replace(y=steps.y + matrix_vector(steps.C, problem.origin))
    unread = Known(jnp.eye(R.shape[-1], dtype=given.y.dtype))
    return given._replace(model=given.model._with(R=unread), collapsed=steps), constant


def _log_joint(drifts: bool, laws: _Laws, given: _Given) -> Float[Array, ""]:
    problem, Q, R, log_prior = laws
    system = problem.given(State(None, None, given.points), Pair(Q.cov, R.cov), Pair(None, None))
    if (steps := given.collapsed) is not None:
        observed = jnp.ones(steps.y.shape, bool)
        sensors = {"C": steps.C, "y": steps.y, "observed": observed, "R": steps.R}
        system = system._replace(steps=system.steps._replace(**sensors))
    system, correction = with_proper_robust_prior(system, R)
    correction = jnp.where(jnp.isfinite(correction), correction, jnp.nan)
    return log_prior + correction + log_likelihood(system, Q, R, drifts=drifts)


def _laws(take: Take, given: _Given) -> _Laws:
    model, y, paths, *_ = given
    log_prior: Any = 0
    if any(error._unstated for error in model.lasting):
        (z,) = take(1)
        model = at_timescale(model, typical_timescale(model, y) * jnp.exp(z))
        log_prior = standard_normal(z)
    problem = bind(model, y)
    problem = problem._replace(noises=along_paths(problem.noises, paths))
    Q, R = each(lambda noise: noise.from_prior(take, len(y)), problem.noises)
    return _Laws(problem, Q, R, log_prior + Q.log_prior + R.log_prior)


def _start(given: _Given, zeros: Float[Array, " p"], learned: Outcome | None) -> Float[Array, " p"]:
    """The coordinates of the Q that has been learned, or else of the sweeps' first sizes."""
    if learned is None:
        problem, state, _ = find_sizes(
            _laws(taking_from(zeros), given).problem, jnp.int32(MAX_SWEEPS)
        )
        covariances = list(problem.covariances(state))
    else:
        covariances = [lax.stop_gradient(learned.problem.covariances(learned.learned).Q)]

    def stated(z: Array) -> tuple[list[Array], Array]:
        _, Q, R, log_prior = _laws(taking_from(z), given)
        return [Q.cov, R.cov][: len(covariances)], log_prior

    return likeliest_coordinates(stated, covariances, zeros)
