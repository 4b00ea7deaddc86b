"""Columns of times: numbers, epoch values, dates and times of day."""

import datetime
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..._runtime.times import as_times
from ..tables.names import in_seconds, is_date
from .cells import TIME_OF_DAY
from .sheet import refuse_cells
from .zones import localised

DATE_ORDERS = ("dmy", "mdy", "ymd")
_EPOCH_UNITS = {1: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_DAY = 86400.0
_SERIAL_ZERO = pd.Timestamp("1899-12-30", tz="UTC")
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


def numeric_times(text: pd.Series, numbers: pd.Series, zone: Zone | None = None) -> TimeColumn:
    if text.iloc[:100].str.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{6})?").all():
        style = "%Y%m%d" if len(text.iloc[0]) == 8 else "%Y%m%d%H%M%S"
        stamps = pd.to_datetime(text, format=style, errors="coerce", utc=True)
        if stamps.notna().all():
            return _dated(text, stamps, zone)
    in_days = numbers.between(15_000, 80_000).all()  # 1941 to 2119
    if in_days and (is_date(text.name) or _in_whole_seconds(numbers.to_numpy())):
        return _serial(text, numbers, zone)
    for factor, unit in _EPOCH_UNITS.items():
        if numbers.between(3e8 * factor, 4e9 * factor).all():  # 1979 to 2096
            origin = int(numbers.min() / factor) if factor > 1e3 else 0
            if origin and text.str.isdigit().all():  # a float would not hold all their digits
                numbers = text.astype("int64")
            clock = _counted(numbers, int(factor), f"epoch {unit}", "s", origin)
            start = pd.Timestamp(origin, unit="s", tz="UTC").as_unit("us")
            return clock._replace(start=start.tz_convert(ZoneInfo(zone.name)) if zone else start)
    return _counted(numbers, 1, "numbers", "s" if in_seconds(text.name) else "")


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


def written_times(text: pd.Series, order: str | None, zone: Zone | None = None) -> TimeColumn:
    """Dates, with or without a time and a zone, or times of day."""
    tidy = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if tidy.iloc[:100].str.match(TIME_OF_DAY.pattern).mean() > 0.5:
        return _time_of_day(text, tidy)
    # dateutil would read UTC+1 as an hour behind.
    tidy = tidy.str.replace(r"(?i)\s*(UTC|GMT)(?=[+-]\d)", "", regex=True)
    zoned = tidy.str.contains(r"(?i):\d\d.*(?:[+-]\d\d?:?\d*|Z|UTC|GMT)$")
    refuse_cells(text, zoned != zoned.iloc[0], "differs from the first time in having a zone.")
    refuse_cells(text, ~tidy.str.contains(r"\d.*\d"), _NOT_A_TIME)
    short_years = not tidy.str.replace(r"\d\d?:\d\d.*", "", regex=True).str.contains(r"\d{4}").any()
    tidy = _year_first(text, tidy, order)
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
    return _dated(text, stamps, zone, _offset(tidy.iloc[0]) if zoned.iloc[0] else None)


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


def _year_first(text: pd.Series, tidy: pd.Series, order: str | None) -> pd.Series:
    """Respell dates such as 31/01/2024, whose order must be given or be the only valid one."""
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
    options = " or ".join(f"--date-order {name}" for name in valid)
    for reading in valid.values():
        complaint = f"is ambiguous: the order of day and month is unknown. Give {options}."
        refuse_cells(text[parts.index], reading != best, complaint)
    return (best.dt.strftime("%Y-%m-%d") + parts[3]).reindex(tidy.index).fillna(tidy)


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

    def spell(times: np.ndarray) -> list[str]:
        return [
            f"{'-' * bool(time < 0)}{t // 3600:02.0f}:{t // 60 % 60:02.0f}:{t % 60:06.3f}"
            for time, t in zip(times, np.abs(times).round(3), strict=True)
        ]

    def cells(times: np.ndarray) -> list[Any]:
        return [datetime.timedelta(seconds=time) for time in times.round(6)]

    return TimeColumn(times, "times of day", "s", spell, cells, period=period)
