"""One column of y without its missing rows, so that nothing depends on those."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._algebra import median
from .._model.times import gaps, typical_step

SPARE = 32
"""Empty entries after the last, so that a shifted array never wraps onto a measurement."""


class Column(NamedTuple):
    """The measurements come first in each array."""

    values: Float[Array, " n"]
    gaps: Float[Array, " n"]  # the time since the measurement before, in periods
    accuracy: Float[Array, " n"]
    size: Int[Array, ""]
    period: Float[Array, ""]  # the typical time between measurements
    latest: Int[Array, " T"]  # for each row, the measurement at or before it, or -1

    @classmethod
    def of(cls, y: Float[Array, " T"], dt: Array, accuracy: Float[Array, " T"]) -> "Column":
        present = ~jnp.isnan(y)
        (rows,) = jnp.nonzero(present, size=len(y) + SPARE, fill_value=-1)
        between = jnp.pad(gaps(dt, present), (0, SPARE))
        period = typical_step(between)
        return cls(
            jnp.where(rows >= 0, jnp.where(present, y, 0)[rows], 0),
            between / period,
            jnp.where(rows >= 0, accuracy[rows], 1),
            present.sum(),
            period,
            jnp.cumsum(present) - 1,
        )

    def within(self, first: int = 0, spare: int = 0) -> Bool[Array, " n"]:
        """The measurements from `first` on, without the last `spare`."""
        index = jnp.arange(len(self.values))
        return (index >= first) & (index < self.size - spare)

    @property
    def changes(self) -> Float[Array, " n"]:
        """From the measurement before."""
        return jnp.where(self.within(1), self.values - jnp.roll(self.values, 1), 0)

    @property
    def rounding(self) -> Float[Array, " n"]:
        """Smaller differences are constant stretches, which say nothing of size."""
        return 4 * jnp.finfo(self.values.dtype).eps * jnp.abs(lax.stop_gradient(self.values))

    def level_and_step(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Robustly: where the column starts, and its typical change."""
        level, sizes = median(self.values[:5], self.within()[:5]), jnp.abs(self.changes)
        step = median(sizes, sizes > self.rounding)
        return level, jnp.where(step > 0, step, jnp.where(level == 0, 1, jnp.abs(level)))
