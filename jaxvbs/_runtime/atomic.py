"""Writing a file completely or not at all."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def is_stream(path: Path) -> bool:
    """Whether the path is a pipe or a device, or an open descriptor such as /dev/stdout."""
    if path.exists() and not path.is_file():
        return True
    for _ in range(40):  # links may form a loop
        folder = path.parent.resolve()
        if re.fullmatch(r"/dev/fd|/proc/\d+(/task/\d+)?/fd", folder.as_posix()):
            return True
        if not path.is_symlink():
            break
        path = folder / path.readlink()
    return False


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends without an error."""
    if is_stream(path):  # it must be neither replaced nor emptied
        with path.open("ab") as stream:
            yield stream
        return
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
