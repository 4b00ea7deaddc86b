"""Find and join a time that is spread over several columns, such as a year, a month and a day.

The columns are found in one of three ways, and `timing.py` chooses among them:

    parts_by_name    by their names, checked against their values
    parts_by_value   by their values alone
    parts_in_order   the user has listed them

`join_parts` then spells them as one column of text, which `clock.written_times` parses.
`split_dates` goes the other way, for the rows of a forecast.
"""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..tables.choosing import SAMPLE
from ..tables.names import calendar_parts, is_clock, is_date, time_unit, with_role
from .cells import DATE, are_times_of_day
from .clock import SECONDS_PER_DAY, seconds_of_digits, written_times
from .numbers import decimal_marks, parse_numbers
from .sheet import Sheet, refuse_cells

Parts = dict[str, int]
"""The position of the column of each part, from the coarsest: {"year": 0, "month": 1, "day": 2}.

A time that one column holds whole is {"time": position}.
"""

_COARSEST_PARTS = ("year", "date", "time", "day of year", "hour")
"""The parts that a chain of named parts may start with."""

_WITHIN_DAY = ("time of day", "hour", "hhmmss")

_FINER_PARTS = {
    "year": ("month", "day of year"),
    "month": ("day",),
    "date": _WITHIN_DAY,
    "day": _WITHIN_DAY,
    "day of year": _WITHIN_DAY,
    "hour": ("minute",),
    "minute": ("second",),
    "second": ("millisecond",),
    "time of day": ("millisecond",),
    "time": ("millisecond",),
}
"""The parts that may follow each part."""

_TEXT_PARTS = ("date", "time", "time of day")
"""The parts that are read as text. All others are numbers."""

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
"""The least and the greatest value of each part that is a number."""

_FRACTIONAL_PARTS = ("day of year", "hour", "second", "hhmmss")
_SECONDS_IN_PART = {"hour": 3600, "minute": 60, "second": 1}

_SIX_OR_EIGHT_DIGITS = re.compile(r"((19|20)?\d\d)[0-3]\d\d\d")
_ENDS_IN_SECONDS = re.compile(r".*\d:\d\d:\d\d")

_LONGEST_SHORT_NAME = 3
"""A name of up to so many letters, such as mm or min, may well mean something else."""

_LEAST_SHARE_IN_RANGE = 0.9
"""More than this share of a column must fit a part. The others are mistakes, reported later."""

_LEAST_ROWS_BY_VALUE = 20
"""In fewer rows no calendar is sought by its values, as they could step evenly by chance."""

_LEAST_EVENNESS = 0.8
"""More than this share of the steps must be typical, for columns to pass for a calendar by value.

A higher share would allow fewer gaps, and a lower one would take more measurements for a calendar.
"""

_STEP_TOLERANCE = 0.12
"""A step is typical within this share of the median. That covers months of 28 to 31 days."""


def parts_by_name(sheet: Sheet, free: list[int]) -> Parts:
    """Return the longest chain of two or more ever finer parts in the `free` columns, if any."""
    chains = []
    for coarsest in _COARSEST_PARTS:
        for column in free:
            if not _is_part(sheet, column, coarsest, coarser={}):
                continue
            chain = _longest_chain(sheet, {coarsest: column}, free)
            # Names as short as h and m need the values to bear them out.
            if len(chain) > 1 and (coarsest != "hour" or _goes_one_way(sheet, chain)):
                chains.append(chain)
    return max(chains, key=len, default={})


def parts_by_value(sheet: Sheet, free: list[int]) -> Parts:
    """Return adjacent columns that count like a calendar, whatever their names, or nothing.

    They do if the time that they spell goes on in even steps.
    """
    head = _head(sheet)
    usable = set(free) - set(with_role(sheet.names, "identity"))
    candidates = []
    for column in sorted(usable):
        for parts in _calendars_around(head, column):
            if all(i in usable and _values_fit(head, i, part) for part, i in parts.items()):
                candidates.append(parts)
    scores = [_evenness(head, parts) for parts in candidates]
    if max(scores, default=0) > _LEAST_EVENNESS:
        return candidates[int(np.argmax(scores))]
    return {}


