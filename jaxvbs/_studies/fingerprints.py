"""What tells one study from another, as readable entries that a store or a host can compare.

The *settings* of a study are a flat dict of text, with an entry for everything that could change
its numbers. So a refusal can name what has changed:

    "ours.R.discount"                   "0.98"
    "ours.P0"                           "(4, 4) array 5f1c0e7a9b42"
    "truth reads deviation"             "0.5"
    "truth has code on Python 3.12"     "0b7d3c41e6fa"
    "truth gives values of size"        "2.718282 3.141593"

A model is known by its fields. A function is known by the variables that it reads, by its defaults
or attributes, by its code, and by its result for the first run.

Stores on disk hold these entries. To change a key or a value needs a new version in `store.py`.
"""

import dataclasses
import functools
import hashlib
import inspect
import numbers
import sys
import types
from collections.abc import Iterable
from typing import TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core import Model
from .._core.checks import is_traced
from .._core.domains import is_set
from .._core.kalman.nonlinear import evaluate
from .._core.model.model import FUNCTIONS
from .._live.filter import Filter
from .program import filtered
from .scores import MEASURES
from .setup import Setup, run_key

Entries = dict[str, str]
"""The settings of a study, or some of them."""

READS = " reads "
"""In a key, this marks a variable that a function reads."""

HOLDS = " holds "
"""This marks a value in a function's reach, which may also be a default or an attribute."""

CODE = " has code on Python "
"""This marks the hash of a function's code. The key ends with the version of Python."""

GIVES = " gives values of size"
"""This ends the key for a function's result in the first run, which is compared up to rounding."""

HASH_DIGITS = 12
"""The hexadecimal digits of a hash: enough to tell a change, and few enough for a message."""

CALL_DEPTH = 3
"""The `READS` entries follow a function into those that it names, for so many levels."""

_IGNORED_FIELDS = ("built", "_patterns", "_snapshots")
"""In these fields a model keeps notes on its other fields, which have their own entries."""

_LIBRARIES = ("jax", "jaxlib", "jaxvbs", "numpy")
"""The functions of these packages are not looked into. All others count as the user's."""


# A study.


def settings_of(setup: Setup) -> Entries:
    """Return an entry for everything that could change the study's numbers."""
    settings = {
        "steps": str(setup.steps),
        "seed": str(setup.seed),
        "dtype": str(setup.first_run.y.dtype),
        "generator": str(jax.random.key_impl(run_key(setup.seed, 0))),
    }
    if isinstance(setup.truth, Model):
        settings |= _fingerprint("truth", setup.truth)
    else:
        settings |= _function_entries("truth", setup.truth)
        settings |= _sizes_entry("truth", setup.first_run)
    for name in setup.smoothers:
        settings |= _smoother_entries(setup, name)
    for name, metric in setup.metrics.items():
        key = f"metric {name}"
        if metric is not None:
            settings[key] = "a function"
            settings |= _function_entries(key, metric)
        elif name in MEASURES:
            settings[key] = "off"
    return settings


def _smoother_entries(setup: Setup, name: str) -> Entries:
    smoother = setup.smoothers[name]
    entries = {f"{name}.iterations": str(setup.iterations.get(name))}
    if callable(smoother):
        entries |= _function_entries(name, smoother)
        if setup.lifted_smoothers[name] is None:  # it runs on the host, and may be random
            return entries
    result = setup.first_result(name)
    if isinstance(result, Model):
        entries |= _fingerprint(name, result)
    elif isinstance(result, Filter):
        entries[name] = repr(result)
        entries |= _fingerprint(name, jax.tree.leaves(result))
        entries |= _sizes_entry(name, filtered(result, jnp.asarray(setup.first_run.y)).mean)
    else:
        entries |= _sizes_entry(name, (result.mean, result.cov))
    return entries


def _sizes_entry(name: str, arrays: PyTree) -> Entries:
    """Return the mean magnitude of each array's entries. One that is not finite counts as zero."""
    sizes = []
    for leaf in jax.tree.leaves(arrays):
        values = np.asarray(leaf, float)
        finite_values = values[np.isfinite(values)]
        sizes.append(np.abs(finite_values / max(values.size, 1)).sum())
    return {name + GIVES: " ".join(f"{size:.7g}" for size in sizes)}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:HASH_DIGITS]


