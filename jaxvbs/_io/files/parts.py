"""A time that is spread over several columns, such as a year, a month, a day and an hour."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..tables.choosing import SAMPLE
from ..tables.names import calendar_parts, is_clock, is_date, time_unit, with_role
from .cells import DATE, is_time_of_day
from .clock import seconds_of_digits, written_times
from .numbers import decimal_marks, parse_numbers
from .sheet import Sheet, refuse_cells

Parts = dict[str, int]
"""The position of the column of each part, from the coarsest. One whole "time" is a part too."""

_FINER = {
    "year": ("month", "day of year"),
    "month": ("day",),
    **dict.fromkeys(("date", "day", "day of year"), ("time of day", "hour", "hhmmss")),
    "hour": ("minute",),
    "minute": ("second",),
    **dict.fromkeys(("second", "time of day", "time"), ("millisecond",)),
}
_RANGES = {
    "year": (0, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "day of year": (0, 367),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 61),
    "millisecond": (0, 999),
    "hhmmss": (0, 240000),
}
_FRACTIONAL = "day of year", "hour", "second", "hhmmss"
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_DAY = 86400
_SIX_OR_EIGHT_DIGITS = re.compile(r"((19|20)?\d\d)[0-3]\d\d\d")


def parts_by_name(sheet: Sheet, free: list[int]) -> Parts:
    """The longest chain of ever finer parts among the `free` columns, or nothing."""
    chains = []
    for first in ("year", "date", "time", "day of year", "hour"):
        for index in (i for i in free if _is_part(sheet, i, first, {})):
            chain = _extended(sheet, {first: index}, free)
            # Names as short as h and m need the values to bear them out.
            if len(chain) > 1 and (first != "hour" or _goes_one_way(sheet, chain)):
                chains.append(chain)
    return max(chains, key=len, default={})


def parts_by_value(sheet: Sheet, free: list[int]) -> Parts:
    """Adjacent columns that count like a calendar, whatever their names; or nothing.

    They do if the time that they spell goes on in even steps.
    """
    head = dataclasses.replace(sheet, cells=sheet.cells.iloc[:SAMPLE])
    usable = set(free) - set(with_role(sheet.names, "identity"))
    layouts = [
        layout
        for index in sorted(usable)
        for layout in _layouts(head, index)
        if all(i in usable and _holds(head, i, part) for part, i in layout.items())
    ]
    scores = [_evenness(head, layout) for layout in layouts]
    return layouts[int(np.argmax(scores))] if max(scores, default=0) > 0.8 else {}


def parts_in_order(sheet: Sheet, columns: list[int]) -> Parts:
    """What the columns are that a user has named as the parts of the time."""
    named = parts_by_name(sheet, columns)
    if len(named) == len(columns):
        return named
    parts = {"date" if _holds(sheet, columns[0], "date") else "year": columns[0]}
    for index in columns[1:]:
        finer = [part for part in _FINER.get(list(parts)[-1], ()) if _holds(sheet, index, part)]
        if not finer:
            raise ValueError(
                f"Column {sheet.names[index]!r} is no finer part of a time. Name a date or a year "
                "first, and then the month, the day, the hour and so on."
            )
        parts[finer[0]] = index
    return parts


def joined(sheet: Sheet, parts: Parts, decimal: str | None = None) -> pd.Series:
    """The times as text, as one column would hold them. A row that lacks a part has none."""
    numbers = {
        part: _numbers(sheet, index, part, decimal)
        for part, index in parts.items()
        if part in _RANGES
    }
    seconds = [size * numbers[part] for part, size in _SECONDS.items() if part in numbers]
    if "hhmmss" in numbers:
        seconds.append(seconds_of_digits(numbers["hhmmss"]))
    if "day of year" in numbers and "year" not in numbers:
        seconds.append(_DAY * numbers["day of year"])
    elif "day of year" in numbers and (numbers["day of year"] % 1).any():
        seconds.append(_DAY * (numbers["day of year"] % 1))

    pieces = []
    if "year" in parts:
        pieces.append(_dates(numbers))
    if "date" in parts:
        digits = r"^(\d{4}|\d\d)(\d\d)(\d\d)$"
        pieces.append(sheet.text(parts["date"]).str.replace(digits, r"\1-\2-\3", regex=True))
    pieces += [sheet.text(parts[part]) for part in ("time", "time of day") if part in parts]
    if seconds:
        pieces.append(pd.concat(seconds, axis=1).dropna().sum(axis=1).map(_time_of_day))
    text = pieces[0] if len(pieces) == 1 else pieces[0] + " " + pieces[1]
    if "millisecond" in numbers:
        text = text + numbers["millisecond"].map(".{:03.0f}".format)
    name = " ".join(str(sheet.names[index]) for index in parts.values())
    return text.dropna().sort_index().astype(object).rename(name)


def split(dates: pd.DatetimeIndex, parts: Parts) -> dict[int, list[float | str]]:
    """The cells of new rows at these dates, for a time whose parts start with its year."""
    cells = {
        "year": dates.year,
        "month": dates.month,
        "day": dates.day,
        "day of year": dates.day_of_year,
        "time of day": dates.strftime("%H:%M:%S"),
        "hhmmss": dates.strftime("%H%M%S"),
        "hour": dates.hour,
        "minute": dates.minute,
        "second": dates.second,
        "millisecond": dates.microsecond // 1000,
    }
    return {index: cells[part].tolist() for part, index in parts.items()}


def _extended(sheet: Sheet, chain: Parts, free: list[int]) -> Parts:
    """The longest chain that starts so. Of several columns for a part, the nearest counts."""
    last_part, last_index = list(chain.items())[-1]
    unused = sorted(set(free) - set(chain.values()), key=lambda i: abs(i - last_index))
    longer = []
    for part in _FINER.get(last_part, ()):
        index = next((i for i in unused if _is_part(sheet, i, part, chain)), None)
        if index is not None:
            longer.append(_extended(sheet, chain | {part: index}, free))
    # A month without its day says less than a day of the year.
    return max(longer, key=lambda parts: (len(parts), "day of year" in parts), default=chain)


def _is_part(sheet: Sheet, index: int, part: str, coarser: Parts) -> bool:
    """By its name and its values. A short name, such as mm or min, must stand by the others."""
    name = sheet.names[index]
    if part == "time of day" and sheet.kinds[index] == "m":
        return is_clock(name)  # and not the duration of something
    if part in ("date", "time", "time of day"):
        return _holds(sheet, index, part)
    if part == "hhmmss":
        named = is_clock(name) or "hour" in calendar_parts(name) or "hhmm" in str(name).casefold()
        return named and not time_unit(sheet.heading(index)) and _holds(sheet, index, part)
    if part == "hour" and coarser and is_clock(name) and not time_unit(sheet.heading(index)):
        return np.nanmax(_sample(sheet, index), initial=0) in (23, 24)
    if part not in calendar_parts(name):
        return False
    if part == "millisecond" and not _ends_in_seconds(sheet, coarser):
        return False
    reach = 2 if part in ("month", "day", "day of year") else 1
    near = any(abs(index - other) <= reach for other in coarser.values())
    return (near or not coarser or len(str(name)) > 3) and _holds(sheet, index, part)


def _ends_in_seconds(sheet: Sheet, parts: Parts) -> bool:
    last = [*parts.values()][-1]
    return "second" in parts or sheet.mostly(last, re.compile(r".*\d:\d\d:\d\d").fullmatch)


def _holds(sheet: Sheet, index: int, part: str) -> bool:
    """Whether the column's values could be that part. A few mistakes are reported later."""
    if part in ("date", "time", "time of day"):
        return _holds_text(sheet, index, part)
    values = _sample(sheet, index)
    least, most = _RANGES[part]
    fits = (values >= least) & (values <= most) & ((values % 1 == 0) | (part in _FRACTIONAL))
    if part == "year":
        two_digits = len(str(sheet.names[index])) > 1 and "year" in calendar_parts(
            sheet.names[index]
        )
        fits &= (values > 1000) | ((values < 100) & two_digits)
    if part == "hhmmss":
        return bool(
            values.max(initial=0) >= 100 and seconds_of_digits(pd.Series(values)).notna().all()
        )
    return bool(len(values) and fits.mean() > 0.9)


