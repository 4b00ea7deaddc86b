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
from ..tables.names import find_column, listed, with_role, words_in
from ..tables.splitting import Rows, row_numbers, track_of_each_row, tracks_in
from .cells import ERRORS, text_of
from .clock import TimeColumn, Zone, counted_rows
from .delimited import read_delimited
from .gpx import SEGMENT, TRACK, read_gpx
from .limits import MAX_CELLS, Limit
from .markup import is_xml, parsed
from .nmea import is_nmea, read_nmea
from .numbers import decimal_marks, is_numeric, parse_numbers, plain
from .packing import unpacked
from .parquet import read_parquet
from .parts import Parts, parts_by_name
from .places import with_hemispheres_as_signs, with_places_split
from .sheet import Sheet, refuse_cells
from .timing import check_one_day, choose_time, named_time, read_time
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
    stated = cells.missing | words_in(cells.names) | {word.casefold() for word in missing}
    return with_places_split(with_hemispheres_as_signs(dataclasses.replace(cells, missing=stated)))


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


class ColumnPlaces(NamedTuple):
    """The positions of the columns that matter."""

    time: Parts  # empty for evenly spaced rows
    counted: bool  # whether the time is one number
    values: list[int]
    accuracy: list[int]
    by: list[int]

    @property
    def clocks(self) -> list[int]:
        return list(self.time.values())


def layout_of(
    sheet: Sheet,
    time: str | None,
    columns: list[str] | None,
    accuracy: Sequence[str] = (),
    by: Sequence[str] = (),
) -> ColumnPlaces:
    """Find the columns that are named, and choose those that are not."""
    names = sheet.names
    chosen = list(dict.fromkeys(find_column(names, name) for name in columns or ()))
    if sheet.document is not None:  # its other columns can be no clock
        time = time or ("time" if "time" in names else NONE)
        by = by or [TRACK, SEGMENT]
    stated, keys = _found(names, accuracy), _found(names, by)
    numeric = [i for i in range(len(names)) if sheet.is_numeric(i)]
    taken = chosen + stated + keys
    unclaimed = [i for i in range(len(names)) if i not in taken]
    if time is None:
        parts = choose_time(sheet, unclaimed) or _rising_column(sheet, numeric, taken)
    elif time == NONE and time not in names:
        parts = {}
    else:
        parts = named_time(sheet, _one_or_several(names, time))
    clocks = list(parts.values())
    if both := set(clocks + keys) & set(chosen):
        role = "the time" if both & set(clocks) else "the tracks' name"
        raise ValueError(f"Column {names[min(both)]!r} cannot be both {role} and a value.")
    counted = len(clocks) == 1 and clocks[0] in numeric
    dated = bool(clocks) and not counted
    if not chosen:
        calendar = parts_by_name(sheet, unclaimed).values()
        free = sorted(set(numeric) - {*clocks, *calendar, *taken})
        found = value_columns(names, free, lambda i: sheet.first_numbers(i, SAMPLE), dated=dated)
        chosen = [i for i in found if i not in clocks + taken and len(sheet.text(i))]
    if not chosen:
        raise ValueError(f"No column of {listed(names)} holds values. Name one with --columns.")
    return ColumnPlaces(parts, counted, chosen, stated, keys)


def _one_or_several(names: list[str], listing: str) -> list[str]:
    """The names between its commas, unless a column's own name holds them."""
    if any(name.casefold().startswith(listing.casefold()) for name in names):
        return [listing]
    return [name.strip() for name in listing.split(",")]


def _found(names: list[str], wanted: Sequence[str]) -> list[int]:
    return [find_column(names, name) for name in wanted if name != NONE or name in names]


def measurements(
    sheet: Sheet,
    layout: ColumnPlaces,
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

    tracks = tracks_in(sheet.cells.iloc[:, layout.by].map(text_of))
    track_numbers = pd.Series(track_of_each_row(tracks), sheet.cells.index)
    zone = Zone(time_zone, track_numbers) if time_zone else None
    if not clocks:
        rows = pd.Series(row_numbers(tracks), sheet.cells.index)
        clock = counted_rows(rows)
    else:
        mark = marks[counted[0]] if counted else decimal
        clock = read_time(sheet, layout.time, decimal=mark, date_order=date_order, zone=zone)
    if not live:
        check_one_day(sheet, layout.time, clock, track_numbers)
    if zone and clock.start is None:
        raise ValueError(f"--time-zone is for dates, but the times are {clock.kind}. Leave it out.")

    numbers = {i: parse_numbers(sheet, i, marks[i]) for i in chosen + stated}
    for i in set(stated) - set(with_role(sheet.names, "class")):
        complaint = "is no accuracy, which is positive. Leave the cell empty where it is unknown."
        refuse_cells(sheet.text(i), numbers[i] == 0, complaint)
    spread = {i: sheet.spread(numbers[i]) for i in chosen + stated}
    absent = collections.Counter(cell for i in read for cell in sheet.absent(i))
    errors = sum(absent[error] for error in ERRORS)
    notes = [f"{errors} cells with errors such as #DIV/0! were taken as missing"] * bool(errors)
    notes += [
        f"{absent[w]} cells that say {w!r} were taken as missing"
        for w in sorted((WORDS_FOR_MISSING | words_in(sheet.names)) & set(absent))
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


def _rising_column(sheet: Sheet, numeric: list[int], taken: list[int]) -> Parts:
    """The first column of numbers, if it rises as a time does; or else nothing."""
    others = [i for i in numeric if i not in taken]
    placed = value_columns(sheet.names, [], lambda i: sheet.first_numbers(i, SAMPLE))
    if len(numeric) < 2 or not others or others[0] in placed:
        return {}
    first = pd.Series(sheet.first_numbers(others[0], len(sheet.cells))).dropna()
    if first.is_monotonic_increasing and first.nunique() > 1:
        return {"time": others[0]}
    if sheet.has_header:
        return {}
    raise ValueError(
        "The file has no header, and its first column does not rise, so it may not be the time. "
        f"Give --time {sheet.names[others[0]]}, or --time {NONE} for evenly spaced rows."
    )


def _with_decimal_points(sheet: Sheet) -> pd.DataFrame:
    """The output has decimal points, so columns of numbers that pass through must too."""
    cells = sheet.cells.copy(deep=False)
    for i in range(len(sheet.names)):
        text = sheet.written(i)
        if text.str.contains(",", regex=False).any() and is_numeric(text, ","):
            cells.isetitem(i, plain(text, ",").reindex(cells.index).fillna(cells.iloc[:, i]))
    return cells
