"""Read and write files that are compressed with gzip, bzip2, xz or zip.

The limit on a file's size counts what it expands to.
"""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, BinaryIO, cast

from .limits import Limit

ZIP_SIGNATURE = b"PK\x03\x04"
_ZSTD_SIGNATURE = b"\x28\xb5\x2f\xfd"

_OPENERS_BY_SIGNATURE: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}

_ERRORS_OF_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    RuntimeError,  # an encrypted zip file
)

_GZIP_LEVEL = 6
"""The default of the gzip program. Python's default of 9 is slower."""


def unpacked(content: bytes, limit: Limit) -> bytes:
    """Return the content without its compression, if it has any.

    A workbook is a zip file too. It is checked against the limit, and stays as it is.
    """
    if content.startswith(_ZSTD_SIGNATURE):
        raise ValueError("The file is compressed with zstd. Unpack it, or use gzip, bzip2 or xz.")
    try:
        for signature, opener in _OPENERS_BY_SIGNATURE.items():
            if content.startswith(signature):
                with opener(io.BytesIO(content)) as file:
                    content = limit.read(file)
                break
        return _unzipped(content, limit) if content.startswith(ZIP_SIGNATURE) else content
    except _ERRORS_OF_DAMAGE as error:
        raise ValueError(
            f"The compressed file or workbook is damaged ({error}). Copy or save it again."
        ) from None


def _unzipped(content: bytes, limit: Limit) -> bytes:
    """Return the one file in a zip archive, or the archive itself if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limit.check_bytes(sum(member.file_size for member in archive.infolist()))
        names = [
            name
            for name in archive.namelist()
            if not name.endswith("/") and "__MACOSX" not in name  # folders, and macOS's metadata
        ]
        is_workbook = "[Content_Types].xml" in names
        if is_workbook:
            return content
        if len(names) != 1:
            raise ValueError(f"The zip file holds {len(names)} files. Unpack it, and name one.")
        with archive.open(names[0]) as file:
            inner_content = limit.read(file)
    if inner_content.startswith(ZIP_SIGNATURE):
        raise ValueError("The zip file holds a workbook or another zip file. Unpack it.")
    return inner_content


@contextlib.contextmanager
def packed(file: BinaryIO, compression: str, name: str) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes reach `file` compressed.

    `compression` is a suffix such as ".gz", or empty for none. Zip and gzip store the `name` of the
    file inside.
    """
    if not compression:
        yield file
        return
    with contextlib.ExitStack() as stack:
        stream: IO[bytes] | io.BufferedIOBase
        if compression == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED))
            # Zip64 is forced, as the size is not yet known.
            stream = stack.enter_context(archive.open(name, "w", force_zip64=True))
        elif compression == ".gz":
            # With no time stamp, the same table always gives the same bytes.
            stream = stack.enter_context(gzip.GzipFile(name, "wb", _GZIP_LEVEL, file, mtime=0))
        elif compression == ".bz2":
            stream = stack.enter_context(bz2.BZ2File(file, "wb"))
        else:
            stream = stack.enter_context(lzma.LZMAFile(file, "wb"))
        yield cast(BinaryIO, stream)
