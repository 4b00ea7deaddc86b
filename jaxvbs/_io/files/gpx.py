"""GPX. A file that was read is edited in place, so all that is not smoothed stays as it was."""

from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from lxml import etree

from .cells import NOT_XML, PLAIN_NUMBER
from .sheet import Sheet

NAMESPACE = "http://www.topografix.com/GPX/1/1"
TRACK, SEGMENT = "track", "segment"
WRITTEN = ("lat", "lon", "ele")
"""The columns that go back into the file."""


def read_gpx(root: Any) -> Sheet:
    """One row for each track point, under its line's number."""
    rows, points, taken = [], [], set()
    for number, track in enumerate(root.iterfind("{*}trk"), 1):
        name = (track.findtext("{*}name") or "").strip() or str(number)
        while name in taken:
            name += f" ({number})"
        taken.add(name)
        for count, segment in enumerate(track.iterfind("{*}trkseg"), 1):
            points += (own := segment.findall("{*}trkpt"))
            rows += [{TRACK: name, SEGMENT: count} | _fields(point) for point in own]
    if not rows:
        raise ValueError("The GPX file has no track points. Routes and waypoints are not smoothed.")
    blank = {name: "" for row in rows for name in row}
    index = pd.RangeIndex(1, len(rows) + 1)
    cells = pd.DataFrame([blank | row for row in rows], index, dtype=object)
    if "time" in cells:  # GPX is in UTC, whether or not a time says so
        times = cells["time"].astype(str)
        bare = times.str.fullmatch(r".*T[\d:.]+")
        if not bare[times != ""].all():
            cells["time"] = times.where(~bare, times + "Z").astype(object)
    return Sheet(cells, True, None, document=Document(root, points), units={"ele": "m"})


def _fields(point: Any) -> dict[str, Any]:
    if point.get("lat") is None or point.get("lon") is None:
        raise ValueError(f"The track point in line {point.sourceline} has no lat or no lon.")
    texts = {"lat": point.get("lat"), "lon": point.get("lon")}
    for leaf in point.iterdescendants("{*}*"):
        if not len(leaf) and leaf.text and leaf.text.strip():
            texts.setdefault(leaf.tag.rpartition("}")[2], leaf.text.strip())
    kept = (name for name in texts if name not in (TRACK, SEGMENT))
    return {n: float(texts[n]) if PLAIN_NUMBER.fullmatch(texts[n]) else texts[n] for n in kept}


class Document:
    def __init__(self, root: Any, points: list[Any]) -> None:
        self._root, self._points = root, points

    def edit(self, smoothed: pd.DataFrame) -> None:
        """A point keeps what it has no smoothed value for, and gains no element."""
        for name, column in smoothed.items():
            for point, value in zip(self._points, column.to_numpy(float), strict=True):
                if np.isnan(value):
                    continue
                if name != "ele":
                    point.set(name, _spelled(str(name), value))
                elif (element := point.find("{*}ele")) is not None:
                    element.text = _spelled("ele", value)

    def add(self, rows: np.ndarray, points: pd.DataFrame, *, instead: bool) -> None:
        """New points, after those at these rows or `instead` of them."""
        segment = self._points[rows.max()].getparent()
        for point in (self._points[row] for row in rows) if instead else ():
            point.getparent().remove(point)
        _add_points(segment, points)

    def write(self, file: BinaryIO) -> None:
        placed = list(self._root.iter("{*}trkpt", "{*}rtept", "{*}wpt"))
        for bounds in self._root.iter("{*}bounds"):
            places = pd.DataFrame([dict(own.attrib) for own in placed], columns=WRITTEN[:2])
            for name, column in places.apply(pd.to_numeric, errors="coerce").items():
                bounds.set(f"min{name}", f"{column.min():.8f}")
                bounds.set(f"max{name}", f"{column.max():.8f}")
        _write(self._root, file)


def write_tracks(tracks: Iterable[tuple[str, pd.DataFrame]], file: BinaryIO) -> None:
    """A new file, from columns named as in GPX."""
    root = etree.Element(
        f"{{{NAMESPACE}}}gpx", version="1.1", creator="jaxvbs", nsmap={None: NAMESPACE}
    )
    for name, table in tracks:
        track = _child(root, "trk")
        if name:
            _child(track, "name").text = NOT_XML.sub("\ufffd", name)
        _add_points(_child(track, "trkseg"), table)
    etree.indent(root)
    _write(root, file)


def _add_points(segment: Any, table: pd.DataFrame) -> None:
    """An empty row ends a segment, and a row that `starts` one does."""
    ended, extensions = False, segment.find("{*}extensions")
    for row in table.to_dict("records"):
        ended |= bool(np.isnan(row["lat"]) or row.get("starts"))
        if np.isnan(row["lat"]):
            continue
        if ended and segment.find("{*}trkpt") is not None:
            segment.addnext(segment := segment.makeelement(segment.tag))
            extensions = None
        point, ended = (
            _child(segment, "trkpt", **{n: _spelled(n, row[n]) for n in WRITTEN[:2]}),
            False,
        )
        if extensions is not None:  # which the schema wants last
            extensions.addprevious(point)
        if np.isfinite(row.get("ele", np.nan)):
            _child(point, "ele").text = _spelled("ele", row["ele"])
        if "time" in row:
            _child(point, "time").text = row["time"]


def _child(parent: Any, name: str, **attributes: str) -> Any:
    return etree.SubElement(parent, etree.QName(etree.QName(parent).namespace, name), attributes)


def _spelled(name: str, value: float) -> str:
    if name == "lon":  # the schema allows -180, but not 180
        value = (round(value, 8) + 180) % 360 - 180
    return f"{value:.{3 if name == 'ele' else 8}f}"


def _write(root: Any, file: BinaryIO) -> None:
    file.write(etree.tostring(root.getroottree(), xml_declaration=True, encoding="UTF-8") + b"\n")
