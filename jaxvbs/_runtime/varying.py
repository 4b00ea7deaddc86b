"""Reading a model's time-varying parts for other steps than it was built for.

`forecast` and `reuse` take them as keyword arguments. An argument's name need not be that of the
model's field: the `regressors` of `structural`, for example, go into its C.
"""

from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Model

_NOT_GIVEN = {"Q", "R", "guess", "accuracy"}
"""The fields that may vary in time, but that the user does not give for new steps."""


def varying_parts(
    model: Model, given: Mapping[str, PyTree[ArrayLike]], steps: int, *, ahead: bool = False
) -> tuple[dict[str, PyTree[Array]], dict[str, str]]:
    """Return the time-varying fields for so many rows, and those that the user has left out.

    The first result maps each field that was `given` to its new value. The second maps each other
    field to the name of its argument. A new series has one transition fewer than it has rows, while
    rows `ahead` of the smoothed ones each have a transition before them.
    """
    from_times = model._motion(jnp.ones(())) if model.clock is not None else {}
    excluded = _NOT_GIVEN | set(from_times)
    # For each field, how many rows fewer than y it has: 1 if it belongs to the transitions.
    fewer_rows = {field: shorter for field, _, shorter in model._lengths() if field not in excluded}
    arguments = {field: model._argument_name(field) for field in fewer_rows}
    unknown = set(given) - set(arguments.values())
    if unknown:
        takes = as_keywords(arguments.values(), ", ") or "none"
        raise TypeError(f"This model has no {min(unknown)} for each step. It takes {takes}.")

    fields = {}
    missing = {}
    for field, argument in arguments.items():
        if argument in given:
            rows = steps if ahead else steps - fewer_rows[field]
            fields[field] = model._field_from(field, given[argument], rows)
            _check_shapes(argument, fields[field], getattr(model, field), rows)
        else:
            missing[field] = argument
    return fields, missing


def as_keywords(arguments: Iterable[str], separator: str = " and ") -> str:
    """Return the names of arguments for a message, such as `A= and b=`."""
    return separator.join(f"{argument}=" for argument in arguments)


def _check_shapes(argument: str, new: PyTree[Array], old: PyTree[Array], rows: int) -> None:
    """Refuse a new value unless it has so many rows, each shaped like a row of the old value."""
    # As text, each shape is one leaf, and the trees can be compared and printed whole.
    shapes = jax.tree.map(lambda leaf: str(leaf.shape), new)
    expected = jax.tree.map(lambda leaf: str((rows, *leaf.shape[1:])), old)
    if shapes != expected:
        raise ValueError(f"{argument} must have shape {expected}, but has {shapes}.")
