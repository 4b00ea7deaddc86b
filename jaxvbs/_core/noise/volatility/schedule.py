"""The steps at which each block is measured, and the times between them.

This is the same in every sweep, so `Volatility.precompute` finds it once. Means and totals over the
series go through it, so that empty rows before the first measurement and after the last change
nothing that is learned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .prior import PerBlock, PerStep


class Schedule(NamedTuple):
    """When each block is measured. One column stands for all blocks, if they cannot differ.

    Attributes:
        informed: 1 at the steps where the measurements say anything about the block, or else 0.
        inside: 1 for the transitions between the first informed step and the last, or else 0.
        intervals: The time from each step to the next.
        period: The mean time between two informed steps, or 1 if they span no time.
        periods: The count of such times, which is at least 1.
    """

    informed: Float[Array, "T #blocks"]
    inside: Float[Array, "T #blocks"]
    intervals: Float[Array, "T 1"]
    period: Float[Array, " #blocks"]
    periods: Float[Array, " #blocks"]

    @classmethod
    def from_steps(
        cls, is_informed: Bool[Array, "T #blocks"], intervals: Float[Array, "T 1"]
    ) -> "Schedule":
        dtype = intervals.dtype
        index = jnp.arange(len(is_informed))[:, None]
        first = jnp.where(is_informed, index, len(index)).min(axis=0, keepdims=True)
        last = jnp.where(is_informed, index, 0).max(axis=0, keepdims=True)
        inside = ((first <= index) & (index < last)).astype(dtype)
        duration = (inside * intervals).sum(axis=0)
        periods = jnp.maximum(is_informed.astype(dtype).sum(axis=0) - 1, 1)
        period = jnp.where(duration > 0, duration / periods, 1)
        return cls(is_informed.astype(dtype), inside, intervals, period, periods)

    def mean(self, values: PerStep) -> PerBlock:
        """Return the mean over the informed steps, or zero if there are none."""
        return (self.informed * values).sum(axis=0) / jnp.maximum(self.informed.sum(axis=0), 1)

    def total(self, values: PerStep) -> PerBlock:
        """Return the sum over the transitions that are `inside`."""
        return (self.inside * values).sum(axis=0)

    def log_total(self, rate: PerBlock) -> PerBlock:
        """Return the log of a rate's total over the series. The rate is for a unit of time."""
        return jnp.log(rate * self.period * self.periods)
