"""`jaxvbs filter`."""

import argparse
import sys

from .._io.files.reading import layout_of
from .._io.files.stream import Reader, bursts, opening
from .._io.files.writing import append_rows
from .._io.tables.live import LiveTable


def run(arguments: argparse.Namespace) -> None:
    arriving = bursts(sys.stdin.buffer, arguments.encoding)  # type: ignore[arg-type]
    first, arriving = opening(arriving, arguments.delimiter)
    layout = layout_of(first, arguments.time, arguments.columns)
    reader = Reader(first, layout, arguments.decimal, arguments.date_order)
    clock = " and ".join(first.names[i] for i in layout.clocks) or "the row number"
    names = ", ".join(first.names[i] for i in layout.values)
    print(f"jaxvbs: filtering {names} against {clock}", file=sys.stderr)
    skipped = 0

    def report(message: str) -> None:
        nonlocal skipped
        skipped += 1
        print(f"jaxvbs: skipped: {message}", file=sys.stderr)

    table = LiveTable(first.names, layout.values, arguments.lag, reader.clock.period, report)
    append_rows(table.release(), header=True)
    try:
        for lines in arriving:
            for data in reader.read(lines, report):
                table.take(data.cells, data.times if layout.clocks else None, data.values)
            append_rows(table.release())
    except (KeyboardInterrupt, ValueError):
        append_rows(table.release(everything=True))
        raise
    append_rows(table.release(everything=True))
    if skipped:
        raise ValueError(f"{skipped} of the rows could not be used. Each is named above.")
