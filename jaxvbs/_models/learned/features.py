"""What the network sees of a column, and of each pass of the smoother over it.

An *odd* feature changes sign with y, and an *even* one does not. The network makes the odd ones
even in its first layer, so the result for -y is exactly minus that for y. Each odd feature is
handed over twice: `compressed`, and as its `magnitude` among the even ones.

Of a pass, the network sees what a conjugate update would use. For each of the four noises, with its
variance Σ and the disturbance smoother's r and N, that is

    z = r / √N,                   the standardised disturbance,
    f = Σ N,                      the freedom: the fraction of the noise that the data reveal,
    sum(f z²) / sum(f),           the factor by which MacKay's update would change its size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.algebra import diagonal, running_median
from ..._core.kalman.disturbances import smooth_disturbances
from ..._core.kalman.system import System
from ..._core.tracing import loops
from ..column import LEAST_GAP, Column, shifted
from .layers import compressed, magnitude

MEDIAN_WIDTH = 5
"""The count of entries in each running median of the values."""

MEDIAN_STRIDES = 1, 3, 8, 20
"""Their strides. Each median is taken over the one before, and the last sees past a burst of 50."""

SLOPE_WIDTH = 7
"""The count of changes whose running median is the local slope. An outlier spoils two of them."""

LONGEST_EXTRAPOLATION = 5
"""In periods: the local slope is not followed for longer than this into a gap."""

LEAST_PRECISION = 1e-12
"""It is added to an N that is divided by, as a noise that no measurement sees has N = 0."""

# The counts of features that `data_features` and `pass_features` return.
DATA_ODD = 17
DATA_EVEN = 21
PASS_ODD = 6
PASS_EVEN = 10
PASS_OVERALL = 8


class Features(NamedTuple):
    """A network's inputs for each measurement, or for one."""

    odd: Float[Array, "*T _"]
    even: Float[Array, "*T _"]


def data_features(column: Column) -> tuple[Features, Float[Array, ""]]:
    """Return the features that no sweep changes, and the local slope at the start.

    They say how far each value departs from its surroundings, at several scales, and how it was
    sampled. The column's values are in roughnesses.
    """
    values = column.values
    changes = column.changes
    is_measured = column.mask()

    slopes_to_next = shifted(changes / jnp.maximum(column.gaps, 10 * LEAST_GAP), -1)
    slopes = running_median(slopes_to_next, column.size - 1, SLOPE_WIDTH)
    # A jump is the part of a change that the local slope does not explain.
    has_previous = column.mask(first=1)
    explained = shifted(slopes, 1) * jnp.minimum(column.gaps, LONGEST_EXTRAPOLATION)
    jumps = jnp.where(has_previous, changes - explained, 0)
    departures = _departures(column, jumps)

    centred = values - jnp.mean(values, where=is_measured)
    spread = jnp.sqrt(jnp.mean(centred**2, where=is_measured) + 1e-2)
    local_shape = jumps, shifted(jumps, -1), column.bends, slopes, 2 * centred / spread
    odd = jnp.hstack([departures, jnp.stack(local_shape, axis=1)])

    sampling = _sampling_features(column, changes)
    even = jnp.hstack([magnitude(odd), jnp.stack(sampling, axis=1)])
    return Features(compressed(odd), even), slopes[0]


def _departures(column: Column, jumps: Float[Array, " T"]) -> Float[Array, "T 12"]:
    """Return three departures of each measurement from its surroundings, at each of four scales.

    They are that of the value from its running median, the same for the sum of the jumps, and that
    of the value from the chord between two neighbours.
    """
    values = column.values
    # On a steep slope the values are their own running median, but the sum of the jumps is not.
    signals = jnp.stack([values, jnp.cumsum(jumps)], axis=1)
    index = jnp.arange(len(values))
    last = column.size - 1

    def widen(
        medians: Float[Array, "T 2"], stride: Int[Array, ""]
    ) -> tuple[Float[Array, "T 2"], Float[Array, "T 3"]]:
        wider_medians = running_median(medians, column.size, MEDIAN_WIDTH, stride)
        reach = jnp.clip(jnp.minimum(index, last - index), 0, stride + 1)
        chord = (values[index - reach] + values[index + reach]) / 2
        return wider_medians, jnp.hstack([signals - wider_medians, (values - chord)[:, None]])

    _, by_scale = loops.scan(widen, signals, jnp.array(MEDIAN_STRIDES))
    return by_scale.swapaxes(0, 1).reshape(len(values), -1)


