"""Columns of times: numbers, epoch values, dates and times of day."""

import datetime
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..._runtime.times import as_times
from ..tables.names import is_date, time_unit
from .cells import is_time_of_day
from .sheet import SAMPLE, refuse_cells
from .zones import localised

DATE_ORDERS = ("dmy", "mdy", "ymd")
_EPOCH_UNITS = {
    "s": (1, "seconds"),
    "ms": (1e3, "milliseconds"),
    "µs": (1e6, "microseconds"),
    "ns": (1e9, "nanoseconds"),
}
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DAY = 86400.0
_SERIAL_ZERO = pd.Timestamp("1899-12-30", tz="UTC")
DATE_IN_DIGITS = re.compile(r"(19|20)\d\d[01]\d(\d\d){0,4}(\.0)?")
_END_OF_DAY = re.compile(r"(?<=[ T])24:00")
_NOT_A_TIME = "is not a time. Write it like the others, or as 2024-01-31T12:00:00+01:00."


class TimeColumn(NamedTuple):
    times: pd.Series
    kind: str  # what the times were taken for
    unit: str
    spell: Callable[[np.ndarray], list[str]]  # new times, for the same column
    cells: Callable[[np.ndarray], list[Any]]  # the same, as a workbook holds them
    start: pd.Timestamp | None = None  # the date at time 0 on the file's clock, if it is known
    period: float | None = None  # after which the times start again

    def dates(self, times: np.ndarray) -> pd.DatetimeIndex:
        return _after(self.start, times)


class Zone(NamedTuple):
    """Of the dates that state none."""

    name: str
    tracks: pd.Series  # each row's


def _after(start: pd.Timestamp, seconds: np.ndarray) -> pd.DatetimeIndex:
    # Nanoseconds would reach over three centuries only.
    return start + pd.Index(np.round(seconds * 1e6).astype("timedelta64[us]"))


def counted_rows(numbers: pd.Series) -> TimeColumn:
    """The clock of a table that has none."""
    return _counted(numbers, 1, "numbers", "")


def numeric_times(
    text: pd.Series, numbers: pd.Series, zone: Zone | None = None, heading: str = ""
) -> TimeColumn:
    """A unit that the `heading` states rules out every reading in another."""
    stated = time_unit(heading)
    if not stated and (stamps := _dates_in_digits(text, numbers)) is not None:
        return _dated(text, stamps, zone)
    if not stated and _is_clock_in_digits(numbers, heading):
        return _of_day(seconds_of_digits(numbers), _DAY)
    from_1900 = stated in ("", "days") and "since" not in heading
    in_days = from_1900 and numbers.between(15_000, 80_000).all()  # 1941 to 2119
    if in_days and (is_date(text.name) or _in_whole_seconds(numbers.to_numpy())):
        return _serial(text, numbers, zone)
    for symbol, (factor, unit) in _EPOCH_UNITS.items():
        if (
            stated in ("", symbol) and numbers.between(3e8 * factor, 4e9 * factor).all()
        ):  # 1979 to 2096
            origin = int(numbers.min() / factor) if factor > 1e3 else 0
            if origin and text.str.isdigit().all():  # a float would not hold all their digits
                numbers = text.astype("int64")
            clock = _counted(numbers, int(factor), f"epoch {unit}", "s", origin)
            start = pd.Timestamp(origin, unit="s", tz="UTC").as_unit("us")
            return clock._replace(start=start.tz_convert(ZoneInfo(zone.name)) if zone else start)
    return _counted(numbers, 1, "numbers", stated)


def _dates_in_digits(text: pd.Series, numbers: pd.Series) -> pd.Series | None:
    """Such as 20240131 or 202401311200, or None if they are not. Months must pass a new year."""
    if not text.iloc[:100].str.fullmatch(DATE_IN_DIGITS).all():
        return None
    digits = text.str.removesuffix(".0")
    width = len(digits.iloc[0])
    if width == 6 and not (numbers.diff().abs() == 89).any():
        return None
    stamps = pd.to_datetime(digits, format=_DIGITS[width], errors="coerce", utc=True)
    return stamps if stamps.notna().all() else None


