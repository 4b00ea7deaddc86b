"""Loops over the steps of a series: in turn, or in all blocks of time at once."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
from jaxtyping import PyTree

from .time_blocks import Partition, Spans, Step, scan_in_blocks, spans_of_sums
from .tracing.long_loops import long_scan


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TimeLoop:
    """How to loop over time. A noise model that uses `evidence.loop` obeys `smooth(parallel=)`.

    Attributes:
        parallel: Whether time is cut into blocks, which all run at once.
        series: How many series run side by side. With more of them, the blocks are longer.
        lazy: Whether the passes after the last sweep are traced only if their results are used.
    """

    parallel: bool = False
    series: int = 1
    lazy: bool = False

    marked: ClassVar[bool] = False
    """True in a back end's subclass, which traces each scan as one operation to restate it."""

    def map(self, f: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
        """`lax.map`. On a CPU, vectorised small products are slower."""
        if self.parallel:
            return jax.vmap(f)(xs)
        return self.scan(lambda _, x: (None, f(x)), None, xs)[1]

    def scan(
        self,
        f: Step,
        init: PyTree,
        xs: PyTree,
        carries: Callable[[], PyTree] | None = None,
        *,
        spans: Spans | None = None,
        reverse: bool = False,
    ) -> tuple[PyTree, PyTree]:
        """`lax.scan`. It can only be parallel if it is told how to find the carry ahead of time.

        Either `carries()` gives what each step is handed, for all steps at once, or `spans` says
        how the carry crosses a block.
        """
        if self.parallel and spans is not None:
            partition = Partition.of(len(jax.tree.leaves(xs)[0]), self.series)
            return self._scan_in_blocks(f, spans, xs, partition, reverse=reverse)
        if self.parallel and (carries or init is None):
            after, outputs = jax.vmap(f)(carries and carries(), xs)
            return jax.tree.map(lambda leaf: leaf[0 if reverse else -1], after), outputs
        return self._scan_in_turn(f, init, xs, reverse=reverse)

    def discounted_sums(
        self, f: Step, init: PyTree, xs: PyTree, *, reverse: bool = False
    ) -> tuple[PyTree, PyTree]:
        """`lax.scan`, for an f that multiplies each entry of the carry by a factor, and adds."""
        spans = spans_of_sums(f, init, reverse=reverse) if self.parallel else None
        return self.scan(f, init, xs, spans=spans, reverse=reverse)

    _scan_in_turn = staticmethod(long_scan)
    _scan_in_blocks = staticmethod(scan_in_blocks)


SEQUENTIAL = TimeLoop()
