"""Writing a table as CSV or xlsx."""

import sys
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from .._atomic import atomic_write
from .cells import NUMBER
from .workbook import MAX_ROWS, write_workbook


def check_capacity(path: str, rows: int) -> None:
    if _is_workbook(path) and rows > MAX_ROWS:
        raise ValueError(f"A workbook holds {MAX_ROWS:,} rows, not {rows:,}. Write a CSV file.")


def write_table(table: pd.DataFrame, path: str, *, from_text: bool) -> None:
    """Write a file, or standard output for "-". `from_text` is false if a workbook was read."""
    if path == "-":
        _write_csv(table, sys.stdout.buffer, from_text=from_text)
        sys.stdout.buffer.flush()
        return
    check_capacity(path, len(table))
    with atomic_write(Path(path)) as file:
        (write_workbook if _is_workbook(path) else _write_csv)(table, file, from_text=from_text)


def _is_workbook(path: str) -> bool:
    return path.lower().endswith(".xlsx")


def _write_csv(table: pd.DataFrame, file: BinaryIO, *, from_text: bool) -> None:
    if not from_text:
        table = table.apply(
            lambda column: column.map(_as_text) if column.dtype == object else column
        )
        table = table.rename(columns=_as_text)
    table.to_csv(file, index=False, encoding="utf-8", lineterminator="\n")


def _as_text(cell: Any) -> Any:
    """CSV cannot mark text as a workbook does, so an apostrophe keeps it from being a formula."""
    risky = isinstance(cell, str) and len(cell) > 1 and cell.lstrip().startswith(tuple("=+-@"))
    return f"'{cell}" if risky and not NUMBER.fullmatch(cell) else cell
