"""From a traced function of small arrays to expressions in their entries."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from .._core.algebra.symmetry import SYMMETRIC_MARK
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
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


_PARAMETERS = {
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "concatenate": {"dimension"},
    "convert_element_type": {"new_dtype", "weak_type"},
    "integer_pow": {"y"},
    "iota": {"dtype", "shape", "dimension"},
    "pad": {"padding_config"},
    "reshape": {"new_sizes", "dimensions"},
    "reshard": {"dst_sharding", "concrete_mesh"},
    "rev": {"dimensions"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "slice": {"start_indices", "limit_indices", "strides"},
    "split": {"sizes", "axis"},
    "squeeze": {"dimensions"},
    "stack": {"axis"},
    "transpose": {"permutation"},
    "unstack": {"axis"},
    **{name: {"axes"} for name in _REDUCTIONS},
}
"""Those that the rules know. Any primitive may also say where its result lies."""

_UNSET = {"accuracy", "out_dtype"}
"""The rules know these only when they are None."""


class UnsuitedError(Exception):
    """The function is too large for this, or does something that has no rule here."""


def known_parameters(equation: Any) -> dict[str, Any]:
    """Those that decide its values. A new one, as a later JAX may add, has no rule."""
    known = _PARAMETERS.get(equation.primitive.name, set())
    for name, value in equation.params.items():
        harmless = name in ("sharding", "out_sharding") or (name in _UNSET and value is None)
        if not harmless and name not in known:
            raise UnsuitedError
    return {name: value for name, value in equation.params.items() if name in known}


def _broadcast(a: Entries, *, shape: tuple, broadcast_dimensions: tuple) -> Entries:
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
    "reshape": lambda a, *, new_sizes, dimensions: a.transpose(dimensions or range(a.ndim)).reshape(
        new_sizes
    ),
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


def keeps_time(equation: Any, operands: Sequence[Any], results: Sequence[Any]) -> bool:
    """Whether each step of the results rests on that step of the operands alone.

    Both are a plan's values, with their `aval` and their `axis` of time. That is any one axis of
    the series' length, so it may also count the sensors, or come about by a slice or a padding.
    """
    name, parameters = equation.primitive.name, equation.params
    axes = {value.axis for value in results}
    if None in axes:
        return all(value.axis is None for value in (*operands, *results))
    if name in _ELEMENTWISE or name == "broadcast_in_dim":
        return True
    operands = operands[:1] if name == "pad" else operands  # the other is the filling
    if not operands or any(value.axis is None for value in operands):
        return False
    if name == "reshape":
        before = {np.prod(value.aval.shape[: value.axis]) for value in (*operands, *results)}
        return len(before) == 1 and parameters["dimensions"] is None
    if name not in ("slice", "pad", "concatenate", "split", "rev"):
        return True  # it keeps the length of every axis that it keeps
    if axes != {value.axis for value in operands} or len(axes) > 1:
        return False
    (axis,) = axes
    if name == "pad":
        return not any(parameters["padding_config"][axis])
    return name != "rev" or axis not in parameters["dimensions"]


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
    return equation.primitive.name == "jit" and equation.params["name"] == SYMMETRIC_MARK


def called(equation: Any) -> Any:
    """The function that an equation only calls, or None."""
    name = _CALLS.get(equation.primitive.name)
    return None if name is None or _is_symmetric(equation) else equation.params[name]


def results_of(
    graph: Graph, equation: Any, operands: list[Entries], axis: int | None = None
) -> list[Entries]:
    """The results' `axis` of time, if any, has the length 1 among the entries."""
    primitive = equation.primitive
    name, avals = primitive.name, [out.aval for out in equation.outvars]
    if _is_symmetric(equation):
        if any(a.ndim < 2 or a.shape[-1] != a.shape[-2] for a in operands):
            raise UnsuitedError  # the axis that was taken for time is one of the matrix's
        # Under `jvp` it has the matrix's derivative for a second operand.
        return [np.where(np.tri(a.shape[-1], dtype=bool), a.mT, a) for a in operands]
    parameters = known_parameters(equation)
    if name in _MOVES:
        for key in {"shape", "new_sizes", "limit_indices"} & parameters.keys():
            parameters[key] = [1 if i == axis else n for i, n in enumerate(parameters[key])]
        found: Any = _MOVES[name](*operands, **parameters)
    elif name in _ELEMENTWISE:
        primitive = lax.add_p if name == "add_any" else primitive
        found = each(
            functools.partial(graph.apply, primitive, equation.params, avals[0].dtype), *operands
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
    elif name == "iota" and axis is None:
        found = constants(
            graph, np.indices(avals[0].shape)[parameters["dimension"]], avals[0].dtype
        )
    else:
        raise UnsuitedError
    return [
        np.asarray(x, object) for x in (found if equation.primitive.multiple_results else [found])
    ]
