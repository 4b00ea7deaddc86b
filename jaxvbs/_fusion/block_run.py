"""For an accelerator: running a `BlockPlan`, in the form from which XLA makes few GPU kernels.

Under a plain `vmap`, each product of small matrices is a kernel of its own, and its result goes
through memory. In entries, a step is elementwise arithmetic with one block of one series in each
thread, and stays in registers. A table holds only the entries that something reads later.

A table has the shape (steps of a block, columns, blocks, series). An entry's values have the same
four axes, with a length of one along those that they do not vary over:

    a column of a table         (steps of a block, 1, blocks, series)
    what a loop carries         (1, 1, blocks, series), or edges in the place of blocks
    an untimed element          (1, 1, 1, series)

So entries combine by broadcasting, nothing needs reshaping, and the series are the fastest axis.
That axis too has the length one for whatever all series share.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Shaped

from .._core.time_blocks import UNROLLED_STEPS
from .._core.tracing import loops
from .block_plan import (
    CHEAP_OPERATIONS_PER_ENTRY,
    ArrayTable,
    BlockPlan,
    BlockTable,
    BlockValue,
    ComputedTable,
    EdgeRecurrence,
    Operation,
    Scan,
    Total,
)
from .expand import Entries
from .graph import Entry, Recurrence, count_operations, evaluate, needed_for
from .jaxprs import bind_as_traced

TableArray: TypeAlias = Shaped[Array, "steps columns blocks #series"]
EntryArray: TypeAlias = Shaped[Array, "#steps 1 #blocks #series"]
EntryArrays: TypeAlias = dict[Entry, EntryArray]

Key = TypeVar("Key", Entry, BlockValue)
Item = TypeVar("Item")

LIGHT_STEP = 120
"""A step of fewer operations runs `UNROLLED_STEPS` times in each turn of its loop.

