"""The limit on a file's size, which --max-cells sets.

It counts cells, as the work and the memory follow those. Each reader checks it as early as it can,
often on an estimate, so that a small file that expands to a huge table is refused unread.
"""

import io
from typing import IO, NamedTuple

MAX_CELLS = 10_000_000
"""The default. docs/performance.md says how much memory a track of this size needs."""

BYTES_PER_CELL = 50
"""A file may also hold only so many bytes for each cell that is allowed, once it is unpacked."""

_CHUNK_BYTES = 2**24
"""So much is read between two checks, and so at most this much beyond the limit."""


class Limit(NamedTuple):
    cells: int = MAX_CELLS

    def check(self, cells: float, what: str = "The file holds") -> None:
        """Refuse more cells than the limit, with a message that starts with `what`."""
        if cells > self.cells:
            raise ValueError(
                f"{what} more than the limit of {self.cells:,} cells. Split the work, or raise "
                "--max-cells if you have the memory."
            )

    def check_bytes(self, size: int) -> None:
        max_bytes = BYTES_PER_CELL * self.cells
        if size > max_bytes:
            raise ValueError(
                f"The file holds more than the limit of {max_bytes / 1e6:g} MB. Split it, or raise "
                f"--max-cells, which allows {BYTES_PER_CELL} bytes for each."
            )

    def read(self, file: IO[bytes] | io.BufferedIOBase) -> bytes:
        """Return all of a file's content, or raise as soon as it exceeds the limit."""
        chunks = []
        size = 0
        while chunk := file.read(_CHUNK_BYTES):
            size += len(chunk)
            self.check_bytes(size)
            chunks.append(chunk)
        return b"".join(chunks)
