"""The posterior of the path of log sizes, and the next values of its two rates.

The chain can tell a jump from drift, but resolves a size only to its grid. The walk resolves any
size, but knows no jumps. So the walk is given the chain's jumps as known shifts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...time_loop import TimeLoop
from ..sites import within
from .chain import SPACING, Jumps, find_jumps
from .likelihood import SizeLikelihood
from .messages import next_step
from .prior import JUMP_DEVIATION, RATE_PRIOR, PerBlock, PerStep, Rates, Transitions
from .schedule import Schedule
from .walk import Walk, smooth_walk

RESOLVED = 24 / SPACING**2
"""At this precision of the log size, which is twice that of one cell, the grid half resolves it."""

LONGEST_STEP = 2.0
"""Of a log rate, in one sweep."""


class Path(NamedTuple):
    transitions: Transitions
    chain: Jumps
    walk: Walk  # its mean is that of the log size

    @classmethod
    def of(
        cls, loop: TimeLoop, likelihood: SizeLikelihood, schedule: Schedule, rates: Rates
    ) -> "Path":
        transitions = rates.over(schedule.intervals)
        jumps = find_jumps(loop, likelihood, schedule.mean(likelihood.log_size), transitions)
        # The walk takes the likelihood as Gaussian about the last log size. That only holds near
        # the peak, so the point is kept near the chain's mean.
        anchor = jumps.mean + within(likelihood.log_size - jumps.mean, SPACING)
        slope, information = likelihood.slope_and_information(anchor)
        shift = jumps.change - (next_step(anchor) - anchor)
        # The chain knows a jump's height to about one spacing.
        variance = transitions.variance + jumps.probability * SPACING**2
        walk = smooth_walk(loop, slope, information, shift, variance)
        # The slope is linear in the size, and would overshoot in its log.
        mean = jnp.where(walk.precision > 0, anchor + jnp.arcsinh(walk.mean), 0)
        return cls(transitions, jumps, walk._replace(mean=mean))

    @property
    def variance(self) -> PerStep:
        """Of the log size. The chain misses what is finer than its grid, and the walk the jumps."""
        return jnp.maximum(self.chain.variance, self._walk_variance)

    @property
    def excess(self) -> PerStep:
        """Of the log of the mean size, over the mean log size."""
        return jnp.maximum(self.chain.excess, self._walk_variance / 2)

    @property
    def _walk_variance(self) -> PerStep:
        return 1 / (self.walk.precision + JUMP_DEVIATION**-2)

    def smoothing_shift(self, likelihood: SizeLikelihood) -> PerStep:
        """From the mean log size to the one to smooth with.

        A noise that is seen directly is weighed by its mean precision, as in variational Bayes. One
        that is hidden adds its mean variance to the states'. Half of that serves, as the sweeps
        feed it back.
        """
        seen = jnp.minimum(likelihood.freedom, 1)
        return ((1 - seen) * self.excess - seen * self.chain.variance) / 2

    def drift_step(self, schedule: Schedule, variance: PerBlock) -> PerBlock:
        """What to add to the log of the drift's `variance`.

        It is MacKay's ratio of the steps' squares to what their variance expects of them. The walk
        alone would find too little, as the jumps that it is given have absorbed some drift. So the
        chain's score is used as far as the grid resolves the posterior.
        """
        expected = self.transitions.variance * self.walk.N
        by_walk = self.transitions.variance * self.walk.r**2
        by_chain = expected + 2 * self.chain.drift_score
        resolved = 1 / (1 + (self.walk.precision / RESOLVED) ** 2)
        squares = resolved * by_chain + (1 - resolved) * by_walk
        return _rate_step(schedule, variance, squares, expected)

    def jump_step(self, schedule: Schedule, rate: PerBlock) -> PerBlock:
        """What to add to the log of the jumps' `rate`, by EM."""
        return _rate_step(schedule, rate, self.chain.probability, self.transitions.probability)


def _rate_step(
    schedule: Schedule, rate: PerBlock, observed: PerStep, expected: PerStep
) -> PerBlock:
    """The log of the ratio of their totals, with the counts that the rate's prior adds to each."""
    above = jnp.maximum(schedule.total(observed), 0) + RATE_PRIOR
    below = schedule.total(expected) + 2 * RATE_PRIOR * jax.nn.sigmoid(schedule.log_total(rate))
    return within(jnp.log(above / below), LONGEST_STEP)
