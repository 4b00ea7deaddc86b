"""The limit on a file. It counts cells, as the work and the memory follow those."""

from typing import Any, NamedTuple

MAX_CELLS = 10_000_000

BYTES_PER_CELL = 50
"""A file may also hold only so many bytes for each cell that is allowed, once it is unpacked."""


class Limit(NamedTuple):
    cells: int = MAX_CELLS

    def check(self, cells: float, what: str = "The file holds") -> None:
        if cells > self.cells:
            raise ValueError(
                f"{what} more than the limit of {self.cells:,} cells. Split the work, or raise "
                "--max-cells if you have the memory."
            )

    def check_bytes(self, size: int) -> None:
        if size > (most := BYTES_PER_CELL * self.cells):
            raise ValueError(
                f"The file holds more than the limit of {most / 1e6:g} MB. Split it, or raise "
                f"--max-cells, which allows {BYTES_PER_CELL} bytes for each."
            )

    def read(self, file: Any) -> bytes:
        pieces, size = [], 0
        while piece := file.read(2**24):
            self.check_bytes(size := size + len(piece))
            pieces.append(piece)
        return b"".join(pieces)
