"""Headers of more than one row: a row of units, and those that a program is known by."""

import itertools
from typing import Any

from ..tables.conventions import HEADERS
from .cells import UNIT, is_datum, is_missing, text_of

Row = tuple[int, list[Any]]
"""A row's number in the file, and its cells."""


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
