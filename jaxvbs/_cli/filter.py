"""`jaxvbs filter`: filter the rows of standard input, and write each result once it is known.

The first row of numbers settles the columns and their formats. A later row that cannot be used is
named on standard error and skipped, and the command then fails once the input has ended.
docs/live.md describes it.
"""

import argparse
import sys

from .._io.files.reading import ColumnPlaces, choose_columns
from .._io.files.stream import Reader, bursts, opening
from .._io.files.writing import append_rows
from .._io.tables.live import LiveTable


def run(arguments: argparse.Namespace) -> None:
    # A burst holds the lines that have arrived since the last one.
    all_bursts = bursts(sys.stdin.buffer, arguments.encoding)  # type: ignore[arg-type]
    head, row_bursts = opening(all_bursts, arguments.delimiter)
    layout = choose_columns(head, arguments.time, arguments.columns)
    reader = Reader(head, layout, arguments.decimal, arguments.date_order)
    _announce_columns(head.names, layout)

    skipped_count = 0

    def report_skipped(message: str) -> None:
        nonlocal skipped_count
        skipped_count += 1
        print(f"jaxvbs: skipped: {message}", file=sys.stderr)

    table = LiveTable(head.names, layout.values, arguments.lag, reader.clock.period, report_skipped)
    append_rows(table.release(), header=True)
    try:
        for lines in row_bursts:
            for data in reader.read(lines, report_skipped):
                times = data.times if layout.clocks else None
                table.take(data.cells, times, data.values)
            append_rows(table.release())
    except (KeyboardInterrupt, ValueError):
        # The rows that still wait for their lag would otherwise be lost.
        append_rows(table.release(everything=True))
        raise
    append_rows(table.release(everything=True))
    if skipped_count:
        raise ValueError(f"{skipped_count} of the rows could not be used. Each is named above.")


def _announce_columns(names: list[str], layout: ColumnPlaces) -> None:
    time_names = " and ".join(names[column] for column in layout.clocks) or "the row number"
    value_names = ", ".join(names[column] for column in layout.values)
    print(f"jaxvbs: filtering {value_names} against {time_names}", file=sys.stderr)
