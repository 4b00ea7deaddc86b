"""What tells one study from another, as readable entries that a store or a host can compare."""

import dataclasses
import functools
import hashlib
import inspect
import numbers
import sys
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core import Model
from .._core.checks import is_traced
from .._core.domains import is_set
from .._core.kalman.nonlinear import evaluate
from .._core.model.model import FUNCTIONS
from .._live.filter import Filter
from .program import filtered
from .scores import MEASURES
from .setup import Setup, run_key

READS, HOLDS, CODE, GIVES = " reads ", " holds ", " has code on Python ", " gives values of size"
"""They mark the entries of a function: its variables, its defaults or attributes, its code, and
its result for the first run."""


def settings_of(setup: Setup) -> dict[str, str]:
    """An entry for everything that could change the study's numbers."""
    run = setup.first_run
    settings = {"steps": str(setup.steps), "seed": str(setup.seed), "dtype": str(run.y.dtype)}
    settings["generator"] = str(jax.random.key_impl(run_key(setup.seed, 0)))
    if isinstance(setup.truth, Model):
        settings |= fingerprint("truth", setup.truth)
    else:
        settings |= _of_function("truth", setup.truth) | _sizes("truth", run)
    for name, smoother in setup.smoothers.items():
        settings[f"{name}.iterations"] = str(setup.iterations.get(name))
        if callable(smoother):
            settings |= _of_function(name, smoother)
            if setup.traced[name] is None:  # its result may be random
                continue
        result = setup.first_result(name)
        if isinstance(result, Model):
            settings |= fingerprint(name, result)
        elif isinstance(result, Filter):
            settings |= {name: repr(result)} | fingerprint(name, jax.tree.leaves(result))
            settings |= _sizes(name, filtered(result, jnp.asarray(run.y)).mean)
        else:
            settings |= _sizes(name, (result.mean, result.cov))
    for name, metric in setup.metrics.items():
        if metric is not None:
            settings |= {f"metric {name}": "a function"} | _of_function(f"metric {name}", metric)
        elif name in MEASURES:
            settings[f"metric {name}"] = "off"
    return settings


def _sizes(name: str, arrays: PyTree) -> dict[str, str]:
    """The mean size of each array's finite entries. They are compared up to rounding."""
    entries = (np.asarray(leaf, float) for leaf in jax.tree.leaves(arrays))
    sizes = (np.abs(x[np.isfinite(x)] / max(x.size, 1)).sum() for x in entries)
    return {name + GIVES: " ".join(f"{size:.7g}" for size in sizes)}


def _of_function(name: str, f: Callable[..., Any]) -> dict[str, str]:
    return variables_read(name, f) | _definition(name, f)


def _definition(name: str, f: Callable[..., Any]) -> dict[str, str]:
    """The code of a function and of those that it names, and all plain values in their reach.

    Code changes with the version of Python, so it is only compared within one.
    """
    entries: dict[str, str] = {}
    codes, waiting, seen = [], [f], set()
    while waiting:
        if id(part := waiting.pop()) in seen:
            continue
        seen.add(id(part))
        variables = _read_by(part) | _held_by(part)
        if _is_users(part):
            codes.append(_instructions(part.__code__, part.__doc__))
        for key, value in sorted(variables.items()):
            label = f"{name}{HOLDS}{getattr(part, '__name__', type(part).__name__)}'s {key}"
            is_record = dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace)
            fields = getattr(value, "__dict__", {}) if is_record else {}
            for suffix, field in {"": value, **{f".{k}": v for k, v in fields.items()}}.items():
                entries |= _plain_entries(label + suffix, field)
                if callable(field) and not inspect.isclass(field):
                    waiting.append(field)
    digest = hashlib.sha256(repr(codes).encode()).hexdigest()[:12]
    return entries | {"{}{}{}.{}".format(name, CODE, *sys.version_info): digest}


def _held_by(f: Any) -> dict[str, Any]:
    """A function's defaults, a method's object, a callable's attributes, or what `jit` wraps."""
    if _is_users(f):
        parameters = inspect.signature(f, follow_wrapped=False).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty}
    if inspect.ismethod(f):
        return {"function": f.__func__, **getattr(f.__self__, "__dict__", {})}
    if hasattr(f, "__wrapped__"):
        return {"function": f.__wrapped__}
    call = inspect.getattr_static(type(f), "__call__", None)
    return {"function": call, **getattr(f, "__dict__", {})} if _is_users(call) else {}


def _instructions(code: types.CodeType, docstring: str | None = None) -> tuple:
    def described(constant: Any) -> Any:
        if isinstance(constant, frozenset):  # its order changes from process to process
            return sorted(map(repr, constant))
        return _instructions(constant) if inspect.iscode(constant) else constant

    constants = [described(x) for x in code.co_consts if x is not docstring]
    return code.co_code, code.co_names, constants


def fingerprint(name: str, part: Any) -> dict[str, str]:
    """A readable entry for everything in a model that could change a result."""
    if isinstance(part, eqx.Module):
        entries = {name: type(part).__name__}
        for field, value in vars(part).items():
            if is_set(value) and field not in ("built", "_patterns", "_snapshots"):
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
    model = model._as_built()
    for side, inputs in FUNCTIONS.items():
        if callable(f := getattr(model, side)):
            first = jax.tree.map(lambda leaf: leaf[:1].sum(axis=0), getattr(model, inputs))
            values = np.ravel([evaluate(f, jnp.asarray(x), first) for x in states])
            entries[f"{name}.{side} at three states"] = " ".join(f"{v:.5g}" for v in values)
    return entries


def variables_read(name: str, build: Callable[..., Any], depth: int = 3) -> dict[str, str]:
    """The plain values that a function reads: globals, closures and bound arguments.

    Its result for the first run may not show them, as one may matter to a few runs only.
    """
    entries: dict[str, str] = {}
    for key, value in sorted(_read_by(build).items()):
        if callable(value) and not isinstance(value, eqx.Module):
            entries |= variables_read(name, value, depth - 1) if depth else {}
        else:
            entries |= _plain_entries(f"{name}{READS}{key}", value)
    return entries


def _read_by(f: Any) -> dict[str, Any]:
    if isinstance(f, functools.partial):
        arguments = {f"argument {i}": value for i, value in enumerate(f.args)}
        return arguments | f.keywords | {"function": f.func}
    if not _is_users(f):
        return {}
    named = {key: value for key, value in f.__globals__.items() if key in _names_in(f.__code__)}
    return named | dict(inspect.getclosurevars(f).nonlocals)


def _is_users(f: Any) -> bool:
    package = str(getattr(f, "__module__", "")).partition(".")[0]
    return inspect.isfunction(f) and package not in ("jax", "jaxlib", "jaxvbs", "numpy")


def _plain_entries(name: str, value: Any) -> dict[str, str]:
    """None unless it holds nothing but numbers and text."""
    entries: dict[str, str] = {}
    if all(map(_is_plain, jax.tree.leaves(value))):
        for path, leaf in jax.tree.leaves_with_path(value):
            entries |= fingerprint(f"{name}{jax.tree_util.keystr(path)}", leaf)
    return entries


def _names_in(code: Any) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if inspect.iscode(constant))
    return set(code.co_names).union(*inner)


def _is_plain(value: Any) -> bool:
    if isinstance(value, jax.Array | np.ndarray):
        return not is_traced(value) and jnp.issubdtype(value.dtype, jnp.number)
    return isinstance(value, str | numbers.Real)
