"""Read CSV and other text tables into a `Sheet`, and find their delimiter."""

import contextlib
import csv
import io
import itertools
import statistics
from collections.abc import Iterator

from .cells import is_datum, is_missing
from .decoding import decode, guess_encoding
from .limits import Limit
from .sheet import BATCH, SAMPLE_ROWS, Sheet, sheet_from_rows

_WHOLE_LINE = "\x1f"
"""A delimiter that no line holds. It stands for a table of one column."""

_DELIMITERS = ("\t", ";", ",", "|", " ", _WHOLE_LINE)
"""The delimiters that are tried. The first wins a tie."""

_CHARACTERS_FOR_DELIMITER = 2**18
"""Each delimiter is tried on no more of the text than this, which bounds the cost of long lines."""

_CHARACTERS_FOR_WIDTH = 2**20
"""The number of columns, for the limit, is estimated from no more of the text than this."""

_DOS_END_OF_FILE = "\x1a"


def read_delimited(
    content: bytes, encoding: str | None, delimiter: str | None, limit: Limit
) -> Sheet:
    """Return the table in a text file. An encoding or a delimiter that is None is guessed."""
    notes: tuple[str, ...] = ()
    if encoding is None:
        encoding = guess_encoding(content)
        if not encoding.startswith("utf"):
            notes = (f"the file was read as {encoding}; if its text looks wrong, give --encoding",)
    return read_text(decode(content, encoding), delimiter, notes, limit)


def read_text(
    text: str, delimiter: str | None, notes: tuple[str, ...] = (), limit: Limit | None = None
) -> Sheet:
    """Return the table in the text. The `notes` for the user pass into the sheet."""
    text = text.rstrip(_DOS_END_OF_FILE)
    if "\0" in text or (text and not any(map(str.isascii, text))):
        raise ValueError("The file is not text. Save it as CSV, TSV or xlsx.")
    if delimiter is None:
        head = text[:_CHARACTERS_FOR_DELIMITER]
        delimiter = max(_DELIMITERS, key=lambda candidate: _plausibility(head, candidate))
    if limit is not None:
        _check_size(text, delimiter, limit)

    # To save memory, the first batch of rows settles the layout and the others follow in batches.
    # After an error all rows are read at once: that tells the cause, or finds a table further down.
    rows = split_rows(text, delimiter)
    with contextlib.suppress(ValueError):
        first_batch = sheet_from_rows(list(itertools.islice(rows, BATCH)), delimiter, notes)
        if len(first_batch.names) > 1 and len(first_batch.cells) > SAMPLE_ROWS:
            return first_batch.followed_by(rows)
    return sheet_from_rows(list(split_rows(text, delimiter)), delimiter, notes)


def split_rows(
    text: str, delimiter: str, *, strict: bool = True, first_number: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's cells, with the number of the line that the row starts in.

    A space as the delimiter stands for any run of spaces and tabs. `strict` refuses bad quotes.
    """
    is_spaced = delimiter == " "
    lines: Iterator[str] = io.StringIO(text, newline="")
    if is_spaced:
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=is_spaced, strict=strict)
    number = first_number
    try:
        for cells in reader:
            yield number, cells
            number = first_number + reader.line_num  # a quoted cell may hold line ends
    except csv.Error as error:
        raise ValueError(f"Row {number} is not valid CSV: {error}. Check its quotes.") from None


def _first_rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Return a sample of rows. The text may be cut inside a quote, so quotes are not checked."""
    return list(itertools.islice(split_rows(text, delimiter, strict=False), SAMPLE_ROWS))


def _check_size(text: str, delimiter: str, limit: Limit) -> None:
    """Refuse a text that holds too many cells, by estimates that need not split all of it."""
    line_count = max(text.count("\n"), text.count("\r"))
    widths = [len(cells) for _, cells in _first_rows(text[:_CHARACTERS_FOR_WIDTH], delimiter)]
    limit.check(line_count * statistics.median_high(widths or [0]))
    if delimiter != " ":
        # Later rows may be wider than the first. Halving leaves room for delimiters in quotes.
        limit.check(text.count(delimiter) / 2)


def _plausibility(head: str, delimiter: str) -> float:
    """Return how well a delimiter splits the text into equal rows of numbers and times, 0 to 2.

    The table is taken to be the rows that hold data and have the commonest width. Each scores the
    share of its cells that are data or missing, and one more if a header of that width stands above
    the table. The sum is divided by the count of all rows.
    """
    try:
        sample = _first_rows(head, delimiter)
    except ValueError:
        return 0
    rows = [[cell.strip() for cell in cells] for _, cells in sample if any(cells)]
    data_rows = [row for row in rows if any(map(is_datum, row))]
    if not data_rows:
        return 0
    width = statistics.mode(map(len, data_rows))
    table = [row for row in data_rows if len(row) == width]
    row_above = rows[max(0, rows.index(table[0]) - 1)]
    # One column of decimal commas looks like two of whole numbers; only a header tells.
    if width == 1 and (delimiter != _WHOLE_LINE or "," in row_above[0]):
        return 0

    understood_cells = sum(is_datum(cell) or is_missing(cell) for row in table for cell in row)
    score = understood_cells / width
    has_header = len(row_above) == width and not any(map(is_datum, row_above))
    if has_header:
        score += len(table)
    return score / len(rows)
