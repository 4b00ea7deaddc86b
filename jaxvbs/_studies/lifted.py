"""A user's function as a traced program and its numbers, so that new numbers compile nothing.

A sweep makes a new closure for each value of its parameter, and `jax.jit` would compile each. To
keep a program under its function would be no better: the function may read a variable that has
since changed. So it is traced for every study, which is quick. The arrays and the floating-point
constants in the trace become arguments, and what is left names the compiled program.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .._core.tracing.definitions import body_of, definition_of, is_key, is_number
from .._fusion.expand import scan_layout


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two are equal if they compute the same from the same numbers."""

    definition: Hashable
    result: Any  # the structure of the tree
    traced: ClosedJaxpr = dataclasses.field(compare=False)
    outline: PyTree = dataclasses.field(compare=False)  # the shapes of the result


class Lifted(eqx.Module):
    """A function, as a pytree of the numbers in it."""

    numbers: list[Any]
    program: _Program = eqx.field(static=True)

    @classmethod
    def of(cls, f: Callable[..., PyTree], *arguments: PyTree) -> "Lifted":
        """For arguments of these shapes. It raises whatever tracing f raises."""
        # JAX would reuse an earlier trace of f itself.
        traced, outline = jax.make_jaxpr(lambda *x: f(*x), return_shape=True)(*arguments)
        numbers: list[np.ndarray] = []
        definition = definition_of(traced, numbers)
        return cls(numbers, _Program(definition, jax.tree.structure(outline), traced, outline))

    def __call__(self, *arguments: PyTree) -> PyTree:
        results = _evaluate(self.program.traced, iter(self.numbers), jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.result, results)


def _evaluate(traced: ClosedJaxpr, numbers: Iterator[Array], arguments: Sequence) -> list[Array]:
    """The results of a jaxpr with these numbers, in the order that `definition_of` finds them."""
    jaxpr = traced.jaxpr
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, array in zip(jaxpr.constvars, traced.consts, strict=True):
        values[variable] = next(numbers)
        if is_key(variable.aval):
            impl = jax.random.key_impl(array)
            values[variable] = jax.random.wrap_key_data(values[variable], impl=impl)

    def read(atom: Any) -> Array:
        if isinstance(atom, Literal):
            return next(numbers) if is_number(atom) else atom.val
        return values[atom]

    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        if equation.primitive.name == "scan":
            results = _scan(equation, numbers, operands)
        elif inner := body_of(equation):
            results = _evaluate(inner, numbers, operands)
        else:
            results = equation.primitive.bind(*operands, **equation.params)
            results = results if equation.primitive.multiple_results else [results]
        values |= zip(equation.outvars, results, strict=True)
    return [*map(read, jaxpr.outvars)]


def _scan(equation: JaxprEqn, numbers: Iterator[Array], operands: list[Array]) -> list[Array]:
    body = equation.params["jaxpr"]
    blanks: list[np.ndarray] = []  # only their count is needed
    definition_of(body, blanks)
    of_body = [next(numbers) for _ in blanks]
    fixed, carried = scan_layout(equation)

    def step(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _evaluate(body, iter(of_body), [*operands[:fixed], *carry, *x])
        return results[:carried], results[carried:]

    loop = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    init, xs = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, outputs = lax.scan(step, init, xs, **loop)
    return [*last, *outputs]
