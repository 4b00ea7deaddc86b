"""Cross-validation: how well a model predicts measurements that it has not seen.

The measured rows are dealt to a few folds. For each fold, the model smooths y without that fold's
rows, which gives the states' mean m and covariance P, and the effective R. The loss is minus the
log predictive density of the rows that were held out:

    loss = -Σₖ log N(y[k]; C m[k] + d, C P[k] Cᵀ + R[k])

Under heavy tails, Student's t with that scale matrix takes the place of the Gaussian.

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
"""Each fold costs a gradient. With four, a fit still sees three quarters of the data."""

LONG_BLOCK = 15
"""The rows in a block under autocorrelated errors.

It is near the longest timescale at which an error can be told from motion.
"""

PLAINLY_CORRELATED = 1e-6
"""The p-value of `Posterior.whiteness` below which rows are held out in blocks.

It is far below that of the check of the fit, as blocks have a cost: see `choose_block`.
"""

LEAST_BLOCKS = 4
"""A short series gets shorter blocks, so that each fold has this many, spread along the series."""

GAUSSIAN_DOF = 1e6
"""A finite stand-in for the infinite degrees of freedom of a Gaussian block of R."""


def choose_block(posteriors: list[Posterior]) -> int:
    """Return how many measurements to hold out in a row: 1, unless the errors are autocorrelated.

    Blocks are not always better. Inside one, a discount that is too low falls back on the prior,
    and so the loss does not punish it.
    """
    whiteness = np.median([posterior.whiteness for posterior in posteriors])
    return LONG_BLOCK if whiteness < PLAINLY_CORRELATED else 1


def folds(is_measured: Bool[np.ndarray, " T"], block: int) -> Bool[np.ndarray, "folds T"]:
    """Return which rows each fold holds out: blocks of measurements, dealt to the folds in turn."""
    longest_block = max(1, int(is_measured.sum()) // (LEAST_BLOCKS * FOLDS))
    measurement_numbers = np.cumsum(is_measured) - 1
    block_numbers = measurement_numbers // min(block, longest_block)
    fold_of_row = block_numbers % FOLDS
    return fold_of_row == np.arange(FOLDS)[:, None]


def surprise(model: Model, posterior: Posterior, y: Float[Array, "T ny"]) -> Float[Array, ""]:
    """Return minus the log predictive density of the entries of y that the posterior has not seen.

    Each row is predicted by itself, so the correlation between held-out rows is ignored.
    """
    predicted_y, signal_cov = model._measure(posterior.mean, posterior.cov)
    if posterior.lasting is not None:  # the Gauss-Markov errors are predicted too
        predicted_y = predicted_y + posterior.lasting.mean
        signal_cov = posterior.lasting._measured_cov
    is_held_out = ~jnp.isnan(y) & ~posterior.observed
    errors = jnp.where(is_held_out, wrap(jnp.nan_to_num(y) - predicted_y, model.angles), 0)
    S = signal_cov + posterior.R.effective
    z, half_log_dets = lax.map(_standardised, (errors, S, is_held_out))

    # Entries that share one Student-t weight have a joint density, of dimension d.
    squares = z**2
    d = is_held_out.astype(y.dtype)
    has_one_weight_a_row = posterior.R.weights.ndim == 1
    if has_one_weight_a_row:
        squares = squares.sum(axis=1)
        d = d.sum(axis=1)
    if posterior.R.tail_dof is None:
        return half_log_dets.sum() + jnp.sum(squares + d * jnp.log(2 * jnp.pi)) / 2
    dof = jnp.array(jnp.minimum(posterior.R.tail_dof, GAUSSIAN_DOF), ndmin=d.ndim)
    return half_log_dets.sum() - log_t_density(squares, d, dof).sum()


def _standardised(
    row: tuple[Float[Array, " ny"], Float[Array, "ny ny"], Bool[Array, " ny"]],
) -> tuple[Float[Array, " ny"], Float[Array, ""]]:
    """Return L⁻¹ e and log det L, where L Lᵀ = S is the covariance of a row's held-out errors e."""
    error, S, is_held_out = row
    L = cholesky(restrict(fortify(S), is_held_out))
    return solve_lower(L, error), jnp.log(diagonal(L)).sum()
