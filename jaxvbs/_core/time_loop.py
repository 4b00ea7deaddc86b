"""Loops over the steps of a series: in turn, or in all blocks of time at once.

The Kalman scans and the noise models loop over time through a `TimeLoop`. So each recursion is
written once, and the entry points choose how it runs: in turn on a CPU, and by default in blocks on
an accelerator. `time_blocks.py` explains the blocks.
"""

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
        """Return `f(x)` for each step's row x of `xs`, stacked, as `lax.map` does.

        Only a parallel loop vectorises f, since on a CPU that makes small products slower.
        """
        if self.parallel:
            return jax.vmap(f)(xs)
        _, outputs = self.scan(lambda _, x: (None, f(x)), None, xs)
        return outputs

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
        """Return the last carry and the stacked outputs, as `lax.scan` does.

        A scan that has a carry can run in parallel only if `carries` or `spans` says how to find
        that carry ahead of time. Otherwise it takes its steps in turn.

        Args:
            f: From the carry and one step's row of `xs` to the next carry and that step's output.
            init: The first carry.
            xs: The inputs, with time along their first axis.
            carries: Returns the carry that each step is handed, for all steps at once. Only a
                parallel loop calls it.
            spans: How the carry crosses a block of time.
            reverse: Whether to start at the last step.
        """
        if self.parallel and spans is not None:
            steps = len(jax.tree.leaves(xs)[0])
            partition = Partition.of(steps, self.series)
            return self._scan_in_blocks(f, spans, xs, partition, reverse=reverse)
        if self.parallel and (carries is not None or init is None):
            carries_in = None if carries is None else carries()
            carries_out, outputs = jax.vmap(f)(carries_in, xs)
            last_step = 0 if reverse else -1
            return jax.tree.map(lambda leaf: leaf[last_step], carries_out), outputs
        return self._scan_in_turn(f, init, xs, reverse=reverse)

    def discounted_sums(
        self, f: Step, init: PyTree, xs: PyTree, *, reverse: bool = False
    ) -> tuple[PyTree, PyTree]:
        """Return the results of `scan`, for a recursion c ← a c + b in each entry c of the carry.

        The factor a and the term b may depend on the step's inputs, but not on the carry. Such a
        scan can run in parallel with no further help.
        """
        spans = spans_of_sums(f, init, reverse=reverse) if self.parallel else None
        return self.scan(f, init, xs, spans=spans, reverse=reverse)

    # A back end's subclass replaces these two.
    _scan_in_turn = staticmethod(long_scan)
    _scan_in_blocks = staticmethod(scan_in_blocks)


SEQUENTIAL = TimeLoop()
"""The loop that takes one step after another."""
