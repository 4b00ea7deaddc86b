"""Read the track points of a GPX file into a `Sheet`, and write points as GPX.

A file that was read is edited in place, as a `Document`, so all that is not smoothed stays as it
was. `write_tracks` makes a new file. `gpx_output.py` prepares the points for both.

In lxml's searches, `{*}` matches any namespace, and so any version of GPX.
"""

from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
import pandas as pd
from jaxtyping import Int
from lxml import etree

from .cells import NOT_XML, PLAIN_NUMBER
from .sheet import Sheet

NAMESPACE = "http://www.topografix.com/GPX/1/1"

TRACK = "track"
"""The name of the sheet's column that holds each point's track."""

SEGMENT = "segment"
"""The name of the column that holds the number of each point's segment, within its track."""

COORDINATES = ("lat", "lon", "ele")
"""The columns that go back into the file. The first two are attributes, and the last an element."""

_DEGREE_DECIMALS = 8  # about a millimetre
_METRE_DECIMALS = 3


def read_gpx(root: etree._Element) -> Sheet:
    """Return a sheet with one row for each track point, numbered from 1 in the file's order."""
    rows: list[dict[str, object]] = []
    points: list[etree._Element] = []
    track_names: set[str] = set()
    for track_number, track in enumerate(root.iterfind("{*}trk"), 1):
        name = (track.findtext("{*}name") or "").strip() or str(track_number)
        while name in track_names:
            name += f" ({track_number})"
        track_names.add(name)
        for segment_number, segment in enumerate(track.iterfind("{*}trkseg"), 1):
            for point in segment.findall("{*}trkpt"):
                points.append(point)
                rows.append({TRACK: name, SEGMENT: segment_number, **_cells_of_point(point)})
    if not rows:
        raise ValueError("The GPX file has no track points. Routes and waypoints are not smoothed.")

    blank_row = {column: "" for row in rows for column in row}
    index = pd.RangeIndex(1, len(rows) + 1)
    cells = pd.DataFrame([blank_row | row for row in rows], index=index, dtype=object)
    if "time" in cells:
        _mark_bare_times_as_utc(cells)
    document = Document(root, points)
    return Sheet(cells, has_header=True, delimiter=None, document=document, units={"ele": "m"})


def _cells_of_point(point: etree._Element) -> dict[str, float | str]:
    """Return a point's place, and the text of each innermost element, those of extensions too."""
    if point.get("lat") is None or point.get("lon") is None:
        raise ValueError(f"The track point in line {point.sourceline} has no lat or no lon.")
    texts = {"lat": point.get("lat"), "lon": point.get("lon")}
    for element in point.iterdescendants("{*}*"):
        if len(element) == 0 and element.text and element.text.strip():
            local_name = element.tag.rpartition("}")[2]
            texts.setdefault(local_name, element.text.strip())
    return {
        name: float(text) if PLAIN_NUMBER.fullmatch(text) else text
        for name, text in texts.items()
        if name not in (TRACK, SEGMENT)
    }


def _mark_bare_times_as_utc(cells: pd.DataFrame) -> None:
    """Add a Z to the times that have no zone, if others have one.

    GPX is in UTC, whether or not a time says so, and a column that mixes both would be refused.
    """
    times = cells["time"].astype(str)
    is_bare = times.str.fullmatch(r".*T[\d:.]+")
    if not is_bare[times != ""].all():
        cells["time"] = times.where(~is_bare, times + "Z").astype(object)


