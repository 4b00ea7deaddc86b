"""From a file to times and values, in the three steps that the commands take.

1. `read_sheet` tells the format from the content, and returns the cells as a `Sheet`.
2. `choose_columns` finds the columns that the user names and chooses the others, as `ColumnPlaces`.
3. `measurements` parses those columns into `Measurements`.
"""

import collections
import dataclasses
import functools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..tables.choosing import SAMPLE, value_columns
from ..tables.conventions import WORDS_FOR_MISSING
from ..tables.names import find_column, listed, with_role, words_in
from ..tables.splitting import Rows, row_numbers, track_of_each_row, tracks_in
from .cells import SPREADSHEET_ERRORS, text_of
from .clock import TimeColumn, Zone, counted_rows
from .delimited import read_delimited
from .gpx import SEGMENT, TRACK, read_gpx
from .limits import MAX_CELLS, Limit
from .markup import is_xml, parse_xml
from .nmea import is_nmea, read_nmea
from .numbers import decimal_marks, in_python_spelling, is_number_with, parse_numbers
from .packing import ZIP_SIGNATURE, unpacked
from .parquet import read_parquet
from .parts import Parts, parts_by_name
from .places import with_hemispheres_as_signs, with_places_split
from .sheet import Sheet, refuse_cells
from .timing import check_one_day, choose_time, named_time, read_time
from .watches import is_fit, read_fit, read_tcx
from .workbook import read_workbook

NONE = "none"
"""What the user gives in the place of a column's name to ask for no column, as in --time none."""

_OLD_WORKBOOK_SIGNATURE = b"\xd0\xcf\x11\xe0"
_PARQUET_SIGNATURE = b"PAR1"


class ColumnPlaces(NamedTuple):
    """The positions of the columns that matter."""

    time: Parts  # empty for evenly spaced rows
    has_numeric_time: bool  # whether the time is one column of numbers
    values: list[int]  # the columns to smooth
    accuracy: list[int]  # those that the user names as the values' accuracy
    by: list[int]  # those that tell the tracks apart

    @property
    def clocks(self) -> list[int]:
        """The columns that hold the time, from its coarsest part."""
        return list(self.time.values())


class Measurements(NamedTuple):
    """A sheet as numbers. Each array has all its rows, with NaN for a missing cell."""

    cells: pd.DataFrame  # the sheet's, to pass through to the output
    time: int | None  # the position of the time's first column, if there is one
    clock: TimeColumn
    times: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows values"]
    numbers: dict[int, Float[np.ndarray, " rows"]]  # the values and their accuracy, by position
    tracks: list[Rows]
    notes: list[str]  # for the user


def read_sheet(
    path: str,
    *,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
    missing: Sequence[str] = (),
    max_cells: int = MAX_CELLS,
) -> Sheet:
    """Return the cells of a file, or of standard input for "-".

    The content tells the format, and the name does not. `sheet` names one of a workbook's sheets,
    and `missing` lists further cells that stand for a missing value.
    """
    limit = Limit(max_cells)
    if path == "-":
        content = limit.read(sys.stdin.buffer)
    else:
        limit.check_bytes(Path(path).stat().st_size)
        with Path(path).open("rb") as file:
            content = limit.read(file)
    table = _read_any_format(unpacked(content, limit), encoding, delimiter, sheet, limit)
    all_missing = table.missing | words_in(table.names) | {word.casefold() for word in missing}
    table = dataclasses.replace(table, missing=all_missing)
    return with_places_split(with_hemispheres_as_signs(table))


