"""The scoring rules that the two losses are sums of. Each scores one column, and less is better.

With e an estimate less its truth, σ the standard deviation that is reported for it, z = 1.645, and
⟨·⟩ the mean over the chosen rows whose truth is not NaN:

    rms(e)            = √⟨e²⟩
    crps(e, σ)        = ⟨e (2 Φ(e / σ) - 1) + σ (2 φ(e / σ) - 1 / √π)⟩
    interval(e, σ)    = ⟨z σ + 10 max(|e| - z σ, 0)⟩
    miscoverage(e, σ) = ⟨max(0.9 u, -0.1 u)⟩,    u = log(|e| / (z σ))
    deviation(e, σ)   = ⟨log(1 + √(1 + e² / σ²))⟩

Φ and φ are the standard normal distribution and density. The first three have the unit of e, so the
losses take their logs or their ratios, and a noisy column counts no more than a clean one. The
last two have no unit. `ratio_loss` and `cross_entropy` state their own equations.

The interval score is that of Gneiting and Raftery (2007).
"""

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]
Rows = Float[Array, " T"]
RowMask = Bool[Array, " T"]

Ratios = Float[Array, " ny"]
"""For each column of a batch, the RMSE of the estimate over that of the raw data."""

Z_90 = 1.645
"""Half the width of a 90% interval, in standard deviations."""

GREATEST_Z = 10
"""The CRPS clips e / σ here. Beyond it, Φ and φ are as good as constant."""

# Each of these is added to a quantity that may be zero, before its root or its log is taken, or
# before it divides. A smaller one tells smaller values apart, but allows a steeper gradient.
MEAN_SQUARE_FLOOR = 1e-10
SCORE_FLOOR = 1e-5  # for a score in the unit of e: the root of the floor above
RELATIVE_ERROR_FLOOR = 1e-6  # for |e| / (z σ)
RAW_RMSE_FLOOR = 1e-4  # for the raw data's RMSE, in roughnesses
VARIANCE_FLOOR = 1e-9  # for a true variance or intensity, in roughnesses and periods

RATIO_FLOOR = 0.02
"""This is added to a ratio of RMSEs before its log, so that a ratio far below it gains no more."""

HARM_THRESHOLD = 1.01
"""The ratio of RMSEs above which a column counts as harmed. Returning y itself gives 1."""

HARM_SHARPNESS = 60
"""The penalty on harm sets in smoothly, over a range of ratios of about 1 over this."""

GAP_HALF_WEIGHT_ROWS = 10
"""The scores in a column's gaps get half their weight at this many rows, as fewer are chance."""

LOG_SIZE_TOLERANCE = 0.3
"""The σ of `deviation` for the log of a variance or a timescale that has no reported spread."""


