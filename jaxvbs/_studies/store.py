"""A study's finished runs on disk. `docs/studies.md` states the format."""

import functools
import hashlib
import inspect
import json
import numbers
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._core import Model
from .._core.checks import is_traced
from .._core.domains import is_set
from .._core.kalman.nonlinear import evaluate
from .._runtime.atomic import atomic_write
from .scores import MEASURES

VERSION = 3

_READS = " reads "
_READY = "KinematicModel", "TrackingModel"

_DERIVED = "m0", "P0", "Q.nominal", "R.noise.nominal", "guess", "noise_unit"
"""What a ready model takes from the data, which earlier versions took otherwise."""


def fingerprint(name: str, part: Any) -> dict[str, str]:
    """A readable entry for everything in a model that could change a result."""
    if isinstance(part, eqx.Module):
        entries = {name: type(part).__name__}
        for field, value in vars(part).items():
            if is_set(value) and field not in ("built", "_patterns"):
                entries |= fingerprint(f"{name}.{field}", value)
        return entries | (_probes(name, part) if isinstance(part, Model) else {})
    if isinstance(part, tuple) and all(isinstance(item, eqx.Module) for item in part):
        return {
            k: v
            for i, item in enumerate(part)
            for k, v in fingerprint(f"{name}[{i}]", item).items()
        }
    if callable(part):
        return variables_read(name, part)
    if isinstance(part, dict | list | tuple) and any(map(eqx.is_array, jax.tree.leaves(part))):
        items = part.items() if isinstance(part, dict) else enumerate(part)
        return {k: v for i, item in items for k, v in fingerprint(f"{name}[{i}]", item).items()}
    if not isinstance(part, jax.Array | np.ndarray):
        return {name: str(getattr(part, "blocks", "")) + repr(part)}
    # Single precision, because machines round the last digits of a double differently.
    with np.errstate(over="ignore"):  # the timescale of an offset
        values = np.asarray(part).astype("<f4")
    if values.size == 1:
        return {name: str(values.ravel()[0])}
    return {name: f"{values.shape} array {hashlib.sha256(values.tobytes()).hexdigest()[:12]}"}


def _probes(name: str, model: Model) -> dict[str, str]:
    """A function is known by its values, as its code changes with the version of Python."""
    offsets = np.sin(np.outer([1, 2, 3], 1 + np.arange(len(model.m0))))
    states = np.asarray(model.m0) + offsets * (1 + np.sqrt(np.diag(model.P0)))
    entries = {}
    for side, inputs in (("A", model.A_inputs), ("C", model.C_inputs)):
        if callable(f := getattr(model, side)):
            first = jax.tree.map(lambda leaf: leaf[:1].sum(axis=0), inputs)
            values = np.ravel([evaluate(f, jnp.asarray(x), first) for x in states])
            entries[f"{name}.{side} at three states"] = " ".join(f"{v:.5g}" for v in values)
    return entries


def variables_read(name: str, build: Callable[..., Any], depth: int = 3) -> dict[str, str]:
    """The plain values that a builder of models reads: globals, closures and bound arguments.

    The model of the first run may not show them, as one may matter to a few runs only.
    """
    values: dict[str, Any] = {}
    if isinstance(build, functools.partial):
        values = {f"argument {i}": value for i, value in enumerate(build.args)} | build.keywords
        values["function"] = build.func
    elif inspect.isfunction(build) and not build.__module__.startswith(("jax", "numpy")):
        values = {k: v for k, v in build.__globals__.items() if k in _names_in(build.__code__)}
        values |= inspect.getclosurevars(build).nonlocals
    entries: dict[str, str] = {}
    for key, value in sorted(values.items()):
        if callable(value) and not isinstance(value, eqx.Module):
            entries |= variables_read(name, value, depth - 1) if depth else {}
        elif all(map(_is_plain, jax.tree.leaves(value))):
            for path, leaf in jax.tree.leaves_with_path(value):
                entries |= fingerprint(f"{name}{_READS}{key}{jax.tree_util.keystr(path)}", leaf)
    return entries


def _names_in(code: Any) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if inspect.iscode(constant))
    return set(code.co_names).union(*inner)


def _is_plain(value: Any) -> bool:
    if isinstance(value, jax.Array | np.ndarray):
        return not is_traced(value) and jnp.issubdtype(value.dtype, jnp.number)
    return isinstance(value, str | numbers.Real)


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
        if version < VERSION:
            self._outdated = [name for name in self.smoothers if before.get(name) in _READY]
            before, settings = _in_common(before, settings, self._outdated)
        if version == 1:
            before, settings = (_as_version_1(s, self._outdated) for s in (before, settings))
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

    def check_can_grow(self) -> None:
        if self._outdated:
            warnings.warn(
                f"The stored runs of {', '.join(self._outdated)} were made by an earlier version "
                "of the ready models, and new runs will differ a little. For runs of one version, "
                "use another folder.",
                UserWarning,
                stacklevel=3,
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
        if _READS not in key and not key.startswith(changed) and (key, value) not in unset
    }


def _check_version(path: Path, version: Any) -> None:
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this jaxvbs reads up to {VERSION}. "
            "Upgrade jaxvbs."
        )
