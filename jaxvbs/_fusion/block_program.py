"""A function whose scans run in blocks of time, restated for an accelerator.

`block_plan` finds its entries and tables, and `block_run` computes them. Under `vmap` the series
become the last axis of every table. The result has no derivative.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.algebra.pattern import Pattern
from .._core.time_blocks import Partition
from .._core.tracing import loops
from .._core.tracing.deferred import Flat, deferred
from .block_plan import BlockPlan, BlockValue
from .block_run import BlockRun, Columns
from .expand import UnsuitedError, each
from .graph import Entry

Carry = tuple[list[Columns], list[Array]]


class BlockProgram:
    """`f(fixed, state)`, restated. It raises `UnsuitedError` if that cannot be done."""

    def __init__(
        self,
        f: Callable[[PyTree, PyTree], PyTree],
        fixed: PyTree,
        state: PyTree,
        partition: Partition,
        patterns: Sequence[tuple[Array, Pattern | None]] = (),
    ) -> None:
        if partition.steps < 2 or loops.tracks_varying():
            raise UnsuitedError
        traced, outline = jax.make_jaxpr(f, return_shape=True)(fixed, state)
        self._plan, self._jaxpr = BlockPlan(partition), traced.jaxpr
        self._structure = jax.tree.structure(outline)
        self._arrays = [*traced.consts, *jax.tree.leaves((fixed, state))]
        variables = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        self._inputs = [
            self._plan.input(x, v.aval) for x, v in zip(self._arrays, variables, strict=True)
        ]
        self._state = self._inputs[len(self._inputs) - len(jax.tree.leaves(state)) :]
        for value, array in zip(self._inputs, self._arrays, strict=True):
            for matrix, pattern in patterns:
                if matrix is array and pattern is not None:
                    self._plan.use_pattern(value, pattern)

    def once(self) -> PyTree:
        """The function's result."""
        results = self._plan.add(self._jaxpr, self._inputs)
        demanded = self._plan.demanded_by(results)

        def compute(given: dict[BlockValue, Array], series: int) -> list[Array]:
            return [*map(BlockRun(self._plan, demanded, given).with_series, results)]

        return self._for_any_series(compute, [value.aval for value in results])

    def repeated(self, count: int) -> PyTree:
        """The state before the last of so many turns, and after it, stacked.

        What has a time axis stays in its table from turn to turn.
        """
        plan = self._plan
        timed = [value for value in self._state if value.axis is not None]
        untimed = [value for value in self._state if value.axis is None]
        tables = [*map(plan.hold_in_table, timed)]
        following = dict(zip(self._state, plan.add(self._jaxpr, self._inputs), strict=True))
        after: dict[Entry, Entry] = {}  # each timed entry's expression for the next turn
        for value in timed:
            now, later = plan.entries_of(value), plan.entries_of(following[value])
            after |= zip(now.flat, later.flat, strict=True)
        demanded = plan.demanded_by([*after.values(), *(following[value] for value in untimed)])
        twins = _twins(after, demanded)
        demanded |= set(twins.values())
        for value in timed:
            value.entries = each(twins.get, value.entries)
        in_use = dict.fromkeys(table for entry, table in plan.tables.items() if entry in demanded)
        data = [table for table in in_use if table.source in self._inputs and table not in tables]

        def compute(given: dict[BlockValue, Array], series: int) -> list[Array]:
            first = BlockRun(plan, demanded, given)
            fixed = {value: array for value, array in given.items() if value not in self._state}
            ready = {table: first.table(table) for table in data}  # cut once for all turns

            def for_all_series(arrays: PyTree) -> PyTree:
                return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], series)), arrays)

            def resumed(carry: Carry) -> BlockRun:
                arrays = {
                    v: x if series > 1 else x[..., 0]
                    for v, x in zip(untimed, carry[1], strict=True)
                }
                columns = dict(zip(tables, carry[0], strict=True))
                return BlockRun(plan, demanded, fixed | arrays, ready | columns, repeated=True)

            def turn(carry: Carry) -> Carry:
                run = resumed(carry)
                columns = [run.stacked([after[x] for x in run.columns(table)]) for table in tables]
                return for_all_series((columns, [run.with_series(following[v]) for v in untimed]))

            def with_previous(carries: tuple[Carry, Carry], _: None) -> tuple[tuple, None]:
                return (carries[1], turn(carries[1])), None

            start = for_all_series(
                ([*map(first.table, tables)], [*map(first.with_series, untimed)])
            )
            both, _ = loops.scan(with_previous, (start, start), length=count)
            before, last = map(resumed, both)
            return [jnp.stack([before.with_series(v), last.with_series(v)]) for v in self._state]

        like = [jax.ShapeDtypeStruct((2, *v.aval.shape), v.aval.dtype) for v in self._state]
        return self._for_any_series(compute, like)

    def _for_any_series(
        self, compute: Callable[[dict[BlockValue, Array], int], list[Array]], like: list
    ) -> PyTree:
        """`compute(given, series)` takes and gives the series along the last axis, if any."""
        inputs = zip(self._inputs, self._arrays, strict=True)
        given = {value: array for value, array in inputs if value not in self._plan.constants}
        values = list(given)

        def for_one(*arrays: Array) -> list[Array]:
            return [x[..., 0] for x in compute(dict(zip(values, arrays, strict=True)), 1)]

        def for_many(axes: tuple[int | None, ...]) -> Flat:
            def run(*arrays: Array) -> list[Array]:
                pairs = list(zip(arrays, axes, strict=True))
                (series,) = {x.shape[axis] for x, axis in pairs if axis is not None}
                if series == 1:
                    return jax.vmap(for_one, axes)(*arrays)
                moved = [x if axis is None else jnp.moveaxis(x, axis, -1) for x, axis in pairs]
                results = compute(dict(zip(values, moved, strict=True)), series)
                results = [jnp.moveaxis(x, -1, 0) for x in results]
                return [jnp.broadcast_to(x, (series, *x.shape[1:])) for x in results]

            return run

        results = deferred(for_one, [*given.values()], like, cpu=False, vmap=for_many)
        return jax.tree.unflatten(self._structure, results)


def _twins(after: dict[Entry, Entry], read: set[BlockValue | Entry]) -> dict[Entry, Entry]:
    """For each entry of a state, the one whose column holds it.

    One that no turn reads, such as the mirror image of another, shares that other's column.
    """
    holders = {after[entry]: entry for entry in after if entry in read}
    return {x: x if x in read else holders.setdefault(after[x], x) for x in after}