def _holds_text(sheet: Sheet, index: int, part: str) -> bool:
    named_date = part == "date" and is_date(sheet.names[index])
    if named_date and sheet.mostly(index, _SIX_OR_EIGHT_DIGITS.fullmatch):
        return True
    if sheet.is_numeric(index):
        return False
    if part == "time of day":
        return is_time_of_day(sheet.sample(index))
    if not sheet.mostly(index, DATE.fullmatch) or is_time_of_day(sheet.sample(index)):
        return part == "time" and sheet.mostly(index, DATE.fullmatch)
    return sheet.mostly(index, lambda cell: ":" in cell) == (part == "time")


def _sample(sheet: Sheet, index: int) -> np.ndarray:
    if not sheet.is_numeric(index):
        return np.zeros(0)
    values = sheet.first_numbers(index, SAMPLE)
    return values[np.isfinite(values)]


def _layouts(sheet: Sheet, index: int) -> Iterator[Parts]:
    """The ways in which the columns around a year or a date that repeats could spell a time."""
    column = sheet.cells.iloc[:, index]
    column = column.astype(str) if sheet.kinds[index] == "O" else column
    if len(column) < 20 or 2 * column.nunique() > len(column):
        return
    days = [{"date": index}]
    if _holds(sheet, index, "year"):
        if index + 1 < len(sheet.names) and _sample(sheet, index + 1).max(initial=0) == 12:
            yield {"year": index, "month": index + 1}
        days = [
            {"year": index, "month": index + 1, "day": index + 2},
            {"year": index, "month": index - 1, "day": index - 2},
            {"year": index, "month": index - 2, "day": index - 1},
            {"year": index, "day of year": index + 1},
        ]
    for layout in days:
        if len(layout) > 1:
            yield layout
        for part in _SECONDS:
            layout = layout | {part: max(layout.values()) + 1}
            yield layout


