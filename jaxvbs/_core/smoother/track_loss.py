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

FALSE_ALARMS = 0.01
"""A bound on the share of right fits that are called lost."""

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
    """From the standardised one-step prediction errors, which are zero where y is missing."""
    steps = len(z)
    is_pair = observed[1:] & observed[:-1]
    jumps = jnp.where(is_pair, jnp.diff(z, axis=0) ** 2 / 2, 0)
    white = jumps.sum(axis=0) / jnp.maximum(is_pair.sum(axis=0), 1).astype(z.dtype)
    white = jnp.clip(white, 1, MOST_UNDERSTATED)

    # Each window overlaps the next by three quarters.
    starts = [np.arange(0, steps, length // 4) for length in WINDOWS]
    ends = [
        np.minimum(first + length, steps) for first, length in zip(starts, WINDOWS, strict=True)
    ]
    first, end = np.concatenate(starts), np.concatenate(ends)

    def window_sums(values: Float[Array, "T ny"]) -> Float[Array, "windows ny"]:
        totals = jnp.pad(jnp.cumsum(values, axis=0), [(1, 0), (0, 0)])
        return totals[end] - totals[first]

    def log_ratio(squares: Float[Array, "T ny"]) -> Float[Array, "windows ny"]:
        s = jnp.maximum(window_sums(squares) / jnp.maximum(counts, 1), 1)
        return jnp.where(s > LEAST_EXCESS, counts * (s - 1 - jnp.log(s)) / 2, 0)

    counts = window_sums(observed.astype(z.dtype))
    # The cap keeps a single outlier from counting as a stretch.
    significant = math.log(len(first) / FALSE_ALARMS)
    ratios = log_ratio(jnp.minimum(z**2 / white[None], significant))
    is_missed = ratios > significant
    is_lost = 2 * is_missed.sum(axis=1) > (counts > 0).sum(axis=1)
    worst = jnp.argmax(jnp.where(is_lost, ratios.sum(axis=1), 0))
    rows = jnp.asarray(np.stack([first, end - 1], axis=1), jnp.int32)
    return Stretch(is_lost[worst], rows[worst], is_missed[worst])