# Models and their fields.


def _fingerprint(name: str, value: object) -> Entries:
    """Return the entries of a model, or of anything in one. Each key begins with `name`."""
    if isinstance(value, eqx.Module):
        return _module_entries(name, value)
    if isinstance(value, tuple) and all(isinstance(item, eqx.Module) for item in value):
        return _item_entries(name, enumerate(value))
    if callable(value):
        return _read_entries(name, value)
    if isinstance(value, dict | list | tuple) and any(map(eqx.is_array, jax.tree.leaves(value))):
        return _item_entries(name, value.items() if isinstance(value, dict) else enumerate(value))
    if isinstance(value, jax.Array | np.ndarray):
        return {name: _array_as_text(value)}
    blocks = getattr(value, "blocks", "")  # a `Structure` has them, and its repr may not show them
    return {name: str(blocks) + repr(value)}


def _module_entries(name: str, module: eqx.Module) -> Entries:
    entries = {name: type(module).__name__}
    for field, value in vars(module).items():
        if is_set(value) and field not in _IGNORED_FIELDS:
            entries |= _fingerprint(f"{name}.{field}", value)
    if isinstance(module, Model):
        entries |= _probe_entries(name, module)
    return entries


def _item_entries(name: str, items: Iterable[tuple[object, object]]) -> Entries:
    entries: Entries = {}
    for index, item in items:
        entries |= _fingerprint(f"{name}[{index}]", item)
    return entries


def _array_as_text(array: Array | np.ndarray) -> str:
    """Return a single number itself, and of any other array its shape and its hash.

    Both are in single precision, because machines round the last digits of a double differently.
    """
    with np.errstate(over="ignore"):  # the timescale of an offset is beyond single precision
        values = np.asarray(array).astype("<f4")
    if values.size == 1:
        return str(values.ravel()[0])
    return f"{values.shape} array {_digest(values.tobytes())}"


def _probe_entries(name: str, model: Model) -> Entries:
    """Return the values of a model's functions at three arbitrary states around m0.

    Unlike their code, those values do not change with the version of Python.
    """
    offsets = np.sin(np.outer([1, 2, 3], 1 + np.arange(len(model.m0))))
    states = np.asarray(model.m0) + offsets * (1 + np.sqrt(np.diag(model.P0)))
    built_model = model._as_built()

    def first_row(leaf: Array) -> Array:
        return leaf[:1].sum(axis=0)  # zeros if there is none, as in a series of one step

    entries = {}
    for field, inputs_field in FUNCTIONS.items():
        function = getattr(built_model, field)
        if callable(function):
            inputs = jax.tree.map(first_row, getattr(built_model, inputs_field))
            values = np.ravel([evaluate(function, jnp.asarray(x), inputs) for x in states])
            text = " ".join(f"{value:.5g}" for value in values)
            entries[f"{name}.{field} at three states"] = text
    return entries


# Functions. Every callable counts as one here: a partial, a method, or an object with `__call__`.


def _function_entries(name: str, function: object) -> Entries:
    return _read_entries(name, function) | _held_and_code_entries(name, function)


def _read_entries(name: str, function: object, depth: int = CALL_DEPTH) -> Entries:
    """Return the plain values that a function reads: globals, closures and bound arguments.

    Its result for the first run may not show them, as one may matter to a few runs only.
    """
    entries: Entries = {}
    for variable, value in sorted(_variables_read_by(function).items()):
        is_function = callable(value) and not isinstance(value, eqx.Module)
        if not is_function:
            entries |= _plain_entries(f"{name}{READS}{variable}", value)
        elif depth > 0:
            entries |= _read_entries(name, value, depth - 1)
    return entries


