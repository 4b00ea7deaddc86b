"""Which entry lies in which column of which table, from the pass that stores it onwards."""

import collections
import itertools
from collections.abc import Iterable
from typing import Any

from .demand import Demand
from .graph import Entry
from .plan import Plan, Value


class Storage:
    """An array that a pass writes has a table of its own. Stored entries share one for each dtype.

    Args:
        states: The arrays that go from turn to turn, each before and after.
        in_place: A pass stores in the columns that it has loaded for the last time. Otherwise each
            pass has its own tables. That takes twice the cache, but a load need not stand apart.

    Attributes:
        rows: For each pass and table, the entries that it stores, by column.
        places: The table and column of each stored entry.
        packed: For a state that stays in its table, the flat index of the entry in each column.
    """

    def __init__(
        self, plan: Plan, demand: Demand, states: list[tuple[Value, Value]], *, in_place: bool
    ) -> None:
        self._plan, self._demand = plan, demand
        self.packed: dict[Value, list[int]] = {}
        self.places: dict[Entry, tuple[Any, int]] = {}
        self.rows: dict[int, dict[Any, dict[int, Entry]]] = {}
        uses = collections.Counter(itertools.chain(*states))
        for before, after in states:
            if uses[before] == uses[after] == 1:
                self._pack(before, after)
        passes = sorted(demand.passes.items())
        last_load = {entry: level for level, own in passes for entry in own.loads}
        for level, own in passes:
            rows = self.rows[level] = collections.defaultdict(dict)
            taken = {place for entry, place in self.places.items() if last_load[entry] > level}
            for entry in own.stores:
                key = (None if in_place else level, entry.dtype)
                column = next(i for i in itertools.count() if (key, i) not in taken)
                taken.add((key, column))
                self.places[entry], rows[key][column] = (key, column), entry
            for value in (value for value in own.writes if value.axis is not None):
                entries = plan.entries_of(value).ravel()[self.packed.get(value, slice(None))]
                rows[value] = dict(enumerate(entries))

    @property
    def tables(self) -> dict[Any, tuple[int, Any]]:
        """The width and the dtype of each."""
        found: dict[Any, tuple[int, Any]] = {}
        for key, row in (item for rows in self.rows.values() for item in rows.items()):
            width = max(1 + max(row), found.get(key, (0,))[0])
            found[key] = width, next(iter(row.values())).dtype
        return found

    def unpacking(self, value: Value) -> list[int]:
        """The column of each of the array's entries."""
        return [*map(self.packed[value].index, self._firsts(value))]

    def _pack(self, before: Value, after: Value) -> None:
        """Keep only the entries that are read or distinct, unless the array itself is needed."""
        passes = self._demand.passes.values()
        whole = {value for equation in self._demand.equations for value in equation.operands}
        written = after.axis is not None and any(after in own.writes for own in passes)
        if written and not whole & {before, after}:
            read = {self._plan.sources[e][1] for own in passes for e in own.reads.get(before, ())}
            self.packed[before] = self.packed[after] = sorted(read.union(self._firsts(after)))

    def _firsts(self, value: Value) -> Iterable[int]:
        """For each entry, the first that is the same."""
        entries = list(self._plan.entries_of(value).flat)
        return map(entries.index, entries)
