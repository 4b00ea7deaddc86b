"""Cross-validation: how well a model predicts measurements that it has not seen.

The smoother's own likelihood is no guide. Its noise has seen the data, so it keeps rising as
the discounts fall. Correlated errors are held out in blocks (Burman, Chow and Nolan, 1994).
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core import Model, Posterior
from .._core.algebra import cholesky, diagonal, fortify, restrict, solve_lower
from .._core.kalman.turns import wrap
from .._core.noise.weights import log_t_density

FOLDS = 4
"""Each costs a gradient. With four, a fit still sees three quarters of the data."""

LONG_BLOCK = 15
"""Near the longest timescale at which an error can be told from motion."""


def choose_block(posteriors: list[Posterior]) -> int:
    """Single steps, unless the errors are plainly autocorrelated.

    Blocks are no cure for all: inside one, a low discount falls back on the prior, unpunished.
    """
    return LONG_BLOCK if np.median([post.whiteness for post in posteriors]) < 1e-6 else 1


def folds(seen: Bool[np.ndarray, " T"], block: int) -> Bool[np.ndarray, "folds T"]:
    """Which rows each fold holds out: blocks of measurements, dealt to the folds in turn."""
    block = min(block, max(1, int(seen.sum()) // (4 * FOLDS)))
    return (np.cumsum(seen) - 1) // block % FOLDS == np.arange(FOLDS)[:, None]


def surprise(model: Model, posterior: Posterior, y: Float[Array, "T ny"]) -> Float[Array, ""]:
    """Minus the log predictive density of the entries of y that the posterior has not seen."""
    mean, cov = model._measure(posterior.mean, posterior.cov)
    if posterior.lasting is not None:
        mean, cov = mean + posterior.lasting.mean, posterior.lasting._measured_cov
    unseen = ~jnp.isnan(y) & ~posterior.observed

    def standardise(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        error, cov, unseen = inputs
        L = cholesky(restrict(fortify(cov), unseen))
        return solve_lower(L, error), jnp.log(diagonal(L)).sum()

    error = jnp.where(unseen, wrap(jnp.nan_to_num(y) - mean, model.angles), 0)
    z, log_root = lax.map(standardise, (error, cov + posterior.R.effective, unseen))
    distance, d, dof = z**2, unseen.astype(y.dtype), posterior.R.tail_dof
    if posterior.R.weights.ndim == 1:  # or else each sensor has its own outliers
        distance, d = distance.sum(axis=1), d.sum(axis=1)
    if dof is None:
        return log_root.sum() + jnp.sum(distance + d * jnp.log(2 * jnp.pi)) / 2
    dof = jnp.array(jnp.minimum(dof, 1e6), ndmin=d.ndim)  # a Gaussian block's is infinite
    return log_root.sum() - log_t_density(distance, d, dof).sum()
