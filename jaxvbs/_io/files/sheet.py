"""The `Sheet`: a file's cells under their names, which every format is read into.

Text files and workbooks arrive as bare rows, in which a title, units and comments may surround the
table. `sheet_from_rows` finds the table among them.

A sheet is indexed by the file's row numbers. Every Series that is taken from it keeps that index,
so `refuse_cells` can tell the user which row is bad.
"""

import dataclasses
import functools
import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..tables.names import time_columns
from .cells import MISSING, QUANTITY, is_datum, is_missing, is_number, text_of
from .headers import (
    AROUND_UNIT,
    Row,
    check_one_table,
    filled_width,
    find_units_row,
    flatten_known_header,
    starts_with_marker,
)

if TYPE_CHECKING:
    from .gpx import Document
    from .parquet import ParquetSource

SAMPLE_ROWS = 200
"""How many rows decide a file's layout, and the kind of each column."""

BATCH = 10_000
"""So many rows are held as lists at once, which take more memory than their cells do."""

NO_ROWS_OF_NUMBERS = "The file has no rows of numbers."

_QUOTED_CHARACTERS = 60
"""An error message quotes at most so much of a cell."""

_DIVIDER = re.compile(r"[-=_+| ]{8,}|(?i:[$\[*<]data[\]*>]?)")
"""A row that only parts the header from the table: a rule, or a word such as `$DATA`."""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table as it was read, and views of its columns. A `column` is always a position."""

    cells: pd.DataFrame  # text, or of any type that the format has; indexed by row number
    has_header: bool  # if not, the names are column1, column2 and so on
    delimiter: str | None  # None unless the file is text
    notes: tuple[str, ...] = ()  # for the user, on how the file was read
    document: "Document | None" = None  # a GPX file, to write back to
    arrow: "ParquetSource | None" = None  # a Parquet file's own columns, likewise
    missing: frozenset[str] = MISSING  # the cells, in lower case, that stand for no value
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)  # by the column's name

    # The caches of `text` and `is_numeric`. A copy by `dataclasses.replace` starts with empty ones.
    _texts: dict[int, pd.Series] = dataclasses.field(default_factory=dict, init=False, repr=False)
    _numeric: dict[int, bool] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @functools.cached_property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    @functools.cached_property
    def kinds(self) -> list[str]:
        """NumPy's letter for each column's type: M for dates, m for durations, O for objects."""
        return [dtype.kind for dtype in self.cells.dtypes]

    def followed_by(self, rows: Iterable[Row]) -> "Sheet":
        """Return the sheet with more rows of the same table, less the comments and empty ones."""
        remaining = iter(rows)
        frames = [self.cells]
        while batch := list(itertools.islice(remaining, BATCH)):
            table_rows = [(number, cells) for number, cells in batch if self._is_table_row(cells)]
            frames.append(_as_frame(table_rows, self.names, self.delimiter))
        return dataclasses.replace(self, cells=pd.concat([frame for frame in frames if len(frame)]))

    def _is_table_row(self, cells: Sequence[object]) -> bool:
        if not cells or _is_comment(cells):
            return False
        # In a table of one column an empty cell is a whole row, and holds its place in time.
        return len(self.names) == 1 or not _is_blank(cells)

    def text(self, column: int) -> pd.Series:
        """Return the cells that are not missing, as trimmed text, less a unit that all carry."""
        if column not in self._texts:
            cells = self.cells.iloc[:, column]
            trimmed = list(map(text_of, cells.tolist()))
            text = pd.Series(trimmed, index=cells.index, dtype=object, name=cells.name)
            is_present = np.array([cell.casefold() not in self.missing for cell in trimmed], bool)
            self._texts[column] = _without_unit(text if is_present.all() else text[is_present])
        return self._texts[column]

    def text_as_written(self, column: int) -> pd.Series:
        """Return `text` without the cells that the file holds as numbers, as a workbook may.

        Those have no spelling, so they say nothing of the decimal mark and are not read by it.
        """
        text = self.text(column)
        if self.delimiter is not None:
            return text
        cell_types = self.cells.iloc[:, column][text.index].map(type)
        return text[~cell_types.isin([int, float]).to_numpy(bool)]

    def missing_cells(self, column: int) -> list[str]:
        """Return the cells that are missing, as text in lower case."""
        present_rows = self.text(column).index
        if len(present_rows) == len(self.cells):
            return []
        return [text_of(cell).casefold() for cell in self.cells.iloc[:, column].drop(present_rows)]

    def unit(self, column: int) -> str:
        """Return the unit that `units` states, or else that of the first cell, or else nothing."""
        quantity = QUANTITY.fullmatch(text_of(self.cells.iat[0, column]))
        return self.units.get(self.names[column]) or (quantity["unit"] if quantity else "")

    def heading(self, column: int) -> str:
        """Return the column's name, and after it in brackets any unit that is stated elsewhere."""
        unit = self.unit(column)
        return f"{self.names[column]} ({unit})" if unit else str(self.names[column])

    def first_numbers(self, column: int, count: int) -> Float[np.ndarray, " rows"]:
        """Return the first `count` cells as numbers, with NaN for those that are none.

        The reading is rough, for choosing columns: any comma is taken for a decimal mark.
        """
        cells = self.cells.iloc[:count, column].tolist()
        with_points = [cell.replace(",", ".") if type(cell) is str else cell for cell in cells]
        numbers = pd.to_numeric(pd.Series(with_points, dtype=object), errors="coerce")
        return numbers.to_numpy(float, na_value=np.nan)

    def sample(self, column: int) -> list[str]:
        """Return some cells of `text`, from all over the column.

        Only those cells are converted, unless the column is nearly empty or its cells carry a unit.
        """
        cells = self.cells.iloc[:: 1 + len(self.cells) // SAMPLE_ROWS, column].tolist()
        present = [text for text in map(text_of, cells) if text.casefold() not in self.missing]
        is_sparse = len(present) < len(cells) / 10
        if is_sparse or (present and QUANTITY.fullmatch(present[0])):
            text = self.text(column)
            return text.iloc[:: 1 + len(text) // SAMPLE_ROWS].tolist()
        return present

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Return whether at least half of the column's `sample` passes the test.

        Half is enough, as the other cells are then mistakes, which the parser reports by their row.
        """
        sample = self.sample(column)
        pass_count = sum(bool(test(cell)) for cell in sample)
        return len(sample) > 0 and 2 * pass_count >= len(sample)

    def is_numeric(self, column: int) -> bool:
        """Return whether the column has numbers, by its type or else in most of its cells."""
        if self.kinds[column] in "iuf":
            return bool(self.cells.iloc[:, column].notna().any())
        if column not in self._numeric:
            self._numeric[column] = self.mostly(column, is_number)
        return self._numeric[column]

    def spread(self, present: pd.Series) -> Float[np.ndarray, " rows"]:
        """Return numbers for some of the rows as an array over all, with NaN for the others."""
        return present.reindex(self.cells.index).to_numpy(float)


def _without_unit(text: pd.Series) -> pd.Series:
    """Return only the numbers if every cell has the same unit, and otherwise the text as it is."""
    if text.empty or not QUANTITY.fullmatch(text.iloc[0]):
        return text
    fields = text.str.extract(f"^(?:{QUANTITY.pattern})$", QUANTITY.flags)
    has_one_unit = (fields["unit"] == fields["unit"].iloc[0]).all()
    return fields["number"].astype(object).rename(text.name) if has_one_unit else text


def refuse_cells(
    text: pd.Series, is_bad: pd.Series | Bool[np.ndarray, " cells"], complaint: str
) -> None:
    """Raise an error that names and quotes the first bad cell, if there is one.

    The `complaint` goes on from the quoted cell, as "is not a number." does.
    """
    bad_cells = text[np.asarray(is_bad, bool)]
    if len(bad_cells):
        quoted = bad_cells.iloc[0][:_QUOTED_CHARACTERS]
        others = f" ({len(bad_cells) - 1} more like it follow.)" if len(bad_cells) > 1 else ""
        raise ValueError(
            f"Row {bad_cells.index[0]}, column {text.name!r}: {quoted!r} {complaint}{others}"
        )


def sheet_from_rows(
    all_rows: list[Row], delimiter: str | None, notes: tuple[str, ...] = ()
) -> Sheet:
    """Return the table in a file's rows, without any title, comments and empty rows.

    The `delimiter` is None for a workbook. The `notes` for the user pass into the sheet.
    """
    filled_rows = [(number, cells) for number, cells in all_rows if not _is_blank(cells)]
    rows, units, program_missing = flatten_known_header(filled_rows)
    head = _sample_as_text(rows)

    units_position = find_units_row(head)
    if units_position is not None:
        units_number, _ = rows.pop(units_position)
        units = [cell.strip(AROUND_UNIT) for cell in head.pop(units_position)]
        notes += (f"row {units_number} holds units, and was skipped",)

    start, has_header = _find_start(head)
    start_number, start_cells = rows[start]
    body = _body_of(rows[start + 1 :] if has_header else rows[start:])

    header = list(map(text_of, start_cells)) if has_header else []
    if header:
        check_one_table(header, head)
        if starts_with_marker(header, _sample_as_text(body), delimiter):
            if len(units) >= len(header):  # the row of units has a marker too
                units = units[1:]
            header = header[1:]
        header[0] = header[0].removeprefix("# ")  # as NumPy writes it

    width = _count_columns(header, start_number, body, delimiter)
    if width == 1:  # an empty cell is then a whole row, and holds its place in time
        first_number = start_number + 1 if has_header else start_number
        last_number, _ = rows[-1]
        body += _rows_of_one_empty_cell(all_rows, first_number, last_number, delimiter)
        body.sort(key=lambda row: row[0])

    names = header[:width] + [f"column{i + 1}" for i in range(len(header), width)]
    named_units = zip(names, units, strict=False)
    return Sheet(
        _as_frame(body, names, delimiter),
        has_header,
        delimiter,
        notes,
        missing=MISSING | program_missing,
        units={name: unit for name, unit in named_units if not is_missing(unit)},
    )


def _sample_as_text(rows: list[Row]) -> list[list[str]]:
    return [list(map(text_of, cells)) for _, cells in rows[:SAMPLE_ROWS]]


def _find_start(rows: list[list[str]]) -> tuple[int, bool]:
    """Return the position of the table's first row, and whether that row is a header.

    The body starts at the first two successive rows that are like the typical row of data. The
    header is sought above them.
    """
    data_counts = [sum(map(is_datum, row)) for row in rows]
    filled_counts = [sum(not is_missing(cell) for cell in row) for row in rows]
    data_rows = [i for i, count in enumerate(data_counts) if count]
    if not data_rows:
        raise ValueError(NO_ROWS_OF_NUMBERS)
    typical_data_count = statistics.mode(data_counts[i] for i in data_rows)
    width = statistics.mode(filled_counts[i] for i in data_rows)

    # A title may hold a number, but does not look like two rows of the table.
    is_typical = [
        data_count >= typical_data_count and filled_count <= width + 1
        for data_count, filled_count in zip(data_counts, filled_counts, strict=True)
    ]
    starts_of_pairs = (i for i in range(len(rows) - 1) if is_typical[i] and is_typical[i + 1])
    # In a very ragged file no row is typical, as the two modes come from different rows.
    lone_start = is_typical.index(True) if any(is_typical) else data_rows[0]
    body_start = next(starts_of_pairs, lone_start)

    # A header fills more than half of the width. Right above the body, two cells are enough.
    wide_rows = [
        i
        for i in range(body_start)
        if filled_counts[i] > width / 2 or (i == body_start - 1 and filled_counts[i] > 1)
    ]
    naming_time = [i for i in wide_rows if time_columns(rows[i]) and filled_counts[i] >= width - 1]
    headers_by_preference = (
        [i for i in naming_time if not data_counts[i]],
        [i for i in wide_rows if not data_counts[i]],
        naming_time,  # some of the names are numbers
    )
    for candidates in headers_by_preference:
        if candidates:
            return candidates[-1], True

    # With no header, earlier rows of the same length that lack some values belong to the table.
    for i in range(body_start):
        if data_counts[i] and len(rows[i]) == len(rows[body_start]):
            return i, False
    return body_start, False


def _body_of(rows: list[Row]) -> list[Row]:
    """Return the rows under the header, without leading dividers and without comments."""
    after_dividers = itertools.dropwhile(_is_divider, rows)
    body = [(number, cells) for number, cells in after_dividers if not _is_comment(cells)]
    if not body:
        raise ValueError(NO_ROWS_OF_NUMBERS)
    return body


def _count_columns(
    header: list[str], header_number: int, body: list[Row], delimiter: str | None
) -> int:
    """Return the table's width. The `header` is empty if there is none."""
    sample = [cells for _, cells in body[:SAMPLE_ROWS]]
    width = max(statistics.mode(map(filled_width, sample)), filled_width(header))
    if delimiter is None:  # a workbook's cell cannot slip into another column, so all are kept
        return max(width, *(filled_width(cells) for _, cells in body))
    if not header:
        return statistics.mode(map(len, sample))
    if len(header) < width:
        raise ValueError(
            f"The header in row {header_number} names {len(header)} columns, but the rows have "
            f"{width}. Name them all, quote cells that hold the delimiter, or give --delimiter."
        )
    return width


def _rows_of_one_empty_cell(
    rows: list[Row], first_number: int, last_number: int, delimiter: str | None
) -> list[Row]:
    """Return the blank rows that are missing values in a table of one column.

    In text those are the rows that have a cell, such as `""`, which an empty line does not. In a
    workbook they are all the blank rows before the last that is filled.
    """
    empty_rows: list[Row] = []
    for number, cells in rows:
        if number >= first_number and _is_blank(cells):
            is_value = bool(cells) if delimiter else number < last_number
            if is_value:
                empty_rows.append((number, [""]))
    return empty_rows


def _as_frame(rows: list[Row], names: list[str], delimiter: str | None) -> pd.DataFrame:
    width = len(names)
    table = [
        cells if len(cells) == width else _fitted_to_width(cells, width, number, delimiter)
        for number, cells in rows
    ]
    numbers = [number for number, _ in rows]
    return pd.DataFrame(table, index=numbers, columns=names, dtype=object)


def _fitted_to_width(
    cells: Sequence[object], width: int, number: int, delimiter: str | None
) -> list[object]:
    """Return a row with empty cells added or cut at its end, or raise if that will not do."""
    # Between spaces an empty cell leaves no trace, so its column would be a guess.
    if filled_width(cells) > width or (delimiter == " " and len(cells) < width):
        raise ValueError(
            f"Row {number} has {len(cells)} cells, but the table has {width} columns. "
            "Quote cells that hold the delimiter, and write NA for a missing value."
        )
    padding = [""] * (width - len(cells))
    return [*cells[:width], *padding]


def _is_blank(cells: Sequence[object]) -> bool:
    return not any(map(text_of, cells))


def _is_divider(row: Row) -> bool:
    _, cells = row
    return bool(_DIVIDER.fullmatch("".join(map(text_of, cells))))


def _is_comment(cells: Sequence[object]) -> bool:
    """Return whether the row's first word is `#`, and none of its cells is a number or a time."""
    first_word = text_of(cells[0]).partition(" ")[0]
    return first_word == "#" and not any(is_datum(text_of(cell)) for cell in cells)
