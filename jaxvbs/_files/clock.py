"""Columns of times: numbers, epoch values, dates and times of day."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .sheet import refuse_cells

DATE_ORDERS = ("dmy", "mdy", "ymd")
_EPOCH_UNITS = {1: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_DAY = 86400.0
_NOT_A_TIME = "is not a time. Write it like the others, or as 2024-01-31T12:00:00+01:00."


class Clock(NamedTuple):
    times: pd.Series
    kind: str  # what the times were taken for
    unit: str
    spell: Callable[[np.ndarray], list[str]]  # new times, for the same column


def numeric_clock(text: pd.Series, numbers: pd.Series) -> Clock:
    if text.iloc[:100].str.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{6})?").all():
        style = "%Y%m%d" if len(text.iloc[0]) == 8 else "%Y%m%d%H%M%S"
        stamps = pd.to_datetime(text, format=style, errors="coerce", utc=True)
        if stamps.notna().all():
            return _dated(stamps, zoned=False)
    for factor, unit in _EPOCH_UNITS.items():
        if numbers.between(3e8 * factor, 4e9 * factor).all():  # 1979 to 2096
            return Clock(numbers / factor, f"epoch {unit}", "s", functools.partial(_spell, factor))
    return Clock(numbers, "numbers", "", functools.partial(_spell, 1))


def _spell(factor: float, times: np.ndarray) -> list[str]:
    return [f"{time:.15g}" if factor == 1 else f"{time * factor:.0f}" for time in times]


def written_clock(text: pd.Series, order: str | None) -> Clock:
    """Dates, with or without a time and a zone, or times of day."""
    tidy = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if tidy.iloc[:100].str.match(r"\d+:\d\d").mean() > 0.5:
        return _time_of_day(text, tidy)
    # dateutil would read UTC+1 as an hour behind.
    tidy = tidy.str.replace(r"(?i)\s*(UTC|GMT)(?=[+-]\d)", "", regex=True)
    zoned = tidy.str.contains(r"(?i):\d\d.*(?:[+-]\d\d?:?\d*|Z|UTC|GMT)$")
    refuse_cells(text, zoned != zoned.iloc[0], "differs from the first time in having a zone.")
    refuse_cells(text, ~tidy.str.contains(r"\d.*\d"), _NOT_A_TIME)
    tidy = _year_first(text, tidy, order)
    stamps = pd.to_datetime(tidy, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    if (unread := stamps.isna()).any():
        named_zone = tidy.str.contains(r"\d\s*(?:[AP]M\s*)?(?!UTC|GMT)[A-Z]{2,3}T\b")
        refuse_cells(text, named_zone, "has a zone's abbreviation. Write its offset, as +01:00.")
        undated = ~tidy.str.contains(r"\d{4}|\d[- ][A-Za-z]{3,}[- ]\d\d")
        refuse_cells(text, unread & undated, _NOT_A_TIME)
        with warnings.catch_warnings(action="ignore"):
            others = pd.to_datetime(tidy[unread], format="mixed", errors="coerce", utc=True)
        stamps[unread] = others.dt.as_unit("us")
    refuse_cells(text, stamps.isna(), _NOT_A_TIME)
    return _dated(stamps, zoned=bool(zoned.iloc[0]))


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


def _dated(stamps: pd.Series, *, zoned: bool) -> Clock:
    start = stamps.min()

    def spell(times: np.ndarray) -> list[str]:
        new = start + pd.to_timedelta(times, "s").round("us")
        return [stamp.isoformat() for stamp in (new if zoned else new.tz_localize(None))]

    return Clock((stamps - start).dt.total_seconds(), "dates", "s", spell)


def _time_of_day(text: pd.Series, tidy: pd.Series) -> Clock:
    pattern = r"(?i)^(\d+):([0-5]\d(?:\.\d+)?)(?::([0-5]\d(?:\.\d+)?))?\s*([AP]M)?$"
    parts = tidy.str.extract(pattern)
    refuse_cells(text, parts[0].isna(), _NOT_A_TIME)
    hours, minutes, seconds = (parts[i].astype(float).fillna(0) for i in range(3))
    half = parts[3].fillna("").str.upper()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "PM"))
    # With a fraction, two fields are a stopwatch's minutes and seconds.
    stopwatch = parts[2].isna().all() and parts[1].str.contains(".", regex=False).any()
    times = (3600 * hours + 60 * minutes + seconds) / (60 if stopwatch else 1)
    wrapped = times.diff() < -(3600 if stopwatch else _DAY) / 2
    refuse_cells(text, wrapped, "may lie past midnight. Add the dates, or sort the rows.")

    def spell(times: np.ndarray) -> list[str]:
        return [f"{t // 3600:02.0f}:{t // 60 % 60:02.0f}:{t % 60:06.3f}" for t in times.round(3)]

    return Clock(times, "times of day", "s", spell)
