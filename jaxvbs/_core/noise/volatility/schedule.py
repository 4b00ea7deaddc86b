"""When each block is measured. It is the same in every sweep."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .prior import PerBlock, PerStep


class Schedule(NamedTuple):
    """Empty rows before the first measurement and after the last change nothing that is learned."""

    informed: Float[Array, "T #blocks"]  # 1 where the measurements say anything of the block
    inside: Float[Array, "T #blocks"]  # 1 for the transitions between the first and the last such
    intervals: Float[Array, "T 1"]  # the time from each step to the next
    period: Float[Array, " #blocks"]  # the mean time between two informed steps
    periods: Float[Array, " #blocks"]  # their count

    @classmethod
    def of(cls, informed: Bool[Array, "T #blocks"], intervals: Float[Array, "T 1"]) -> "Schedule":
        dtype = intervals.dtype
        index = jnp.arange(len(informed))[:, None]
        first = jnp.where(informed, index, len(index)).min(axis=0, keepdims=True)
        last = jnp.where(informed, index, 0).max(axis=0, keepdims=True)
        inside = ((first <= index) & (index < last)).astype(dtype)
        duration = (inside * intervals).sum(axis=0)
        periods = jnp.maximum(informed.astype(dtype).sum(axis=0) - 1, 1)
        period = jnp.where(duration > 0, duration / periods, 1)
        return cls(informed.astype(dtype), inside, intervals, period, periods)

    def mean(self, x: PerStep) -> PerBlock:
        """Over the informed steps, or zero if there are none."""
        return (self.informed * x).sum(axis=0) / jnp.maximum(self.informed.sum(axis=0), 1)

    def total(self, x: PerStep) -> PerBlock:
        """Over the transitions that are `inside`."""
        return (self.inside * x).sum(axis=0)

    def log_total(self, rate: PerBlock) -> PerBlock:
        """The log of a rate for a unit of time, times the length of the series."""
        return jnp.log(rate * self.period * self.periods)
