"""The rules that turn operations on small arrays into expressions in their entries.

To *expand* a function is to run its jaxpr on NumPy arrays of `Entry` objects instead of numbers.
There are three kinds of rule. With x = [a, b] and y = [0, c]:

    a move            only rearranges entries, and costs nothing      x[::-1]  →  [b, a]
    an elementwise    makes one expression for each entry             x * y    →  [0, b c]
    a reduction       makes a chain of binary operations              x.sum()  →  a + b

A matrix product needs no rule, as `algebra.dot` writes a small one with such operations. A
primitive or a parameter that has no rule raises `UnsuitedError`.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import ArrayLike

from .._core.tracing.definitions import array_type
from .graph import Entry, Graph, Recurrence
from .jaxprs import UnsuitedError, interpret, is_symmetric_mark

Entries: TypeAlias = np.ndarray
"""An array of `Entry` objects."""

LARGEST_ARRAY = 1024
"""The most entries of any array on the way, as each one takes time in Python.

It leaves room for the 9³ terms of a product of the largest matrices that are restated.
"""

ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min"),
    *("integer_pow", "square", "sqrt", "rsqrt", "pow"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"),
    *("select_n", "convert_element_type"),
}

_REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}
"""Each reduction, with the binary primitive that it repeats."""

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
"""The parameters of each primitive that the rules know, over all supported versions of JAX."""

_PLACEMENT_PARAMETERS = {"sharding", "out_sharding"}
"""Any primitive may have these. They say where its result lies, and change no value."""

_OPTIONAL_PARAMETERS = {"accuracy", "out_dtype"}
"""The rules know these only when they are None."""

_SHAPE_PARAMETERS = {"shape", "new_sizes", "limit_indices"}
"""The parameters of moves that have a number for each axis of the result, and so hold T."""


# Arrays of entries


def map_entries(f: Callable[..., Entry], *arrays: ArrayLike) -> Entries:
    """Return the array of f's results for each element of the arrays, which are broadcast."""
    return np.asarray(np.frompyfunc(f, len(arrays), 1)(*arrays), object)


def substituted(entries: Entries, replacements: Mapping[Entry, Entry]) -> Entries:
    """Return the array, with each entry that has a replacement replaced."""

    def replacement(entry: Entry) -> Entry:
        return replacements.get(entry, entry)

    return map_entries(replacement, entries)


def all_entries(arrays: Iterable[Entries]) -> list[Entry]:
    """Return the entries of these arrays in one flat list."""
    return [entry for array in arrays for entry in array.flat]


def constant_entries(graph: Graph, values: ArrayLike, dtype: np.dtype) -> Entries:
    if np.size(values) > LARGEST_ARRAY:
        raise UnsuitedError
    return map_entries(lambda value: graph.constant(value, dtype), np.asarray(values))


def input_entries(graph: Graph, shape: tuple[int, ...], dtype: np.dtype) -> Entries:
    """Return new entries, of which nothing is known."""
    is_numpy_dtype = isinstance(dtype, np.dtype)  # That of a random key is not.
    if not is_numpy_dtype or not 0 < np.prod(shape) <= LARGEST_ARRAY:
        raise UnsuitedError
    return map_entries(lambda _: graph.input(dtype), np.zeros(shape))


# Functions and equations


def expand(graph: Graph, jaxpr: Jaxpr, arguments: Sequence[Entries]) -> list[Entries]:
    """Return the entries of a jaxpr's results. Its constants come first among the arguments."""

    def constant(values: ArrayLike, aval: ShapedArray) -> Entries:
        return constant_entries(graph, values, aval.dtype)

    def is_unsuited(equation: JaxprEqn) -> bool:
        if equation.effects:
            return True
        return any(array_type(result).size > LARGEST_ARRAY for result in equation.outvars)

    operation = functools.partial(expand_equation, graph)
    return interpret(
        jaxpr, arguments, constant=constant, operation=operation, is_unsuited=is_unsuited
    )