def _held_and_code_entries(name: str, function: object) -> Entries:
    """Return all plain values in a function's reach, and one hash of all the user's code there.

    The search follows each function into those that it reads or holds, to any depth. Code changes
    with the version of Python, so the hash is only compared within one.
    """
    entries: Entries = {}
    codes = []
    waiting = [function]
    visited_ids = set()
    while waiting:
        owner = waiting.pop()
        if id(owner) in visited_ids:
            continue
        visited_ids.add(id(owner))
        if _is_users_function(owner):
            codes.append(_instructions(owner.__code__, owner.__doc__))
        owner_name = getattr(owner, "__name__", type(owner).__name__)
        variables = _variables_read_by(owner) | _variables_held_by(owner)
        for variable, value in _with_record_fields(variables):
            entries |= _plain_entries(f"{name}{HOLDS}{owner_name}'s {variable}", value)
            if callable(value) and not inspect.isclass(value):
                waiting.append(value)
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    entries[f"{name}{CODE}{python}"] = _digest(repr(codes).encode())
    return entries


def _with_record_fields(variables: dict[str, object]) -> list[tuple[str, object]]:
    """Return the variables in order of name. A dataclass or namespace is followed by its fields."""
    named_values = []
    for variable, value in sorted(variables.items()):
        named_values.append((variable, value))
        if dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace):
            for field, content in getattr(value, "__dict__", {}).items():
                named_values.append((f"{variable}.{field}", content))
    return named_values


def _variables_read_by(function: object) -> dict[str, object]:
    """Return the globals that a function names and its closure, or what a partial binds."""
    if isinstance(function, functools.partial):
        arguments = {f"argument {i}": value for i, value in enumerate(function.args)}
        return arguments | function.keywords | {"function": function.func}
    if not _is_users_function(function):
        return {}
    names = _names_in(function.__code__)
    named_globals = {name: value for name, value in function.__globals__.items() if name in names}
    return named_globals | dict(inspect.getclosurevars(function).nonlocals)


def _variables_held_by(function: object) -> dict[str, object]:
    """Return its defaults, the attributes of a method's or callable's object, or what it wraps."""
    if _is_users_function(function):
        parameters = inspect.signature(function, follow_wrapped=False).parameters
        return {
            name: parameter.default
            for name, parameter in parameters.items()
            if parameter.default is not parameter.empty
        }
    if inspect.ismethod(function):
        return {"function": function.__func__, **getattr(function.__self__, "__dict__", {})}
    if hasattr(function, "__wrapped__"):  # as the result of `jax.jit` has
        return {"function": function.__wrapped__}
    call = inspect.getattr_static(type(function), "__call__", None)
    if _is_users_function(call):
        return {"function": call, **getattr(function, "__dict__", {})}
    return {}


def _is_users_function(value: object) -> TypeGuard[types.FunctionType]:
    package, _, _ = str(getattr(value, "__module__", "")).partition(".")
    return inspect.isfunction(value) and package not in _LIBRARIES


def _instructions(
    code: types.CodeType, docstring: str | None = None
) -> tuple[bytes, tuple[str, ...], list[object]]:
    """Return the bytecode, the names and the constants, without line numbers or the docstring."""

    def comparable(constant: object) -> object:
        if isinstance(constant, frozenset):  # its order changes from process to process
            return sorted(map(repr, constant))
        return _instructions(constant) if inspect.iscode(constant) else constant

    constants = [comparable(constant) for constant in code.co_consts if constant is not docstring]
    return code.co_code, code.co_names, constants


def _names_in(code: types.CodeType) -> set[str]:
    """Return the names of globals and attributes in the code, and in any functions inside it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if inspect.iscode(constant):
            names |= _names_in(constant)
    return names


def _plain_entries(name: str, value: PyTree) -> Entries:
    """Return an entry for each leaf, or no entry unless all leaves are numbers or text."""
    entries: Entries = {}
    if all(map(_is_plain, jax.tree.leaves(value))):
        for path, leaf in jax.tree.leaves_with_path(value):
            entries |= _fingerprint(f"{name}{jax.tree_util.keystr(path)}", leaf)
    return entries


def _is_plain(leaf: object) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray):
        return not is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, str | numbers.Real)
