"""Places that are no two plain numbers, such as "48.1, 11.6" in one column, or 11.6W."""

import dataclasses
import re

import pandas as pd

from ..tables.names import geographic_pair, with_role
from .cells import text_of
from .sheet import Sheet, refuse_cells

_DEGREES = r"([+-]?\d{1,3}(?:\.\d+)?)"
_LETTERED = re.compile(r"(\d{1,3}(?:[.,]\d+)?) ?°? ?([NSEW])")
_PAIR = re.compile(rf"(?i)(POINT ?)?[(\[]? ?{_DEGREES}(?: ?[,;] ?| ){_DEGREES} ?[)\]]?")


def with_hemispheres_as_signs(sheet: Sheet) -> Sheet:
    """Or else the S of a latitude and the W of a longitude would pass for units, and be lost."""
    cells = sheet.cells.copy(deep=False)
    for index in geographic_pair(sheet.names):
        if sheet.mostly(index, _LETTERED.fullmatch) or sheet.unit(index) in tuple("NSEW"):
            cells.isetitem(index, cells.iloc[:, index].map(_signed).astype(object))
    return dataclasses.replace(sheet, cells=cells)


def _signed(cell: object) -> object:
    match = _LETTERED.fullmatch(text_of(cell))
    if match is None:
        return cell
    return f"-{match[1]}" if match[2] in "SW" else match[1]


def with_places_split(sheet: Sheet) -> Sheet:
    """With a latitude and a longitude in its place, unless the sheet has those already."""
    names = sheet.names
    named = (re.fullmatch(r"(?i)(lat|lo?ng?)\w*\W*(lat|lo?ng?)\w*", name) for name in names)
    candidates = [i for i, match in enumerate(named) if match] + with_role(names, "place")

    def is_pair(cell: str) -> bool:
        return "." in cell and bool(_PAIR.fullmatch(cell))

    index = next((i for i in candidates if sheet.mostly(i, is_pair)), None)
    if index is None or geographic_pair(names) or sheet.document is not None:
        return sheet
    text = sheet.text(index)
    parts = text.str.extract(f"^(?:{_PAIR.pattern[4:]})$", re.IGNORECASE)
    refuse_cells(
        text, parts[1].isna(), "is no latitude and longitude. Correct it, or give --missing."
    )
    beyond = (parts[[1, 2]].astype(float).abs() > 90).mean()
    # Well-known text has the longitude first.
    turned = (
        parts[0].notna().any()
        or re.match(r"(?i)lo?ng?", names[index])
        or beyond[1] > max(beyond[2], 0.5)
    )
    pair = parts[[2, 1] if turned else [1, 2]].set_axis(["lat", "lon"], axis=1)
    pair = pair.reindex(sheet.cells.index).fillna("").astype(object)
    cells = pd.concat([sheet.cells.iloc[:, :index], pair, sheet.cells.iloc[:, index + 1 :]], axis=1)
    first = "longitude" if turned else "latitude"
    note = f"{names[index]} was split into lat and lon, with the {first} taken to come first"
    return dataclasses.replace(sheet, cells=cells, arrow=None, notes=(*sheet.notes, note))
