"""Sample times in their full precision, and the steps between measurements."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import checks
from ..algebra import median


class Clock(eqx.Module):
    """Times as sums of three float32 numbers, which JAX cannot round, as it would epoch seconds."""

    parts: Float[Array, "3 T"]
    dated: Literal[True] | None = eqx.field(static=True)  # set if they were dates or durations

    def __init__(self, times: Any, dated: bool = False) -> None:
        self.dated = True if dated else None  # as a file that predates the field has it
        (rest, xp), parts = checks.namespace(times), []
        for _ in range(3):
            parts.append(rest.astype(np.float32) if xp is np else lax.reduce_precision(rest, 8, 23))
            rest = rest - parts[-1]
        self.parts = checks.as_array("times", xp.stack(parts))

    @property
    def times(self) -> Float[Array, " T"]:
        parts, _ = checks.namespace(self.parts)
        return parts[..., 0, :].astype(float) + parts[..., 1, :] + parts[..., 2, :]

    def steps(self, dtype: Any) -> Float[Array, " T-1"]:
        """The steps between the times, and zeros where a time is NaN."""
        parts, xp = checks.namespace(self.parts)
        coarse, fine, finest = xp.diff(parts.astype(jnp.result_type(parts, dtype)))
        steps = (coarse + fine + finest).astype(dtype)
        return xp.where(xp.isnan(steps), 0, steps)


def gaps(dt: Float[Array, "*K"], present: Bool[Array, " T"]) -> Float[Array, " T"]:
    """For each row that is present, in order, the time since the one before; and then zeros."""
    count, steps = jnp.cumsum(present), len(present)
    sums = jax.ops.segment_sum(jnp.broadcast_to(dt, steps - 1), count[:-1], steps)
    return jnp.where((jnp.arange(steps) > 0) & (jnp.arange(steps) < count[-1]), sums, 0)


def typical_step(steps: Float[Array, " n"]) -> Float[Array, ""]:
    """The median of those that take time, or 1."""
    middle = median(steps, steps > 0)
    return jnp.where(middle > 0, middle, 1)


def typical_gap(dt: Float[Array, "*K"], present: Bool[Array, " T"]) -> Float[Array, ""]:
    return typical_step(gaps(dt, present))
