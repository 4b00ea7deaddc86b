"""Choose the columns that hold the time, and read them, for a file and for a DataFrame alike.

`parts.py` finds a time that is spread over several columns, and `clock.py` has the parsers.
"""

import functools
from collections.abc import Hashable, Sequence

import pandas as pd

from ..tables.names import choose_clock, find_column, is_date
from .cells import DATE
from .clock import DATE_IN_DIGITS, TimeColumn, Zone, numeric_times, typed_times, written_times
from .numbers import parse_numbers
from .parts import Parts, join_parts, parts_by_name, parts_by_value, parts_in_order
from .sheet import Sheet, refuse_cells


def named_time(sheet: Sheet, wanted: Sequence[Hashable]) -> Parts:
    """Return the time that a user has named: one column, or its parts."""
    columns = [find_column(sheet.names, name) for name in wanted]
    return {"time": columns[0]} if len(columns) == 1 else parts_in_order(sheet, columns)


def choose_time(sheet: Sheet, free: list[int]) -> Parts:
    """Return the one or the several `free` columns that tell the most rows apart, or nothing.

    The best single column competes with the parts that are found by name, and wins a tie. Parts are
    sought by their values only if the winner has at most half as many times as there are rows.
    """
    count_times = functools.partial(distinct, sheet)
    dated = [column for column in free if _holds_dates(sheet, column)]
    clock = choose_clock(sheet.names, dated, free, lambda column: count_times({"time": column}))
    named_parts = parts_by_name(sheet, free)

    # A single column does not compete with parts that include it, or that have a time of day.
    is_superseded = clock in named_parts.values() or "time of day" in named_parts
    single_column = {} if clock is None or is_superseded else {"time": clock}
    best = max(single_column, named_parts, key=count_times)
    if 2 * count_times(best) > len(sheet.cells):
        return best
    return max(best, parts_by_value(sheet, free), key=count_times)


def distinct(sheet: Sheet, parts: Parts) -> int:
    """Return the count of different times in these columns, without parsing them."""
    if not parts:
        return 0
    if len(parts) > 1:
        columns = sheet.cells.iloc[:, list(parts.values())].set_axis(list(parts), axis=1)
        return len(columns.drop_duplicates())
    (column,) = parts.values()
    cells = sheet.cells.iloc[:, column]
    if cells.dtype.kind in "iufmM":
        return cells.nunique()
    return sheet.text(column).nunique()


def _holds_dates(sheet: Sheet, column: int) -> bool:
    """Return whether a column holds dates or times of day. Dates in digits need a name for it."""
    if is_date(sheet.names[column]) and sheet.mostly(column, DATE_IN_DIGITS.fullmatch):
        return True
    kind = sheet.kinds[column]
    if kind != "O":
        return kind in "mM"
    return not sheet.is_numeric(column) and sheet.mostly(column, DATE.fullmatch)


def read_time(
    sheet: Sheet,
    parts: Parts,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    zone: Zone | None = None,
) -> TimeColumn:
    """Return the times in these columns, by the parser that suits them.

    `decimal` is the mark of their numbers. Unless it is given, a single column has a point, and
    each of several parts shows its own.
    """
    first_column = next(iter(parts.values()))
    if len(parts) == 1 and sheet.kinds[first_column] == "M":
        return typed_times(sheet.cells.iloc[:, first_column], zone)
    if len(parts) == 1 and sheet.is_numeric(first_column):
        numbers = parse_numbers(sheet, first_column, decimal or ".")
        return numeric_times(sheet.text(first_column), numbers, zone, sheet.heading(first_column))
    text = join_parts(sheet, parts, decimal)
    if text.empty:
        raise ValueError(f"Column {text.name!r} holds no times. Name another with --time.")
    return written_times(text, date_order, zone, sheet.heading(first_column))


def check_one_day(sheet: Sheet, parts: Parts, clock: TimeColumn, tracks: pd.Series) -> None:
    """Refuse times of day that may pass midnight. `tracks` has the number of each row's track.

    A file's rows may come in any order. So a step back by over half of the clock's period could be
    the next day, or an earlier row of the same day.
    """
    if not clock.period:
        return
    may_have_wrapped = clock.times.groupby(tracks).diff() < -clock.period / 2
    first_column = next(iter(parts.values()))
    text = sheet.text(first_column)[clock.times.index]
    complaint = "may lie past midnight. Add the dates, sort the rows, or give --time none."
    refuse_cells(text, may_have_wrapped, complaint)
