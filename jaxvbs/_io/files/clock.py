"""Parse one column of times: numbers, epoch values, dates or times of day.

There is an entry point for each way in which a column may hold its times:

    counted_rows    there is no column, so the rows' numbers serve
    numeric_times   numbers, which may also be epoch values, or dates or times of day in digits
    typed_times     dates that have a type, as in Parquet or a DataFrame
    written_times   text

Each returns a `TimeColumn`: the times as floats, and the way back, so that the new rows of a
forecast or a grid get times of the same kind. `timing.read_time` chooses among the last three.

Throughout, `text` is the column as the file spells it, indexed by row number and without its
missing cells. Error messages quote from it.
"""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._runtime.times import as_times
from ..tables.names import is_date, time_unit
from .cells import are_times_of_day
from .sheet import SAMPLE_ROWS, refuse_cells
from .zones import local_to_utc

DATE_ORDERS = ("dmy", "mdy", "ymd")

SECONDS_PER_DAY = 86400.0

DATE_IN_DIGITS = re.compile(r"(19|20)\d\d[01]\d(\d\d){0,4}(\.0)?")
"""A date with no separators, from 202401 to 20240131120000, perhaps written as a float."""

_FORMATS_BY_DIGIT_COUNT = {
    6: "%Y%m",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}

_ROWS_TO_MATCH = 100
"""So many rows must look like dates in digits before the whole column is parsed as such."""

_DECEMBER_TO_JANUARY = 202401 - 202312
"""The step at a new year, which tells months in digits from a plain count."""

_EPOCH_UNITS = {
    "s": (1, "seconds"),
    "ms": (10**3, "milliseconds"),
    "µs": (10**6, "microseconds"),
    "ns": (10**9, "nanoseconds"),
}
"""For each unit's symbol, its ticks in a second and its name."""

_EPOCH_SECONDS = (3e8, 4e9)
"""The range that is taken for epoch seconds: the years 1979 to 2096."""

_SERIAL_ZERO = pd.Timestamp("1899-12-30", tz="UTC")
"""The day from which a spreadsheet counts its serial dates."""

_SERIAL_DAYS = (15_000, 80_000)
"""The range that may be serial dates: the years 1941 to 2119."""

_WHOLE_SECOND_TOLERANCE = 0.005
"""How far, in seconds, the rounding of a serial date's digits may move it off a whole second."""

_ONE_O_CLOCK = 10000
"""01:00:00 as hhmmss. A column that stays below it needs its heading to pass for times of day."""

_LEAST_UNEVENNESS = 39
"""Times in hhmmss jump by an extra 40 at a full minute, so this asks for one such jump."""

_NANOSECOND_YEARS = 250
"""A span of so many years is held in microseconds, as nanoseconds overflow after 292."""

_END_OF_DAY = re.compile(r"(?<=[ T])24:00")
_ENDS_IN_ZONE = r"(?i):\d\d.*(?:[+-]\d\d?:?\d*|Z|UTC|GMT)$"
_ZONE_ABBREVIATION = r"\d\s*(?:[AP]M\s*)?(?!UTC|GMT)[A-Z]{2,3}T\b"
_FULL_YEAR_OR_NAMED_MONTH = r"\d{4}|\d[- ][A-Za-z]{3,}[- ]\d\d"

_NUMERIC_DATE = r"^(?:[A-Za-z]+,? )?(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})(?!\d),?(.*)"
"""After any weekday, the three fields of a date such as 31/01/2024, and what follows them."""

_TIME_OF_DAY_FIELDS = r"(?i)^-?(\d+):([0-5]\d(?:\.\d+)?)(?::([0-5]\d(?:\.\d+)?))?\s*([AP]M)?$"
"""The hours, the minutes, any seconds, and any AM or PM."""

_NOT_A_TIME = "is not a time. Write it like the others, or as 2024-01-31T12:00:00+01:00."

Times = Float[np.ndarray, " times"]


class TimeColumn(NamedTuple):
    """A column's times as floats, and the means to write new times for the same column."""

    times: pd.Series  # indexed by row number, without the rows that have no time
    kind: str  # what the times were taken for, such as "dates" or "epoch seconds"
    unit: str  # of `times`, and empty if it is unknown
    as_text: Callable[[Times], list[str]]  # spells new times
    as_cells: Callable[[Times], Sequence[object]]  # gives new times as a workbook holds them
    start: pd.Timestamp | None = None  # the date at time 0 on the file's clock, if it is known
    period: float | None = None  # the seconds after which times of day start again

    def dates(self, times: Times) -> pd.DatetimeIndex:
        """Return the dates at these times, for a column whose `start` is known."""
        return _dates_after(self.start, times)