def seconds_of_digits(numbers: pd.Series) -> pd.Series:
    """Of times of day such as 1230 or 123015.5, with NaN for a number that is none."""
    digits = numbers * 100 if numbers.max() <= 2400 else numbers
    hours, minutes, seconds = digits // 10000, digits // 100 % 100, digits % 100
    sound = digits.between(0, 240000) & (minutes < 60) & (seconds < 60)
    return (3600 * hours + 60 * minutes + seconds.round(6)).where(sound)


def _is_clock_in_digits(numbers: pd.Series, heading: str) -> bool:
    """Whether the heading says hhmmss, or the numbers' steps are even only when read so."""
    if seconds_of_digits(numbers).isna().any():
        return False
    if "hhmm" in heading.casefold():
        return True
    as_numbers, as_clock = (
        (steps - steps.median()).abs().sum()
        for steps in (numbers.diff(), seconds_of_digits(numbers).diff())
    )
    return bool(numbers.max() > 10000 and as_numbers > 39 and as_clock < as_numbers / 2)


def _in_whole_seconds(days: np.ndarray) -> bool:
    """Whether long fractions all come out as whole seconds, which no other unit would."""
    seconds, long = days * _DAY, np.abs(days - days.round(6)) > 1e-9
    return bool(long.sum() >= 3 and np.abs(seconds - seconds.round()).max() < 0.005)


def _serial(text: pd.Series, days: pd.Series, zone: Zone | None) -> TimeColumn:
    """A spreadsheet's days. New times are spelled as days too, where a workbook gets dates."""
    stamps = pd.Series(_after(_SERIAL_ZERO, (days.to_numpy() * _DAY).round(3)), days.index)
    clock = _dated(text, stamps, zone)

    def spell(times: np.ndarray) -> list[str]:
        since = clock.dates(times).tz_localize(None) - _SERIAL_ZERO.tz_localize(None)
        return [f"{day:.14g}" for day in since.total_seconds() / _DAY]

    return clock._replace(kind="spreadsheet dates", spell=spell)


def _counted(numbers: pd.Series, factor: int, kind: str, unit: str, origin: int = 0) -> TimeColumn:
    def spell(times: np.ndarray) -> list[str]:
        if factor == 1:
            return [f"{time:.15g}" for time in times]
        return [str(origin * factor + round(time * factor)) for time in times.tolist()]

    def cells(times: np.ndarray) -> list[Any]:
        return list(map(float if factor == 1 else int, spell(times)))

    return TimeColumn((numbers - origin * factor) / factor, kind, unit, spell, cells)


def typed_times(column: pd.Series, zone: Zone | None) -> TimeColumn:
    """Of a column that holds dates as such."""
    stamps, own = column.dropna(), column.dt.tz
    if stamps.empty:
        raise ValueError(f"Column {column.name!r} holds no times. Name another with --time.")
    utc = stamps.dt.tz_convert("UTC") if own else stamps.dt.tz_localize("UTC")
    return _dated(stamps.astype(str) if zone else stamps, utc, zone, own)


