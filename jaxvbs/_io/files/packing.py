"""Compressed files. The limit counts what they expand to."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from .limits import Limit

_READERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_ZIP = b"PK\x03\x04"
_DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError


def unpacked(content: bytes, limit: Limit) -> bytes:
    """A workbook is a zip file too. It is measured, and stays as it is."""
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError("The file is compressed with zstd. Unpack it, or use gzip, bzip2 or xz.")
    try:
        for mark, reader in _READERS.items():
            if content.startswith(mark):
                with reader(io.BytesIO(content)) as file:
                    content = limit.read(file)
                break
        return _unzipped(content, limit) if content.startswith(_ZIP) else content
    except _DAMAGE as error:
        raise ValueError(
            f"The compressed file or workbook is damaged ({error}). Copy or save it again."
        ) from None


def _unzipped(content: bytes, limit: Limit) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limit.check_bytes(sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names:
            return content
        if len(names) != 1:
            raise ValueError(f"The zip file holds {len(names)} files. Unpack it, and name one.")
        with archive.open(names[0]) as file:
            inner = limit.read(file)
    if inner.startswith(_ZIP):
        raise ValueError("The zip file holds a workbook or another zip file. Unpack it.")
    return inner


@contextlib.contextmanager
def packed(file: BinaryIO, packing: str, name: str) -> Iterator[Any]:
    """What is written to this reaches `file` compressed, as a file of this `name`."""
    with contextlib.ExitStack() as stack:
        if packing == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED))
            yield stack.enter_context(archive.open(name, "w", force_zip64=True))
        elif packing == ".gz":
            yield stack.enter_context(gzip.GzipFile(name, "wb", 6, file, mtime=0))
        elif packing:
            yield stack.enter_context(
                (bz2.BZ2File if packing == ".bz2" else lzma.LZMAFile)(file, "wb")
            )
        else:
            yield file
