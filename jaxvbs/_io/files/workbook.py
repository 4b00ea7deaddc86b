"""Reading and writing xlsx."""

import contextlib
import datetime
import decimal
import io
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from lxml import etree

from .cells import NOT_XML, PLAIN_NUMBER
from .headers import Row
from .limits import Limit
from .sheet import Sheet, arrange

MAX_ROWS, MAX_COLUMNS, MAX_TEXT = 1_048_575, 16_384, 32_767

FAR = 50
"""Past so many empty columns, as before a stray note, they are left out."""

_NO_WORKBOOK = "The file is no sound xlsx workbook ({}). Save it again, as plain xlsx or CSV."


def read_workbook(content: bytes, name: str | None, limit: Limit) -> Sheet:
    import openpyxl  # here, as it takes a while to load

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:  # openpyxl raises whatever its XML parser meets
        raise ValueError(_NO_WORKBOOK.format(error)) from None
    if not book.worksheets:
        raise ValueError(_NO_WORKBOOK.format("it shows no sheet, as in the strict format"))
    titles = [page.title for page in book.worksheets]
    if name is not None and name not in titles:
        raise ValueError(f"No sheet is named {name!r}. There are: {', '.join(titles)}.")
    page = book[name or titles[0]]
    page.reset_dimensions()  # some writers state them wrongly, which would cut the table short
    rows = _rows(page, limit)
    note = f"read the sheet {page.title!r}; --sheet picks another"
    notes = (note,) if len(titles) > 1 and name is None else ()
    try:
        return arrange(rows, None, notes)
    except ValueError as error:
        if not notes:
            raise
        raise ValueError(f"{error} Give --sheet for another of: {', '.join(titles)}.") from None


def _filled(page: Any) -> Iterator[dict[int, Any]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            for row in page.values:
                yield {i: cell for i, cell in enumerate(row) if cell is not None}
    except Exception as error:
        raise ValueError(_NO_WORKBOOK.format(error)) from None


def _rows(page: Any, limit: Limit) -> list[Row]:
    rows, cells = [], 0
    for row in _filled(page):
        limit.check(cells := cells + len(row))
        rows.append(row)
    columns: list[int] = []
    for index in sorted(set().union(*rows)):
        first = columns[-1] + 1 if columns else 0
        columns += range(first if index - first <= FAR else index, index + 1)
    limit.check(len(columns) * sum(map(bool, rows)))
    return [(n, [*map(row.get, columns)] if row else []) for n, row in enumerate(rows, 1)]


def write_workbook(table: pd.DataFrame, file: BinaryIO, *, from_text: bool) -> None:
    """With `from_text`, cells that spell plain numbers become numbers."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("smoothed")

    def cell(value: Any, *, parse: bool = from_text) -> Any:
        if not isinstance(value, str):
            value = _native(value)
            if not isinstance(value, str):
                return _number(page, value) if isinstance(value, float) else value
        if len(value) > MAX_TEXT:
            raise ValueError(f"A workbook's cell holds {MAX_TEXT:,} characters. Write a CSV file.")
        if parse and PLAIN_NUMBER.fullmatch(value):
            return _number(page, float(value))
        text = openpyxl.cell.WriteOnlyCell(page, NOT_XML.sub("\ufffd", value))
        text.data_type = "s"  # or a leading = would make it a formula
        return text

    try:
        page.append([cell(name, parse=False) for name in table.columns])
        for row in table.itertuples(index=False, name=None):
            page.append(list(map(cell, row)))
        book.save(whole := io.BytesIO())  # a zip file that fails halfway complains again at exit
    except (etree.SerialisationError, OSError, ValueError) as error:
        with contextlib.suppress(Exception):
            page.close()
        if isinstance(error, ValueError):
            raise
        raise OSError(f"The workbook could not be written ({error}). Is a disk full?") from None
    file.write(whole.getbuffer())


def _number(page: Any, value: float) -> Any:
    """openpyxl would write 16 digits, where some floats need 17."""
    from openpyxl.cell import WriteOnlyCell

    if float(f"{value:.16g}") == value:
        return value
    cell = WriteOnlyCell(page, repr(value))
    cell.data_type = "n"
    return cell


def _native(value: Any) -> Any:
    """As a workbook holds it, or as text where that would lose anything."""
    if not pd.api.types.is_scalar(value) or isinstance(value, bytes | decimal.Decimal):
        return str(value)
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | float):
        return value if abs(value) < (1e15 if isinstance(value, int) else np.inf) else str(value)
    if isinstance(value, datetime.datetime | datetime.time):  # to milliseconds, with no zone
        finer = value.microsecond % 1000 or getattr(value, "nanosecond", 0)
        return (
            value.isoformat()
            if finer or value.tzinfo or getattr(value, "year", 1900) < 1900
            else value
        )
    return value
