"""A study's finished runs on disk. `docs/studies.md` states the format."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._atomic import atomic_write
from .scores import MEASURES

VERSION = 1


def fingerprint(name: str, part: Any) -> dict[str, str]:
    """A readable entry for everything in a model that could change a result."""
    if isinstance(part, eqx.Module):
        entries = {name: type(part).__name__}
        for field, value in vars(part).items():
            if value is not None:
                entries |= fingerprint(f"{name}.{field}", value)
        return entries
    if not isinstance(part, jax.Array | np.ndarray):
        return {name: str(getattr(part, "blocks", "")) + repr(part)}
    # Single precision, because machines round the last digits of a double differently.
    values = np.asarray(part).astype("<f4")
    if values.size == 1:
        return {name: str(values.ravel()[0])}
    return {name: f"{values.shape} array {hashlib.sha256(values.tobytes()).hexdigest()[:12]}"}


class Store:
    """A folder of one study's chunks, which refuses any other study."""

    def __init__(self, folder: Path, settings: dict[str, str], smoothers: tuple[str, ...]) -> None:
        self.folder, self.smoothers = folder, smoothers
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
        differences = [
            f"{key} was {before.get(key, 'absent')} and is now {settings.get(key, 'absent')}"
            for key in before | settings
            if before.get(key) != settings.get(key)
        ]
        if differences:
            more = f"; and {len(differences) - 4} more" if len(differences) > 4 else ""
            raise ValueError(
                f"{self.folder} holds a study with other settings: {'; '.join(differences[:4])}"
                f"{more}. Restore them, or use another folder."
            )

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The run numbers and scores of each stored chunk."""
        for path in sorted(self.folder.glob("runs-*.npz")):
            try:
                with path.open("rb") as file, np.load(file) as stored:
                    chunk = dict(stored)
                version = int(chunk["version"])
            except (BadZipFile, EOFError, KeyError, ValueError):
                raise ValueError(
                    f"{path} is damaged. Delete it, and its runs are redone."
                ) from None
            _check_version(path, version)
            columns = [list(chunk["smoothers"]).index(name) for name in self.smoothers]
            yield chunk["run"], np.stack([chunk[m][:, columns] for m in MEASURES], axis=-1)

    def add(self, runs: Int[np.ndarray, " n"], scores: Float[np.ndarray, "n smoothers _"]) -> None:
        measures = dict(zip(MEASURES, np.moveaxis(scores, -1, 0), strict=True))
        with atomic_write(self.folder / f"runs-{runs[0]:07d}-{runs[-1]:07d}.npz") as file:
            np.savez(file, version=VERSION, run=runs, smoothers=self.smoothers, **measures)


def _check_version(path: Path, version: Any) -> None:
    if version != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxvbs reads {VERSION}. Upgrade jaxvbs."
        )
