"""Read and write Parquet, through pyarrow.

A column that passes from Parquet to Parquet unsmoothed is written from the Arrow column that was
read, so that it keeps its exact type and metadata.

pyarrow is optional. The entry points load it, and hand the module to the others as `arrow`.
"""

import ast
import io
import json
from collections.abc import Collection
from types import ModuleType
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import pandas as pd

from .cells import PLAIN_NUMBER, is_missing, text_of
from .formats import require
from .limits import Limit
from .sheet import NO_ROWS_OF_NUMBERS, Sheet

if TYPE_CHECKING:
    import pyarrow as pa  # type: ignore[import-untyped]

_ROWS_PER_CHECK = 1024
"""So many rows are read between two checks of the limit. Fewer stop sooner, but read slower."""

_UNNAMED_INDEX = "__index_level_"
"""pandas stores an index that has no name as `__index_level_0__`, and so on."""


class ParquetSource(NamedTuple):
    """A Parquet file as it was read."""

    table: "pa.Table"  # with its columns in the order of the sheet's


def read_parquet(content: bytes, limit: Limit) -> Sheet:
    """Return the file's table. An index that pandas stored becomes its first columns."""
    arrow = require("pyarrow", "Parquet")
    parquet = require("pyarrow.parquet", "Parquet")
    try:
        table = _read_within_limit(arrow, parquet, content, limit)
        pandas_metadata = table.schema.pandas_metadata or {}
        table = _with_index_first(table, pandas_metadata.get("index_columns", ()))
        columns = [_as_pandas(arrow, column) for column in table.columns]
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}). Write it again.") from None
    if not table.num_rows:
        raise ValueError(NO_ROWS_OF_NUMBERS)

    has_levels = len(pandas_metadata.get("column_indexes", ())) > 1
    names = [_column_name(field_name, has_levels) for field_name in table.column_names]
    cells = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)
    cells = cells.set_axis(cells.index + 1)
    return Sheet(cells, has_header=True, delimiter=None, arrow=ParquetSource(table))


def _read_within_limit(
    arrow: ModuleType, parquet: ModuleType, content: bytes, limit: Limit
) -> "pa.Table":
    file = parquet.ParquetFile(io.BytesIO(content))
    groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
    column_chunks = (group.column(i) for group in groups for i in range(group.num_columns))
    limit.check(sum(chunk.num_values for chunk in column_chunks))
    limit.check_bytes(sum(group.total_byte_size for group in groups))

    # A dictionary may expand far beyond its pages, so the stated sizes are not enough.
    batches = []
    size = 0
    for batch in file.iter_batches(_ROWS_PER_CHECK):
        size += batch.nbytes
        limit.check_bytes(size)
        batches.append(batch)
    return arrow.Table.from_batches(batches, file.schema_arrow)


def _with_index_first(table: "pa.Table", index_columns: Collection[object]) -> "pa.Table":
    """Return the table with the columns that pandas lists as its index moved to the front."""
    names = table.column_names
    index_positions = [i for i, name in enumerate(names) if name in index_columns]
    other_positions = [i for i, name in enumerate(names) if name not in index_columns]
    return table.select(index_positions + other_positions)


def _as_pandas(arrow: ModuleType, column: "pa.ChunkedArray") -> pd.Series:
    if arrow.types.is_nested(column.type):
        return pd.Series(column.to_pylist(), dtype=object)
    # Integers with nulls would otherwise become floats, and lose digits.
    return column.to_pandas(integer_object_nulls=True).rename(None)


def _column_name(field_name: str, has_levels: bool) -> str:
    """Return a plain name for a field, also where pandas has stored an index or several levels."""
    if field_name.startswith(_UNNAMED_INDEX):
        if field_name == "__index_level_0__":
            return "index"
        level = field_name[len(_UNNAMED_INDEX) : -len("__")]
        return f"index_{level}"
    if has_levels and field_name.startswith("("):  # pandas spells the levels as a tuple
        levels = map(str, ast.literal_eval(field_name))
        return "_".join(filter(None, levels))
    return field_name


