"""Which columns hold the time, and what it is, for a file and for a DataFrame alike."""

from collections.abc import Hashable, Sequence

import pandas as pd

from ..tables.names import choose_clock, find_column, is_date
from .cells import DATE
from .clock import DATE_IN_DIGITS, TimeColumn, Zone, numeric_times, typed_times, written_times
from .numbers import parse_numbers
from .parts import Parts, joined, parts_by_name, parts_by_value, parts_in_order
from .sheet import Sheet, refuse_cells


def named_time(sheet: Sheet, wanted: Sequence[Hashable]) -> Parts:
    """The one column that a user has named, or the parts."""
    columns = [find_column(sheet.names, name) for name in wanted]
    return {"time": columns[0]} if len(columns) == 1 else parts_in_order(sheet, columns)


def choose_time(sheet: Sheet, free: list[int]) -> Parts:
    """Of the `free` columns, the one or the several that tell the most rows apart; or nothing."""
    dated = [i for i in free if _is_dated(sheet, i)]
    clock = choose_clock(sheet.names, dated, free, lambda i: distinct(sheet, {"time": i}))
    whole = {} if clock is None else {"time": clock}
    parts = parts_by_name(sheet, free)
    if parts and (clock in parts.values() or "time of day" in parts):
        whole = {}
    best = max(whole, parts, key=lambda time: distinct(sheet, time))
    if 2 * distinct(sheet, best) > len(sheet.cells):
        return best
    return max(best, parts_by_value(sheet, free), key=lambda time: distinct(sheet, time))


def distinct(sheet: Sheet, parts: Parts) -> int:
    """The count of different times."""
    if not parts:
        return 0
    if len(parts) > 1:
        columns = sheet.cells.iloc[:, [*parts.values()]].set_axis([*parts], axis=1)
        return len(columns.drop_duplicates())
    (index,) = parts.values()
    column = sheet.cells.iloc[:, index]
    return (column if column.dtype.kind in "iufmM" else sheet.text(index)).nunique()


def _is_dated(sheet: Sheet, index: int) -> bool:
    kind = sheet.kinds[index]
    if is_date(sheet.names[index]) and sheet.mostly(index, DATE_IN_DIGITS.fullmatch):
        return True
    if kind != "O":
        return kind in "mM"
    return not sheet.is_numeric(index) and sheet.mostly(index, DATE.fullmatch)


def read_time(
    sheet: Sheet,
    parts: Parts,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    zone: Zone | None = None,
) -> TimeColumn:
    """`decimal` is the mark of its numbers, and a point unless it is given."""
    first = next(iter(parts.values()))
    if len(parts) == 1 and sheet.kinds[first] == "M":
        return typed_times(sheet.cells.iloc[:, first], zone)
    if len(parts) == 1 and sheet.is_numeric(first):
        numbers = parse_numbers(sheet, first, decimal or ".")
        return numeric_times(sheet.text(first), numbers, zone, sheet.heading(first))
    text = joined(sheet, parts, decimal)
    if text.empty:
        raise ValueError(f"Column {text.name!r} holds no times. Name another with --time.")
    return written_times(text, date_order, zone, sheet.heading(first))


def check_one_day(sheet: Sheet, parts: Parts, clock: TimeColumn, tracks: pd.Series) -> None:
    """Refuse times of day that may pass midnight. `tracks` has the number of each row's track."""
    if clock.period:
        wrapped = clock.times.groupby(tracks).diff() < -clock.period / 2
        complaint = "may lie past midnight. Add the dates, sort the rows, or give --time none."
        refuse_cells(sheet.text(next(iter(parts.values())))[clock.times.index], wrapped, complaint)
