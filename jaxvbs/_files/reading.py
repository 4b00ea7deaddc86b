"""From a file to times and values."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._tables.names import find_column, time_columns, value_columns
from .cells import DATE, NUMBER
from .clock import Clock, numeric_clock, written_clock
from .delimited import read_delimited
from .numbers import decimal_marks, is_numeric, parse_numbers, plain
from .sheet import Sheet
from .workbook import read_workbook, unpacked_size

MAX_BYTES = 500_000_000
ROW_NUMBER = "none"


class Measurements(NamedTuple):
    cells: pd.DataFrame  # to pass through
    time: int | None
    clock: Clock
    times: np.ndarray
    columns: list[int]
    values: np.ndarray


def read_sheet(
    path: str, *, encoding: str | None, delimiter: str | None, sheet: str | None
) -> Sheet:
    """Read a file, or standard input for "-". Its content tells its kind, not its name."""
    if path == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        _check_size(Path(path).stat().st_size)
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    _check_size(len(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted workbook. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        _check_size(unpacked_size(content))
        return read_workbook(content, sheet)
    return read_delimited(content, encoding, delimiter)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds more than the limit of {MAX_BYTES // 10**6} MB. Split it."
        )


def measurements(
    sheet: Sheet,
    *,
    time: str | None,
    columns: list[str] | None,
    decimal: str | None,
    date_order: str | None,
) -> Measurements:
    """Parse the columns that are named, and choose those that are not."""
    names = sheet.names
    chosen = list(dict.fromkeys(find_column(names, name) for name in columns or ()))
    numeric = [i for i in range(len(names)) if sheet.mostly(i, NUMBER.fullmatch)]
    if time is None:
        clocks = _choose_time(sheet, numeric, chosen)
    else:
        clocks = [] if time == ROW_NUMBER and time not in names else [find_column(names, time)]
    if set(clocks) & set(chosen):
        raise ValueError(f"Column {time!r} cannot be both the time and a value.")
    filled = (i for i in value_columns(names, numeric) if len(sheet.text(i)))
    chosen = chosen or [i for i in filled if i not in clocks]
    if not chosen:
        raise ValueError(f"No column of {', '.join(names)} holds values. Name one with --columns.")

    counted = [i for i in clocks if i in numeric]
    parsed = [*counted, *chosen]
    marks = dict(zip(parsed, decimal_marks(sheet, parsed, decimal), strict=True))
    numbers = {i: parse_numbers(sheet.text(i), mark) for i, mark in marks.items()}
    if not clocks:
        rows = pd.Series(np.arange(len(sheet.cells), dtype=float), sheet.cells.index)
        clock = numeric_clock(pd.Series([""]), rows)
    elif counted:
        clock = numeric_clock(sheet.text(counted[0]), numbers[counted[0]])
    else:
        clock = written_clock(_joined(sheet, clocks), date_order)
    values = np.stack([sheet.spread(numbers[i]) for i in chosen], axis=1)
    cells = _with_decimal_points(sheet) if "," in marks.values() else sheet.cells
    return Measurements(
        cells, next(iter(clocks), None), clock, sheet.spread(clock.times), chosen, values
    )


def _choose_time(sheet: Sheet, numeric: list[int], taken: list[int]) -> list[int]:
    """The column of times, or a date and a time of day, or nothing."""
    free = [i for i in range(len(sheet.names)) if i not in taken]
    written = [i for i in free if i not in numeric and sheet.mostly(i, DATE.fullmatch)]
    days = [i for i in written if not sheet.mostly(i, lambda cell: ":" in cell)]
    hours = [i for i in written if sheet.mostly(i, lambda cell: ":" in cell[:3])]
    if days and hours:
        return [days[0], hours[0]]
    candidates = [i for i in time_columns(sheet.names) if i in free] + written
    if candidates:
        # Of a date and a time, or a year and a date, the finer one tells the rows apart.
        return [max(candidates, key=lambda i: sheet.text(i).nunique())]
    others = [i for i in numeric if i in free]
    if len(numeric) < 2 or not others or others[0] in value_columns(sheet.names, []):
        return []
    first = pd.to_numeric(sheet.text(others[0]).str.replace(",", "."), errors="coerce").dropna()
    if first.is_monotonic_increasing and first.nunique() > 1:
        return others[:1]
    if sheet.has_header:
        return []
    raise ValueError(
        "The file has no header, and its first column does not rise, so it may not be the time. "
        f"Give --time {sheet.names[others[0]]}, or --time {ROW_NUMBER} for evenly spaced rows."
    )


def _joined(sheet: Sheet, columns: list[int]) -> pd.Series:
    text, *others = map(sheet.text, columns)
    if text.empty:
        raise ValueError(f"Column {text.name!r} holds no times. Name another with --time.")
    for other in others:
        text = (text + " " + other).dropna().rename(text.name)
    return text


def _with_decimal_points(sheet: Sheet) -> pd.DataFrame:
    """The output has decimal points, so columns of numbers that pass through must too."""
    cells = sheet.cells.copy(deep=False)
    for i in range(len(sheet.names)):
        text = sheet.text(i)
        if text.str.contains(",", regex=False).any() and is_numeric(text, ","):
            cells.isetitem(i, plain(text, ",").reindex(cells.index).fillna(cells.iloc[:, i]))
    return cells
