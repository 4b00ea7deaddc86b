"""Whether a nonlinear fit has lost its track, which is to end in a wrong minimum of the cost.

On a wrong branch, the standardised residuals z are too large for a stretch, and change smoothly.
Noise that was merely understated is also too large, but white. So z² is measured against the white
part, half the mean square of its differences (von Neumann, 1941). For n residuals whose mean square
is s times that, the log of the likelihood ratio for a larger variance is

    n (s - 1 - log s) / 2.

A lost track misleads most sensors at once. An accelerometer that is shaken misleads only itself.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

WINDOWS = 16, 64, 256
"""The lengths of the stretches that are tried, in rows."""

STARTS_PER_WINDOW = 4
"""Each window overlaps the next of its length by three quarters."""

FALSE_ALARMS = 0.01
"""A bound on the share of right fits that are called lost. It is divided among the windows."""

LEAST_EXCESS = 1.5
"""A smaller s is an imperfect model and no wrong branch, however significant."""

MOST_UNDERSTATED = 100
"""A stated variance may be too small by this factor. Beyond it, even white residuals are a miss."""


class Stretch(NamedTuple):
    """The rows in which the fit is worst.

    Attributes:
        is_lost: Whether most of the sensors that were measured there are missed.
        rows: The first row and the last.
        is_missed: For each sensor, whether it is missed there.
    """

    is_lost: Bool[Array, ""]
    rows: Int[Array, " 2"]
    is_missed: Bool[Array, " ny"]


@jax.jit
def worst_stretch(z: Float[Array, "T ny"], observed: Bool[Array, "T ny"]) -> Stretch:
    """Return the window with the largest log ratio, among those in which most sensors are missed.

    If there is none, the result is not `is_lost`. z holds the standardised one-step prediction
    errors, and is zero where y is missing.
    """
    white_variance = _white_variance(z, observed)
    starts, ends = _windows(len(z))

    def window_sums(values: Float[Array, "T ny"]) -> Float[Array, "windows ny"]:
        totals = jnp.pad(jnp.cumsum(values, axis=0), [(1, 0), (0, 0)])
        return totals[ends] - totals[starts]

    n = window_sums(observed.astype(z.dtype))
    significant = math.log(len(starts) / FALSE_ALARMS)
    # The cap keeps a single outlier from counting as a stretch.
    squares = jnp.minimum(z**2 / white_variance[None], significant)
    s = jnp.maximum(window_sums(squares) / jnp.maximum(n, 1), 1)
    log_ratios = jnp.where(s > LEAST_EXCESS, n * (s - 1 - jnp.log(s)) / 2, 0)

    is_missed = log_ratios > significant
    is_lost = 2 * is_missed.sum(axis=1) > (n > 0).sum(axis=1)
    worst = jnp.argmax(jnp.where(is_lost, log_ratios.sum(axis=1), 0))
    rows = jnp.asarray(np.stack([starts, ends - 1], axis=1), jnp.int32)
    return Stretch(is_lost[worst], rows[worst], is_missed[worst])


def _white_variance(z: Float[Array, "T ny"], observed: Bool[Array, "T ny"]) -> Float[Array, " ny"]:
    """Return half the mean square of the differences of z, between 1 and `MOST_UNDERSTATED`."""
    is_pair = observed[1:] & observed[:-1]
    half_squares = jnp.where(is_pair, jnp.diff(z, axis=0) ** 2 / 2, 0)
    mean = half_squares.sum(axis=0) / jnp.maximum(is_pair.sum(axis=0), 1).astype(z.dtype)
    return jnp.clip(mean, 1, MOST_UNDERSTATED)


def _windows(steps: int) -> tuple[Int[np.ndarray, " windows"], Int[np.ndarray, " windows"]]:
    """Return the first row of each window, and the row after its last."""
    starts = []
    ends = []
    for length in WINDOWS:
        first_rows = np.arange(0, steps, length // STARTS_PER_WINDOW)
        starts.append(first_rows)
        ends.append(np.minimum(first_rows + length, steps))
    return np.concatenate(starts), np.concatenate(ends)