XLA loads and stores the carry in each turn, so fewer turns save traffic. But a turn with too many
operations would outgrow one kernel.
"""

MODERATE_STEP = 400
"""A step of fewer operations likewise runs twice in each turn, if it writes no table."""


class BlockRun:
    """The arrays and tables of one run of a plan. Each is computed when it is first asked for.

    An array that differs between the series has them along one more, last axis.

    Args:
        plan: The program.
        demanded: The arrays and entries that are needed, from `BlockPlan.demanded_by`.
        arrays: The inputs that are given whole.
        tables: The tables that are given ready.
        is_repeated: Whether this run is the body of a loop, and so worth more time to compile.
    """

    def __init__(
        self,
        plan: BlockPlan,
        demanded: set[BlockValue | Entry],
        arrays: Mapping[BlockValue, Array],
        tables: Mapping[BlockTable, TableArray] | None = None,
        *,
        is_repeated: bool = False,
    ) -> None:
        self._plan = plan
        self._partition = plan.partition
        self._demanded = demanded
        self._is_repeated = is_repeated
        self._is_real = plan.partition.is_real[:, None, :, None]
        # What has been given or computed so far.
        self._arrays: dict[BlockValue, ArrayLike] = {**plan.constants, **arrays}
        self._tables = dict(tables or {})
        self._untimed: EntryArrays = {}

    # Tables

    def columns(self, table: BlockTable) -> list[Entry]:
        """Return the entries of the table that something reads. It holds no others."""
        return [entry for entry in table.columns if entry in self._demanded]

    def table(self, table: BlockTable) -> TableArray:
        """Return the table's values."""
        if table not in self._tables:
            if isinstance(table, ArrayTable):
                self._tables[table] = self._cut_from_array(table)
            elif table.scan is None:
                self._tables[table] = self.table_of(self._expressions_in(table))
            else:
                self._run_scan(table.scan)
        return self._tables[table]

    def table_of(self, entries: Sequence[Entry]) -> TableArray:
        """Return a table with the values of these entries, at all steps, in its columns."""
        values = self._at_all_steps(entries)
        is_cheap = count_operations(entries) <= CHEAP_OPERATIONS_PER_ENTRY * len(values)
        return _stack(entries, values if is_cheap else _behind_barrier(values))

    def _expressions_in(self, table: ComputedTable) -> list[Entry]:
        return [table.columns[entry] for entry in self.columns(table)]

    def _cut_from_array(self, table: ArrayTable) -> TableArray:
        flat_indices = [table.columns[entry] for entry in self.columns(table)]
        time_first = table.value.with_time_first(self.with_series(table.value))
        rows = time_first.reshape(len(time_first), -1, time_first.shape[-1])  # (T, entries, series)
        if len(flat_indices) < rows.shape[1]:
            rows = jnp.concatenate([rows[:, i : i + 1] for i in flat_indices], axis=1)
        return self._partition.cut(rows).swapaxes(1, 2)

    # Whole arrays

    def with_series(self, value: BlockValue) -> Array:
        """Return the array, with a last axis that has all series, or one for all."""
        array = jnp.asarray(self._array(value))
        return array if array.ndim > value.aval.ndim else array[..., None]

    def _array(self, value: BlockValue) -> ArrayLike:
        """Return the array. It has an axis of series only if it differs between them."""
        if value in self._arrays:
            return self._arrays[value]
        match value.maker:
            case Operation() as operation:
                operands = [self._array(operand) for operand in operation.operands]
                results = bind_as_traced(operation.traced, operands)
                self._arrays.update(zip(operation.results, results, strict=True))
            case Scan() as scan:
                self._run_scan(scan)
            case Total(terms):
                self._set_array(value, self._sums_over_time(terms))
            case None:
                self._set_array(value, self._assembled_from_entries(value))
        return self._arrays[value]

    def _set_array(self, value: BlockValue, elements: Array) -> None:
        """Keep the array, from its elements in any shape whose last axis is that of the series."""
        series_axis = elements.shape[-1:] if elements.shape[-1] > 1 else ()
        self._arrays[value] = elements.reshape(value.aval.shape + series_axis)

    def _sums_over_time(self, terms: Entries) -> Shaped[Array, "1 terms 1 #series"]:
        totals = {
            entry: jnp.where(self._is_real, values, 0).sum(axis=(0, 2), keepdims=True)
            for entry, values in self._at_all_steps(list(terms.flat)).items()
        }
        return _stack(terms.flat, totals)

    def _assembled_from_entries(self, value: BlockValue) -> Array:
        """Return a timed array that lies in tables, with a last axis of series."""
        table = self.table_of(list(self._plan.entries_of(value).flat))
        rows = self._partition.rejoined(table.swapaxes(1, 2))  # (T, entries, series)
        return value.with_time_in_place(rows.reshape(len(rows), *value.shape_without_time, -1))

    # Entries

    def _at_all_steps(self, entries: Sequence[Entry]) -> EntryArrays:
        """Return the values of entries that depend on tables and untimed arrays alone."""
        known = self._untimed_inputs(entries)
        for table in self._tables_read_by(entries):
            known |= _unstack(self.columns(table), self.table(table))
        return evaluate(entries, known, self._is_real.shape)

    def _outside_the_loops(
        self, entries: Sequence[Entry], known: EntryArrays, count: int
    ) -> EntryArrays:
        """Return the values of entries that have one for each of `count` blocks or edges."""
        return evaluate(entries, known | self._untimed_inputs(entries), (1, 1, count, 1))

    def _tables_read_by(self, results: Sequence[Entry]) -> list[BlockTable]:
        tables = self._plan.tables
        read = [tables[entry] for entry in needed_for(results) if entry in tables]
        return list(dict.fromkeys(read))  # each once, in this order

    def _untimed_inputs(self, results: Sequence[Entry]) -> EntryArrays:
        """Return the values of the elements of untimed arrays that the results depend on."""
        untimed = [entry for entry in needed_for(results) if entry in self._plan.untimed]
        for entry in untimed:
            if entry not in self._untimed:
                value, index = self._plan.untimed[entry]
                self._untimed[entry] = self.with_series(value)[index].reshape(1, 1, 1, -1)
        return {entry: self._untimed[entry] for entry in untimed}

    def _only_demanded(self, items: dict[Key, Item]) -> dict[Key, Item]:
        return {key: item for key, item in items.items() if key in self._demanded}

    # Scans

    def _run_scan(self, scan: Scan) -> None:
        """Run the three loops of `scan_in_blocks`, and keep the scan's tables and last carry."""
        block_count = self._partition.count
        edge_count = block_count + 1

        extended = self._only_demanded(scan.extended)
        empty_spans = self._outside_the_loops(_firsts(extended), {}, block_count)
        block_spans, _ = self._loop_through_blocks(extended, empty_spans, [], reverse=False)

        edge_spans = self._join_spans(scan, block_spans)

        # Block b lies between the edges b and b + 1. A backward scan enters it by the second.
        entering_edges = slice(1, None) if scan.reverse else slice(-1)
        stepped = self._only_demanded(scan.stepped)
        edge_carries = self._outside_the_loops(_firsts(stepped), edge_spans, edge_count)
        starts = {entry: values[:, :, entering_edges] for entry, values in edge_carries.items()}
        written = [table for table in scan.tables if self.columns(table)]
        if written:
            rows = [self._expressions_in(table) for table in written]
            _, tables = self._loop_through_blocks(stepped, starts, rows, reverse=scan.reverse)
            self._tables.update(zip(written, tables, strict=True))

        last_edge = 0 if scan.reverse else block_count
        for value, entries in self._only_demanded(scan.last_carry).items():
            at_edges = self._outside_the_loops(list(entries.flat), edge_spans, edge_count)
            self._set_array(value, _stack(entries.flat, at_edges)[:, :, last_edge])

    def _loop_through_blocks(
        self,
        carried: dict[Entry, Recurrence],
        first_values: EntryArrays,
        rows: list[list[Entry]],
        *,
        reverse: bool,
    ) -> tuple[EntryArrays, list[TableArray]]:
        """Run one loop over the steps of a block, in all blocks at once.

        Args:
            carried: The entries that the loop carries.
            first_values: The values of their recurrences' `first` entries, for each block.
            rows: For each table to write, the expressions of its columns.
            reverse: Whether to take the steps backwards.

        Returns:
            The last values of the carried entries, and the tables.
        """
        followings = [recurrence.following for recurrence in carried.values()]
        stored = [entry for row in rows for entry in row]
        results = followings + stored
        tables_read = self._tables_read_by(results)
        untimed = self._untimed_inputs(results)
        scanned = [self.table(table) for table in tables_read]
        inputs = [*scanned, *untimed.values(), *first_values.values()]
        carry_shape = _carry_shape(self._partition.count, inputs)

        def step(
            carry: list[EntryArray], step_inputs: tuple[list[Array], Bool[Array, "1 blocks 1"]]
        ) -> tuple[list[EntryArray], list[Array]]:
            table_rows, is_real = step_inputs
            known = untimed | dict(zip(carried, carry, strict=True))
            known[self._plan.is_real] = is_real[None]
            for table, table_row in zip(tables_read, table_rows, strict=True):
                known |= _unstack(self.columns(table), table_row[None])
            values = evaluate(results, known, carry_shape)
            to_store = _behind_barrier({entry: values[entry] for entry in stored})
            outputs = [_stack(row, to_store)[0] for row in rows]
            return [values[entry] for entry in followings], outputs

        init = [jnp.broadcast_to(first_values[first], carry_shape) for first in _firsts(carried)]
        unroll = self._steps_in_a_turn(count_operations(results), writes_tables=bool(rows))
        last, tables = loops.scan(
            step, init, (scanned, self._is_real), reverse=reverse, unroll=unroll
        )
        return dict(zip(carried, last, strict=True)), tables

    def _steps_in_a_turn(self, operations: int, *, writes_tables: bool) -> int:
        """Return how far to unroll a loop whose step takes so many operations."""
        if not self._is_repeated:
            return 1  # A loop that runs only once is not worth the time to compile its step twice.
        if operations < LIGHT_STEP:
            return math.gcd(UNROLLED_STEPS, self._partition.length)
        if operations < MODERATE_STEP and not writes_tables:
            return math.gcd(2, self._partition.length)
        return 1

    def _join_spans(self, scan: Scan, block_spans: EntryArrays) -> EntryArrays:
        """Return the spans from the scan's start to each edge, given the span of each block."""
        block_count = self._partition.count
        joined = self._only_demanded(scan.joined)
        recurrences = list(joined.values())
        followings = [recurrence.following for recurrence in recurrences]
        start_entries = [recurrence.of_start for recurrence in recurrences]
        block_entries = [recurrence.of_block for recurrence in recurrences]
        start_values = self._outside_the_loops(start_entries, {}, 1)
        block_values = self._outside_the_loops(block_entries, block_spans, block_count)
        untimed = self._untimed_inputs(followings)
        inputs = [*start_values.values(), *block_values.values(), *untimed.values()]
        carry_shape = _carry_shape(block_count + 1, inputs)
        series = carry_shape[-1]

        def first_at_edges(recurrence: EdgeRecurrence) -> EntryArray:
            start = jnp.broadcast_to(start_values[recurrence.of_start], (1, 1, 1, series))
            blocks = jnp.broadcast_to(
                block_values[recurrence.of_block], (1, 1, block_count, series)
            )
            return jnp.concatenate([blocks, start] if scan.reverse else [start, blocks], axis=2)

        def turn(
            spans: list[EntryArray], partners: tuple[Int[Array, " edges"], Bool[Array, " edges"]]
        ) -> tuple[list[EntryArray], None]:
            partner_edges, has_partner = partners
            known = untimed | dict(zip(joined, spans, strict=True))
            known[self._plan.is_real] = has_partner[None, None, :, None]
            for entry in joined:
                if scan.partners[entry] in self._demanded:
                    known[scan.partners[entry]] = _at_edges(known[entry], partner_edges)
            values = evaluate(followings, known, carry_shape)
            return [values[entry] for entry in followings], None

        init = [first_at_edges(recurrence) for recurrence in recurrences]
        edge_spans, _ = loops.scan(turn, init, self._partition.partners(reverse=scan.reverse))
        return dict(zip(joined, edge_spans, strict=True))


