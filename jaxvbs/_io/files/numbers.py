"""Parse columns of numbers that have a decimal point or comma, and any thousands separators.

`decimal_marks` settles each column's mark, and `parse_numbers` then reads strictly by it.
"""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from .sheet import Sheet, refuse_cells

_SEPARATORS = "' \u00a0\u202f"
"""What may separate thousands with either decimal mark: an apostrophe, or one of three spaces."""

_CELLS_FOR_MARK = 5000
"""At most so many cells, from all over a column, decide its decimal mark. More would cost time."""


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    """Return the pattern of a number whose thousands, if grouped at all, are in groups of three."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{separator}{_SEPARATORS}]\d{{3}})+)"
    return re.compile(rf"[+−-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {
    ".": _number_pattern(mark=".", separator=","),
    ",": _number_pattern(mark=",", separator="."),
}

_TO_PYTHON_SPELLING = {
    ".": str.maketrans("−", "-", _SEPARATORS + ","),
    ",": str.maketrans("−,", "-.", _SEPARATORS + "."),
}
"""For each mark, the table that mends the minus sign and the mark, and deletes the separators."""


def decimal_marks(sheet: Sheet, columns: Sequence[int], given: str | None) -> list[str]:
    """Return each column's decimal mark: the `given` one, or else the one that its cells show.

    A column that does not show its mark takes that of the others, if they agree.
    """
    if given is not None:
        return [given] * len(columns)
    texts = [sheet.text_as_written(column) for column in columns]
    evident_marks = [_evident_mark(text) for text in texts]
    marks_in_use = {mark for mark in evident_marks if mark is not None}
    shared_mark = marks_in_use.pop() if len(marks_in_use) == 1 else None
    return [
        evident_mark or shared_mark or _default_mark(text, sheet.delimiter)
        for text, evident_mark in zip(texts, evident_marks, strict=True)
    ]


def _evident_mark(text: pd.Series) -> str | None:
    """Return the mark that fits more of the cells, or None for a tie: 1,234 could have either."""
    sample = text.iloc[:: 1 + len(text) // _CELLS_FOR_MARK]
    point_count = is_number_with(sample, ".").sum()
    comma_count = is_number_with(sample, ",").sum()
    if point_count == comma_count:
        return None
    return "." if point_count > comma_count else ","


def _default_mark(text: pd.Series, delimiter: str | None) -> str:
    """Return the mark of a column that shows none. 1,234 is refused, except among semicolons."""
    has_comma = text.str.contains(",", regex=False)
    if delimiter != ";":
        complaint = "may have a decimal comma or a thousands separator. Give --decimal."
        refuse_cells(text, has_comma & is_number_with(text, "."), complaint)
    return "," if has_comma.any() else "."


def is_number_with(text: pd.Series, mark: str) -> Bool[np.ndarray, " cells"]:
    """Return, for each cell, whether it is a number if this is the decimal mark."""
    pattern = _PATTERNS[mark]
    return np.array([bool(pattern.fullmatch(cell)) for cell in text.tolist()], bool)


def in_python_spelling(text: pd.Series, mark: str) -> pd.Series:
    """Return the numbers spelled with a decimal point, and no grouping."""
    return text.str.translate(_TO_PYTHON_SPELLING[mark])


def parse_numbers(sheet: Sheet, column: int, mark: str) -> pd.Series:
    """Return a column's cells that are not missing as floats. Refuse any but a finite number."""
    text = sheet.text(column)
    numbers = _parse_quickly(text) if mark == "." else None
    if numbers is None:
        written = sheet.text_as_written(column)
        complaint = "is not a number. Correct it, or name it in --missing."
        refuse_cells(written, ~is_number_with(written, mark), complaint)
        was_number = ~text.index.isin(written.index)  # and so has Python's spelling already
        numbers = text.where(was_number, in_python_spelling(written, mark)).astype(float)
    refuse_cells(text, np.isinf(numbers), "is too large. Correct it, or leave the cell empty.")
    return numbers


def _parse_quickly(text: pd.Series) -> pd.Series | None:
    """Return the floats if Python reads every cell as we would, and otherwise None.

    One match over the whole column replaces one for each cell. It keeps out what only Python takes
    for a number, such as `inf` and `1_000`.
    """
    if re.fullmatch(r"[0-9.eE+-]*", "".join(text.tolist())):
        with contextlib.suppress(ValueError):
            return text.astype(float)
    return None
