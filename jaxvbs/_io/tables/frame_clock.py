"""The time of each row of a DataFrame, for `smooth_table`.

The columns and the levels of the index are put into a `Sheet`, so that the time is chosen and
parsed by the same code as a file's. Two things differ. An index of dates, or a column with a dtype
of dates, is preferred to text. Plain numbers stay as they are, even if they look like epoch values.
"""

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

_NUMBER_KINDS = "iuf"
"""NumPy's letters for the dtypes of integers and floats."""

_DATE_KINDS = "mM"
"""NumPy's letters for the dtypes of durations and dates."""


class FrameClock(NamedTuple):
    """The times of a DataFrame's rows, and where they came from.

    Attributes:
        name: What the summary calls the time.
        times: The time of each row, or None if the rows are evenly spaced.
        unit: The unit of the times, or "" if it is unknown.
        dated: Whether they were dates, durations or times of day, and not plain numbers.
        columns: The positions of the columns that they were read from, without index levels.
        calendar: The positions of the columns that are parts of a time, such as a year and a month,
            whether or not the times were read from them. They are not smoothed by default.
    """

    name: str
    times: Float[np.ndarray, " rows"] | None
    unit: str
    dated: bool
    columns: list[int]
    calendar: list[int]


def frame_clock(
    data: pd.DataFrame, time: Hashable | list[Hashable] | None, taken: list[int], tracks: list[Rows]
) -> FrameClock:
    """Return the time that the user has named, or else the best in the index and the columns.

    Args:
        data: The user's table.
        time: As in `smooth_table`.
        taken: The positions of the columns that have another use, and are not chosen by default.
        tracks: The rows of each track. A time of day must not pass midnight within one.
    """
    if data.empty:
        raise ValueError("data has no rows or no columns.")
    sheet = _as_sheet(data)
    first_level = data.shape[1]  # the position in the sheet at which the index begins
    free = [i for i in range(len(sheet.names)) if i not in taken]
    if time is None:
        parts = _default_time(sheet, free, first_level)
    elif time == "none" and time not in sheet.names:
        parts = {}
    else:
        parts = named_time(sheet, time if isinstance(time, list) else [time])
    calendar = list(parts_by_name(sheet, free).values())
    if not parts:
        return FrameClock(
            name="the row number", times=None, unit="", dated=False, columns=[], calendar=calendar
        )

    positions = list(parts.values())
    first_column = sheet.cells.iloc[:, positions[0]]
    is_one_column = len(parts) == 1
    is_plain_number = is_one_column and _is_plain_number(first_column, sheet)
    has_date_dtype = is_one_column and first_column.dtype.kind in _DATE_KINDS
    if is_plain_number or has_date_dtype:
        times = np.array(as_times(pd.Index(first_column)), float)
        unit = time_unit(first_column.name) if is_plain_number else "s"
    else:
        parsed = _parsed(sheet, parts, tracks)
        times = sheet.spread(parsed.times)
        unit = parsed.unit
    return FrameClock(
        name=" ".join(str(sheet.names[i]) for i in positions),
        times=times,
        unit=unit,
        dated=not is_plain_number,
        columns=[i for i in positions if i < first_level],
        calendar=calendar,
    )


def _as_sheet(data: pd.DataFrame) -> Sheet:
    """Return the columns, followed by the levels of the index, as a sheet.

    Its rows count from 1, as those of a file do in a message.
    """
    columns = [column for _, column in data.items()]
    names = list(data.columns)
    for number in range(data.index.nlevels):
        level = data.index.get_level_values(number)
        columns.append(level)
        is_unique_name = level.name is not None and level.name not in names
        names.append(level.name if is_unique_name else "the index")
    # The names are set afterwards, as they may repeat.
    arrays = {i: as_dates(column).array for i, column in enumerate(columns)}
    unnamed_cells = pd.DataFrame(arrays, index=pd.RangeIndex(1, len(data) + 1), copy=False)
    cells = unnamed_cells.set_axis(pd.Index(names, tupleize_cols=False), axis=1)
    return Sheet(cells, has_header=True, delimiter=None)


def _default_time(sheet: Sheet, free: list[int], first_level: int) -> Parts:
    """Return the columns that hold the time if the user names none, or nothing.

    They are the first of these that the sheet has:
    1. a level of the index that holds dates, with any columns that add finer parts to it;
    2. what the command would choose, except that columns of dates, or of numbers named like a time,
       are preferred unless the others tell more rows apart;
    3. an index of floats.
    """
    kinds = sheet.kinds
    among_all = choose_time(sheet, free)
    dated_levels = [i for i in range(first_level, len(kinds)) if kinds[i] in _DATE_KINDS]
    if dated_levels:
        level = dated_levels[0]
        return among_all if level in among_all.values() else {"time": level}

    named_like_time = time_columns(sheet.names)
    typed_columns = [
        i
        for i in free
        if kinds[i] in _DATE_KINDS or (kinds[i] in _NUMBER_KINDS and i in named_like_time)
    ]
    among_typed = choose_time(sheet, typed_columns)
    best = among_typed if distinct(sheet, among_typed) >= distinct(sheet, among_all) else among_all
    if best:
        return best

    has_float_index = kinds[first_level:] == ["f"]
    return {"time": first_level} if has_float_index else {}


def _is_plain_number(column: pd.Series, sheet: Sheet) -> bool:
    """Return whether a column holds numbers that spell no date or time of day, as 20240131 does."""
    if column.dtype.kind not in _NUMBER_KINDS:
        return False
    is_finite = np.isfinite(column.to_numpy(float, na_value=np.nan))
    sample = column[is_finite].iloc[:SAMPLE]
    if sample.empty:
        return True
    sample_sheet = dataclasses.replace(sheet, cells=sample.to_frame())
    return read_time(sample_sheet, {"time": 0}).kind not in ("dates", "times of day")


def _parsed(sheet: Sheet, parts: Parts, tracks: list[Rows]) -> TimeColumn:
    """Return the times as a file's parser reads them. Its errors gain a remedy for a DataFrame."""
    try:
        parsed = read_time(sheet, parts)
        track_of_row = pd.Series(track_of_each_row(tracks), sheet.cells.index)
        check_one_day(sheet, parts, parsed, track_of_row)
    except ValueError as error:
        remedy = "For a DataFrame, convert the times with pandas.to_datetime, or pass time=."
        raise ValueError(f"{error} {remedy}") from None
    return parsed
