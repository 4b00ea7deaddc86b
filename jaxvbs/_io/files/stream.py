"""Reading a table whose rows are still arriving. They are parsed as those of a file are."""

import codecs
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterator

from .delimited import read_text, split_rows
from .reading import ColumnPlaces, Measurements, measurements
from .sheet import SAMPLE, Sheet

LONGEST_LINE = 2**16

Lines = list[tuple[int, str]]
"""Each with its number."""


def bursts(source: io.BufferedIOBase, encoding: str | None) -> Iterator[Lines]:
    """All whole lines that have arrived, without waiting for more."""
    try:
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("replace")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    numbers, rest, after_return, begun = itertools.count(1), "", False, False
    while content := source.read1(LONGEST_LINE):
        text = decoder.decode(content)
        if not begun and text[:100].count("\0") > len(text[:100]) / 4:
            raise ValueError("The input is not UTF-8 text. Give --encoding, or convert it to CSV.")
        # A line is whole at its carriage return, whether or not a line feed follows.
        *lines, rest = re.split("\r\n|\r|\n", rest + text.removeprefix("\n" * after_return))
        after_return = text.endswith("\r") if text else after_return
        if lines:
            begun = True
            yield [(next(numbers), line) for line in lines]
        rest = rest[: LONGEST_LINE + 1]  # enough to refuse it by
        if not begun and len(rest) > LONGEST_LINE:
            raise ValueError(f"Row 1 has no end within {LONGEST_LINE:,} characters.")
    if rest:
        yield [(next(numbers), rest)]


def opening(arriving: Iterator[Lines], delimiter: str | None) -> tuple[Sheet, Iterator[Lines]]:
    """The table as far as its first row of numbers, and the lines from that row on."""
    head = ""
    for burst in arriving:
        for index, (number, line) in enumerate(burst):
            head += "\n" if "\0" in line else f"{line}\n"
            try:
                if not line.startswith("#"):
                    return read_text(head, delimiter), itertools.chain([burst[index:]], arriving)
            except ValueError as error:
                if number >= SAMPLE or "no rows of numbers" not in str(error):
                    raise
    raise ValueError("The input has no rows of numbers.")


class Reader:
    """Parses later lines by what the first row settled. Times count from that row."""

    def __init__(
        self, first: Sheet, layout: ColumnPlaces, decimal: str | None, date_order: str | None
    ) -> None:
        self._first = first
        self._parse = lambda sheet: measurements(
            sheet, layout, decimal=decimal, date_order=date_order, live=True
        )
        self.clock = self._parse(first).clock

    def read(self, lines: Lines, report: Callable[[str], None]) -> Iterator[Measurements]:
        """A bad line is reported, and spares the others."""
        try:
            parsed = self._all(lines)
        except ValueError as error:
            if len(lines) == 1:
                report(str(error))
                return
            for half in (lines[: len(lines) // 2], lines[len(lines) // 2 :]):
                yield from self.read(half, report)
        else:
            yield parsed

    def _all(self, lines: Lines) -> Measurements:
        delimiter = str(self._first.delimiter)
        for number, line in lines:
            if len(line) > LONGEST_LINE or "\0" in line:
                raise ValueError(f"Row {number} is too long, or is not text.")
        rows = [row for n, line in lines for row in split_rows(line, delimiter, first=n)]
        # The first row stands under the number 0, as it also comes again among the lines.
        first = dataclasses.replace(self._first, cells=self._first.cells.set_axis([0]))
        data = self._parse(first.followed_by(rows))
        if data.clock.kind != self.clock.kind:
            raise ValueError(f"Row {lines[0][0]} has a time unlike the first row's.")
        times = data.times[1:] - data.times[0]
        return data._replace(cells=data.cells.iloc[1:], times=times, values=data.values[1:])
