"""For an accelerator: finding the entries and the tables of a program whose scans run in blocks.

As on a CPU, a timed array becomes a small array of entries, and each entry stands for its value at
all steps. It is an expression in three kinds of input: the columns of tables, the elements of
untimed arrays, and what a loop carries. Take

    _, r = marked_scan(step, spans, y, ...)
    S = r[:, :, None] * r[:, None, :]
    total = S.sum(axis=0)

Here y is cut into a table, and the scan writes a table for r. But S gets none. Its entries are the
expressions r₀ r₀, r₀ r₁ and r₁ r₁ in the columns of r's table, and whatever reads S computes them.
So the arithmetic between the scans costs no trip through memory.

A scan in blocks is three loops, which `_core/time_blocks.py` explains:

1. *Extend.* Each block's steps are summed up as a span.
2. *Join.* The spans are joined, which gives one at each of the B + 1 *edges* of the B blocks. It
   reaches from the scan's start to that edge, and so gives the carry there.
3. *Step.* The ordinary step runs through each block, from the carry at its edge.

The plan expands all three, and `block_run` computes those of their entries that are needed.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import ArrayLike

from .._core.algebra.pattern import Pattern
from .._core.time_blocks import Partition
from .._core.tracing.definitions import array_type
from .block_mark import Marked, blocks_p
from .expand import (
    Entries,
    ExpandedLoop,
    all_entries,
    constant_entries,
    expand,
    expand_equation,
    expand_loop,
    input_entries,
    map_entries,
    substituted,
)
from .graph import Entry, Graph, Recurrence, count_operations
from .jaxprs import UnsuitedError, cannot_be_rebound, interpret
from .time_axis import TracedArray, acts_step_by_step

MOST_ENTRIES_OF_A_STEP = 256
"""The most that one step of an array may have, such as the terms of a product between the scans.

A higher limit would keep more arrays out of memory, and take longer to trace and to compile.
"""

MOST_OPERATIONS = 6000
"""The most that one step or one join may take. Each costs milliseconds to trace and to compile."""

CHEAP_OPERATIONS_PER_ENTRY = 8
"""An array that takes at most so many is computed by each loop that reads it.

A dearer one is stored in a table. The number trades repeated arithmetic against traffic to memory.
"""


@dataclasses.dataclass(eq=False)
class BlockValue(TracedArray):
    """An array of the program.

    Attributes:
        maker: What computes the whole array. None for an input, and for an array that must be put
            together from its entries.
        is_in_tables: Whether the entries depend on what a scan has stored, or on a state that is
            given as a table. Such an array is whole only if something asks for that.
    """

    maker: "Operation | Scan | Total | None" = None
    is_in_tables: bool = False


@dataclasses.dataclass(eq=False)
class Operation:
    """An equation that can run as it was traced, on whole arrays."""

    traced: JaxprEqn
    operands: list[BlockValue]
    results: list[BlockValue]


@dataclasses.dataclass(eq=False)
class Total:
    """The sums of these entries over time."""

    terms: Entries


class EdgeRecurrence(NamedTuple):
    """What defines an entry of the spans at the edges, while they are joined.

    Attributes:
        of_start: Its first value at the edge where the scan starts: that of `Spans.start`.
        of_block: Its first value at each other edge: that of the span of the block just passed.
        following: Its value after one more join.
    """

    of_start: Entry
    of_block: Entry
    following: Entry


@dataclasses.dataclass(eq=False)
class Scan:
    """The three loops of a scan in blocks.

    Attributes:
        reverse: Whether the scan runs backwards in time.
        extended: The entries of a block's span, which the first loop carries.
        joined: The entries of an edge's span, which the second loop carries.
        partners: For each of those, the same entry of the other span in a join.
        stepped: The entries of the scan's own carry, which the third loop carries. Their first
            values are expressions in the joined entries.
        last_carry: The arrays of the scan's last carry, also as expressions in the joined entries.
        tables: The tables that the third loop writes.
    """

    reverse: bool
    extended: dict[Entry, Recurrence] = dataclasses.field(default_factory=dict)
    joined: dict[Entry, EdgeRecurrence] = dataclasses.field(default_factory=dict)
    partners: dict[Entry, Entry] = dataclasses.field(default_factory=dict)
    stepped: dict[Entry, Recurrence] = dataclasses.field(default_factory=dict)
    last_carry: dict[BlockValue, Entries] = dataclasses.field(default_factory=dict)
    tables: list["ComputedTable"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class ArrayTable:
    """A table that is cut from a whole array.

    Attributes:
        value: The array.
        columns: For each column's entry, its flat index in one step of the array.
    """

    value: BlockValue
    columns: dict[Entry, int]


@dataclasses.dataclass(eq=False)
class ComputedTable:
    """A table that holds the values of expressions.

    Attributes:
        scan: The scan whose step computes them. If None, they are computed for all steps at once.
        columns: For each column's entry, the expression that it holds.
    """

    scan: Scan | None
    columns: dict[Entry, Entry]


BlockTable: TypeAlias = ArrayTable | ComputedTable
"""The plan of an array of the shape (steps of a block, columns, blocks, series).

