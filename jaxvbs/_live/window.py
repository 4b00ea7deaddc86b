"""The last steps, kept so that the smoother can look back over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.algebra import plus_diagonal
from .._core.kalman.filter import Moments
from .._core.kalman.states import first_state
from .._core.kalman.system import Steps, System


class Window(NamedTuple):
    """Oldest first: each step with the transition into it, and the filtered state before that."""

    steps: Steps
    before: Moments

    @classmethod
    def empty(cls, lag: int, step: Steps, moments: Moments) -> "Window":
        """Steps shaped like `step`, in which nothing moves and nothing is measured."""
        still = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), step)
        A, R = (plus_diagonal(x, jnp.ones(len(x), x.dtype)) for x in (still.A, still.R))
        one = cls(still._replace(A=A, R=R), moments)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (lag, *x.shape)), one)

    def add(self, step: Steps, before: Moments) -> "Window":
        return jax.tree.map(
            lambda x, new: jnp.concatenate([x[1:], new[None]]), self, Window(step, before)
        )

    def oldest(self) -> Moments:
        """The state before the first step, given all of them."""
        # A system's transition follows its measurement, and the first state has had its own.
        led = jax.tree.map(lambda x: jnp.concatenate([x[:1], x]), self.steps)
        trailed = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:]]), self.steps)
        steps = trailed._replace(C=led.C, y=led.y, R=led.R, observed=led.observed.at[0].set(False))
        return first_state(System(self.before[0][0], self.before[1][0], steps))
