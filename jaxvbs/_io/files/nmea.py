"""Reading the fixes of an NMEA 0183 log, from its RMC and GGA sentences."""

import datetime
import re
from typing import Any

import pandas as pd
import pynmea2

from .sheet import Sheet

_SENTENCE = re.compile(r"\$[A-Z]{2}(RMC|GGA),[^$\r\n]*")
_DAY = datetime.timedelta(days=1)


def is_nmea(content: bytes) -> bool:
    return bool(re.search(rb"(?m)^\W{0,3}\$[A-Z]{2}(RMC|GGA),", content[: 2**16]))


def read_nmea(content: bytes) -> Sheet:
    fixes: dict[int, dict[str, Any]] = {}
    fix: dict[str, Any] = {}
    damaged = 0
    for number, line in enumerate(content.decode("latin-1").splitlines(), 1):
        for match in _SENTENCE.finditer(line):
            try:
                fields = _fields(pynmea2.parse(match[0].strip(), check=b"*" in content[: 2**16]))
            except (ValueError, TypeError, AttributeError):
                damaged += 1
                continue
            if fields and fields["time"] != fix.get("time"):
                fix = fixes.setdefault(number, {})
            fix |= fields
    if not fixes:
        raise ValueError("The NMEA log has no sound RMC or GGA sentence with a time.")
    _date(list(fixes.values()))
    cells = pd.DataFrame.from_dict(fixes, "index").dropna(axis=1, how="all")
    if "lat" not in cells:
        raise ValueError("The receiver never had a fix: the NMEA log holds no position.")
    order = ["time", "lat", "lon", "altitude", "hdop", "satellites", "sog_knots", "cog"]
    notes = (f"{damaged} damaged NMEA sentences were skipped",) * bool(damaged)
    return Sheet(cells[[name for name in order if name in cells]], True, None, notes)


def _fields(sentence: Any) -> dict[str, Any]:
    if sentence.timestamp is None:
        return {}
    fields = {"time": datetime.datetime.combine(datetime.date.min, sentence.timestamp)}
    if sentence.sentence_type == "RMC":
        valid, more = sentence.status == "A", {"sog_knots": "spd_over_grnd", "cog": "true_course"}
        if sentence.datestamp is not None:
            fields["date"] = datetime.datetime.combine(sentence.datestamp, sentence.timestamp)
    else:
        valid = bool(sentence.gps_qual)
        more = {"altitude": "altitude", "hdop": "horizontal_dil", "satellites": "num_sats"}
    if not (valid and sentence.lat and sentence.lon):
        return fields
    values = {name: getattr(sentence, field) for name, field in more.items()}
    numbers = {name: float(value) for name, value in values.items() if value not in (None, "")}
    return fields | {"lat": sentence.latitude, "lon": sentence.longitude} | numbers


def _date(fixes: list[dict[str, Any]]) -> None:
    """Only RMC has a date, so the others count on from it, over midnight too."""
    elapsed, last = [], fixes[0]["time"]
    total = last - last.replace(hour=0, minute=0, second=0, microsecond=0)
    for fix in fixes:
        total += (fix["time"] - last + _DAY / 2) % _DAY - _DAY / 2
        last = fix["time"]
        elapsed.append(total)
    pairs = list(zip(fixes, elapsed, strict=True))
    start = next((fix["date"] - time for fix, time in pairs if "date" in fix), None)
    for fix, time in pairs:
        start = fix["date"] - time if "date" in fix else start
        fix["time"] = time if start is None else (start + time).isoformat()