def _steps(sheet: Sheet, parts: Parts) -> np.ndarray:
    """Between the times that these parts spell. None are returned if they spell no times."""
    try:
        return np.diff(written_times(joined(sheet, parts), None).times)
    except ValueError:
        return np.zeros(0)


def _evenness(sheet: Sheet, parts: Parts) -> float:
    """The share of the steps that are like the typical one, or 0 if gaps take most of the time."""
    steps = _steps(sheet, parts)
    typical = np.median(steps) if len(steps) else 0
    if not typical or np.abs(steps).mean() > 2 * abs(typical):
        return 0
    return float(np.mean(np.abs(steps / typical - 1) < 0.12))


def _goes_one_way(sheet: Sheet, parts: Parts) -> bool:
    steps = _steps(dataclasses.replace(sheet, cells=sheet.cells.iloc[:SAMPLE]), parts)
    against = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    return bool(against <= len(steps) / 5)


def _numbers(sheet: Sheet, index: int, part: str, decimal: str | None) -> pd.Series:
    (mark,) = decimal_marks(sheet, [index], decimal)
    numbers = parse_numbers(sheet, index, mark)
    sound = numbers.between(*_RANGES[part])
    if part == "hhmmss":
        sound &= seconds_of_digits(numbers).notna()
    refuse_cells(
        sheet.text(index), ~sound, f"is no {part}. Correct it, or name the time in --time."
    )
    return numbers


def _dates(numbers: dict[str, pd.Series]) -> pd.Series:
    """As ISO 8601 text. Years of two digits count from 1969, as they do for `strptime`."""
    known = pd.DataFrame({"month": 1, "day": 1} | numbers).dropna().astype(int)
    years = known["year"].where(known["year"] >= 100, (known["year"] - 69) % 100 + 1969)
    if "day of year" in known:
        first_days = (years.to_numpy() - 1970).astype("M8[Y]").astype("M8[D]")
        dates = first_days + (known["day of year"].to_numpy() - 1)
        return pd.Series(dates.astype(str), known.index, object)
    months, days = (known[part].map("-{:02}".format) for part in ("month", "day"))
    return (years.astype(str) + months + days).astype(object)


def _time_of_day(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 6), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}".removesuffix(".000000")
