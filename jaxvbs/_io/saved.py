"""Saving models, posteriors and filter states to a file that holds no code.

A file is a NumPy `.npz` archive with no pickle. Its entry "contents" is JSON, which describes the
value as a tree of nodes, and its other entries are the arrays. A node is a plain JSON value, or

    {"array": "0", "weak": false, "numpy": false}   that entry of the archive
    {"tuple": […]}, {"list": […]}, {"dict": {…}}    more nodes
    {"type": "drifting", "fields": {…}}             a class that `saved_types` lists
    {"function": "coordinated turn"}                a function that it lists
    {"own": "A", "leaves": …, "probe": …}           a user's function or noise model

Of a user's object only the arrays are kept, and the user gives the code again to `load`. The probe
is a function's value at one state, by which `load` notices that it was given another function.

Every later release must open these files, so none of this may change without a new `VERSION`.
docs/saving.md describes it for users.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core import Model, NoisePosterior, checks
from .._core.kalman.nonlinear import evaluate
from .._core.model.functions import with_array_leaves
from .._core.model.model import FUNCTIONS as INPUTS_FIELD_OF
from .._core.model.model import NO_SNAPSHOTS
from .._core.model.patterns import Hint, Patterns
from .._core.noise.posterior import CompactNoisePosterior
from .._runtime.atomic import atomic_write
from .saved_types import ADDED_IN_VERSION_2, FUNCTIONS, TYPES

FORMAT = "jaxvbs"
VERSION = 2

PROBE_TOLERANCE = 1e-4
"""A function passes for the saved one if it agrees to this fraction of the probe's largest entry.

