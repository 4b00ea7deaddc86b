"""Models, posteriors and filter states on disk, with no code. `docs/saving.md` has the format."""

import dataclasses
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core import Model, NoisePosterior, checks
from .._core.kalman.nonlinear import evaluate
from .._core.model.functions import with_array_leaves
from .._core.model.model import FUNCTIONS as INPUTS_OF
from .._core.model.model import NO_SNAPSHOTS
from .._core.model.patterns import Hint, Patterns
from .._core.noise.posterior import CompactNoisePosterior
from .._runtime.atomic import atomic_write
from .saved_types import ADDED_IN_VERSION_2, FUNCTIONS, TYPES

FORMAT, VERSION = "jaxvbs", 2

_NAMES = {kind: name for name, kind in (TYPES | FUNCTIONS).items()}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    NotImplementedError,
)


_DERIVED = "_patterns", "_snapshots"
"""The fields of a model that follow from the others."""


class _ForeignError(TypeError):
    pass


def save(path: str | os.PathLike, value: Any) -> None:
    """Write a model, a posterior or a live filter's state to one file, whole or not at all.

    Every later release opens it. Of your own functions and noise models only the arrays are kept.

    Args:
        path: Where to write, under exactly that name. It is a NumPy `.npz` archive.
        value: One of those, or a tuple, list or dict of them and of arrays, numbers and text.

    Examples:
        >>> import tempfile
        >>> path = f"{tempfile.mkdtemp()}/model.npz"
        >>> vbs.save(path, vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0)))
    """
    if checks.is_traced(value):
        raise TypeError("save cannot be traced. Return the value from jit, and save it there.")
    arrays: dict[str, Any] = {}
    contents = {"format": FORMAT, "version": VERSION, "value": _encoded(value, arrays)}
    with atomic_write(Path(path)) as file:
        np.savez_compressed(
            file, contents=np.frombuffer(json.dumps(contents).encode(), "u1"), **arrays
        )


