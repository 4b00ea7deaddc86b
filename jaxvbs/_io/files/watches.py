"""FIT and TCX, as sports watches write them, the first through fitdecode."""

import io
import warnings
from typing import Any

import pandas as pd
from lxml import etree

from .formats import require
from .limits import Limit
from .sheet import Sheet

_SEMICIRCLE = 180 / 2**31
_FIRST = "time", "lat", "lon", "ele"
_TCX_NAMES = {
    "LatitudeDegrees": "lat",
    "LongitudeDegrees": "lon",
    "AltitudeMeters": "ele",
    "DistanceMeters": "distance",
    "Value": "heart_rate",
    "Cadence": "cadence",
}


def is_fit(content: bytes) -> bool:
    return content[8:12] == b".FIT"


def read_fit(content: bytes, limit: Limit) -> Sheet:
    """One row for each record. A file that a flat battery cut short gives what it has.

    A device writes the size and the checksums as it closes the file. One that it never closed has
    a size of 0, and is read as far as it holds sound records.
    """
    fit = require("fitdecode", "A FIT file")
    closed = any(content[4:8])
    if not closed:
        content = content[:4] + len(content).to_bytes(4, "little") + content[8:]
    checksums = fit.CrcCheck.RAISE if closed else fit.CrcCheck.DISABLED
    rows = []
    cells = 0
    notes: tuple[str, ...] = ()
    try:
        with warnings.catch_warnings(action="ignore"):  # of fields that it does not know
            for frame in fit.FitReader(io.BytesIO(content), check_crc=checksums):
                if frame.frame_type == fit.FIT_FRAME_DATA and frame.name == "record":
                    rows.append(_record(frame))
                    cells += len(rows[-1])
                    limit.check(cells)
    except (fit.FitError, AssertionError, KeyError, TypeError) as error:
        if closed and not isinstance(error, fit.FitEOFError):
            raise ValueError(f"The FIT file is damaged ({error}). Export it again.") from None
        notes = ("the FIT file ends early, and was read as far as it goes",)
    return _sheet(rows, "FIT", notes)


def _record(frame: Any) -> dict[str, Any]:
    row = {field.name: field.value for field in frame.fields if field.value is not None}
    place = {"lat": row.pop("position_lat", None), "lon": row.pop("position_long", None)}
    heights = [row.pop(name) for name in ("enhanced_altitude", "altitude") if name in row]
    first = {"time": row.pop("timestamp", None), "ele": next(iter(heights), None)}
    return first | {k: v * _SEMICIRCLE for k, v in place.items() if v is not None} | row


def read_tcx(root: etree._Element) -> Sheet:
    """One row for each track point, of the laps of an activity or of a course."""
    laps = (lap for lap in root.iter("{*}Lap", "{*}Course") if lap.find("{*}Track") is not None)
    rows = [
        {"lap": number} | _trackpoint(point)
        for number, lap in enumerate(laps, 1)
        for point in lap.iter("{*}Trackpoint")
    ]
    return _sheet(rows, "TCX", ())


def _trackpoint(point: etree._Element) -> dict[str, object]:
    row: dict[str, object] = {}
    for leaf in point.iterdescendants("{*}*"):
        tag = etree.QName(leaf).localname
        text = (leaf.text or "").strip()
        if text and tag == "Time":
            row["time"] = _time(text, leaf.sourceline)
        elif text:
            row[_TCX_NAMES.get(tag, tag)] = _typed(text)
    return row


def _time(text: str, line: int) -> pd.Timestamp:
    try:
        return pd.Timestamp(text)
    except ValueError:
        raise ValueError(f"Line {line}: {text[:60]!r} is not a time. Correct it.") from None


def _typed(text: str) -> int | float | str:
    """A number, if the text spells one."""
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text


def _sheet(rows: list[dict[str, Any]], kind: str, notes: tuple[str, ...]) -> Sheet:
    cells = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1), dtype=object).dropna(
        axis=1, how="all"
    )
    if cells.empty:
        raise ValueError(f"The {kind} file records no activity.")
    names = sorted(cells, key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST))
    return Sheet(cells[names].where(cells.notna(), ""), True, None, notes, units={"ele": "m"})
