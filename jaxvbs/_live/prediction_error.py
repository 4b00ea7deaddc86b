"""Learning the sizes of `Drifting` noise by the recursive prediction-error method.

See Ljung and Söderström (1983). One prediction error cannot tell Q from R. The filter's own
derivatives in the log sizes h can, as they remember how earlier gains shaped this error. From them
come each row's score s and Fisher information I. With the discount λ, each row then takes one
Gauss-Newton step:

    H ← λ H + I,    h ← h + (H + RIDGE)⁻¹ s.

Two rules speed this up where it would be slow. A size whose scores keep one sign is wrong, and what
was known of it is forgotten faster. Where a sensor's errors keep one sign, Q is made to grow.

The constants were chosen on the simulations of `benchmarks/tracking.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._core.algebra import (
    BlockDiagonal,
    Layout,
    Matrices,
    diagonal,
    dot,
    inverse,
    outer,
    plus_diagonal,
    rescaled,
)
from .._core.kalman.filter import Innovation, Moments, fisher_information

RIDGE = 1.0
"""Information that is always added on each size, which calms the first steps."""

LONGEST_STEP = 0.7
"""Of a log size, in one Gauss-Newton step. It is a factor of about 2 on a variance."""

SCORE_DISCOUNT = 0.97
"""A size's scores are summed with this discount, to give their trend."""

WRONG_SIZE_DEVIATIONS = 3.0
"""A trend that lies this many standard deviations from zero shows that the size is wrong."""

WRONG_SIZE_DISCOUNT = 0.7
"""It takes the place of λ, for the information on a size that is wrong."""

ERROR_DISCOUNT = 0.85
"""A sensor's standardised prediction errors are summed with this discount."""

LARGEST_ERROR = 2
"""Each of those errors is clipped at this many deviations, so that no single one fills the sum."""

ONE_SIDED_SUM = 7.5
"""Beyond this sum, which is four of its standard deviations, the errors count as one-sided."""

CATCH_UP_STEP = 2 * LONGEST_STEP
"""What a log size of Q grows by, in each row in which it is blamed for one-sided errors."""


class Sizes(NamedTuple):
    """The discounted sizes: first those of Q, and then those of R. It is part of the stored state.

    Attributes:
        log: The log sizes h.
        information: H. For many sensors it is a `BlockDiagonal`.
        trend: The discounted sum of each size's scores.
        trend_variance: The variance that this sum would have if the size were right.
    """

    log: Float[Array, " p"]
    information: Matrices
    trend: Float[Array, " p"]
    trend_variance: Float[Array, " p"]

    @classmethod
    def start(cls, count: int, dtype: DTypeLike, layout: Layout | None = None) -> "Sizes":
        """Return sizes of which nothing is known. With a layout, H holds only those blocks."""
        zeros = jnp.zeros(count, dtype)
        if layout is None:
            return cls(zeros, outer(zeros, zeros), zeros, zeros)
        blocks = outer(layout.grouped(zeros), layout.grouped(zeros))
        return cls(zeros, BlockDiagonal(blocks, layout), zeros, zeros)


class SizeDerivatives(NamedTuple):
    """The derivatives of one filter step in the log sizes.

    Attributes:
        slopes: Of the filtered state, with a leading axis of sizes.
        score: s, the slope of the row's log-likelihood.
        information: I, the row's Fisher information.
        Q_effects: The slope of each innovation's variance in each log size of Q.
    """

    slopes: Moments
    score: Float[Array, " p"]
    information: Matrices
    Q_effects: Float[Array, "Q_sizes ny"]


def score_and_information(
    innovation: Innovation, slopes: Innovation, weights: Float[Array, " #ny"]
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """Return one row's score and Fisher information, from its innovation's slopes in the p sizes.

    The Student-t weights ω make an outlier count less. With r = F⁻¹ (√ω v), the score is

        sᵢ = ½ tr(∂ᵢF (r rᵀ - F⁻¹)) - ∂ᵢvᵀ (√ω r).
    """
    F_inverse = innovation.F_inverse
    root_weights = jnp.sqrt(weights)
    r = dot(F_inverse, root_weights * innovation.v)
    score = jnp.sum(slopes.F * (outer(r, r) - F_inverse)[None], axis=(1, 2)) / 2
    score -= dot(slopes.v, root_weights * r)
    return score, fisher_information(innovation, slopes)


def gauss_newton_step(sizes: Sizes, row: SizeDerivatives, discount: Float[Array, " p"]) -> Sizes:
    """Return the sizes after one more row."""
    trend = SCORE_DISCOUNT * sizes.trend + row.score
    trend_variance = SCORE_DISCOUNT**2 * sizes.trend_variance + diagonal(row.information)
    is_wrong = trend**2 > WRONG_SIZE_DEVIATIONS**2 * trend_variance

    # Each size has its own discount, so H is scaled by its root from both sides.
    root_discounts = jnp.sqrt(jnp.where(is_wrong, WRONG_SIZE_DISCOUNT, discount))
    information = rescaled(sizes.information, root_discounts) + row.information
    with_ridge = plus_diagonal(information, jnp.full_like(row.score, RIDGE))
    step = dot(inverse(with_ridge), row.score)
    log_sizes = _within_precision(sizes.log + jnp.clip(step, -LONGEST_STEP, LONGEST_STEP))
    return Sizes(log_sizes, information, trend, trend_variance)


def sum_errors(
    error_sums: Float[Array, " ny"], innovation: Innovation, observed: Bool[Array, " ny"]
) -> tuple[Float[Array, " ny"], Bool[Array, " ny"]]:
    """Return each sensor's discounted sum of errors, and whether the filter is falling behind it.

    It is falling behind if the errors have been one-sided, and this row's lies on the same side.
    """
    standardised = innovation.v / jnp.sqrt(diagonal(innovation.F))
    errors = jnp.clip(standardised, -LARGEST_ERROR, LARGEST_ERROR)
    error_sums = jnp.where(observed, ERROR_DISCOUNT * error_sums + errors, error_sums)
    is_behind = observed & (jnp.abs(error_sums) > ONE_SIDED_SUM) & (error_sums * errors > 0)
    return error_sums, is_behind


def catch_up(
    old: Sizes, new: Sizes, is_behind: Bool[Array, " ny"], Q_effects: Float[Array, "Q_sizes ny"]
) -> Sizes:
    """Return the `new` sizes, overruled where the filter is falling behind a sensor.

    The sizes of Q that have over half of the greatest effect on that sensor then grow from their
    `old` values, and no size of R may grow. A Q that is far too small has no slope, so the gradient
    alone would put the motion down to the sensor's noise.
    """
    effects = jnp.abs(Q_effects)
    is_blamed_by = is_behind[None] & (effects > effects.max(axis=0, keepdims=True) / 2)
    is_blamed = is_blamed_by.any(axis=1)
    Q_count = len(is_blamed)

    not_grown = jnp.where(is_behind.any(), jnp.minimum(new.log, old.log), new.log)
    grown = _within_precision(old.log[:Q_count] + CATCH_UP_STEP)
    Q_log_sizes = jnp.where(is_blamed, grown, new.log[:Q_count])
    return new._replace(log=jnp.concatenate([Q_log_sizes, not_grown[Q_count:]]))


def _within_precision(log_sizes: Float[Array, " p"]) -> Float[Array, " p"]:
    """Keep each standard deviation within a factor of 1 / eps of its reference.

    Noise-free data would shrink the sizes without end.
    """
    limit = -2 * jnp.log(jnp.finfo(log_sizes.dtype).eps)
    return jnp.clip(log_sizes, -limit, limit)
