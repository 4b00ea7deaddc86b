"""Checking the times of a live stream, so that one bad stamp does not cost the rows after it.

A filter cannot go back in time. If it took one stamp from the far future, it would have to refuse
every later row. So a row after a long pause is held until the next row confirms it. A row that
goes back is skipped, unless several in a row show that the clock itself was set back.
"""

import collections
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

LONG_PAUSE = 10
"""A row that comes over this many typical steps after the last is held for the next to confirm.

Less would delay the rows after ordinary dropouts, and more would let a worse stamp through.
"""

ROWS_TO_RESTART = 3
"""This many rows on end that lie before the last good one, and rise, show a clock set back."""

RECENT_STEPS = 15
"""The typical step is the median of this many of the latest, so it follows a change of rate."""

PERIOD_BEHIND = 1 / 4
"""A time of day is placed at most this share of a day before the last. Time mostly goes on."""

Row = TypeVar("Row")


class Stamped(NamedTuple, Generic[Row]):
    """A row of the stream, with its time."""

    line_number: int
    time: float
    row: Row
    is_restart: bool = False  # whether the filter must start again with this row


class Pacer(Generic[Row]):
    """Passes on the rows whose times are sound, and reports the others.

    Args:
        period: The time after which the clock starts again, as for times of day; or None.
        report: Is called with a message for each row that is skipped.
    """

    def __init__(self, period: float | None, report: Callable[[str], None]) -> None:
        self._period = period
        self._report = report
        self._last_time: float | None = None  # of the latest row that was passed on
        self._recent_steps: collections.deque[float] = collections.deque(maxlen=RECENT_STEPS)
        self._held: Stamped[Row] | None = None
        self._times_behind: list[float] = []  # of the rows since then that went back

    def take(self, stamped: Stamped[Row]) -> Iterator[Stamped[Row]]:
        """Yield the rows that can be filtered once this one has come: a held one, and itself."""
        if math.isnan(stamped.time):
            self._report(f"Row {stamped.line_number} has no time.")
            return
        stamped = self._unwrapped(stamped)

        held = self._held
        if held is not None and stamped.time < held.time:
            self._held = None
            self._report(f"Row {held.line_number} is far later than the rows around it.")
        yield from self.flush()

        if self._last_time is None:
            yield self._accept(stamped)
        elif stamped.time < self._last_time:
            yield from self._take_earlier(stamped)
        elif self._is_long_pause(stamped.time - self._last_time):
            self._held = stamped
        else:
            yield self._accept(stamped)

    def flush(self) -> Iterator[Stamped[Row]]:
        """Yield the row that is held, if there is one."""
        held = self._held
        if held is not None:
            self._held = None
            yield self._accept(held)

    def _unwrapped(self, stamped: Stamped[Row]) -> Stamped[Row]:
        """Return the row with whole periods added to its time, so that it runs on past midnight."""
        if not self._period or self._last_time is None:
            return stamped
        earliest = self._last_time - PERIOD_BEHIND * self._period
        periods = (earliest - stamped.time) // self._period + 1
        return stamped._replace(time=stamped.time + periods * self._period)

    def _take_earlier(self, stamped: Stamped[Row]) -> Iterator[Stamped[Row]]:
        """Skip a row that goes back in time, or yield it as a restart if enough others have."""
        rising_times = [time for time in self._times_behind if time <= stamped.time]
        self._times_behind = [*rising_times, stamped.time]
        if len(self._times_behind) < ROWS_TO_RESTART:
            self._report(f"Row {stamped.line_number} is earlier than the one before it.")
        else:
            yield self._accept(stamped._replace(is_restart=True))

    def _is_long_pause(self, step: float) -> bool:
        if not self._recent_steps:
            return False
        return step > LONG_PAUSE * statistics.median(self._recent_steps)

    def _accept(self, stamped: Stamped[Row]) -> Stamped[Row]:
        if self._last_time is not None and stamped.time > self._last_time:
            self._recent_steps.append(stamped.time - self._last_time)
        self._last_time = stamped.time
        self._times_behind = []
        return stamped
