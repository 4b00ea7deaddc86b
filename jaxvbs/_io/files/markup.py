"""XML, with its entities off."""

import re
from typing import Any

from lxml import etree

from .limits import Limit


def is_xml(content: bytes) -> bool:
    head = content[:1000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(re.match(rb"<(\?xml|!--|!DOCTYPE|(\w+:)?gpx|TrainingCenter)", head, re.IGNORECASE))


def parsed(content: bytes, encoding: str | None, limit: Limit) -> tuple[str, Any]:
    """The name of the root, and the root."""
    limit.check(content.count(b"<") + content.count(b"="), "With its tags, the file holds")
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
    return etree.QName(root).localname, root
