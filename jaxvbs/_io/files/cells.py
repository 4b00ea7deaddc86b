"""Telling what kind of thing a cell holds."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..tables.conventions import WORDS_FOR_MISSING

ERRORS = frozenset(
    ["#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#spill!", "#calc!"]
)
MISSING = (
    ERRORS
    | WORDS_FOR_MISSING
    | {
        "",
        "na",
        "n/a",
        "#n/a",
        "<na>",
        "nan",
        "-nan",
        "nat",
        "null",
        "none",
        "-",
        "--",
    }
)

NUMBER = re.compile(r"[+−-]?(\d+([.,'\u00a0\u202f]\d+)*[.,]?|[.,]\d+)([eE][+-]?\d+)?")
PLAIN_NUMBER = re.compile(r"-?(?![\d.]{19})(0|[1-9]\d{0,14})(\.\d+)?", re.ASCII)
"""One that a float holds, so that it can be stored as a number and lose nothing."""
UNIT = re.compile(
    r"([kcmµμun]?(m|s|g|v|a|w|n|l|pa|hz|bar)|hpa|secs?|seconds?|min|h|hrs?|yr|mo|dy|mn|nmi|met(er|re)s?|ft|mi|px"
    r"|pixels?|kts?|knots|[km]ph|bpm|rpm|pp[mb]|dbm?|psi|rad"
    r"|deg(rees?)?([ _]?(north|east|[cfknet]))?|° ?[cfk]?|%|utc"
    r"|y{4}\S*( hh\S*)?|hh:mm\S*)(/(s|h|min|l|m|kg))?(\^?[23²³])?",
    re.IGNORECASE,
)
QUANTITY = re.compile(rf"(?P<number>{NUMBER.pattern})\s?(?P<unit>{UNIT.pattern})", re.IGNORECASE)
NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"([a-z]{3,9},? |\d\d?:[\d:.]+ )?"
    rf"(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d|\d{{8}}T\d{{4,6}}|-?\d{{1,6}}:\d\d"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH}[- ]+(\d\d?[a-z]{{0,2}},? )?[\d: ]*\d{{4}})"
    r"(,? (?=\d))?([\dT:./+ -]|(?<=:\d\d),(?=\d)|Z|[AP]M|[A-Z]{2,3}T|UTC)*",
    re.IGNORECASE,
)
TIME_OF_DAY = re.compile(r"-?\d+:\d\d(?![\d:.]* \d+[-/.])")  # and no date after it
_DOTTED_TIME = re.compile(r"([01]?\d|2[0-4])\.([0-5]\d)\.[0-5]\d([.,]\d+)?")


def text_of(cell: Any) -> str:
    if type(cell) is str:
        return cell.strip()
    if cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, datetime.datetime) and not cell.tzinfo and cell.time() == datetime.time():
        cell = cell.date()  # a workbook gives a plain date as its midnight
    if isinstance(cell, datetime.timedelta):
        minutes, rest = divmod(abs(cell), datetime.timedelta(minutes=1))
        seconds = f"{rest.seconds:02}.{rest.microseconds:06}"
        seconds += f"{nanoseconds:03}" if (nanoseconds := getattr(rest, "nanoseconds", 0)) else ""
        return f"{'-' * (cell != abs(cell))}{minutes // 60}:{minutes % 60:02}:{seconds}"
    return "" if cell is None else str(cell).strip()


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def is_number(text: str) -> bool:
    """A date with dots, such as 03.01.2024, is no number with thousands separators."""
    return bool(NUMBER.fullmatch(text)) and not (text.count(".") == 2 and DATE.fullmatch(text))


def is_time_of_day(cells: Sequence[str]) -> bool:
    """Whether they mostly are. With dots, as in 18.00.00, some must be no date."""
    dotted = [match for match in map(_DOTTED_TIME.fullmatch, cells) if match]
    if 2 * len(dotted) > len(cells):
        return any(not 1 <= int(match[2]) <= 31 for match in dotted)
    return 2 * sum(bool(TIME_OF_DAY.match(cell)) for cell in cells) >= len(cells) > 0


def is_datum(text: str) -> bool:
    """Whether the text is a number, with or without a unit, or a time."""
    return bool(NUMBER.fullmatch(text) or DATE.fullmatch(text) or QUANTITY.fullmatch(text))
