"""For a CPU: which entry lies in which column of which table.

A timed array that a pass writes has a table of its own. The entries that passes store for one
another share tables, one for each dtype.

When a function is applied again and again, a timed array of its state can stay in its table from
one application to the next. It is then *packed*: the table has only the columns that are distinct
or are read. For a symmetric 2 × 2 matrix with the entries [[a, b], [b, c]], that may be

    the flat index of each column (`packed`)     [0, 1, 3]
    the column of each entry (`unpacking`)       [0, 1, 1, 2]
"""

import collections
import itertools
from typing import NamedTuple, TypeAlias

import numpy as np

from .demand import Demand, Pass
from .graph import Entry
from .plan import Plan, Value


class SharedTable(NamedTuple):
    """The name of a table of stored entries. Its level is None if all passes store in it."""

    level: int | None
    dtype: np.dtype


TableName: TypeAlias = Value | SharedTable
"""A table that holds one array is named by that array."""

StoredRows: TypeAlias = dict[TableName, dict[int, Entry]]
"""What a pass puts into its tables in each step: for each table, the entry of each column."""


class TableColumn(NamedTuple):
    table: TableName
    column: int


class TableType(NamedTuple):
    width: int
    dtype: np.dtype


class Storage:
    """The tables of a program.

    Args:
        plan: The program.
        demand: What its passes load, store and write.
        states: For a function that is repeated, each array of its state, before and after.
        in_place: Whether a pass may store in the columns that it loads for the last time. Otherwise
            each pass has its own tables. That takes twice the cache, but then no barrier has to
            keep a step's stores after its loads.

    Attributes:
        rows: For the level of each pass, what the pass puts into its tables.
        places: The table and the column of each stored entry.
        packed: For each packed array of the state, the flat index of the entry in each column.
    """

    def __init__(
        self, plan: Plan, demand: Demand, states: list[tuple[Value, Value]], *, in_place: bool
    ) -> None:
        self._plan = plan
        self._demand = demand
        self._in_place = in_place
        self.rows: dict[int, StoredRows] = {}
        self.places: dict[Entry, TableColumn] = {}
        self.packed: dict[Value, list[int]] = {}

        # An array that stands for two parts of the state, or is passed through, is not packed.
        appearances = collections.Counter(itertools.chain(*states))
        for before, after in states:
            if appearances[before] == appearances[after] == 1:
                self._try_to_pack(before, after)

        levels = sorted(demand.passes)
        last_load = {entry: level for level in levels for entry in demand.passes[level].loads}
        for level in levels:
            work = demand.passes[level]
            self.rows[level] = self._place_stores(level, work, last_load) | self._place_writes(work)

    def table_types(self) -> dict[TableName, TableType]:
        """Return the width and the dtype of each table."""
        types: dict[TableName, TableType] = {}
        for rows in self.rows.values():
            for name, row in rows.items():
                width_so_far = types[name].width if name in types else 0
                dtype = next(iter(row.values())).dtype
                types[name] = TableType(max(width_so_far, 1 + max(row)), dtype)
        return types

    def unpacking(self, value: Value) -> list[int]:
        """Return the column of each entry of a packed array."""
        return [self.packed[value].index(index) for index in self._first_equal_indices(value)]

    def _place_stores(self, level: int, work: Pass, last_load: dict[Entry, int]) -> StoredRows:
        """Give each entry that the pass stores the first column that no later pass still loads."""
        rows: StoredRows = {}
        taken = {place for entry, place in self.places.items() if last_load[entry] > level}
        for entry in work.stores:
            table = SharedTable(None if self._in_place else level, entry.dtype)
            column = next(i for i in itertools.count() if TableColumn(table, i) not in taken)
            self.places[entry] = TableColumn(table, column)
            taken.add(self.places[entry])
            rows.setdefault(table, {})[column] = entry
        return rows

    def _place_writes(self, work: Pass) -> StoredRows:
        """Give each timed array that the pass writes its own table."""
        rows: StoredRows = {}
        for value in work.writes:
            if value.is_timed:
                entries = self._plan.entries_to_write(value).ravel()
                kept = entries[self.packed[value]] if value in self.packed else entries
                rows[value] = dict(enumerate(kept))
        return rows

    def _try_to_pack(self, before: Value, after: Value) -> None:
        """Pack an array of the state, if a pass writes it and no equation needs it whole."""
        passes = self._demand.passes.values()
        if not after.is_timed or not any(after in work.writes for work in passes):
            return
        for equation in self._demand.equations:
            if before in equation.operands or after in equation.operands:
                return
        kept = set(self._first_equal_indices(after))
        for work in passes:
            for entry in work.reads.get(before, []):
                kept.add(self._plan.sources[entry].flat_index)
        self.packed[before] = self.packed[after] = sorted(kept)

    def _first_equal_indices(self, value: Value) -> list[int]:
        """Return, for each entry of the array, the flat index at which it first appears."""
        entries = list(self._plan.entries_to_write(value).flat)
        return [entries.index(entry) for entry in entries]
