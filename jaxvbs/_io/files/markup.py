"""Recognise and parse XML, for the readers of GPX and TCX.

The file may come from anywhere. So entities are never expanded, nothing is fetched, and a DOCTYPE
is refused. lxml decodes the bytes, by the encoding that the file declares or the user gives.
"""

import re

from lxml import etree

from .limits import Limit

_XML_START = re.compile(rb"<(\?xml|!--|!DOCTYPE|(\w+:)?gpx|TrainingCenter)", re.IGNORECASE)
_WHITE_SPACE = b" \t\r\n"
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"

_HEAD_BYTES = 1000
"""The first tag must start within so many bytes."""


def is_xml(content: bytes) -> bool:
    # Without its zero bytes, the ASCII in UTF-16 or UTF-32 reads as ASCII.
    head = content[:_HEAD_BYTES].replace(b"\0", b"")
    return bool(_XML_START.match(head.lstrip(_BYTE_ORDER_MARKS + _WHITE_SPACE)))


def parse_xml(content: bytes, encoding: str | None, limit: Limit) -> tuple[str, etree._Element]:
    """Return the root's name, without its namespace, and the root."""
    tags_and_attributes = content.count(b"<") + content.count(b"=")
    limit.check(tags_and_attributes, "With its tags, the file holds")

    # The parser allows no space before the declaration. But to strip single bytes from UTF-16
    # would split a character.
    has_wide_characters = content[1:2] == b"\0"
    if not has_wide_characters:
        content = content.lstrip(_WHITE_SPACE)
    try:
        parser = etree.XMLParser(
            encoding=encoding,
            strip_cdata=False,  # a GPX file is written back as it was
            resolve_entities=False,
            load_dtd=False,
            no_network=True,
        )
        root = etree.fromstring(content, parser)
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except etree.XMLSyntaxError as error:
        raise ValueError(
            f"The file is not sound XML: {error.msg}. Export it again, or if its encoding is not "
            "the one that it declares, give --encoding."
        ) from None
    if root.getroottree().docinfo.doctype:
        raise ValueError("The XML has a DOCTYPE, whose entities are never read. Remove it.")
    return etree.QName(root).localname, root
