"""The built-in measures, by which a study scores an estimate of one run.

With the estimate's mean m and covariance P, the true state x, and means taken over the steps:

    rmse        √(mean |C (m - x)|²), or with no true model √(mean |m - x|²)
    nees        mean (m - x)ᵀ P⁻¹ (m - x), the normalised estimation error squared
    coverage    the fraction of the entries of x that lie inside their 90% intervals
    E_R, E_Q    the fourth root of the mean squared error of the entries of R, or of G Q Gᵀ

The first and the last are those of Ardeshiri et al. (2015). The estimate's `status` and its count
of `iterations` are kept as scores too.
"""

from typing import Protocol, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._core import Known, Model, Posterior, States, Status, TimeLoop
from .._core.algebra import diagonal, dot, flat, restricted_inverse
from .._core.kalman.turns import whole_turns, wrap
from .._core.model.wraps import turns_of
from .._core.noise.volatility.model import is_volatile
from .simulate import known_covariances

COVERAGE_LEVEL = 0.9
"""The level of the intervals whose coverage is measured. It is the default of `States.interval`."""


class SmootherResult(Protocol):
    """Whatever has the states' mean and covariance at each step."""

    @property
    def mean(self) -> Float[Array, "T *nx"]: ...

    @property
    def cov(self) -> Float[Array, "T *nx"]: ...


def measures(
    truth: Model | None, x: PyTree, model: Model | None, estimate: SmootherResult, loop: TimeLoop
) -> dict[str, Array]:
    """Return those of the measures that are defined for this run, by name.

    Args:
        truth: The model that the run was drawn from, or None if a function drew it.
        x: The true states. A function may give any pytree.
        model: The model that was smoothed, or None if a function or a filter gave the estimate.
        estimate: With a model, this is its `Posterior`.
        loop: Over time.
    """
    mean = jnp.reshape(estimate.mean, (len(estimate.mean), -1))
    steps, nx = mean.shape
    states = States(mean, jnp.reshape(estimate.cov, (steps, nx, nx)))
    scores = {"status": _status(estimate, mean)}
    if hasattr(estimate, "iterations"):
        scores["iterations"] = estimate.iterations

    has_same_states = isinstance(x, jax.Array) and x.shape[:1] == (steps,) and x.size == mean.size
    if has_same_states:
        nearest_x = _in_nearest_turn(x.reshape(mean.shape), mean, model or truth)
        scores |= _consistency(nearest_x, states, loop)

    if truth is not None and (model is not None or has_same_states):
        scores["rmse"] = _rms_length(_signal_error(truth, x, model or truth, states))
    elif has_same_states:
        scores["rmse"] = _rms_length(mean - x.reshape(mean.shape))

    if truth is not None and model is not None:
        scores |= _noise_errors(truth, model, cast(Posterior, estimate))
    return scores


def _status(estimate: SmootherResult, mean: Float[Array, "T nx"]) -> Int[Array, ""]:
    """Return the estimate's status, or the greatest of a filter's steps.

    An estimate that has no status counts as converged if its mean is finite.
    """
    status = getattr(estimate, "status", None)
    if eqx.is_array_like(status):
        return jnp.max(jnp.asarray(status))
    return jnp.where(jnp.isfinite(mean).all(), int(Status.CONVERGED), int(Status.NOT_FINITE))


def _in_nearest_turn(
    x: Float[Array, "T nx"], mean: Float[Array, "T nx"], model: Model | None
) -> Float[Array, "T nx"]:
    """Return x with each state that wraps, such as a heading, within half a turn of the mean."""
    turns = None if model is None else turns_of(model, mean.dtype)
    if turns is None:
        return x
    return x + whole_turns(mean - x, turns.states)


def _consistency(x: Float[Array, "T nx"], states: States, loop: TimeLoop) -> dict[str, Array]:
    """Return `nees` and `coverage`. An entry with no variance is left out of the first."""

    def precision(P: Float[Array, "nx nx"]) -> Float[Array, "nx nx"]:
        return restricted_inverse(P, diagonal(P) != 0)

    def normalised_square(step: tuple[Array, Array]) -> Float[Array, ""]:
        error, P_inverse = step
        return (error * dot(P_inverse, error)).sum()

    lower, upper = states.interval(COVERAGE_LEVEL)
    is_covered = jnp.where(jnp.isnan(lower), jnp.nan, (lower <= x) & (x <= upper))
    errors = states.mean - x
    precisions = loop.map(precision, states.cov)
    squares = loop.map(normalised_square, (errors, precisions))
    return {"nees": squares.mean(), "coverage": flat(is_covered).mean()}


def _rms_length(errors: Float[Array, "T n"]) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(flat(errors) ** 2) / len(errors))


def _signal_error(
    truth: Model, x: Float[Array, "T nx"], model: Model, states: States
) -> Float[Array, "T ny"]:
    """Return the error of C x + d, in which an angle's is at most half a turn.

    Each model applies its own C, so their states may differ in kind.
    """
    no_cov = jnp.zeros((*x.shape, x.shape[1]), x.dtype)
    true_signal, _ = truth._measure(x, no_cov)
    estimated_signal, _ = model._measure(states.mean, states.cov)
    error = wrap(estimated_signal - true_signal, truth.angles)
    turns = turns_of(truth, x.dtype)
    return error if turns is None else error - whole_turns(error, turns.sensors)


def _noise_errors(truth: Model, model: Model, posterior: Posterior) -> dict[str, Array]:
    """Return E_R and E_Q, each if the model learns that noise and it compares with the truth's."""
    if is_volatile((truth.Q, truth.R)):  # each run then has covariances of its own
        return {}
    true_Q, true_R = known_covariances(truth)
    comparisons = {"E_R": (model.R, posterior.R.mean, true_R)}
    # Under another gain Q has another meaning, so it is compared as it enters the state. If a gain
    # is a function, the two Qs are only compared if both models have the same one.
    if not (callable(model.G) or callable(truth.G)):
        comparisons["E_Q"] = (model.Q, _GQGt(model, posterior.Q.mean), _GQGt(truth, true_Q))
    elif truth._snapshot_of("G") == model._snapshot_of("G"):
        comparisons["E_Q"] = (model.Q, posterior.Q.mean, true_Q)

    scores = {}
    for name, (noise, estimated_cov, true_cov) in comparisons.items():
        is_learned = not isinstance(noise, Known)
        if is_learned and estimated_cov.shape[-1] == true_cov.shape[-1]:
            errors = flat(estimated_cov - jnp.array(true_cov, ndmin=3))
            scores[name] = jnp.mean(errors**2) ** 0.25
    return scores


def _GQGt(model: Model, Q: Float[Array, "*K nw nw"]) -> Float[Array, "*K nx nx"]:
    G = model.G
    return Q if G is None else jnp.einsum("...ij,...jk,...lk->...il", G, Q, G, precision="highest")
