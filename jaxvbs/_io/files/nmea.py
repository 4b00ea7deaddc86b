"""Read the measured fixes of an NMEA 0183 log into a `Sheet`.

A receiver reports one fix in several sentences, which pynmea2 parses. Successive sentences with the
same time of day are merged into one row:

    RMC   the place, the speed and course, and the date
    GGA   the place, the altitude, the HDOP and the count of satellites
    GLL   the place
    GST   the standard deviations of the place
    ZDA   the date, for the fixes near it in time

Damaged sentences, and those with no measured fix, are skipped and counted in a note.
"""

import dataclasses
import datetime
import math
import re
from collections.abc import Iterator

import pandas as pd
import pynmea2

from .decoding import decode
from .limits import Limit
from .sheet import Sheet

_SENTENCE = re.compile(r"\$[A-Z]{2}(RMC|GGA|GLL|ZDA|GST),[^$*\r\n]*(\*[0-9A-Fa-f]{2})?")
_START_OF_FIX = re.compile(r"\$[A-Z]{2}(RMC|GGA|GLL),[\d.]*,")

_HEAD_BYTES = 2**16
"""So much of a file tells whether it is a log, and whether its sentences have checksums."""

_CELLS_PER_SENTENCE = 4
"""What a sentence with a place counts for in the limit. It gives three to six cells."""

_DAY = datetime.timedelta(days=1)

_JITTER = datetime.timedelta(minutes=1)
"""A time may go back so far. If it goes further, it is of the next day."""

_FIX_SENTENCES = {
    "GGA": {"altitude": "altitude", "hdop": "horizontal_dil", "satellites": "num_sats"},
    "RMC": {"sog_knots": "spd_over_grnd", "cog": "true_course"},
    "GLL": {},
}
"""The sentences that hold a place. For each, its further columns and pynmea2's names for them."""

_COLUMNS = ("time", "lat", "lon", *_FIX_SENTENCES["GGA"], *_FIX_SENTENCES["RMC"], "accuracy")

_MEASURED_QUALITIES = (1, 2, 3, 4, 5, 9)
"""GGA's codes for a measured fix. 6 to 8 are dead reckoning, typed in or simulated; 9 is SBAS."""

_UNMEASURED_MODES = {"E", "M", "S", "N"}
"""The modes of RMC and GLL for dead reckoning, typed in, simulated, and no fix."""


@dataclasses.dataclass
class _NmeaRecord:
    """What one sentence states, or all the sentences of one fix together."""

    time: datetime.datetime  # the time of day, on a dummy date so that times can be subtracted
    date: datetime.datetime | None = None  # the same time on its true date, if that is known
    values: dict[str, float] = dataclasses.field(default_factory=dict)  # by the column's name


def is_nmea(content: bytes, encoding: str | None) -> bool:
    return bool(_START_OF_FIX.search(_as_text(content[:_HEAD_BYTES], encoding)))


def read_nmea(content: bytes, limit: Limit, encoding: str | None = None) -> Sheet:
    """Return a sheet with one row for each measured fix, under the number of its first line."""
    log = _as_text(content, encoding)
    sentence_count = sum(log.count(f"{kind},") for kind in _FIX_SENTENCES)
    limit.check(_CELLS_PER_SENTENCE * sentence_count)
    records, notes = _merged_records(log)

    # A receiver that has no fix counts from 1980, so only the dates of fixes are believed.
    fixes = {number: record for number, record in records.items() if "lat" in record.values}
    if not fixes:
        raise ValueError("The receiver never had a fix: the NMEA log holds no measured position.")
    times = _time_cells(list(fixes.values()))
    rows = {
        number: {"time": time, **fix.values}
        for (number, fix), time in zip(fixes.items(), times, strict=True)
    }
    cells = pd.DataFrame.from_dict(rows, orient="index")
    names = [name for name in _COLUMNS if name in cells]
    units = {"altitude": "m"}
    return Sheet(cells[names], has_header=True, delimiter=None, notes=notes, units=units)


def _as_text(content: bytes, encoding: str | None) -> str:
    # The standard prescribes ASCII. Binary data between the sentences must do no harm.
    return decode(content, encoding or "ascii", errors="replace")


def _sentences(log: str) -> Iterator[tuple[int, str, str]]:
    """Yield the line number, the kind and the text of each sentence, wherever in a line it is."""
    for line_number, line in enumerate(re.split("\r\n|\r|\n", log), 1):
        for match in _SENTENCE.finditer(line):
            yield line_number, match[1], match[0].strip(' \t"')


