"""One column of y with its missing rows left out, so that no result depends on those rows.

Shapes must not depend on values. So the measurements are moved to the front of arrays that keep the
length T. Time is counted in *periods*: the median time between the column's measurements.

With the measurements y_i, and the gaps h_i that lead up to them, this module computes

    change_i  = y_i - y_(i-1)
    bend_i    = (b change_(i+1) - a change_i) / √(a² + (a + b)² + b²),  a = 1 / h_i, b = 1 / h_(i+1)
    roughness = (mean √|bend_i| / E √|z|)²,                             z ~ N(0, 1)

For a straight line under white noise of deviation σ, each bend has the deviation σ, however uneven
the gaps are. So the roughness is a robust estimate of σ. The learned update counts y in it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._core.model.clock import gaps, typical_step

LEAST_GAP = 0.01
"""The shortest time, in periods, over which a slope is taken. Times may repeat."""

LEAST_ROUGHNESS = 1e-4
"""The least roughness, as a fraction of the typical change.

A noise-free line has no roughness, and float32 could not resolve less than this.
"""

MEAN_ROOT_OF_NORMAL = 0.822
"""E √|z| for a standard normal z."""


class Column(NamedTuple):
    """The measurements of one column, in order, followed by padding.

    Attributes:
        values: The measurements, and then zeros.
        gaps: The time since the measurement before, in periods. It is zero for the first, and in
            the padding.
        accuracy: The relative standard deviation that was stated, or 1.
        size: The count of measurements.
        period: The median time between measurements, in the unit of the times.
        rows: For each measurement, its row in y.
        latest: For each row of y, the index of the measurement at or before it, or -1.
    """

    values: Float[Array, " T"]
    gaps: Float[Array, " T"]
    accuracy: Float[Array, " T"]
    size: Int[Array, ""]
    period: Float[Array, ""]
    rows: Int[Array, " T"]
    latest: Int[Array, " T"]

    @classmethod
    def of(
        cls, y: Float[Array, " T"], dt: Float[Array, "*K"], accuracy: Float[Array, " T"]
    ) -> "Column":
        """Return the column of the values in y that are not NaN. The rows are `dt` apart."""
        is_present = ~jnp.isnan(y)
        index = jnp.arange(len(y))
        latest = jnp.cumsum(is_present) - 1
        # A missing row is sent to a place past the end, where the scatter drops it.
        no_rows = jnp.zeros_like(index)
        places = jnp.where(is_present, latest, len(y))
        rows = no_rows.at[places].set(index, mode="drop")
        time_between = gaps(dt, is_present)
        is_measurement = index <= latest[-1]
        period = typical_step(time_between)
        values = jnp.where(is_measurement, y[rows], 0)
        stated_accuracy = jnp.where(is_measurement, accuracy[rows], 1)
        return cls(
            values=values,
            gaps=time_between / period,
            accuracy=stated_accuracy,
            size=latest[-1] + 1,
            period=period,
            rows=rows,
            latest=latest,
        )

    def mask(self, first: int = 0, spare: int = 0) -> Bool[Array, " T"]:
        """Return a mask of the measurements from the index `first` on, less the last `spare`."""
        index = jnp.arange(len(self.values))
        return (index >= first) & (index < self.size - spare)

    @property
    def changes(self) -> Float[Array, " T"]:
        """The change from the measurement before, or zero where there is none."""
        return jnp.where(self.mask(first=1), self.values - shifted(self.values, 1), 0)

    @property
    def bends(self) -> Float[Array, " T"]:
        """Second divided differences, scaled so that white noise gives its standard deviation."""
        rate_before = 1 / jnp.maximum(self.gaps, LEAST_GAP)
        rate_after = shifted(rate_before, -1)
        slopes = self.changes * rate_before
        norm = jnp.sqrt(rate_before**2 + (rate_before + rate_after) ** 2 + rate_after**2)
        has_two_neighbours = self.mask(first=1, spare=1)
        return jnp.where(has_two_neighbours, (shifted(slopes, -1) - slopes) / norm, 0)

    def roughness(self) -> Float[Array, ""]:
        """Return the standard deviation of white noise that would give these bends.

        It is positive for any data. Two measurements have no bend, so their change stands in. A
        constant column gets a small fraction of its level, or of 1 if that is zero.
        """
        magnitudes = jnp.abs(jnp.stack([self.bends, self.changes]))
        # A mean of roots is nearly as robust as a median, and is continuous among exact zeros.
        roots = jnp.where(magnitudes > 0, jnp.sqrt(jnp.where(magnitudes > 0, magnitudes, 1)), 0)
        sums = roots.sum(axis=1)
        counts = jnp.maximum(jnp.stack([self.size - 2, self.size - 1]), 1).astype(sums.dtype)
        typical_bend, typical_change = (sums / counts / MEAN_ROOT_OF_NORMAL) ** 2
        has_bends = self.size > 2
        deviation = jnp.where(
            has_bends, typical_bend + LEAST_ROUGHNESS * typical_change, typical_change
        )
        level = jnp.where(self.values[0] == 0, 1, jnp.abs(self.values[0]))
        return jnp.where(deviation > 0, deviation, LEAST_ROUGHNESS * level)


def shifted(array: Shaped[Array, "T *shape"], steps: int) -> Shaped[Array, "T *shape"]:
    """Return the array delayed along its first axis: result[i] = array[i - steps], or else zero."""
    delay = max(-len(array), min(steps, len(array)))
    margins = [(delay, -delay, 0)] + [(0, 0, 0)] * (array.ndim - 1)  # a negative margin cuts
    return lax.pad(array, jnp.zeros((), array.dtype), margins)
