"""How long to hold out against a surprise, which may be an outlier or a leap of the target.

When it comes, nothing tells which. So the filter goes by how earlier ones ended.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._algebra import diagonal, dot
from .._kalman.filter import Innovation
from .._kalman.system import Steps

PATIENCE = 10
"""The most rows on end that are set aside."""

STARTLING = 0.1
"""Above this weight, noise would blur how a surprise ends, so it is not watched."""

RATE = 0.25
"""The weight of the latest outcome."""


class Surprises(NamedTuple):
    leaps: Float[Array, ""]  # the share of recent ones that did not end in a sudden return
    age: Float[Array, ""]  # of the one that is being watched, in rows, or 0
    unsurprised: Float[Array, " n"]  # the state, had that one not come
    probe: Float[Array, " ny"]  # its product with an error is the share of the surprise left

    @classmethod
    def start(cls, leaps: Any, states: int, sensors: int, dtype: Any) -> "Surprises":
        zero = jnp.zeros((), dtype)
        return cls(zero + leaps, zero, jnp.zeros(states, dtype), jnp.zeros(sensors, dtype))

    @property
    def patience(self) -> Float[Array, ""]:
        """The count of surprising rows on end at which the filter follows them."""
        return jnp.clip(0.3 / jnp.maximum(self.leaps, 0.01) ** 1.5, 1, PATIENCE)

    def watch(
        self, step: Steps, expected: Array, innovation: Innovation, surprised: Bool[Array, ""]
    ) -> "Surprises":
        unsurprised, seen = step.propagate(self.unsurprised), step.observed.any()
        left = jnp.sum(
            jnp.where(step.observed, self.probe * (step.y - dot(step.C, unsurprised)), 0)
        )
        watching = self.age > 0
        ends = watching & seen & ((left < 0.7) | (self.age >= PATIENCE))
        leaps = jnp.where(ends, self.leaps + RATE * ((left > 0.4) - self.leaps), self.leaps)
        age = jnp.where(ends, 0, self.age + (watching & seen))

        begins, v = surprised & ~watching, jnp.where(step.observed, innovation.v, 0)
        pull = v / diagonal(innovation.F)
        probe = pull / jnp.where(begins, jnp.sum(pull * v), 1)
        return Surprises(
            leaps,
            jnp.where(begins, 1, age),
            jnp.where(watching, unsurprised, expected),
            jnp.where(begins, probe, self.probe),
        )