def _merged_records(log: str) -> tuple[dict[int, _NmeaRecord], tuple[str, ...]]:
    """Return a record for each run of sentences with one time, and notes on the skipped ones."""
    has_checksums = "*" in log[:_HEAD_BYTES]
    records: dict[int, _NmeaRecord] = {}
    current: _NmeaRecord | None = None
    row_number = 0
    last_zda_date: datetime.datetime | None = None
    damaged_count = 0
    void_count = 0
    for line_number, kind, text in _sentences(log):
        try:
            stated = _record_of(pynmea2.parse(text, check=has_checksums))
        except (ValueError, TypeError, AttributeError):
            damaged_count += 1
            continue

        if kind == "ZDA":
            last_zda_date = None if stated is None else stated.date
        elif stated is not None:
            if current is None or stated.time != current.time:
                row_number = max(line_number, row_number + 1)  # a line may hold several fixes
                current = _NmeaRecord(stated.time)
                records[row_number] = current
            current.date = stated.date or current.date
            current.values |= stated.values
        elif kind in _FIX_SENTENCES:
            void_count += 1

        if last_zda_date is not None and current is not None and current.date is None:
            current.date = _date_near(current.time, last_zda_date)

    notes = []
    if damaged_count:
        notes.append(f"{damaged_count} damaged NMEA sentences were skipped")
    if void_count:
        notes.append(f"{void_count} NMEA sentences with no measured fix were skipped")
    return records, tuple(notes)


def _record_of(sentence: pynmea2.TalkerSentence) -> _NmeaRecord | None:
    """Return what a sentence states, or None if it lacks a time or what its kind is read for."""
    kind = sentence.sentence_type
    if sentence.timestamp is None:
        return None
    if kind in _FIX_SENTENCES and not _is_measured_fix(sentence):
        return None
    if kind == "ZDA" and not sentence.year:
        return None

    record = _NmeaRecord(datetime.datetime.combine(datetime.date.min, sentence.timestamp))
    if kind == "GST":
        deviations = (sentence.std_dev_latitude, sentence.std_dev_longitude)
        if not all(deviations):
            return None
        record.values["accuracy"] = math.hypot(*deviations)
    if kind in ("RMC", "ZDA") and sentence.datestamp is not None:
        record.date = datetime.datetime.combine(sentence.datestamp, sentence.timestamp)
    if kind in _FIX_SENTENCES:
        record.values["lat"] = sentence.latitude
        record.values["lon"] = sentence.longitude
        for column, attribute in _FIX_SENTENCES[kind].items():
            value = getattr(sentence, attribute)
            if value not in (None, ""):
                record.values[column] = float(value)
    return record


def _is_measured_fix(sentence: pynmea2.TalkerSentence) -> bool:
    has_hemispheres = sentence.lat_dir in ("N", "S") and sentence.lon_dir in ("E", "W")
    if not (has_hemispheres and sentence.lat and sentence.lon):
        return False
    if sentence.sentence_type == "GGA":
        return sentence.gps_qual in _MEASURED_QUALITIES
    # A slice, as older receivers end the sentence before the mode.
    mode = sentence.data[11:12] if sentence.sentence_type == "RMC" else sentence.data[6:7]
    return sentence.status == "A" and _UNMEASURED_MODES.isdisjoint(mode)


def _time_between(earlier: datetime.datetime, later: datetime.datetime) -> datetime.timedelta:
    """Return the step between two times of day, whatever their dates, from −`_JITTER` upward."""
    return (later - earlier + _JITTER) % _DAY - _JITTER


def _date_near(time: datetime.datetime, zda_date: datetime.datetime) -> datetime.datetime | None:
    """Return a fix's time on its true date, or None if the ZDA is not of about that time.

    A ZDA states when it was sent, which need not be the time of any fix.
    """
    offset = _time_between(zda_date, time)
    return zda_date + offset if offset < _JITTER else None


def _time_cells(fixes: list[_NmeaRecord]) -> list[str | datetime.timedelta]:
    """Return each fix's date in ISO 8601, or if none has one, its time since the first midnight.

    A fix with no date counts on from the last that has one, over midnight too. Those before the
    first date count back from it.
    """
    previous = fixes[0].time
    elapsed = previous - previous.replace(hour=0, minute=0, second=0, microsecond=0)
    elapsed_times = []
    for fix in fixes:
        elapsed += _time_between(previous, fix.time)
        elapsed_times.append(elapsed)
        previous = fix.time

    # Each date says which moment the elapsed times count from.
    origins = [
        None if fix.date is None else fix.date - elapsed
        for fix, elapsed in zip(fixes, elapsed_times, strict=True)
    ]
    origin = next(filter(None, origins), None)
    if origin is None:
        return list(elapsed_times)
    cells: list[str | datetime.timedelta] = []
    for stated_origin, elapsed in zip(origins, elapsed_times, strict=True):
        origin = stated_origin or origin
        cells.append((origin + elapsed).isoformat())
    return cells
