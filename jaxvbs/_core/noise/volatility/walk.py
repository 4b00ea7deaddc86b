"""How the log size drifts between its jumps: a two-filter smoother for a random walk.

Each filter holds a precision J and J times a mean, as the ratios J : J m : 1. Its steps are linear
in those three numbers, and it can start with no information.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...time_loop import TimeLoop
from .messages import Message, messages, next_step, previous_step
from .prior import PerStep


class Walk(NamedTuple):
    """The posterior of a random walk e.

    A step's noise, of variance q, has the mean q r and the variance q - q N q.
    """

    mean: PerStep
    precision: PerStep
    r: PerStep
    N: PerStep


def smooth_walk(
    loop: TimeLoop, score: PerStep, information: PerStep, shift: PerStep, variance: PerStep
) -> Walk:
    """For e[k+1] ~ N(e[k] + shift, variance), and log L(e) = score e - information e² / 2."""

    def step(message: Message, x: Float[Array, "4 blocks"]) -> tuple[Message, Array]:
        score, information, shift, variance = x
        J, Jm, unit = jnp.unstack(message, axis=-1)
        J = J + information * unit
        Jm = Jm + score * unit
        unit = unit + variance * J
        return jnp.stack([J, Jm + shift * J, unit], axis=-1), unit

    # The backward filter is the forward one on the reversed series, so both run as one.
    forwards = jnp.stack([score, information, shift, variance], axis=1)
    backwards = jnp.stack(
        [score, information, -previous_step(shift), previous_step(variance)], axis=1
    )
    steps = jnp.concatenate([forwards, backwards[::-1]], axis=-1)
    nothing = jnp.asarray(np.tile([0, 0, 1], (steps.shape[-1], 1)), score.dtype)
    past, future = jnp.split(messages(loop, step, nothing, steps), 2, axis=1)

    def with_own_step(message: Float[Array, "T blocks 3"]) -> tuple[PerStep, PerStep]:
        J, Jm, unit = jnp.unstack(message, axis=-1)
        return J / unit + information, Jm / unit + score

    J_past, Jm_past = with_own_step(past)
    J_future, Jm_future = with_own_step(future[::-1])
    precision = J_past + J_future - information
    mean = (Jm_past + Jm_future - score) / _or_one(precision)

    # The two filters meet across each transition, and r is their disagreement over its variance.
    J_future, Jm_future = next_step(J_future), next_step(Jm_future)
    both = J_past * J_future
    divisor = _or_one(J_past + J_future + variance * both)
    r = (Jm_future * J_past - Jm_past * J_future - shift * both) / divisor
    return Walk(mean, precision, r, both / divisor)


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)
