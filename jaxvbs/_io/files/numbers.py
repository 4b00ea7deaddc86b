"""Columns of numbers, with either decimal mark."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .sheet import Sheet, refuse_cells


def _spelling(mark: str, group: str) -> re.Pattern:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}' \u00a0\u202f]\d{{3}})+)"
    return re.compile(rf"[+−-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_GROUPS = dict.fromkeys(map(ord, "' \u00a0\u202f")) | {ord("−"): "-"}
_PLAIN = {".": _GROUPS | {ord(","): None}, ",": _GROUPS | {ord("."): None, ord(","): "."}}


def _fits(text: pd.Series, mark: str) -> np.ndarray:
    return np.array([bool(_SPELLINGS[mark].fullmatch(cell)) for cell in text.tolist()], bool)


def _evidence(text: pd.Series) -> str | None:
    """The mark that most cells need, if any does: 1,234 could have either."""
    sample = text.iloc[:: 1 + len(text) // 5000]
    lead = int(_fits(sample, ".").sum()) - int(_fits(sample, ",").sum())
    return None if lead == 0 else "." if lead > 0 else ","


def decimal_marks(sheet: Sheet, columns: Sequence[int], given: str | None) -> list[str]:
    """Each column's decimal mark, by its own cells or else by the other columns'."""
    if given is not None:
        return [given] * len(columns)
    texts = [sheet.written(column) for column in columns]
    marks = list(map(_evidence, texts))
    common = set(marks) - {None}
    for i, text in enumerate(texts):
        if marks[i] is None and len(common) == 1:
            (marks[i],) = common
        elif marks[i] is None:
            commas = text.str.contains(",", regex=False)
            complaint = "may have a decimal comma or a thousands separator. Give --decimal."
            refuse_cells(text, commas & _fits(text, ".") & (sheet.delimiter != ";"), complaint)
            marks[i] = "," if commas.any() else "."
    return [str(mark) for mark in marks]


def is_numeric(text: pd.Series, mark: str) -> bool:
    return bool(_fits(text, mark).all())


def plain(text: pd.Series, mark: str) -> pd.Series:
    """The numbers spelled with a decimal point, and no grouping."""
    return text.str.translate(_PLAIN[mark])


def _as_written(text: pd.Series) -> pd.Series | None:
    """The quick way, for a column that Python reads as we would."""
    if re.fullmatch(r"[0-9.eE+-]*", "".join(text.tolist())):
        with contextlib.suppress(ValueError):
            return text.astype(float)
    return None


def parse_numbers(sheet: Sheet, column: int, mark: str) -> pd.Series:
    text, written = sheet.text(column), sheet.written(column)
    numbers = _as_written(text) if mark == "." else None
    if numbers is None:
        complaint = "is not a number. Correct it, or name it in --missing."
        refuse_cells(written, ~_fits(written, mark), complaint)
        numbers = text.where(~text.index.isin(written.index), plain(written, mark)).astype(float)
    refuse_cells(text, np.isinf(numbers), "is too large. Correct it, or leave the cell empty.")
    return numbers
