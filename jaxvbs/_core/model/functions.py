"""A user's function in the place of A, C or G, as a pytree that holds only arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .. import checks
from ..kalman.nonlinear import Function, evaluate
from .snapshot import Snapshot, trace_of


@jax.tree_util.register_static
class _Integer(int):
    """A module's whole number, which may be a size, and so must not be traced."""


@jax.tree_util.register_static
class _Text(str):
    pass


class _Closure(eqx.Module):
    """A function that closed over traced values, which are leaves here so that JAX sees them."""

    values: PyTree
    program: Callable[..., Array] = eqx.field(static=True)
    dtypes: tuple = eqx.field(static=True)  # that it was traced with, and insists on

    def __call__(self, *arguments: Any) -> Array:
        leaves, structure = jax.tree.flatten((self.values, arguments))
        values, arguments = jax.tree.unflatten(structure, map(jnp.asarray, leaves, self.dtypes))
        return eqx.combine(values, self.program)(*arguments)


def as_function(
    name: str,
    f: Callable[..., Any],
    x: Float[Array, " nx"],
    inputs: PyTree,
    shape: tuple[int, ...],
    why: str,
) -> Function:
    """Checked to take a state like `x`, and one step of `inputs`, to an array of this shape.

    A vector will do for a matrix of one column.
    """
    f = with_array_leaves(name, f)
    step = _one_step(inputs)
    try:
        traced = trace_of(f, x, step)
    except TypeError as error:
        call = f"{name}(x)" if inputs is None else f"{name}(x, u), with u from its inputs"
        raise TypeError(
            f"{name} must be a JAX function that can be called as {call}: {error}"
        ) from error
    returned = traced.out_avals[0].shape
    if shape not in (returned, (*returned, 1)):
        raise ValueError(f"{name} must return shape {shape}, as {why}, but returns {returned}.")
    if not checks.is_traced(traced.consts):
        return f
    arguments = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), (x,) if step is None else (x, step)
    )
    converted = eqx.filter_closure_convert(lambda x, u=None: evaluate(f, x, u), *arguments)
    values, program = eqx.partition(converted, eqx.is_array_like)
    dtypes = tuple(map(jnp.result_type, jax.tree.leaves((values, arguments))))
    return _Closure(values, program, dtypes)


def snapshot_of(f: Any, x: Any, inputs: PyTree) -> Snapshot | None:
    """Of the result of `as_function`. A matrix needs none, nor a function that cannot change."""
    code = f.func if isinstance(f, jax.tree_util.Partial) else f
    if not callable(f) or str(getattr(code, "__module__", "")).startswith("jaxvbs."):
        return None
    return Snapshot(f, x, _one_step(inputs))


def _one_step(inputs: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)


def with_array_leaves(name: str, module: Any) -> Any:
    return jax.tree.map(lambda leaf: _as_leaf(name, leaf), module)


def _as_leaf(name: str, leaf: Any) -> Any:
    if callable(leaf):
        return jax.tree_util.Partial(leaf)
    if isinstance(leaf, int | str):
        return _Text(leaf) if isinstance(leaf, str) else _Integer(leaf)
    return _as_array(f"A field of {name}", leaf)


def as_inputs(name: str, inputs: Any) -> PyTree:
    if inputs is None:
        return None

    def as_steps(leaf: Any) -> Array:
        array = _as_array(name, leaf)
        if not array.ndim:
            raise ValueError(f"{name} need a leading time axis. Close over a constant.")
        return array

    return jax.tree.map(as_steps, inputs, is_leaf=lambda node: isinstance(node, list))


def without_spare_row(inputs: PyTree, transitions: int | None) -> PyTree:
    """The inputs of so many transitions, if they were given with one more row, for each step."""
    return jax.tree.map(lambda u: u[:-1] if len(u) - 1 == transitions else u, inputs)


def _as_array(name: str, value: Any) -> Array:
    """Whole numbers stay whole, as they may be indices."""
    array = checks.as_numbers(name, value)
    with jax.ensure_compile_time_eval():
        return checks.as_array(name, value) if array.dtype.kind == "f" else jnp.asarray(array)
