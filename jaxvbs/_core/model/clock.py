"""Sample times in their full precision, and the time between measurements.

Unless float64 is enabled, JAX rounds every array to float32, in which today's epoch seconds are
128 s apart. So a `Clock` splits each time into three float32 numbers, each of which holds what the
ones before it have rounded off:

    t = coarse + fine + finest.

Differences are taken part by part, so that the large parts cancel before anything is rounded.
"""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .. import checks
from ..algebra import median

PARTS = 3
"""A float32 has 24 significant bits, so it takes three to hold the 53 of a float64."""


class Clock(eqx.Module):
    """The times of the rows of y.

    Attributes:
        parts: The coarse, fine and finest part of each time.
        dated: True if the times were given as dates or durations. Otherwise it is None and not
            False, to equal a clock from a saved file that lacks the field.
    """

    parts: Float[Array, "3 T"]
    dated: Literal[True] | None = eqx.field(static=True)

    def __init__(self, times: Float[Array | np.ndarray, " T"], dated: bool = False) -> None:
        self.dated = True if dated else None
        remainder, xp = checks.namespace(times)
        parts = []
        for _ in range(PARTS):
            if xp is np:
                part = remainder.astype(np.float32)
            else:  # to the bits of a float32, in the array's own dtype
                part = lax.reduce_precision(remainder, exponent_bits=8, mantissa_bits=23)
            parts.append(part)
            remainder = remainder - part
        self.parts = checks.as_array("times", xp.stack(parts))

    @property
    def times(self) -> Float[Array, " T"]:
        """The times. Unless they are traced, they are a NumPy array in float64."""
        parts, _ = checks.namespace(self.parts)
        return parts[..., 0, :].astype(float) + parts[..., 1, :] + parts[..., 2, :]

    def steps(self, dtype: DTypeLike) -> Float[Array, " T-1"]:
        """Return the time from each row to the next, or zero where either time is NaN."""
        parts, xp = checks.namespace(self.parts)
        coarse, fine, finest = xp.diff(parts.astype(jnp.result_type(parts, dtype)))
        steps = (coarse + fine + finest).astype(dtype)
        return xp.where(xp.isnan(steps), 0, steps)


def gaps(dt: Float[Array, "*K"], present: Bool[Array, " T"]) -> Float[Array, " T"]:
    """Return the time between consecutive measurements, packed at the front of an array.

    Entry j is the time from measurement j - 1 to measurement j, counting only the rows that are
    `present`. Entry 0 is zero, and so are the entries after the last measurement.
    """
    rows = len(present)
    measured_so_far = jnp.cumsum(present)
    sums = jax.ops.segment_sum(jnp.broadcast_to(dt, rows - 1), measured_so_far[:-1], rows)
    is_between_measurements = (jnp.arange(rows) > 0) & (jnp.arange(rows) < measured_so_far[-1])
    return jnp.where(is_between_measurements, sums, 0)


def typical_step(steps: Float[Array, " n"]) -> Float[Array, ""]:
    """Return the median of the positive time steps, or 1 if there are none."""
    middle = median(steps, steps > 0)
    return jnp.where(middle > 0, middle, 1)


def typical_gap(dt: Float[Array, "*K"], present: Bool[Array, " T"]) -> Float[Array, ""]:
    """Return the median of the positive times between measurements, or 1 if there are none."""
    return typical_step(gaps(dt, present))