class Document:
    """A GPX file that was read, and its track points in the order of the sheet's rows."""

    def __init__(self, root: etree._Element, points: list[etree._Element]) -> None:
        self._root = root
        self._points = points

    def set_coordinates(self, smoothed: pd.DataFrame) -> None:
        """Move the points to their `smoothed` coordinates, which have one row for each.

        A point keeps what it has no smoothed value for, and gains no element.
        """
        for name, column in smoothed.items():
            for point, value in zip(self._points, column.to_numpy(float), strict=True):
                if np.isnan(value):
                    continue
                if name != "ele":
                    point.set(name, _coordinate_as_text(str(name), value))
                    continue
                elevation = point.find("{*}ele")
                if elevation is not None:
                    elevation.text = _coordinate_as_text("ele", value)

    def add_points(
        self, rows: Int[np.ndarray, " rows"], points: pd.DataFrame, *, replace: bool
    ) -> None:
        """Add points to the segment of the last of these rows. `replace` removes the rows' own."""
        segment = self._points[rows.max()].getparent()
        if replace:
            for row in rows:
                old_point = self._points[row]
                old_point.getparent().remove(old_point)
        _append_points(segment, points)

    def write(self, file: BinaryIO) -> None:
        self._update_bounds()
        _write_xml(self._root, file)

    def _update_bounds(self) -> None:
        """Make any bounds that the file states fit its points, of tracks, routes and waypoints."""
        for bounds in self._root.iter("{*}bounds"):
            points = self._root.iter("{*}trkpt", "{*}rtept", "{*}wpt")
            places = pd.DataFrame([dict(point.attrib) for point in points], columns=["lat", "lon"])
            for name, degrees in places.apply(pd.to_numeric, errors="coerce").items():
                bounds.set(f"min{name}", f"{degrees.min():.{_DEGREE_DECIMALS}f}")
                bounds.set(f"max{name}", f"{degrees.max():.{_DEGREE_DECIMALS}f}")


def write_tracks(tracks: Iterable[tuple[str, pd.DataFrame]], file: BinaryIO) -> None:
    """Write a new GPX file, from each track's name and points. See `_append_points`."""
    root = etree.Element(
        f"{{{NAMESPACE}}}gpx", version="1.1", creator="jaxvbs", nsmap={None: NAMESPACE}
    )
    for name, points in tracks:
        track = _add_child(root, "trk")
        if name:
            _add_child(track, "name").text = NOT_XML.sub("\ufffd", name)
        _append_points(_add_child(track, "trkseg"), points)
    etree.indent(root)
    _write_xml(root, file)


def _append_points(segment: etree._Element, points: pd.DataFrame) -> None:
    """Append points, from the columns `lat` and `lon`, and any `ele`, `time` and `starts_segment`.

    A new segment begins after a row that has no place, and at a row whose `starts_segment` is true.
    """
    extensions = segment.find("{*}extensions")
    has_ended = False
    for row in points.to_dict("records"):
        if np.isnan(row["lat"]):
            has_ended = True
            continue
        if (has_ended or row.get("starts_segment")) and segment.find("{*}trkpt") is not None:
            next_segment = segment.makeelement(segment.tag)
            segment.addnext(next_segment)
            segment = next_segment
            extensions = None
        has_ended = False

        latitude = _coordinate_as_text("lat", row["lat"])
        longitude = _coordinate_as_text("lon", row["lon"])
        point = _add_child(segment, "trkpt", lat=latitude, lon=longitude)
        if extensions is not None:  # the schema wants them last in their segment
            extensions.addprevious(point)
        if np.isfinite(row.get("ele", np.nan)):
            _add_child(point, "ele").text = _coordinate_as_text("ele", row["ele"])
        if "time" in row:
            _add_child(point, "time").text = row["time"]


def _add_child(parent: etree._Element, name: str, **attributes: str) -> etree._Element:
    """Append an element in its parent's namespace, and return it."""
    namespace = etree.QName(parent).namespace
    return etree.SubElement(parent, etree.QName(namespace, name), attributes)


def _coordinate_as_text(name: str, value: float) -> str:
    if name == "lon":  # the schema allows -180, but not 180
        value = (round(value, _DEGREE_DECIMALS) + 180) % 360 - 180
    decimals = _METRE_DECIMALS if name == "ele" else _DEGREE_DECIMALS
    return f"{value:.{decimals}f}"


def _write_xml(root: etree._Element, file: BinaryIO) -> None:
    file.write(etree.tostring(root.getroottree(), xml_declaration=True, encoding="UTF-8") + b"\n")
