"""A model's evidence p(y): the priors of its noise models, the filter under them, and the integral.

Each noise model states its unknown constants, such as its size, shape and dof, as functions of some
real coordinates z, and gives those a prior. `docs/evidence.md` lists the priors. Then

    p(y) = ∫ p(y | z) p(z) dz.

`filter.py` finds p(y | z), and `integral.py` the integral. Three things are taken from the sweeps
first, and are held fixed in that integral:

- the points at which a nonlinear model is linearised;
- the path of each `Volatility`, which `paths.py` makes up for;
- the noise of many sensors, which `sensors.py` makes up for.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .. import checks
from ..algebra import matrix_vector
from ..kalman.collapse import Collapse
from ..kalman.likelihood import likelihood
from ..kalman.nonlinear import Sides
from ..kalman.system import Steps, System
from ..model.measurements import rules_of_y
from ..model.model import Model
from ..noise.base import NoiseModel, learns
from ..noise.compact import is_compact
from ..noise.known import Known
from ..noise.law import NoiseLaw, Take, count_taken, standard_normal, taking_from
from ..noise.volatility.model import is_volatile
from ..smoother.drivers import Outcome
from ..smoother.method import Inputs, as_stated, bind, method_of
from ..smoother.model_parts import cast, in_steps, with_compact_R
from ..smoother.problem import Problem
from ..smoother.start import MAX_SWEEPS, find_sizes
from ..smoother.state import Pair, State
from ..smoother.timescale import at_timescale, typical_timescale
from .filter import log_likelihood
from .integral import likeliest_coordinates, log_integral
from .opening import with_proper_robust_prior
from .paths import HeldPath, along_paths, held_paths, placeholder_paths
from .sensors import Cavity, has_separate_blocks, log_ratio_of_blocks


class _Integrand(NamedTuple):
    """All that p(y | z) p(z) depends on, but for the coordinates z."""

    model: Model
    y: Float[Array, "T ny"]
    paths: list[HeldPath]  # one for each `Volatility`, with those of Q first
    points: Sides | None = None  # at which a nonlinear model is linearised
    collapsed: Steps | None = None  # many sensors, under the noise that they are held at


class _Laws(NamedTuple):
    """The model at one value of the coordinates z."""

    problem: Problem
    Q: NoiseLaw
    R: NoiseLaw
    log_prior: Float[ArrayLike, ""]  # log p(z)


def log_evidence_of(drifts: bool, inputs: Inputs) -> Float[Array, ""]:
    """Return log p(y).

    It is NaN if an input breaks a rule, if the sweeps for a `Volatility` or for many sensors do not
    converge, or if the integral finds no peak.

    Args:
        drifts: Whether any size may drift. If False, every discount must be 1. It is static.
        inputs: The model, y, and the settings for any sweeps.
    """
    model, y, settings = inputs
    integrand = _Integrand(in_steps(as_stated(model), y), y, paths=[])
    is_valid = checks.all_hold([*model._rules(), *rules_of_y(model, y)])
    sensors_term = jnp.zeros((), y.dtype)
    learned_Q_from = None

    R = with_compact_R(integrand.model).R
    has_many_sensors = is_compact(R) and has_separate_blocks(R)
    if has_many_sensors or is_volatile((model.Q, model.R)):
        outcome = method_of(model).learn(inputs._replace(model=as_stated(model)))
        integrand = integrand._replace(paths=held_paths(outcome), points=outcome.learned.points)
        is_valid &= outcome.change <= settings.tol
        if has_many_sensors:
            integrand, sensors_term = _with_sensors_held(integrand, R, outcome, drifts=drifts)
            learned_Q_from = outcome
    elif not model._is_linear:
        outcome = method_of(model).learn(inputs)
        integrand = integrand._replace(points=outcome.learned.points)

    def log_joint(z: Array, integrand: _Integrand) -> Array:
        return _log_joint(z, integrand, drifts=drifts)

    zeros = jnp.zeros(count_coordinates(integrand.model, y), y.dtype)
    if len(zeros):
        start = _starting_coordinates(lax.stop_gradient(integrand), zeros, learned_Q_from)
        integral_term = log_integral(log_joint, integrand, start)
    else:
        integral_term = log_joint(zeros, integrand)
    # As a factor, the NaN reaches the gradient too.
    return (sensors_term + integral_term) * jnp.where(is_valid, 1, jnp.nan)


def count_coordinates(model: Model, y: Float[Array | np.ndarray, "T ny"]) -> int:
    """Return how many coordinates z the model's priors take."""

    def priors(take: Take) -> tuple[NoiseLaw, NoiseLaw, ArrayLike]:
        paths = placeholder_paths(cast((model.Q, model.R), y.dtype))
        laws = _laws(take, _Integrand(model, jnp.asarray(y), paths))
        return laws.Q, laws.R, laws.log_prior

    return count_taken(priors, y.dtype)


