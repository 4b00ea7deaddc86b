"""Headers that are more than a row of names: markers, units, and those of known programs."""

import itertools
import re
from typing import Any

import pandas as pd

from ..tables.conventions import HEADERS
from ..tables.names import is_clock, listed, meaning_of
from .cells import DATE, UNIT, is_datum, is_missing, text_of

Row = tuple[int, list[Any]]
"""A row's number in the file, and its cells."""


_MARKER = re.compile(r"[#%;!*/]+|[$#@%][A-Za-z]+")


def flattened(rows: list[Row]) -> tuple[list[Row], list[str], frozenset[str]]:
    """With a known header as one row of names, such as nose_x; its units, and its missing cells."""
    texts = [list(map(text_of, row)) for _, row in rows[:4]]
    for header in HEADERS:
        firsts = zip(header.first_cells, texts, strict=False)
        count = len(header.first_cells)
        if len(texts) >= count and all(want in (None, row[0].casefold()) for want, row in firsts):
            *above, last = texts[header.names]
            # A workbook holds merged cells in the first of them.
            above = [[*itertools.accumulate(row + [""] * len(last), _or_last)] for row in above]
            names = ["_".join(filter(None, parts)) for parts in zip(*above, last, strict=False)]
            names = [
                header.corner or names[0],
                *names[1 : len(list(itertools.takewhile(bool, last)))],
            ]
            units = [] if header.units is None else texts[header.units]
            return [(rows[count - 1][0], names), *rows[count:]], units, header.missing
    return rows, [], frozenset()


def _or_last(last: str, cell: str) -> str:
    return cell or last


def marks_the_row(header: list[str], body: list[list[str]], delimiter: str | None) -> bool:
    """Whether the header's first cell only marks it as one, as `#` or `$COL` may.

    It does if the rows have one cell less. But `#` also names a count of rows, and some loggers
    leave out empty cells at the end of a row. So above such a count the next name must fit it.
    """
    if not _MARKER.fullmatch(header[0]):
        return False
    width = max(filled_width(row) if delimiter is None else len(row) for row in body)
    if filled_width(header) != width + 1:
        return False
    if delimiter == " " or not all(row[0].isdigit() for row in body):
        return True
    dated = [i for i, cell in enumerate(body[0]) if DATE.fullmatch(cell)]
    if dated:
        return is_clock(header[dated[0] + 1]) and not is_clock(header[dated[0]])
    second = [row[1] for row in body if len(row) > 1]
    rises = pd.to_numeric(pd.Series(second), errors="coerce").is_monotonic_increasing
    if meaning_of(header[1]).role in ("label", "frame", "time") and not rises:
        return True
    raise ValueError(
        f"The header has one cell more than the rows, so {header[0]!r} may mark it or name the "
        f"first column. Remove that cell, or the last, {header[width]!r}."
    )


def check_one_table(header: list[str], rows: list[list[str]]) -> None:
    """Refuse a file in which several headers bear one marker, each for its own kind of row."""
    kinds = [row[1] for row in rows if len(row) > 1 and row[0] == header[0]]
    if header[0].startswith("$") and len(kinds) > 1:
        raise ValueError(
            f"The file mixes the rows of {len(kinds)} tables: {listed(kinds)}. Keep one, with its "
            f"{header[0]} row."
        )


def filled_width(row: list[Any]) -> int:
    """The count of cells up to the last that is filled."""
    return max((i + 1 for i, cell in enumerate(row) if text_of(cell)), default=0)


def units_row(rows: list[list[str]]) -> int | None:
    """The first row that lies between names and numbers, and is mostly units."""
    for index, (above, row) in enumerate(itertools.pairwise(rows), 1):
        if any(map(is_datum, above)):
            continue
        filled = [cell for cell in row if not is_missing(cell)]
        units = sum(
            bool(UNIT.fullmatch(cell.strip("#()[] "))) or cell[0] in "([" for cell in filled
        )
        named = sum(map(bool, above)) >= max(len(filled), len(row) - 1)
        if named and 2 * units >= len(filled) > 0 and not any(map(is_datum, row)):
            return index
    return None