That leaves room for the rounding of float32, and of another device.
"""

_DERIVED_FIELDS = ("_patterns", "_snapshots")
"""The fields of a model that follow from the others. They are not saved, but made again."""

_DAMAGE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    NotImplementedError,
    OSError,
    RuntimeError,
)
"""What reading an open file raises if that is damaged, or is not such an archive."""

_NAME_OF_TYPE = {kind: name for name, kind in TYPES.items()}
_NAME_OF_FUNCTION = {function: name for name, function in FUNCTIONS.items()}

Node: TypeAlias = "bool | int | float | str | list[Node] | dict[str, Node] | None"


class _UnsavableError(TypeError):
    """A value is of no type that a file can hold."""


def save(path: str | os.PathLike, value: PyTree) -> None:
    """Write a model, a posterior or a live filter's state to one file, atomically.

    Every later release of jaxvbs can open the file. For functions and noise models that you wrote
    yourself, only their arrays are saved, so pass them to `load` again.

    Args:
        path: The file to write, which is a NumPy `.npz` archive. No suffix is added to the name.
        value: A model, a posterior or a filter's state. It may also be a tuple, list or dict of
            those, and of arrays, numbers and strings.

    Examples:
        >>> import tempfile
        >>> path = f"{tempfile.mkdtemp()}/model.npz"
        >>> vbs.save(path, vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0)))
    """
    if checks.is_traced(value):
        raise TypeError("save cannot be traced. Return the value from jit, and save it there.")
    arrays: dict[str, np.ndarray] = {}
    contents = {"format": FORMAT, "version": VERSION, "value": _encode(value, arrays)}
    contents_bytes = np.frombuffer(json.dumps(contents).encode(), np.uint8)
    entries: dict[str, Any] = {"contents": contents_bytes, **arrays}
    with atomic_write(Path(path)) as file:
        np.savez_compressed(file, **entries)


def load(path: str | os.PathLike, **user_parts: PyTree) -> PyTree:
    """Read a file that `save` wrote. No code from the file is run.

    Args:
        path: The file to read.
        **user_parts: The parts of the model that you wrote yourself, each under its argument's
            name: the functions `A`, `F`, `G` or `C`, or the noise models `Q` or `R`. Their arrays
            are replaced by the saved values.

    Returns:
        The saved value. Its arrays are JAX arrays, except that a NumPy array stays in NumPy if JAX
        would change its values by narrowing them to 32 bits.

    Examples:
        >>> import tempfile
        >>> path = f"{tempfile.mkdtemp()}/model.npz"
        >>> vbs.save(path, vbs.Model(A=jnp.sin, C=1, m0=0, P0=1, Q=0.1, R=1))
        >>> float(vbs.load(path, A=jnp.sin).R.cov[0, 0])
        1.0
    """
    contents, arrays = _read_archive(path)
    decoder = _Decoder(path, arrays, user_parts)
    try:
        value = decoder.decode(contents["value"])
    except (KeyError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: it lacks, or wrongly names, {error}.") from None
    unused_names = set(user_parts) - decoder.used_names
    if unused_names:
        raise TypeError(f"{path} needs no {min(unused_names)}=. It holds all of that itself.")
    return value


def _stored_fields(kind: type) -> list[str]:
    """Return the fields that a file holds of a class, which is a named tuple or a dataclass."""
    if not dataclasses.is_dataclass(kind):
        return list(kind._fields)  # type: ignore[attr-defined]
    return [field.name for field in dataclasses.fields(kind) if field.name not in _DERIVED_FIELDS]


def _probe(model: Model, field: str) -> Float[Array, "*shape"] | None:
    """Return the value of a model's function at one state, by which another function is noticed.

    It is None if the field holds no function, or if the model is a batch. Files hold this value,
    so the state and the inputs at which it is taken must not change.
    """
    is_batch = model.m0.ndim > 1
    if not callable(getattr(model, field)) or is_batch:
        return None
    function = getattr(model._as_built(), field)
    # The sum gives the first step's inputs, or zeros if there is no step.
    inputs = getattr(model, INPUTS_FIELD_OF[field])
    first_inputs = jax.tree.map(lambda leaf: leaf[:1].sum(0, leaf.dtype), inputs)
    # The state lies a little off m0, which is often 0, where many functions agree.
    offset = np.cos(np.arange(len(model.m0)), dtype=model.m0.dtype) / 8
    return evaluate(function, model.m0 + offset, first_inputs)


# Writing. Each function returns a node, and adds the arrays that this names to `arrays`.


def _encode(value: PyTree, arrays: dict[str, np.ndarray]) -> Node:
    # Types are compared exactly, as an instance of a subclass would not come back as one.
    if value is None or type(value) in (bool, int, float, str):
        return value
    if eqx.is_array(value) and np.dtype(value.dtype).kind in "biuf":  # booleans and real numbers
        return _encode_array(value, arrays)
    if type(value) is tuple:
        return {"tuple": [_encode(item, arrays) for item in value]}
    if type(value) is list:
        return {"list": [_encode(item, arrays) for item in value]}
    if type(value) is dict and all(type(key) is str for key in value):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, jax.tree_util.Partial) and value.func in FUNCTIONS.values():
        return {"function": _NAME_OF_FUNCTION[value.func]}
    if type(value) is CompactNoisePosterior:
        # Reading a field builds its dense matrix, so it is saved as an ordinary posterior.
        dense = NoisePosterior(**{name: getattr(value, name) for name in vars(value)})
        return _encode_instance(dense, arrays)
    return _encode_instance(value, arrays)


def _encode_array(array: Array | np.ndarray, arrays: dict[str, np.ndarray]) -> Node:
    entry = str(len(arrays))
    arrays[entry] = np.asarray(array)
    is_weak = bool(getattr(array, "weak_type", False))
    return {"array": entry, "weak": is_weak, "numpy": not isinstance(array, jax.Array)}


def _encode_instance(instance: object, arrays: dict[str, np.ndarray]) -> Node:
    kind = type(instance)
    if kind not in _NAME_OF_TYPE:
        raise _UnsavableError(
            f"A {kind.__name__} cannot be saved. Save models, posteriors and arrays; of a "
            "Filter, its model and its state."
        )
    fields: dict[str, Node] = {}
    for name in _stored_fields(kind):
        if isinstance(instance, Model):
            fields[name] = _encode_model_field(instance, name, arrays)
        else:
            fields[name] = _encode(getattr(instance, name), arrays)
    return {"type": _NAME_OF_TYPE[kind], "fields": fields}


def _encode_model_field(model: Model, field: str, arrays: dict[str, np.ndarray]) -> Node:
    """Encode a field whole, or by its arrays alone if any part of it is the user's own code."""
    value = getattr(model, field)
    trial_arrays = dict(arrays)  # so that an attempt that fails halfway leaves no arrays behind
    try:
        node = _encode(value, trial_arrays)
    except _UnsavableError:
        return {
            "own": model._argument_name(field),
            "leaves": _encode(jax.tree.leaves(value), arrays),
            "probe": _encode(_probe(model, field), arrays),
        }
    arrays.update(trial_arrays)
    return node


# Reading.


def _read_archive(path: str | os.PathLike) -> tuple[dict[str, Node], dict[str, np.ndarray]]:
    """Return a file's JSON and its arrays, or raise if it is damaged or of a later version."""
    with Path(path).open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            contents = json.loads(arrays["contents"].tobytes())
            if contents["format"] != FORMAT:
                raise ValueError("The archive has another format.")
            version = int(contents["version"])
        except _DAMAGE_ERRORS:
            raise ValueError(f"{path} is damaged, or was not written by jaxvbs.save.") from None
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxvbs reads up to {VERSION}. "
            "Upgrade jaxvbs."
        )
    return contents, arrays


