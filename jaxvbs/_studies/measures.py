"""The measures that every study takes of an estimate."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core import Known, Model, NoiseModel, States, Status, TimeLoop
from .._core.algebra import diagonal, dot, flat, restricted_inverse
from .._core.kalman.turns import whole_turns, wrap
from .._core.model.wraps import turns_of
from .._core.noise.volatility.model import is_volatile
from .simulate import known_covariances

COVERED = 0.9
"""The level of the intervals whose coverage is measured."""


class SmootherResult(Protocol):
    """Whatever has the states' mean and covariance at each step."""

    @property
    def mean(self) -> Float[Array, "T *nx"]: ...

    @property
    def cov(self) -> Float[Array, "T *nx"]: ...


def measures(
    truth: Model | None, x: PyTree, model: Model | None, estimate: SmootherResult, loop: TimeLoop
) -> dict[str, Float[Array, ""]]:
    """Those that are defined for this run. A simulator or an estimator has no model here."""
    mean = jnp.reshape(estimate.mean, (len(estimate.mean), -1))
    states = States(mean, jnp.reshape(estimate.cov, (*mean.shape, mean.shape[1])))
    scores = {"status": _status(estimate, mean)}
    if hasattr(estimate, "iterations"):
        scores["iterations"] = estimate.iterations
    same_states = isinstance(x, jax.Array) and x.shape[:1] == mean.shape[:1] and x.size == mean.size
    if same_states:
        actual = x.reshape(mean.shape)
        stated = model or truth
        turns = None if stated is None else turns_of(stated, mean.dtype)
        if turns is not None:
            actual += whole_turns(mean - actual, turns.states)
        scores |= _consistency(actual, states, loop)
    if truth is not None and (model is not None or same_states):
        scores["rmse"] = _rms_length(_measured_error(truth, x, model or truth, states))
    elif same_states:
        scores["rmse"] = _rms_length(mean - x.reshape(mean.shape))
    if truth is not None and model is not None:
        scores |= _noise_errors(truth, model, estimate)
    return scores


def _status(estimate: SmootherResult, mean: Float[Array, "T nx"]) -> Array:
    """Its own, or the worst of a filter's steps. Of any other estimate, whether it is finite."""
    status = getattr(estimate, "status", None)
    if eqx.is_array_like(status):
        return jnp.max(jnp.asarray(status))
    return jnp.where(jnp.isfinite(mean).all(), int(Status.CONVERGED), int(Status.NOT_FINITE))


def _consistency(x: Float[Array, "T nx"], states: States, loop: TimeLoop) -> dict[str, Array]:
    """The mean over the steps of eᵀ P⁻¹ e, and the share of the entries inside their intervals.

    An entry with no variance is left out of the first.
    """

    def precision(cov: Float[Array, "nx nx"]) -> Float[Array, "nx nx"]:
        return restricted_inverse(cov, diagonal(cov) != 0)

    def nees(step: tuple[Array, Array]) -> Float[Array, ""]:
        error, P_inverse = step
        return (error * dot(P_inverse, error)).sum()

    lower, upper = states.interval(COVERED)
    inside = jnp.where(jnp.isnan(lower), jnp.nan, (lower <= x) & (x <= upper))
    squares = loop.map(nees, (states.mean - x, loop.map(precision, states.cov)))
    return {"nees": squares.mean(), "coverage": flat(inside).mean()}


def _rms_length(errors: Float[Array, "T n"]) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(flat(errors) ** 2) / len(errors))


def _measured_error(
    truth: Model, x: Float[Array, "T nx"], model: Model, states: States
) -> Float[Array, "T ny"]:
    """The error of C x + d, so the two models' states may differ in kind."""
    actual, _ = truth._measure(x, jnp.zeros((*x.shape, x.shape[1]), x.dtype))
    estimated, _ = model._measure(states.mean, states.cov)
    error = wrap(estimated - actual, truth.angles)
    turns = turns_of(truth, x.dtype)
    return error if turns is None else error - whole_turns(error, turns.sensors)


def _noise_errors(truth: Model, model: Model, posterior: PyTree) -> dict[str, Array]:
    """E_R and E_Q, the fourth roots of the entries' mean squared errors, of what is learned."""
    if is_volatile((truth.Q, truth.R)):  # each run has covariances of its own
        return {}
    Q, R = known_covariances(truth)
    # Under another gain Q has another meaning, so it is compared as it enters the state.
    noises: dict[str, tuple[NoiseModel, Array, Array]] = {
        "E_R": (model.R, posterior.R.mean, R),
    }
    if not (callable(model.G) or callable(truth.G)):
        noises["E_Q"] = model.Q, _GQGt(model, posterior.Q.mean), _GQGt(truth, Q)
    elif truth._snapshot_of("G") == model._snapshot_of("G"):
        noises["E_Q"] = model.Q, posterior.Q.mean, Q
    return {
        name: jnp.mean(flat(estimated - jnp.array(actual, ndmin=3)) ** 2) ** 0.25
        for name, (noise, estimated, actual) in noises.items()
        if not isinstance(noise, Known) and estimated.shape[-1] == actual.shape[-1]
    }


def _GQGt(model: Model, Q: Array) -> Array:
    G = model.G
    return Q if G is None else jnp.einsum("...ij,...jk,...lk->...il", G, Q, G, precision="highest")
