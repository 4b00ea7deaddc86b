"""The default objective: how well a model predicts measurements that it has not seen.

The smoother's own likelihood is no guide. Its noise has seen the data, so it keeps rising as
the discounts fall.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._algebra import cholesky, diagonal, fortify, restrict, solve_lower
from .._noise.student_t import log_density
from .._smoother.model import Model
from .._smoother.posterior import Posterior

FOLDS = 4
LONG_BLOCK = 15


def choose_block(posteriors: list[Posterior]) -> int:
    """Single steps, unless the errors are plainly autocorrelated.

    Blocks are no cure for all: inside one, a low discount falls back on the prior, unpunished.
    """
    return LONG_BLOCK if np.median([post.whiteness for post in posteriors]) < 1e-6 else 1


def folds(steps: int, block: int) -> Bool[np.ndarray, "folds T"]:
    """Which steps each fold holds out: blocks of steps, dealt to the folds in turn."""
    return np.arange(steps) // block % FOLDS == np.arange(FOLDS)[:, None]


def surprise(model: Model, posterior: Posterior, y: Float[Array, "T ny"]) -> Float[Array, ""]:
    """Minus the log predictive density of the entries of y that the posterior has not seen."""
    mean, cov = model._measure(posterior.mean, posterior.cov)
    unseen = ~jnp.isnan(y) & ~posterior.observed

    def standardise(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        error, cov, unseen = inputs
        L = cholesky(restrict(fortify(cov), unseen))
        return jnp.sum(solve_lower(L, error) ** 2), jnp.log(diagonal(L)).sum()

    error = jnp.where(unseen, jnp.nan_to_num(y) - mean, 0)
    distance, log_root = lax.map(standardise, (error, cov + posterior.R.effective, unseen))
    d, dof = unseen.sum(axis=1, dtype=y.dtype), posterior.R.tail_dof
    if dof is None:
        return jnp.sum(log_root + (distance + d * jnp.log(2 * jnp.pi)) / 2)
    return jnp.sum(log_root - log_density(distance, d, dof))
