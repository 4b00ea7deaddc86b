"""What the causal update keeps of a column's past, and what it sees in a new measurement.

The live filter cannot take its units from the whole series, so it keeps running ones. The period is
a geometric mean of the times between measurements, and the roughness one of their distances from
the line through the two before. The n-th value enters such a mean by

    unit ← unit (value / unit) ** max(1 / n, LEAST_WEIGHT).

Beside the units, it keeps the last three changes in y, the largest spike and level shift, and the
changes' autocorrelation. The cell's features are those, in the units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..column import LEAST_GAP
from .features import Features
from .layers import compressed, magnitude

# The counts of features that `Recent.features` returns.
RECENT_ODD = 12
RECENT_EVEN = 26

# The places in `Recent.counts`. Each count is that of the values behind one of the `Units`.
MEASUREMENTS = 0
CHANGES = 1
TIME_STEPS = 2

GREATEST_COUNT = 1e3
"""The counts stop here. No weight or feature tells greater ones apart."""

LEAST_WEIGHT = 0.03
"""The least weight of a new value in a running unit, which so remembers some 30 of them."""

WINDOWS = 30, 400
"""The counts of changes over which their autocorrelation is averaged: a short and a long one."""

PEAK_FADING = 0.997
"""The factor on the largest spike and level shift at each measurement. They halve in some 230."""

GREATEST_STRETCH = 3
"""The last change is extrapolated to at most this many times its size."""

GREATEST_FEATURE = 1e9
"""In roughnesses. A feature is clipped here, so that its square stays within float32."""


class Units(NamedTuple):
    """The frame that a column's state is stated in. A unit is zero until it is known.

    Attributes:
        origin: The latest measurement, from which x counts.
        roughness: The unit of length.
        period: The unit of time.
    """

    origin: Float[Array, ""]
    roughness: Float[Array, ""]
    period: Float[Array, ""]


class Recent(NamedTuple):
    """One column's past, in the units of y and of the times. It is part of the stored state.

    Attributes:
        units: The running units.
        counts: Of the measurements, of the changes in them that were not zero, and of the times
            between them that were not zero.
        since: The time since the latest measurement.
        gap: The time between the latest measurement and the one before.
        changes: The last three changes in y, the latest first.
        peaks: The largest spike, a change that was undone at once, and the largest level shift.
        products: For each of `WINDOWS`, the means of a limited change times itself and times each
            of the two before it. They have no unit.
    """

    units: Units
    counts: Float[Array, " 3"]
    since: Float[Array, ""]
    gap: Float[Array, ""]
    changes: Float[Array, " 3"]
    peaks: Float[Array, " 2"]
    products: Float[Array, "2 3"]

    @classmethod
    def empty(cls, dtype: DTypeLike) -> "Recent":
        zero = jnp.zeros((), dtype)
        three_zeros = jnp.zeros(3, dtype)
        return cls(
            units=Units(zero, zero, zero),
            counts=three_zeros,
            since=zero,
            gap=zero,
            changes=three_zeros,
            peaks=three_zeros[:2],
            products=jnp.zeros((2, 3), dtype),
        )

    def after(self, y: Float[Array, ""], dt: Float[Array, ""]) -> "Recent":
        """Return the record after one more row, which comes dt after the last. y may be NaN."""
        is_seen = ~jnp.isnan(y)
        has_begun = self.counts[MEASUREMENTS] > 0
        origin = jnp.where(is_seen, y, self.units.origin)
        elapsed = jnp.where(has_begun, self.since + dt, 0)
        change = jnp.where(has_begun, origin - self.units.origin, 0)
        has_changed = change != 0
        has_time_step = is_seen & (elapsed > 0)
        increments = jnp.stack([is_seen, has_changed, has_time_step])
        counts = jnp.minimum(self.counts + increments, GREATEST_COUNT)

        period = _or_first_value(self.units.period, elapsed)
        period = _geometric_mean(period, elapsed, has_time_step, counts[TIME_STEPS])
        bend = self._bend(change, elapsed, period)
        roughness = _or_first_value(self.units.roughness, bend)
        roughness = _geometric_mean(roughness, bend, has_changed, counts[CHANGES])

        new_peaks = self._spike_and_shift(change, counts)
        changes = jnp.append(change, self.changes[:2])
        # The changes are limited, so that an outlier counts as one among many.
        limited = jnp.tanh(changes / or_one(roughness) / 4)
        weights = has_changed / jnp.clip(counts[CHANGES], 1, jnp.array(WINDOWS, origin.dtype))
        return Recent(
            units=Units(origin, roughness, period),
            counts=counts,
            since=jnp.where(is_seen, 0, elapsed),
            gap=jnp.where(is_seen, elapsed, self.gap),
            changes=jnp.where(is_seen, changes, self.changes),
            peaks=jnp.where(is_seen, jnp.maximum(PEAK_FADING * self.peaks, new_peaks), self.peaks),
            products=(
                self.products + weights[:, None] * (limited[0] * limited[None] - self.products)
            ),
        )

    def _bend(
        self, change: Float[Array, ""], elapsed: Float[Array, ""], period: Float[Array, ""]
    ) -> Float[Array, ""]:
        """Return the size of the noise that the new change shows, by how it differs from the last.

        The last change is stretched to the new gap. A thousandth of the new change is added, so
        that a noise-free line has a roughness too.
        """
        last_gap = jnp.maximum(self.gap, or_one(period) / GREATEST_STRETCH)
        stretch = jnp.minimum(elapsed / last_gap, GREATEST_STRETCH)
        departure = jnp.abs(change - self.changes[0] * stretch)
        return departure / (1 + stretch) + 1e-3 * jnp.abs(change)

    def _spike_and_shift(
        self, change: Float[Array, ""], counts: Float[Array, " 3"]
    ) -> Float[Array, " 2"]:
        """Return how much of the last change the new one shows to be a spike, and a level shift.

        The spike is the part that is undone. The shift is the part that stands alone, above the
        changes on both sides of it.
        """
        new_size = jnp.abs(change)
        last_size, earlier_size = jnp.abs(self.changes[:2])
        is_reversed = jnp.sign(change) * self.changes[0] < 0
        undone = jnp.where(is_reversed, jnp.minimum(new_size, last_size), 0)
        alone = jnp.maximum(last_size - new_size - earlier_size, 0)
        # A first value that stands alone lasted one row, as a spike does.
        is_third = counts[MEASUREMENTS] == 3
        return jnp.where(is_third, jnp.stack([alone, 0 * alone]), jnp.stack([undone, alone]))

    def features(self, is_seen: Bool[Array, ""], of_filter: Float[Array, " 7"]) -> Features:
        """Return the cell's features for the row that this record has just taken in.

        `of_filter` are the odd features of the filter's prediction, which join those of the data.
        """
        roughness = or_one(self.units.roughness)
        period = or_one(self.units.period)
        new, last, earlier = jnp.where(is_seen, self.changes, 0) / roughness
        of_changes = jnp.stack([new, last, new - last, new + last, new + last + earlier])
        odd = jnp.clip(jnp.append(of_changes, of_filter), -GREATEST_FEATURE, GREATEST_FEATURE)

        gap_in_periods = jnp.where(is_seen, self.gap, self.since) / period
        log_gap = jnp.log(jnp.minimum(gap_in_periods, 1e3) + LEAST_GAP)
        # The last of these says that a value was repeated.
        sampling = jnp.stack([log_gap / 2, is_seen, is_seen & (new == 0)])
        log_counts = jnp.log(jnp.minimum(self.counts, 100) + 1) / 2 - 2
        peaks = magnitude(jnp.minimum(self.peaks / roughness, GREATEST_FEATURE))

        # White noise shows as a negative autocorrelation of the changes. Over the long window, that
        # times the root of the count says how surely.
        correlations = self.products[:, 1:] / (self.products[:, :1] + 1e-3)
        long_correlations = correlations[1]
        long_count = jnp.minimum(self.counts[CHANGES], WINDOWS[1])
        scores = compressed(long_correlations * jnp.sqrt(long_count + 1))

        even = magnitude(odd), sampling, log_counts, peaks, 2 * correlations.ravel(), 1.5 * scores
        return Features(compressed(odd), jnp.concatenate(even))


def _or_first_value(unit: Float[Array, ""], value: Float[Array, ""]) -> Float[Array, ""]:
    """Return the unit, or the value that it starts from if it is not yet known."""
    return jnp.where(unit > 0, unit, value)


def _geometric_mean(
    unit: Float[Array, ""],
    value: Float[Array, ""],
    is_counted: Bool[Array, ""],
    count: Float[Array, ""],
) -> Float[Array, ""]:
    """Return the running unit after this value, by the module's equation, if the value counts.

    A value counts as at most a million times the unit, and at least a millionth of it.
    """
    ratio = jnp.clip(jnp.where(is_counted, value, 1) / jnp.where(is_counted, unit, 1), 1e-6, 1e6)
    weight = jnp.maximum(1 / jnp.maximum(count, 1), LEAST_WEIGHT)
    return unit * ratio**weight


def or_one(unit: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the unit, or 1 where it is not yet known, so that it can be divided by."""
    return jnp.where(unit > 0, unit, 1)
