"""Accepting a user's function in the place of A, C or G, and the inputs that it takes.

A model passes through `jit`, `vmap` and `grad`, so all its leaves must be arrays. A function or an
Equinox module is therefore turned into a pytree whose arrays are its leaves, and whose code, whole
numbers and text are static.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import checks
from ..kalman.nonlinear import Function, evaluate
from .snapshot import Snapshot, trace_of


@jax.tree_util.register_static
class _Integer(int):
    """A whole number in a user's module. It may be a size, and so must not be traced."""


@jax.tree_util.register_static
class _Text(str):
    """A string in a user's module, which JAX cannot take as a leaf."""


class _Closure(eqx.Module):
    """A function that closed over traced values, which are leaves here so that JAX sees them.

    Attributes:
        values: The arrays of the converted function.
        program: The rest of it, which holds its jaxpr.
        dtypes: Those of the values and the arguments when it was traced. It takes no others.
    """

    values: PyTree
    program: Callable[..., Array] = eqx.field(static=True)
    dtypes: tuple[np.dtype, ...] = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> Array:
        leaves, structure = jax.tree.flatten((self.values, arguments))
        cast_leaves = map(jnp.asarray, leaves, self.dtypes)
        cast_values, cast_arguments = jax.tree.unflatten(structure, cast_leaves)
        return eqx.combine(cast_values, self.program)(*cast_arguments)


def as_function(
    name: str,
    function: Function,
    state: jax.ShapeDtypeStruct,
    inputs: PyTree,
    shape: tuple[int, ...],
    why: str,
) -> Function:
    """Return a user's function as a pytree of arrays, after tracing it once to check it.

    Args:
        name: What an error calls the function.
        function: A function of the state, and of one step's inputs if there are any.
        state: The shape and dtype of a state.
        inputs: The inputs of all steps, or None.
        shape: The shape that it must return. A vector will do for a matrix of one column.
        why: The reason for that shape, for an error to give.
    """
    function = with_array_leaves(name, function)
    step_inputs = _types_of_one_step(inputs)
    try:
        traced = trace_of(function, state, step_inputs)
    except TypeError as error:
        call = f"{name}(x)" if inputs is None else f"{name}(x, u), with u from its inputs"
        raise TypeError(
            f"{name} must be a JAX function that can be called as {call}: {error}"
        ) from error
    returned = traced.out_avals[0].shape
    if shape not in (returned, (*returned, 1)):
        raise ValueError(f"{name} must return shape {shape}, as {why}, but returns {returned}.")
    if checks.is_traced(traced.consts):
        return _as_closure(function, state, step_inputs)
    return function


def _as_closure(function: Function, state: jax.ShapeDtypeStruct, step_inputs: PyTree) -> _Closure:
    """Return the function with the traced values that it closes over made into leaves."""
    types = (state,) if step_inputs is None else (state, step_inputs)
    arguments = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), types)
    converted = eqx.filter_closure_convert(lambda x, u=None: evaluate(function, x, u), *arguments)
    values, program = eqx.partition(converted, eqx.is_array_like)
    dtypes = tuple(map(jnp.result_type, jax.tree.leaves((values, arguments))))
    return _Closure(values, program, dtypes)


def snapshot_of(
    field: Function | Array | None, state: jax.ShapeDtypeStruct, inputs: PyTree
) -> Snapshot | None:
    """Return a snapshot of a model's A, C or G, if that is a function of the user's.

    A matrix needs none. Nor does a function of this library, which reads nothing that can change.
    """
    if not callable(field):
        return None
    code = field.func if isinstance(field, jax.tree_util.Partial) else field
    if str(getattr(code, "__module__", "")).startswith("jaxvbs."):
        return None
    return Snapshot(field, state, _types_of_one_step(inputs))


def _types_of_one_step(inputs: PyTree[Array]) -> PyTree[jax.ShapeDtypeStruct]:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)


def with_array_leaves(name: str, module: PyTree) -> PyTree:
    """Return a function or module with its code, integers and text static, and the rest arrays."""

    def convert(leaf: object) -> PyTree:
        if callable(leaf):
            return jax.tree_util.Partial(leaf)
        if isinstance(leaf, str):
            return _Text(leaf)
        if isinstance(leaf, int):
            return _Integer(leaf)
        return _as_array(f"A field of {name}", leaf)

    return jax.tree.map(convert, module)


def as_inputs(name: str, inputs: PyTree) -> PyTree[Array]:
    """Return a function's inputs as arrays with a leading time axis. A list is one array."""
    if inputs is None:
        return None

    def as_steps(leaf: object) -> Array:
        array = _as_array(name, leaf)
        if not array.ndim:
            raise ValueError(f"{name} need a leading time axis. Close over a constant.")
        return array

    return jax.tree.map(as_steps, inputs, is_leaf=lambda node: isinstance(node, list))


def without_spare_row(inputs: PyTree[Array], transitions: int | None) -> PyTree[Array]:
    """Return the inputs without their last row, if they have one more than `transitions`.

    A user may give a row for each step of y, but no transition leaves the last step.
    """
    return jax.tree.map(lambda u: u[:-1] if len(u) - 1 == transitions else u, inputs)


def _as_array(name: str, value: object) -> Array:
    """Return a JAX array. Whole numbers stay whole, as they may be indices."""
    array = checks.as_numbers(name, value)
    with jax.ensure_compile_time_eval():
        return checks.as_array(name, value) if array.dtype.kind == "f" else jnp.asarray(array)
