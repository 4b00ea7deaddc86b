"""A traced program whose scans run in blocks of time, restated in the entries of each step.

An array with a time axis becomes a small array of entries. Each entry stands for its value at all
steps, and is an expression in what the scans have stored, or in arrays that had no rule here.
Arithmetic between the scans then costs no pass over memory: whatever reads it computes it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from .._core.algebra.pattern import Pattern
from .._core.time_blocks import Partition
from .block_mark import Marked, blocks_p
from .expand import (
    Entries,
    UnsuitedError,
    called,
    constants,
    each,
    expand,
    inputs,
    is_constant,
    keeps_time,
    results_of,
    steady_carry,
)
from .graph import Entry, Graph, operations

MOST_ENTRIES = 256
"""Of one step's array, such as the terms of a product."""

MOST_OPERATIONS = 6000
"""Of one step, or of one join. Each costs milliseconds to trace and to compile."""

RECOMPUTED = 8
"""A scan computes its own inputs if they take at most so many operations for each entry."""


@dataclasses.dataclass(eq=False)
class BlockValue:
    """An array of the program."""

    aval: Any
    axis: int | None  # of time
    entries: Entries | None = None  # with a length of one for time
    maker: "Operation | Scan | Total | None" = None  # None for an input, or if only entries hold it
    in_tables: bool = False  # whether it rests on what a scan has stored


@dataclasses.dataclass(eq=False)
class Operation:
    """One that runs as it was traced."""

    traced: JaxprEqn
    operands: list[BlockValue]
    results: list[BlockValue]


@dataclasses.dataclass(eq=False)
class Total:
    """The sums of these entries over time."""

    terms: Entries


