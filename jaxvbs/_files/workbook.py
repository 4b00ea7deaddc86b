"""Reading and writing xlsx."""

import io
import re
import warnings
import zipfile
from typing import Any, BinaryIO

import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from .sheet import Sheet, arrange

MAX_ROWS = 1_048_575
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")


def unpacked_size(content: bytes) -> int:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise ValueError("The workbook is damaged. Save it again, as xlsx or CSV.") from None


def read_workbook(content: bytes, name: str | None) -> Sheet:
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
    return arrange(rows, None, (note,) if len(titles) > 1 and name is None else ())


def write_workbook(table: pd.DataFrame, file: BinaryIO, *, from_text: bool) -> None:
    """With `from_text`, cells that spell plain numbers become numbers."""
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("smoothed")

    def cell(value: Any, *, parse: bool = from_text) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else _native(value)
        if parse and _PLAIN_NUMBER.fullmatch(value):
            return float(value)
        text = WriteOnlyCell(page, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # or a leading = would make it a formula
        return text

    page.append([cell(name, parse=False) for name in table.columns])
    for row in table.itertuples(index=False, name=None):
        page.append(list(map(cell, row)))
    book.save(file)


def _native(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value
