"""A study's finished runs on disk, so that it can resume or grow.

A store is a folder with `study.json`, which holds the settings of `fingerprints.py`, and one NumPy
archive for each chunk of runs. `docs/studies.md` states the format. Each file is written
atomically, so a study that is killed leaves only whole chunks.

Stores of all earlier versions still open. Their settings are not rewritten. Instead, the comparison
leaves out the entries that their version lacked, or that meant something else in it.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np

from .._runtime.atomic import atomic_write
from .fingerprints import CODE, GIVES, HOLDS, READS, Entries
from .scores import MEASURES, Chunk, stacked_measures

VERSION = 4

ROUNDING = 1e-3
"""Between devices, the sizes of a function's results may differ by this fraction.

A tighter limit would notice a smaller change, but could refuse the same study on another device.
"""

LISTED_DIFFERENCES = 4
"""The most differences in the settings that a refusal names, so that it stays short."""

_CHUNK_FILES = "runs-*.npz"


class Store:
    """A folder of one study's chunks, which refuses any other study."""

    def __init__(self, folder: Path, settings: Entries, smoothers: tuple[str, ...]) -> None:
        """Open the store if it has these settings, or create it if there is none."""
        self.folder = folder
        self.smoothers = smoothers
        self._outdated: list[str] = []  # smoothers whose stored runs are an earlier ready model's
        path = folder / "study.json"
        if path.exists():
            self._check_settings(path, settings)
            return
        # Another host may have begun since the first look, so the file is looked for again.
        if any(folder.glob(_CHUNK_FILES)) and not path.exists():
            raise ValueError(f"{folder} holds runs, but no study.json. Use another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(json.dumps({"version": VERSION, "settings": settings}, indent=1).encode())

    def _check_settings(self, path: Path, current: Entries) -> None:
        """Raise unless the file's settings agree with the current ones, and name what differs."""
        version, stored = _read_settings(path)
        stored, current = _without_skew(stored, current)
        if version < 4:
            current = _without_new_variables(stored, current)
        if version < 3:
            self._outdated = [name for name in self.smoothers if stored.get(name) in _READY_MODELS]
            stored, current = _without_data_derived(stored, current, self._outdated)
        if version == 1:
            stored = _as_version_1(stored, self._outdated)
            current = _as_version_1(current, self._outdated)

        differences = [
            f"{key} was {stored.get(key, 'absent')} and is now {current.get(key, 'absent')}"
            for key in stored | current
            if not _entries_agree(key, stored.get(key), current.get(key))
        ]
        if differences:
            listed = "; ".join(differences[:LISTED_DIFFERENCES])
            unlisted_count = len(differences) - LISTED_DIFFERENCES
            more = f"; and {unlisted_count} more" if unlisted_count > 0 else ""
            raise ValueError(
                f"{self.folder} holds a study with other settings: {listed}{more}. Restore them, "
                "or use another folder."
            )

    def warn_if_outdated(self) -> None:
        """Warn if new runs would not come from quite the same smoothers as the stored ones."""
        if self._outdated:
            warnings.warn(
                f"The stored runs of {', '.join(self._outdated)} were made by an earlier version "
                "of the ready models, and new runs will differ a little. For runs of one version, "
                "use another folder.",
                UserWarning,
                stacklevel=3,  # the caller of `run_study`
            )

    def chunks(self) -> Iterator[Chunk]:
        """Yield the chunks that the folder holds."""
        for path in sorted(self.folder.glob(_CHUNK_FILES)):
            try:
                with path.open("rb") as file, np.load(file) as archive:
                    arrays = dict(archive)
                version = int(arrays["version"])
            except (BadZipFile, EOFError, KeyError, ValueError):
                raise ValueError(
                    f"{path} is damaged. Delete it, and its runs are redone."
                ) from None
            _check_version(path, version)
            yield chunk_from(arrays, self.smoothers)

    def add(self, chunk: Chunk) -> None:
        name = f"runs-{chunk.runs[0]:07d}-{chunk.runs[-1]:07d}.npz"
        with atomic_write(self.folder / name) as file:
            write_chunk(file, chunk, self.smoothers)


# The files.


def write_chunk(file: IO[bytes], chunk: Chunk, smoothers: tuple[str, ...]) -> None:
    """Write a chunk as a NumPy archive.

    Each of the `MEASURES` is an array of shape (runs, smoothers). Every further score is an array
    `other_i`, and row i of `others` names its smoother and its metric.
    """
    by_measure = np.moveaxis(stacked_measures(chunk.scores, smoothers), -1, 0)
    arrays: dict[str, Any] = dict(zip(MEASURES, by_measure, strict=True))
    other_keys = [(name, metric) for name, metric in chunk.scores if metric not in MEASURES]
    for index, key in enumerate(other_keys):
        arrays[f"other_{index}"] = chunk.scores[key]
    others = np.array(other_keys, str).reshape(-1, 2)
    np.savez(file, version=VERSION, run=chunk.runs, smoothers=smoothers, others=others, **arrays)


def chunk_from(arrays: Mapping[str, np.ndarray], smoothers: tuple[str, ...]) -> Chunk:
    """Return the chunk that `write_chunk` wrote. Before version 4 an archive had no `others`."""
    smoother_named = {str(name): name for name in smoothers}  # an archive holds its names as text
    scores = {}
    for column, name in enumerate(arrays["smoothers"]):
        for measure in MEASURES:
            scores[smoother_named[str(name)], measure] = arrays[measure][:, column]
    for index, (name, metric) in enumerate(arrays.get("others", ())):
        scores[smoother_named[name], str(metric)] = arrays[f"other_{index}"]
    return Chunk(arrays["run"], scores)


def _read_settings(path: Path) -> tuple[int, Entries]:
    """Return the format version and the settings in a `study.json`."""
    try:
        content = json.loads(path.read_bytes())
        version = content["version"]
        settings = content.get("settings", {})
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a jaxvbs study. Use another folder.") from None
    _check_version(path, version)
    return version, settings


def _check_version(path: Path, version: object) -> None:
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this jaxvbs reads up to {VERSION}. "
            "Upgrade jaxvbs."
        )


