"""What the network sees of a column, and of each pass of the smoother over it.

An *odd* feature changes sign with y, and an *even* one does not. The network makes the odd ones
even in its first layer, so the result for -y is exactly minus that for y.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.algebra import diagonal, running_median
from ..._core.kalman.disturbances import smooth_disturbances
from ..._core.kalman.system import System
from ..._core.tracing import loops
from ..column import LEAST_GAP, Column, shifted
from .layers import compressed, magnitude

STRIDES = 1, 3, 8, 20
"""Of running medians of five, each over the one before. The last sees past a burst of 50."""

DATA_WIDTHS, PASS_WIDTHS = (17, 21), (6, 10, 8)
"""The counts of odd, even and overall features."""


class Features(NamedTuple):
    odd: Float[Array, "T _"]
    even: Float[Array, "T _"]


def of_data(column: Column) -> tuple[Features, Float[Array, ""]]:
    """Departures from the surroundings, at several scales, and the slope at the start."""
    values, changes, gaps, inside = column.values, column.changes, column.gaps, column.within()
    rates = shifted(changes / jnp.maximum(gaps, 10 * LEAST_GAP), -1)
    slopes = running_median(rates, column.size - 1, 7)
    jumps = jnp.where(column.within(1), changes - shifted(slopes, 1) * jnp.minimum(gaps, 5), 0)
    # On a steep slope the values are their own running median, but the sum of the jumps is not.
    both = jnp.stack([values, jnp.cumsum(jumps)], axis=1)
    index, last = jnp.arange(len(values)), column.size - 1

    def widen(medians: Array, stride: Array) -> tuple[Array, Array]:
        medians = running_median(medians, column.size, 5, stride)
        reach = jnp.clip(jnp.minimum(index, last - index), 0, stride + 1)
        chord = (values[index - reach] + values[index + reach]) / 2
        return medians, jnp.hstack([both - medians, (values - chord)[:, None]])

    departures = (
        loops.scan(widen, both, jnp.array(STRIDES))[1].swapaxes(0, 1).reshape(len(values), -1)
    )
    centred = values - jnp.mean(values, where=inside)
    spread = jnp.sqrt(jnp.mean(centred**2, where=inside) + 1e-2)
    plain = jumps, shifted(jumps, -1), column.bends, slopes, 2 * centred / spread
    odd = jnp.hstack([departures, jnp.stack(plain, axis=1)])

    spacing, repeated = jnp.log(gaps / (1 + gaps / 1e3) + 2 * LEAST_GAP), 1 / (1 + 1e4 * changes**2)
    spacing, repeated = (jnp.where(column.within(1), x, 0) for x in (spacing / 2, repeated))
    own = spacing, shifted(spacing, -1), repeated + shifted(repeated, -1), jnp.log(column.accuracy)
    even = jnp.hstack([magnitude(odd), jnp.stack(own, axis=1)])
    return Features(compressed(odd), even), slopes[0]


def of_pass(system: System, column: Column) -> tuple[Features, Float[Array, " 8"], Array]:
    """The disturbance smoother's findings: for each step, overall, and each measurement's error.

    The overall ones are MacKay's update of each noise's size, and the freedom behind it.
    """
    (r, N), (u, D), steps = *smooth_disturbances(system), system.steps
    pulls, precisions = jnp.hstack([u, r]), jnp.maximum(jnp.hstack([D[:, 0], diagonal(N)]), 0)
    variances, inside = jnp.hstack([steps.R[:, 0], diagonal(steps.Q)]), column.within()[:, None]
    standardised = pulls * lax.rsqrt(precisions + 1e-12)
    freedom = jnp.minimum(variances * precisions, 1)

    def decay(error: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return step[0] * error + step[1], error

    kept = steps.A[:, 2, 2]
    first = system.P0[2, 2] * (u[0, 0] + kept[0] * r[0, 2])
    errors = variances[:, 0] * u[:, 0]
    errors += loops.scan(decay, first, (kept, variances[:, 3] * r[:, 2]))[1]
    left_out = u[:, 0] / (precisions[:, 0] + 1e-12)  # the error of a prediction from all others
    odd = jnp.hstack([standardised, jnp.stack([errors, left_out], axis=1)])
    even = jnp.hstack([magnitude(odd), jnp.sqrt(freedom + 1e-4)])

    terms = jnp.hstack([freedom * standardised**2, freedom])
    fit, free = jnp.log(jnp.where(inside, terms, 0).sum(axis=0) + 0.1).reshape(2, 4)
    fraction = free - jnp.log(column.size.astype(free.dtype) + 1)
    overall = jnp.concatenate([compressed(6 * (fit - free)), fraction / 3 + 1])
    return Features(compressed(odd), even), overall, errors