class EstimationErrors:
    """The errors e of one column's estimates, with the scoring rules as methods.

    Attributes:
        is_scored: The rows that were chosen by `where`, and whose truth is not NaN.
        values: The estimate less the truth in those rows, and zero in the others.
        count: The number of those rows.
    """

    def __init__(self, estimate: Rows | Scalar, truth: Rows, where: RowMask | bool = True) -> None:
        self.is_scored = ~jnp.isnan(truth) & where
        self.values = jnp.where(self.is_scored, estimate - jnp.nan_to_num(truth), 0)
        self.count = self.is_scored.sum()

    def mean(self, terms: Rows) -> Scalar:
        """Return ⟨terms⟩, their mean over the scored rows, or zero if there are none."""
        return jnp.where(self.is_scored, terms, 0).sum() / jnp.maximum(self.count, 1)

    def rms(self) -> Scalar:
        """Return the root mean square error, √⟨e²⟩."""
        return jnp.sqrt(self.mean(self.values**2) + MEAN_SQUARE_FLOOR)

    def crps(self, std: Rows) -> Scalar:
        """Return the continuous ranked probability score of normal distributions of this width:

            ⟨e (2 Φ(e / σ) - 1) + σ (2 φ(e / σ) - 1 / √π)⟩.

        It trains both the estimate and the width, and grows only linearly with a gross error.
        """
        standardised = jnp.clip(self.values / std, -GREATEST_Z, GREATEST_Z)
        error_terms = self.values * (2 * norm.cdf(standardised) - 1)
        width_terms = std * (2 * norm.pdf(standardised) - jnp.pi**-0.5)
        return self.mean(error_terms + width_terms) + SCORE_FLOOR

    def interval_score(self, std: Rows) -> Scalar:
        """Return half the interval score of the 90% interval (Gneiting and Raftery, 2007):

            ⟨z σ + 10 max(|e| - z σ, 0)⟩.

        The 10 is 1 / α, for the fraction α = 0.1 that should lie outside. No gradient passes
        through e, so this trains only the width.
        """
        beyond = jax.nn.relu(jnp.abs(lax.stop_gradient(self.values)) - Z_90 * std)
        return self.mean(Z_90 * std + 10 * beyond) + SCORE_FLOOR

    def miscoverage(self, std: Rows) -> Scalar:
        """Return the quantile loss of the log of the 90% interval's width:

            ⟨max(0.9 u, -0.1 u)⟩,    u = log(|e| / (z σ)).

        It is least when 90% of the errors are inside. Every miss pulls equally on log σ, however
        near it is. No gradient passes through e, so this trains only the width.
        """
        relative_errors = jnp.abs(lax.stop_gradient(self.values)) / (Z_90 * std)
        log_excess = jnp.log(relative_errors + RELATIVE_ERROR_FLOOR)
        return self.mean(jnp.maximum(0.9 * log_excess, -0.1 * log_excess))

    def deviation(self, std: Rows) -> Scalar:
        """Return a robust measure of the errors, in standard deviations:

            ⟨log(1 + √(1 + e² / σ²))⟩.

        It is quadratic in a small error, and logarithmic in a large one. No gradient passes through
        σ, so this trains only the estimate.
        """
        standardised = self.values / lax.stop_gradient(std)
        return self.mean(jnp.log1p(jnp.sqrt(1 + standardised**2)))


def ratio_loss(ratio: Scalar, steepness: float, curvature: float = 0) -> Scalar:
    """Return the loss of ρ, the RMSE of an estimate over that of the raw data:

        1.2 log(1 + ρ) + 0.4 log(ρ + 0.02) + steepness h (1 + curvature h),
        h = log(1 + softplus(60 (ρ - 1.01)) / 60).

    The first term rewards an absolute fall in ρ, and the second a relative one, which still counts
    where ρ is small. The harm h is a smooth form of log(1 + max(ρ - 1.01, 0)). So making the data
    worse costs more than making them better gains.
    """
    excess = jax.nn.softplus(HARM_SHARPNESS * (ratio - HARM_THRESHOLD)) / HARM_SHARPNESS
    harm = jnp.log1p(excess)
    inaccuracy = 1.2 * jnp.log1p(ratio) + 0.4 * jnp.log(ratio + RATIO_FLOOR)
    return inaccuracy + steepness * harm * (1 + curvature * harm)


def cross_entropy(log_odds: Rows | Scalar, truth: Rows, where: RowMask | bool = True) -> Scalar:
    """Return the cross-entropy of the probability p that has these log odds, against the truth t:

        -⟨t log p + (1 - t) log(1 - p)⟩.

    It is least at p = t, so t may be a flag or any fraction. One value of p may serve all rows.
    """
    log_odds_by_row = log_odds + jnp.zeros_like(truth)
    terms = optax.sigmoid_binary_cross_entropy(log_odds_by_row, jnp.nan_to_num(truth))
    # These errors serve only to choose the rows: 0 * truth is NaN wherever the truth is.
    return EstimationErrors(terms, 0 * truth, where).mean(terms)