def parts_in_order(sheet: Sheet, columns: list[int]) -> Parts:
    """Return the part that each column holds, of those that a user has listed as the time.

    Their names decide if they explain all the columns. Otherwise the first is a date or a year, and
    each later one is the first finer part that its values fit.
    """
    named_parts = parts_by_name(sheet, columns)
    if len(named_parts) == len(columns):
        return named_parts
    last_part = "date" if _values_fit(sheet, columns[0], "date") else "year"
    parts = {last_part: columns[0]}
    for column in columns[1:]:
        finer_parts = _FINER_PARTS.get(last_part, ())
        fitting_parts = [part for part in finer_parts if _values_fit(sheet, column, part)]
        if not fitting_parts:
            raise ValueError(
                f"Column {sheet.names[column]!r} is no finer part of a time. Name a date or a year "
                "first, and then the month, the day, the hour and so on."
            )
        last_part = fitting_parts[0]
        parts[last_part] = column
    return parts


def join_parts(sheet: Sheet, parts: Parts, decimal: str | None = None) -> pd.Series:
    """Return the times as text, as one column would hold them. A row that lacks a part has none."""
    numbers = {
        part: _parse_part(sheet, column, part, decimal)
        for part, column in parts.items()
        if part in _RANGES
    }

    # A chain gives one or two pieces: a date, a time of day, or the one and then the other.
    pieces = []
    if "year" in parts:
        pieces.append(_dates_as_text(numbers))
    if "date" in parts:
        in_digits = r"^(\d{4}|\d\d)(\d\d)(\d\d)$"
        pieces.append(sheet.text(parts["date"]).str.replace(in_digits, r"\1-\2-\3", regex=True))
    pieces += [sheet.text(parts[part]) for part in ("time", "time of day") if part in parts]
    terms = _terms_in_seconds(numbers)
    if terms:
        seconds = pd.concat(terms, axis=1).dropna().sum(axis=1)
        pieces.append(seconds.map(_seconds_as_text))

    text = pieces[0] if len(pieces) == 1 else pieces[0] + " " + pieces[1]
    if "millisecond" in numbers:
        text = text + numbers["millisecond"].map(".{:03.0f}".format)
    name = " ".join(str(sheet.names[column]) for column in parts.values())
    return text.dropna().sort_index().astype(object).rename(name)


