"""Learning the timescale of a Gauss-Markov error."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..kalman.likelihood import likelihood
from ..model.clock import typical_gap
from ..model.gauss_markov import LastingError
from ..model.model import Model
from ..noise.posterior import NoisePosterior
from .problem import Problem
from .start import MAX_SWEEPS, find_sizes

CANDIDATES = np.geomspace(0.2, 5, 8)
"""From 1 to 25 gaps between measurements. Beyond them an error cannot be told from motion."""


def typical_timescale(model: Model, y: Float[Array, "T ny"]) -> Float[Array, ""]:
    return 5 * typical_gap(model._time_steps(y.dtype), ~jnp.isnan(y).all(axis=1))


def at_timescale(model: Model, timescale: Array) -> Model:
    """With this one for each error that states none, and no size."""
    errors = (LastingError(None, timescale) if e._unstated else e for e in model.lasting)
    return model._with(lasting=tuple(errors))


def with_timescales(
    model: Model, y: Float[Array, "T ny"], bind: Callable[[Model, Array], Problem]
) -> Model:
    """The model with the likeliest candidate for each timescale that is to be learned."""
    if not any(error._unstated for error in model.lasting):
        return model

    def score(timescale: Array) -> Array:
        problem, state, _ = find_sizes(
            bind(at_timescale(fixed, timescale), data), jnp.int32(MAX_SWEEPS)
        )
        noises = problem.posteriors(state, problem.evidence(problem.given(state)))
        system = problem.without_sites(state, noises)
        return likelihood(system)[0] + sum(map(_log_prior_of_weights, noises))

    candidates = typical_timescale(model, y) * CANDIDATES.astype(y.dtype)
    fixed, data, tried = lax.stop_gradient((model, y, candidates))
    return at_timescale(model, candidates[jnp.nanargmax(lax.map(score, tried))])


def _log_prior_of_weights(noise: NoisePosterior) -> Float[Array, ""] | int:
    """What calling a step an outlier costs."""
    dof, weights = noise.tail_dof, noise.weights
    if dof is None:
        return 0
    return jnp.sum(jnp.where(jnp.isinf(dof), 0, dof) * (jnp.log(weights) - weights + 1).sum(0)) / 2