def load(path: str | os.PathLike, **own: Any) -> Any:
    """Read what `save` wrote. It runs no code from the file.

    Args:
        path: The file.
        **own: What you wrote yourself, again, under its argument's name: the functions `A`, `F`,
            `G` or `C`, or the noise models `Q` or `R`. The arrays in them take the saved values.

    Returns:
        What was saved. Its arrays are JAX's, but for NumPy arrays whose values JAX would change.

    Examples:
        >>> import tempfile
        >>> path = f"{tempfile.mkdtemp()}/model.npz"
        >>> vbs.save(path, vbs.Model(A=jnp.sin, C=1, m0=0, P0=1, Q=0.1, R=1))
        >>> float(vbs.load(path, A=jnp.sin).R.cov[0, 0])
        1.0
    """
    with Path(path).open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            contents = json.loads(arrays["contents"].tobytes())
            version = int({contents["format"]: contents["version"]}[FORMAT])
        except (*_DAMAGE, OSError, RuntimeError):
            raise ValueError(f"{path} is damaged, or was not written by jaxvbs.save.") from None
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxvbs reads up to {VERSION}. "
            "Upgrade jaxvbs."
        )
    reader = _Reader(path, arrays, own, set())
    try:
        value = reader.decoded(contents["value"])
    except (KeyError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: it lacks, or wrongly names, {error}.") from None
    if unused := set(own) - reader.used:
        raise TypeError(f"{path} needs no {min(unused)}=. It holds all of that itself.")
    return value


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    """As JSON, which names the entries that it adds to `arrays`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if eqx.is_array(value) and np.dtype(value.dtype).kind in "biuf":
        arrays[name := str(len(arrays))] = np.asarray(value)
        weak = bool(getattr(value, "weak_type", False))
        return {"array": name, "weak": weak, "numpy": not isinstance(value, jax.Array)}
    if type(value) in (tuple, list):
        return {type(value).__name__: [_encoded(item, arrays) for item in value]}
    if type(value) is dict and all(type(key) is str for key in value):
        return {"dict": {key: _encoded(item, arrays) for key, item in value.items()}}
    if isinstance(value, jax.tree_util.Partial) and value.func in FUNCTIONS.values():
        return {"function": _NAMES[value.func]}
    if type(value) is CompactNoisePosterior:  # its matrices are saved as they are read
        value = NoisePosterior(**{name: getattr(value, name) for name in vars(value)})
    if type(value) not in _NAMES:
        raise _ForeignError(
            f"A {type(value).__name__} cannot be saved. Save models, posteriors and arrays; of a "
            "Filter, its model and its state."
        )
    fields = (
        value._asdict()
        if hasattr(value, "_asdict")
        else {name: getattr(value, name) for name in _stored_fields(value)}
    )
    encode = (
        _encoded_field if isinstance(value, Model) else lambda _, name, x: _encoded(fields[name], x)
    )
    return {
        "type": _NAMES[type(value)],
        "fields": {name: encode(value, name, arrays) for name in fields},
    }


def _stored_fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name not in _DERIVED]


def _encoded_field(model: Model, name: str, arrays: dict[str, Any]) -> Any:
    part, trial = getattr(model, name), dict(arrays)
    try:
        encoded = _encoded(part, trial)
    except _ForeignError:
        kept = {"leaves": jax.tree.leaves(part), "probe": _probe(model, name)}
        return {"own": model._named(name), **{k: _encoded(v, arrays) for k, v in kept.items()}}
    arrays.update(trial)
    return encoded


def _probe(model: Model, name: str) -> Any:
    """A function's value at one state, by which another one is noticed."""
    if not callable(getattr(model, name)) or model.m0.ndim > 1:
        return None
    f = getattr(model._as_built(), name)
    inputs = jax.tree.map(lambda leaf: leaf[:1].sum(0, leaf.dtype), getattr(model, INPUTS_OF[name]))
    return evaluate(
        f, model.m0 + np.cos(np.arange(len(model.m0)), dtype=model.m0.dtype) / 8, inputs
    )


@dataclasses.dataclass
class _Reader:
    path: str | os.PathLike
    arrays: dict[str, np.ndarray]
    own: dict[str, Any]
    used: set[str]

    def decoded(self, node: Any) -> Any:
        match node:
            case {"array": name, "weak": weak}:
                return self._array(self.arrays[name], weak, node.get("numpy", False))
            case {"tuple": items}:
                return tuple(map(self.decoded, items))
            case {"list": items}:
                return list(map(self.decoded, items))
            case {"dict": items}:
                return {key: self.decoded(item) for key, item in items.items()}
            case {"function": name}:
                return jax.tree_util.Partial(FUNCTIONS[name])
            case {"own": name, "leaves": leaves}:
                return self._given(name, self.decoded(leaves))
            case {"type": name, "fields": fields}:
                return self._instance(TYPES[name], fields)
        return node

    def _array(self, array: np.ndarray, weak: bool, was_numpy: bool) -> jax.Array | np.ndarray:
        """A JAX array, unless JAX would change the values."""
        if weak and not array.ndim:
            return jax.device_put(array.item())
        narrowed = jax.dtypes.canonicalize_dtype(array.dtype)
        if array.dtype.kind in "iu" and (array.astype(narrowed) != array).any():
            return array
        if array.dtype.kind == "f" and narrowed != array.dtype:
            if was_numpy:
                return array
            raise ValueError(
                f"{self.path} holds float64, which JAX would round. First call "
                "jax.config.update('jax_enable_x64', True)."
            )
        return jax.device_put(array)

    def _instance(self, kind: Any, nodes: dict[str, Any]) -> Any:
        fields = {name: self.decoded(node) for name, node in nodes.items()}
        fields = dict.fromkeys(ADDED_IN_VERSION_2.get(kind, ())) | fields
        if issubclass(kind, tuple):
            return kind(*(fields[name] for name in kind._fields))
        value = object.__new__(kind)
        vars(value).update({name: fields[name] for name in _stored_fields(kind)})
        if isinstance(value, Model):
            vars(value)["_patterns"] = Hint(Patterns.of(value))
            is_batch = value.m0.ndim > 1
            vars(value)["_snapshots"] = NO_SNAPSHOTS if is_batch else value._take_snapshots()
        for name, node in nodes.items():
            if isinstance(node, dict) and node.get("probe") is not None:
                self._compare(node["own"], _probe(value, name), self.decoded(node["probe"]))
        return value

    def _given(self, name: str, leaves: list[Any]) -> Any:
        if name not in self.own:
            raise ValueError(
                f"The model in {self.path} has a {name} of your own. Give it as {name}=."
            )
        self.used.add(name)
        given, structure = jax.tree.flatten(with_array_leaves(name, self.own[name]))
        if list(map(np.shape, given)) != list(map(np.shape, leaves)):
            raise ValueError(
                f"{name} has other arrays than the one that {self.path} was saved with."
            )
        return jax.tree.unflatten(structure, leaves)

    def _compare(self, name: str, now: Any, then: Any) -> None:
        same = now is not None and now.shape == then.shape
        margin = 1e-4 * np.max(np.abs(np.nan_to_num(then)))
        if not (same and np.allclose(now, then, 0, margin, equal_nan=True)):
            raise ValueError(
                f"{name} gives other values than the one that {self.path} was saved with."
            )
