"""Medians of arrays whose valid part is known only at run time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


def median(values: Float[Array, " n"], valid: Bool[Array, " n"]) -> Float[Array, ""]:
    """The median of the valid entries, or zero. Unlike `nanmedian`, its gradient is finite."""
    xp = values.__array_namespace__()
    ordered, count = xp.sort(xp.where(valid, values, xp.inf)), valid.sum()
    return xp.where(count > 0, (ordered[(count - 1) // 2] + ordered[count // 2]) / 2, 0)


def running_median(
    values: Float[Array, "n *k"], count: Int[Array, ""], width: int, stride: Any = 1
) -> Float[Array, "n *k"]:
    """Over an odd `width` of the first `count` entries, which are mirrored at both ends."""
    offsets = stride * (np.arange(width) - width // 2)
    index, last = jnp.abs(offsets[:, None] + jnp.arange(len(values))[None]), count - 1
    window = list(values[jnp.maximum(last - jnp.abs(last - index), 0)])
    # An odd-even transposition sort is one elementwise kernel, where `sort` is a call a row.
    for turn in range(width):
        for i in range(turn % 2, width - 1, 2):
            a, b = window[i : i + 2]
            window[i : i + 2] = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return window[width // 2]
