"""Headers that are more than a row of names: markers, units, and those of known programs.

`sheet.sheet_from_rows` uses these to find a table's names and units. The known programs are listed
in `tables/conventions.py`.
"""

import itertools
import re
from collections.abc import Sequence

import pandas as pd

from ..tables.conventions import HEADERS, Header
from ..tables.names import is_clock, listed, meaning_of
from .cells import DATE, UNIT, is_datum, is_missing, text_of

Row = tuple[int, Sequence[object]]
"""A row's number in the file, and its cells."""

AROUND_UNIT = "#()[] "
"""The characters that may surround a unit in a row of units."""

_MARKER = re.compile(r"[#%;!*/]+|[$#@%][A-Za-z]+")
"""A cell that may only mark its row as the header, such as `#` or `$COL`."""

_MOST_HEADER_ROWS = max(len(header.first_cells) for header in HEADERS)


def flatten_known_header(rows: list[Row]) -> tuple[list[Row], list[str], frozenset[str]]:
    """Replace a known program's header of several rows by one row of names, such as nose_x.

    Return the rows, the columns' units, and the cells that this program writes for a missing value.
    The last two are empty, and the rows unchanged, if the header is of no known program.
    """
    texts = [list(map(text_of, cells)) for _, cells in rows[:_MOST_HEADER_ROWS]]
    for header in HEADERS:
        if _starts_with(texts, header):
            height = len(header.first_cells)
            last_number, _ = rows[height - 1]
            names = _joined_names(texts[header.names], header.corner)
            units = [] if header.units is None else texts[header.units]
            return [(last_number, names), *rows[height:]], units, header.missing
    return rows, [], frozenset()


def _starts_with(rows: list[list[str]], header: Header) -> bool:
    if len(rows) < len(header.first_cells):
        return False
    pairs = zip(header.first_cells, rows, strict=False)
    return all(expected is None or expected == row[0].casefold() for expected, row in pairs)


def _joined_names(levels: list[list[str]], first_name: str | None) -> list[str]:
    """Return each column's cells in these rows, joined by underscores.

    The names end at the first empty cell of the last row. A `first_name` replaces the first.
    """
    *upper_levels, last_level = levels
    # A workbook holds merged cells in the first of them.
    filled_levels = [_filled_forward(level + [""] * len(last_level)) for level in upper_levels]
    columns = zip(*filled_levels, last_level, strict=False)
    names = ["_".join(filter(None, cells)) for cells in columns]
    width = len(list(itertools.takewhile(bool, last_level)))
    return [first_name or names[0], *names[1:width]]


def _filled_forward(cells: list[str]) -> list[str]:
    """Return the cells with each empty one replaced by the last that is filled."""
    filled = []
    last_filled = ""
    for cell in cells:
        last_filled = cell or last_filled
        filled.append(last_filled)
    return filled


def starts_with_marker(header: list[str], body: list[list[str]], delimiter: str | None) -> bool:
    """Return whether the header's first cell only marks the row, as `#` or `$COL` may.

    It does if the rows have one cell less. But `#` also names a count of rows, and some loggers
    leave out empty cells at the end of a row. So if the first column holds whole numbers, the names
    must show by their fit that they are shifted. Where they do not tell, the file is refused.
    """
    if not _MARKER.fullmatch(header[0]):
        return False
    width = max(filled_width(row) if delimiter is None else len(row) for row in body)
    if filled_width(header) != width + 1:
        return False
    if delimiter == " " or not all(row[0].isdigit() for row in body):
        return True

    # The names are shifted if that of a clock stands one place to the right of the dates.
    date_column = next((i for i, cell in enumerate(body[0]) if DATE.fullmatch(cell)), None)
    if date_column is not None:
        return is_clock(header[date_column + 1]) and not is_clock(header[date_column])

    # They are also if the second name is that of a count or a time, above values that do not rise.
    second_column = pd.Series([row[1] for row in body if len(row) > 1])
    is_rising = pd.to_numeric(second_column, errors="coerce").is_monotonic_increasing
    if meaning_of(header[1]).role in ("label", "frame", "time") and not is_rising:
        return True
    raise ValueError(
        f"The header has one cell more than the rows, so {header[0]!r} may mark it or name the "
        f"first column. Remove that cell, or the last, {header[width]!r}."
    )


def check_one_table(header: list[str], rows: list[list[str]]) -> None:
    """Refuse a file in which several headers bear one marker, each for its own kind of row."""
    marker = header[0]
    table_names = [row[1] for row in rows if len(row) > 1 and row[0] == marker]
    if marker.startswith("$") and len(table_names) > 1:
        raise ValueError(
            f"The file mixes the rows of {len(table_names)} tables: {listed(table_names)}. "
            f"Keep one, with its {marker} row."
        )


def filled_width(cells: Sequence[object]) -> int:
    """Return the count of cells up to the last that is filled."""
    return max((i + 1 for i, cell in enumerate(cells) if text_of(cell)), default=0)


def find_units_row(rows: list[list[str]]) -> int | None:
    """Return the position of the first row that lies under names and is at least half units."""
    for index, (row_above, row) in enumerate(itertools.pairwise(rows), 1):
        if any(map(is_datum, row_above)) or any(map(is_datum, row)):
            continue
        filled_cells = [cell for cell in row if not is_missing(cell)]
        name_count = sum(map(bool, row_above))
        is_under_names = name_count >= max(len(filled_cells), len(row) - 1)
        unit_count = sum(map(_is_unit, filled_cells))
        if is_under_names and filled_cells and 2 * unit_count >= len(filled_cells):
            return index
    return None


def _is_unit(cell: str) -> bool:
    """Return whether the cell is a known unit, or anything in brackets."""
    return bool(UNIT.fullmatch(cell.strip(AROUND_UNIT))) or cell.startswith(("(", "["))