@dataclasses.dataclass(eq=False)
class Scan:
    """The three loops of a scan in blocks. In each, an entry has a first value and a next.

    Attributes:
        extended: The entries of a block's span, while it is summed up.
        joined: Those of an edge's span. Its first value is a pair: the start's, and a block's.
        behind: For each joined entry, the same one of the span that it takes in.
        carried: Those of the step's carry. Its first value is an expression in the joined ones.
        last: The arrays of the last carry, in such expressions.
        tables: Those that the step writes.
    """

    reverse: bool
    extended: dict[Entry, tuple[Entry, Entry]] = dataclasses.field(default_factory=dict)
    joined: dict[Entry, tuple[tuple[Entry, Entry], Entry]] = dataclasses.field(default_factory=dict)
    behind: dict[Entry, Entry] = dataclasses.field(default_factory=dict)
    carried: dict[Entry, tuple[Entry, Entry]] = dataclasses.field(default_factory=dict)
    last: dict[BlockValue, Entries] = dataclasses.field(default_factory=dict)
    tables: list["BlockTable"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class BlockTable:
    """An array of the shape (steps of a block, columns, blocks), with an entry in each column.

    Its source is an array, with each column's flat index in one step of that; or a scan, with
    each column's expression in its step; or else None, with each column's expression.
    """

    source: BlockValue | Scan | None
    columns: dict[Entry, Any]


class BlockPlan:
    """The entries of a program, and where each comes from.

    Attributes:
        tables: For each entry that varies in time and is not computed, the table that holds it.
        untimed: For each that does not, its array and its index in that.
        constants: The arrays that the program holds itself.
        is_real: The entry that is false in a turn that must leave a carry alone.
    """

    def __init__(self, partition: Partition) -> None:
        self.partition, self.graph = partition, Graph()
        self.tables: dict[Entry, BlockTable] = {}
        self.untimed: dict[Entry, tuple[BlockValue, tuple[int, ...]]] = {}
        self._looped: dict[Entry, list[Entry]] = {}  # for each that a loop carries, its sources
        self.constants: dict[BlockValue, Any] = {}
        self.is_real = self.graph.input(np.dtype(bool), 0)

    def value(self, aval: Any) -> BlockValue:
        steps = self.partition.steps
        return BlockValue(aval, aval.shape.index(steps) if aval.shape.count(steps) == 1 else None)

    def input(self, array: Any, aval: Any) -> BlockValue:
        """An input of the program. If the host has its values, they become constants."""
        return self._constant(array, aval) if is_constant(array) else self.value(aval)

    def hold_in_table(self, value: BlockValue) -> BlockTable:
        """Say that an input is given as a table, and not as an array."""
        self.constants.pop(value, None)
        value.in_tables = True
        return self.tables[self.entries_of(value).flat[0]]

    def demanded_by(self, results: Iterable[BlockValue | Entry]) -> set[BlockValue | Entry]:
        """The arrays and entries that these rest on."""
        demanded, waiting = set[BlockValue | Entry](), list(results)
        while waiting:
            if (item := waiting.pop()) not in demanded:
                demanded.add(item)
                waiting += (
                    _sources_of(item) if isinstance(item, BlockValue) else self._sources_of(item)
                )
        return demanded

    def _sources_of(self, entry: Entry) -> Iterable[BlockValue | Entry]:
        if entry in self.untimed:
            return [self.untimed[entry][0]]
        if entry in self._looped:
            return self._looped[entry]
        if entry not in self.tables:
            return entry.operands
        table = self.tables[entry]
        if isinstance(table.source, BlockValue):
            return [] if table.source.in_tables else [table.source]
        return [table.columns[entry]]

    def add(self, jaxpr: Any, arguments: Sequence[BlockValue]) -> list[BlockValue]:
        """The results of a jaxpr. Its constants come first among the arguments."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

        def read(atom: Any) -> BlockValue:
            return (
                self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]
            )

        for equation in jaxpr.eqns:
            if equation.effects or equation.primitive.name.startswith("custom_vjp"):
                raise UnsuitedError
            operands = [*map(read, equation.invars)]
            if inner := called(equation):
                captured = zip(inner.consts, inner.jaxpr.constvars, strict=True)
                results = self.add(
                    inner.jaxpr, [self._constant(x, v.aval) for x, v in captured] + operands
                )
            else:
                results = self._operation(equation, operands)
            values |= zip(equation.outvars, results, strict=True)
        return [*map(read, jaxpr.outvars)]

    def use_pattern(self, value: BlockValue, pattern: Pattern) -> None:
        """Make constants of the entries that the pattern knows."""
        if not pattern.suits(value.aval.ndim, value.axis):
            return
        entries = self.entries_of(value)
        known = np.broadcast_to(pattern.values, entries.shape)
        fixed = constants(self.graph, np.nan_to_num(known), value.aval.dtype)
        value.entries = np.where(np.isnan(known), entries, fixed)

    def entries_of(self, value: BlockValue) -> Entries:
        """Its expressions, or else new entries that are read from the array."""
        if value.entries is not None:
            return value.entries
        shape, dtype = self._step_shape(value), value.aval.dtype
        if value.axis is None and is_constant(self.constants.get(value)):
            value.entries = constants(self.graph, self.constants[value], dtype)
        elif value.axis is None:
            value.entries = self._read(value, shape)
        else:
            value.entries = inputs(self.graph, shape, dtype)
            self._store(value, {entry: index for index, entry in enumerate(value.entries.flat)})
        return value.entries

    def _constant(self, array: Any, aval: Any) -> BlockValue:
        value = self.value(aval)
        self.constants[value] = array
        return value

    def _read(self, value: BlockValue, shape: tuple[int, ...]) -> Entries:
        entries = inputs(self.graph, shape, value.aval.dtype)
        self.untimed |= {entry: (value, index) for index, entry in np.ndenumerate(entries)}
        return entries

    def _store(self, source: BlockValue | Scan | None, columns: dict[Entry, Any]) -> None:
        table = BlockTable(source, columns)
        self.tables |= dict.fromkeys(columns, table)
        if isinstance(source, Scan):
            source.tables.append(table)

    def _stored(self, source: Scan | None, expressions: Entries) -> Entries:
        """New entries for these, in a table that holds no constant, and nothing twice."""
        distinct = [x for x in dict.fromkeys(expressions.flat) if x.value is None]
        loaded = {x: self.graph.input(x.dtype, 0) for x in distinct}
        self._store(source, {entry: x for x, entry in loaded.items()})
        return each(lambda x: loaded.get(x, x), expressions)

    def _step_shape(self, value: BlockValue) -> tuple[int, ...]:
        shape = tuple(1 if i == value.axis else n for i, n in enumerate(value.aval.shape))
        if self.partition.steps in shape or not 0 < math.prod(shape) <= MOST_ENTRIES:
            raise UnsuitedError
        return shape

    def _operation(self, traced: JaxprEqn, operands: list[BlockValue]) -> list[BlockValue]:
        """It runs as it was traced, unless one of the rules below restates it."""
        results = [self.value(out.aval) for out in traced.outvars]
        operation = Operation(traced, operands, results)
        for value in results:
            value.maker = operation
        in_tables = any(value.in_tables for value in operands)
        try:
            if traced.primitive is blocks_p:
                self._scan(traced.params["marked"], operands, results)
            elif all(value.axis is not None for value in results):
                self._stepwise(operation, in_tables=in_tables)
            elif any(self.partition.steps in value.aval.shape for value in results):
                raise UnsuitedError  # two of its axes could be time
            elif traced.primitive is lax.broadcast_in_dim_p and is_constant(
                self.constants.get(operands[0])
            ):
                (results[0].entries,) = results_of(
                    self.graph, traced, [self.entries_of(operands[0])]
                )
            elif traced.primitive is lax.reduce_sum_p and in_tables:
                (terms,) = results_of(self.graph, traced, [self.entries_of(*operands)])
                results[0].maker = Total(terms)
        except UnsuitedError:
            pass
        return results

    def _stepwise(self, operation: Operation, *, in_tables: bool) -> None:
        """An operation whose result at each step rests on that step alone."""
        traced, operands, results = operation.traced, operation.operands, operation.results
        timed = [value for value in operands if value.axis is not None]
        if not timed and traced.primitive is not lax.broadcast_in_dim_p:
            raise UnsuitedError
        if not keeps_time(traced, operands, results):
            raise UnsuitedError
        shapes = [*map(self._step_shape, results)]
        views = [*map(self.entries_of, operands)]
        expressions = results_of(self.graph, traced, views, results[0].axis)
        if [entries.shape for entries in expressions] != shapes:
            raise UnsuitedError
        for value, entries in zip(results, expressions, strict=True):
            value.entries, value.in_tables = entries, in_tables
            value.maker = None if in_tables else operation

    def _scan(self, marked: Marked, operands: list[BlockValue], results: list[BlockValue]) -> None:
        captured, empty, start, xs = marked.sort(operands)
        last, outputs = results[: marked.carried], results[marked.carried :]
        untimed = [*empty, *start, *last, *(value for part in captured for value in part)]
        if any(x.axis is not None for x in untimed) or any(x.axis != 0 for x in xs + outputs):
            raise UnsuitedError
        if marked.partition != self.partition:
            raise UnsuitedError
        step, extend, join, carry_of = map(self._function, marked.functions, captured)
        rows = [self._as_input(value)[0, ...] for value in xs]
        scan = Scan(marked.reverse)

        firsts = [*map(self.entries_of, empty)]
        totals, _ = self._loop(scan.extended, lambda span: extend(span, rows), firsts)
        carries = carry_of(self._join(scan, join, [*map(self.entries_of, start)], totals))
        _, stepped = self._loop(scan.carried, lambda carry: step(carry, rows), carries)

        for value, entries in zip(last, carries, strict=True):
            value.maker, scan.last[value] = scan, entries
        for value, entries in zip(outputs, stepped[marked.carried :], strict=True):
            value.entries = self._stored(scan, entries[None])
            value.maker, value.in_tables = None, True

    def _function(self, jaxpr: Any, captured: list[BlockValue]) -> Callable[..., list[Entries]]:
        def function(*arguments: list[Entries]) -> list[Entries]:
            flat = [*map(self.entries_of, captured), *(x for part in arguments for x in part)]
            results = expand(self.graph, jaxpr, flat)
            if operations(entry for x in results for entry in x.flat) > MOST_OPERATIONS:
                raise UnsuitedError
            return results

        return function

    def _loop(
        self, carried: dict, step: Callable[[list[Entries]], list[Entries]], firsts: list[Entries]
    ) -> tuple[list[Entries], list[Entries]]:
        """The carry of a loop, and the results of a turn. It adds what varies to `carried`."""
        carry, results = steady_carry(self.graph, step, firsts)
        for parts in zip(carry, firsts, results, strict=False):
            for entry, first, following in zip(*(x.flat for x in parts), strict=True):
                if entry.value is None:
                    choice = self.is_real, entry, following
                    chosen = self.graph.apply(lax.select_n_p, {}, entry.dtype, *choice)
                    carried[entry], self._looped[entry] = (first, chosen), [first, chosen]
        return carry, results

    def _join(
        self,
        scan: Scan,
        join: Callable[..., list[Entries]],
        start: list[Entries],
        totals: list[Entries],
    ) -> list[Entries]:
        """The entries of the spans at the edges."""
        pairs: dict[Entry, tuple[Entry, Entry]] = {}

        @functools.cache
        def at_edges(start: Entry, total: Entry) -> Entry:
            if start is total:
                return start
            entry = self.graph.input(total.dtype, 0)
            pairs[entry], self._looped[entry] = (start, total), [start, total]
            return entry

        def behind(entry: Entry) -> Entry:
            if entry.value is None and entry not in scan.behind:
                scan.behind[entry] = self.graph.input(entry.dtype, 0)
                self._looped[scan.behind[entry]] = [entry]
            return scan.behind.get(entry, entry)

        def take_in(span: list[Entries]) -> list[Entries]:
            other = [each(behind, entries) for entries in span]
            return join(span, other) if scan.reverse else join(other, span)

        carried: dict[Entry, tuple[Entry, Entry]] = {}
        firsts = [each(at_edges, *pair) for pair in zip(start, totals, strict=True)]
        spans, _ = self._loop(carried, take_in, firsts)
        for entry, (first, following) in carried.items():
            scan.joined[entry] = pairs.get(first, (first, first)), following
        return spans

    def _as_input(self, value: BlockValue) -> Entries:
        """What takes long to compute is stored, as several scans may read it."""
        entries = self.entries_of(value)
        if operations(entries.flat) > RECOMPUTED * entries.size:
            value.entries = self._stored(None, entries)
        return self.entries_of(value)


def _sources_of(value: BlockValue) -> Iterable[BlockValue | Entry]:
    match value.maker:
        case Operation(operands=operands):
            return operands
        case Total(terms=terms):
            return terms.flat
        case Scan(last=last):
            return last[value].flat
    return value.entries.flat if value.in_tables and value.entries is not None else ()