@dataclasses.dataclass
class _Decoder:
    """Builds values from the nodes of one file.

    A node is whatever the file holds. If a key or a name in it is wrong, a KeyError or an
    AttributeError comes out, which `load` reports as damage.

    Attributes:
        path: The file, for messages.
        arrays: The archive's entries.
        user_parts: The functions and noise models that the user has given again, by name.
        used_names: Those of them that the file has asked for so far.
    """

    path: str | os.PathLike
    arrays: dict[str, np.ndarray]
    user_parts: dict[str, PyTree]
    used_names: set[str] = dataclasses.field(default_factory=set)

    def decode(self, node: Any) -> PyTree:
        match node:
            case {"array": entry, "weak": is_weak}:
                was_numpy = node.get("numpy", False)  # version 1 did not say
                return self._array(self.arrays[entry], is_weak, was_numpy)
            case {"tuple": items}:
                return tuple(self.decode(item) for item in items)
            case {"list": items}:
                return [self.decode(item) for item in items]
            case {"dict": items}:
                return {key: self.decode(item) for key, item in items.items()}
            case {"function": name}:
                return jax.tree_util.Partial(FUNCTIONS[name])
            case {"own": name, "leaves": leaves}:
                return self._user_part(name, self.decode(leaves))
            case {"type": name, "fields": field_nodes}:
                return self._instance(TYPES[name], field_nodes)
        return node

    def _array(self, array: np.ndarray, is_weak: bool, was_numpy: bool) -> Array | np.ndarray:
        """Return the array as JAX's, unless JAX would change its values.

        Without `jax_enable_x64`, JAX narrows 64 bits to 32. Integers that would not fit then stay
        in NumPy, as do floats that came from there. JAX's own float64 is refused.
        """
        if is_weak and not array.ndim:
            return jax.device_put(array.item())  # JAX types a Python number weakly
        jax_dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if array.dtype.kind in "iu" and (array.astype(jax_dtype) != array).any():
            return array
        if array.dtype.kind == "f" and jax_dtype != array.dtype:
            if was_numpy:
                return array
            raise ValueError(
                f"{self.path} holds float64, which JAX would round. First call "
                "jax.config.update('jax_enable_x64', True)."
            )
        return jax.device_put(array)

    def _instance(self, kind: type, field_nodes: dict[str, Any]) -> object:
        saved_fields = {name: self.decode(node) for name, node in field_nodes.items()}
        absent_in_version_1 = dict.fromkeys(ADDED_IN_VERSION_2.get(kind, ()))
        known_fields = absent_in_version_1 | saved_fields
        fields = {name: known_fields[name] for name in _stored_fields(kind)}
        if not dataclasses.is_dataclass(kind):  # a named tuple
            return kind(**fields)

        # A constructor takes the user's arguments, and not the fields, so none is called.
        instance: object = object.__new__(kind)
        vars(instance).update(fields)
        if isinstance(instance, Model):
            _restore_derived_fields(instance)
            for name, node in field_nodes.items():
                if isinstance(node, dict) and node.get("probe") is not None:
                    saved_probe = self.decode(node["probe"])
                    self._check_probe(node["own"], _probe(instance, name), saved_probe)
        return instance

    def _user_part(self, name: str, saved_leaves: list[Array | np.ndarray]) -> PyTree:
        """Return the function or noise model that the user has given, with the saved arrays."""
        if name not in self.user_parts:
            raise ValueError(
                f"The model in {self.path} has a {name} of your own. Give it as {name}=."
            )
        self.used_names.add(name)
        given_leaves, structure = jax.tree.flatten(with_array_leaves(name, self.user_parts[name]))
        given_shapes = [np.shape(leaf) for leaf in given_leaves]
        saved_shapes = [np.shape(leaf) for leaf in saved_leaves]
        if given_shapes != saved_shapes:
            raise ValueError(
                f"{name} has other arrays than the one that {self.path} was saved with."
            )
        return jax.tree.unflatten(structure, saved_leaves)

    def _check_probe(
        self, name: str, probe: Float[Array, "*shape"] | None, saved_probe: Float[Array, "*saved"]
    ) -> None:
        """Raise unless the function that the user has given agrees with the one that was saved."""
        tolerance = PROBE_TOLERANCE * np.max(np.abs(np.nan_to_num(saved_probe)))
        agrees = (
            probe is not None
            and probe.shape == saved_probe.shape
            and np.allclose(probe, saved_probe, rtol=0, atol=tolerance, equal_nan=True)
        )
        if not agrees:
            raise ValueError(
                f"{name} gives other values than the one that {self.path} was saved with."
            )


def _restore_derived_fields(model: Model) -> None:
    """Set the `_DERIVED_FIELDS` of a model that has all its others. A batch has no snapshots."""
    vars(model)["_patterns"] = Hint(Patterns.of(model))
    is_batch = model.m0.ndim > 1
    vars(model)["_snapshots"] = NO_SNAPSHOTS if is_batch else model._take_snapshots()
