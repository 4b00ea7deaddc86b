"""Medians of arrays whose valid part is known only at run time, so that no shape depends on it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


def median(values: Float[Array, " n"], valid: Bool[Array, " n"]) -> Float[Array, ""]:
    """Return the median of the valid entries, or zero if there are none.

    Unlike that of `nanmedian`, its gradient is finite. NumPy arrays stay in NumPy.
    """
    xp = values.__array_namespace__()
    ordered = xp.sort(xp.where(valid, values, xp.inf))
    count = valid.sum()
    return xp.where(count > 0, (ordered[(count - 1) // 2] + ordered[count // 2]) / 2, 0)


def running_median(
    values: Float[Array, "n *k"],
    count: Int[Array, ""],
    width: int,
    stride: int | Int[Array, ""] = 1,
) -> Float[Array, "n *k"]:
    """Return the median of a centred window around each entry, along the first axis.

    Args:
        values: The series. Only its first `count` entries are read, mirrored at both ends.
        count: How many entries are valid.
        width: The number of entries in a window, which must be odd.
        stride: The distance between the entries of a window.
    """
    offsets = stride * (np.arange(width) - width // 2)
    mirrored_at_start = jnp.abs(offsets[:, None] + jnp.arange(len(values))[None])
    last = count - 1
    mirrored = jnp.maximum(last - jnp.abs(last - mirrored_at_start), 0)
    window = list(values[mirrored])
    # An odd-even transposition sort is one elementwise kernel. `sort` would be a call for each row.
    for turn in range(width):
        for i in range(turn % 2, width - 1, 2):
            left, right = window[i : i + 2]
            window[i] = jnp.where(left < right, left, right)
            window[i + 1] = jnp.where(left < right, right, left)
    return window[width // 2]
