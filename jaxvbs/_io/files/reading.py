"""From a file to times and values."""

import collections
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..tables.choosing import SAMPLE, value_columns
from ..tables.conventions import WORDS_FOR_MISSING
from ..tables.names import choose_clock, find_column, listed
from ..tables.splitting import Rows, row_numbers, tracks_in
from .cells import DATE, ERRORS, NUMBER, TIME_OF_DAY, text_of
from .clock import TimeColumn, Zone, numeric_times, typed_times, written_times
from .delimited import read_delimited
from .gpx import SEGMENT, TRACK, read_gpx
from .limits import MAX_CELLS, Limit
from .markup import is_xml, parsed
from .nmea import is_nmea, read_nmea
from .numbers import decimal_marks, is_numeric, parse_numbers, plain
from .packing import unpacked
from .parquet import read_parquet
from .places import with_places_split
from .sheet import Sheet, refuse_cells
from .watches import is_fit, read_fit, read_tcx
from .workbook import read_workbook

NONE = "none"
"""In the place of a column's name."""


class Measurements(NamedTuple):
    cells: pd.DataFrame  # to pass through
    time: int | None
    clock: TimeColumn
    times: np.ndarray
    values: np.ndarray
    numbers: dict[int, np.ndarray]  # of the values and their accuracy
    tracks: list[Rows]
    notes: list[str]


def read_sheet(
    path: str,
    *,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
    missing: Sequence[str] = (),
    max_cells: int = MAX_CELLS,
) -> Sheet:
    """Read a file, or standard input for "-". Its content tells its kind, not its name."""
    limit = Limit(max_cells)
    if path == "-":
        content = limit.read(sys.stdin.buffer)
    else:
        limit.check_bytes(Path(path).stat().st_size)
        with Path(path).open("rb") as file:
            content = limit.read(file)
    cells = _by_content(unpacked(content, limit), encoding, delimiter, sheet, limit)
    stated = cells.missing | {word.casefold() for word in missing}
    return with_places_split(dataclasses.replace(cells, missing=stated))


def _by_content(
    content: bytes, encoding: str | None, delimiter: str | None, sheet: str | None, limit: Limit
) -> Sheet:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted workbook. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, sheet, limit)
    if content.startswith(b"PAR1") and b"\0" in content:
        return read_parquet(content, limit)
    if is_fit(content):
        return read_fit(content, limit)
    if is_xml(content):
        kind, root = parsed(content, encoding, limit)
        if kind not in ("gpx", "TrainingCenterDatabase"):
            raise ValueError(
                f"The file is XML with the root <{kind}>, not <gpx>. Export it as GPX."
            )
        return read_gpx(root) if kind == "gpx" else read_tcx(root)
    if is_nmea(content):
        return read_nmea(content, limit)
    return read_delimited(content, encoding, delimiter, limit)


class Layout(NamedTuple):
    """The positions of the columns that matter."""

    clocks: list[int]  # the time, or a date and a time of day, or nothing
    counted: bool  # whether the time is a number
    values: list[int]
    accuracy: list[int]
    by: list[int]


def layout_of(
    sheet: Sheet,
    time: str | None,
    columns: list[str] | None,
    accuracy: Sequence[str] = (),
    by: Sequence[str] = (),
) -> Layout:
    """Find the columns that are named, and choose those that are not."""
    names = sheet.names
    chosen = list(dict.fromkeys(find_column(names, name) for name in columns or ()))
    if sheet.document is not None:  # its other columns can be no clock
        time = time or ("time" if "time" in names else NONE)
        by = by or [TRACK, SEGMENT]
    stated, keys = _found(names, accuracy), _found(names, by)
    numeric = [i for i in range(len(names)) if sheet.mostly(i, NUMBER.fullmatch)]
    taken = chosen + stated + keys
    clocks = _choose_time(sheet, numeric, taken) if time is None else _found(names, [time])
    if both := set(clocks + keys) & set(chosen):
        role = "the time" if both & set(clocks) else "the tracks' name"
        raise ValueError(f"Column {names[min(both)]!r} cannot be both {role} and a value.")
    dated = not set(clocks) <= set(numeric)
    if not chosen:
        free = sorted(set(numeric) - {*clocks, *taken})
        found = value_columns(names, free, lambda i: sheet.first_numbers(i, SAMPLE), dated=dated)
        chosen = [i for i in found if i not in clocks + taken and len(sheet.text(i))]
    if not chosen:
        raise ValueError(f"No column of {listed(names)} holds values. Name one with --columns.")
    counted = bool(set(clocks) & set(numeric))
    return Layout(clocks, counted, chosen, stated, keys)


def _found(names: list[str], wanted: Sequence[str]) -> list[int]:
    return [find_column(names, name) for name in wanted if name != NONE or name in names]


