"""Medians of arrays whose valid part is known only at run time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


def median(values: Float[Array, " n"], valid: Bool[Array, " n"]) -> Float[Array, ""]:
    """The median of the valid entries, or zero. Unlike `nanmedian`, its gradient is finite."""
    xp = values.__array_namespace__()
    ordered, count = xp.sort(xp.where(valid, values, xp.inf)), valid.sum()
    return xp.where(count > 0, (ordered[(count - 1) // 2] + ordered[count // 2]) / 2, 0)


def running_median(
    values: Float[Array, " n"], count: Int[Array, ""], width: int, stride: int = 1
) -> Float[Array, " n"]:
    """Over an odd `width` of the first `count` entries, which are mirrored at both ends."""
    offsets = stride * (np.arange(width) - width // 2)
    index, last = jnp.abs(jnp.arange(len(values))[:, None] + offsets[None]), count - 1
    window = values[jnp.maximum(last - jnp.abs(last - index), 0)]
    return jnp.sort(window, axis=1)[:, width // 2]
