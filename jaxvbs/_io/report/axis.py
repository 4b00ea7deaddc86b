"""The axis of time, on the file's own clock."""

import datetime
from typing import NamedTuple

import numpy as np

from ..files.clock import TimeColumn


class Axis(NamedTuple):
    column: str
    clock: TimeColumn

    @property
    def dated(self) -> bool:
        """Whether it shows dates or times of day, and not numbers."""
        return self.clock.start is not None or self.of_day

    @property
    def of_day(self) -> bool:
        return self.clock.period is not None

    @property
    def name(self) -> str:
        if (start := self.clock.start) is None:
            unit = self.clock.unit * (self.clock.kind != "numbers")
            return "time of day" if self.of_day else self.column + f" ({unit})" * bool(unit)
        if start.tzinfo is None:
            return f"{self.column} (as written, with no zone)"
        zone = str(datetime.timezone(start.utcoffset()))
        place = getattr(start.tzinfo, "key", None)
        return f"{self.column} ({zone}{f', as {place} starts' if place and place != 'UTC' else ''})"

    def moment(self, time: float) -> str:
        """One time in words, to the second if it is on a clock."""
        if not self.dated:
            return f"{self.column} = {time:.10g}"
        day, _, time_of_day = str(self.shown(np.array(time)).astype("M8[s]")).partition("T")
        return time_of_day if self.of_day else f"{day} {time_of_day}"

    def shown(self, times: np.ndarray) -> np.ndarray:
        """Dates keep the offset of the first, so that a clock change does not fold them."""
        if not self.dated:
            return times
        start = self.clock.start
        origin = np.datetime64(0, "us") if start is None else start.tz_localize(None).to_numpy()
        return origin.astype("M8[us]") + np.round(times * 1e6).astype("m8[us]")