def measurements(
    sheet: Sheet,
    layout: Layout,
    *,
    decimal: str | None,
    date_order: str | None,
    time_zone: str | None = None,
    live: bool = False,
) -> Measurements:
    """In a `live` stream the rows are in order, so times of day may pass midnight."""
    clocks, chosen, stated = layout.clocks, layout.values, layout.accuracy
    counted = clocks if layout.counted else []
    read = [*counted, *chosen, *stated]
    marks = dict(zip(read, decimal_marks(sheet, read, decimal), strict=True))
    numbers = {i: parse_numbers(sheet, i, mark) for i, mark in marks.items()}
    for i in stated:
        complaint = "is no accuracy, which is positive. Leave the cell empty where it is unknown."
        refuse_cells(sheet.text(i), numbers[i] <= 0, complaint)

    tracks = tracks_in(sheet.cells.iloc[:, layout.by].map(text_of))
    zone = Zone(time_zone, _track_numbers(tracks, sheet.cells.index)) if time_zone else None
    if not clocks:
        rows = pd.Series(row_numbers(tracks), sheet.cells.index)
        clock = numeric_times(pd.Series([""], name=""), rows)
    elif counted:
        clock = numeric_times(sheet.text(counted[0]), numbers[counted[0]], zone)
    elif len(clocks) == 1 and sheet.cells.dtypes.iloc[clocks[0]].kind == "M":
        clock = typed_times(sheet.cells.iloc[:, clocks[0]], zone)
    else:
        clock = written_times(_joined(sheet, clocks), date_order, zone)
    if clock.period and not live:
        wrapped = (
            clock.times.groupby(_track_numbers(tracks, sheet.cells.index)).diff()
            < -clock.period / 2
        )
        complaint = "may lie past midnight. Add the dates, sort the rows, or give --time none."
        refuse_cells(sheet.text(clocks[0])[clock.times.index], wrapped, complaint)
    if zone and clock.start is None:
        raise ValueError(f"--time-zone is for dates, but the times are {clock.kind}. Leave it out.")

    spread = {i: sheet.spread(numbers[i]) for i in chosen + stated}
    absent = collections.Counter(cell for i in read for cell in sheet.absent(i))
    errors = sum(absent[error] for error in ERRORS)
    notes = [f"{errors} cells with errors such as #DIV/0! were taken as missing"] * bool(errors)
    notes += [
        f"{absent[w]} cells that say {w!r} were taken as missing"
        for w in sorted(WORDS_FOR_MISSING & set(absent))
    ]
    return Measurements(
        _with_decimal_points(sheet) if "," in marks.values() else sheet.cells,
        next(iter(clocks), None),
        clock,
        sheet.spread(clock.times),
        np.stack([spread[i] for i in chosen], axis=1),
        spread,
        tracks,
        notes,
    )


def _track_numbers(tracks: list[Rows], index: pd.Index) -> pd.Series:
    numbers = np.zeros(len(index), int)
    for number, (_, rows) in enumerate(tracks):
        numbers[rows] = number
    return pd.Series(numbers, index)


def _choose_time(sheet: Sheet, numeric: list[int], taken: list[int]) -> list[int]:
    """The column of times, or a date and a time of day, or nothing."""
    free = [i for i in range(len(sheet.names)) if i not in taken]
    written = [i for i in sorted(set(free) - set(numeric)) if sheet.mostly(i, DATE.fullmatch)]
    days = [i for i in written if not sheet.mostly(i, lambda cell: ":" in cell)]
    hours = [i for i in written if sheet.mostly(i, TIME_OF_DAY.match)]
    if days and hours:
        return [days[0], hours[0]]

    def distinct(index: int) -> int:
        column = sheet.cells.iloc[:, index]
        return (column if column.dtype.kind == "M" else sheet.text(index)).nunique()

    clock = choose_clock(sheet.names, written, free, distinct)
    if clock is not None:
        return [clock]
    others = [i for i in numeric if i in free]
    placed = value_columns(sheet.names, [], lambda i: sheet.first_numbers(i, SAMPLE))
    if len(numeric) < 2 or not others or others[0] in placed:
        return []
    first = pd.Series(sheet.first_numbers(others[0], len(sheet.cells))).dropna()
    if first.is_monotonic_increasing and first.nunique() > 1:
        return others[:1]
    if sheet.has_header:
        return []
    raise ValueError(
        "The file has no header, and its first column does not rise, so it may not be the time. "
        f"Give --time {sheet.names[others[0]]}, or --time {NONE} for evenly spaced rows."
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
        text = sheet.written(i)
        if text.str.contains(",", regex=False).any() and is_numeric(text, ","):
            cells.isetitem(i, plain(text, ",").reindex(cells.index).fillna(cells.iloc[:, i]))
    return cells
