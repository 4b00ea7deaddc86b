"""Reading text files: their encoding and their delimiter."""

import contextlib
import csv
import io
import itertools
import statistics
from collections.abc import Iterator

import charset_normalizer

from .cells import is_datum, is_missing
from .headers import Row
from .limits import Limit
from .sheet import BATCH, SAMPLE, Sheet, arrange

DELIMITERS = ("\t", ";", ",", "|", " ")
_WHOLE_LINE = "\x1f"  # a delimiter that no line holds

ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
"""Numbers and dates read the same in every code page, so the last two stand for all."""


def read_delimited(
    content: bytes, encoding: str | None, delimiter: str | None, limit: Limit
) -> Sheet:
    text, notes = _decode(content, encoding)
    return read_text(text, delimiter, notes, limit)


def read_text(
    text: str, delimiter: str | None, notes: tuple[str, ...] = (), limit: Limit | None = None
) -> Sheet:
    text = text.removeprefix("\ufeff").rstrip("\x1a")
    if "\0" in text or (text and not any(map(str.isascii, text))):
        raise ValueError("The file is not text. Save it as CSV, TSV or xlsx.")
    if delimiter is None:
        start = text[: 2**18]
        delimiter = max((*DELIMITERS, _WHOLE_LINE), key=lambda mark: _plausibility(start, mark))
    if limit is not None:
        lines = max(text.count("\n"), text.count("\r"))
        head = [
            row
            for _, row in itertools.islice(
                split_rows(text[: 2**20], delimiter, strict=False), SAMPLE
            )
        ]
        limit.check(lines * statistics.median_high(map(len, head or [[]])))
        limit.check(0 if delimiter == " " else text.count(delimiter) / 2)
    rows = split_rows(text, delimiter)
    with contextlib.suppress(ValueError):  # the whole file tells the cause, or has its table later
        first = arrange(list(itertools.islice(rows, BATCH)), delimiter, notes)
        if len(first.names) > 1 and len(first.cells) > SAMPLE:
            return first.followed_by(rows)
    return arrange(list(split_rows(text, delimiter)), delimiter, notes)


def _decode(content: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """The text, and a note if its code page is a guess."""
    if encoding is None:
        # By the library's measure of prose, a table is a mess. No reading is dropped for that.
        readings = charset_normalizer.from_bytes(content, cp_isolation=ENCODINGS, threshold=9)
        # Sound UTF-8 is seldom so by chance, though its symbols may look less like prose.
        best = max(readings, key=lambda text: text.encoding == "utf_8" and 0 not in content)
        note = f"the file was read as {best.encoding}; if its text looks wrong, give --encoding"
        return str(best), () if best.encoding.startswith("utf") else (note,)
    try:
        return content.decode(encoding), ()
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"The file is not {encoding}: {error}. Give --encoding.") from None


def split_rows(text: str, delimiter: str, *, strict: bool = True, first: int = 1) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(
        lines, delimiter=delimiter, skipinitialspace=delimiter == " ", strict=strict
    )
    start = first
    try:
        for row in reader:
            yield start, row
            start = reader.line_num + first
    except csv.Error as error:
        raise ValueError(f"Row {start} is not valid CSV: {error}. Check its quotes.") from None


def _plausibility(head: str, delimiter: str) -> float:
    """How well a delimiter splits the file into equal rows, of numbers and times."""
    try:
        lines = itertools.islice(split_rows(head, delimiter, strict=False), SAMPLE)
        rows = [[cell.strip() for cell in row] for _, row in lines if any(row)]
    except ValueError:
        return 0
    numeric = [row for row in rows if any(map(is_datum, row))]
    if not numeric:
        return 0
    width = statistics.mode(map(len, numeric))
    table = [row for row in numeric if len(row) == width]
    above = rows[max(0, rows.index(table[0]) - 1)]
    # One column of decimal commas looks like two of whole numbers; only a header tells.
    if width == 1 and (delimiter != _WHOLE_LINE or "," in above[0]):
        return 0
    understood = sum(is_datum(cell) or is_missing(cell) for row in table for cell in row) / width
    fits_header = len(above) == width and not any(map(is_datum, above))
    return (understood + fits_header * len(table)) / len(rows)
