"""Write a table as CSV, xlsx or Parquet, as the output's name asks.

The CSV writer is here, and the others are in `workbook.py` and `parquet.py`. A file appears whole
or not at all.
"""

import contextlib
import csv
import datetime
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import BinaryIO

import numpy as np
import orjson
import pandas as pd

from ..._runtime.atomic import atomic_write
from .cells import NUMBER, text_of
from .formats import format_of, split_name
from .packing import packed
from .parquet import ParquetSource, write_parquet
from .workbook import MAX_COLUMNS, MAX_ROWS, write_workbook

CELLS = 200_000
"""About so many cells of a CSV file are held as text at once, which bounds the memory."""

_FORMULA_STARTS = ("=", "+", "-", "@")


def check_capacity(path: str, rows: int, columns: int = 0) -> None:
    """Refuse a table that the format of `path` cannot hold. Only a workbook has limits."""
    if format_of(path) != "xlsx":
        return
    if rows > MAX_ROWS:
        raise ValueError(f"A workbook holds {MAX_ROWS:,} rows, not {rows:,}. Write a CSV file.")
    if columns > MAX_COLUMNS:
        raise ValueError(f"A workbook holds {MAX_COLUMNS:,} columns. Write a CSV file.")


@contextlib.contextmanager
def destination(path: str) -> Iterator[BinaryIO]:
    """Yield a file that is compressed if its name says so, or standard output for "-"."""
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    stem, suffix, compression = split_name(path)
    with atomic_write(Path(path)) as file, packed(file, compression, stem + suffix) as stream:
        yield stream


def write_table(
    table: pd.DataFrame,
    path: str,
    *,
    from_text: bool,
    source: ParquetSource | None = None,
    kept: Collection[int] = (),
) -> None:
    """Write the table to `path`, or to standard output for "-".

    `from_text` says that the input was text, so that its cells have no type. `source` and `kept`
    serve only Parquet, and are as in `write_parquet`.
    """
    check_capacity(path, *table.shape)
    output_format = format_of(path)
    with destination(path) as file:
        if output_format == "xlsx":
            write_workbook(table, file, from_text=from_text)
        elif output_format == "parquet":
            write_parquet(table, file, from_text=from_text, source=source, kept=kept)
        else:
            _write_csv(table, file, from_text=from_text)


def append_rows(table: pd.DataFrame, *, header: bool = False) -> None:
    """Write rows to standard output as CSV, and flush them, for `jaxvbs filter`."""
    _write_csv(table, sys.stdout.buffer, from_text=True, header=header)
    sys.stdout.buffer.flush()


def _write_csv(
    table: pd.DataFrame, file: BinaryIO, *, from_text: bool, header: bool = True
) -> None:
    if not from_text:
        table = _with_csv_cells(table)
    _write_rows([table.columns] if header else [], file)
    rows_per_batch = 1 + CELLS // table.shape[1]
    for start in range(0, len(table), rows_per_batch):
        batch = table.iloc[start : start + rows_per_batch]
        columns = [_cells_to_write(column) for _, column in batch.items()]
        _write_rows(zip(*columns, strict=True), file)


def _write_rows(rows: Iterable[Iterable[object]], file: BinaryIO) -> None:
    """Write the rows in UTF-8, each ended by a line feed.

    The csv module quotes a carriage return in a cell only if that ends its lines. So it writes
    lines that end in CRLF, into a list, and their ends are replaced.
    """
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows(rows)
    text = "".join(line.removesuffix("\r\n") + "\n" for line in lines)
    file.write(text.encode(errors="replace"))


def _cells_to_write(column: pd.Series) -> Sequence[object]:
    """Return a column's cells for the csv module, with the missing ones empty.

    Floats become their shortest exact text, which orjson finds eight times faster than pandas. But
    JSON has no infinity, so a column with one takes the slow way.
    """
    if column.dtype != np.float64 or np.isinf(column).any():
        cells = column.astype(str) if column.dtype.kind in "Mf" else column.astype(object)
        return cells.where(column.notna(), "").tolist()
    as_json = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return as_json[1:-1].replace("null", "").split(",")  # from "[1.5,null,2.0]"


def _with_csv_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table from a format with types, with its names and cells as `_csv_cell` has them."""
    columns = []
    for _, column in table.items():
        if column.dtype.kind in "Om":
            cells = [_csv_cell(cell) for cell in column]
            columns.append(pd.Series(cells, index=table.index, dtype=object))
        else:
            columns.append(column)
    names = [_csv_cell(name) for name in table.columns]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def _csv_cell(cell: object) -> object:
    """Return a duration as h:mm:ss, and text that starts like a formula behind an apostrophe.

    CSV cannot mark text as a workbook does, so a spreadsheet would otherwise run that text.
    """
    if isinstance(cell, datetime.timedelta):
        return text_of(cell)
    if not isinstance(cell, str):
        return cell
    is_like_formula = len(cell) > 1 and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_like_formula and not NUMBER.fullmatch(cell) else cell