def _laws(take: Take, integrand: _Integrand) -> _Laws:
    """Return the model at the coordinates that `take` hands out.

    A timescale that is to be learned takes the first. Those of Q follow, and then those of R.
    """
    model = integrand.model
    y = integrand.y
    timescale_log_prior: ArrayLike = 0
    if any(error._unstated for error in model.lasting):
        (log_factor,) = take(1)
        model = at_timescale(model, typical_timescale(model, y) * jnp.exp(log_factor))
        timescale_log_prior = standard_normal(log_factor)
    problem = bind(model, y)
    problem = problem._replace(noises=along_paths(problem.noises, integrand.paths))
    Q = problem.noises.Q.from_prior(take, len(y))
    R = problem.noises.R.from_prior(take, len(y))
    return _Laws(problem, Q, R, timescale_log_prior + Q.log_prior + R.log_prior)


def _log_joint(z: Float[Array, " p"], integrand: _Integrand, *, drifts: bool) -> Float[Array, ""]:
    """Return log p(y | z) + log p(z)."""
    problem, Q, R, log_prior = _laws(taking_from(z), integrand)
    # The laws give the covariances, and no means, so the noise models need no state.
    state = State(Q=None, R=None, points=integrand.points)
    system = problem.given(state, Pair(Q.cov, R.cov), Pair(None, None))

    collapsed = integrand.collapsed
    if collapsed is not None:
        observed = jnp.ones(collapsed.y.shape, bool)
        steps = system.steps._replace(
            C=collapsed.C, y=collapsed.y, observed=observed, R=collapsed.R
        )
        system = system._replace(steps=steps)

    system, prior_correction = with_proper_robust_prior(system, R)
    prior_correction = _finite_or_nan(prior_correction)
    return log_prior + prior_correction + log_likelihood(system, Q, R, drifts=drifts)


def _finite_or_nan(log_term: Float[Array, ""]) -> Float[Array, ""]:
    """A term is infinite where y does not determine a diffuse state. The evidence is then NaN."""
    return jnp.where(jnp.isfinite(log_term), log_term, jnp.nan)


def _starting_coordinates(
    integrand: _Integrand, zeros: Float[Array, " p"], outcome: Outcome | None
) -> Float[Array, " p"]:
    """Return the coordinates from which to search for the peak.

    They are those of the Q that the sweeps have learned, if their `outcome` is given. Otherwise
    they are those of the constant sizes of Q and R that the sweeps would start from.
    """
    if outcome is None:
        nominal_problem = _laws(taking_from(zeros), integrand).problem
        problem, state, _ = find_sizes(nominal_problem, jnp.int32(MAX_SWEEPS))
        targets = list(problem.covariances(state))
    else:
        targets = [lax.stop_gradient(outcome.problem.covariances(outcome.learned).Q)]

    def covariances_and_log_prior(z: Array) -> tuple[list[Array], ArrayLike]:
        laws = _laws(taking_from(z), integrand)
        return [laws.Q.cov, laws.R.cov][: len(targets)], laws.log_prior

    return likeliest_coordinates(covariances_and_log_prior, targets, zeros)


def _with_sensors_held(
    integrand: _Integrand, R: NoiseModel, outcome: Outcome, *, drifts: bool
) -> tuple[_Integrand, Float[Array, ""]]:
    """Collapse many sensors to one measurement for each state, under the noise that was learned.

    Return the new integrand, which has no unknown of R, and what to add to its log evidence. That
    is the log-likelihood of all that the collapse leaves out of y, and the sum of `sensors.py`.
    """
    problem = outcome.problem
    system = problem.given(outcome.learned)
    collapsed = Collapse.of(system).collapsed
    sensors_term = _finite_or_nan(likelihood(system)[0] - likelihood(collapsed)[0])
    if learns(R, len(integrand.y)):
        cavity = _cavity_of(outcome, system)
        Q_path_count = len(placeholder_paths(integrand.model.Q))
        held_R = along_paths(R, integrand.paths[Q_path_count:])
        sensors_term += log_ratio_of_blocks(held_R, cavity, drifts=drifts)

    steps = collapsed.steps
    if problem.origin is not None:
        # The sweeps ran on deviations from a path, and the filter runs on the states themselves.
        steps = steps._replace(y=steps.y + matrix_vector(steps.C, problem.origin))
    # This R takes no coordinate, and `_log_joint` puts that of the collapsed steps in its place.
    placeholder_R = Known(jnp.eye(R.shape[-1], dtype=integrand.y.dtype))
    model = integrand.model._with(R=placeholder_R)
    return integrand._replace(model=model, collapsed=steps), sensors_term


def _cavity_of(outcome: Outcome, system: System) -> Cavity:
    """Return the sensors' cavities in this system, which is the one that the sweeps ended with."""
    R = outcome.problem.noises.R
    R_state = outcome.learned.R
    smoothed = outcome.problem.smoothed_noises(system).R
    mean = R.noise_mean(R_state)
    dof = R.posterior(R_state, smoothed).tail_dof
    if mean is None:
        mean = jnp.zeros_like(smoothed.r)
    sensor_dofs = jnp.broadcast_to(jnp.inf if dof is None else dof, mean.shape[1:])
    return Cavity.of(smoothed, system.steps.R, mean, sensor_dofs.astype(mean.dtype))
