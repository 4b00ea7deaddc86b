"""Reading a jaxpr: the walk through its equations, and running one of them as it was traced.

`expand`, `plan` and `block_plan` all walk a jaxpr, as `jax.core.eval_jaxpr` does. But each puts an
object of its own in the place of every array.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike

from .._core.algebra.symmetry import SYMMETRIC_MARK
from .._core.tracing.definitions import array_type

StandIn = TypeVar("StandIn")

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
"""The primitives that only call a function, each with the parameter that holds the function."""


class UnsuitedError(Exception):
    """The code is too large to restate, or does something that has no rule here.

    No user sees this error. Whoever catches it lets the operation, the scan or the whole sweep run
    as it was traced.
    """


def interpret(
    jaxpr: Jaxpr,
    arguments: Sequence[StandIn],
    *,
    constant: Callable[[ArrayLike, ShapedArray], StandIn],
    operation: Callable[[JaxprEqn, list[StandIn]], Sequence[StandIn]],
    is_unsuited: Callable[[JaxprEqn], bool],
) -> list[StandIn]:
    """Return the stand-ins for a jaxpr's results. Calls of inner functions are inlined.

    Args:
        jaxpr: The traced function.
        arguments: The stand-ins for its constants, and then for its arguments.
        constant: Makes the stand-in for a literal, or for a constant of an inner function.
        operation: Makes the stand-ins for an equation's results, from those for its operands.
        is_unsuited: Whether an equation ends the walk, with `UnsuitedError`.
    """
    stand_ins = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Var | Literal) -> StandIn:
        if isinstance(atom, Literal):
            return constant(atom.val, array_type(atom))
        return stand_ins[atom]

    def inline(function: ClosedJaxpr, operands: list[StandIn]) -> list[StandIn]:
        captured = [
            constant(array, array_type(variable))
            for array, variable in zip(function.consts, function.jaxpr.constvars, strict=True)
        ]
        return interpret(
            function.jaxpr,
            captured + operands,
            constant=constant,
            operation=operation,
            is_unsuited=is_unsuited,
        )

    for equation in jaxpr.eqns:
        if is_unsuited(equation):
            raise UnsuitedError
        operands = [read(atom) for atom in equation.invars]
        callee = _callee(equation)
        results = operation(equation, operands) if callee is None else inline(callee, operands)
        stand_ins.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _callee(equation: JaxprEqn) -> ClosedJaxpr | None:
    """Return the function that an equation only calls, if it is one to inline."""
    name = equation.primitive.name
    if name not in _CALLS or is_symmetric_mark(equation):
        return None
    return equation.params[_CALLS[name]]


def is_symmetric_mark(equation: JaxprEqn) -> bool:
    """Whether the equation is a call of `algebra.symmetry.symmetric`."""
    return equation.primitive.name == "jit" and equation.params["name"] == SYMMETRIC_MARK


def cannot_be_rebound(equation: JaxprEqn) -> bool:
    """Whether a plan can neither restate the equation nor hand it to `bind_as_traced`.

    A plan reorders and drops equations, which a side effect forbids. A `custom_vjp` call is not
    bound with the parameters that its equation holds.
    """
    return bool(equation.effects) or equation.primitive.name.startswith("custom_vjp")


def bind_as_traced(equation: JaxprEqn, operands: Sequence[ArrayLike]) -> list[Array]:
    """Return the results of an equation on whole arrays.

    An operand with one more axis than it was traced with has several series along its last axis.
    The equation is then mapped over that axis, which is the last of each result too.
    """
    series_axes = tuple(
        -1 if np.ndim(operand) > array_type(atom).ndim else None
        for operand, atom in zip(operands, equation.invars, strict=True)
    )
    bind = functools.partial(equation.primitive.bind, **equation.params)
    has_series = -1 in series_axes
    results = jax.vmap(bind, series_axes, -1)(*operands) if has_series else bind(*operands)
    return results if equation.primitive.multiple_results else [results]
