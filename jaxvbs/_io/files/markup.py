"""Recognise and parse XML, for the readers of GPX and TCX.

The file may come from anywhere. So entities are never expanded, nothing is fetched, and a DOCTYPE
is refused. lxml decodes the bytes, by the encoding that the file declares or the user gives.
"""

import re

from lxml import etree

from .decoding import encoding_errors_explained
from .limits import Limit

_XML_START = re.compile(rb"<(\?xml|!--|!DOCTYPE|(\w+:)?gpx|TrainingCenter)", re.IGNORECASE)
_NOT_VISIBLE_ASCII = re.compile(rb"[^!-~]")
_SPACE_BEFORE_DECLARATION = re.compile(rb"\A\s+(?=<\?xml)")

_HEAD_BYTES = 1000
"""The first tag must start within so many bytes."""


def is_xml(content: bytes) -> bool:
    """Return whether the first visible ASCII is a known tag, which takes no decoding to tell."""
    return bool(_XML_START.match(_NOT_VISIBLE_ASCII.sub(b"", content[:_HEAD_BYTES])))


def parse_xml(content: bytes, encoding: str | None, limit: Limit) -> tuple[str, etree._Element]:
    """Return the root's name, without its namespace, and the root."""
    tags_and_attributes = content.count(b"<") + content.count(b"=")
    limit.check(tags_and_attributes, "With its tags, the file holds")

    content = _SPACE_BEFORE_DECLARATION.sub(b"", content)  # the parser allows none
    with encoding_errors_explained(encoding):
        parser = etree.XMLParser(
            encoding=encoding,
            strip_cdata=False,  # a GPX file is written back as it was
            resolve_entities=False,
            load_dtd=False,
            no_network=True,
        )
    try:
        root = etree.fromstring(content, parser)
    except etree.XMLSyntaxError as error:
        raise ValueError(
            f"The file is not sound XML: {error.msg}. Export it again, or if its encoding is not "
            "the one that it declares, give --encoding."
        ) from None
    if root.getroottree().docinfo.doctype:
        raise ValueError("The XML has a DOCTYPE, whose entities are never read. Remove it.")
    return etree.QName(root).localname, root
