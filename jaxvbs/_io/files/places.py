"""Turn places that are not two plain numbers, such as 11.6W or "48.1, 11.6", into two that are.

`reading.read_sheet` passes every sheet through both functions.
"""

import dataclasses
import re

import pandas as pd

from ..tables.names import geographic_pair, with_role
from .cells import text_of
from .sheet import Sheet, refuse_cells

_HEMISPHERES = ("N", "S", "E", "W")
_WITH_HEMISPHERE = re.compile(r"(\d{1,3}(?:[.,]\d+)?) ?°? ?([NSEW])")

_DEGREES = r"([+-]?\d{1,3}(?:\.\d+)?)"

_PAIR = re.compile(
    rf"(POINT ?)?[(\[]? ?{_DEGREES}(?: ?[,;] ?| ){_DEGREES} ?[)\]]?",
    re.IGNORECASE,
)
"""Two coordinates in one cell. The groups are any POINT, the first and the second."""

_NAME_OF_PAIR = re.compile(r"(?i)(lat|lo?ng?)\w*\W*(lat|lo?ng?)\w*")
"""A column's name such as `lat/lon` or `LngLat`."""


def with_hemispheres_as_signs(sheet: Sheet) -> Sheet:
    """Return the sheet with a latitude or a longitude such as 11.6W written as -11.6.

    Otherwise the S of a latitude and the W of a longitude would pass for units, and be lost.
    """
    cells = sheet.cells.copy(deep=False)
    for column in geographic_pair(sheet.names):
        if sheet.mostly(column, _WITH_HEMISPHERE.fullmatch) or sheet.unit(column) in _HEMISPHERES:
            cells.isetitem(column, cells.iloc[:, column].map(_with_sign).astype(object))
    return dataclasses.replace(sheet, cells=cells)


def _with_sign(cell: object) -> object:
    match = _WITH_HEMISPHERE.fullmatch(text_of(cell))
    if match is None:
        return cell
    degrees, hemisphere = match.groups()
    return f"-{degrees}" if hemisphere in "SW" else degrees


def with_places_split(sheet: Sheet) -> Sheet:
    """Return the sheet with a column of pairs replaced by `lat` and `lon`, unless it has those."""
    column = _find_column_of_pairs(sheet)
    if column is None or geographic_pair(sheet.names) or sheet.document is not None:
        return sheet
    name = sheet.names[column]
    text = sheet.text(column)
    fields = text.str.extract(f"^(?:{_PAIR.pattern})$", re.IGNORECASE)
    complaint = "is no latitude and longitude. Correct it, or give --missing."
    refuse_cells(text, fields[1].isna(), complaint)

    is_longitude_first = _is_longitude_first(fields, name)
    place = fields[[2, 1] if is_longitude_first else [1, 2]].set_axis(["lat", "lon"], axis=1)
    place = place.reindex(sheet.cells.index).fillna("").astype(object)
    columns_before = sheet.cells.iloc[:, :column]
    columns_after = sheet.cells.iloc[:, column + 1 :]
    cells = pd.concat([columns_before, place, columns_after], axis=1)

    first = "longitude" if is_longitude_first else "latitude"
    note = f"{name} was split into lat and lon, with the {first} taken to come first"
    # The columns of a Parquet source no longer line up with the sheet's.
    return dataclasses.replace(sheet, cells=cells, arrow=None, notes=(*sheet.notes, note))


def _find_column_of_pairs(sheet: Sheet) -> int | None:
    """Return the first column that is named like a place and mostly holds pairs, or else None."""
    named_as_pair = [i for i, name in enumerate(sheet.names) if _NAME_OF_PAIR.fullmatch(name)]
    candidates = named_as_pair + with_role(sheet.names, "place")
    return next((column for column in candidates if sheet.mostly(column, _is_pair)), None)


def _is_pair(cell: str) -> bool:
    """Return whether the cell is a pair. It needs a point, as 48,1 may be one number."""
    return "." in cell and bool(_PAIR.fullmatch(cell))


def _is_longitude_first(fields: pd.DataFrame, name: str) -> bool:
    """Return whether POINT, the column's name, or values beyond ±90° put the longitude first."""
    is_well_known_text = fields[0].notna().any()
    if is_well_known_text or re.match(r"(?i)lo?ng?", name):
        return True
    share_beyond_pole = (fields[[1, 2]].astype(float).abs() > 90).mean()
    return bool(share_beyond_pole[1] > max(share_beyond_pole[2], 0.5))
