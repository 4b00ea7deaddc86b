"""A recursion over time, run in all blocks of time at once.

A scan over T steps takes T turns, and an accelerator launches its kernels anew in each. Cut into
B blocks of L steps, the same scan takes 2 L + log₂ B turns:

1. Each block is summed up as a *span*, which says what its steps make of any carry.
2. The spans are joined, which gives the carry at the start of every block.
3. The ordinary step runs through all blocks, each from its own start.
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

THREADS = 2**18
"""Blocks enough to fill a GPU, over all series. An H100 holds 132 × 2,048 threads at once."""

SHORTEST, LONG_ENOUGH = 32, 64
"""In steps. With shorter blocks, joining the spans takes over a fifth of a sweep's traffic, and
over a tenth. The second length is worth half of the threads."""

UNROLLED_STEPS = 4
"""A light step may run so many times in one turn, so long blocks hold a multiple of it."""


class Spans(NamedTuple):
    """How a scan's carry crosses many steps at once.

    Attributes:
        empty: The span of no steps, in NumPy.
        start: The span that stands for the scan's first carry.
        extend: `extend(span, x)` is the span with one more step at its later end.
        join: `join(earlier, later)` is the span of both. It must be associative.
        carry: The carry that a span ends in, if the scan has entered it through `start`.
    """

    empty: Span
    start: Span
    extend: Callable[..., Span]
    join: Callable[[Span, Span], Span]
    carry: Callable[[Span], PyTree]


@dataclasses.dataclass(frozen=True)
class Partition:
    """So many steps, in blocks of this length. The last block is filled up."""

    steps: int
    length: int

    @classmethod
    def of(cls, steps: int, series: int) -> "Partition":
        """The longest blocks that still fill a GPU. A short series has about √T of them."""
        to_fill_a_gpu = min(steps, math.ceil(steps * series / THREADS))
        to_save_joins = min(steps, 2 * to_fill_a_gpu, LONG_ENOUGH) if to_fill_a_gpu > 1 else 1
        length = max(to_fill_a_gpu, to_save_joins, min(SHORTEST, math.isqrt(steps)))
        return cls(steps, length if length < SHORTEST else length + -length % UNROLLED_STEPS)

    @property
    def count(self) -> int:
        return math.ceil(self.steps / self.length)

    @property
    def is_real(self) -> Bool[np.ndarray, "length blocks"]:
        """False for the steps that only fill the last block."""
        return self.steps > np.arange(self.count * self.length).reshape(self.count, -1).T

    def cut(self, x: Shaped[Array, "T *rest"]) -> Shaped[Array, "length blocks *rest"]:
        """The filling repeats the last step, so that whatever is computed from it stays finite."""
        filling = jnp.broadcast_to(x[-1:], (-self.steps % self.length, *x.shape[1:]))
        x = jnp.concatenate([x, filling])
        return x.reshape(self.count, self.length, *x.shape[1:]).swapaxes(0, 1)

    def rejoined(self, x: Shaped[Array, "length blocks *rest"]) -> Shaped[Array, "T *rest"]:
        """The inverse of `cut`."""
        return x.swapaxes(0, 1).reshape(self.count * self.length, *x.shape[2:])[: self.steps]

    def partners(
        self, *, reverse: bool
    ) -> tuple[Int[np.ndarray, "turns edges"], Bool[np.ndarray, "turns edges"]]:
        """In each turn of the joining, which edge each one takes in, and whether there is one.

        In turn j it is the one that lies 2ʲ places behind (Hillis and Steele, 1986). That does
        more joins than a tree would, but compiles only one.
        """
        distances = 2 ** np.arange(self.count.bit_length())[:, None]
        places = np.arange(self.count + 1) + (distances if reverse else -distances)
        inside = places.clip(0, self.count)
        return inside.astype(np.int32), inside == places


def scan_in_blocks(
    f: Step, spans: Spans, xs: PyTree, partition: Partition, *, reverse: bool
) -> tuple[PyTree, PyTree]:
    """The last carry and the outputs of `lax.scan(f, spans.carry(spans.start), xs)`."""
    blocks = jax.tree.map(partition.cut, xs)

    def through_blocks(g: Step, starts: PyTree, *, reverse: bool) -> tuple[PyTree, PyTree]:
        def step(carry: PyTree, inputs: tuple[PyTree, Bool[Array, ""]]) -> tuple[PyTree, PyTree]:
            x, is_real = inputs
            following, output = g(carry, x)
            return _where(is_real, following, carry), output

        return loops.scan(jax.vmap(step), starts, (blocks, partition.is_real), reverse=reverse)

    def for_each_block(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (partition.count, *leaf.shape))

    empty = jax.tree.map(for_each_block, spans.empty)
    totals, _ = through_blocks(lambda span, x: (spans.extend(span, x), None), empty, reverse=False)
    carries = jax.vmap(spans.carry)(_joined(spans, totals, partition, reverse=reverse))
    entering, leaving = (slice(1, None), 0) if reverse else (slice(-1), -1)
    _, outputs = through_blocks(f, jax.tree.map(lambda x: x[entering], carries), reverse=reverse)
    return jax.tree.map(lambda x: x[leaving], carries), jax.tree.map(partition.rejoined, outputs)


def _joined(spans: Spans, totals: Span, partition: Partition, *, reverse: bool) -> Span:
    """At each of the B + 1 edges, the start joined with all blocks that the scan has passed."""

    def with_start(start: Array, blocks: Array) -> Array:
        return jnp.concatenate([blocks, start[None]] if reverse else [start[None], blocks])

    def take_in(span: Span, behind: Span, exists: Bool[Array, ""]) -> Span:
        both = spans.join(span, behind) if reverse else spans.join(behind, span)
        return _where(exists, both, span)

    def turn(at_edges: Span, partners: tuple[Array, Array]) -> tuple[Span, None]:
        places, exist = partners
        behind = jax.tree.map(lambda leaf: leaf.take(places, axis=0, mode="clip"), at_edges)
        return jax.vmap(take_in)(at_edges, behind, exist), None

    at_edges = jax.tree.map(with_start, spans.start, totals)
    return loops.scan(turn, at_edges, partition.partners(reverse=reverse))[0]


def _where(condition: Bool[Array, ""], chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)


class _Sum(NamedTuple):
    """Steps that turn each entry c of a carry into `factor` c + `added`."""

    added: PyTree
    factor: PyTree

    def then(self, other: "_Sum") -> "_Sum":
        added = jax.tree.map(lambda a, b, factor: factor * a + b, self.added, *other)
        return _Sum(added, jax.tree.map(jnp.multiply, self.factor, other.factor))


def spans_of_sums(f: Step, init: PyTree, *, reverse: bool) -> Spans:
    """For an f that multiplies each entry of its carry by a factor, and adds to it.

    What a step adds is its result from a carry of zeros, and its factor is its slope there.
    """
    init = jax.tree.map(jnp.asarray, init)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), init)
    ones = jax.tree.map(np.ones_like, zeros)

    def join(earlier: _Sum, later: _Sum) -> _Sum:
        return later.then(earlier) if reverse else earlier.then(later)

    def extend(span: _Sum, x: PyTree) -> _Sum:
        return join(span, _Sum(*jax.jvp(lambda carry: f(carry, x)[0], (zeros,), (ones,))))

    return Spans(_Sum(zeros, ones), _Sum(init, zeros), extend, join, lambda span: span.added)
