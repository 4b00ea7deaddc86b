"""A recursion over time, run in all blocks of time at once.

A scan over T steps takes T turns, and an accelerator launches its kernels anew in each. Cut into
B blocks of L steps, the same scan takes 2 L + log₂ B turns:

1. Each block is summed up as a *span*, which says what its steps make of any carry.
2. The spans are joined, which gives the carry at the start of every block.
3. The ordinary step runs through all blocks, each from its own start.

For the recursion c ← a c + b, say, a span is the pair (a, b) of all its steps together, and an
earlier (a₁, b₁) joins a later (a₂, b₂) as (a₂ a₁, a₂ b₁ + b₂). `spans_of_sums` builds those. Every
other recursion states its own `Spans`; the Kalman filter's are in `kalman/spans.py`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from .tracing import loops
from .tracing.long_loops import Step

Span: TypeAlias = PyTree
"""What a stretch of steps makes of any carry, in whatever arrays the recursion chooses."""

THREADS = 2**18
"""Blocks enough to fill a GPU, over all series. An H100 holds 132 × 2,048 threads at once."""

SHORTEST_BLOCK = 32
"""In steps. With shorter blocks, joining the spans takes over a fifth of a sweep's traffic."""

PREFERRED_BLOCK = 64
"""In steps. With shorter blocks, joining the spans takes over a tenth of a sweep's traffic. To get
to this length, it is worth leaving half of the threads idle."""

UNROLLED_STEPS = 4
"""A light step may run so many times in one turn, so long blocks hold a multiple of it."""


class Spans(NamedTuple):
    """How a scan's carry crosses many steps at once.

    "Earlier" and "later" are in the order of the series, also for a scan that runs in reverse.

    Attributes:
        empty: The span of no steps, in NumPy.
        start: The span that stands for the scan's first carry.
        extend: `extend(span, x)` is the span with one more step at its later end.
        join: `join(earlier, later)` is the span of both. It must be associative.
        carry: `carry(span)` is the carry after a span that has been joined to `start`.
    """

    empty: Span
    start: Span
    extend: Callable[..., Span]
    join: Callable[[Span, Span], Span]
    carry: Callable[[Span], PyTree]


@dataclasses.dataclass(frozen=True)
class Partition:
    """A series of so many `steps`, cut into blocks of this `length`. The last one is filled up."""

    steps: int
    length: int

    @classmethod
    def of(cls, steps: int, series: int) -> "Partition":
        """Return the longest blocks that still fill a GPU, when so many series run side by side.

        A short series gets about √T blocks of √T steps.
        """
        length_to_fill_gpu = min(steps, math.ceil(steps * series / THREADS))
        length_to_save_joins = 1
        if length_to_fill_gpu > 1:
            length_to_save_joins = min(steps, 2 * length_to_fill_gpu, PREFERRED_BLOCK)
        least_length = min(SHORTEST_BLOCK, math.isqrt(steps))
        length = max(length_to_fill_gpu, length_to_save_joins, least_length)
        if length >= SHORTEST_BLOCK:
            length = UNROLLED_STEPS * math.ceil(length / UNROLLED_STEPS)
        return cls(steps, length)

    @property
    def count(self) -> int:
        """The number of blocks."""
        return math.ceil(self.steps / self.length)

    @property
    def is_real(self) -> Bool[np.ndarray, "length blocks"]:
        """False for the steps that only fill the last block."""
        indices = np.arange(self.count * self.length).reshape(self.count, -1).T
        return indices < self.steps

    def cut(self, x: Shaped[Array, "T *rest"]) -> Shaped[Array, "length blocks *rest"]:
        """Return the steps of x in blocks, with the place within a block as the first axis.

        The filling repeats the last step, so that whatever is computed from it stays finite.
        """
        filling = jnp.broadcast_to(x[-1:], (-self.steps % self.length, *x.shape[1:]))
        filled = jnp.concatenate([x, filling])
        return filled.reshape(self.count, self.length, *x.shape[1:]).swapaxes(0, 1)

    def rejoined(self, x: Shaped[Array, "length blocks *rest"]) -> Shaped[Array, "T *rest"]:
        """The inverse of `cut`."""
        return x.swapaxes(0, 1).reshape(self.count * self.length, *x.shape[2:])[: self.steps]

    def partners(
        self, *, reverse: bool
    ) -> tuple[Int[np.ndarray, "turns edges"], Bool[np.ndarray, "turns edges"]]:
        """Return whose span each edge joins to its own in each turn, and whether that edge exists.

        B blocks have B + 1 edges. In turn j, an edge's partner lies 2ʲ places behind it in the
        scan's direction (Hillis and Steele, 1986). That does more joins than a tree would, but
        compiles only one.
        """
        distances = 2 ** np.arange(self.count.bit_length())[:, None]
        partners = np.arange(self.count + 1) + (distances if reverse else -distances)
        clipped = partners.clip(0, self.count)
        return clipped.astype(np.int32), clipped == partners


