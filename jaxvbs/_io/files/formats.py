"""What a file's name asks for, and the libraries that only some formats need."""

import importlib
from pathlib import Path
from types import ModuleType

PACKINGS = (".gz", ".bz2", ".xz", ".zip")


def split_name(path: str) -> tuple[str, str, str]:
    """The stem, and in lower case the suffixes of the format and of any compression."""
    name = Path(path)
    packing = name.suffix.lower() if name.suffix.lower() in PACKINGS else ""
    name = name.with_suffix("") if packing else name
    return name.stem, name.suffix.lower(), packing


def format_of(path: str) -> str:
    return {".xlsx": "xlsx", ".gpx": "gpx", ".parquet": "parquet"}.get(split_name(path)[1], "csv")


def default_output(source: Path) -> str:
    stem, suffix, packing = split_name(source.name)
    packing = "" if suffix == ".parquet" else packing
    suffix = suffix if suffix in (".gpx", ".parquet") else ".csv"
    return str(source.with_name(f"{stem}_smoothed{suffix}{packing}"))


def require(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"{purpose} needs {package}. Run: pip install {package}") from None