def split_dates(dates: pd.DatetimeIndex, parts: Parts) -> dict[int, list[float | str]]:
    """Return each column's cells at these dates, for a time whose parts start with its year."""
    cells_of_part = {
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
    return {column: cells_of_part[part].tolist() for part, column in parts.items()}


# Finding the parts by their names


def _longest_chain(sheet: Sheet, chain: Parts, free: list[int]) -> Parts:
    """Return the longest chain that starts with `chain`, with each part's nearest column."""
    last_part, last_column = list(chain.items())[-1]
    unused = set(free) - set(chain.values())
    nearest_first = sorted(unused, key=lambda column: abs(column - last_column))
    longer_chains = []
    for part in _FINER_PARTS.get(last_part, ()):
        column = next((i for i in nearest_first if _is_part(sheet, i, part, chain)), None)
        if column is not None:
            longer_chains.append(_longest_chain(sheet, chain | {part: column}, free))
    # A month without its day says less than a day of the year.
    return max(longer_chains, key=lambda parts: (len(parts), "day of year" in parts), default=chain)


def _is_part(sheet: Sheet, column: int, part: str, coarser: Parts) -> bool:
    """Return whether a column's name and values make it this part, after the `coarser` ones."""
    name = sheet.names[column]
    if part == "time of day" and sheet.kinds[column] == "m":
        return is_clock(name)  # and not the duration of something
    if part in _TEXT_PARTS:
        return _values_fit(sheet, column, part)
    if part == "hhmmss":
        is_named = (
            is_clock(name) or "hour" in calendar_parts(name) or "hhmm" in str(name).casefold()
        )
        return is_named and not _states_unit(sheet, column) and _values_fit(sheet, column, part)
    if part == "hour" and coarser and is_clock(name) and not _states_unit(sheet, column):
        # Beside a date, a column named like `time` is the hour if it counts to the end of the day.
        return np.nanmax(_first_values(sheet, column), initial=0) in (23, 24)

    if part not in calendar_parts(name):
        return False
    if part == "millisecond" and not _ends_in_seconds(sheet, coarser):
        return False
    if coarser and len(str(name)) <= _LONGEST_SHORT_NAME:
        # A short name must stand by the others. The fields of a date may come in any order.
        reach = 2 if part in ("month", "day", "day of year") else 1
        if all(abs(column - other) > reach for other in coarser.values()):
            return False
    return _values_fit(sheet, column, part)


def _states_unit(sheet: Sheet, column: int) -> bool:
    return bool(time_unit(sheet.heading(column)))


def _ends_in_seconds(sheet: Sheet, parts: Parts) -> bool:
    """Return whether the parts end in whole seconds, so that milliseconds can follow."""
    last_column = list(parts.values())[-1]
    return "second" in parts or sheet.mostly(last_column, _ENDS_IN_SECONDS.fullmatch)


def _goes_one_way(sheet: Sheet, parts: Parts) -> bool:
    """Return whether at most a fifth of the steps in time go against the others."""
    steps = _time_steps(_head(sheet), parts)
    contrary_count = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    return bool(contrary_count <= len(steps) / 5)


# Finding the parts by their values


def _values_fit(sheet: Sheet, column: int, part: str) -> bool:
    """Return whether the column's values could be this part. A few mistakes are reported later."""
    if part in _TEXT_PARTS:
        return _text_fits(sheet, column, part)
    values = _first_values(sheet, column)
    if part == "hhmmss":
        has_three_digits = values.max(initial=0) >= 100
        return bool(has_three_digits and seconds_of_digits(pd.Series(values)).notna().all())

    least, greatest = _RANGES[part]
    fits = (values >= least) & (values <= greatest)
    if part not in _FRACTIONAL_PARTS:
        fits &= values % 1 == 0
    if part == "year":
        # Years of two digits need a name that says so, and `y` alone may be a coordinate.
        name = sheet.names[column]
        is_named_year = len(str(name)) > 1 and "year" in calendar_parts(name)
        fits &= (values > 1000) | ((values < 100) & is_named_year)
    return bool(len(values) and fits.mean() > _LEAST_SHARE_IN_RANGE)


def _text_fits(sheet: Sheet, column: int, part: str) -> bool:
    """Return whether a column holds this one of the `_TEXT_PARTS`.

    A "date" has no time of day, and a "time of day" has no date. A "time" has a time of day, with
    or without a date.
    """
    is_named_date = part == "date" and is_date(sheet.names[column])
    if is_named_date and sheet.mostly(column, _SIX_OR_EIGHT_DIGITS.fullmatch):
        return True
    if sheet.is_numeric(column):
        return False
    if part == "time of day":
        return are_times_of_day(sheet.sample(column))
    if not sheet.mostly(column, DATE.fullmatch):
        return False
    if are_times_of_day(sheet.sample(column)):
        return part == "time"
    has_time_of_day = sheet.mostly(column, lambda cell: ":" in cell)
    return part == ("time" if has_time_of_day else "date")


def _head(sheet: Sheet) -> Sheet:
    """Return the sheet's first rows, on which guesses are tried."""
    return dataclasses.replace(sheet, cells=sheet.cells.iloc[:SAMPLE])


def _first_values(sheet: Sheet, column: int) -> Float[np.ndarray, " values"]:
    """Return the finite numbers in a column's first rows, and none if it is not numeric."""
    if not sheet.is_numeric(column):
        return np.zeros(0)
    values = sheet.first_numbers(column, SAMPLE)
    return values[np.isfinite(values)]


def _calendars_around(sheet: Sheet, column: int) -> Iterator[Parts]:
    """Yield the times that this column, as a year or a date, may spell with its neighbours.

    The column's values must repeat, as those of a coarsest part do. The neighbours are unchecked,
    and may lie outside the sheet.
    """
    cells = sheet.cells.iloc[:, column]
    if sheet.kinds[column] == "O":
        cells = cells.astype(str)  # they may be lists, which cannot be counted
    if len(cells) < _LEAST_ROWS_BY_VALUE or 2 * cells.nunique() > len(cells):
        return

    if _values_fit(sheet, column, "year"):
        has_next_column = column + 1 < len(sheet.names)
        if has_next_column and _first_values(sheet, column + 1).max(initial=0) == 12:
            yield {"year": column, "month": column + 1}
        dates = [
            {"year": column, "month": column + 1, "day": column + 2},
            {"year": column, "month": column - 1, "day": column - 2},
            {"year": column, "month": column - 2, "day": column - 1},
            {"year": column, "day of year": column + 1},
        ]
    else:
        dates = [{"date": column}]

    # After each date may come an hour, then a minute, and then a second.
    for parts in dates:
        if len(parts) > 1:
            yield parts
        for finer_part in _SECONDS_IN_PART:
            parts = parts | {finer_part: max(parts.values()) + 1}
            yield parts


def _time_steps(sheet: Sheet, parts: Parts) -> Float[np.ndarray, " steps"]:
    """Return the steps between the times that these parts spell, or none if parsing fails."""
    try:
        return np.diff(written_times(join_parts(sheet, parts), order=None).times)
    except ValueError:
        return np.zeros(0)


def _evenness(sheet: Sheet, parts: Parts) -> float:
    """Return the share of the steps that are like the median one, or 0 if gaps take most time."""
    steps = _time_steps(sheet, parts)
    median_step = np.median(steps) if len(steps) else 0
    if not median_step or np.abs(steps).mean() > 2 * abs(median_step):
        return 0
    return float(np.mean(np.abs(steps / median_step - 1) < _STEP_TOLERANCE))


# Joining the parts. `numbers` holds the parsed column of each part that is a number.


def _parse_part(sheet: Sheet, column: int, part: str, decimal: str | None) -> pd.Series:
    """Return a column's numbers, and refuse any that is outside the part's range."""
    (mark,) = decimal_marks(sheet, [column], decimal)
    numbers = parse_numbers(sheet, column, mark)
    is_valid = numbers.between(*_RANGES[part])
    if part == "hhmmss":
        is_valid &= seconds_of_digits(numbers).notna()
    complaint = f"is no {part}. Correct it, or name the time in --time."
    refuse_cells(sheet.text(column), ~is_valid, complaint)
    return numbers


def _terms_in_seconds(numbers: dict[str, pd.Series]) -> list[pd.Series]:
    """Return the terms whose sum is the time since the date's midnight.

    With no year there is no date, so a day of the year counts here whole. With one, only its
    fraction does.
    """
    terms = [size * numbers[part] for part, size in _SECONDS_IN_PART.items() if part in numbers]
    if "hhmmss" in numbers:
        terms.append(seconds_of_digits(numbers["hhmmss"]))
    if "day of year" in numbers:
        days = numbers["day of year"]
        if "year" not in numbers:
            terms.append(SECONDS_PER_DAY * days)
        elif (days % 1).any():
            terms.append(SECONDS_PER_DAY * (days % 1))
    return terms


def _dates_as_text(numbers: dict[str, pd.Series]) -> pd.Series:
    """Return the dates in ISO 8601. Years of two digits count from 1969, as for `strptime`."""
    fields = pd.DataFrame({"month": 1, "day": 1} | numbers).dropna().astype(int)
    years = fields["year"].where(fields["year"] >= 100, (fields["year"] - 69) % 100 + 1969)
    if "day of year" in fields:
        new_years_days = (years.to_numpy() - 1970).astype("M8[Y]").astype("M8[D]")
        dates = new_years_days + (fields["day of year"].to_numpy() - 1).astype("m8[D]")
        return pd.Series(dates.astype(str), index=fields.index, dtype=object)
    months = fields["month"].map("-{:02}".format)
    days = fields["day"].map("-{:02}".format)
    return (years.astype(str) + months + days).astype(object)


def _seconds_as_text(total_seconds: float) -> str:
    """Return hh:mm:ss, with microseconds if there are any."""
    minutes, seconds = divmod(round(total_seconds, 6), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