def _firsts(carried: dict[Entry, Recurrence]) -> list[Entry]:
    return [recurrence.first for recurrence in carried.values()]


def _carry_shape(count: int, inputs: list[Array]) -> tuple[int, ...]:
    """Return the shape of what a loop carries for `count` blocks or edges.

    It has all series if any of the loop's inputs does.
    """
    series = max((array.shape[-1] for array in inputs), default=1)
    return (1, 1, count, series)


@jax.jit
def _at_edges(values: EntryArray, edges: Int[Array, " edges"]) -> EntryArray:
    """Return `values[:, :, edges]`. It is jitted so that it is traced once for all entries."""
    return values.at[:, :, edges].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _behind_barrier(values: EntryArrays) -> EntryArrays:
    """Return the same values, with the computed ones kept out of the kernel that stacks them.

    That kernel would compute each entry on its own, and so repeat whatever they share.
    """
    computed = [entry for entry in values if entry.is_computed]
    arrays = lax.optimization_barrier([values[entry] for entry in computed])
    return values | dict(zip(computed, arrays, strict=True))


def _stack(columns: Iterable[Entry], values: EntryArrays) -> TableArray:
    return jnp.concatenate(jnp.broadcast_arrays(*(values[entry] for entry in columns)), axis=1)


def _unstack(columns: Sequence[Entry], table: TableArray) -> EntryArrays:
    return {entry: lax.index_in_dim(table, i, axis=1) for i, entry in enumerate(columns)}
