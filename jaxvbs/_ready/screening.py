"""What a column's differences show without any model: its roughness, excursions and leaps.

A *jump* is a change that the slope around it does not explain. An *excursion* is a jump that is
soon undone, as by an outlier or a burst of them. A *leap* is a large jump that is not.
`docs/method.md` gives the reason for each rule.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .. import _loops as loops
from .._algebra import median, running_median
from .column import Column

# No bound is a round number, which quantised values would meet exactly, or not, by rounding.
LARGE = 6.03
"""In standard deviations of the noise: no Gaussian series of any length goes so far."""

LONGEST = 20
"""An excursion of more measurements than this is taken for signal."""

ALIKE, SIMILAR, COMPARABLE = 1.503, 2.003, 3.003
"""Ratios of the jump that leaves to the jump that returns."""

SEVERAL = 4

WILD = 10.03
"""A column is wild if it has several bursts of so many standard deviations."""

CROWDED = 0.4
"""Bursts that fill more than this share of a series are its signal, as in a square wave."""

MAD = 0.6745
"""The median of the absolute value of a standard normal."""


class Screen(NamedTuple):
    """All are in the unit of y, and for each measurement unless they are scalars."""

    roughness: Float[Array, ""]  # white noise of this size would give the same second differences
    local: Float[Array, " n"]  # the same, nearby, and times the stated accuracy
    slopes: Float[Array, " n"]  # for a period
    suspects: Float[Array, " n"]  # the height of a large excursion that holds the measurement
    leaps: Float[Array, " n"]  # signed, from the measurement before
    ceiling: Float[Array, " n"]  # the most that the noise's standard deviation can be
    wild: Bool[Array, ""]
    calm: Bool[Array, " n"]  # whether a sharp turn there is likelier than a burst


@jax.jit
def screen(column: Column) -> Screen:
    roughness, local = roughness_of(column)
    noise = jnp.maximum(local, roughness) * column.accuracy
    local *= column.accuracy
    jumps = _Jumps.of(column, noise)

    zero, none = 0 * roughness, jnp.zeros(len(local), bool)
    first = _excursions(jumps, zero, 0 * local, none)
    # Where leaps are common, two of opposite sign may fall close together by chance.
    common = 2 * lax.top_k(jnp.abs(first.leaps), 2)[0][-1]
    crowded = jnp.sum(first.heights > LARGE * noise) > CROWDED * column.size
    common = jnp.where(crowded, jnp.inf, common)

    # Only a column that has bursts anyway gets the benefit of the doubt on small or calm ones.
    firm = jumps.between_plateaus()
    least, firm = jnp.stack([0 * local, 0 * local, 4.03 * local]), jnp.stack([firm, none, firm])
    found = jax.vmap(_excursions, (None, None, 0, 0))(jumps, common, least, firm)
    wild = found.bursts[0] > WILD * roughness
    heights = jnp.where(wild, found.heights[1], found.heights[2])
    leaps = jnp.where(wild, found.leaps[1], found.leaps[0])
    ceiling = jnp.where(
        wild, jnp.maximum(3 * local, 2 * heights), jnp.maximum(1.5 * local, heights)
    )
    suspects = jnp.where(heights > LARGE * noise, heights, 0)
    calm = ~wild | (_nearby(suspects > 0) == 0)
    return Screen(roughness, local, jumps.slopes, suspects, leaps, ceiling, wild, calm)


def _nearby(marks: Bool[Array, " n"]) -> Int[Array, " n"]:
    """Their count within two of the longest excursions."""
    total, index = jnp.cumsum(marks), jnp.arange(len(marks))
    last, first = (jnp.clip(index + side * 2 * LONGEST, 0, len(index) - 1) for side in (1, -1))
    return total[last] - total[first]


def roughness_of(column: Column) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """Second divided differences, scaled so that white noise gives its standard deviation."""
    before = 1 / jnp.maximum(column.gaps, 1e-3)
    after, slopes, a = jnp.roll(before, -1), column.changes * before, column.accuracy
    terms = before * jnp.roll(a, 1), (before + after) * a, after * jnp.roll(a, -1)
    bends = jnp.abs(jnp.roll(slopes, -1) - slopes) / jnp.sqrt(sum(t**2 for t in terms)) / MAD
    # A poor fix is often far off but smooth, so the better ones set the scale.
    good = jnp.log(a) < jnp.mean(jnp.log(a), where=column.within()) + 0.103
    whole = median(bends, good & column.within(1, 1) & (bends * a > column.rounding))
    _, step = column.level_and_step()
    whole = jnp.maximum(jnp.where(whole > 0, whole, step), step * jnp.finfo(a.dtype).eps ** 0.4)
    local = _long_median(jnp.roll(bends, -1), column.size - 2)
    local = local[jnp.clip(jnp.arange(len(a)) - 1, 0, jnp.maximum(column.size - 3, 0))]
    local = jnp.maximum(local, jnp.where(good, whole / 2, whole))
    return whole, jnp.where(column.size > 2, local, whole)


def _long_median(values: Float[Array, " n"], count: Int[Array, ""]) -> Float[Array, " n"]:
    """Nearly the running median of 35, at a fraction of its cost."""
    return running_median(running_median(values, count, 5), count, 7, stride=5)


class _Jumps(NamedTuple):
    """Entry i lies between the measurements i - 1 and i."""

    column: Column
    signed: Float[Array, " n"]
    slopes: Float[Array, " n"]  # over a long window
    bar: Float[Array, " n"]  # a larger jump is neither noise nor smooth motion

    @classmethod
    def of(cls, column: Column, noise: Float[Array, " n"]) -> "_Jumps":
        changes, gaps, count = column.changes, column.gaps, column.size - 1
        slopes = jnp.roll(changes / jnp.maximum(gaps, 0.1), -1)
        near, far = running_median(slopes, count, 5), _long_median(slopes, count)
        signed = jnp.where(column.within(1), changes - jnp.roll(near, 1) * gaps, 0)
        bar = LARGE * jnp.maximum(noise, jnp.roll(noise, 1)) * jnp.maximum(gaps, 1) ** 1.5
        return cls(column, signed, jnp.where(column.within(1), jnp.roll(far, 1), 0), bar)

    def pairs(self, length: Array | int, ratio: float) -> tuple[Bool[Array, " n"], Array, Array]:
        """Where a jump is undone `length` later, and the smaller and larger of the two."""
        back = jnp.roll(self.signed, -length)
        sizes = jnp.abs(self.signed), jnp.abs(back)
        low, high = jnp.minimum(*sizes), jnp.maximum(*sizes)
        return ((self.signed > 0) != (back > 0)) & (low * ratio > high), low, high

    def miss(self, length: Array) -> Float[Array, " n"]:
        """How far each value is from the one `length` before, carried on at the slope."""
        values, times = self.column.values, jnp.cumsum(self.column.gaps)
        travel = self.slopes * (times - jnp.roll(times, length))
        miss = jnp.abs(values - jnp.roll(values, length) - travel)
        return jnp.where(jnp.arange(len(values)) >= length, miss, jnp.inf)

    def between_plateaus(self) -> Bool[Array, " n"]:
        """The large jumps with calm on both sides, which their neighbours do not undo."""
        values, times = self.column.values, jnp.cumsum(self.column.gaps)
        index, large = jnp.arange(len(values)), jnp.abs(self.signed) > self.bar
        start = lax.cummax(jnp.where(large, index, 0))
        # For the stretch that each jump ends:
        start, length = jnp.roll(start, 1), index - jnp.roll(start, 1)
        travel = self.slopes * (jnp.roll(times, 1) - times[start])
        drift = jnp.abs(jnp.roll(values, 1) - values[start] - travel)
        left = jnp.abs(self.signed + self.signed[start])
        calm = (length > LONGEST) | ((length > 2) & (left > self.bar) & (left > 2 * drift))
        end = jnp.roll(lax.cummin(jnp.where(large, index, len(index) - 1), reverse=True), -1)
        return large & calm & calm[end]


class _Excursions(NamedTuple):
    heights: Float[Array, " n"]
    bursts: Float[Array, ""]  # the height that several long excursions reach
    leaps: Float[Array, " n"]


def _excursions(
    jumps: _Jumps,
    common: Float[Array, ""],
    least: Float[Array, " n"],
    firm: Bool[Array, " n"],
) -> _Excursions:
    """A long one is above `least`, has no `firm` jump, and if large is above `common`."""
    sizes, bar = jnp.abs(jumps.signed), jumps.bar
    index, count = jnp.arange(len(sizes)), jumps.column.size
    short = [(jumps.pairs(length, ALIKE)[0], length) for length in (1, 2)]
    spent = jnp.stack([pair | jnp.roll(pair, length) for pair, length in short]).any(axis=0)

    def heights_of(length: Array) -> Array:
        """Of the excursion of this length that starts at each measurement."""
        is_long = length > 2
        paired, low, high = jumps.pairs(length, COMPARABLE)
        # A lone outlier's jumps pair with each other, and never with a leap nearby.
        apart = (spent == jnp.roll(spent, -length)) & (low > least)
        apart &= ~firm & ~jnp.roll(firm, -length)
        # Nor does a leap pair with mere noise.
        apart &= (high <= bar) | ((low >= common) & ((low > bar) | (low * SIMILAR > high)))
        heights = jnp.where(paired & (apart | ~is_long), low, 0)
        # An error may build up slowly and end at once, back where the values were.
        returns = jnp.maximum(jumps.miss(length + 1), jumps.miss(length + 3)) * COMPARABLE < sizes
        returns &= (sizes > bar) & ((sizes > common) | ~is_long) & (length >= 2) & (length <= 10)
        returns &= ~firm
        heights = jnp.maximum(heights, jnp.roll(jnp.where(returns, sizes, 0), -length))
        # A sharp peak that decays is signal. At the ends, nothing tells.
        heights = jnp.where(is_long | (low * SIMILAR > high) | (low < bar), heights, 0)
        return jnp.where(~is_long & ((index == 0) | (index == count - length)), high, heights)

    def shorten(found: tuple, length: Array) -> tuple[tuple, None]:
        longer, covering, bursts, matched = found
        own = heights_of(length)
        longer = jnp.maximum(longer, own)
        covering = jnp.maximum(covering, jnp.roll(longer, length - 1))
        bursts = jnp.where(length > 2, longer, bursts)
        return (longer, covering, bursts, matched | (own > 0) | jnp.roll(own > 0, length)), None

    zeros = jnp.zeros_like(sizes)
    found, _ = loops.scan(shorten, (zeros, zeros, zeros, zeros > 0), jnp.arange(LONGEST, 0, -1))
    _, heights, bursts, matched = found
    several = lax.top_k(bursts, SEVERAL)[0][-1]
    # Among bursts, a leap is above them or far from them.
    alone = _nearby(sizes > bar) == 1
    leaps = jnp.where(~matched & (sizes > bar) & ((sizes > several) | alone), jumps.signed, 0)
    return _Excursions(heights, several, leaps)
