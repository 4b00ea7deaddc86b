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
    """Loops over the steps of a series, run either sequentially or in parallel over time.

    A noise model gets one as `evidence.loop`. Loops written with it follow `smooth(parallel=)`.

    Attributes:
        parallel: Whether the series is cut into blocks of time, which all run at once.
        series: The number of series that run side by side. More series make the blocks longer.
        lazy: Whether the passes after the last sweep are traced only if their results are used.
    """

    parallel: bool = False
    series: int = 1
    lazy: bool = False

    marked: ClassVar[bool] = False
    """True in a back end's subclass, which traces each scan as one operation to restate it."""

    def map(self, f: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
        """Return `f(x)` for each step's row x of `xs`, stacked, as `lax.map` does.

        Only a parallel loop vectorises f, since vectorising slows small matrix products on a CPU.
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
        that carry ahead of time. Otherwise the scan runs sequentially.

        Args:
            f: The function of one step. `f(carry, x)` takes the carry and that step's row of `xs`,
                and returns the next carry and that step's output.
            init: The initial carry.
            xs: The inputs, with time along their first axis.
            carries: A function that returns the incoming carries of all steps at once. Only a
                parallel loop calls it.
            spans: The rules that summarise a block of steps and join such summaries, so that the
                carry can cross a whole block at once. `discounted_sums` builds them for you.
            reverse: Whether to run backwards from the last step.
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
        scan can run in parallel without being given `carries` or `spans`.
        """
        spans = spans_of_sums(f, init, reverse=reverse) if self.parallel else None
        return self.scan(f, init, xs, spans=spans, reverse=reverse)

    # A back end's subclass replaces these two.
    _scan_in_turn = staticmethod(long_scan)
    _scan_in_blocks = staticmethod(scan_in_blocks)


SEQUENTIAL = TimeLoop()
"""The loop that takes one step after another."""
