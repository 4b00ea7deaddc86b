"""What the causal update keeps of a column's past, and what it sees in a new measurement."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..column import LEAST_GAP
from .features import Features
from .layers import compressed, magnitude

WIDTHS = 12, 26
"""The counts of odd and even features."""

RATE = 0.03
"""The least weight of a new measurement in the running units."""

WINDOWS = 30, 400
"""In changes: the lengths over which their autocorrelation is averaged."""

FADING = 0.997
"""Of the largest spike and level shift, at each measurement."""


class Units(NamedTuple):
    """The state counts from `origin`, in these. A unit is zero until it is known."""

    origin: Float[Array, ""]  # the latest measurement
    roughness: Float[Array, ""]
    period: Float[Array, ""]


class Recent(NamedTuple):
    """In the units of y and of time."""

    units: Units
    counts: Float[Array, " 3"]  # of measurements, of changes in them, and of time steps
    since: Float[Array, ""]  # the latest measurement
    gap: Float[Array, ""]  # before that
    changes: Float[Array, " 3"]  # the latest first
    peaks: Float[Array, " 2"]  # the largest change that was undone at once, and that was not
    products: Float[Array, "2 3"]  # the means of a change times itself and the two before

    @classmethod
    def empty(cls, dtype: Any) -> "Recent":
        zero, three = jnp.zeros((), dtype), jnp.zeros(3, dtype)
        return cls(
            Units(zero, zero, zero), three, zero, zero, three, three[:2], jnp.zeros((2, 3), dtype)
        )

    def after(self, y: Float[Array, ""], dt: Float[Array, ""]) -> "Recent":
        """y may be NaN."""
        (origin, roughness, period), seen, begun = self.units, ~jnp.isnan(y), self.counts[0] > 0
        y, since = jnp.where(seen, y, origin), jnp.where(begun, self.since + dt, 0)
        change = jnp.where(begun, y - origin, 0)
        moved, timed = change != 0, seen & (since > 0)
        counts = jnp.minimum(self.counts + jnp.stack([seen, moved, timed]), 1e3)
        period = _running(jnp.where(period > 0, period, since), since, timed, counts[2])
        stretch = jnp.minimum(since / jnp.maximum(self.gap, or_one(period) / 3), 3)
        size = jnp.abs(change - self.changes[0] * stretch) / (1 + stretch) + 1e-3 * jnp.abs(change)
        roughness = _running(jnp.where(roughness > 0, roughness, size), size, moved, counts[1])

        new, last, earlier = jnp.abs(change), *jnp.abs(self.changes[:2])
        undone = jnp.where(jnp.sign(change) * self.changes[0] < 0, jnp.minimum(new, last), 0)
        alone = jnp.maximum(last - new - earlier, 0)
        # A first value that stands alone lasted one row, as a spike does.
        peaks = jnp.where(counts[0] == 3, jnp.stack([alone, 0 * alone]), jnp.stack([undone, alone]))
        changes = jnp.append(change, self.changes[:2])
        # Bounded, so that an outlier counts as one change among many.
        signs = jnp.tanh(changes / or_one(roughness) / 4)
        weights = moved / jnp.clip(counts[1], 1, jnp.array(WINDOWS, y.dtype))
        return Recent(
            Units(y, roughness, period),
            counts,
            jnp.where(seen, 0, since),
            jnp.where(seen, since, self.gap),
            jnp.where(seen, changes, self.changes),
            jnp.where(seen, jnp.maximum(FADING * self.peaks, peaks), self.peaks),
            self.products + weights[:, None] * (signs[0] * signs[None] - self.products),
        )

    def features(self, seen: Bool[Array, ""], filtered: Float[Array, " 7"]) -> Features:
        """`filtered` are the filter's own odd features."""
        unit, period = or_one(self.units.roughness), or_one(self.units.period)
        new, last, earlier = jnp.where(seen, self.changes, 0) / unit
        odd = jnp.append(
            jnp.stack([new, last, new - last, new + last, new + last + earlier]), filtered
        )
        odd = jnp.clip(odd, -1e9, 1e9)
        spacing = jnp.log(
            jnp.minimum(jnp.where(seen, self.gap, self.since) / period, 1e3) + LEAST_GAP
        )
        flags = jnp.stack([spacing / 2, seen, seen & (new == 0)])
        youth = jnp.log(jnp.minimum(self.counts, 100) + 1) / 2 - 2
        peaks = magnitude(jnp.minimum(self.peaks / unit, 1e9))
        # White noise shows as a negative autocorrelation, and the count says how surely.
        correlations = self.products[:, 1:] / (self.products[:, :1] + 1e-3)
        scores = compressed(correlations[1] * jnp.sqrt(jnp.minimum(self.counts[1], WINDOWS[1]) + 1))
        even = magnitude(odd), flags, youth, peaks, 2 * correlations.ravel(), 1.5 * scores
        return Features(compressed(odd), jnp.concatenate(even))


def _running(unit: Array, size: Array, counted: Array, count: Array) -> Array:
    """A geometric mean, which forgets."""
    ratio = jnp.clip(jnp.where(counted, size, 1) / jnp.where(counted, unit, 1), 1e-6, 1e6)
    return unit * ratio ** jnp.maximum(1 / jnp.maximum(count, 1), RATE)


def or_one(unit: Array) -> Array:
    return jnp.where(unit > 0, unit, 1)
