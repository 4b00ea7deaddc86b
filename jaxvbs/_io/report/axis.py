"""The time axis of the picture and the page, which shows times as the file gave them.

The smoother sees times as plain numbers: for dates, the seconds since the first one. `Axis` turns
them back into dates or times of day.
"""

import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..files.clock import TimeColumn


class Axis(NamedTuple):
    """The time axis.

    Attributes:
        column: The name of the file's column of times.
        clock: How that column was read.
    """

    column: str
    clock: TimeColumn

    @property
    def is_dated(self) -> bool:
        """Whether the axis shows dates or times of day, and not plain numbers."""
        return self.clock.start is not None or self.is_time_of_day

    @property
    def is_time_of_day(self) -> bool:
        return self.clock.period is not None

    @property
    def title(self) -> str:
        """The label of the axis, with the unit of numbers or the zone of dates."""
        if self.clock.start is not None:
            return f"{self.column} ({_describe_zone(self.clock.start)})"
        if self.is_time_of_day:
            return "time of day"
        if self.clock.unit and self.clock.kind != "numbers":
            return f"{self.column} ({self.clock.unit})"
        return self.column

    def in_words(self, time: float) -> str:
        """Return one time for use in a sentence. A date or a time of day is given to the second."""
        if not self.is_dated:
            return f"{self.column} = {time:.10g}"
        instant = self.coordinates(np.array(time)).astype("datetime64[s]")
        day, _, time_of_day = str(instant).partition("T")
        return time_of_day if self.is_time_of_day else f"{day} {time_of_day}"

    def coordinates(self, times: Float[np.ndarray, "*rows"]) -> np.ndarray:
        """Return where these times lie on the axis: as they are, or as `datetime64` if it is dated.

        All dates keep the first one's offset from UTC, so that the axis does not fold back when the
        clocks change. Times of day count from 1 January 1970, a date that is never shown.
        """
        if not self.is_dated:
            return times
        start = self.clock.start
        origin = np.datetime64(0, "us") if start is None else start.tz_localize(None).to_numpy()
        elapsed = np.round(times * 1e6).astype("timedelta64[us]")
        return origin.astype("datetime64[us]") + elapsed


def _describe_zone(start: datetime.datetime) -> str:
    """Return the zone in which the axis shows dates, as in "UTC+01:00, as Europe/Oslo starts"."""
    offset = start.utcoffset()
    if offset is None:
        return "as written, with no zone"
    offset_name = str(datetime.timezone(offset))
    zone_name = getattr(start.tzinfo, "key", None)
    if zone_name and zone_name != "UTC":
        return f"{offset_name}, as {zone_name} starts"
    return offset_name
