"""What the results of a plan need, so that nothing else is computed or stored."""

import collections
import dataclasses
from collections.abc import Iterable

from .graph import Entry
from .plan import Equation, Plan, Value


@dataclasses.dataclass
class Pass:
    """Dicts stand for ordered sets, so that a program is the same in every process."""

    reads: dict[Value, list[Entry]] = dataclasses.field(default_factory=dict)
    loads: list[Entry] = dataclasses.field(default_factory=list)  # that an earlier pass stores
    stores: dict[Entry, None] = dataclasses.field(default_factory=dict)
    carries: list[Entry] = dataclasses.field(default_factory=list)
    writes: list[Value] = dataclasses.field(default_factory=list)
    seen: dict[Entry, None] = dataclasses.field(default_factory=dict)


class Demand:
    def __init__(self, plan: Plan, results: list[Value]) -> None:
        self._plan = plan
        self.passes: dict[int, Pass] = collections.defaultdict(Pass)
        self.equations: set[Equation] = set()
        self.given: list[Value] = []
        wanted, done = list(results), set()
        while wanted:
            if (value := wanted.pop()) not in done:
                done.add(value)
                wanted += self._of_array(value)

    def _writer(self, value: Value) -> int | None:
        """A pass writes what it can compute, while its parts are in the registers."""
        if value.written is not None or value.entries is None or value.axis is None:
            return value.written
        level = max(entry.level for entry in value.entries.flat)
        looped = any(entry.looped for entry in value.entries.flat)
        return level if looped and level in self._plan.passes and level < value.level else None

    def _of_array(self, value: Value) -> list[Value]:
        if (level := self._writer(value)) is not None:
            self.passes[level].writes.append(value)
            return self._of_entries(level, self._plan.entries_of(value).flat)
        if value.maker is None:
            self.given.append(value)
            return []
        self.equations.add(value.maker)
        return value.maker.operands

    def _of_entries(self, level: int, entries: Iterable[Entry]) -> list[Value]:
        plan, arrays, waiting = self._plan, [], [(level, entry) for entry in entries]
        while waiting:
            level, entry = waiting.pop()
            if entry in (own := self.passes[level]).seen:
                continue
            own.seen[entry] = None
            if entry.looped and entry.level < level and entry.level in plan.passes:
                own.loads.append(entry)
                self.passes[entry.level].stores[entry] = None
                waiting.append((entry.level, entry))
            elif entry in plan.sources:
                arrays.append(value := plan.sources[entry][0])
                own.reads.setdefault(value, []).append(entry)
            elif entry in plan.carried:
                own.carries.append(entry)
                waiting += ((level, end) for end in plan.carried[entry])
            else:
                waiting += ((level, operand) for operand in entry.operands)
        return arrays