def written_times(
    text: pd.Series, order: str | None, zone: Zone | None = None, heading: str = ""
) -> TimeColumn:
    """Dates, with or without a time and a zone, or times of day.

    The `heading` may state the order of a date's fields, as dd/mm/yyyy does.
    """
    sample = text.iloc[:: 1 + len(text) // SAMPLE]
    of_day = is_time_of_day(sample.tolist())
    tidy = _respelled(text, sample, of_day)
    if of_day:
        return _time_of_day(text, tidy)
    end_of_day = tidy.str.contains(_END_OF_DAY)
    if end_of_day.any():
        tidy = tidy.str.replace(_END_OF_DAY, "00:00", regex=True)
    # dateutil would read UTC+1 as an hour behind.
    tidy = tidy.str.replace(r"(?i)\s*(UTC|GMT)(?=[+-]\d)", "", regex=True)
    zoned = tidy.str.contains(r"(?i):\d\d.*(?:[+-]\d\d?:?\d*|Z|UTC|GMT)$")
    refuse_cells(text, zoned != zoned.iloc[0], "differs from the first time in having a zone.")
    refuse_cells(text, ~tidy.str.contains(r"\d.*\d"), _NOT_A_TIME)
    short_years = not tidy.str.replace(r"\d\d?:\d\d.*", "", regex=True).str.contains(r"\d{4}").any()
    tidy = _year_first(text, tidy, order or _order_in(heading), end_of_day)
    stamps = pd.to_datetime(tidy, format="ISO8601", errors="coerce", utc=True)
    if (unread := stamps.isna()).any():
        stamps = stamps.dt.as_unit("us")
        named_zone = tidy.str.contains(r"\d\s*(?:[AP]M\s*)?(?!UTC|GMT)[A-Z]{2,3}T\b")
        refuse_cells(text, named_zone, "has a zone's abbreviation. Write its offset, as +01:00.")
        undated = ~tidy.str.contains(r"\d{4}|\d[- ][A-Za-z]{3,}[- ]\d\d")
        refuse_cells(text, unread & undated, _NOT_A_TIME)
        with warnings.catch_warnings(action="ignore"):
            others = pd.Series([*map(_stamp, tidy[unread])], tidy.index[unread], stamps.dtype)
        stamps = stamps.fillna(others)
    refuse_cells(text, stamps.isna(), _NOT_A_TIME)
    stamps = _in_one_run(stamps) if short_years else stamps
    stamps = stamps + end_of_day.to_numpy(int).astype("m8[D]")
    return _dated(text, stamps, zone, _offset(tidy.iloc[0]) if zoned.iloc[0] else None)


def _respelled(text: pd.Series, sample: pd.Series, of_day: bool) -> pd.Series:
    """With each time of day last, and spelled as 18:00:00.5 is. The `sample` shows the need."""
    start = "^" if of_day else r"(?<=\d[ T])"
    spellings = {
        r"^(\d\d?:[\d:.]+) (\d+[-/.].*)": r"\2 \1",  # 18:00:00 31-Jan-2024
        start + r"(\d\d?)\.(\d\d)\.(\d\d)(?!\d)": r"\1:\2:\3",  # 18.00.00
        r"(?<=\d[ T])(\d\d?)\.(\d\d)$": r"\1:\2",  # 31.01.2024 18.00
        r"(:\d\d:\d\d):(\d{3})": r"\1.\2",  # 18:00:00:500
    }
    for pattern, replacement in spellings.items():
        if any(re.search(pattern, cell) for cell in sample):
            text = text.str.replace(pattern, replacement, regex=True)
    return text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)


def _order_in(heading: str) -> str | None:
    layout = re.search(r"\b(d+|m+|y+|tt|j+)[-/.](d+|m+|tt)[-/.](d+|y+|tt|j+)\b", heading.casefold())
    if layout is None:
        return None
    order = "".join(field[0] for field in layout.groups()).translate(str.maketrans("tj", "dy"))
    return order if order in DATE_ORDERS else None


def _offset(text: str) -> datetime.tzinfo:
    with warnings.catch_warnings(action="ignore"):
        return datetime.timezone(pd.Timestamp(text).utcoffset() or datetime.timedelta())


def _stamp(text: str) -> Any:
    """Any spelling of any year. Before pandas 3, `to_datetime` reaches back only to 1678."""
    try:
        stamp = pd.Timestamp(text).as_unit("us")
    except ValueError:
        return pd.NaT
    return stamp.tz_convert("UTC") if stamp.tzinfo else stamp.tz_localize("UTC")


def _in_one_run(stamps: pd.Series) -> pd.Series:
    """Years of two digits turn over in the longest stretch that has no date, not at a fixed one."""
    years = np.unique(stamps.dt.year)
    last = years[np.argmax(np.diff(years, append=years[0] + 100))]
    return stamps.where(stamps.dt.year <= last, stamps - pd.DateOffset(years=100))


def _year_first(
    text: pd.Series, tidy: pd.Series, order: str | None, end_of_day: pd.Series
) -> pd.Series:
    """Respell dates such as 31/01/2024, whose order must be given or show in the dates."""
    parts = tidy.str.extract(r"^(?:[A-Za-z]+,? )?(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})(?!\d),?(.*)")
    parts = parts[parts[0].str.len() <= 2].dropna()
    if parts.empty:
        return tidy
    dates = parts[0] + "-" + parts[1] + "-" + parts[2]
    readings = {}
    for candidate in [order] if order else DATE_ORDERS:
        year = "%Y" if len(parts.iloc[0, candidate.index("y")]) > 2 else "%y"
        style = "-".join(year if field == "y" else f"%{field}" for field in candidate)
        readings[candidate] = pd.to_datetime(dates, format=style, errors="coerce")
    best = min(readings.values(), key=lambda reading: reading.isna().sum())
    refuse_cells(text[parts.index], best.isna(), "is no date in the order of the others.")
    valid = {name: reading for name, reading in readings.items() if reading.notna().all()}
    if "dmy" in valid and re.match(r"\D*\d+\.", tidy[parts.index[0]]):
        valid.pop("mdy", None)  # those who write dots put the day first
    if len(valid) > 1:
        valid = _unbroken(valid, parts[3], end_of_day[parts.index]) or valid
    best = next(iter(valid.values()))
    options = " or ".join(f"--date-order {name}" for name in valid)
    for reading in valid.values():
        complaint = f"is ambiguous: the order of day and month is unknown. Give {options}."
        refuse_cells(text[parts.index], reading != best, complaint)
    return (best.dt.strftime("%Y-%m-%d") + parts[3]).reindex(tidy.index).fillna(tidy)


