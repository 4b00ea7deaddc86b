"""Reading and writing Parquet."""

import io
from typing import Any, BinaryIO

import pandas as pd

from .cells import PLAIN_NUMBER, is_missing, text_of
from .formats import require
from .packing import check_size
from .sheet import Sheet


def read_parquet(content: bytes) -> Sheet:
    arrow, parquet = (require(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        file, size = parquet.ParquetFile(io.BytesIO(content)), 0
        about = file.metadata
        check_size(8 * about.num_rows * about.num_columns)
        check_size(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        batches = []
        for batch in file.iter_batches(1024):  # a dictionary may expand far beyond its pages
            check_size(size := size + batch.nbytes)
            batches.append(batch)
        table = arrow.Table.from_batches(batches, file.schema_arrow)
        cells = table.to_pandas(integer_object_nulls=True)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}). Write it again.") from None
    if cells.empty:
        raise ValueError("The file has no rows of numbers.")
    plain = cells.index.names == [None] and cells.index.dtype.kind in "iu"
    cells = cells.reset_index(drop=plain, allow_duplicates=True)
    names = ["_".join(filter(None, map(str, n))) if isinstance(n, tuple) else str(n) for n in cells]
    return Sheet(cells.set_axis(names, axis=1).set_axis(cells.index + 1), True, None)


def write_parquet(table: pd.DataFrame, file: BinaryIO, *, from_text: bool) -> None:
    """With `from_text`, columns that spell plain numbers become numbers."""
    if len(twice := table.columns[table.columns.duplicated()]):
        raise ValueError(f"Parquet cannot hold two columns named {twice[0]!r}. Rename one.")
    typed = {name: _typed(column, from_text) for name, column in table.items()}
    pd.DataFrame(typed, copy=False).to_parquet(file, index=False)


def _typed(column: pd.Series, from_text: bool) -> Any:
    if column.dtype != object:
        return column
    if not from_text:
        filled = column.where(column.map(lambda cell: not isinstance(cell, str) or cell != ""))
        mixed = pd.api.types.infer_dtype(filled) in ("mixed", "mixed-integer")
        textual = mixed and filled.map(lambda cell: isinstance(cell, str)).any()
        return filled.map(text_of, na_action="ignore") if textual else filled.infer_objects()
    text = column.map(text_of)
    present = ~text.map(is_missing).astype(bool)
    if present.any() and text[present].str.fullmatch(PLAIN_NUMBER).all():
        return pd.to_numeric(text.where(present))
    return column