def _sampling_features(column: Column, changes: Float[Array, " T"]) -> list[Float[Array, " T"]]:
    """Return four even features of how each measurement was taken.

    They are the logs of the gaps before and after it, about how many of its two neighbours have the
    same value, and the log of its stated accuracy.
    """
    # A gap saturates at a thousand periods, and one of zero still has a log.
    log_gaps = jnp.log(column.gaps / (1 + column.gaps / 1e3) + 2 * LEAST_GAP)
    # This is near 1 for a change of under a hundredth of the roughness, and else near 0.
    sameness = 1 / (1 + 1e4 * changes**2)

    def from_second_on(feature: Float[Array, " T"]) -> Float[Array, " T"]:
        return jnp.where(column.mask(first=1), feature, 0)

    gap_before = from_second_on(log_gaps / 2)
    repeats_previous = from_second_on(sameness)
    gap_after = shifted(gap_before, -1)
    repeats = repeats_previous + shifted(repeats_previous, -1)
    return [gap_before, gap_after, repeats, jnp.log(column.accuracy)]


def pass_features(
    system: System, column: Column
) -> tuple[Features, Float[Array, " 8"], Float[Array, " T"]]:
    """Run the disturbance smoother, and return what it finds.

    Returns:
        The features of each measurement, those of the whole series, and the estimate of each
        measurement's whole error.
    """
    (r, N), (u, D) = smooth_disturbances(system)
    steps = system.steps
    # The four noises stand side by side: the white noise, and those that drive x, v and e.
    scores = jnp.hstack([u, r])
    precisions = jnp.maximum(jnp.hstack([D[:, 0], diagonal(N)]), 0)
    variances = jnp.hstack([steps.R[:, 0], diagonal(steps.Q)])
    is_measured = column.mask()[:, None]
    standardised = scores * lax.rsqrt(precisions + LEAST_PRECISION)
    freedom = jnp.minimum(variances * precisions, 1)

    errors = _smoothed_errors(system, u, r, variances)
    # u / D is the error of a measurement's prediction from all the others.
    left_out_errors = u[:, 0] / (precisions[:, 0] + LEAST_PRECISION)
    odd = jnp.hstack([standardised, jnp.stack([errors, left_out_errors], axis=1)])
    even = jnp.hstack([magnitude(odd), jnp.sqrt(freedom + 1e-4)])

    overall = _overall_features(standardised, freedom, is_measured, column.size)
    return Features(compressed(odd), even), overall, errors


def _smoothed_errors(
    system: System, u: Float[Array, "T 1"], r: Float[Array, "T 3"], variances: Float[Array, "T 4"]
) -> Float[Array, " T"]:
    """Return the posterior mean of each y - x: the white noise R u, plus the Gauss-Markov error e.

    That error follows from its smoothed noise, with no pass over the other states. With its entries
    of A, P0, Q and r,

        e[0] = P0 (u[0] + A[0] r[0]),    e[k+1] = A[k] e[k] + Q[k] r[k].
    """

    def advance(
        error: Float[Array, ""], step: tuple[Float[Array, ""], Float[Array, ""]]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        kept_fraction, smoothed_noise = step
        return kept_fraction * error + smoothed_noise, error

    kept = system.steps.A[:, 2, 2]
    first_error = system.P0[2, 2] * (u[0, 0] + kept[0] * r[0, 2])
    white = variances[:, 0] * u[:, 0]
    _, coloured = loops.scan(advance, first_error, (kept, variances[:, 3] * r[:, 2]))
    return white + coloured


def _overall_features(
    standardised: Float[Array, "T 4"],
    freedom: Float[Array, "T 4"],
    is_measured: Bool[Array, "T 1"],
    count: Int[Array, ""],
) -> Float[Array, " 8"]:
    """Return for each noise the log of MacKay's factor, and then the log of its mean freedom."""
    terms = jnp.hstack([freedom * standardised**2, freedom])
    # With the 0.1 on both sums, a noise of which nothing is seen gets a factor of 1.
    totals = jnp.where(is_measured, terms, 0).sum(axis=0) + 0.1
    log_fit, log_freedom = jnp.log(totals).reshape(2, 4)
    log_mean_freedom = log_freedom - jnp.log(count.astype(log_freedom.dtype) + 1)
    return jnp.concatenate([compressed(6 * (log_fit - log_freedom)), log_mean_freedom / 3 + 1])
