"""The time of a DataFrame's rows. Its columns and its index are read as a file's columns are."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._runtime.times import as_dates, as_times
from ..files.clock import TimeColumn
from ..files.parts import Parts, parts_by_name
from ..files.sheet import Sheet
from ..files.timing import check_one_day, choose_time, distinct, named_time, read_time
from .choosing import SAMPLE
from .names import time_columns, time_unit
from .splitting import Rows, track_of_each_row


class FrameClock(NamedTuple):
    name: str
    times: Float[np.ndarray, " rows"] | None  # None for evenly spaced rows
    unit: str
    dated: bool
    columns: list[int]  # that it was read from
    calendar: list[int]  # that are parts of a time, whether or not it was read from them


def frame_clock(
    data: pd.DataFrame, time: Hashable | list[Hashable] | None, taken: list[int], tracks: list[Rows]
) -> FrameClock:
    """The `time` that is named, or else the best of the index and the columns not `taken`."""
    if data.empty:
        raise ValueError("data has no rows or no columns.")
    sheet = _as_sheet(data)
    free = [i for i in range(len(sheet.names)) if i not in taken]
    if time is None:
        parts = _chosen(sheet, free, data.shape[1])
    elif time == "none" and time not in sheet.names:
        parts = {}
    else:
        parts = named_time(sheet, time if isinstance(time, list) else [time])
    calendar = list(parts_by_name(sheet, free).values())
    if not parts:
        return FrameClock("the row number", None, "", False, [], calendar)
    columns = list(parts.values())
    name = " ".join(str(sheet.names[i]) for i in columns)
    column = sheet.cells.iloc[:, columns[0]]
    dated = len(parts) > 1 or not _is_plain_number(sheet, parts)
    if len(parts) == 1 and (column.dtype.kind in "mM" or not dated):
        times = np.array(as_times(pd.Index(column)), float)
        unit = "s" if dated else time_unit(column.name)
    else:
        clock = _parsed(sheet, parts, tracks)
        times = sheet.spread(clock.times)
        unit = clock.unit
    return FrameClock(name, times, unit, dated, [i for i in columns if i < data.shape[1]], calendar)


def _as_sheet(data: pd.DataFrame) -> Sheet:
    """The columns, and after them the levels of the index. Its rows count from 1."""
    columns = [column for _, column in data.items()]
    names = list(data.columns)
    for number in range(data.index.nlevels):
        level = data.index.get_level_values(number)
        columns.append(level)
        is_unique_name = level.name is not None and level.name not in names
        names.append(level.name if is_unique_name else "the index")
    arrays = {i: as_dates(column).array for i, column in enumerate(columns)}
    cells = pd.DataFrame(arrays, pd.RangeIndex(1, len(data) + 1), copy=False)
    return Sheet(cells.set_axis(pd.Index(names, tupleize_cols=False), axis=1), True, None)


def _chosen(sheet: Sheet, free: list[int], first_level: int) -> Parts:
    """An index of dates stands, unless columns add finer parts. Text must tell more rows apart."""
    kinds = sheet.kinds
    levels = range(first_level, len(kinds))
    by_any = choose_time(sheet, free)
    index = next((i for i in levels if kinds[i] in "mM"), None)
    if index is not None:
        return by_any if index in by_any.values() else {"time": index}
    named = time_columns(sheet.names)
    typed = [i for i in free if kinds[i] in "mM" or (kinds[i] in "iuf" and i in named)]
    by_type = choose_time(sheet, typed)
    best = by_type if distinct(sheet, by_type) >= distinct(sheet, by_any) else by_any
    return best or ({"time": first_level} if kinds[first_level:] == ["f"] else {})


def _is_plain_number(sheet: Sheet, parts: Parts) -> bool:
    """And no date or time of day in digits, such as 20240131."""
    column = sheet.cells.iloc[:, parts["time"]]
    if column.dtype.kind not in "iuf":
        return False
    head = column[np.isfinite(column.to_numpy(float, na_value=np.nan))].iloc[:SAMPLE]
    if head.empty:
        return True
    clock = read_time(dataclasses.replace(sheet, cells=head.to_frame()), {"time": 0})
    return clock.kind not in ("dates", "times of day")


def _parsed(sheet: Sheet, parts: Parts, tracks: list[Rows]) -> TimeColumn:
    try:
        clock = read_time(sheet, parts)
        check_one_day(sheet, parts, clock, pd.Series(track_of_each_row(tracks), sheet.cells.index))
    except ValueError as error:
        remedy = "For a DataFrame, convert the times with pandas.to_datetime, or pass time=."
        raise ValueError(f"{error} {remedy}") from None
    return clock
