"""For a CPU: what the results of a plan need, so that nothing else is computed or stored.

The search starts at the results and works back to the inputs. An array needs either the equation
that makes it or the entries from which a pass writes it. An entry, within a pass, is one of

    loaded      an earlier pass computed it from what a scan carries, and so must store it
    read        it is an element of an array, which is needed in turn
    carried     it needs its first value and its next
    computed    it needs its operands; a constant has none

An entry that depends on no scan is never stored. Each pass that needs it computes it again.
"""

import collections
import dataclasses
from collections.abc import Iterable

from .graph import Entry
from .plan import Equation, Plan, Value, depend_on_scan


@dataclasses.dataclass
class Pass:
    """The work of one loop over time.

    A dict of Nones stands for an ordered set. The order of a true set would differ between
    processes, and so would the program.

    Attributes:
        reads: The entries that the pass reads, by the array that holds them.
        loads: The entries that it loads from the tables of earlier passes.
        stores: The entries that it stores for later passes.
        carries: The entries that it carries from step to step.
        writes: The arrays that it writes.
        entries: All entries that it uses, in any way.
    """

    reads: dict[Value, list[Entry]] = dataclasses.field(default_factory=dict)
    loads: list[Entry] = dataclasses.field(default_factory=list)
    stores: dict[Entry, None] = dataclasses.field(default_factory=dict)
    carries: list[Entry] = dataclasses.field(default_factory=list)
    writes: list[Value] = dataclasses.field(default_factory=list)
    entries: dict[Entry, None] = dataclasses.field(default_factory=dict)


class Demand:
    """The part of a plan that these results need.

    Attributes:
        passes: The work of each pass that has any, by its level.
        equations: Those that must run on whole arrays.
        inputs: The program's inputs that are used.
    """

    def __init__(self, plan: Plan, results: list[Value]) -> None:
        self._plan = plan
        self.passes: dict[int, Pass] = collections.defaultdict(Pass)
        self.equations: set[Equation] = set()
        self.inputs: list[Value] = []
        waiting = list(results)
        visited: set[Value] = set()
        while waiting:
            value = waiting.pop()
            if value not in visited:
                visited.add(value)
                waiting += self._require_array(value)

    def _require_array(self, value: Value) -> list[Value]:
        """Note how the array is made, and return the arrays that this needs."""
        level = self._writing_pass(value)
        if level is not None:
            self.passes[level].writes.append(value)
            return self._require_entries(level, self._plan.entries_to_write(value).flat)
        if value.maker is None:
            self.inputs.append(value)
            return []
        self.equations.add(value.maker)
        return value.maker.operands

    def _writing_pass(self, value: Value) -> int | None:
        """Return the level of the pass that writes the array, or None if no pass does.

        A pass writes its scans' results. It also writes a timed array that it can compute from
        them, since the operands are in its registers anyway.
        """
        if value.written_by is not None:
            return value.written_by
        if value.entries is None or not value.is_timed or not depend_on_scan(value.entries):
            return None
        level = max(entry.level for entry in value.entries.flat)
        ends_in_time = level < value.level
        return level if level in self._plan.pass_levels and ends_in_time else None

    def _require_entries(self, level: int, entries: Iterable[Entry]) -> list[Value]:
        """Note how this pass gets the entries, and return the arrays that must be read for them."""
        plan = self._plan
        arrays_read = []
        waiting = [(level, entry) for entry in entries]
        while waiting:
            user_level, entry = waiting.pop()
            user = self.passes[user_level]
            if entry in user.entries:
                continue
            user.entries[entry] = None
            is_from_earlier_pass = entry.level < user_level and entry.level in plan.pass_levels
            if entry.depends_on_scan and is_from_earlier_pass:
                user.loads.append(entry)
                self.passes[entry.level].stores[entry] = None
                waiting.append((entry.level, entry))
            elif entry in plan.sources:
                value = plan.sources[entry].value
                user.reads.setdefault(value, []).append(entry)
                arrays_read.append(value)
            elif entry in plan.recurrences:
                user.carries.append(entry)
                first, following = plan.recurrences[entry]
                waiting += [(user_level, first), (user_level, following)]
            else:
                waiting += [(user_level, operand) for operand in entry.operands]
        return arrays_read
