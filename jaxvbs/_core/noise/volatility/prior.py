"""The law of a block's log size h. From one step to the next,

    h' = h + drift ε             with the probability 1 - jumps,
    h' = μ + JUMP_DEVIATION ε    otherwise,

where ε is standard normal and μ is the block's typical log size. The first h is drawn as after a
jump. Over a time t, the drift's variance and the expected count of jumps are t times as large.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...algebra import safe_sqrt
from ...time_loop import TimeLoop

PerBlock = Float[Array, " blocks"]
PerStep = Float[Array, "T blocks"]

JUMP_DEVIATION = math.log(10)
"""The standard deviation of the log size after a jump. A thousandfold is three deviations."""

RATE_PRIOR = 0.5
"""The shape of the prior on a learned rate of jumps. That of the drift's variance is half of it.

The prior is on the rate's total over the series, as a count of jumps or as a variance. That total
is the ratio of two gamma variables of one shape, so it is free of units, and as likely below 1 as
above. The shape is worth half of one jump, or of one squared step of the drift. With less, drift
that is hard to see is too often taken for none.
"""


class Rates(NamedTuple):
    """How fast each block's log size changes, in a unit of time.

    Attributes:
        variance: The variance that the drift adds.
        jump_rate: The expected count of jumps.
    """

    variance: PerBlock
    jump_rate: PerBlock

    def over(self, intervals: Float[Array, "T 1"]) -> "Transitions":
        """Return the transitions that last these times. The jumps are a Poisson process."""
        return Transitions(
            variance=self.variance[None] * intervals,
            probability=-jnp.expm1(-self.jump_rate[None] * intervals),
        )


class Transitions(NamedTuple):
    """The law of the log size's change from each step to the next.

    Attributes:
        variance: The variance that the drift adds.
        probability: The probability of a jump.
    """

    variance: PerStep
    probability: PerStep


def log_rate_prior(log_total: PerBlock, shape: float) -> PerBlock:
    """Return the prior log-density of log x, where x is a rate's total over the series.

    x is the ratio of two gamma variables of the shape a. With the beta function B,

        p(log x) = x^a / ((1 + x)^2a B(a, a)).
    """
    log_beta = 2 * math.lgamma(shape) - math.lgamma(2 * shape)
    return shape * (log_total - 2 * jax.nn.softplus(log_total)) - log_beta


def draw_log_sizes(loop: TimeLoop, transitions: Transitions, key: PRNGKeyArray) -> PerStep:
    """Return one path of log sizes. It starts at the typical log size, which is taken as zero."""
    variance, probability = transitions
    step_key, jump_key = jax.random.split(key)
    normal = jax.random.normal(step_key, variance.shape, variance.dtype)
    has_jumped = jax.random.bernoulli(jump_key, probability)
    if not len(variance):  # The Q of a single row has no steps, so its path is empty.
        return variance

    # Both kinds of step have the form h' = a h + b, which can run in blocks of time.
    factors = (~has_jumped).astype(variance.dtype)
    terms = jnp.where(has_jumped, JUMP_DEVIATION, safe_sqrt(variance)) * normal

    def advance(h: PerBlock, step: tuple[PerBlock, PerBlock]) -> tuple[PerBlock, PerBlock]:
        factor, term = step
        return factor * h + term, h

    _, path = loop.discounted_sums(advance, jnp.zeros_like(terms[0]), (factors, terms))
    return path


def moments_ahead(
    mean: PerBlock, variance: PerBlock, transitions: Transitions
) -> tuple[PerStep, PerStep]:
    """Return the mean and the variance of h - μ after each transition, taken alone.

    Before it they are m and v. It has the drift's variance q and the jump's probability p, so

        m' = (1 - p) m,    v' = (1 - p) (v + q + p m²) + p JUMP_DEVIATION².

    Any drift after a jump is left out, as it is small beside the jump.
    """
    p = transitions.probability
    spread_without_jump = variance[None] + transitions.variance + p * mean[None] ** 2
    mean_ahead = (1 - p) * mean[None]
    variance_ahead = (1 - p) * spread_without_jump + p * JUMP_DEVIATION**2
    return mean_ahead, variance_ahead
