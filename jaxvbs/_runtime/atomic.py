"""Writing a file completely or not at all, so that a crash leaves the earlier file in place."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

MOST_LINKS = 40
"""The symbolic links that are followed, as they may form a loop. Linux has the same limit."""

_DESCRIPTOR_FOLDER = re.compile(r"/dev/fd|/proc/\d+(/task/\d+)?/fd")


def is_stream(path: Path) -> bool:
    """Return whether the path is a pipe or a device, or an open descriptor such as /dev/stdout."""
    if path.exists() and not path.is_file():
        return True
    # A descriptor that the shell has redirected to a file resolves to that file. So the links are
    # followed one at a time, to see whether they pass through a folder of descriptors.
    for _ in range(MOST_LINKS):
        folder = path.parent.resolve()
        if _DESCRIPTOR_FOLDER.fullmatch(folder.as_posix()):
            return True
        if not path.is_symlink():
            break
        path = folder / path.readlink()
    return False


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` when the block ends without an error.

    It keeps the permissions of the file that it replaces. A stream must be neither replaced nor
    emptied, so it is appended to.
    """
    if is_stream(path):
        with path.open("ab") as stream:
            yield stream
        return
    target = path.resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
