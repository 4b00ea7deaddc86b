"""One column of y without its missing rows, so that nothing depends on those."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.model.clock import gaps, typical_step

LEAST_GAP = 0.01
"""In periods. Slopes are taken over at least this, as times may repeat."""

LEAST_ROUGHNESS = 1e-4
"""Of the typical change. A noise-free line has none, and float32 could not resolve less."""

ROOT_MEAN = 0.822
"""The mean of √|z| for a standard normal z."""


class Column(NamedTuple):
    """The measurements come first in each array, and zeros after them."""

    values: Float[Array, " T"]
    gaps: Float[Array, " T"]  # the time since the measurement before, in periods
    accuracy: Float[Array, " T"]  # the relative standard deviation that was stated, or 1
    size: Int[Array, ""]
    period: Float[Array, ""]  # the typical time between measurements
    rows: Int[Array, " T"]  # for each measurement, its row
    latest: Int[Array, " T"]  # for each row, the measurement at or before it, or -1

    @classmethod
    def of(cls, y: Float[Array, " T"], dt: Array, accuracy: Float[Array, " T"]) -> "Column":
        present, index = ~jnp.isnan(y), jnp.arange(len(y))
        latest = jnp.cumsum(present) - 1
        rows = jnp.zeros_like(index).at[jnp.where(present, latest, len(y))].set(index, mode="drop")
        between, inside = gaps(dt, present), index <= latest[-1]
        period = typical_step(between)
        values, accuracy = jnp.where(inside, y[rows], 0), jnp.where(inside, accuracy[rows], 1)
        return cls(values, between / period, accuracy, latest[-1] + 1, period, rows, latest)

    def within(self, first: int = 0, spare: int = 0) -> Bool[Array, " T"]:
        """The measurements from `first` on, without the last `spare`."""
        index = jnp.arange(len(self.values))
        return (index >= first) & (index < self.size - spare)

    @property
    def changes(self) -> Float[Array, " T"]:
        """From the measurement before."""
        return jnp.where(self.within(1), self.values - shifted(self.values, 1), 0)

    @property
    def bends(self) -> Float[Array, " T"]:
        """Second divided differences, scaled so that white noise gives its standard deviation."""
        before = 1 / jnp.maximum(self.gaps, LEAST_GAP)
        after, slopes = shifted(before, -1), self.changes * before
        norm = jnp.sqrt(before**2 + (before + after) ** 2 + after**2)
        return jnp.where(self.within(1, 1), (shifted(slopes, -1) - slopes) / norm, 0)

    def roughness(self) -> Float[Array, ""]:
        """The size of white noise that would give such bends. It is positive for any data."""
        sizes = jnp.abs(jnp.stack([self.bends, self.changes]))
        # A mean of roots is nearly as robust as a median, and is continuous among exact zeros.
        roots = jnp.where(sizes > 0, jnp.sqrt(jnp.where(sizes > 0, sizes, 1)), 0).sum(axis=1)
        counts = jnp.maximum(jnp.stack([self.size - 2, self.size - 1]), 1).astype(roots.dtype)
        bend, change = (roots / counts / ROOT_MEAN) ** 2
        size = jnp.where(self.size > 2, bend + LEAST_ROUGHNESS * change, change)
        level = jnp.where(self.values[0] == 0, 1, jnp.abs(self.values[0]))
        return jnp.where(size > 0, size, LEAST_ROUGHNESS * level)


def shifted(array: Array, steps: int) -> Any:
    """So many steps later along the first axis, with zeros for what comes in."""
    steps = max(-len(array), min(steps, len(array)))
    margins = [(steps, -steps, 0)] + [(0, 0, 0)] * (array.ndim - 1)
    return lax.pad(array, jnp.zeros((), array.dtype), margins)
