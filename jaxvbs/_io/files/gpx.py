"""GPX. A file that was read is edited in place, so all that is not smoothed stays as it was."""

import re
from collections.abc import Iterable, Sequence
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


def is_xml(content: bytes) -> bool:
    head = content[:1000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(re.match(rb"<(\?xml|!--|!DOCTYPE|(\w+:)?gpx)", head, re.IGNORECASE))


def read_gpx(content: bytes, encoding: str | None) -> Sheet:
    """One row for each track point, under its line's number."""
    root = _parsed(content, encoding)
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
    return Sheet(cells, True, None, document=Document(root, points))


def _parsed(content: bytes, encoding: str | None) -> Any:
    options = {"resolve_entities": False, "load_dtd": False, "no_network": True}
    try:
        parser = etree.XMLParser(encoding=encoding, strip_cdata=False, **options)
        root = etree.fromstring(
            content.lstrip(b" \t\r\n") if content[1:2] != b"\0" else content, parser
        )
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except etree.XMLSyntaxError as error:
        raise ValueError(
            f"The file is not sound XML: {error.msg}. Export it again, or if its encoding is not "
            "the one that it declares, give --encoding."
        ) from None
    if root.getroottree().docinfo.doctype:
        raise ValueError("The XML has a DOCTYPE, whose entities are never read. Remove it.")
    if (kind := etree.QName(root).localname) != "gpx":
        raise ValueError(f"The file is XML with the root <{kind}>, not <gpx>. Export it as GPX.")
    return root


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

    def write(self, smoothed: pd.DataFrame, file: BinaryIO) -> None:
        """A point keeps what it has no smoothed value for, and gains no element."""
        for name, column in smoothed.items():
            for point, value in zip(self._points, column.to_numpy(float), strict=True):
                if np.isnan(value):
                    continue
                if name != "ele":
                    point.set(name, _spelled(str(name), value))
                elif (element := point.find("{*}ele")) is not None:
                    element.text = _spelled("ele", value)
        _write(self._root, file)


def write_tracks(tracks: Iterable[tuple[str, pd.DataFrame]], file: BinaryIO) -> None:
    """A new file, from columns named as in GPX. An empty row ends a segment."""
    root = etree.Element(_tag("gpx"), version="1.1", creator="jaxvbs", nsmap={None: NAMESPACE})
    for name, table in tracks:
        track, segment = etree.SubElement(root, _tag("trk")), None
        if name:
            etree.SubElement(track, _tag("name")).text = NOT_XML.sub("\ufffd", name)
        for row in table.to_dict("records"):
            if np.isnan(row["lat"]) or row.get("starts"):
                segment = None
            if not np.isnan(row["lat"]):
                segment = etree.SubElement(track, _tag("trkseg")) if segment is None else segment
                _add_point(segment, row)
    etree.indent(root)
    _write(root, file)


def _add_point(segment: Any, row: dict[Any, Any]) -> None:
    place: Sequence[str] = WRITTEN[:2]
    point = etree.SubElement(segment, _tag("trkpt"), {n: _spelled(n, row[n]) for n in place})
    if np.isfinite(row.get("ele", np.nan)):
        etree.SubElement(point, _tag("ele")).text = _spelled("ele", row["ele"])
    if "time" in row:
        etree.SubElement(point, _tag("time")).text = row["time"]


def _spelled(name: str, value: float) -> str:
    if name == "lon":  # the schema allows -180, but not 180
        value = (round(value, 8) + 180) % 360 - 180
    return f"{value:.{3 if name == 'ele' else 8}f}"


def _tag(name: str) -> str:
    return f"{{{NAMESPACE}}}{name}"


def _write(root: Any, file: BinaryIO) -> None:
    file.write(etree.tostring(root.getroottree(), xml_declaration=True, encoding="UTF-8") + b"\n")
