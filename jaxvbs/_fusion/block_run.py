"""Running a `BlockPlan`, in the form from which XLA makes few GPU kernels.

Under `vmap`, each product of small matrices is a kernel of its own, and its result goes through
memory. In entries, a step is elementwise arithmetic with one block of one series in each thread,
and stays in registers. A table holds only the entries that something reads later.
"""

import functools
import math
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Shaped

from .._core.time_blocks import UNROLLED_STEPS
from .._core.tracing import loops
from .block_plan import RECOMPUTED, BlockPlan, BlockTable, BlockValue, Operation, Scan, Total
from .graph import Entry, evaluate, needed, operations

Columns = Shaped[Array, "steps columns blocks #series"]
Values = dict[Entry, Shaped[Array, "#steps 1 #blocks #series"]]

LIGHT, MODERATE = 120, 400
"""In operations of one step. XLA loads and stores the carry in each turn of a loop, so a turn runs
several light steps, or two moderate ones if they write no table. More would outgrow a kernel."""


class BlockRun:
    """The arrays and tables of a plan. Each is computed when it is first asked for.

    An array that differs between the series has them along one more, last axis. An entry's values
    have the four axes of a table, so the series are the fastest, and nothing needs reshaping.
    """

    def __init__(
        self,
        plan: BlockPlan,
        demanded: set[BlockValue | Entry],
        arrays: dict[BlockValue, Array],
        tables: dict[BlockTable, Columns] | None = None,
        *,
        repeated: bool = False,
    ) -> None:
        self._repeated = repeated
        self._plan, self._partition, self._demanded = plan, plan.partition, demanded
        self._arrays, self._tables = plan.constants | arrays, dict(tables or {})
        self._untimed: Values = {}
        self._is_real = plan.partition.is_real[:, None, :, None]

    def columns(self, table: BlockTable) -> list[Entry]:
        """Those that something reads. The table holds no others."""
        return [entry for entry in table.columns if entry in self._demanded]

    def with_series(self, value: BlockValue) -> Array:
        """The array, with a last axis that has all series, or one for all."""
        array = jnp.asarray(self._array(value))
        return array if array.ndim > value.aval.ndim else array[..., None]

    def table(self, table: BlockTable) -> Columns:
        if table in self._tables:
            return self._tables[table]
        sources = [table.columns[entry] for entry in self.columns(table)]
        match table.source:
            case Scan() as scan:
                self._scan(scan)
            case BlockValue(axis=int(axis)) as value:
                rows = jnp.moveaxis(self.with_series(value), axis, 0)
                rows = rows.reshape(len(rows), -1, rows.shape[-1])
                if len(sources) < rows.shape[1]:
                    rows = jnp.concatenate([rows[:, i : i + 1] for i in sources], axis=1)
                self._tables[table] = self._partition.cut(rows).swapaxes(1, 2)
            case None:
                self._tables[table] = self.stacked(sources)
        return self._tables[table]

    def stacked(self, entries: Sequence[Entry]) -> Columns:
        """A table of these entries."""
        values = self._at_all_steps(entries)
        heavy = operations(entries) > RECOMPUTED * len(values)
        return _stack(entries, _apart(values) if heavy else values)

    def _array(self, value: BlockValue) -> Array:
        if value in self._arrays:
            return self._arrays[value]
        match value.maker:
            case Operation() as operation:
                self._bind(operation)
            case Scan() as scan:
                self._scan(scan)
            case Total(terms):
                values = self._at_all_steps([*terms.flat])
                totals = {
                    entry: jnp.where(self._is_real, x, 0).sum(axis=(0, 2), keepdims=True)
                    for entry, x in values.items()
                }
                self._keep(value, _stack(terms.flat, totals))
            case None:
                table = self.stacked([*self._plan.entries_of(value).flat])
                rows, axis = self._partition.rejoined(table.swapaxes(1, 2)), value.axis or 0
                rows = rows.reshape(len(rows), *np.delete(value.aval.shape, axis), -1)
                self._keep(value, jnp.moveaxis(rows, 0, axis))
        return self._arrays[value]

    def _keep(self, value: BlockValue, array: Array) -> None:
        """From an array whose last axis has all series, or one for all."""
        series = array.shape[-1:] if array.shape[-1] > 1 else ()
        self._arrays[value] = array.reshape(value.aval.shape + series)

    def _bind(self, operation: Operation) -> None:
        primitive = operation.traced.primitive
        bind = functools.partial(primitive.bind, **operation.traced.params)
        arrays = [*map(self._array, operation.operands)]
        pairs = zip(arrays, operation.operands, strict=True)
        axes = tuple(-1 if np.ndim(array) > value.aval.ndim else None for array, value in pairs)
        results = (jax.vmap(bind, axes, -1) if any(axes) else bind)(*arrays)
        results = results if primitive.multiple_results else [results]
        self._arrays |= zip(operation.results, results, strict=True)

    def _at_all_steps(self, entries: Sequence[Entry]) -> Values:
        known = self._untimed_in(entries)
        for table in self._tables_in(entries):
            known |= _unstack(self.columns(table), self.table(table))
        return evaluate(entries, known, self._is_real.shape)

    def _tables_in(self, results: Sequence[Entry]) -> list[BlockTable]:
        """The tables that these entries are computed from."""
        tables = self._plan.tables
        return list(dict.fromkeys(tables[entry] for entry in needed(results) if entry in tables))

    def _untimed_in(self, results: Sequence[Entry]) -> Values:
        """What these entries are computed from, and is the same at all steps."""
        untimed = [entry for entry in needed(results) if entry in self._plan.untimed]
        for entry in untimed:
            if entry not in self._untimed:
                value, index = self._plan.untimed[entry]
                self._untimed[entry] = self.with_series(value)[index].reshape(1, 1, 1, -1)
        return {entry: self._untimed[entry] for entry in untimed}

    def _in_lanes(self, entries: Sequence[Entry], known: Values, blocks: int) -> Values:
        """Entries that have a value for each block, or for each edge."""
        return evaluate(entries, known | self._untimed_in(entries), (1, 1, blocks, 1))

    def _scan(self, scan: Scan) -> None:
        """As `scan_in_blocks`. It adds the tables that the scan writes, and its last carry."""
        count = self._partition.count
        extended, carried = self._wanted(scan.extended), self._wanted(scan.carried)
        empty = self._in_lanes([first for first, _ in extended.values()], {}, count)
        totals, _ = self._through_blocks(extended, empty, [], reverse=False)
        at_edges = self._joined(scan, totals)

        entering, leaving = (slice(1, None), 0) if scan.reverse else (slice(-1), count)
        starts = self._in_lanes([first for first, _ in carried.values()], at_edges, count + 1)
        starts = {entry: x[:, :, entering] for entry, x in starts.items()}
        written = [table for table in scan.tables if self.columns(table)]
        rows = [[table.columns[entry] for entry in self.columns(table)] for table in written]
        if written:
            _, tables = self._through_blocks(carried, starts, rows, reverse=scan.reverse)
            self._tables |= zip(written, tables, strict=True)
        for value, entries in self._wanted(scan.last).items():
            carries = self._in_lanes([*entries.flat], at_edges, count + 1)
            self._keep(value, _stack(entries.flat, carries)[:, :, leaving])

    def _wanted(self, items: dict) -> dict:
        return {key: item for key, item in items.items() if key in self._demanded}

    def _through_blocks(
        self,
        carried: dict[Entry, tuple[Entry, Entry]],
        starts: Values,
        rows: list[list[Entry]],
        *,
        reverse: bool,
    ) -> tuple[Values, list[Columns]]:
        """One loop over the steps of all blocks: its last carry, and a table for each row."""
        following = [entry for _, entry in carried.values()]
        results = [*following, *(entry for row in rows for entry in row)]
        read, untimed = self._tables_in(results), self._untimed_in(results)
        tables = [*map(self.table, read)]
        threads = _threads(self._partition.count, [*tables, *untimed.values(), *starts.values()])

        def step(carry: list[Array], inputs: tuple[list[Array], Array]) -> tuple[list, list]:
            known = untimed | dict(zip(carried, carry, strict=True))
            known[self._plan.is_real] = inputs[1][None]
            for table, row in zip(read, inputs[0], strict=True):
                known |= _unstack(self.columns(table), row[None])
            values = evaluate(results, known, threads)
            outputs = _apart({entry: values[entry] for row in rows for entry in row})
            return [values[entry] for entry in following], [_stack(x, outputs)[0] for x in rows]

        init = [jnp.broadcast_to(starts[first], threads) for first, _ in carried.values()]
        unroll = self._steps_in_a_turn(operations(results), writes=bool(rows))
        last, written = loops.scan(
            step, init, (tables, self._is_real), reverse=reverse, unroll=unroll
        )
        return dict(zip(carried, last, strict=True)), written

    def _steps_in_a_turn(self, size: int, *, writes: bool) -> int:
        """A step that runs only once for each series is not worth the time to compile it twice."""
        if not self._repeated or size >= (LIGHT if writes else MODERATE):
            return 1
        return math.gcd(UNROLLED_STEPS if size < LIGHT else 2, self._partition.length)

    def _joined(self, scan: Scan, totals: Values) -> Values:
        """The spans at the edges, from those of the blocks."""
        joined, count = self._wanted(scan.joined), self._partition.count
        following = [entry for _, entry in joined.values()]
        starts = self._in_lanes([start for (start, _), _ in joined.values()], {}, 1)
        totals = self._in_lanes([total for (_, total), _ in joined.values()], totals, count)
        untimed = self._untimed_in(following)
        threads = _threads(count + 1, [*starts.values(), *totals.values(), *untimed.values()])

        def with_start(start: Entry, total: Entry) -> Array:
            first = jnp.broadcast_to(starts[start], (1, 1, 1, threads[-1]))
            blocks = jnp.broadcast_to(totals[total], (1, 1, count, threads[-1]))
            return jnp.concatenate([blocks, first] if scan.reverse else [first, blocks], axis=2)

        def turn(spans: list[Array], partners: tuple[Array, Array]) -> tuple[list[Array], None]:
            places, exist = partners
            known = untimed | dict(zip(joined, spans, strict=True))
            known[self._plan.is_real] = exist[None, None, :, None]
            for entry in joined:
                if scan.behind[entry] in self._demanded:
                    known[scan.behind[entry]] = _at_edges(known[entry], places)
            values = evaluate(following, known, threads)
            return [values[entry] for entry in following], None

        init = [with_start(*pair) for pair, _ in joined.values()]
        spans, _ = loops.scan(turn, init, self._partition.partners(reverse=scan.reverse))
        return dict(zip(joined, spans, strict=True))


def _threads(blocks: int, inputs: list[Array]) -> tuple[int, ...]:
    """The shape of a loop's carried entries. It has all series if any input does."""
    return 1, 1, blocks, max((array.shape[-1] for array in inputs), default=1)


@jax.jit
def _at_edges(values: Array, places: Array) -> Array:
    return values.at[:, :, places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _apart(values: Values) -> Values:
    """Kept from the kernel that stacks them, which would find each entry on its own."""
    computed = [entry for entry in values if entry.primitive is not None]
    arrays = lax.optimization_barrier([values[entry] for entry in computed])
    return values | dict(zip(computed, arrays, strict=True))


def _stack(entries: Iterable[Entry], values: Values) -> Columns:
    return jnp.concatenate(jnp.broadcast_arrays(*(values[entry] for entry in entries)), axis=1)


def _unstack(columns: Sequence[Entry], table: Columns) -> Values:
    return {entry: lax.index_in_dim(table, i, axis=1) for i, entry in enumerate(columns)}
