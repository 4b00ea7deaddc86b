"""Reading and writing xlsx."""

import io
import warnings
from typing import Any, BinaryIO

import pandas as pd

from .cells import NOT_XML, PLAIN_NUMBER
from .sheet import Sheet, arrange

MAX_ROWS = 1_048_575


def read_workbook(content: bytes, name: str | None) -> Sheet:
    import openpyxl  # here, as it takes a while to load

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:  # openpyxl raises whatever its XML parser meets
        raise ValueError(
            f"The file is no xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    titles = [page.title for page in book.worksheets]
    if name is not None and name not in titles:
        raise ValueError(f"No sheet is named {name!r}. There are: {', '.join(titles)}.")
    page = book[name or titles[0]]
    page.reset_dimensions()  # some writers state them wrongly, which would cut the table short
    rows = [(number, list(row)) for number, row in enumerate(page.values, 1)]
    note = f"read the sheet {page.title!r}; --sheet picks another"
    notes = (note,) if len(titles) > 1 and name is None else ()
    try:
        return arrange(rows, None, notes)
    except ValueError as error:
        if not notes:
            raise
        raise ValueError(f"{error} Give --sheet for another of: {', '.join(titles)}.") from None


def write_workbook(table: pd.DataFrame, file: BinaryIO, *, from_text: bool) -> None:
    """With `from_text`, cells that spell plain numbers become numbers."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("smoothed")

    def cell(value: Any, *, parse: bool = from_text) -> Any:
        if not isinstance(value, str):
            if pd.api.types.is_scalar(value) and not isinstance(value, bytes):
                return None if pd.isna(value) else _native(value)
            value = str(value)
        if parse and PLAIN_NUMBER.fullmatch(value):
            return float(value)
        text = openpyxl.cell.WriteOnlyCell(page, NOT_XML.sub("\ufffd", value))
        text.data_type = "s"  # or a leading = would make it a formula
        return text

    page.append([cell(name, parse=False) for name in table.columns])
    for row in table.itertuples(index=False, name=None):
        page.append(list(map(cell, row)))
    book.save(file)


def _native(value: Any) -> Any:
    if getattr(value, "tzinfo", None):  # a workbook's dates have no zone
        return value.isoformat()
    return value.item() if hasattr(value, "item") else value
