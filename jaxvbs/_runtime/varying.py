"""The parts of a model that vary in time, for other steps than it was built for."""

from typing import Any

import jax
import jax.numpy as jnp

from .._core import Model

_NOT_INPUTS = {"Q", "R", "guess", "accuracy"}


def varying_parts(
    model: Model, given: dict[str, Any], steps: int, *, ahead: bool = False
) -> tuple[dict[str, Any], dict[str, str]]:
    """The fields for so many rows from the user's arguments, and the argument of each one left.

    Rows `ahead` each have a transition before them.
    """
    from_times = model._motion(jnp.ones(())) if model.clock is not None else {}
    shorter = {n: s for n, _, s in model._lengths() if n not in _NOT_INPUTS | set(from_times)}
    names = {field: model._named(field) for field in shorter}
    if unknown := set(given) - set(names.values()):
        takes = ", ".join(f"{name}=" for name in names.values()) or "none"
        raise TypeError(f"This model has no {min(unknown)} for each step. It takes {takes}.")
    fields = {}
    for field, name in names.items():
        if name in given:
            count = steps - shorter[field] * (not ahead)
            fields[field] = model._field_from(field, given[name], count)
            _check_like(name, fields[field], getattr(model, field), count)
    return fields, {field: name for field, name in names.items() if name not in given}


def _check_like(name: str, new: Any, old: Any, count: int) -> None:
    shapes = jax.tree.map(lambda leaf: str(leaf.shape), new)
    expected = jax.tree.map(lambda leaf: str((count, *leaf.shape[1:])), old)
    if shapes != expected:
        raise ValueError(f"{name} must have shape {expected}, but has {shapes}.")