def expand_equation(
    graph: Graph, equation: JaxprEqn, operands: list[Entries], time_axis: int | None = None
) -> list[Entries]:
    """Return the entries of one equation's results.

    If the results have a `time_axis`, it has the length one among their entries. The caller must
    have checked that the equation treats each step on its own.
    """
    if is_symmetric_mark(equation):
        # Under `jvp` the mark has the matrix's derivative for a second operand.
        return [_mirrored(matrix) for matrix in operands]
    name = equation.primitive.name
    parameters = known_parameters(equation)
    if name in _MOVES:
        return _expand_move(equation, operands, parameters, time_axis)
    if name in ELEMENTWISE:
        primitive = lax.add_p if name == "add_any" else equation.primitive
        dtype = _result_type(equation).dtype
        apply = functools.partial(graph.apply, primitive, equation.params, dtype)
        return [map_entries(apply, *operands)]
    if name in _REDUCTIONS and operands[0].size:
        return [_expand_reduction(graph, equation, operands[0], parameters["axes"])]
    if name == "iota" and time_axis is None:
        aval = _result_type(equation)
        indices = np.indices(aval.shape)[parameters["dimension"]]
        return [constant_entries(graph, indices, aval.dtype)]
    raise UnsuitedError


def known_parameters(equation: JaxprEqn) -> dict[str, Any]:
    """Return the parameters that decide an equation's values.

    A later JAX may add a parameter that changes what a primitive means. So one that is not known
    here raises `UnsuitedError`.
    """
    known = _PARAMETERS.get(equation.primitive.name, set())
    for name, value in equation.params.items():
        is_unset = name in _OPTIONAL_PARAMETERS and value is None
        if not (name in known or name in _PLACEMENT_PARAMETERS or is_unset):
            raise UnsuitedError
    return {name: value for name, value in equation.params.items() if name in known}


def _result_type(equation: JaxprEqn) -> ShapedArray:
    return array_type(equation.outvars[0])


def _mirrored(matrix: Entries) -> Entries:
    """Return the matrix with its upper triangle in the place of its lower one too."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise UnsuitedError  # One of the matrix's own axes was taken for time.
    is_lower = np.tri(matrix.shape[-1], dtype=bool)
    return np.where(is_lower, matrix.mT, matrix)


def _expand_reduction(
    graph: Graph, equation: JaxprEqn, operand: Entries, axes: Sequence[int]
) -> Entries:
    binary = _REDUCTIONS[equation.primitive.name]
    combine = functools.partial(graph.apply, binary, {}, _result_type(equation).dtype)
    reduced_axes_first = np.moveaxis(operand, axes, range(len(axes)))
    result_shape = reduced_axes_first.shape[len(axes) :]
    terms = reduced_axes_first.reshape(-1, *result_shape)
    return np.asarray(functools.reduce(functools.partial(map_entries, combine), terms), object)


# Moves. Each rule takes the primitive's operands, and its parameters by name.


def _expand_move(
    equation: JaxprEqn, operands: list[Entries], parameters: dict[str, Any], time_axis: int | None
) -> list[Entries]:
    for_one_step = dict(parameters)
    for key in _SHAPE_PARAMETERS & parameters.keys():
        for_one_step[key] = [1 if i == time_axis else n for i, n in enumerate(parameters[key])]
    moved = _MOVES[equation.primitive.name](*operands, **for_one_step)
    results = moved if equation.primitive.multiple_results else [moved]
    return [np.asarray(result, object) for result in results]  # NumPy may return a bare `Entry`.


def _unchanged(operand: Entries, **_: object) -> Entries:
    return operand


def _broadcast(
    operand: Entries, *, shape: Sequence[int], broadcast_dimensions: Sequence[int]
) -> Entries:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(operand, new_axes), shape)


def _pad(
    operand: Entries, filling: Entries, *, padding_config: Sequence[tuple[int, int, int]]
) -> Entries:
    if any(low < 0 or high < 0 or interior for low, high, interior in padding_config):
        raise UnsuitedError
    widths = [(low, high) for low, high, _ in padding_config]
    return np.pad(operand, widths, constant_values=filling[()])


def _reshape(
    operand: Entries, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None
) -> Entries:
    return operand.transpose(dimensions or range(operand.ndim)).reshape(new_sizes)


def _slice(
    operand: Entries,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Entries:
    slices = tuple(map(slice, start_indices, limit_indices, strides or [1] * operand.ndim))
    return operand[slices]


def _split(operand: Entries, *, sizes: Sequence[int], axis: int) -> list[Entries]:
    return np.split(operand, np.cumsum(sizes)[:-1], axis)


_MOVES: dict[str, Callable[..., Entries | list[Entries]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *operands, dimension: np.concatenate(operands, dimension),
    "copy": _unchanged,
    "pad": _pad,
    "reshape": _reshape,
    "reshard": _unchanged,
    "rev": lambda operand, *, dimensions: np.flip(operand, dimensions),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda operand, *, dimensions: operand.squeeze(dimensions),
    "stack": lambda *operands, axis: np.stack(operands, axis),
    "stop_gradient": _unchanged,
    "transpose": lambda operand, *, permutation: operand.transpose(permutation),
    "unstack": lambda operand, *, axis: list(np.moveaxis(operand, axis, 0)),
}


# Loops


def scan_layout(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many of a scan's operands are the same in every turn, and how many are carried.

    The operands come in that order, and the scanned ones follow. The parameters that hold these
    counts differ between versions of JAX. So they are found from the shapes: only what is scanned
    has one more axis outside the body than inside.
    """

    def count_unscanned(inside: Sequence[Var | Literal], outside: Sequence[Var | Literal]) -> int:
        pairs = zip(inside, outside, strict=True)
        return sum(array_type(inner).shape == array_type(outer).shape for inner, outer in pairs)

    body = equation.params["jaxpr"].jaxpr
    carried_count = count_unscanned(body.outvars, equation.outvars)
    fixed_count = count_unscanned(body.invars, equation.invars) - carried_count
    return fixed_count, carried_count