class Zone(NamedTuple):
    """The time zone of the dates that state none."""

    name: str
    tracks: pd.Series  # each row's track, whose order settles the hour that comes twice


def counted_rows(numbers: pd.Series) -> TimeColumn:
    """Return the clock of a table that has none, from each row's number in its track."""
    return _clock_of_ticks(numbers, 1, "numbers", "")


def numeric_times(
    text: pd.Series, numbers: pd.Series, zone: Zone | None = None, heading: str = ""
) -> TimeColumn:
    """Return the times in a column of numbers, by the first reading that fits all its rows.

    The readings are dates in digits, times of day in digits, a spreadsheet's serial dates, epoch
    values, and plain numbers. A unit that the `heading` states rules out every reading in another.
    """
    stated_unit = time_unit(heading)
    if not stated_unit:
        stamps = _dates_in_digits(text, numbers)
        if stamps is not None:
            return _clock_of_dates(text, stamps, zone)
        if _are_times_of_day_in_digits(numbers, heading):
            return _clock_of_day(seconds_of_digits(numbers), SECONDS_PER_DAY)

    # A heading such as "days since 1950" counts from another day than a spreadsheet does.
    may_be_serial = stated_unit in ("", "days") and "since" not in heading
    fits_serial = may_be_serial and numbers.between(*_SERIAL_DAYS).all()
    if fits_serial and (is_date(text.name) or _are_whole_seconds(numbers.to_numpy())):
        return _clock_of_serial_dates(text, numbers, zone)

    earliest, latest = _EPOCH_SECONDS
    for symbol, (per_second, unit_name) in _EPOCH_UNITS.items():
        is_allowed = stated_unit in ("", symbol)
        if is_allowed and numbers.between(earliest * per_second, latest * per_second).all():
            return _clock_of_epoch(text, numbers, per_second, unit_name, zone)
    return _clock_of_ticks(numbers, 1, "numbers", stated_unit)


def typed_times(column: pd.Series, zone: Zone | None) -> TimeColumn:
    """Return the times in a column whose dtype is that of dates."""
    stamps = column.dropna()
    if stamps.empty:
        raise ValueError(f"Column {column.name!r} holds no times. Name another with --time.")
    stated_zone = column.dt.tz
    utc = stamps.dt.tz_convert("UTC") if stated_zone else stamps.dt.tz_localize("UTC")
    text = stamps.astype(str) if zone else stamps  # only the errors of a zone quote it
    return _clock_of_dates(text, utc, zone, stated_zone)


