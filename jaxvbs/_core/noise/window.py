"""Sums over a two-sided window whose weights fall off geometrically."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..time_loop import TimeLoop


class Ahead(NamedTuple):
    """The sums over j ≥ k, from which the two-sided ones follow without the values."""

    discounts: Array
    sums: Array
    before: Array  # that for a step before the first
    whole: Array  # with no discounts

    @classmethod
    def of(
        cls, loop: TimeLoop, discounts: Array, inputs: Any, value: Callable = lambda x: x
    ) -> "Ahead":
        """They are found backwards, and can so share a pass with the smoother."""

        def backward(sums: tuple[Array, Array], step: tuple[Array, Any]) -> tuple[tuple, Array]:
            own = value(step[1])
            future = sums[0] + own
            return (step[0] * future, sums[1] + own), future

        one = jax.eval_shape(lambda: value(jax.tree.map(lambda leaf: leaf[0], inputs)))
        zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), one)
        (before, whole), sums = loop.discounted_sums(
            backward, (zero, zero), (discounts, inputs), reverse=True
        )
        return cls(discounts, sums, before, whole)

    def windows(self, loop: TimeLoop, then: Callable = lambda x: x, *inputs: Any) -> Any:
        """For every k, `then` of the two-sided sum and of that step's inputs."""

        def forward(earlier: Array, step: tuple[Array, ...]) -> tuple[Array, Any]:
            discount, future, *own = step
            both = discount * earlier + (1 - discount) * (1 + discount) * future
            return both, then(both, *own)

        return loop.discounted_sums(forward, self.before, (self.discounts, self.sums, *inputs))[1]


def window(loop: TimeLoop, discounts: Array, values: Array) -> tuple[Array, Array]:
    """For every k, Σ_j values[j] times the discounts between j and k; and the plain sum."""
    ahead = Ahead.of(loop, discounts, values)
    return ahead.windows(loop), ahead.whole
