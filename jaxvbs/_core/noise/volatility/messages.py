"""The forward and backward passes of a two-filter smoother whose steps are linear."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...algebra import row_sums
from ...time_blocks import Spans
from ...time_loop import TimeLoop

Message = Float[Array, "blocks n"]
"""What some of the steps say of each block's log size. A positive factor on it means nothing."""

Span = Float[Array, "n blocks n"]


def messages(
    loop: TimeLoop,
    step: Callable[[Message, PyTree], tuple[Message, Float[Array, " blocks"]]],
    first: Message,
    xs: PyTree,
    *,
    reverse: bool = False,
) -> Float[Array, "T blocks n"]:
    """The message that reaches each step from the steps before it, or with `reverse` after it.

    `step(message, x)` returns the next message, and a divisor that keeps it in range. It must be
    linear in the message. A span of steps is then an n × n matrix, whose rows are what the steps
    make of the unit messages.
    """

    def advance(message: Message, x: PyTree) -> tuple[Message, Message]:
        following, divisor = step(message, x)
        return following * (1 / divisor)[:, None], message

    def product(rows: Span, matrix: Span) -> Span:
        return _rescaled(jnp.einsum("ibj,jbk->ibk", rows, matrix, precision="highest"))

    def join(earlier: Span, later: Span) -> Span:
        return product(later, earlier) if reverse else product(earlier, later)

    def extend(span: Span, x: PyTree) -> Span:
        through_step = jax.vmap(lambda message: step(message, x)[0])
        if reverse:  # the message crosses the new step first
            return product(through_step(identity), span)
        return _rescaled(through_step(span))

    def carry(span: Span) -> Message:
        return _rescaled(span[:1])[0]

    blocks, n = first.shape
    identity = np.eye(n, dtype=first.dtype)[:, None].repeat(blocks, axis=1)
    spans = Spans(identity, jnp.broadcast_to(first, identity.shape), extend, join, carry)
    return loop.scan(advance, first, xs, spans=spans, reverse=reverse)[1]


def _rescaled(span: Span) -> Span:
    """So that the absolute values of each block's entries sum to one."""
    return span * (1 / jnp.abs(span).sum(axis=(0, 2), keepdims=True))


def node_sums(x: Float[Array, "*axes n"]) -> Float[Array, "*axes"]:
    """By halves. XLA would add the terms in turn, and each would wait for the last."""
    while x.shape[-1] % 2 == 0:
        x = jnp.add(*jnp.split(x, 2, axis=-1))
    return row_sums(x)


def previous_step(x: Float[Array, "T *rest"]) -> Float[Array, "T *rest"]:
    """At each step, the value of the step before it. The first repeats its own."""
    return jnp.concatenate([x[:1], x[:-1]])


def next_step(x: Float[Array, "T *rest"]) -> Float[Array, "T *rest"]:
    """At each step, the value of the step after it. The last repeats its own."""
    return jnp.concatenate([x[1:], x[-1:]])