def scan_in_blocks(
    f: Step, spans: Spans, xs: PyTree, partition: Partition, *, reverse: bool
) -> tuple[PyTree, PyTree]:
    """Return the last carry and the outputs of `lax.scan(f, spans.carry(spans.start), xs)`."""
    blocks = jax.tree.map(partition.cut, xs)

    def scan_each_block(step: Step, starts: PyTree, *, reverse: bool) -> tuple[PyTree, PyTree]:
        """Scan all blocks side by side. A step that only fills a block leaves the carry alone."""

        def step_if_real(
            carry: PyTree, inputs: tuple[PyTree, Bool[Array, ""]]
        ) -> tuple[PyTree, PyTree]:
            x, is_real = inputs
            next_carry, output = step(carry, x)
            return _tree_where(is_real, next_carry, carry), output

        inputs = blocks, partition.is_real
        return loops.scan(jax.vmap(step_if_real), starts, inputs, reverse=reverse)

    def for_each_block(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (partition.count, *leaf.shape))

    def extend(span: Span, x: PyTree) -> tuple[Span, None]:
        return spans.extend(span, x), None

    # 1. A span grows at its later end, whichever way the scan runs.
    empty_spans = jax.tree.map(for_each_block, spans.empty)
    block_spans, _ = scan_each_block(extend, empty_spans, reverse=False)

    # 2. Joined up to each edge of a block, the spans give the carry there.
    edge_spans = _join_up_to_edges(spans, block_spans, partition, reverse=reverse)
    edge_carries = jax.vmap(spans.carry)(edge_spans)

    # 3. Each block runs from the edge by which the scan enters it.
    entry_edges = slice(1, None) if reverse else slice(-1)
    last_edge = 0 if reverse else -1
    starts = jax.tree.map(lambda leaf: leaf[entry_edges], edge_carries)
    _, outputs = scan_each_block(f, starts, reverse=reverse)
    last_carry = jax.tree.map(lambda leaf: leaf[last_edge], edge_carries)
    return last_carry, jax.tree.map(partition.rejoined, outputs)


def _join_up_to_edges(
    spans: Spans, block_spans: Span, partition: Partition, *, reverse: bool
) -> Span:
    """Return, at each of the B + 1 edges, the start joined with all blocks behind that edge."""

    def with_start(start: Array, blocks: Array) -> Array:
        return jnp.concatenate([blocks, start[None]] if reverse else [start[None], blocks])

    def join_partner(span: Span, partner: Span, has_partner: Bool[Array, ""]) -> Span:
        joined = spans.join(span, partner) if reverse else spans.join(partner, span)
        return _tree_where(has_partner, joined, span)

    def turn(
        edge_spans: Span, partners: tuple[Int[Array, " edges"], Bool[Array, " edges"]]
    ) -> tuple[Span, None]:
        edges, has_partner = partners
        partner_spans = jax.tree.map(lambda leaf: leaf.take(edges, axis=0, mode="clip"), edge_spans)
        return jax.vmap(join_partner)(edge_spans, partner_spans, has_partner), None

    # At first each edge holds only the block just behind it, and the first edge holds the start.
    edge_spans = jax.tree.map(with_start, spans.start, block_spans)
    edge_spans, _ = loops.scan(turn, edge_spans, partition.partners(reverse=reverse))
    return edge_spans


def _tree_where(condition: Bool[Array, ""], chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)


class _AffineSpan(NamedTuple):
    """A stretch of steps that turns each entry c of a carry into `factor` c + `added`."""

    added: PyTree
    factor: PyTree

    def followed_by(self, other: "_AffineSpan") -> "_AffineSpan":
        def through_other(c: Array, added: Array, factor: Array) -> Array:
            return factor * c + added

        added = jax.tree.map(through_other, self.added, other.added, other.factor)
        return _AffineSpan(added, jax.tree.map(jnp.multiply, self.factor, other.factor))


def spans_of_sums(f: Step, init: PyTree, *, reverse: bool) -> Spans:
    """Return the spans of a step f that multiplies each entry of its carry by a factor, and adds.

    What a step adds is its result from a carry of zeros, and its factor is its slope there. So one
    `jax.jvp` of f finds both.
    """
    init = jax.tree.map(jnp.asarray, init)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), init)
    ones = jax.tree.map(np.ones_like, zeros)

    def join(earlier: _AffineSpan, later: _AffineSpan) -> _AffineSpan:
        return later.followed_by(earlier) if reverse else earlier.followed_by(later)

    def extend(span: _AffineSpan, x: PyTree) -> _AffineSpan:
        added, factor = jax.jvp(lambda carry: f(carry, x)[0], (zeros,), (ones,))
        return join(span, _AffineSpan(added, factor))

    return Spans(
        empty=_AffineSpan(added=zeros, factor=ones),
        start=_AffineSpan(added=init, factor=zeros),
        extend=extend,
        join=join,
        carry=lambda span: span.added,
    )
