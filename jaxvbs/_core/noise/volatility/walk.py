"""How the log size drifts between its jumps: a two-filter smoother for a scalar random walk e.

    e[k+1] ~ N(e[k] + shift, variance),    log L(e[k]) = score e[k] - information e[k]² / 2.

Each filter holds a precision J and a mean m, as three numbers in the ratios J : J m : 1. The third
number is called the unit. A step's likelihood, and then its transition, change them by

    J += information unit,    Jm += score unit,
    unit += variance J,       Jm += shift J.

That is linear in the three numbers, so it can run in blocks of time. It can also start with no
information, as 0 : 0 : 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...time_loop import TimeLoop
from .messages import Message, messages, next_step, previous_step
from .prior import PerBlock, PerStep


class Walk(NamedTuple):
    """The posterior of the random walk.

    Attributes:
        mean: The mean of e at each step.
        precision: Its precision. Both are zero if no step has any information.
        r: The noise of the transition to the next step has the mean q r, if q is its variance.
        N: That noise has the posterior variance q - q N q.
    """

    mean: PerStep
    precision: PerStep
    r: PerStep
    N: PerStep


def smooth_walk(
    loop: TimeLoop, score: PerStep, information: PerStep, shift: PerStep, variance: PerStep
) -> Walk:
    """Return the walk's posterior, under a flat prior on its first value."""
    # The backward filter is the forward one on the reversed series. So both run in one scan, as if
    # there were twice as many blocks.
    forward_inputs = jnp.stack([score, information, shift, variance], axis=1)
    backward_inputs = jnp.stack(
        [score, information, -previous_step(shift), previous_step(variance)], axis=1
    )
    inputs = jnp.concatenate([forward_inputs, backward_inputs[::-1]], axis=-1)
    no_information = jnp.asarray(np.tile([0, 0, 1], (inputs.shape[-1], 1)), score.dtype)
    predicted = messages(loop, _filter_step, no_information, inputs)
    past, reversed_future = jnp.split(predicted, 2, axis=1)

    def filtered(prediction: Float[Array, "T blocks 3"]) -> tuple[PerStep, PerStep]:
        """Return J and J m, with the likelihood of the step itself."""
        J, Jm, unit = jnp.unstack(prediction, axis=-1)
        return J / unit + information, Jm / unit + score

    J_past, Jm_past = filtered(past)
    J_future, Jm_future = filtered(reversed_future[::-1])
    # Both filters hold the step's likelihood, which must count only once.
    precision = J_past + J_future - information
    mean = (Jm_past + Jm_future - score) / _one_if_zero(precision)

    # The two filters meet across each transition, and r is their disagreement over its variance:
    #     N = 1 / (1 / J_past + 1 / J_next + variance),    r = N (m_next - m_past - shift).
    # Both fractions are expanded by J_past J_next, as either precision may be zero.
    J_next = next_step(J_future)
    Jm_next = next_step(Jm_future)
    J_product = J_past * J_next
    divisor = _one_if_zero(J_past + J_next + variance * J_product)
    r = (Jm_next * J_past - Jm_past * J_next - shift * J_product) / divisor
    return Walk(mean=mean, precision=precision, r=r, N=J_product / divisor)


def _filter_step(message: Message, row: Float[Array, "4 blocks"]) -> tuple[Message, PerBlock]:
    """Return the prediction for the next step, and its unit, by which it is then divided."""
    score, information, shift, variance = row
    J, Jm, unit = jnp.unstack(message, axis=-1)
    J = J + information * unit
    Jm = Jm + score * unit
    unit = unit + variance * J
    return jnp.stack([J, Jm + shift * J, unit], axis=-1), unit


def _one_if_zero(divisor: PerStep) -> PerStep:
    return jnp.where(divisor > 0, divisor, 1)
