"""Tell what one cell holds: nothing, a number, a number with a unit, or a time.

These tests go by the look of the text, and serve to find a file's layout and its columns' kinds.
`numbers.py` and `clock.py` do the strict parsing.
"""

import datetime
import re
from collections.abc import Sequence

import pandas as pd

from ..tables.conventions import WORDS_FOR_MISSING

SPREADSHEET_ERRORS = frozenset(
    ["#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#spill!", "#calc!"]
)
_SYMBOLS_FOR_MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "-", "--"]
)

MISSING = SPREADSHEET_ERRORS | WORDS_FOR_MISSING | _SYMBOLS_FOR_MISSING
"""The cells, in lower case, that are missing in any file."""

NUMBER = re.compile(r"[+−-]?(\d+([.,'\u00a0\u202f]\d+)*[.,]?|[.,]\d+)([eE][+-]?\d+)?")
"""A number with either decimal mark, and any thousands separators."""

PLAIN_NUMBER = re.compile(r"-?(?![\d.]{19})(0|[1-9]\d{0,14})(\.\d+)?", re.ASCII)
"""A number that a float holds, so that it can be stored as a number and lose nothing.

An identifier with a leading zero, or of more than 15 digits, does not match.
"""

UNIT = re.compile(
    r"([kcmµμun]?(m|s|g|v|a|w|n|l|pa|hz|bar)"  # a symbol, with any prefix
    r"|hpa|secs?|seconds?|min|h|hrs?|yr|mo|dy|mn|nmi|met(er|re)s?|ft|mi|px"
    r"|pixels?|kts?|knots|[km]ph|bpm|rpm|pp[mb]|dbm?|psi|rad"
    r"|deg(rees?)?([ _]?(north|east|[cfknet]))?|° ?[cfk]?|%|utc"
    r"|y{4}\S*( hh\S*)?|hh:mm\S*)"  # the layout of a time, as a row of units states it
    r"(/(s|h|min|l|m|kg))?"  # a denominator
    r"(\^?[23²³])?",  # a power
    re.IGNORECASE,
)

QUANTITY = re.compile(rf"(?P<number>{NUMBER.pattern})\s?(?P<unit>{UNIT.pattern})", re.IGNORECASE)
"""A number with its unit, such as `0.20 s`."""

NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
"""A character that XML cannot hold, and so neither can GPX or a workbook."""

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"

DATE = re.compile(
    r"([a-z]{3,9},? |\d\d?:[\d:.]+ )?"  # a weekday or a time of day may come first
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"  # 2024-01-31, 31.01.24
    r"|\d{4}-\d\d"  # 2024-01
    r"|\d{8}T\d{4,6}"  # 20240131T1200
    r"|-?\d{1,6}:\d\d"  # 12:00
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}"  # 31 Jan 2024
    rf"|{_MONTH}[- ]+(\d\d?[a-z]{{0,2}},? )?[\d: ]*\d{{4}})"  # January 31st, 2024
    r"(,? (?=\d))?([\dT:./+ -]|(?<=:\d\d),(?=\d)|Z|[AP]M|[A-Z]{2,3}T|UTC)*",  # any time and zone
    re.IGNORECASE,
)
"""A date, a time of day, or both."""

_TIME_OF_DAY = re.compile(r"-?\d+:\d\d(?![\d:.]* \d+[-/.])")
"""The start of a time of day that has no date after it."""

_DOTTED_TIME = re.compile(r"([01]?\d|2[0-4])\.(?P<minute>[0-5]\d)\.[0-5]\d([.,]\d+)?")


def text_of(cell: object) -> str:
    """Return a cell of any type as trimmed text, which is empty for None, NaT and NA."""
    if type(cell) is str:
        return cell.strip()
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, datetime.datetime) and not cell.tzinfo and cell.time() == datetime.time():
        return str(cell.date())  # a workbook gives a plain date as its midnight
    if isinstance(cell, datetime.timedelta):
        return _duration_as_text(cell)
    return str(cell).strip()


def _duration_as_text(duration: datetime.timedelta) -> str:
    """Return h:mm:ss.ffffff, with hours that count on past a day."""
    sign = "" if duration == abs(duration) else "-"
    minutes, remainder = divmod(abs(duration), datetime.timedelta(minutes=1))
    seconds = f"{remainder.seconds:02}.{remainder.microseconds:06}"
    nanoseconds = getattr(remainder, "nanoseconds", 0)  # only a pandas Timedelta has them
    if nanoseconds:
        seconds += f"{nanoseconds:03}"
    return f"{sign}{minutes // 60}:{minutes % 60:02}:{seconds}"


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def is_number(text: str) -> bool:
    """Return whether the text is a number.

    A date with dots, such as 03.01.2024, is not taken for a number with thousands separators.
    """
    if not NUMBER.fullmatch(text):
        return False
    is_dotted_date = text.count(".") == 2 and DATE.fullmatch(text)
    return not is_dotted_date


def are_times_of_day(cells: Sequence[str]) -> bool:
    """Return whether at least half of the cells are times of day with no date.

    Times with dots look like dates, as 18.05.24 does. They count only if the middle field of one,
    as in 18.00.00, can be neither a day nor a month.
    """
    dotted = [match for match in map(_DOTTED_TIME.fullmatch, cells) if match]
    if 2 * len(dotted) > len(cells):
        return any(not 1 <= int(match["minute"]) <= 31 for match in dotted)
    time_count = sum(bool(_TIME_OF_DAY.match(cell)) for cell in cells)
    return len(cells) > 0 and 2 * time_count >= len(cells)


def is_datum(text: str) -> bool:
    """Return whether the text is a number, with or without a unit, or a time."""
    return bool(NUMBER.fullmatch(text) or DATE.fullmatch(text) or QUANTITY.fullmatch(text))
