"""The forward and backward passes of a two-filter smoother whose steps are linear.

A *message* is a row of n numbers that holds what some of the steps say about a block's log size:
a weight for each node in `chain.py`, and three ratios in `walk.py`. Step k maps it by a matrix,

    message[k+1] ∝ message[k] M[k].

So a span of steps is the product of their matrices, and the pass can run in blocks of time.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...algebra import row_sums
from ...time_blocks import Spans
from ...time_loop import TimeLoop
from .prior import PerBlock

StepInputs = TypeVar("StepInputs")

Message = Float[Array, "blocks n"]
"""One message for each block. A positive factor on a message does not change its meaning."""

SpanMatrix = Float[Array, "n blocks n"]
"""For each block, the matrix whose row i is what a span of steps makes of the i-th unit message."""


def messages(
    loop: TimeLoop,
    step: Callable[[Message, StepInputs], tuple[Message, PerBlock]],
    first: Message,
    inputs: StepInputs,
    *,
    reverse: bool = False,
) -> Float[Array, "T blocks n"]:
    """Return the message that reaches each step from the steps before it.

    Args:
        loop: How to loop over time.
        step: From a message and one step's row of `inputs` to the next message, and a divisor that
            keeps that in range. The next message must be linear in the one before.
        first: The message that the pass starts with.
        inputs: A pytree of arrays with time along their first axis.
        reverse: Whether to start at the last step, so that each message comes from the later ones.
    """

    def advance(message: Message, row: StepInputs) -> tuple[Message, Message]:
        next_message, divisor = step(message, row)
        return next_message * (1 / divisor)[:, None], message

    blocks, n = first.shape
    identity = np.eye(n, dtype=first.dtype)[:, None].repeat(blocks, axis=1)

    def extend(span: SpanMatrix, row: StepInputs) -> SpanMatrix:
        through_step = jax.vmap(lambda message: step(message, row)[0])
        if reverse:  # The message crosses the new step first.
            return _product(through_step(identity), span)
        return _rescaled(through_step(span))

    def join(earlier: SpanMatrix, later: SpanMatrix) -> SpanMatrix:
        return _product(later, earlier) if reverse else _product(earlier, later)

    def message_after(span: SpanMatrix) -> Message:
        return _rescaled(span[:1])[0]

    # Every row of the start is the first message. So every row of a span that has been joined to
    # the start is the message after that span.
    start = jnp.broadcast_to(first, identity.shape)
    spans = Spans(empty=identity, start=start, extend=extend, join=join, carry=message_after)
    _, incoming = loop.scan(advance, first, inputs, spans=spans, reverse=reverse)
    return incoming


def _product(crossed_first: SpanMatrix, crossed_next: SpanMatrix) -> SpanMatrix:
    return _rescaled(jnp.einsum("ibj,jbk->ibk", crossed_first, crossed_next, precision="highest"))


def _rescaled(span: SpanMatrix) -> SpanMatrix:
    """Return the span, scaled so that the absolute values of each block's entries sum to one."""
    return span * (1 / jnp.abs(span).sum(axis=(0, 2), keepdims=True))


def node_sums(values: Float[Array, "*axes n"]) -> Float[Array, "*axes"]:
    """Return the sums over the last axis, by adding its halves for as long as its length is even.

    XLA would add the terms in turn, and each addition would wait for the one before.
    """
    while values.shape[-1] % 2 == 0:
        values = jnp.add(*jnp.split(values, 2, axis=-1))
    return row_sums(values)


def previous_step(values: Float[Array, "T *shape"]) -> Float[Array, "T *shape"]:
    """Return at each step the value of the step before it. The first step keeps its value."""
    return jnp.concatenate([values[:1], values[:-1]])


def next_step(values: Float[Array, "T *shape"]) -> Float[Array, "T *shape"]:
    """Return at each step the value of the step after it. The last step keeps its value."""
    return jnp.concatenate([values[1:], values[-1:]])
