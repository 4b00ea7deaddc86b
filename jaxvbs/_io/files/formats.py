"""The format and the compression that a file's name asks for, and the optional libraries.

Names decide only what is written. What is read goes by its content, in `reading.py`.
"""

import importlib
from pathlib import Path
from types import ModuleType

_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_FORMATS_BY_SUFFIX = {".xlsx": "xlsx", ".gpx": "gpx", ".parquet": "parquet"}


def split_name(path: str) -> tuple[str, str, str]:
    """Return the stem, and in lower case the suffixes of the format and of any compression.

    So `logs/Run.CSV.gz` gives ("Run", ".csv", ".gz").
    """
    name = Path(path)
    compression = ""
    if name.suffix.lower() in _COMPRESSION_SUFFIXES:
        compression = name.suffix.lower()
        name = name.with_suffix("")
    return name.stem, name.suffix.lower(), compression


def format_of(path: str) -> str:
    """Return "xlsx", "gpx" or "parquet" if the name says so, and otherwise "csv"."""
    _, suffix, _ = split_name(path)
    return _FORMATS_BY_SUFFIX.get(suffix, "csv")


def default_output(source: Path) -> str:
    """Return the path of FILE_smoothed beside the source.

    GPX and Parquet keep their format, and all else becomes CSV. The compression is kept too, except
    around Parquet, which compresses itself.
    """
    stem, suffix, compression = split_name(source.name)
    if suffix == ".parquet":
        compression = ""
    elif suffix != ".gpx":
        suffix = ".csv"
    return str(source.with_name(f"{stem}_smoothed{suffix}{compression}"))


def require(module: str, purpose: str) -> ModuleType:
    """Return an optional library, or raise an error that tells the user how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"{purpose} needs {package}. Run: pip install {package}") from None
