"""Writing a table as CSV, xlsx or Parquet."""

import contextlib
import csv
import datetime
import functools
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
import orjson
import pandas as pd

from ..._runtime.atomic import atomic_write
from .cells import NUMBER, text_of
from .formats import format_of, split_name
from .packing import packed
from .parquet import write_parquet
from .workbook import MAX_COLUMNS, MAX_ROWS, write_workbook

CELLS = 200_000
"""So many are held as text at once."""


def check_capacity(path: str, rows: int, columns: int = 0) -> None:
    if format_of(path) == "xlsx" and rows > MAX_ROWS:
        raise ValueError(f"A workbook holds {MAX_ROWS:,} rows, not {rows:,}. Write a CSV file.")
    if format_of(path) == "xlsx" and columns > MAX_COLUMNS:
        raise ValueError(f"A workbook holds {MAX_COLUMNS:,} columns. Write a CSV file.")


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


def write_table(table: pd.DataFrame, path: str, *, from_text: bool, **source: Any) -> None:
    """`from_text` says that the cells have no type. `source` is as in `write_parquet`."""
    check_capacity(path, *table.shape)
    writers: dict[str, Any] = {
        "xlsx": write_workbook,
        "parquet": functools.partial(write_parquet, **source),
    }
    writer = writers.get(format_of(path), _write_csv)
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
        guarded = (
            pd.Series([*map(_as_text, column)], table.index, object)
            if column.dtype.kind in "Om"
            else column
            for _, column in table.items()
        )
        table = pd.DataFrame(dict(enumerate(guarded))).set_axis([*map(_as_text, table)], axis=1)
    _write_rows([table.columns] * header, file)
    rows = 1 + CELLS // table.shape[1]
    for start in range(0, len(table), rows):
        columns = [_spelled(column) for _, column in table.iloc[start : start + rows].items()]
        _write_rows(zip(*columns, strict=True), file)


def _write_rows(rows: Iterable[Iterable[Any]], file: BinaryIO) -> None:
    # The writer quotes a carriage return only if that ends its lines.
    writer = csv.writer(SimpleNamespace(write=(lines := list[str]()).append), lineterminator="\r\n")
    writer.writerows(rows)
    file.write("".join(f"{line[:-2]}\n" for line in lines).encode(errors="replace"))


def _spelled(column: pd.Series) -> list[Any]:
    """Floats as their shortest exact text, which orjson finds eight times faster than pandas."""
    if column.dtype != np.float64 or np.isinf(column).any():
        shown = column.astype(str) if column.dtype.kind in "Mf" else column.astype(object)
        return shown.where(column.notna(), "").tolist()
    text = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return text[1:-1].replace("null", "").split(",")


def _as_text(cell: Any) -> Any:
    """CSV cannot mark text as a workbook does, so an apostrophe keeps it from being a formula."""
    if isinstance(cell, datetime.timedelta):
        return text_of(cell)
    risky = isinstance(cell, str) and len(cell) > 1 and cell.lstrip().startswith(tuple("=+-@"))
    return f"'{cell}" if risky and not NUMBER.fullmatch(cell) else cell
