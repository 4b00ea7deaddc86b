"""The cells of a file, under their header."""

import dataclasses
import functools
import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..tables.names import time_columns
from .cells import MISSING, QUANTITY, is_datum, is_missing, is_number, text_of
from .headers import Row, check_one_table, filled_width, flattened, marks_the_row, units_row

SAMPLE = 200
"""How many rows decide a file's layout."""

BATCH = 10_000
"""So many rows are held as lists at once, which take more memory than their cells do."""


@dataclasses.dataclass(frozen=True)
class Sheet:
    cells: pd.DataFrame  # as they were read, and indexed by the file's row numbers
    has_header: bool
    delimiter: str | None  # None unless the file is text
    notes: tuple[str, ...] = ()
    document: Any = None  # a GPX file, to write back to
    arrow: Any = None  # a Parquet file's own columns, likewise
    missing: frozenset[str] = MISSING
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)  # by the column's name
    _texts: dict[int, pd.Series] = dataclasses.field(default_factory=dict, init=False, repr=False)
    _numeric: dict[int, bool] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @functools.cached_property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    @functools.cached_property
    def kinds(self) -> list[str]:
        """NumPy's letter for the type of each column."""
        return [dtype.kind for dtype in self.cells.dtypes]

    def followed_by(self, rows: Iterable[Row]) -> "Sheet":
        """With more rows of the same table, less the comments and the empty ones."""
        rows, parts = iter(rows), [self.cells]
        while batch := list(itertools.islice(rows, BATCH)):
            parts.append(self._as_cells(batch))
        return dataclasses.replace(self, cells=pd.concat([part for part in parts if len(part)]))

    def _as_cells(self, rows: list[Row]) -> pd.DataFrame:
        width = len(self.names)
        rows = [r for r in rows if r[1] and not _is_comment(r[1])]
        rows = [r for r in rows if width == 1 or any(map(text_of, r[1]))]
        for number, row in rows:
            if len(row) != width:
                _fit(row, width, number, self.delimiter)
        return pd.DataFrame([row for _, row in rows], [n for n, _ in rows], self.names, object)

    def text(self, column: int) -> pd.Series:
        """A column's cells that are not missing, as trimmed text, less a unit that all carry."""
        if column not in self._texts:
            cells = self.cells.iloc[:, column]
            text = pd.Series(list(map(text_of, cells.tolist())), cells.index, object, cells.name)
            present = np.array(
                [cell.casefold() not in self.missing for cell in text.tolist()], bool
            )
            self._texts[column] = _without_unit(text if present.all() else text[present])
        return self._texts[column]

    def unit(self, column: int) -> str:
        """What a row of units says, or the first cell."""
        first = QUANTITY.fullmatch(text_of(self.cells.iat[0, column]))
        return self.units.get(self.names[column]) or (first["unit"] if first else "")

    def heading(self, column: int) -> str:
        """Its name, and after that in brackets any unit that is stated elsewhere."""
        unit = self.unit(column)
        return f"{self.names[column]} ({unit})" if unit else str(self.names[column])

    def absent(self, column: int) -> list[str]:
        """The cells that are missing, in lower case."""
        if len(text := self.text(column)) == len(self.cells):
            return []
        return [text_of(cell).casefold() for cell in self.cells.iloc[:, column].drop(text.index)]

    def first_numbers(self, column: int, count: int) -> np.ndarray:
        """Roughly read, with NaN for the rest."""
        cells = self.cells.iloc[:count, column].tolist()
        text = (cell.replace(",", ".") if type(cell) is str else cell for cell in cells)
        return pd.to_numeric(pd.Series([*text], dtype=object), errors="coerce").to_numpy(
            float, na_value=np.nan
        )

    def written(self, column: int) -> pd.Series:
        """`text`, without the cells that a workbook holds as numbers. Those have no spelling."""
        text = self.text(column)
        if self.delimiter is not None:
            return text
        kinds = self.cells.iloc[:, column][text.index].map(type)
        return text[~kinds.isin([int, float]).to_numpy(bool)]

    def sample(self, column: int) -> list[str]:
        """Some of `text`, from all over the column."""
        cells = self.cells.iloc[:: 1 + len(self.cells) // SAMPLE, column].tolist()
        sample = [text for text in map(text_of, cells) if text.casefold() not in self.missing]
        if len(sample) < len(cells) / 10 or any(map(QUANTITY.fullmatch, sample[:1])):
            text = self.text(column)
            return text.iloc[:: 1 + len(text) // SAMPLE].tolist()
        return sample

    def mostly(self, column: int, test: Callable[[str], Any]) -> bool:
        """Whether at least half the cells pass. The others are mistakes, to be reported."""
        sample = self.sample(column)
        return 2 * sum(bool(test(cell)) for cell in sample) >= len(sample) > 0

    def is_numeric(self, column: int) -> bool:
        if self.kinds[column] in "iuf":
            return bool(self.cells.iloc[:, column].notna().any())
        if column not in self._numeric:
            self._numeric[column] = self.mostly(column, is_number)
        return self._numeric[column]

    def spread(self, present: pd.Series) -> np.ndarray:
        """Numbers for the cells of `text`, over all rows, with NaN for the missing ones."""
        return present.reindex(self.cells.index).to_numpy(float)


def _without_unit(text: pd.Series) -> pd.Series:
    if text.empty or not QUANTITY.fullmatch(text.iloc[0]):
        return text
    parts = text.str.extract(f"^(?:{QUANTITY.pattern})$", QUANTITY.flags)
    alike = (parts["unit"] == parts["unit"].iloc[0]).all()
    return parts["number"].astype(object).rename(text.name) if alike else text


def refuse_cells(text: pd.Series, bad: Any, complaint: str) -> None:
    """Raise for the first bad cell, if there is one."""
    culprits = text[np.asarray(bad, bool)]
    if len(culprits):
        more = f" ({len(culprits) - 1} more like it follow.)" if len(culprits) > 1 else ""
        raise ValueError(
            f"Row {culprits.index[0]}, column {text.name!r}: {culprits.iloc[0][:60]!r} "
            f"{complaint}{more}"
        )


def arrange(rows: list[Row], delimiter: str | None, notes: tuple[str, ...] = ()) -> Sheet:
    """Find the header, and drop the title, comments and empty rows."""
    everything = rows
    rows, stated, missing = flattened([row for row in rows if any(map(text_of, row[1]))])
    texts = [[text_of(cell) for cell in row] for _, row in rows[:SAMPLE]]
    if (units := units_row(texts)) is not None:
        notes += (f"row {rows[units][0]} holds units, and was skipped",)
        stated = [cell.strip("#()[] ") for cell in texts[units]]
        del rows[units], texts[units]
    start, has_header = _find_start(texts)
    header = list(map(text_of, rows[start][1])) if has_header else []
    below = itertools.dropwhile(_is_divider, rows[start + has_header :])
    body = [row for row in below if not _is_comment(row[1])]
    if not body:
        raise ValueError("The file has no rows of numbers.")
    width = statistics.mode(filled_width(row) for _, row in body[:SAMPLE])
    if header:
        check_one_table(header, texts)
        sample = [list(map(text_of, row)) for _, row in body[:SAMPLE]]
        if marks_the_row(header, sample, delimiter):
            stated = stated[1:] if len(stated) >= len(header) else stated
            del header[0]
        header[0] = header[0].removeprefix("# ")
    width = max(width, filled_width(header))
    if has_header and len(header) < width and delimiter is not None:
        raise ValueError(
            f"The header in row {rows[start][0]} names {len(header)} columns, but the rows have "
            f"{width}. Name them all, quote cells that hold the delimiter, or give --delimiter."
        )
    if delimiter is None:
        width = max(width, *(filled_width(row) for _, row in body))
    elif not has_header:
        width = statistics.mode(len(row) for _, row in body[:SAMPLE])
    if width == 1:  # an empty cell is then a whole row, and holds its place in time
        first = rows[start][0] + has_header
        blank = (row for row in everything if row[0] >= first and not any(map(text_of, row[1])))
        body += [(n, [""]) for n, cells in blank if (cells if delimiter else n < rows[-1][0])]
        body.sort(key=lambda row: row[0])
    for number, row in body:
        if len(row) != width:
            _fit(row, width, number, delimiter)
    names = [*header[:width], *(f"column{i + 1}" for i in range(len(header), width))]
    cells = pd.DataFrame([row for _, row in body], [n for n, _ in body], names, dtype=object)
    known = {name: unit for name, unit in zip(names, stated, strict=False) if not is_missing(unit)}
    return Sheet(cells, has_header, delimiter, notes, missing=MISSING | missing, units=known)


def _fit(row: list[Any], width: int, number: int, delimiter: str | None) -> None:
    # Between spaces an empty cell leaves no trace, so its column would be a guess.
    if filled_width(row) > width or (delimiter == " " and len(row) < width):
        raise ValueError(
            f"Row {number} has {len(row)} cells, but the table has {width} columns. "
            "Quote cells that hold the delimiter, and write NA for a missing value."
        )
    row[:] = [*row[:width], *[""] * (width - len(row))]


def _is_divider(row: Row) -> bool:
    """Whether it only parts the header from the table, as a rule or `$DATA` does."""
    text = "".join(map(text_of, row[1]))
    return bool(re.fullmatch(r"[-=_+| ]{8,}|(?i:[$\[*<]data[\]*>]?)", text))


def _is_comment(row: list[Any]) -> bool:
    return text_of(row[0]).partition(" ")[0] == "#" and not any(map(is_datum, map(text_of, row)))


def _find_start(rows: list[list[str]]) -> tuple[int, bool]:
    """The first row of the table, and whether it is a header."""
    data = [sum(map(is_datum, row)) for row in rows]
    filled = [sum(not is_missing(cell) for cell in row) for row in rows]
    if not any(data):
        raise ValueError("The file has no rows of numbers.")
    typical = statistics.mode(count for count in data if count)
    width = statistics.mode(n for n, count in zip(filled, data, strict=True) if count)
    # A title may hold a number, but does not look like two rows of the table.
    alike = [count >= typical and n <= width + 1 for count, n in zip(data, filled, strict=True)]
    first = next((i for i in range(len(rows) - 1) if alike[i] and alike[i + 1]), alike.index(True))
    wide = [i for i in range(first) if filled[i] > min(width / 2, 1 if i == first - 1 else width)]
    timed = [i for i in wide if time_columns(rows[i]) and filled[i] >= width - 1]
    for candidates in ([i for i in timed if not data[i]], [i for i in wide if not data[i]], timed):
        if candidates:
            return candidates[-1], True
    partial = (i for i in range(first) if data[i] and len(rows[i]) == len(rows[first]))
    return next(partial, first), False
