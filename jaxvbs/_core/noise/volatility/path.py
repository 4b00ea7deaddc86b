"""The posterior of the path of log sizes, and the next values of its two rates.

The chain can tell a jump from drift, but resolves a size only to its grid. The walk resolves any
size, but knows no jumps. So the chain runs first, and the walk is given its jumps as known shifts.

Each learned rate then takes one step towards the peak of its posterior:

    rate ← rate (Σ observed + a) / (Σ expected + 2 a x / (1 + x)).

Here a is `RATE_PRIOR`, and x is the rate's total over the series. For the jumps, the sums are of
their posterior and their prior probabilities, as in EM. For the drift, they are of its squared
smoothed steps and of what its variance expects of them, as in MacKay's update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...time_loop import TimeLoop
from ..sites import softly_limited
from .chain import SPACING, Jumps, find_jumps
from .likelihood import SizeLikelihood
from .messages import next_step
from .prior import JUMP_DEVIATION, RATE_PRIOR, PerBlock, PerStep, Rates, Transitions
from .schedule import Schedule
from .walk import Walk, smooth_walk

HALF_RESOLVED_PRECISION = 24 / SPACING**2
"""At this precision of the log size, the grid is taken to resolve its posterior by half.

It is twice the precision of a value that is uniform over one cell of the grid.
"""

LONGEST_STEP = 2.0
"""The most that one sweep changes the log of a rate. A tighter limit is steadier, but slower."""


class Path(NamedTuple):
    """The posterior of each step's log size h.

    Attributes:
        transitions: The prior that it was found under.
        chain: The posterior on the grid, with the jumps.
        walk: The posterior given those jumps. Its mean is that of h itself.
    """

    transitions: Transitions
    chain: Jumps
    walk: Walk

    @property
    def variance(self) -> PerStep:
        """The variance of h, as the larger of the chain's and the walk's.

        The chain misses what is finer than its grid, and the walk misses the doubt about the jumps.
        """
        return jnp.maximum(self.chain.variance, self._walk_variance)

    @property
    def excess(self) -> PerStep:
        """log E[exp h] - E[h], as the larger of the two. The walk's is half of its variance."""
        return jnp.maximum(self.chain.excess, self._walk_variance / 2)

    @property
    def _walk_variance(self) -> PerStep:
        """The walk's prior is flat. So the precision of h after a jump is added, as a floor."""
        return 1 / (self.walk.precision + JUMP_DEVIATION**-2)

    def smoothing_shift(self, likelihood: SizeLikelihood) -> PerStep:
        """Return what to add to the mean of h, for the log size that the next sweep smooths with.

        A noise that is seen directly is weighed by its mean precision, as in variational Bayes,
        which shifts h by -variance / 2. A hidden noise adds its mean variance to the states', which
        would shift h by the excess. Half of that serves, as the sweeps feed it back.
        """
        seen_fraction = jnp.minimum(likelihood.freedom, 1)
        return ((1 - seen_fraction) * self.excess - seen_fraction * self.chain.variance) / 2

    def drift_step(self, schedule: Schedule, variance: PerBlock) -> PerBlock:
        """Return what to add to the log of the drift's `variance`, by MacKay's ratio.

        The walk alone would find too little drift, as the jumps that it is given have absorbed
        some. So the chain's score is used as far as the grid resolves the posterior. A score is
        half of the difference between a step's square and its expectation.
        """
        expected = self.transitions.variance * self.walk.N
        squares_by_walk = self.transitions.variance * self.walk.r**2
        squares_by_chain = expected + 2 * self.chain.drift_score
        resolved = 1 / (1 + (self.walk.precision / HALF_RESOLVED_PRECISION) ** 2)
        squares = resolved * squares_by_chain + (1 - resolved) * squares_by_walk
        return _rate_step(schedule, variance, observed=squares, expected=expected)

    def jump_step(self, schedule: Schedule, rate: PerBlock) -> PerBlock:
        """Return what to add to the log of the jumps' `rate`, by EM."""
        return _rate_step(
            schedule, rate, observed=self.chain.probability, expected=self.transitions.probability
        )


def smooth_path(
    loop: TimeLoop, likelihood: SizeLikelihood, schedule: Schedule, rates: Rates
) -> Path:
    """Return the posterior of the log sizes under these rates, by the chain and then the walk."""
    transitions = rates.over(schedule.intervals)
    typical = schedule.mean(likelihood.log_size)
    jumps = find_jumps(loop, likelihood, typical, transitions)

    # The walk is that of h - anchor, and takes the likelihood as Gaussian about the anchor. That
    # holds only near the peak. So the anchor is the last log size, kept near the chain's mean.
    anchor = jumps.mean + softly_limited(likelihood.log_size - jumps.mean, SPACING)
    slope, information = likelihood.slope_and_information(anchor)
    shift = jumps.change - (next_step(anchor) - anchor)
    # The chain knows a jump's height to about one spacing.
    variance = transitions.variance + jumps.probability * SPACING**2
    walk = smooth_walk(loop, slope, information, shift, variance)

    # The slope is linear in the size, so a long step would overshoot in its log. arcsinh keeps a
    # short step, and takes the log of a long one. With no information the size is the nominal one.
    mean = jnp.where(walk.precision > 0, anchor + jnp.arcsinh(walk.mean), 0)
    return Path(transitions, jumps, walk._replace(mean=mean))


def _rate_step(
    schedule: Schedule, rate: PerBlock, *, observed: PerStep, expected: PerStep
) -> PerBlock:
    """Return the log of the factor on a rate in the module's equation, within `LONGEST_STEP`."""
    numerator = jnp.maximum(schedule.total(observed), 0) + RATE_PRIOR
    expected_total = schedule.total(expected)
    prior_count = 2 * RATE_PRIOR * jax.nn.sigmoid(schedule.log_total(rate))
    return softly_limited(jnp.log(numerator / (expected_total + prior_count)), LONGEST_STEP)