def write_parquet(
    table: pd.DataFrame,
    file: BinaryIO,
    *,
    from_text: bool,
    source: ParquetSource | None = None,
    kept: Collection[int] = (),
) -> None:
    """Write the table. With `from_text`, columns that spell plain numbers become numbers.

    The columns at the positions `kept` are written from those of the `source`, followed by the rows
    of any forecast. The source's metadata is written too.
    """
    arrow = require("pyarrow", "Parquet")
    parquet = require("pyarrow.parquet", "Parquet")
    repeated_names = table.columns[table.columns.duplicated()]
    if len(repeated_names):
        raise ValueError(
            f"Parquet cannot hold two columns named {repeated_names[0]!r}. Rename one."
        )
    metadata = dict(source.table.schema.metadata or {}) if source else {}
    pandas_metadata = json.loads(metadata.pop(b"pandas", "{}"))
    has_levels = len(pandas_metadata.get("column_indexes", ())) > 1

    fields = []
    arrays = []
    for position, (name, column) in enumerate(table.items()):
        if source and position in kept:
            array = _with_forecast_rows(arrow, source.table.column(position), column)
            field = source.table.field(position)
            field = field.with_nullable(field.nullable or array.null_count > 0)
            field = field.with_type(array.type)
            if has_levels:  # they were joined into one name, as the new columns have one level
                field = field.with_name(name)
        else:
            array = _as_arrow(arrow, _with_types(column, from_text))
            field = arrow.field(str(name), array.type)
        fields.append(field)
        arrays.append(array)

    # The metadata of pandas stays true only for the columns that keep their name and type.
    if source and kept and pandas_metadata and not has_levels:
        unchanged = {field.name for field in fields if _is_field_of(source.table, field)}
        pandas_metadata["columns"] = [
            entry for entry in pandas_metadata["columns"] if entry.get("field_name") in unchanged
        ]
        metadata[b"pandas"] = json.dumps(pandas_metadata).encode()
    schema = arrow.schema(fields, metadata)
    parquet.write_table(arrow.Table.from_arrays(arrays, schema=schema), file)


def _is_field_of(table: "pa.Table", field: "pa.Field") -> bool:
    """Return whether the table has a column of this name and type."""
    return field.name in table.column_names and field.type == table.field(field.name).type


def _with_forecast_rows(
    arrow: ModuleType, original: "pa.ChunkedArray", column: pd.Series
) -> "pa.ChunkedArray | pa.Array":
    """Return the `original` column, followed by the further rows that `column` has.

    A forecast's times may need a finer type than the file has. The whole column then gets it.
    """
    if len(column) == len(original):
        return original
    forecast = _with_types(column.iloc[len(original) :], from_text=False)
    if forecast.isna().all():
        return arrow.chunked_array([*original.chunks, arrow.nulls(len(forecast), original.type)])
    try:
        forecast_chunk = _as_arrow(arrow, forecast).cast(original.type)
        return arrow.chunked_array([*original.chunks, forecast_chunk])
    except arrow.ArrowException:
        return _as_arrow(arrow, _with_types(column, from_text=False))


def _as_arrow(arrow: ModuleType, column: pd.Series) -> "pa.Array":
    """Return the column as an Arrow array, of text if its cells have no one type."""
    try:
        return arrow.array(column, from_pandas=True)
    except (arrow.ArrowException, OverflowError):
        return arrow.array(column.map(text_of, na_action="ignore"), from_pandas=True)


def _with_types(column: pd.Series, from_text: bool) -> pd.Series:
    """Return a column of objects in a form that Arrow can give a type.

    Text that is all plain numbers or missing becomes numbers. Among cells that have types already,
    the empty strings become null.
    """
    if column.dtype != object:
        return column
    if not from_text:
        is_filled = column.map(lambda cell: not isinstance(cell, str) or cell != "")
        return column.where(is_filled)
    text = column.map(text_of)
    is_present = ~text.map(is_missing).astype(bool)
    present = text[is_present]
    if len(present) and present.str.fullmatch(PLAIN_NUMBER).all():
        has_fractions = present.str.contains(".", regex=False).any()
        return text.where(is_present).astype(float).astype(float if has_fractions else "Int64")
    return column
