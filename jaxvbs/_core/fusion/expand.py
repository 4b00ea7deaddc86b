"""From a traced function of small arrays to expressions in their entries."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from .graph import Graph

Entries = np.ndarray
"""Of `Entry` objects."""

LARGEST = 1024
"""The most entries of any array on the way, such as the terms of a product."""

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "integer_pow", "square"),
    *("sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic", "pow"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "select_n"),
    *("convert_element_type", "add_any"),
}
_REDUCTIONS = {
    **{"reduce_sum": lax.add_p, "reduce_max": lax.max_p, "reduce_min": lax.min_p},
    **{"reduce_and": lax.and_p, "reduce_or": lax.or_p},
}
_SIZES = "shape", "new_sizes", "limit_indices"
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


@jax.jit
def symmetric(a: Any) -> Any:
    """The matrix itself. Entry by entry, only its upper triangle is then read or computed."""
    return a


class UnsuitedError(Exception):
    """The function is too large for this, or does something that has no rule here."""


def _broadcast(a: Entries, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Entries:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(a, added), shape)


def _pad(a: Entries, fill: Entries, *, padding_config: tuple) -> Entries:
    if any(min(low, high) < 0 or inner for low, high, inner in padding_config):
        raise UnsuitedError
    return np.pad(a, [own[:2] for own in padding_config], constant_values=fill[()])


def _slice(a: Entries, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> Entries:
    ranges: Any = map(slice, start_indices, limit_indices, strides or [1] * a.ndim)
    return a[(*ranges, ...)]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda a: a,
    "pad": _pad,
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "reshard": lambda a, **_: a,
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "stop_gradient": lambda a: a,
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
}


def each(f: Callable[..., Any], *arrays: Any) -> Entries:
    return np.asarray(np.frompyfunc(f, len(arrays), 1)(*arrays), object)


def constants(graph: Graph, values: Any, dtype: Any) -> Entries:
    if np.size(values) > LARGEST:
        raise UnsuitedError
    return each(lambda value: graph.constant(value, dtype), np.asarray(values))


def is_constant(array: Any) -> bool:
    """Whether it is an array whose values the host has while tracing."""
    return array is not None and not isinstance(array, jax.Array)


def inputs(graph: Graph, shape: tuple[int, ...], dtype: Any) -> Entries:
    """New entries, of which nothing is known."""
    if not isinstance(dtype, np.dtype) or not 0 < np.prod(shape) <= LARGEST:
        raise UnsuitedError
    return each(lambda _: graph.input(dtype, 0), np.zeros(shape))


def expand(graph: Graph, jaxpr: Any, arguments: Sequence[Entries]) -> list[Entries]:
    """The results of a jaxpr. Its constants come first among the arguments."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> Entries:
        return (
            constants(graph, atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            if isinstance(atom, Literal)
            else values[atom]
        )

    for equation in jaxpr.eqns:
        if equation.effects or any(out.aval.size > LARGEST for out in equation.outvars):
            raise UnsuitedError
        operands = [*map(read, equation.invars)]
        if inner := called(equation):
            known = zip(inner.consts, inner.jaxpr.constvars, strict=True)
            own = [constants(graph, x, var.aval.dtype) for x, var in known]
            found = expand(graph, inner.jaxpr, own + operands)
        else:
            found = results_of(graph, equation, operands)
        values |= zip(equation.outvars, found, strict=True)
    return [*map(read, jaxpr.outvars)]


def keeps_time(equation: Any, operand: Any, result: Any) -> bool:
    """Whether each step of the result rests on that step of the operand alone.

    Both are a plan's values, with their `aval` and their `axis` of time.
    """
    name, parameters = equation.primitive.name, equation.params
    if result.axis is None:
        return False
    if name == "reshape":
        before = (np.prod(value.aval.shape[: value.axis]) for value in (operand, result))
        return len(set(before)) == 1 and parameters["dimensions"] is None
    return name != "rev" or operand.axis not in parameters["dimensions"]


def scan_layout(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are the same in every turn, and how many are then carried.

    Neither has a time axis. The parameters that say so differ between versions of JAX.
    """

    def untimed(inner: Sequence[Any], outer: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(inner, outer, strict=True))

    body = equation.params["jaxpr"].jaxpr
    carried = untimed(body.outvars, equation.outvars)
    return untimed(body.invars, equation.invars) - carried, carried


def steady_carry(
    graph: Graph,
    step: Callable[[list[Entries]], list[Entries]],
    first: list[Entries],
    level: int = 0,
) -> tuple[list[Entries], list[Entries]]:
    """A carry whose constant and equal entries stay so, and one step from it.

    It starts from all that holds of the first, and gives up whatever a step breaks.
    """
    keys: list[Any] = [entry for view in first for entry in view.flat]
    known = [entry if entry.value is not None else None for entry in keys]
    dtypes = [entry.dtype for entry in keys]
    ends = np.cumsum([0, *(view.size for view in first)])
    while True:
        fresh = {k: graph.input(d, level, looped=True) for k, d in zip(keys, dtypes, strict=True)}
        flat = np.array([own or fresh[key] for own, key in zip(known, keys, strict=True)], object)
        carry = [
            flat[a:b].reshape(view.shape) for a, b, view in zip(ends, ends[1:], first, strict=False)
        ]
        found = step(carry)
        after = [entry for view in found[: len(first)] for entry in view.flat]
        still = [own if own is entry else None for own, entry in zip(known, after, strict=True)]
        split = list(zip(keys, after, strict=True))
        if still == known and len(set(split)) == len(set(keys)):
            return carry, found
        numbers: dict[Any, int] = {}
        keys, known = [numbers.setdefault(key, len(numbers)) for key in split], still


def _is_symmetric(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "symmetric"


def called(equation: Any) -> Any:
    """The function that an equation only calls, or None."""
    name = _CALLS.get(equation.primitive.name)
    return None if name is None or _is_symmetric(equation) else equation.params[name]


def results_of(
    graph: Graph, equation: Any, operands: list[Entries], steps: int = -1
) -> list[Entries]:
    """An axis of so many `steps` has the length 1 among the entries."""
    primitive, parameters = equation.primitive, equation.params
    name, avals = primitive.name, [out.aval for out in equation.outvars]
    if _is_symmetric(equation):
        # Under `jvp` it has the matrix's derivative for a second operand.
        found: Any = [np.where(np.tri(a.shape[-1], dtype=bool), a.mT, a) for a in operands]
    elif name in _MOVES:
        sizes = {
            k: [1 if n == steps else n for n in parameters[k]] for k in _SIZES if k in parameters
        }
        try:
            found = _MOVES[name](*operands, **parameters | sizes)
        except ValueError:  # it moves entries from step to step
            raise UnsuitedError from None
    elif name in _ELEMENTWISE:
        primitive = lax.add_p if name == "add_any" else primitive
        found = each(
            functools.partial(graph.apply, primitive, parameters, avals[0].dtype), *operands
        )
    elif name in _REDUCTIONS and operands[0].size:
        join, axes = (
            functools.partial(graph.apply, _REDUCTIONS[name], {}, avals[0].dtype),
            parameters["axes"],
        )
        terms = np.moveaxis(operands[0], axes, range(len(axes)))
        found = functools.reduce(
            functools.partial(each, join), terms.reshape(-1, *terms.shape[len(axes) :])
        )
    elif name == "iota" and steps not in avals[0].shape:
        found = constants(
            graph, np.indices(avals[0].shape)[parameters["dimension"]], avals[0].dtype
        )
    else:
        raise UnsuitedError
    return [
        np.asarray(x, object) for x in (found if equation.primitive.multiple_results else [found])
    ]
