"""FIT and TCX, as sports watches write them, through fitdecode and tcxreader."""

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


def is_fit(content: bytes) -> bool:
    return content[8:12] == b".FIT"


def read_fit(content: bytes, limit: Limit) -> Sheet:
    """One row for each record. A file that a flat battery cut short gives what it has."""
    fit, rows, cells = require("fitdecode", "A FIT file"), [], 0
    notes: tuple[str, ...] = ()
    try:
        with warnings.catch_warnings(action="ignore"):  # of fields that it does not know
            for frame in fit.FitReader(io.BytesIO(content), check_crc=fit.CrcCheck.RAISE):
                if frame.frame_type == fit.FIT_FRAME_DATA and frame.name == "record":
                    rows.append(_record(frame))
                    limit.check(cells := cells + len(rows[-1]))
    except fit.FitEOFError:
        notes = ("the FIT file ends early, and was read as far as it goes",)
    except (fit.FitError, AssertionError, KeyError, TypeError) as error:
        raise ValueError(f"The FIT file is damaged ({error}). Export it again.") from None
    return _sheet(rows, "FIT", notes)


def _record(frame: Any) -> dict[str, Any]:
    row = {field.name: field.value for field in frame.fields if field.value is not None}
    place = {"lat": row.pop("position_lat", None), "lon": row.pop("position_long", None)}
    heights = [row.pop(name) for name in ("enhanced_altitude", "altitude") if name in row]
    first = {"time": row.pop("timestamp", None), "ele": next(iter(heights), None)}
    return first | {k: v * _SEMICIRCLE for k, v in place.items() if v is not None} | row


def read_tcx(root: Any) -> Sheet:
    reader = require("tcxreader.tcxreader", "A TCX file").TCXReader()
    try:
        found = reader.read(io.BytesIO(etree.tostring(root)), only_gps=False)
    except Exception as error:  # it raises whatever its parsing meets
        raise ValueError(f"The TCX file cannot be read ({error}). Export it as GPX.") from None
    rows = [
        dict(zip(_FIRST, (p.time, p.latitude, p.longitude, p.elevation), strict=True))
        | {"lap": number, "distance": p.distance, "heart_rate": p.hr_value, "cadence": p.cadence}
        | p.tpx_ext
        for number, lap in enumerate(found.laps, 1)
        for p in lap.trackpoints
    ]
    for row in rows:  # it drops the Z of a time in UTC
        if row["time"] is not None and row["time"].tzinfo is None:
            row["time"] = pd.Timestamp(row["time"], tz="UTC")
    return _sheet(rows, "TCX", ())


def _sheet(rows: list[dict[str, Any]], kind: str, notes: tuple[str, ...]) -> Sheet:
    cells = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1), dtype=object).dropna(
        axis=1, how="all"
    )
    if cells.empty:
        raise ValueError(f"The {kind} file records no activity.")
    names = sorted(cells, key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST))
    return Sheet(cells[names].where(cells.notna(), ""), True, None, notes, units={"ele": "m"})