def written_times(
    text: pd.Series, order: str | None, zone: Zone | None = None, heading: str = ""
) -> TimeColumn:
    """Return the times in a column of text: times of day, or dates with any time and zone.

    `order` is that of a date's fields, one of `DATE_ORDERS`. If it is None the `heading` may state
    it, as dd/mm/yyyy does, or else the dates must show it.
    """
    sample = text.iloc[:: 1 + len(text) // SAMPLE_ROWS]
    is_time_of_day = are_times_of_day(sample.tolist())
    tidy = _with_standard_time_of_day(text, sample, is_time_of_day)
    if is_time_of_day:
        return _parse_times_of_day(text, tidy)
    return _parse_dates(text, tidy, order or _order_in_heading(heading), zone)


# Dates and times of day that are written as numbers


def seconds_of_digits(numbers: pd.Series) -> pd.Series:
    """Return the seconds since midnight of times such as 1230 or 123015.5, or NaN for no time.

    The column is read as hhmm if none of it exceeds 2400, and otherwise as hhmmss.
    """
    hhmmss = numbers * 100 if numbers.max() <= 2400 else numbers
    hours = hhmmss // 10000
    minutes = hhmmss // 100 % 100
    seconds = hhmmss % 100
    is_valid = hhmmss.between(0, 240000) & (minutes < 60) & (seconds < 60)
    return (3600 * hours + 60 * minutes + seconds.round(6)).where(is_valid)


def _dates_in_digits(text: pd.Series, numbers: pd.Series) -> pd.Series | None:
    """Return the dates that numbers such as 20240131 or 202401311200 spell, or else None.

    Months, such as 202401, must pass a new year, as within one they look like any count.
    """
    if not text.iloc[:_ROWS_TO_MATCH].str.fullmatch(DATE_IN_DIGITS).all():
        return None
    digits = text.str.removesuffix(".0")
    date_format = _FORMATS_BY_DIGIT_COUNT[len(digits.iloc[0])]
    if date_format == "%Y%m" and not (numbers.diff().abs() == _DECEMBER_TO_JANUARY).any():
        return None
    stamps = pd.to_datetime(digits, format=date_format, errors="coerce", utc=True)
    return stamps if stamps.notna().all() else None


def _are_times_of_day_in_digits(numbers: pd.Series, heading: str) -> bool:
    """Return whether the heading says hhmm, or the steps are even only when read as hhmmss."""
    seconds = seconds_of_digits(numbers)
    if seconds.isna().any():
        return False
    if "hhmm" in heading.casefold():
        return True
    unevenness = _unevenness(numbers)
    return bool(
        numbers.max() > _ONE_O_CLOCK
        and unevenness > _LEAST_UNEVENNESS
        and _unevenness(seconds) < unevenness / 2
    )


def _unevenness(times: pd.Series) -> float:
    """Return the sum of the steps' distances from the median step."""
    steps = times.diff().dropna()
    return (steps - steps.median()).abs().sum()


def _are_whole_seconds(days: Times) -> bool:
    """Return whether long fractions of a day all come out as whole seconds.

    They would not if the numbers had any other unit. Short fractions such as 0.25 prove nothing, so
    at least three of the numbers must have more than six decimals.
    """
    has_long_fraction = np.abs(days - days.round(6)) > 1e-9
    seconds = days * SECONDS_PER_DAY
    distances = np.abs(seconds - seconds.round())
    return bool(has_long_fraction.sum() >= 3 and distances.max() < _WHOLE_SECOND_TOLERANCE)


# Dates and times of day that are written as text. `tidy` is `text`, as respelled so far.


def _with_standard_time_of_day(
    text: pd.Series, sample: pd.Series, is_time_of_day: bool
) -> pd.Series:
    """Return the text with each time of day last in its cell, and spelled as 18:00:00.5 is.

    A rare spelling is replaced only if the `sample` shows it, which saves passes over the column.
    """
    time_start = "^" if is_time_of_day else r"(?<=\d[ T])"
    replacements = {
        r"^(\d\d?:[\d:.]+) (\d+[-/.].*)": r"\2 \1",  # 18:00:00 31-Jan-2024
        time_start + r"(\d\d?)\.(\d\d)\.(\d\d)(?!\d)": r"\1:\2:\3",  # 18.00.00
        r"(?<=\d[ T])(\d\d?)\.(\d\d)$": r"\1:\2",  # 31.01.2024 18.00
        r"(:\d\d:\d\d):(\d{3})": r"\1.\2",  # 18:00:00:500
    }
    tidy = text
    for pattern, replacement in replacements.items():
        if any(re.search(pattern, cell) for cell in sample):
            tidy = tidy.str.replace(pattern, replacement, regex=True)
    return tidy.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)  # 18:00:00,5


def _parse_times_of_day(text: pd.Series, tidy: pd.Series) -> TimeColumn:
    """Return times such as 18:00, 6:00:00 PM, a stopwatch's 12:03.5, or a duration's -49:00:00."""
    fields = tidy.str.extract(_TIME_OF_DAY_FIELDS)
    refuse_cells(text, fields[0].isna(), _NOT_A_TIME)
    hours, minutes, seconds = (fields[i].astype(float).fillna(0) for i in range(3))
    meridiem = fields[3].fillna("").str.upper()
    hours = hours.where(meridiem == "", hours % 12 + 12 * (meridiem == "PM"))

    # With a fraction, two fields are a stopwatch's minutes and seconds.
    is_stopwatch = fields[2].isna().all() and fields[1].str.contains(".", regex=False).any()
    magnitudes = (3600 * hours + 60 * minutes + seconds) / (60 if is_stopwatch else 1)
    is_negative = tidy.str.startswith("-").to_numpy(bool)
    times = magnitudes.where(~is_negative, -magnitudes)

    # Negative times and hours from 24 on are durations, which never start again.
    period: float | None
    if is_negative.any():
        period = None
    elif is_stopwatch:
        period = 3600
    else:
        period = SECONDS_PER_DAY if hours.max() < 24 else None
    return _clock_of_day(times, period)


