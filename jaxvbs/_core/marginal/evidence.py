"""A model's evidence: its noise models' priors, the filter under them, and the integral."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import checks
from ..kalman.likelihood import with_proper_prior
from ..model.measurements import no_infinity
from ..noise.law import NoiseLaw, Take, standard_normal
from ..smoother.method import Inputs, Method
from ..smoother.problem import Pair, Problem, State, bind, cast, each
from ..smoother.timescale import at_timescale, typical_timescale
from .filter import log_likelihood
from .integral import log_integral


def log_evidence_of(drifts: bool, inputs: Inputs) -> Float[Array, ""]:
    """Without `drifts`, every discount must be 1."""
    model, y, _ = inputs
    points = None
    if not model._is_linear:
        points = Method().learn(inputs).learned.points
    parameters = cast(model._as_stated(), y.dtype)._discrete(), y, points
    sizes = coordinates_of(*parameters[:2])

    def log_joint(z: Array, parameters: Any) -> Array:
        parts = iter(jnp.split(z, list(itertools.accumulate(sizes))))
        return _log_joint(drifts, lambda _: next(parts), *parameters)

    start = jnp.zeros(sum(sizes), y.dtype)
    value = (
        log_integral(log_joint, parameters, start) if len(start) else log_joint(start, parameters)
    )
    return value * jnp.where(checks.all_hold([*model._rules(), no_infinity(y)]), 1, jnp.nan)


def coordinates_of(model: Any, y: Any) -> list[int]:
    """How many each of its priors takes, in turn."""
    sizes = []

    def take(size: int) -> Array:
        sizes.append(size)
        return jnp.zeros(size, y.dtype)

    jax.eval_shape(lambda model, y: _laws(take, model, y)[1:], model, y)
    return sizes


def _log_joint(drifts: bool, take: Take, model: Any, y: Array, points: Any) -> Float[Array, ""]:
    problem, Q, R, log_prior = _laws(take, model, y)
    system = problem.given(State(None, None, points), Pair(Q.cov, R.cov), Pair(None, None))
    system, correction = with_proper_prior(system)
    correction = jnp.where(jnp.isfinite(correction), correction, jnp.nan)
    return log_prior + correction + log_likelihood(system, Q, R, drifts=drifts)


def _laws(take: Take, model: Any, y: Array) -> tuple[Problem, NoiseLaw, NoiseLaw, Any]:
    log_prior: Any = 0
    if any(error._unstated for error in model.lasting):
        (z,) = take(1)
        model = at_timescale(model, typical_timescale(model, y) * jnp.exp(z))
        log_prior = standard_normal(z)
    problem = bind(model, y)
    Q, R = each(lambda noise: noise.from_prior(take, len(y)), problem.noises)
    return problem, Q, R, log_prior + Q.log_prior + R.log_prior
