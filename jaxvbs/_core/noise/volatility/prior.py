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
"""Of the log size after a jump. A thousandfold is three deviations."""

RATE_PRIOR = 0.5
"""A rate that is learned has this prior: its total x over the series, as a variance or as a count
of jumps, is the ratio of two gamma variables of one shape. It is then free of units, and as likely
below 1 as above. The shape is worth half of one jump, or of one squared step of the drift.
With less, drift that is hard to see is too often taken for none."""


class Rates(NamedTuple):
    """In a unit of time."""

    variance: PerBlock  # of the drift
    jump_rate: PerBlock  # the expected count of jumps

    def over(self, intervals: Float[Array, "T 1"]) -> "Transitions":
        return Transitions(
            variance=self.variance[None] * intervals,
            probability=-jnp.expm1(-self.jump_rate[None] * intervals),
        )


class Transitions(NamedTuple):
    """From each step to the next."""

    variance: PerStep  # of the drift
    probability: PerStep  # of a jump


def log_rate_prior(log_total: Array, shape: float) -> Array:
    """The log-density of the log of a ratio of two gamma variables, which have this shape."""
    normaliser = 2 * math.lgamma(shape) - math.lgamma(2 * shape)
    return shape * (log_total - 2 * jax.nn.softplus(log_total)) - normaliser


def draw_log_sizes(loop: TimeLoop, transitions: Transitions, key: PRNGKeyArray) -> PerStep:
    """One path, which starts at the typical log size, zero."""
    variance, probability = transitions
    step_key, jump_key = jax.random.split(key)
    normal = jax.random.normal(step_key, variance.shape, variance.dtype)
    jumped = jax.random.bernoulli(jump_key, probability)
    if not len(variance):  # a single row has no transition
        return variance
    kept = (~jumped).astype(variance.dtype)
    added = jnp.where(jumped, JUMP_DEVIATION, safe_sqrt(variance)) * normal

    def advance(h: PerBlock, step: tuple[PerBlock, PerBlock]) -> tuple[PerBlock, PerBlock]:
        kept, added = step
        return kept * h + added, h

    return loop.discounted_sums(advance, jnp.zeros_like(added[0]), (kept, added))[1]


def moments_ahead(
    mean: PerBlock, variance: PerBlock, transitions: Transitions
) -> tuple[PerStep, PerStep]:
    """The mean and variance of h - μ after each of these transitions, from those that it has now.

    Any drift after a jump is left out, as it is small beside the jump.
    """
    jumped = transitions.probability
    without_jump = variance[None] + transitions.variance + jumped * mean[None] ** 2
    return (1 - jumped) * mean[None], (1 - jumped) * without_jump + jumped * JUMP_DEVIATION**2
