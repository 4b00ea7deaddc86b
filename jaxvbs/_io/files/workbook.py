"""Read and write xlsx workbooks, through openpyxl.

Formulas are read as their stored values, and none is ever written. A value that a workbook's
numbers or dates cannot hold is written as text.

openpyxl takes a while to load, so it is imported only where it is used.
"""

import contextlib
import datetime
import decimal
import io
import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import pandas as pd
from lxml import etree

from .cells import NOT_XML, PLAIN_NUMBER
from .headers import Row
from .limits import Limit
from .sheet import Sheet, sheet_from_rows

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

MAX_ROWS = 1_048_575
"""Excel's limit of 2²⁰ rows, less the header."""

MAX_COLUMNS = 16_384
"""Excel's limit."""

_MAX_TEXT = 32_767
"""Excel's limit on the characters in a cell."""

_INTEGER_LIMIT = 1e15
"""Excel keeps 15 digits, so a whole number from here on is written as text."""

_FIRST_YEAR = 1900
"""A workbook has no earlier dates."""

_MOST_EMPTY_COLUMNS = 50
"""A longer run of empty columns, as before a stray note far to the right, is left out."""

_NO_WORKBOOK = "The file is no sound xlsx workbook ({}). Save it again, as plain xlsx or CSV."


def read_workbook(content: bytes, sheet_name: str | None, limit: Limit) -> Sheet:
    """Return the table in the worksheet of this name, or else in the first."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:  # openpyxl raises whatever its XML parser meets
        raise ValueError(_NO_WORKBOOK.format(error)) from None
    if not book.worksheets:
        raise ValueError(_NO_WORKBOOK.format("it shows no sheet, as in the strict format"))
    titles = [worksheet.title for worksheet in book.worksheets]
    if sheet_name is not None and sheet_name not in titles:
        raise ValueError(f"No sheet is named {sheet_name!r}. There are: {', '.join(titles)}.")

    worksheet = book[sheet_name or titles[0]]
    worksheet.reset_dimensions()  # some writers state them wrongly, which would cut the table short
    rows = _read_rows(worksheet, limit)
    is_guess = sheet_name is None and len(titles) > 1
    if not is_guess:
        return sheet_from_rows(rows, delimiter=None)
    note = f"read the sheet {worksheet.title!r}; --sheet picks another"
    try:
        return sheet_from_rows(rows, delimiter=None, notes=(note,))
    except ValueError as error:
        raise ValueError(f"{error} Give --sheet for another of: {', '.join(titles)}.") from None


def _read_rows(worksheet: "Worksheet", limit: Limit) -> list[Row]:
    """Return the rows, all of one length but for the empty ones, which have no cells.

    They are first held sparsely, so that one far cell does not multiply the memory.
    """
    sparse_rows = []
    cell_count = 0
    for row in _sparse_rows(worksheet):
        cell_count += len(row)
        limit.check(cell_count)
        sparse_rows.append(row)

    columns: list[int] = []
    for filled_column in sorted(set().union(*sparse_rows)):
        gap_start = columns[-1] + 1 if columns else 0
        if filled_column - gap_start <= _MOST_EMPTY_COLUMNS:
            columns.extend(range(gap_start, filled_column))
        columns.append(filled_column)

    filled_row_count = sum(map(bool, sparse_rows))
    limit.check(len(columns) * filled_row_count)
    return [
        (number, list(map(row.get, columns)) if row else [])
        for number, row in enumerate(sparse_rows, 1)
    ]


def _sparse_rows(worksheet: "Worksheet") -> Iterator[dict[int, object]]:
    """Yield each row's filled cells, by their column. The lazy parser may fail here."""
    try:
        with warnings.catch_warnings(action="ignore"):
            for row in worksheet.values:
                yield {column: cell for column, cell in enumerate(row) if cell is not None}
    except Exception as error:
        raise ValueError(_NO_WORKBOOK.format(error)) from None


def write_workbook(table: pd.DataFrame, file: BinaryIO, *, from_text: bool) -> None:
    """Write the table. With `from_text`, cells that spell plain numbers become numbers."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    worksheet = book.create_sheet("smoothed")
    # The book is saved to memory first, as a zip file that fails halfway complains again at exit.
    buffer = io.BytesIO()
    try:
        worksheet.append([_as_cell(worksheet, name, from_text=False) for name in table.columns])
        for row in table.itertuples(index=False, name=None):
            worksheet.append([_as_cell(worksheet, value, from_text=from_text) for value in row])
        book.save(buffer)
    except (etree.SerialisationError, OSError, ValueError) as error:
        with contextlib.suppress(Exception):
            worksheet.close()
        if isinstance(error, ValueError):
            raise
        raise OSError(f"The workbook could not be written ({error}). Is a disk full?") from None
    file.write(buffer.getbuffer())


def _as_cell(worksheet: "Worksheet", value: object, *, from_text: bool) -> object:
    """Return what to hand to openpyxl for a value: the value itself, or a cell with a set type."""
    if not isinstance(value, str):
        value = _storable(value)
    if isinstance(value, float):
        return _float_cell(worksheet, value)
    if not isinstance(value, str):
        return value
    if len(value) > _MAX_TEXT:
        raise ValueError(f"A workbook's cell holds {_MAX_TEXT:,} characters. Write a CSV file.")
    if from_text and PLAIN_NUMBER.fullmatch(value):
        return _float_cell(worksheet, float(value))
    # The type is set, or a leading = would make the text a formula.
    return _typed_cell(worksheet, NOT_XML.sub("\ufffd", value), data_type="s")


def _float_cell(worksheet: "Worksheet", value: float) -> "float | Cell":
    """Return a float that is written exactly. openpyxl writes 16 digits, where some need 17."""
    if float(f"{value:.16g}") == value:
        return value
    return _typed_cell(worksheet, repr(value), data_type="n")


def _typed_cell(worksheet: "Worksheet", text: str, data_type: str) -> "Cell":
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(worksheet, text)
    cell.data_type = data_type
    return cell


def _storable(value: object) -> object:
    """Return the value as a workbook holds it, or as text where that would lose anything."""
    if not pd.api.types.is_scalar(value) or isinstance(value, bytes | decimal.Decimal):
        return str(value)
    if pd.isna(value):
        return None
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int):
        return value if abs(value) < _INTEGER_LIMIT else str(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, datetime.datetime | datetime.time):
        # A workbook's times go to milliseconds, and have no zone.
        is_too_fine = value.microsecond % 1000 or getattr(value, "nanosecond", 0)
        is_too_early = isinstance(value, datetime.datetime) and value.year < _FIRST_YEAR
        if is_too_fine or is_too_early or value.tzinfo:
            return value.isoformat()
    return value
