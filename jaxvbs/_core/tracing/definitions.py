"""What a traced function computes, as a value that can be compared and hashed.

Python compares functions by identity. So it cannot tell that two closures compute the same, or that
one has changed because a variable that it reads has. Their jaxprs can: a *definition* is a jaxpr as
nested tuples, with its variables numbered. A model uses it to notice that one of its functions has
changed, and a study to reuse a compiled program.
"""

from collections.abc import Hashable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import ArrayLike


def definition_of(traced: Jaxpr | ClosedJaxpr, numbers: list[np.ndarray] | None = None) -> Hashable:
    """Return all that defines a jaxpr, except on which devices its arrays lie.

    Args:
        traced: The jaxpr, with or without its constants.
        numbers: If this is a list, the jaxpr's arrays and floating-point literals are *lifted*.
            They are appended to it in the order that they appear, and only their types stay in
            the definition. Two functions that differ only in those numbers then have the same one.
    """
    jaxpr = traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced
    consts = traced.consts if isinstance(traced, ClosedJaxpr) else []
    index_of = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def define_constant(array: ArrayLike, aval: ShapedArray, *, may_lift: bool) -> Hashable:
        if numbers is not None and may_lift:
            numbers.append(_on_host(array, aval))
            return _define_type(aval)
        return _define_type(aval), _on_host(array, aval).tobytes()

    def define_atom(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return define_constant(atom.val, array_type(atom), may_lift=is_number(atom))
        return index_of[atom]

    items: list[Hashable] = [tuple(_define_type(variable.aval) for variable in index_of)]
    for array, variable in zip(consts, jaxpr.constvars, strict=False):  # A bare jaxpr has none.
        items.append(define_constant(array, array_type(variable), may_lift=True))
    for equation in jaxpr.eqns:
        items.append(equation.primitive)
        items.append(tuple(map(define_atom, equation.invars)))
        items += _define_parameters(equation, numbers)
        items += [_define_type(variable.aval) for variable in equation.outvars]
        index_of |= {variable: len(index_of) + i for i, variable in enumerate(equation.outvars)}
    items.append(tuple(map(define_atom, jaxpr.outvars)))
    return tuple(items)


def body_of(equation: JaxprEqn) -> ClosedJaxpr | None:
    """Return the inner function whose numbers are lifted too, if the equation has one.

    That is the body of a scan, or a function with derivative rules. The numbers inside a `jit` are
    not lifted, as they are mostly a library's own.
    """
    if equation.primitive.name == "scan":
        return equation.params["jaxpr"]
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return equation.params["call_jaxpr"]
    return None


def array_type(atom: Var | Literal) -> ShapedArray:
    """Return the type of a jaxpr's variable or literal, which the caller knows to be an array."""
    return cast(ShapedArray, atom.aval)


def is_key(aval: AbstractValue) -> bool:
    """Whether an array of this type holds random keys."""
    return jnp.issubdtype(cast(ShapedArray, aval).dtype, jax.dtypes.prng_key)


def is_number(atom: Var | Literal) -> bool:
    """Whether this is a floating-point literal, and so one that is lifted."""
    return isinstance(atom, Literal) and jnp.issubdtype(array_type(atom).dtype, jnp.floating)


def _define_type(aval: AbstractValue) -> Hashable:
    if not hasattr(aval, "shape"):
        return aval
    array = cast(ShapedArray, aval)
    return array.shape, array.dtype, array.weak_type


def _define_parameters(equation: JaxprEqn, numbers: list[np.ndarray] | None) -> list[Hashable]:
    body = body_of(equation)
    if body is not None:
        loop_options = [equation.params.get(name) for name in ("length", "reverse", "unroll")]
        return [*loop_options, definition_of(body, numbers)]
    return [
        (name, _define_parameter(value))
        for name, value in equation.params.items()
        if "sharding" not in name and "mesh" not in name
    ]


def _define_parameter(value: object) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return definition_of(value)
    if isinstance(value, tuple | list):
        return tuple(map(_define_parameter, value))
    if isinstance(value, Hashable):
        return value
    return object()  # It equals no other, so the definition matches no other.


def _on_host(array: ArrayLike, aval: ShapedArray) -> np.ndarray:
    """Return a NumPy copy of a constant. For random keys, it is a copy of their data."""
    with jax.ensure_compile_time_eval():
        if is_key(aval):
            return np.array(jax.random.key_data(array))
        return np.array(array, aval.dtype)