def _entries_agree(key: str, stored: str | None, current: str | None) -> bool:
    """Whether the two values of a setting agree. None stands for an absent entry."""
    if stored is None or current is None:
        # The key of a function's code names the version of Python, which may have changed.
        return stored == current or CODE in key
    if key.endswith(GIVES):
        stored_sizes = np.array(stored.split(), float)
        current_sizes = np.array(current.split(), float)
        if len(stored_sizes) != len(current_sizes):
            return False
        return np.allclose(stored_sizes, current_sizes, rtol=ROUNDING, atol=0)
    return stored == current


# Comparing with the settings of earlier versions.

_READY_MODELS = ("KinematicModel", "TrackingModel")
"""The classes of the ready models in versions 1 and 2."""

_DATA_DERIVED = ("m0", "P0", "Q.nominal", "R.noise.nominal", "guess", "noise_unit")
"""The fields that a ready model takes from the data, and took otherwise in versions 1 and 2."""

_SKEW_FLAG = ".R._gaussian"
"""The field in which `structural` notes whether y's noise is skewed."""

_SKEW_DISCOUNT = ".R.noise.discount"
"""The other field that depends on that finding."""


def _without_skew(stored: Entries, current: Entries) -> tuple[Entries, Entries]:
    """Return both settings without what `structural` takes from y's skew, if the store lacks it."""
    skew_keys = set()
    for key in current.keys() - stored.keys():
        if key.endswith(_SKEW_FLAG):
            name = key.removesuffix(_SKEW_FLAG)
            skew_keys |= {name + _SKEW_FLAG, name + _SKEW_DISCOUNT}

    def without_skew_keys(settings: Entries) -> Entries:
        return {key: value for key, value in settings.items() if key not in skew_keys}

    return without_skew_keys(stored), without_skew_keys(current)


def _without_new_variables(stored: Entries, current: Entries) -> Entries:
    """Return the current settings without those variables of functions that the store lacks.

    Versions 1 to 3 saw fewer of a function's variables.
    """

    def is_new_variable(key: str) -> bool:
        return (HOLDS in key or READS in key) and key not in stored

    return {key: value for key, value in current.items() if not is_new_variable(key)}


def _without_data_derived(
    stored: Entries, current: Entries, ready_models: list[str]
) -> tuple[Entries, Entries]:
    """Return both settings without what the ready models of versions 1 and 2 took from the data.

    `ready_models` holds the names of the smoothers that were such models.
    """
    current = dict(current)
    prefixes = []
    for name in ready_models:
        fields = [*_DATA_DERIVED, "C at three states", "A at three states"]
        if f"{name}.damping" in stored:
            fields += ["damping", "A", "G"]
        if current.get(name) == "AutoModel" and f"{name}.lasting[0].std" in stored:
            # In those versions `auto` returned another class, with a Gauss-Markov error.
            current[name] = stored[name]
            fields += ["lasting[0]", "Q.discount"]
        prefixes += [f"{name}.{field}" for field in fields]
        prefixes += _derived_timescales(name, stored)

    def without_prefixes(settings: Entries) -> Entries:
        return {
            key: value for key, value in settings.items() if not key.startswith(tuple(prefixes))
        }

    return without_prefixes(stored), without_prefixes(current)


def _derived_timescales(name: str, settings: Entries) -> list[str]:
    """Return the keys of the timescales of a model's Gauss-Markov errors that state no size."""
    return [
        key
        for key in settings
        if key.startswith(f"{name}.lasting[")
        and key.endswith(".timescale")
        and key.replace(".timescale", ".std") not in settings
    ]


def _as_version_1(settings: Entries, ready_models: list[str]) -> Entries:
    """Return the settings that version 1 has too, and that mean the same in it.

    That version knew no variables of functions. Its ready models kept their times otherwise, and
    had no entry for the default smoothness.
    """
    prefixes: list[str] = []
    for name in ready_models:
        prefixes += [f"{name}.times", f"{name}.clock", f"{name}.guarded"]
    default_entries = {(f"{name}.smoothness", "1.0") for name in ready_models}
    return {
        key: value
        for key, value in settings.items()
        if READS not in key
        and not key.startswith(tuple(prefixes))
        and (key, value) not in default_entries
    }
