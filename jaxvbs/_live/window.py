"""Fixed-lag smoothing: the filter's last steps, kept so that the smoother can look back over them.

With a lag of n, the live filter returns p(x_{k-n} | y_1, …, y_k). The filtered state at k - n holds
all the earlier measurements. So it serves as the prior of a short system with the n steps since,
and the result is that system's first smoothed state.

This window has only its name in common with that of `_core/noise/window.py`. It is a buffer of a
fixed length, which holds whole steps and sums nothing. That one is a sum with geometrically falling
weights over a whole series, from which `Drifting` estimates its noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.algebra import plus_diagonal
from .._core.kalman.filter import Moments
from .._core.kalman.states import first_state
from .._core.kalman.system import Steps, System


class Window(NamedTuple):
    """The last `lag` steps along a leading axis, oldest first. It is part of the stored state.

    Attributes:
        steps: Each is a measurement, with the transition that leads to it.
        before: For each step, the filtered state from which that transition starts.
    """

    steps: Steps
    before: Moments

    @classmethod
    def empty(cls, lag: int, step: Steps, moments: Moments) -> "Window":
        """Return a window in which nothing moves or is measured. Only `step`'s shapes are read."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), step)
        # R may be a `BlockDiagonal`, for which `plus_diagonal` gives the identity too.
        A = plus_diagonal(zeros.A, jnp.ones(len(zeros.A), zeros.A.dtype))
        R = plus_diagonal(zeros.R, jnp.ones(len(zeros.R), zeros.R.dtype))
        idle = cls(zeros._replace(A=A, R=R), moments)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lag, *leaf.shape)), idle)

    def add(self, step: Steps, before: Moments) -> "Window":
        """Return the window with this step at its end, and without its oldest."""

        def shifted(kept: Array, newest: Array) -> Array:
            return jnp.concatenate([kept[1:], newest[None]])

        return jax.tree.map(shifted, self, Window(step, before))

    def smoothed_oldest(self) -> Moments:
        """Return the state before the window's first step, given all the measurements so far."""
        # In a `System`, a step's transition follows its measurement. So the system gets one step
        # more, with padding for its first measurement and for its last transition.
        measurements = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf]), self.steps)
        transitions = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf[-1:]]), self.steps)
        observed = measurements.observed.at[0].set(False)  # the prior already holds that one
        steps = transitions._replace(
            C=measurements.C, y=measurements.y, R=measurements.R, observed=observed
        )
        means, covs = self.before
        return first_state(System(means[0], covs[0], steps))
