"""A model's evidence: its noise models' priors, the filter under them, and the integral."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import checks
from ..algebra import diagonal, dot, inverse
from ..kalman.nonlinear import Sides
from ..model.measurements import no_infinity
from ..model.model import Model
from ..noise.law import NoiseLaw, Take, standard_normal
from ..noise.volatility.model import is_volatile
from ..smoother.method import Inputs, Method
from ..smoother.problem import Pair, Problem, State, bind, cast, each
from ..smoother.start import MAX_SWEEPS, find_sizes
from ..smoother.timescale import at_timescale, typical_timescale
from .filter import log_likelihood
from .integral import log_integral
from .opening import with_proper_robust_prior
from .paths import HeldPath, along_paths, held_paths, nominal_paths


class _Given(NamedTuple):
    """All that the integrand depends on, but for the coordinates."""

    model: Model
    y: Float[Array, "T ny"]
    paths: list[HeldPath]
    points: Sides | None = None  # of a nonlinear model


class _Laws(NamedTuple):
    problem: Problem
    Q: NoiseLaw
    R: NoiseLaw
    log_prior: Float[Array, ""]


def log_evidence_of(drifts: bool, inputs: Inputs) -> Float[Array, ""]:
    """Without `drifts`, every discount must be 1."""
    model, y, settings = inputs
    given = _Given(cast(model._as_stated(), y.dtype)._discrete(), y, [])
    valid = checks.all_hold([*model._rules(), no_infinity(y)])
    if is_volatile((model.Q, model.R)):
        outcome = Method().learn(inputs._replace(model=model._as_stated()))
        given = given._replace(paths=held_paths(outcome), points=outcome.learned.points)
        valid &= outcome.change <= settings.tol
    elif not model._is_linear:
        given = given._replace(points=Method().learn(inputs).learned.points)
    counts = coordinates_of(given.model, y)

    def laws_at(z: Array, given: _Given) -> _Laws:
        parts = iter(jnp.split(z, list(itertools.accumulate(counts))))
        return _laws(lambda _: next(parts), given)

    def log_joint(z: Array, given: _Given) -> Array:
        return _log_joint(drifts, laws_at(z, given), given.points)

    zeros = jnp.zeros(sum(counts), y.dtype)
    if len(zeros):
        start = _near_the_peak(lambda z: laws_at(z, lax.stop_gradient(given)), zeros)
        value = log_integral(log_joint, given, start)
    else:
        value = log_joint(zeros, given)
    return value * jnp.where(valid, 1, jnp.nan)


def coordinates_of(model: Model, y: Any) -> list[int]:
    """How many each of its priors takes, in turn."""
    counts = []

    def take(count: int) -> Array:
        counts.append(count)
        return jnp.zeros(count, y.dtype)

    def laws(model: Model, y: Array) -> tuple:
        paths = nominal_paths(cast((model.Q, model.R), y.dtype))
        return _laws(take, _Given(model, y, paths))[1:]

    jax.eval_shape(laws, model, y)
    return counts


def _log_joint(drifts: bool, laws: _Laws, points: Sides | None) -> Float[Array, ""]:
    problem, Q, R, log_prior = laws
    system = problem.given(State(None, None, points), Pair(Q.cov, R.cov), Pair(None, None))
    system, correction = with_proper_robust_prior(system, R)
    correction = jnp.where(jnp.isfinite(correction), correction, jnp.nan)
    return log_prior + correction + log_likelihood(system, Q, R, drifts=drifts)


def _laws(take: Take, given: _Given) -> _Laws:
    model, y, paths, _ = given
    log_prior: Any = 0
    if any(error._unstated for error in model.lasting):
        (z,) = take(1)
        model = at_timescale(model, typical_timescale(model, y) * jnp.exp(z))
        log_prior = standard_normal(z)
    problem = bind(model, y)
    problem = problem._replace(noises=along_paths(problem.noises, paths))
    Q, R = each(lambda noise: noise.from_prior(take, len(y)), problem.noises)
    return _Laws(problem, Q, R, log_prior + Q.log_prior + R.log_prior)


def _near_the_peak(laws_at: Any, zeros: Float[Array, " p"]) -> Float[Array, " p"]:
    """The likeliest coordinates that give each variance the size that the sweeps would start from.

    From nominal sizes that are far off, Newton's method may end where one noise explains all.
    """

    def log_variances(covariances: Any) -> Float[Array, " entries"]:
        variances = (diagonal(jnp.array(cov, ndmin=3)) for cov in covariances)
        return jnp.concatenate([jnp.log(jnp.where(v > 0, v, 1)).mean(axis=0) for v in variances])

    def stated(z: Array) -> Float[Array, " entries"]:
        return log_variances(law.cov for law in laws_at(z)[1:3])

    problem, state, _ = find_sizes(laws_at(zeros).problem, jnp.int32(MAX_SWEEPS))
    gap = jnp.nan_to_num(log_variances(problem.covariances(state)) - stated(zeros), posinf=0)
    # Each log variance is taken as measured with a variance of 1.
    slopes = jax.jacfwd(stated)(zeros)
    curvature = -jax.jacfwd(jax.jacfwd(lambda z: laws_at(z).log_prior + 0 * z[0]))(zeros)
    start = dot(inverse(dot(slopes.T, slopes) + curvature), slopes.T, gap)
    return jnp.where(jnp.isfinite(start).all(), start, zeros)
