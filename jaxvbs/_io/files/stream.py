"""Read a text table whose rows are still arriving, for `jaxvbs filter`.

`bursts` yields the lines as they come, `opening` takes those that settle the table's layout, and a
`Reader` parses the later ones. They are parsed by the same code as a file's rows.
"""

import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterator

from .decoding import decode_stream
from .delimited import read_text, split_rows
from .headers import Row
from .reading import ColumnPlaces, Measurements, measurements
from .sheet import NO_ROWS_OF_NUMBERS, SAMPLE_ROWS, Sheet

LONGEST_LINE = 2**16
"""A line of more characters is refused, so that input with no line ends cannot fill the memory."""

_NO_TABLE = "The input has no rows of numbers. If it is not UTF-8, give --encoding."

Lines = list[tuple[int, str]]
"""Lines of text without their ends, each with its number."""


def bursts(source: io.BufferedIOBase, encoding: str | None) -> Iterator[Lines]:
    """Yield all whole lines that have arrived, without waiting for more.

    A stream cannot be read ahead to guess its encoding, so that is UTF-8 unless it is given. Bad
    bytes become U+FFFD, and spoil only their own cell.
    """
    line_numbers = itertools.count(1)
    unfinished_line = ""
    is_after_return = False
    has_begun = False
    chunks = iter(lambda: source.read1(LONGEST_LINE), b"")
    for text in decode_stream(chunks, encoding or "utf-8"):
        # A line is whole at its carriage return. Its line feed may come in the next read.
        new_text = text.removeprefix("\n") if is_after_return else text
        is_after_return = text.endswith("\r")
        *lines, unfinished_line = re.split("\r\n|\r|\n", unfinished_line + new_text)
        if lines:
            has_begun = True
            yield [(next(line_numbers), line) for line in lines]

        unfinished_line = unfinished_line[: LONGEST_LINE + 1]  # enough to refuse it by
        if not has_begun and len(unfinished_line) > LONGEST_LINE:
            raise ValueError(f"Row 1 has no end within {LONGEST_LINE:,} characters.")
    if unfinished_line:
        yield [(next(line_numbers), unfinished_line)]


def opening(arriving: Iterator[Lines], delimiter: str | None) -> tuple[Sheet, Iterator[Lines]]:
    """Return the table as far as its first row of numbers, and the lines from that row on."""
    head = ""
    for burst in arriving:
        for position, (number, line) in enumerate(burst):
            # A line that is not text is left empty, so that the others keep their numbers.
            head += "\n" if "\0" in line else f"{line}\n"
            if line.startswith("#"):
                continue
            try:
                sheet = read_text(head, delimiter)
            except ValueError as error:
                if str(error) != NO_ROWS_OF_NUMBERS:
                    raise
                if number >= SAMPLE_ROWS:
                    raise ValueError(_NO_TABLE) from None
            else:
                return sheet, itertools.chain([burst[position:]], arriving)
    raise ValueError(_NO_TABLE)


class Reader:
    """Parses later lines by what the first row settled. Times count from that row."""

    def __init__(
        self, first: Sheet, layout: ColumnPlaces, decimal: str | None, date_order: str | None
    ) -> None:
        self._first = first
        self._layout = layout
        self._decimal = decimal
        self._date_order = date_order
        self.clock = self._parse_sheet(first).clock

    def read(self, lines: Lines, report: Callable[[str], None]) -> Iterator[Measurements]:
        """Yield the measurements in the good lines, in order, and `report` each bad line.

        The lines are parsed together. If that fails they are halved, down to single lines.
        """
        try:
            data = self._parse_lines(lines)
        except ValueError as error:
            if len(lines) == 1:
                report(str(error))
                return
            middle = len(lines) // 2
            yield from self.read(lines[:middle], report)
            yield from self.read(lines[middle:], report)
        else:
            yield data

    def _parse_sheet(self, sheet: Sheet) -> Measurements:
        return measurements(
            sheet, self._layout, decimal=self._decimal, date_order=self._date_order, live=True
        )

    def _parse_lines(self, lines: Lines) -> Measurements:
        """Parse the lines under the table's first row, which gives their times a common origin.

        That row is then dropped from the cells, the times and the values, which are all that the
        live filter reads.
        """
        for number, line in lines:
            if len(line) > LONGEST_LINE or "\0" in line:
                raise ValueError(f"Row {number} is too long, or is not text.")
        delimiter = str(self._first.delimiter)
        rows: list[Row] = []
        for number, line in lines:
            rows.extend(split_rows(line, delimiter, first_number=number))

        # The first row stands under the number 0, as it also comes again among the lines.
        first = dataclasses.replace(self._first, cells=self._first.cells.set_axis([0]))
        data = self._parse_sheet(first.followed_by(rows))
        if data.clock.kind != self.clock.kind:
            first_number, _ = lines[0]
            raise ValueError(f"Row {first_number} has a time unlike the first row's.")
        times = data.times[1:] - data.times[0]
        return data._replace(cells=data.cells.iloc[1:], times=times, values=data.values[1:])