class ExpandedLoop(NamedTuple):
    """One turn of a loop, in entries, that stands for every turn.

    Attributes:
        carry: The arrays that the turn is handed. Each entry is a constant or a new input.
        next_carry: The arrays that it hands on.
        outputs: Its other results.
        recurrences: The first and the next value of each new input in `carry`.
    """

    carry: list[Entries]
    next_carry: list[Entries]
    outputs: list[Entries]
    recurrences: dict[Entry, Recurrence]


def expand_loop(
    graph: Graph,
    body: Callable[[list[Entries]], list[Entries]],
    first_carry: list[Entries],
    level: int = 0,
) -> ExpandedLoop:
    """Expand a loop, and find which entries of its carry stay constant or stay equal.

    This is how the zeros and the symmetry of a covariance last through a filter. The search is a
    proof by induction. It assumes that all that holds of the first carry holds in every turn, and
    expands the body. It gives up each assumption that the next carry breaks, and tries again until
    none is broken. For a body that turns (a, b, c) into (a + x, b + x, 2 c), from (0, 0, 0):

        assumed (0, 0, 0)    next (x, x, 0)            a and b do not stay zero
        assumed (s, s, 0)    next (s + x, s + x, 0)    nothing is broken, so only s is carried

    Args:
        graph: Makes the entries.
        body: From a carry to the arrays of the next carry, followed by any outputs.
        first_carry: The carry before the first turn.
        level: The pass in which the loop runs.
    """
    firsts = all_entries(first_carry)
    # The assumptions, for each position in the flat carry: the constant that it keeps, if any, and
    # the number of its group of equal positions.
    constants = [entry if entry.is_constant else None for entry in firsts]
    groups = _group_numbers(firsts)
    while True:
        input_of_group = {
            group: graph.input(first.dtype, level, depends_on_scan=True)
            for group, first in zip(groups, firsts, strict=True)
        }
        assumed = [
            input_of_group[group] if constant is None else constant
            for constant, group in zip(constants, groups, strict=True)
        ]
        carry = _in_shapes_of(first_carry, assumed)
        results = body(carry)
        next_carry = results[: len(carry)]
        followings = all_entries(next_carry)

        lasting_constants = [
            constant if constant is following else None
            for constant, following in zip(constants, followings, strict=True)
        ]
        lasting_groups = _group_numbers(zip(groups, followings, strict=True))
        if lasting_constants == constants and lasting_groups == groups:
            break
        constants = lasting_constants
        groups = lasting_groups

    recurrences = {
        entry: Recurrence(first, following)
        for entry, first, following in zip(assumed, firsts, followings, strict=True)
        if not entry.is_constant
    }
    return ExpandedLoop(carry, next_carry, results[len(carry) :], recurrences)


def _group_numbers(keys: Iterable[Hashable]) -> list[int]:
    """Number the keys by their first appearance, so that (a, b, a, c) gives [0, 1, 0, 2]."""
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def _in_shapes_of(arrays: list[Entries], entries: list[Entry]) -> list[Entries]:
    """Return the entries as arrays of these arrays' shapes. It is the inverse of `all_entries`."""
    flat = np.array(entries, object)
    reshaped = []
    start = 0
    for array in arrays:
        reshaped.append(flat[start : start + array.size].reshape(array.shape))
        start += array.size
    return reshaped
