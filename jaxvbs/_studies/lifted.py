"""A user's function as a traced program and its numbers, so that new numbers compile nothing.

A sweep over a study's parameter makes a new closure for each value, and `jax.jit` would compile
each. To cache a program under its function would be no better, as the function may read a variable
that has since changed. So the function is traced for every study, which is quick. The arrays and
the floating-point constants in the trace are *lifted*: they become arguments. What is left of the
trace identifies the compiled program.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from .._core.tracing.definitions import body_of, definition_of, is_key, is_number
from .._fusion.expand import scan_layout


@dataclasses.dataclass(frozen=True)
class _Program:
    """A trace, which equals any other that computes the same from the same numbers.

    Attributes:
        definition: The trace without its numbers, from `definition_of`.
        result_structure: The structure of the pytree that the function returns.
        traced: The trace itself. Its numbers are not used, as they may be another function's.
        result_shapes: That pytree, with a `ShapeDtypeStruct` for each array.
    """

    definition: Hashable
    result_structure: PyTreeDef
    traced: ClosedJaxpr = dataclasses.field(compare=False)
    result_shapes: PyTree = dataclasses.field(compare=False)


class Lifted(eqx.Module):
    """A function, as a pytree whose leaves are the numbers in it.

    Attributes:
        numbers: In the order in which `definition_of` finds them. Inside a program they are traced.
        program: All else, which is static.
    """

    numbers: list[np.ndarray]
    program: _Program = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Lifted":
        """Trace a function for arguments of these shapes. An error in that is passed on."""

        def untraced(*inputs: PyTree) -> PyTree:
            # JAX would reuse an earlier trace of the function itself.
            return function(*inputs)

        traced, result_shapes = jax.make_jaxpr(untraced, return_shape=True)(*arguments)
        numbers: list[np.ndarray] = []
        definition = definition_of(traced, numbers)
        result_structure = jax.tree.structure(result_shapes)
        return cls(numbers, _Program(definition, result_structure, traced, result_shapes))

    def __call__(self, *arguments: PyTree) -> PyTree:
        results = _evaluate(self.program.traced, iter(self.numbers), jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.result_structure, results)


def _evaluate(
    traced: ClosedJaxpr, numbers: Iterator[ArrayLike], arguments: Sequence[ArrayLike]
) -> list[ArrayLike]:
    """Return the results of a jaxpr, with `numbers` in the place of its own.

    It must take them in the order in which `definition_of` finds them: first the constants, then
    each equation's operands and its body, and last the results.
    """
    jaxpr = traced.jaxpr
    values: dict[Var, ArrayLike] = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, traced_constant in zip(jaxpr.constvars, traced.consts, strict=True):
        constant = next(numbers)
        if is_key(variable.aval):  # a key is lifted as its data
            generator = jax.random.key_impl(traced_constant)
            constant = jax.random.wrap_key_data(cast(Array, constant), impl=generator)
        values[variable] = constant

    def read(atom: Var | Literal) -> ArrayLike:
        if isinstance(atom, Literal):
            return next(numbers) if is_number(atom) else atom.val
        return values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        results = _apply(equation, numbers, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(
    equation: JaxprEqn, numbers: Iterator[ArrayLike], operands: list[ArrayLike]
) -> list[ArrayLike]:
    """Return the results of one equation. If it has a body, that takes its share of `numbers`."""
    if equation.primitive.name == "scan":
        return _scan(equation, numbers, operands)
    body = body_of(equation)
    if body is not None:  # a function with derivative rules, which a study does not need
        return _evaluate(body, numbers, operands)
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _scan(
    equation: JaxprEqn, numbers: Iterator[ArrayLike], operands: list[ArrayLike]
) -> list[ArrayLike]:
    """Return the results of a scan, whose body is built anew with the next of the `numbers`."""
    body = equation.params["jaxpr"]
    # The step may be traced more than once, so its numbers are taken from the iterator beforehand.
    traced_numbers: list[np.ndarray] = []
    definition_of(body, traced_numbers)
    body_numbers = [next(numbers) for _ in traced_numbers]

    fixed_count, carried_count = scan_layout(equation)
    fixed = operands[:fixed_count]
    init = operands[fixed_count : fixed_count + carried_count]
    xs = operands[fixed_count + carried_count :]

    def step(carry: list[ArrayLike], x: list[ArrayLike]) -> tuple[list[ArrayLike], list[ArrayLike]]:
        results = _evaluate(body, iter(body_numbers), [*fixed, *carry, *x])
        return results[:carried_count], results[carried_count:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last_carry, outputs = lax.scan(step, init, xs, **options)
    return [*last_carry, *outputs]
