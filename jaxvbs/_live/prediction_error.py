"""Learning the sizes of the noise by the recursive prediction-error method.

See Ljung and Söderström (1983). One error cannot tell Q from R. The filter's own derivatives in
the sizes can, as they remember how earlier gains shaped this error. The constants were chosen on
the simulations of `benchmarks/tracking.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.algebra import (
    BlockDiagonal,
    Layout,
    diagonal,
    dot,
    inverse,
    outer,
    plus_diagonal,
    rescaled,
)
from .._core.kalman.filter import Innovation, Moments, fisher_information

RIDGE = 1.0
"""Information that is always added, which calms the first steps."""

REACH = 0.7
"""The largest step in log size."""

TREND, ALARM = 0.97, 3.0
"""Scores are summed with this discount. So many standard deviations show that a size is wrong."""

FORGET = 0.7
"""The discount on what is known of a size that is wrong."""

MEMORY, BEHIND = 0.85, 7.5
"""Errors are summed with this discount. Beyond this sum, four deviations, they are one-sided."""


class Sizes(NamedTuple):
    log: Float[Array, " p"]
    information: Any  # Float[Array, "p p"], or a `BlockDiagonal`
    trend: Float[Array, " p"]
    trend_variance: Float[Array, " p"]

    @classmethod
    def start(cls, count: int, dtype: jnp.dtype, layout: Layout | None = None) -> "Sizes":
        """With a layout, only those blocks of the information are kept."""
        zeros = jnp.zeros(count, dtype)
        if layout is None:
            return cls(zeros, outer(zeros, zeros), zeros, zeros)
        blocks = outer(layout.grouped(zeros), layout.grouped(zeros))
        return cls(zeros, BlockDiagonal(blocks, layout), zeros, zeros)


class Lesson(NamedTuple):
    """What one row says of the log sizes."""

    slopes: Moments  # of the filtered state, along a leading axis
    score: Float[Array, " p"]
    information: Float[Array, "p p"] | BlockDiagonal
    effects: Float[Array, "processes ny"]  # of each size of Q on each innovation's variance


def score(
    innovation: Innovation, slopes: Innovation, weights: Float[Array, " #ny"]
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The slope of one step's log-likelihood, and its information. `slopes` leads with p."""
    precision, root = innovation.F_inverse, jnp.sqrt(weights)
    pull = dot(precision, root * innovation.v)
    slope = jnp.sum(slopes.F * (outer(pull, pull) - precision)[None], axis=(1, 2)) / 2
    slope -= dot(slopes.v, root * pull)
    return slope, fisher_information(innovation, slopes)


def improve(sizes: Sizes, lesson: Lesson, discount: Array) -> Sizes:
    slope, information = lesson.score, lesson.information
    trend = TREND * sizes.trend + slope
    variance = TREND**2 * sizes.trend_variance + diagonal(information)
    kept = jnp.sqrt(jnp.where(trend**2 > ALARM**2 * variance, FORGET, discount))
    information = rescaled(sizes.information, kept) + information
    step = dot(inverse(plus_diagonal(information, jnp.full_like(slope, RIDGE))), slope)
    log = _bounded(sizes.log + jnp.clip(step, -REACH, REACH))
    return Sizes(log, information, trend, variance)


def trailing(
    lag: Float[Array, " ny"], innovation: Innovation, observed: Bool[Array, " ny"]
) -> tuple[Float[Array, " ny"], Bool[Array, " ny"]]:
    """The sum of each sensor's recent errors, and whether the filter is still falling behind."""
    z = jnp.clip(innovation.v / jnp.sqrt(diagonal(innovation.F)), -2, 2)
    lag = jnp.where(observed, MEMORY * lag + z, lag)
    return lag, observed & (jnp.abs(lag) > BEHIND) & (lag * z > 0)


def catch_up(
    old: Sizes, new: Sizes, behind: Bool[Array, " ny"], effects: Float[Array, "processes ny"]
) -> Sizes:
    """Where the filter trails, the sizes of Q with most effect on that sensor grow, and none of R.

    A Q that is far too small has no slope, and the gradient alone would call the motion noise.
    """
    effects = jnp.abs(effects)
    blamed = (behind[None] & (effects > effects.max(axis=0, keepdims=True) / 2)).any(axis=1)
    log = jnp.where(behind.any(), jnp.minimum(new.log, old.log), new.log)
    count = len(blamed)
    process = jnp.where(blamed, _bounded(old.log[:count] + 2 * REACH), new.log[:count])
    return new._replace(log=jnp.concatenate([process, log[count:]]))


def _bounded(log: Array) -> Array:
    """Noise-free data would shrink the sizes without end."""
    limit = -2 * jnp.log(jnp.finfo(log.dtype).eps)
    return jnp.clip(log, -limit, limit)