def _read_any_format(
    content: bytes,
    encoding: str | None,
    delimiter: str | None,
    sheet_name: str | None,
    limit: Limit,
) -> Sheet:
    if content.startswith(_OLD_WORKBOOK_SIGNATURE):
        raise ValueError("The file is an old or encrypted workbook. Save it as xlsx or CSV.")
    if content.startswith(ZIP_SIGNATURE):  # any other zip file has been unpacked
        return read_workbook(content, sheet_name, limit)
    if content.startswith(_PARQUET_SIGNATURE) and b"\0" in content:  # text may start with PAR1 too
        return read_parquet(content, limit)
    if is_fit(content):
        return read_fit(content, limit)
    if is_xml(content):
        root_name, root = parse_xml(content, encoding, limit)
        if root_name == "gpx":
            return read_gpx(root)
        if root_name == "TrainingCenterDatabase":
            return read_tcx(root)
        raise ValueError(
            f"The file is XML with the root <{root_name}>, not <gpx>. Export it as GPX."
        )
    if is_nmea(content, encoding):
        return read_nmea(content, limit, encoding)
    return read_delimited(content, encoding, delimiter, limit)


def choose_columns(
    sheet: Sheet,
    time: str | None,
    columns: list[str] | None,
    accuracy: Sequence[str] = (),
    by: Sequence[str] = (),
) -> ColumnPlaces:
    """Return the positions of the columns that are named, and choose the time and values if not.

    The arguments are the command's options of the same names.
    """
    names = sheet.names
    values = list(dict.fromkeys(find_column(names, name) for name in columns or ()))
    if sheet.document is not None:  # the other columns of a GPX file can be no clock
        time = time or ("time" if "time" in names else NONE)
        by = by or [TRACK, SEGMENT]
    accuracy_columns = _find_columns(names, accuracy)
    keys = _find_columns(names, by)

    numeric = [i for i in range(len(names)) if sheet.is_numeric(i)]
    taken = values + accuracy_columns + keys
    unclaimed = [i for i in range(len(names)) if i not in taken]
    if time is None:
        parts = choose_time(sheet, unclaimed) or _rising_column(sheet, numeric, taken)
    elif time == NONE and time not in names:
        parts = {}
    else:
        parts = named_time(sheet, _split_listing(names, time))
    clocks = list(parts.values())
    _check_no_second_role(names, values, clocks, keys)
    has_numeric_time = len(clocks) == 1 and clocks[0] in numeric

    if not values:
        # The parts of a calendar are no values, even where another column serves as the time.
        calendar = parts_by_name(sheet, unclaimed).values()
        free = sorted(set(numeric) - {*clocks, *calendar, *taken})
        is_dated = bool(clocks) and not has_numeric_time
        sample = functools.partial(sheet.first_numbers, count=SAMPLE)
        proposed = value_columns(names, free, sample, dated=is_dated)
        values = [i for i in proposed if i not in clocks + taken and len(sheet.text(i))]
    if not values:
        raise ValueError(f"No column of {listed(names)} holds values. Name one with --columns.")
    return ColumnPlaces(parts, has_numeric_time, values, accuracy_columns, keys)


def _find_columns(names: list[str], wanted: Sequence[str]) -> list[int]:
    """Return the positions of the `wanted` names. `NONE` is skipped, unless it names a column."""
    return [find_column(names, name) for name in wanted if name != NONE or name in names]


def _split_listing(names: list[str], listing: str) -> list[str]:
    """Return the names between the listing's commas, unless a column's own name holds them."""
    if any(name.casefold().startswith(listing.casefold()) for name in names):
        return [listing]
    return [name.strip() for name in listing.split(",")]


def _check_no_second_role(
    names: list[str], values: list[int], clocks: list[int], keys: list[int]
) -> None:
    clashing = set(clocks + keys) & set(values)
    if clashing:
        role = "the time" if clashing & set(clocks) else "the tracks' name"
        raise ValueError(f"Column {names[min(clashing)]!r} cannot be both {role} and a value.")


def _rising_column(sheet: Sheet, numeric: list[int], taken: list[int]) -> Parts:
    """Return the first free column of numbers as the time, if it rises, and otherwise nothing.

    The only column of numbers is never the time, and neither is a coordinate. With no header there
    is no name to go by, so a column that does not rise leaves the choice to the user.
    """
    free = [i for i in numeric if i not in taken]
    # With no numeric columns on offer, only those that are named as coordinates are proposed.
    sample = functools.partial(sheet.first_numbers, count=SAMPLE)
    coordinates = value_columns(sheet.names, [], sample)
    if len(numeric) < 2 or not free or free[0] in coordinates:
        return {}
    column = free[0]
    numbers = pd.Series(sheet.first_numbers(column, len(sheet.cells))).dropna()
    if numbers.is_monotonic_increasing and numbers.nunique() > 1:
        return {"time": column}
    if sheet.has_header:
        return {}
    raise ValueError(
        "The file has no header, and its first column does not rise, so it may not be the time. "
        f"Give --time {sheet.names[column]}, or --time {NONE} for evenly spaced rows."
    )


