"""Parquet. What passes through is written from the Arrow column that was read."""

import ast
import io
import json
from collections.abc import Collection
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from .cells import PLAIN_NUMBER, is_missing, text_of
from .formats import require
from .limits import Limit
from .sheet import Sheet


class Source(NamedTuple):
    table: Any  # Arrow's, with its columns in the order of the sheet's
    names: list[str]  # the sheet's


def read_parquet(content: bytes, limit: Limit) -> Sheet:
    arrow, parquet = (require(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        file, size, batches = parquet.ParquetFile(io.BytesIO(content)), 0, []
        groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
        limit.check(sum(g.column(i).num_values for g in groups for i in range(g.num_columns)))
        limit.check_bytes(sum(group.total_byte_size for group in groups))
        for batch in file.iter_batches(1024):  # a dictionary may expand far beyond its pages
            limit.check_bytes(size := size + batch.nbytes)
            batches.append(batch)
        table = arrow.Table.from_batches(batches, file.schema_arrow)
        about = table.schema.pandas_metadata or {}
        index = [name for name in about.get("index_columns", ()) if name in table.column_names]
        table = table.select(
            sorted(range(table.num_columns), key=lambda i: table.field(i).name not in index)
        )
        columns = dict(enumerate(_as_pandas(arrow, column) for column in table.columns))
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}). Write it again.") from None
    if not table.num_rows:
        raise ValueError("The file has no rows of numbers.")
    names = [_name(name, len(about.get("column_indexes", ())) > 1) for name in table.column_names]
    cells = pd.DataFrame(columns, copy=False).set_axis(names, axis=1)
    return Sheet(cells.set_axis(cells.index + 1), True, None, arrow=Source(table, names))


def _as_pandas(arrow: Any, column: Any) -> pd.Series:
    if arrow.types.is_nested(column.type):
        return pd.Series(column.to_pylist(), dtype=object)
    return column.to_pandas(integer_object_nulls=True).rename(None)


def _name(field: str, nested: bool) -> str:
    if field.startswith("__index_level_"):
        return "index" if field == "__index_level_0__" else f"index_{field[14:-2]}"
    if nested and field.startswith("("):  # pandas spells the levels as a tuple
        return "_".join(filter(None, map(str, ast.literal_eval(field))))
    return field


def write_parquet(
    table: pd.DataFrame,
    file: BinaryIO,
    *,
    from_text: bool,
    source: Source | None = None,
    kept: Collection[int] = (),
) -> None:
    """With `from_text`, columns that spell plain numbers become numbers.

    The columns at `kept` start with those of the `source`, whose metadata is written too.
    """
    arrow, parquet = (require(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    if len(twice := table.columns[table.columns.duplicated()]):
        raise ValueError(f"Parquet cannot hold two columns named {twice[0]!r}. Rename one.")
    metadata = dict(source.table.schema.metadata or {}) if source else {}
    about = json.loads(metadata.pop(b"pandas", "{}"))
    flat = len(about.get("column_indexes", ())) < 2
    fields, arrays = [], []
    for index, (name, column) in enumerate(table.items()):
        if source and index in kept:
            field = source.table.field(index)
            arrays.append(_extended(arrow, source.table.column(index), column))
            field = field.with_nullable(field.nullable or arrays[-1].null_count > 0)
            fields.append(field.with_type(arrays[-1].type).with_name(field.name if flat else name))
        else:
            arrays.append(_as_arrow(arrow, _typed(column, from_text)))
            fields.append(arrow.field(str(name), arrays[-1].type))
    if source and kept and about and flat:
        same = {
            f.name
            for f in fields
            if f.name in source.table.column_names and f.type == source.table.field(f.name).type
        }
        about["columns"] = [own for own in about["columns"] if own.get("field_name") in same]
        metadata[b"pandas"] = json.dumps(about).encode()
    parquet.write_table(
        arrow.Table.from_arrays(arrays, schema=arrow.schema(fields, metadata)), file
    )


def _extended(arrow: Any, own: Any, column: pd.Series) -> Any:
    """With the rows of a forecast. Their times may need a finer type than the file has."""
    if len(column) == len(own):
        return own
    rest = _typed(column.iloc[len(own) :], from_text=False)
    if rest.isna().all():
        return arrow.chunked_array([*own.chunks, arrow.nulls(len(rest), own.type)])
    try:
        return arrow.chunked_array([*own.chunks, _as_arrow(arrow, rest).cast(own.type)])
    except arrow.ArrowException:
        return _as_arrow(arrow, _typed(column, from_text=False))


def _as_arrow(arrow: Any, column: pd.Series) -> Any:
    try:
        return arrow.array(column, from_pandas=True)
    except (arrow.ArrowException, OverflowError):  # cells of several types
        return arrow.array(column.map(text_of, na_action="ignore"), from_pandas=True)


def _typed(column: pd.Series, from_text: bool) -> Any:
    if column.dtype != object:
        return column
    if not from_text:
        return column.where(column.map(lambda cell: not isinstance(cell, str) or cell != ""))
    text = column.map(text_of)
    present = ~text.map(is_missing).astype(bool)
    if present.any() and text[present].str.fullmatch(PLAIN_NUMBER).all():
        whole = not text[present].str.contains(".", regex=False).any()
        return text.where(present).astype(float).astype("Int64" if whole else float)
    return column
