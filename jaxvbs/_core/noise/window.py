"""Sums over a two-sided window whose weights fall off geometrically."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..time_loop import TimeLoop


def window(
    loop: TimeLoop, discounts: Array, inputs: Any, value: Callable = lambda x: x
) -> tuple[Array, Array]:
    """For every k, Σ_j value(inputs[j]) times the discounts between j and k; and the plain sum.

    Both follow from the sums over j ≥ k, so the values are never stored. Those are found
    backwards, and can so share a pass with the smoother.
    """

    def backward(sums: tuple[Array, Array], step: tuple[Array, Any]) -> tuple[tuple, Array]:
        own = value(step[1])
        future = sums[0] + own
        return (step[0] * future, sums[1] + own), future

    def forward(earlier: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        discount, future = step
        both = discount * earlier + (1 - discount) * (1 + discount) * future
        return both, both

    one = jax.eval_shape(lambda: value(jax.tree.map(lambda leaf: leaf[0], inputs)))
    zero = jnp.zeros(one.shape, one.dtype)
    (before, total), future = loop.discounted_sums(
        backward, (zero, zero), (discounts, inputs), reverse=True
    )
    return loop.discounted_sums(forward, before, (discounts, future))[1], total