def measurements(
    sheet: Sheet,
    layout: ColumnPlaces,
    *,
    decimal: str | None,
    date_order: str | None,
    time_zone: str | None = None,
    live: bool = False,
) -> Measurements:
    """Return the columns of the `layout` as numbers, and raise for the first bad cell.

    In a `live` stream the rows are in order, so times of day may pass midnight.
    """
    time_column = next(iter(layout.clocks), None)
    measured_columns = layout.values + layout.accuracy
    numeric_clocks = layout.clocks if layout.has_numeric_time else []
    numeric_columns = numeric_clocks + measured_columns
    marks = dict(zip(numeric_columns, decimal_marks(sheet, numeric_columns, decimal), strict=True))

    tracks = tracks_in(sheet.cells.iloc[:, layout.by].map(text_of))
    track_numbers = pd.Series(track_of_each_row(tracks), index=sheet.cells.index)
    zone = Zone(time_zone, track_numbers) if time_zone else None
    if time_column is None:
        clock = counted_rows(pd.Series(row_numbers(tracks), index=sheet.cells.index))
    else:
        mark = marks[time_column] if layout.has_numeric_time else decimal
        clock = read_time(sheet, layout.time, decimal=mark, date_order=date_order, zone=zone)
    if not live:
        check_one_day(sheet, layout.time, clock, track_numbers)
    if zone and clock.start is None:
        raise ValueError(f"--time-zone is for dates, but the times are {clock.kind}. Leave it out.")

    present_numbers = {i: parse_numbers(sheet, i, marks[i]) for i in measured_columns}
    # A class, as of Argos, is a code for an accuracy, and may be 0.
    for i in set(layout.accuracy) - set(with_role(sheet.names, "class")):
        complaint = "is no accuracy, which is positive. Leave the cell empty where it is unknown."
        refuse_cells(sheet.text(i), present_numbers[i] == 0, complaint)
    numbers = {i: sheet.spread(present_numbers[i]) for i in measured_columns}

    return Measurements(
        cells=_with_decimal_points(sheet) if "," in marks.values() else sheet.cells,
        time=time_column,
        clock=clock,
        times=sheet.spread(clock.times),
        values=np.stack([numbers[i] for i in layout.values], axis=1),
        numbers=numbers,
        tracks=tracks,
        notes=_notes_on_missing(sheet, numeric_columns),
    )


def _notes_on_missing(sheet: Sheet, columns: list[int]) -> list[str]:
    """Return notes on the errors and the words that were taken as missing in these columns."""
    counts = collections.Counter(cell for i in columns for cell in sheet.missing_cells(i))
    notes = []
    error_count = sum(counts[error] for error in SPREADSHEET_ERRORS)
    if error_count:
        notes.append(f"{error_count} cells with errors such as #DIV/0! were taken as missing")
    words = WORDS_FOR_MISSING | words_in(sheet.names)
    for word in sorted(words & set(counts)):
        notes.append(f"{counts[word]} cells that say {word!r} were taken as missing")
    return notes


def _with_decimal_points(sheet: Sheet) -> pd.DataFrame:
    """Return the cells with the decimal commas of every column of numbers turned into points.

    The results are written with points, so the columns that pass through must be too.
    """
    cells = sheet.cells.copy(deep=False)
    for column in range(len(sheet.names)):
        text = sheet.text_as_written(column)
        if text.str.contains(",", regex=False).any() and is_number_with(text, ",").all():
            respelled = in_python_spelling(text, ",").reindex(cells.index)
            cells.isetitem(column, respelled.fillna(cells.iloc[:, column]))
    return cells