def _parse_dates(
    text: pd.Series, tidy: pd.Series, order: str | None, zone: Zone | None
) -> TimeColumn:
    # 24:00 is parsed as 00:00, and gets its day added afterwards.
    is_end_of_day = tidy.str.contains(_END_OF_DAY)
    if is_end_of_day.any():
        tidy = tidy.str.replace(_END_OF_DAY, "00:00", regex=True)
    # dateutil would read UTC+1 as an hour behind.
    tidy = tidy.str.replace(r"(?i)\s*(UTC|GMT)(?=[+-]\d)", "", regex=True)

    has_zone = tidy.str.contains(_ENDS_IN_ZONE)
    complaint = "differs from the first time in having a zone."
    refuse_cells(text, has_zone != has_zone.iloc[0], complaint)
    refuse_cells(text, ~tidy.str.contains(r"\d.*\d"), _NOT_A_TIME)

    dates_alone = tidy.str.replace(r"\d\d?:\d\d.*", "", regex=True)
    has_full_years = dates_alone.str.contains(r"\d{4}").any()
    tidy = _with_year_first(text, tidy, order, is_end_of_day)
    stamps = _parse_stamps(text, tidy)
    if not has_full_years:
        stamps = _with_centuries_settled(stamps)
    stamps = stamps + is_end_of_day.to_numpy(int).astype("m8[D]")

    stated_zone = _utc_offset(tidy.iloc[0]) if has_zone.iloc[0] else None
    return _clock_of_dates(text, stamps, zone, stated_zone)


def _parse_stamps(text: pd.Series, tidy: pd.Series) -> pd.Series:
    """Return the dates in UTC, which those that state no zone are taken to be in.

    ISO 8601 is parsed for the whole column at once. Other spellings go one by one.
    """
    stamps = pd.to_datetime(tidy, format="ISO8601", errors="coerce", utc=True)
    is_unread = stamps.isna()
    if is_unread.any():
        stamps = stamps.dt.as_unit("us")
        complaint = "has a zone's abbreviation. Write its offset, as +01:00."
        refuse_cells(text, tidy.str.contains(_ZONE_ABBREVIATION), complaint)
        has_date = tidy.str.contains(_FULL_YEAR_OR_NAMED_MONTH)
        refuse_cells(text, is_unread & ~has_date, _NOT_A_TIME)
        with warnings.catch_warnings(action="ignore"):
            parsed = [_parse_stamp(cell) for cell in tidy[is_unread]]
            other_stamps = pd.Series(parsed, index=tidy.index[is_unread], dtype=stamps.dtype)
        stamps = stamps.fillna(other_stamps)
    refuse_cells(text, stamps.isna(), _NOT_A_TIME)
    return stamps


def _parse_stamp(cell: str) -> pd.Timestamp:
    """Return a date of any spelling and any year in UTC, or NaT if the cell is no date.

    `to_datetime` will not do: before pandas 3, it reaches back only to 1678.
    """
    try:
        stamp = pd.Timestamp(cell).as_unit("us")
    except ValueError:
        return pd.NaT
    return stamp.tz_convert("UTC") if stamp.tzinfo else stamp.tz_localize("UTC")


def _utc_offset(cell: str) -> datetime.tzinfo:
    with warnings.catch_warnings(action="ignore"):
        return datetime.timezone(pd.Timestamp(cell).utcoffset() or datetime.timedelta())


def _with_centuries_settled(stamps: pd.Series) -> pd.Series:
    """Return dates whose years had two digits, moved into one run of years.

    A parser changes the century at a fixed year, and so may put 68 and 69 a century apart. Here it
    changes in the longest stretch of years that has no date.
    """
    years = np.unique(stamps.dt.year)
    gaps = np.diff(years, append=years[0] + 100)
    last_year = years[np.argmax(gaps)]
    return stamps.where(stamps.dt.year <= last_year, stamps - pd.DateOffset(years=100))


def _order_in_heading(heading: str) -> str | None:
    """Return the order that a heading such as dd/mm/yyyy or TT.MM.JJJJ states, or else None."""
    layout = re.search(r"\b(d+|m+|y+|tt|j+)[-/.](d+|m+|tt)[-/.](d+|y+|tt|j+)\b", heading.casefold())
    if layout is None:
        return None
    initials = "".join(field[0] for field in layout.groups())
    order = initials.translate(str.maketrans("tj", "dy"))  # the German Tag and Jahr
    return order if order in DATE_ORDERS else None