def _unbroken(
    readings: dict[str, pd.Series], rest: pd.Series, end_of_day: pd.Series
) -> dict[str, pd.Series]:
    """The readings of the dates by which a log runs on through midnight at its usual pace.

    `rest` is what follows each date. By any other reading such a log would leap by a month.
    """
    clock = rest.str.extract(r"(?i)(\d\d?:\d\d[\d:.]*\s*(?:[AP]M)?)")[0]
    if clock.isna().any():
        return {}
    seconds = _time_of_day(rest, clock.str.strip()).times + _DAY * end_of_day
    unbroken = {}
    for order, dates in readings.items():
        days = dates.diff().dt.days.fillna(0)
        steps = (_DAY * days + seconds.diff()).abs()
        over_midnight = steps[days != 0]
        usual = steps[(days == 0) & (steps > 0)].median()
        if over_midnight.median() <= 2 * usual:
            unbroken[order] = dates
    return unbroken


def _dated(text: pd.Series, stamps: pd.Series, zone: Zone | None, own: Any = None) -> TimeColumn:
    """Unless they have their `own` zone, `stamps` are local times that are marked as UTC."""
    if zone is not None and own is None:
        stamps = localised(text, stamps.dt.tz_localize(None), *zone)
    start = stamps.min().floor("us").as_unit("us")
    stamps = stamps if (stamps.max().year - start.year) < 250 else stamps.dt.as_unit("us")
    times = pd.Series(as_times(stamps - start), stamps.index)
    start = start.tz_convert(ZoneInfo(zone.name) if zone else own)

    def spell(times: np.ndarray) -> list[str]:
        return [stamp.isoformat() for stamp in _after(start, times)]

    def cells(times: np.ndarray) -> list[Any]:
        # A workbook's dates have no zone, and start in 1900.
        textual = start.tzinfo or start.year < 1900
        return spell(times) if textual else list(_after(start, times).to_pydatetime())

    return TimeColumn(times, "dates", "s", spell, cells, start)


def _time_of_day(text: pd.Series, tidy: pd.Series) -> TimeColumn:
    pattern = r"(?i)^-?(\d+):([0-5]\d(?:\.\d+)?)(?::([0-5]\d(?:\.\d+)?))?\s*([AP]M)?$"
    parts = tidy.str.extract(pattern)
    refuse_cells(text, parts[0].isna(), _NOT_A_TIME)
    hours, minutes, seconds = (parts[i].astype(float).fillna(0) for i in range(3))
    half = parts[3].fillna("").str.upper()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "PM"))
    # With a fraction, two fields are a stopwatch's minutes and seconds.
    stopwatch = parts[2].isna().all() and parts[1].str.contains(".", regex=False).any()
    times = (3600 * hours + 60 * minutes + seconds) / (60 if stopwatch else 1)
    negative = tidy.str.startswith("-").to_numpy(bool)
    times = times.where(~negative, -times)
    period = None if negative.any() else 3600 if stopwatch else _DAY if hours.max() < 24 else None
    return _of_day(times, period)


def _of_day(times: pd.Series, period: float | None) -> TimeColumn:
    def spell(times: np.ndarray) -> list[str]:
        return [
            f"{'-' * bool(time < 0)}{t // 3600:02.0f}:{t // 60 % 60:02.0f}:{t % 60:06.3f}"
            for time, t in zip(times, np.abs(times).round(3), strict=True)
        ]

    def cells(times: np.ndarray) -> list[Any]:
        return [datetime.timedelta(seconds=time) for time in times.round(6)]

    return TimeColumn(times, "times of day", "s", spell, cells, period=period)
