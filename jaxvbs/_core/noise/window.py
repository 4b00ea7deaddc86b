"""Sums over a two-sided window whose weights fall off geometrically.

For values v_j and a discount λ, the window at step k is

    W_k = Σ_j λ^|j - k| v_j.

Each step may have its own discount λ_k, which applies between the steps k - 1 and k. Two passes
give W at all steps. The first runs backwards, and sums over j ≥ k. The second runs forwards, and
needs only those sums and not the values:

    F_k = v_k + λ_{k+1} F_{k+1}
    W_k = λ_k W_{k-1} + (1 - λ_k²) F_k,    from W_{-1} = λ_0 F_0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..algebra import Matrices
from ..time_loop import TimeLoop


class SumsAhead(NamedTuple):
    """The result of the backward pass."""

    discounts: Float[Array, "T ..."]
    sums: Float[Array, "T ..."]  # F_k
    before_first: Float[Array, "..."]  # W_{-1}, the window at a step before the first
    total: Float[Array, "..."]  # the sum of all the values, with no discount


def window(
    loop: TimeLoop, discounts: Float[Array, "T ..."], values: Float[Array, "T ..."]
) -> tuple[Float[Array, "T ..."], Float[Array, "..."]]:
    """Return the window W_k at every step, and the plain sum of all the values."""
    ahead = sum_ahead(loop, discounts, values, value_of=_unchanged)
    return windows_from(loop, ahead, finish=_unchanged), ahead.total


def sum_ahead(
    loop: TimeLoop,
    discounts: Float[Array, "T ..."],
    inputs: PyTree,
    value_of: Callable[[PyTree], Matrices],
) -> SumsAhead:
    """Run the backward pass, over the values that `value_of` computes from each step's inputs.

    The values are computed inside the pass, and are never stored. As the pass runs backwards, a
    back end can join it to that of the smoother.
    """

    def backward(
        carry: tuple[Array, Array], step: tuple[Array, PyTree]
    ) -> tuple[tuple[Array, Array], Array]:
        later_sum, total = carry
        discount, step_inputs = step
        value = value_of(step_inputs)
        F = later_sum + value
        return (discount * F, total + value), F

    def first_value() -> Matrices:
        return value_of(jax.tree.map(lambda leaf: leaf[0], inputs))

    value_shape = jax.eval_shape(first_value)
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), value_shape)
    (before_first, total), sums = loop.discounted_sums(
        backward, (zero, zero), (discounts, inputs), reverse=True
    )
    return SumsAhead(discounts, sums, before_first, total)


def windows_from(
    loop: TimeLoop,
    ahead: SumsAhead,
    finish: Callable[..., Array],
    inputs: tuple[Float[Array, "T ..."], ...] = (),
) -> Float[Array, "T ..."]:
    """Run the forward pass, and return `finish(W_k, *inputs at step k)` for every step.

    Work that is done in `finish` takes no further pass over the windows.
    """

    def forward(previous_W: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        discount, F, *step_inputs = step
        W = discount * previous_W + (1 - discount) * (1 + discount) * F
        return W, finish(W, *step_inputs)

    steps = (ahead.discounts, ahead.sums, *inputs)
    _, finished = loop.discounted_sums(forward, ahead.before_first, steps)
    return finished


def _unchanged(value: Array) -> Array:
    return value
