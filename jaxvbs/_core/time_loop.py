"""Loops over the steps of a series: in turn, or in all blocks of time at once."""

import dataclasses
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from . import loops
from .fusion.block_mark import marked_scan
from .long_loops import long_scan
from .time_blocks import Partition, Spans, Step, scan_in_blocks, spans_of_sums


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TimeLoop:
    """How to loop over time. A noise model that uses `evidence.loop` obeys `smooth(parallel=)`.

    Attributes:
        parallel: Whether time is cut into blocks, which all run at once.
        series: How many series run side by side. With more of them, the blocks are longer.
        marked: Whether each scan is traced as one operation, for the fusion to restate.
        lazy: Whether the passes after the last sweep are traced only if their results are used.
    """

    parallel: bool = False
    series: int = 1
    marked: bool = False
    lazy: bool = False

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
            scan = marked_scan if self.marked else scan_in_blocks
            return scan(f, spans, xs, partition, reverse=reverse)
        if self.parallel and (carries or init is None):
            after, outputs = jax.vmap(f)(carries and carries(), xs)
            return jax.tree.map(lambda leaf: leaf[0 if reverse else -1], after), outputs
        return (loops.scan if self.marked else long_scan)(f, init, xs, reverse=reverse)

    def discounted_sums(
        self, f: Step, init: PyTree, xs: PyTree, *, reverse: bool = False
    ) -> tuple[PyTree, PyTree]:
        """`lax.scan`, for an f that multiplies each entry of the carry by a factor, and adds."""
        spans = spans_of_sums(f, init, reverse=reverse) if self.parallel else None
        return self.scan(f, init, xs, spans=spans, reverse=reverse)


SEQUENTIAL = TimeLoop()
