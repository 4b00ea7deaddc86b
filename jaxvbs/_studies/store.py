"""A study's finished runs on disk. `docs/studies.md` states the format."""

import json
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np

from .._runtime.atomic import atomic_write
from .fingerprints import CODE, GIVES, HOLDS, READS
from .scores import MEASURES, Chunk, first_five

VERSION = 4

ROUNDING = 1e-3
"""Between devices, the sizes of a function's results may differ by this fraction."""

_READY = "KinematicModel", "TrackingModel"

_DERIVED = "m0", "P0", "Q.nominal", "R.noise.nominal", "guess", "noise_unit"
"""What a ready model takes from the data, which earlier versions took otherwise."""

_SKEW = ".R._gaussian", ".R.noise.discount"


class Store:
    """A folder of one study's chunks, which refuses any other study."""

    def __init__(self, folder: Path, settings: dict[str, str], smoothers: tuple[str, ...]) -> None:
        self.folder, self.smoothers = folder, smoothers
        self._outdated: list[str] = []
        path = folder / "study.json"
        if path.exists():
            self._compare(path, settings)
            return
        if any(folder.glob("runs-*.npz")) and not path.exists():  # another host may have begun
            raise ValueError(f"{folder} holds runs, but no study.json. Use another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(json.dumps({"version": VERSION, "settings": settings}, indent=1).encode())

    def _compare(self, path: Path, settings: dict[str, str]) -> None:
        try:
            stored = json.loads(path.read_bytes())
            version, before = stored["version"], stored.get("settings", {})
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is not a jaxvbs study. Use another folder.") from None
        _check_version(path, version)
        before, settings = _without_skew(before, settings)
        if version < 4:  # it saw fewer of a function's variables
            unseen = {key for key in settings if HOLDS in key or READS in key} - before.keys()
            settings = {key: value for key, value in settings.items() if key not in unseen}
        if version < 3:
            self._outdated = [name for name in self.smoothers if before.get(name) in _READY]
            before, settings = _in_common(before, settings, self._outdated)
        if version == 1:
            before, settings = (_as_version_1(s, self._outdated) for s in (before, settings))
        differences = [
            f"{key} was {before.get(key, 'absent')} and is now {settings.get(key, 'absent')}"
            for key in before | settings
            if not _agree(key, before.get(key), settings.get(key))
        ]
        if differences:
            more = f"; and {len(differences) - 4} more" if len(differences) > 4 else ""
            raise ValueError(
                f"{self.folder} holds a study with other settings: {'; '.join(differences[:4])}"
                f"{more}. Restore them, or use another folder."
            )

    def check_can_grow(self) -> None:
        if self._outdated:
            warnings.warn(
                f"The stored runs of {', '.join(self._outdated)} were made by an earlier version "
                "of the ready models, and new runs will differ a little. For runs of one version, "
                "use another folder.",
                UserWarning,
                stacklevel=3,
            )

    def chunks(self) -> Iterator[Chunk]:
        for path in sorted(self.folder.glob("runs-*.npz")):
            try:
                with path.open("rb") as file, np.load(file) as stored:
                    arrays = dict(stored)
                version = int(arrays["version"])
            except (BadZipFile, EOFError, KeyError, ValueError):
                raise ValueError(
                    f"{path} is damaged. Delete it, and its runs are redone."
                ) from None
            _check_version(path, version)
            yield chunk_from(arrays, self.smoothers)

    def add(self, chunk: Chunk) -> None:
        first, last = chunk.runs[[0, -1]]
        with atomic_write(self.folder / f"runs-{first:07d}-{last:07d}.npz") as file:
            write_chunk(file, chunk, self.smoothers)


def write_chunk(file: IO[bytes], chunk: Chunk, smoothers: tuple[str, ...]) -> None:
    """As an archive of NumPy's."""
    table = np.moveaxis(first_five(chunk.scores, smoothers), -1, 0)
    others = [key for key in chunk.scores if key[1] not in MEASURES]
    arrays: dict[str, Any] = dict(zip(MEASURES, table, strict=True))
    arrays |= {f"other_{index}": chunk.scores[key] for index, key in enumerate(others)}
    names = np.array(others, str).reshape(-1, 2)
    np.savez(file, version=VERSION, run=chunk.runs, smoothers=smoothers, others=names, **arrays)


def chunk_from(arrays: Mapping[str, np.ndarray], smoothers: tuple[str, ...]) -> Chunk:
    """From the arrays of such an archive. Before version 4 it had no others."""
    by_text = {str(name): name for name in smoothers}
    scores = {
        (by_text[str(name)], measure): arrays[measure][:, column]
        for column, name in enumerate(arrays["smoothers"])
        for measure in MEASURES
    }
    for index, (name, metric) in enumerate(arrays.get("others", ())):
        scores[by_text[name], str(metric)] = arrays[f"other_{index}"]
    return Chunk(arrays["run"], scores)


def _agree(key: str, before: str | None, now: str | None) -> bool:
    if before is None or now is None:
        return before == now or CODE in key
    if key.endswith(GIVES):
        sizes = [np.array(text.split(), float) for text in (before, now)]
        return len(sizes[0]) == len(sizes[1]) and np.allclose(sizes[0], sizes[1], ROUNDING, 0)
    return before == now


def _without_skew(before: dict[str, str], now: dict[str, str]) -> tuple[dict[str, str], ...]:
    """Both settings, without what `structural` takes from y's skew, if the store lacks that."""
    names = [key.removesuffix(_SKEW[0]) for key in now.keys() - before if key.endswith(_SKEW[0])]
    derived = {name + field for name in names for field in _SKEW}
    return tuple({k: v for k, v in both.items() if k not in derived} for both in (before, now))


def _in_common(
    before: dict[str, str], now: dict[str, str], ready: list[str]
) -> tuple[dict[str, str], ...]:
    """Both settings, without what the ready models of versions 1 and 2 took from the data."""
    changed = []
    for name in ready:
        fields = [*_DERIVED, "C at three states", "A at three states"]
        if f"{name}.damping" in before:
            fields += ["damping", "A", "G"]
        fields += [key.removeprefix(f"{name}.") for key in _found_timescales(name, before)]
        if now.get(name) == "AutoModel" and f"{name}.lasting[0].std" in before:
            now, fields = now | {name: before[name]}, [*fields, "lasting[0]", "Q.discount"]
        changed += [f"{name}.{field}" for field in fields]
    return tuple(
        {key: value for key, value in settings.items() if not key.startswith(tuple(changed))}
        for settings in (before, now)
    )


def _found_timescales(name: str, settings: dict[str, str]) -> list[str]:
    """The keys of those whose error has no stated size."""
    keys = (key for key in settings if key.startswith(f"{name}.lasting["))
    return [
        k
        for k in keys
        if k.endswith(".timescale") and k.replace(".timescale", ".std") not in settings
    ]


def _as_version_1(settings: dict[str, str], ready: list[str]) -> dict[str, str]:
    """The settings that version 1 has too, and that mean the same in it.

    It knew no variables, and its ready models kept their times otherwise.
    """
    changed = tuple(f"{name}.{field}" for name in ready for field in ("times", "clock", "guarded"))
    unset = {(f"{name}.smoothness", "1.0") for name in ready}
    return {
        key: value
        for key, value in settings.items()
        if READS not in key and not key.startswith(changed) and (key, value) not in unset
    }


def _check_version(path: Path, version: Any) -> None:
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this jaxvbs reads up to {VERSION}. "
            "Upgrade jaxvbs."
        )
