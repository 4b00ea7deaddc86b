"""The times of a live stream, in which one bad stamp must not cost the rows after it."""

import collections
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

PAUSE = 10
"""A row that comes so many typical steps after the last waits for the next one to confirm it."""

PATIENCE = 3
"""So many rows on end that lie before the last show that the clock was set back."""


class Stamped(NamedTuple):
    number: int  # of its line
    time: float
    row: Any
    anew: bool = False  # whether the filter must start again with it


class Pacer:
    """Passes on the rows whose times are sound. Times of day have a `period`."""

    def __init__(self, period: float | None, report: Callable[[str], None]) -> None:
        self._period, self._report = period, report
        self._last: float | None = None
        self._steps: collections.deque[float] = collections.deque(maxlen=15)
        self._ahead: Stamped | None = None
        self._behind: list[float] = []

    def take(self, new: Stamped) -> Iterator[Stamped]:
        if new.time != new.time:
            self._report(f"Row {new.number} has no time.")
            return
        if self._period and self._last is not None:  # it lies mostly ahead, as time goes on
            turns = (self._last - self._period / 4 - new.time) // self._period + 1
            new = new._replace(time=new.time + turns * self._period)
        if (ahead := self._ahead) and new.time < ahead.time:
            self._ahead = None
            self._report(f"Row {ahead.number} is far later than the rows around it.")
        yield from self.flush()
        if self._last is None:
            yield self._accepted(new)
        elif new.time < self._last:
            self._behind = [time for time in self._behind if time <= new.time] + [new.time]
            if len(self._behind) < PATIENCE:
                self._report(f"Row {new.number} is earlier than the one before it.")
            else:
                yield self._accepted(new._replace(anew=True))
        elif self._steps and new.time - self._last > PAUSE * statistics.median(self._steps):
            self._ahead = new
        else:
            yield self._accepted(new)

    def flush(self) -> Iterator[Stamped]:
        """The row that waits, if any."""
        if ahead := self._ahead:
            self._ahead = None
            yield self._accepted(ahead)

    def _accepted(self, row: Stamped) -> Stamped:
        if self._last is not None and row.time > self._last:
            self._steps.append(row.time - self._last)
        self._last, self._behind = row.time, []
        return row
