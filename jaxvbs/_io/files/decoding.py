"""Turn bytes into text, for tables, NMEA logs and streams. lxml decodes XML by itself."""

import codecs
import contextlib
import math
from collections.abc import Iterable, Iterator

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
"""Numbers and dates read the same in every code page, so the last two stand for all."""

_BYTE_ORDER_MARK = "\ufeff"  # most of Python's codecs leave it in the text


def guess_encoding(content: bytes) -> str:
    """Return the encoding of a text file. There always is one, as Latin-1 fits any bytes."""
    # Any finite threshold may drop a reading for being unlike prose, as a table is.
    readings = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    # They are ranked as prose, which misplaces a short UTF-8 table that is rich in ° or µ.
    return max(readings, key=lambda x: x.encoding == "utf_8" and 0 not in content).encoding


def decode(content: bytes, encoding: str, errors: str = "strict") -> str:
    with encoding_errors_explained(encoding):
        return content.decode(encoding, errors).removeprefix(_BYTE_ORDER_MARK)


def decode_stream(chunks: Iterable[bytes], encoding: str) -> Iterator[str]:
    """Yield the text of each chunk as it arrives. Bad bytes become U+FFFD."""
    with encoding_errors_explained(encoding):
        for text in codecs.iterdecode(chunks, encoding, "replace"):
            yield text.removeprefix(_BYTE_ORDER_MARK)


@contextlib.contextmanager
def encoding_errors_explained(encoding: str | None) -> Iterator[None]:
    try:
        yield
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise ValueError(f"The file is not {encoding}: {error}. Give --encoding.") from None
