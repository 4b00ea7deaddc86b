"""Writing a table as CSV, xlsx or Parquet."""

import contextlib
import datetime
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import orjson
import pandas as pd

from ..._runtime.atomic import atomic_write
from .cells import NUMBER, text_of
from .formats import format_of, split_name
from .packing import packed
from .parquet import write_parquet
from .workbook import MAX_ROWS, write_workbook

CELLS = 200_000
"""So many are held as text at once."""


def check_capacity(path: str, rows: int) -> None:
    if format_of(path) == "xlsx" and rows > MAX_ROWS:
        raise ValueError(f"A workbook holds {MAX_ROWS:,} rows, not {rows:,}. Write a CSV file.")


@contextlib.contextmanager
def destination(path: str) -> Iterator[BinaryIO]:
    """A file that is compressed if its name says so, or standard output for "-"."""
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    stem, suffix, packing = split_name(path)
    with atomic_write(Path(path)) as file, packed(file, packing, stem + suffix) as inner:
        yield inner


def write_table(table: pd.DataFrame, path: str, *, from_text: bool) -> None:
    """`from_text` says that the cells are as a text file held them, with no type."""
    check_capacity(path, len(table))
    writer = {"xlsx": write_workbook, "parquet": write_parquet}.get(format_of(path), _write_csv)
    with destination(path) as file:
        writer(table, file, from_text=from_text)


def append_rows(table: pd.DataFrame, *, header: bool = False) -> None:
    """Write to standard output, at once."""
    _write_csv(table, sys.stdout.buffer, from_text=True, header=header)
    sys.stdout.buffer.flush()


def _write_csv(
    table: pd.DataFrame, file: BinaryIO, *, from_text: bool, header: bool = True
) -> None:
    if not from_text:
        table = table.apply(
            lambda column: (
                column.astype(object).map(_as_text) if column.dtype.kind in "Om" else column
            )
        )
        table = table.rename(columns=_as_text)
    style = {"index": False, "encoding": "utf-8", "lineterminator": "\n"}
    table.iloc[:0].to_csv(file, header=header, **style)
    rows = 1 + CELLS // table.shape[1]
    for start in range(0, len(table), rows):
        columns = (_spelled(column) for _, column in table.iloc[start : start + rows].items())
        pd.DataFrame(dict(enumerate(columns))).to_csv(file, header=False, **style)


def _spelled(column: pd.Series) -> pd.Series:
    """Floats as their shortest exact text, which orjson finds eight times faster than pandas."""
    if column.dtype != np.float64 or np.isinf(column).any():
        return column.reset_index(drop=True)
    text = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return pd.Series(text[1:-1].replace("null", "").split(","), dtype=object)


def _as_text(cell: Any) -> Any:
    """CSV cannot mark text as a workbook does, so an apostrophe keeps it from being a formula."""
    if isinstance(cell, datetime.timedelta):
        return text_of(cell)
    risky = isinstance(cell, str) and len(cell) > 1 and cell.lstrip().startswith(tuple("=+-@"))
    return f"'{cell}" if risky and not NUMBER.fullmatch(cell) else cell