def _with_year_first(
    text: pd.Series, tidy: pd.Series, order: str | None, is_end_of_day: pd.Series
) -> pd.Series:
    """Return the text with dates such as 31/01/2024 respelled as 2024-01-31.

    If no `order` is given, each is tried. Dots and the pace of the rows may rule some out. Those
    that remain must agree on every date, or the column is refused as ambiguous.
    """
    fields = tidy.str.extract(_NUMERIC_DATE)
    fields = fields[fields[0].str.len() <= 2].dropna()  # a longer first field is the year already
    if fields.empty:
        return tidy
    rows = fields.index
    after_date = fields[3]

    readings = _valid_readings(text[rows], fields, [order] if order else DATE_ORDERS)
    is_dotted = re.match(r"\D*\d+\.", tidy[rows[0]])
    if is_dotted and "dmy" in readings:
        readings.pop("mdy", None)  # those who write dots put the day first
    if len(readings) > 1:
        steady = _readings_through_midnight(text[rows], readings, after_date, is_end_of_day[rows])
        readings = steady or readings

    dates = next(iter(readings.values()))
    options = " or ".join(f"--date-order {candidate}" for candidate in readings)
    complaint = f"is ambiguous: the order of day and month is unknown. Give {options}."
    for reading in readings.values():
        refuse_cells(text[rows], reading != dates, complaint)
    respelled = dates.dt.strftime("%Y-%m-%d") + after_date
    return respelled.reindex(tidy.index).fillna(tidy)


def _valid_readings(
    text: pd.Series, fields: pd.DataFrame, orders: Sequence[str]
) -> dict[str, pd.Series]:
    """Return the dates by each order that fits every row. `fields` is as `_NUMERIC_DATE` gives it.

    If none fits, the error names a row that fails in the order that fits best.
    """
    dashed = fields[0] + "-" + fields[1] + "-" + fields[2]
    readings = {}
    for order in orders:
        first_year = fields.iloc[0, order.index("y")]
        codes = {"d": "%d", "m": "%m", "y": "%Y" if len(first_year) > 2 else "%y"}
        date_format = "-".join(codes[letter] for letter in order)
        readings[order] = pd.to_datetime(dashed, format=date_format, errors="coerce")
    best = min(readings.values(), key=lambda dates: dates.isna().sum())
    refuse_cells(text, best.isna(), "is no date in the order of the others.")
    return {order: dates for order, dates in readings.items() if dates.notna().all()}


def _readings_through_midnight(
    text: pd.Series, readings: dict[str, pd.Series], after_date: pd.Series, is_end_of_day: pd.Series
) -> dict[str, pd.Series]:
    """Return the readings of the dates by which a log runs on through midnight at its usual pace.

    By any other reading such a log would leap by a month or more. `after_date` is the text that
    follows each date. Nothing is returned unless it holds a time of day in every row.
    """
    times_of_day = after_date.str.extract(r"(?i)(\d\d?:\d\d[\d:.]*\s*(?:[AP]M)?)")[0]
    if times_of_day.isna().any():
        return {}
    clock = _parse_times_of_day(text, times_of_day.str.strip())
    seconds = clock.times + SECONDS_PER_DAY * is_end_of_day
    steady = {}
    for order, dates in readings.items():
        day_steps = dates.diff().dt.days.fillna(0)
        steps = (SECONDS_PER_DAY * day_steps + seconds.diff()).abs()
        midnight_step = steps[day_steps != 0].median()
        usual_step = steps[(day_steps == 0) & (steps > 0)].median()
        if midnight_step <= 2 * usual_step:
            steady[order] = dates
    return steady


# A `TimeColumn` of each kind


def _clock_of_ticks(
    ticks: pd.Series, ticks_per_unit: int, kind: str, unit: str, origin: int = 0
) -> TimeColumn:
    """Return a clock whose times are ticks / ticks_per_unit − origin.

    New times are written in ticks: as whole numbers, unless a tick is the unit itself.
    """

    def as_text(times: Times) -> list[str]:
        if ticks_per_unit == 1:
            return [f"{time:.15g}" for time in times]
        first_tick = origin * ticks_per_unit
        return [str(first_tick + round(time * ticks_per_unit)) for time in times.tolist()]

    def as_cells(times: Times) -> Sequence[object]:
        number_type = float if ticks_per_unit == 1 else int
        return [number_type(cell) for cell in as_text(times)]

    times = (ticks - origin * ticks_per_unit) / ticks_per_unit
    return TimeColumn(times, kind, unit, as_text, as_cells)


