"""A place in one column, such as "48.1, 11.6"."""

import dataclasses
import re

import pandas as pd

from ..tables.names import geographic_pair, with_role
from .sheet import Sheet, refuse_cells

_DEGREES = r"([+-]?\d{1,3}(?:\.\d+)?)"
_PAIR = re.compile(rf"(?i)(POINT ?)?[(\[]? ?{_DEGREES}(?: ?[,;] ?| ){_DEGREES} ?[)\]]?")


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