Each column has an input entry of its own, by which other expressions read it.
"""

_ExpandedFunction: TypeAlias = Callable[..., list[Entries]]
"""One of a scan's functions. Each argument, such as a span or a row, is a list of `Entries`."""


class BlockPlan:
    """The entries of a program, and where each input entry comes from.

    Attributes:
        partition: How time is cut into blocks.
        tables: For each input entry that is a column, its table.
        untimed: For each that is an element of an untimed array, the array and the index.
        constants: The arrays that the program holds itself, and need not be given.
        is_real: An input entry that is false in a turn that must leave the carry as it is. That is
            in a step that only fills up the last block, or at an edge that has no partner to join.
    """

    def __init__(self, partition: Partition) -> None:
        self._graph = Graph()
        self.partition = partition
        self.tables: dict[Entry, BlockTable] = {}
        self.untimed: dict[Entry, tuple[BlockValue, tuple[int, ...]]] = {}
        self.constants: dict[BlockValue, ArrayLike] = {}
        self.is_real = self._graph.input(np.dtype(bool))
        # For each input entry that belongs to a loop, the entries that give it its values.
        self._loop_sources: dict[Entry, list[Entry]] = {}

    def add_input(self, array: ArrayLike, aval: ShapedArray) -> BlockValue:
        """Return the value for an input. It is a constant if the host has its numbers."""
        return self._add_constant(array, aval) if _is_on_host(array) else self._new_value(aval)

    def use_pattern(self, value: BlockValue, pattern: Pattern) -> None:
        """Make constants of the entries that the pattern knows."""
        if not pattern.suits(value.aval.ndim, value.time_axis):
            return
        entries = self.entries_of(value)
        known = np.broadcast_to(pattern.values, entries.shape)  # NaN where it is free
        constants = constant_entries(self._graph, np.nan_to_num(known), value.aval.dtype)
        value.entries = np.where(np.isnan(known), entries, constants)

    def hold_in_table(self, value: BlockValue) -> BlockTable:
        """Note that a timed input will be given as a table, and return that table."""
        self.constants.pop(value, None)
        value.is_in_tables = True
        first_entry = self.entries_of(value).flat[0]
        return self.tables[first_entry]

    def add_jaxpr(self, jaxpr: Jaxpr, arguments: Sequence[BlockValue]) -> list[BlockValue]:
        """Plan a jaxpr, and return its results. Its constants come first among the arguments."""
        return interpret(
            jaxpr,
            arguments,
            constant=self._add_constant,
            operation=self._operation,
            is_unsuited=cannot_be_rebound,
        )

    # What is needed

    def demanded_by(self, results: Iterable[BlockValue | Entry]) -> set[BlockValue | Entry]:
        """Return the results, and all arrays and entries that they depend on."""
        demanded: set[BlockValue | Entry] = set()
        waiting = list(results)
        while waiting:
            item = waiting.pop()
            if item in demanded:
                continue
            demanded.add(item)
            if isinstance(item, BlockValue):
                waiting += _sources_of_array(item)
            else:
                waiting += self._sources_of_entry(item)
        return demanded

    def _sources_of_entry(self, entry: Entry) -> Sequence[BlockValue | Entry]:
        if entry in self.untimed:
            value, _ = self.untimed[entry]
            return [value]
        if entry in self._loop_sources:
            return self._loop_sources[entry]
        if entry not in self.tables:
            return entry.operands
        table = self.tables[entry]
        if isinstance(table, ComputedTable):
            return [table.columns[entry]]
        is_given_as_table = table.value.is_in_tables
        return [] if is_given_as_table else [table.value]

    # Arrays and their entries

    def entries_of(self, value: BlockValue) -> Entries:
        """Return the array's expressions, or else new entries that are read from the array."""
        if value.entries is not None:
            return value.entries
        shape = self._checked_step_shape(value)
        dtype = value.aval.dtype
        if value.is_timed:
            entries = input_entries(self._graph, shape, dtype)
            self._add_table(ArrayTable(value, {entry: i for i, entry in enumerate(entries.flat)}))
        elif self._is_known_on_host(value):
            entries = constant_entries(self._graph, self.constants[value], dtype)
        else:
            entries = input_entries(self._graph, shape, dtype)
            self.untimed |= {entry: (value, index) for index, entry in np.ndenumerate(entries)}
        value.entries = entries
        return entries

    def _entries_of_each(self, values: Iterable[BlockValue]) -> list[Entries]:
        return [self.entries_of(value) for value in values]

    def _new_value(self, aval: ShapedArray) -> BlockValue:
        """An array has a time axis only if exactly one of its axes is as long as the series."""
        steps = self.partition.steps
        return BlockValue(aval, aval.shape.index(steps) if aval.shape.count(steps) == 1 else None)

    def _add_constant(self, array: ArrayLike, aval: ShapedArray) -> BlockValue:
        value = self._new_value(aval)
        self.constants[value] = array
        return value

    def _is_known_on_host(self, value: BlockValue) -> bool:
        return value in self.constants and _is_on_host(self.constants[value])

    def _checked_step_shape(self, value: BlockValue) -> tuple[int, ...]:
        """Return the shape of the array's entries, or raise `UnsuitedError` if it can have none."""
        shape = value.step_shape
        if self.partition.steps in shape or not 0 < math.prod(shape) <= MOST_ENTRIES_OF_A_STEP:
            raise UnsuitedError
        return shape

    def _add_table(self, table: BlockTable) -> None:
        for entry in table.columns:
            self.tables[entry] = table

    def _stored(self, expressions: Entries, scan: Scan | None = None) -> Entries:
        """Put the expressions in a new table, and return entries that read them from there.

        The table has no column for a constant, and only one for equal expressions.
        """
        distinct = [entry for entry in dict.fromkeys(expressions.flat) if not entry.is_constant]
        column_of = {expression: self._graph.input(expression.dtype) for expression in distinct}
        table = ComputedTable(scan, {column_of[expression]: expression for expression in distinct})
        self._add_table(table)
        if scan is not None:
            scan.tables.append(table)
        return substituted(expressions, column_of)

    # Equations

    def _operation(self, traced: JaxprEqn, operands: list[BlockValue]) -> list[BlockValue]:
        """Return the results of an equation. It runs as it was traced, unless it is restated."""
        results = [self._new_value(array_type(result)) for result in traced.outvars]
        operation = Operation(traced, operands, results)
        for result in results:
            result.maker = operation
        with contextlib.suppress(UnsuitedError):
            if traced.primitive is blocks_p:
                self._restate_scan(traced.params["marked"], operands, results)
            elif all(result.is_timed for result in results):
                self._restate_timed(operation)
            else:
                self._restate_untimed(operation)
        return results

    def _restate_timed(self, operation: Operation) -> None:
        """Give entries to the results of an operation that treats each step on its own."""
        traced = operation.traced
        operands = operation.operands
        results = operation.results
        has_timed_operand = any(operand.is_timed for operand in operands)
        if not has_timed_operand and traced.primitive is not lax.broadcast_in_dim_p:
            raise UnsuitedError
        if not acts_step_by_step(traced, operands, results):
            raise UnsuitedError
        shapes = [self._checked_step_shape(result) for result in results]
        operand_entries = self._entries_of_each(operands)
        expressions = expand_equation(self._graph, traced, operand_entries, results[0].time_axis)
        if [entries.shape for entries in expressions] != shapes:
            raise UnsuitedError

        is_in_tables = any(operand.is_in_tables for operand in operands)
        for result, entries in zip(results, expressions, strict=True):
            result.entries = entries
            result.is_in_tables = is_in_tables
            if is_in_tables:
                result.maker = None  # To run the operation would take its operands out of tables.

    def _restate_untimed(self, operation: Operation) -> None:
        """Restate a constant that is broadcast, or a sum over time of what lies in tables."""
        traced = operation.traced
        operands = operation.operands
        results = operation.results
        if any(self.partition.steps in result.aval.shape for result in results):
            raise UnsuitedError  # Two of its axes could be time.
        if traced.primitive is lax.broadcast_in_dim_p and self._is_known_on_host(operands[0]):
            # As from `jnp.zeros`. With these entries, a scan sees the zeros of its first span.
            (constants,) = expand_equation(self._graph, traced, [self.entries_of(operands[0])])
            results[0].entries = constants
        elif traced.primitive is lax.reduce_sum_p and operands[0].is_in_tables:
            # Among the entries time has the length one, so this sums over the other axes only.
            (terms,) = expand_equation(self._graph, traced, [self.entries_of(operands[0])])
            results[0].maker = Total(terms)

    # Scans

    def _restate_scan(
        self, marked: Marked, operands: list[BlockValue], results: list[BlockValue]
    ) -> None:
        """Expand the three loops of a scan, and give each of its outputs a table."""
        captured, empty, start, xs = marked.grouped(operands)
        last_carry = results[: marked.carried_count]
        outputs = results[marked.carried_count :]
        unscanned = itertools.chain(empty, start, last_carry, *captured)
        if any(value.is_timed for value in unscanned):
            raise UnsuitedError
        if any(value.time_axis != 0 for value in xs + outputs):
            raise UnsuitedError
        if marked.partition != self.partition:
            raise UnsuitedError

        step, extend, join, carry_of = map(self._as_function, marked.jaxprs, captured)
        rows = [self._as_scanned(value)[0, ...] for value in xs]
        scan = Scan(marked.reverse)

        extending = self._add_loop(lambda span: extend(span, rows), self._entries_of_each(empty))
        scan.extended = extending.recurrences

        edge_spans = self._add_joins(scan, join, self._entries_of_each(start), extending.carry)
        edge_carries = carry_of(edge_spans)

        stepping = self._add_loop(lambda carry: step(carry, rows), edge_carries)
        scan.stepped = stepping.recurrences

        # The last carry is the one at the last edge, so it needs no third loop.
        for value, entries in zip(last_carry, edge_carries, strict=True):
            value.maker = scan
            scan.last_carry[value] = entries
        for value, row in zip(outputs, stepping.outputs, strict=True):
            value.entries = self._stored(row[None], scan)
            value.maker = None
            value.is_in_tables = True

    def _as_function(self, jaxpr: Jaxpr, captured: list[BlockValue]) -> _ExpandedFunction:
        def function(*arguments: list[Entries]) -> list[Entries]:
            flat_arguments = [*self._entries_of_each(captured), *itertools.chain(*arguments)]
            results = expand(self._graph, jaxpr, flat_arguments)
            if count_operations(all_entries(results)) > MOST_OPERATIONS:
                raise UnsuitedError
            return results

        return function

    def _as_scanned(self, value: BlockValue) -> Entries:
        """Return the entries of an array that a scan reads.

        If they take long to compute they are stored first, as several loops may read them.
        """
        entries = self.entries_of(value)
        if count_operations(entries.flat) > CHEAP_OPERATIONS_PER_ENTRY * entries.size:
            value.entries = self._stored(entries)
        return self.entries_of(value)

    def _add_loop(
        self, body: Callable[[list[Entries]], list[Entries]], first_carry: list[Entries]
    ) -> ExpandedLoop:
        """Expand a loop whose recurrences leave the carry as it is where `is_real` is false."""
        loop = expand_loop(self._graph, body, first_carry)
        masked = {}
        for entry, (first, following) in loop.recurrences.items():
            following_if_real = self._graph.apply(
                lax.select_n_p, {}, entry.dtype, self.is_real, entry, following
            )
            masked[entry] = Recurrence(first, following_if_real)
            self._loop_sources[entry] = [first, following_if_real]
        return loop._replace(recurrences=masked)

    def _add_joins(
        self, scan: Scan, join: _ExpandedFunction, start: list[Entries], block_span: list[Entries]
    ) -> list[Entries]:
        """Expand the second loop into `scan`, and return the entries of the span at an edge.

        At first, one edge holds the `start` span, and each other holds the span of one block. In
        each turn, every edge joins its span with that of a *partner* edge, which lies 1, 2, 4, ...
        places back along the scan.
        """
        origins: dict[Entry, tuple[Entry, Entry]] = {}

        @functools.cache  # Entries that are equal in both spans stay equal.
        def first_at_edges(of_start: Entry, of_block: Entry) -> Entry:
            """Return one entry that stands for the start's at one edge and a block's elsewhere."""
            if of_start is of_block:
                return of_start
            entry = self._graph.input(of_block.dtype)
            origins[entry] = (of_start, of_block)
            self._loop_sources[entry] = [of_start, of_block]
            return entry

        def at_partner(entry: Entry) -> Entry:
            if entry.is_constant:
                return entry
            if entry not in scan.partners:
                scan.partners[entry] = self._graph.input(entry.dtype)
                self._loop_sources[scan.partners[entry]] = [entry]
            return scan.partners[entry]

        def join_with_partner(span: list[Entries]) -> list[Entries]:
            partner = [map_entries(at_partner, entries) for entries in span]
            # `join` takes the span that is earlier in time first.
            return join(span, partner) if scan.reverse else join(partner, span)

        first_span = [
            map_entries(first_at_edges, of_start, of_block)
            for of_start, of_block in zip(start, block_span, strict=True)
        ]
        loop = self._add_loop(join_with_partner, first_span)
        for entry, (first, following) in loop.recurrences.items():
            of_start, of_block = origins.get(first, (first, first))
            scan.joined[entry] = EdgeRecurrence(of_start, of_block, following)
        return loop.carry


def _is_on_host(array: ArrayLike) -> bool:
    """Whether the array's numbers are known while tracing."""
    return not isinstance(array, jax.Array)


def _sources_of_array(value: BlockValue) -> Sequence[BlockValue | Entry]:
    match value.maker:
        case Operation(operands=operands):
            return operands
        case Total(terms=terms):
            return list(terms.flat)
        case Scan(last_carry=last_carry):
            return list(last_carry[value].flat)
    if value.is_in_tables and value.entries is not None:
        return list(value.entries.flat)
    return []  # an input
