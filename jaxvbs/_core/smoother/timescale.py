"""Learning the timescale of a Gauss-Markov error, before the sweeps.

Each of eight candidates τ is bound into a problem, and the start fits the noises' sizes to it. The
candidate with the highest score is kept:

    log p(y | τ, sizes, weights) + Σ_k ν (log u_k - u_k + 1) / 2

The sum is there for each Student-t noise, with its weights u_k and its ν degrees of freedom.
"""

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

TYPICAL_GAPS = 5
"""The typical timescale, in gaps between measurements: the geometric mean of the candidates."""

CANDIDATES = np.geomspace(0.2, 5, 8)
"""Factors on the typical timescale, which give 1 to 25 gaps between measurements. An error that
lasts longer cannot be told from motion."""


def typical_timescale(model: Model, y: Float[Array, "T ny"]) -> Float[Array, ""]:
    """Return the middle of the range of timescales that can be learned, in the model's time."""
    dt = model._time_steps(y.dtype)
    is_measured = ~jnp.isnan(y).all(axis=1)
    return TYPICAL_GAPS * typical_gap(dt, is_measured)


def at_timescale(model: Model, timescale: Float[Array, ""]) -> Model:
    """Return the model with this timescale for each error that states neither one nor a size."""
    errors = tuple(
        LastingError(None, timescale) if error._unstated else error for error in model.lasting
    )
    return model._with(lasting=errors)


def with_timescales(
    model: Model, y: Float[Array, "T ny"], bind: Callable[[Model, Float[Array, "T ny"]], Problem]
) -> Model:
    """Return the model with the likeliest candidate as the timescale that is to be learned.

    The choice is locally constant, so derivatives do not pass through the scores.
    """
    if not any(error._unstated for error in model.lasting):
        return model
    candidates = typical_timescale(model, y) * CANDIDATES.astype(y.dtype)
    fixed_model, fixed_y, fixed_candidates = lax.stop_gradient((model, y, candidates))

    def score(timescale: Float[Array, ""]) -> Float[Array, ""]:
        unsized = bind(at_timescale(fixed_model, timescale), fixed_y)
        problem, state, _ = find_sizes(unsized, jnp.int32(MAX_SWEEPS))
        posteriors = problem.posteriors(state, problem.smoothed_noises(problem.given(state)))
        log_likelihood, _ = likelihood(problem.without_sites(state, posteriors))
        return log_likelihood + sum(map(_log_prior_of_weights, posteriors))

    best = jnp.nanargmax(lax.map(score, fixed_candidates))
    return at_timescale(model, candidates[best])


def _log_prior_of_weights(noise: NoisePosterior) -> Float[Array, ""] | int:
    """Return Σ ν (log u - u + 1) / 2, the price of calling steps outliers.

    It is the log of the gamma prior's density of log u, less its value at u = 1.
    """
    if noise.tail_dof is None:
        return 0
    dof = jnp.where(jnp.isinf(noise.tail_dof), 0, noise.tail_dof)
    u = noise.weights
    return jnp.sum(dof * (jnp.log(u) - u + 1).sum(0)) / 2
