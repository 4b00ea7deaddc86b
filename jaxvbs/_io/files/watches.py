"""Read FIT and TCX, as sports watches write them, into a `Sheet`.

Both get GPX's names for their first columns: time, lat, lon and ele. FIT is binary, and is decoded
by the optional library fitdecode. TCX is XML, which `markup.py` has parsed.
"""

import io
import warnings
from typing import TYPE_CHECKING

import pandas as pd
from lxml import etree

from .formats import require
from .limits import Limit
from .sheet import Sheet

if TYPE_CHECKING:
    from fitdecode import FitDataMessage  # type: ignore[import-untyped]

_DEGREES_PER_SEMICIRCLE = 180 / 2**31
"""FIT states latitude and longitude in a unit that it calls a semicircle."""

_FIRST_COLUMNS = ("time", "lat", "lon", "ele")

_COLUMNS_BY_TCX_TAG = {
    "LatitudeDegrees": "lat",
    "LongitudeDegrees": "lon",
    "AltitudeMeters": "ele",
    "DistanceMeters": "distance",
    "Value": "heart_rate",  # inside HeartRateBpm
    "Cadence": "cadence",
}


def is_fit(content: bytes) -> bool:
    return content[8:12] == b".FIT"


def read_fit(content: bytes, limit: Limit) -> Sheet:
    """Return one row for each record. A file that a flat battery cut short gives what it has.

    A device writes the size and the checksums as it closes the file. One that it never closed has
    a size of 0, and is read as far as it holds sound records.
    """
    fitdecode = require("fitdecode", "A FIT file")
    was_closed = any(content[4:8])  # these bytes of the header state the size of the data
    if not was_closed:
        content = content[:4] + len(content).to_bytes(4, "little") + content[8:]
    check_crc = fitdecode.CrcCheck.RAISE if was_closed else fitdecode.CrcCheck.DISABLED
    rows = []
    cell_count = 0
    notes: tuple[str, ...] = ()
    try:
        with warnings.catch_warnings(action="ignore"):  # of fields that fitdecode does not know
            for frame in fitdecode.FitReader(io.BytesIO(content), check_crc=check_crc):
                if frame.frame_type == fitdecode.FIT_FRAME_DATA and frame.name == "record":
                    row = _row_of_record(frame)
                    rows.append(row)
                    cell_count += len(row)
                    limit.check(cell_count)
    except (fitdecode.FitError, AssertionError, KeyError, TypeError) as error:
        if was_closed and not isinstance(error, fitdecode.FitEOFError):
            raise ValueError(f"The FIT file is damaged ({error}). Export it again.") from None
        notes = ("the FIT file ends early, and was read as far as it goes",)
    return _as_sheet(rows, "FIT", notes)


def _row_of_record(record: "FitDataMessage") -> dict[str, object]:
    """Return a record's fields, with the place in degrees and the better of its two altitudes."""
    fields = {field.name: field.value for field in record.fields if field.value is not None}
    altitude = fields.pop("altitude", None)
    row = {
        "time": fields.pop("timestamp", None),
        "ele": fields.pop("enhanced_altitude", altitude),
    }
    for column, field_name in (("lat", "position_lat"), ("lon", "position_long")):
        if field_name in fields:
            row[column] = fields.pop(field_name) * _DEGREES_PER_SEMICIRCLE
    return row | fields


def read_tcx(root: etree._Element) -> Sheet:
    """Return one row for each track point, in the laps of an activity or in a course."""
    laps = (lap for lap in root.iter("{*}Lap", "{*}Course") if lap.find("{*}Track") is not None)
    rows = [
        {"lap": lap_number, **_row_of_trackpoint(point)}
        for lap_number, lap in enumerate(laps, 1)
        for point in lap.iter("{*}Trackpoint")
    ]
    return _as_sheet(rows, "TCX", notes=())


def _row_of_trackpoint(point: etree._Element) -> dict[str, object]:
    row: dict[str, object] = {}
    for element in point.iterdescendants("{*}*"):
        tag = etree.QName(element).localname
        text = (element.text or "").strip()
        if not text:
            continue
        if tag == "Time":
            row["time"] = _parse_time(text, element.sourceline)
        else:
            row[_COLUMNS_BY_TCX_TAG.get(tag, tag)] = _number_or_text(text)
    return row


def _parse_time(text: str, line_number: int) -> pd.Timestamp:
    try:
        return pd.Timestamp(text)
    except ValueError:
        raise ValueError(f"Line {line_number}: {text[:60]!r} is not a time. Correct it.") from None


def _number_or_text(text: str) -> int | float | str:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text


def _as_sheet(rows: list[dict[str, object]], format_name: str, notes: tuple[str, ...]) -> Sheet:
    """Return the rows as a sheet, with the time and the place first, and no empty column."""
    cells = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1), dtype=object)
    cells = cells.dropna(axis=1, how="all")
    if cells.empty:
        raise ValueError(f"The {format_name} file records no activity.")
    names = [name for name in _FIRST_COLUMNS if name in cells]
    names += [name for name in cells if name not in _FIRST_COLUMNS]
    cells = cells[names].where(cells.notna(), "")
    return Sheet(cells, has_header=True, delimiter=None, notes=notes, units={"ele": "m"})
