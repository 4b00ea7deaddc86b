"""Learning how long a lasting error lasts."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._kalman.filter import likelihood
from .._model.model import Model
from .._model.times import typical_gap
from .problem import bind, each
from .start import MAX_SWEEPS, find_sizes

CANDIDATES = np.geomspace(1, 25, 8)
"""In typical gaps between measurements. Beyond them an error cannot be told from motion."""


def with_timescales(model: Model, y: Float[Array, "T ny"]) -> Model:
    """The model with the likeliest candidate for each timescale that is to be learned."""
    open_ = [i for i, e in enumerate(model.lasting) if e._unstated]
    if not open_:
        return model

    def at(model: Model, timescale: Array) -> Model:
        return eqx.tree_at(
            lambda m: [m.lasting[i].timescale for i in open_],
            model,
            [timescale] * len(open_),
            is_leaf=lambda node: node is None,
        )

    def score(timescale: Array) -> Array:
        problem, state, _ = find_sizes(bind(at(fixed, timescale), data), jnp.int32(MAX_SWEEPS))
        costs = each(lambda noise, own: noise._log_prior(own), problem.noises, state)
        return likelihood(problem.given(state))[0] + sum(costs)

    gap = typical_gap(model._time_steps(y.dtype), ~jnp.isnan(y).all(axis=1))
    candidates = gap * CANDIDATES.astype(y.dtype)
    fixed, data, tried = lax.stop_gradient((model, y, candidates))
    return at(model, candidates[jnp.nanargmax(lax.map(score, tried))])
