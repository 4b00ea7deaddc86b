"""Headers of more than one row: a row of units, and DeepLabCut's levels."""

import itertools
from typing import Any

from .cells import UNIT, is_datum, is_missing, text_of

Row = tuple[int, list[Any]]
"""A row's number in the file, and its cells."""

_LEVELS = ["scorer", "bodyparts", "coords"], ["scorer", "individuals", "bodyparts", "coords"]


def flattened(rows: list[Row]) -> list[Row]:
    """DeepLabCut's levels as one row of names, such as nose_x."""
    texts = [list(map(text_of, row)) for _, row in rows[:4]]
    for levels in _LEVELS:
        if [row[0].casefold() for row in texts[: len(levels)]] == levels:
            columns = list(zip(*texts[1 : len(levels)], strict=False))[1:]
            names = ["frame", *("_".join(filter(None, parts)) for parts in columns)]
            return [(rows[len(levels) - 1][0], names), *rows[len(levels) :]]
    return rows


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