def _clock_of_epoch(
    text: pd.Series, ticks: pd.Series, ticks_per_second: int, unit_name: str, zone: Zone | None
) -> TimeColumn:
    """Return a clock in seconds, for ticks since 1970.

    As seconds since 1970, a float would not hold all the digits of microseconds or nanoseconds. So
    their times count from the earliest whole second, which is taken off as an integer.
    """
    origin = int(ticks.min() / ticks_per_second) if ticks_per_second > 1000 else 0
    if origin and text.str.isdigit().all():
        ticks = text.astype("int64")
    clock = _clock_of_ticks(ticks, ticks_per_second, f"epoch {unit_name}", "s", origin)
    start = pd.Timestamp(origin, unit="s", tz="UTC").as_unit("us")
    if zone:
        start = start.tz_convert(ZoneInfo(zone.name))
    return clock._replace(start=start)


def _clock_of_serial_dates(text: pd.Series, days: pd.Series, zone: Zone | None) -> TimeColumn:
    """Return a clock in seconds, for a spreadsheet's days, rounded to milliseconds.

    New times are spelled as days too, but a workbook gets them as dates.
    """
    seconds = (days.to_numpy() * SECONDS_PER_DAY).round(3)
    stamps = pd.Series(_dates_after(_SERIAL_ZERO, seconds), index=days.index)
    clock = _clock_of_dates(text, stamps, zone)

    def as_text(times: Times) -> list[str]:
        elapsed = clock.dates(times).tz_localize(None) - _SERIAL_ZERO.tz_localize(None)
        return [f"{day:.14g}" for day in elapsed.total_seconds() / SECONDS_PER_DAY]

    return clock._replace(kind="spreadsheet dates", as_text=as_text)


def _clock_of_dates(
    text: pd.Series,
    stamps: pd.Series,
    zone: Zone | None,
    stated_zone: datetime.tzinfo | None = None,
) -> TimeColumn:
    """Return a clock in seconds since the earliest date.

    If the file has a `stated_zone`, the `stamps` are in UTC. Otherwise they are local times that
    are only marked as UTC, and the user's `zone` places them. New times are written in the user's
    zone, or else in the stated one, or else with none.
    """
    if zone is not None and stated_zone is None:
        stamps = local_to_utc(text, stamps.dt.tz_localize(None), zone.name, zone.tracks)
    earliest = stamps.min().floor("us").as_unit("us")
    if stamps.max().year - earliest.year >= _NANOSECOND_YEARS:
        stamps = stamps.dt.as_unit("us")
    seconds = pd.Series(as_times(stamps - earliest), index=stamps.index)
    start = earliest.tz_convert(ZoneInfo(zone.name) if zone else stated_zone)

    def as_text(times: Times) -> list[str]:
        return [stamp.isoformat() for stamp in _dates_after(start, times)]

    def as_cells(times: Times) -> Sequence[object]:
        if start.tzinfo or start.year < 1900:  # a workbook's dates have no zone, and start in 1900
            return as_text(times)
        return list(_dates_after(start, times).to_pydatetime())

    return TimeColumn(seconds, "dates", "s", as_text, as_cells, start)


def _clock_of_day(seconds: pd.Series, period: float | None) -> TimeColumn:
    """Return a clock in seconds since midnight, whose new times are spelled as hh:mm:ss.fff."""

    def as_text(times: Times) -> list[str]:
        spelled = []
        for time, magnitude in zip(times, np.abs(times).round(3), strict=True):
            sign = "-" if time < 0 else ""
            hours = magnitude // 3600
            minutes = magnitude // 60 % 60
            spelled.append(f"{sign}{hours:02.0f}:{minutes:02.0f}:{magnitude % 60:06.3f}")
        return spelled

    def as_cells(times: Times) -> Sequence[object]:
        return [datetime.timedelta(seconds=time) for time in times.round(6)]

    return TimeColumn(seconds, "times of day", "s", as_text, as_cells, period=period)


def _dates_after(start: pd.Timestamp, seconds: Times) -> pd.DatetimeIndex:
    """Return the dates to microseconds, as nanoseconds would reach over three centuries only."""
    return start + pd.Index(np.round(seconds * 1e6).astype("timedelta64[us]"))
