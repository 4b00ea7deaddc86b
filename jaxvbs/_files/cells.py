"""Telling what kind of thing a cell holds."""

import re
from typing import Any

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "nat", "null", "none", "-", "--"])

NUMBER = re.compile(r"[+−-]?(\d+([.,'\u00a0\u202f]\d+)*[.,]?|[.,]\d+)([eE][+-]?\d+)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"([a-z]{3,9},? )?"
    rf"(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d|\d{{8}}T\d{{4,6}}|\d\d?:\d\d"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH}[- ]+(\d\d?[a-z]{{0,2}},? )?[\d: ]*\d{{4}})"
    r"(,? (?=\d))?([\dT:./+ -]|(?<=:\d\d),(?=\d)|Z|[AP]M|[A-Z]{2,3}T|UTC)*",
    re.IGNORECASE,
)


def text_of(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def is_datum(text: str) -> bool:
    """Whether the text is a number or a time."""
    return bool(NUMBER.fullmatch(text) or DATE.fullmatch(text))
