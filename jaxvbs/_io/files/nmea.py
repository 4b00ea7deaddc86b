"""The fixes of an NMEA 0183 log, from RMC, GGA and GLL, with ZDA's dates and GST's errors."""

import datetime
import math
import re
from typing import Any

import pandas as pd
import pynmea2

from .limits import Limit
from .sheet import Sheet

_SENTENCE = re.compile(r"\$[A-Z]{2}(RMC|GGA|GLL|ZDA|GST),[^$*\r\n]*(\*[0-9A-Fa-f]{2})?")
_DAY = datetime.timedelta(days=1)

JITTER = datetime.timedelta(minutes=1)
"""A time may go back so far. If it goes further, it is of the next day."""

_COLUMNS = {
    "GGA": {"altitude": "altitude", "hdop": "horizontal_dil", "satellites": "num_sats"},
    "RMC": {"sog_knots": "spd_over_grnd", "cog": "true_course"},
    "GLL": {},
}
_MEASURED = (1, 2, 3, 4, 5, 9)
"""The qualities of a measured fix. 6 to 8 are dead reckoning, typed in or simulated; 9 is SBAS."""

_NOT_MEASURED = {"E", "M", "S", "N"}
"""The same, and no fix, as a mode."""


def is_nmea(content: bytes) -> bool:
    return bool(re.search(rb"\$[A-Z]{2}(RMC|GGA|GLL),[\d.]*,", content[: 2**16]))


def read_nmea(content: bytes, limit: Limit) -> Sheet:
    limit.check(4 * sum(content.count(f"{kind},".encode()) for kind in _COLUMNS))
    fixes: dict[int, dict[str, Any]] = {}
    fix: dict[str, Any] = {}
    calendar: datetime.datetime | None = None  # of the last ZDA
    damaged, void, checked = 0, 0, b"*" in content[: 2**16]
    for number, line in enumerate(re.split("\r\n|\r|\n", content.decode("latin-1")), 1):
        for match in _SENTENCE.finditer(line):
            try:
                fields = _fields(pynmea2.parse(match[0].strip(' \t"'), check=checked))
            except (ValueError, TypeError, AttributeError):
                damaged += 1
                continue
            void += not fields and match[1] in _COLUMNS
            if match[1] == "ZDA":
                calendar = fields.get("date")
            elif fields:
                if fields["time"] != fix.get("time"):
                    fix = fixes[max(number, next(reversed(fixes), 0) + 1)] = {}
                fix |= fields
            if calendar and fix and "date" not in fix:
                fix |= _date_near(fix["time"], calendar)
    # A receiver that has no fix counts from 1980, so only the dates of fixes are believed.
    if not (fixes := {number: fix for number, fix in fixes.items() if "lat" in fix}):
        raise ValueError("The receiver never had a fix: the NMEA log holds no measured position.")
    _date(list(fixes.values()))
    cells = pd.DataFrame.from_dict(fixes, "index")
    order = ["time", "lat", "lon", *(name for own in _COLUMNS.values() for name in own)]
    order.append("accuracy")
    skipped = {"damaged NMEA sentences": damaged, "NMEA sentences with no measured fix": void}
    notes = tuple(f"{count} {what} were skipped" for what, count in skipped.items() if count)
    return Sheet(
        cells[[n for n in order if n in cells]], True, None, notes, units={"altitude": "m"}
    )


def _fields(sentence: Any) -> dict[str, Any]:
    """Nothing, of a void sentence."""
    kind = sentence.sentence_type
    if sentence.timestamp is None or (kind in _COLUMNS and not _is_fix(sentence)):
        return {}
    if kind == "ZDA" and not sentence.year:
        return {}
    fields: dict[str, Any] = {
        "time": datetime.datetime.combine(datetime.date.min, sentence.timestamp)
    }
    if kind == "GST":
        errors = sentence.std_dev_latitude, sentence.std_dev_longitude
        return fields | {"accuracy": math.hypot(*errors)} if all(errors) else {}
    if kind in ("RMC", "ZDA") and sentence.datestamp is not None:
        fields["date"] = datetime.datetime.combine(sentence.datestamp, sentence.timestamp)
    if kind == "ZDA":
        return fields
    values = {name: getattr(sentence, field) for name, field in _COLUMNS[kind].items()}
    numbers = {name: float(value) for name, value in values.items() if value not in (None, "")}
    return fields | {"lat": sentence.latitude, "lon": sentence.longitude} | numbers


def _date_near(time: datetime.datetime, calendar: datetime.datetime) -> dict[str, Any]:
    """The date of a fix, or nothing if the ZDA is not of about its time.

    A ZDA states when it was sent, which need not be the time of any fix.
    """
    ahead = (time - calendar + JITTER) % _DAY - JITTER
    return {"date": calendar + ahead} if ahead < JITTER else {}


def _is_fix(sentence: Any) -> bool:
    placed = sentence.lat_dir in ("N", "S") and sentence.lon_dir in ("E", "W")
    if not (placed and sentence.lat and sentence.lon):
        return False
    if sentence.sentence_type == "GGA":
        return sentence.gps_qual in _MEASURED
    mode = sentence.data[11:12] if sentence.sentence_type == "RMC" else sentence.data[6:7]
    return sentence.status == "A" and not _NOT_MEASURED & set(mode)


def _date(fixes: list[dict[str, Any]]) -> None:
    """A fix with no date counts on from the last that has one, over midnight too."""
    elapsed, last = [], fixes[0]["time"]
    total = last - last.replace(hour=0, minute=0, second=0, microsecond=0)
    for fix in fixes:
        total += (fix["time"] - last + JITTER) % _DAY - JITTER
        last = fix["time"]
        elapsed.append(total)
    pairs = list(zip(fixes, elapsed, strict=True))
    start = next((fix["date"] - time for fix, time in pairs if "date" in fix), None)
    for fix, time in pairs:
        start = fix["date"] - time if "date" in fix else start
        fix["time"] = time if start is None else (start + time).isoformat()
