"""Giving each part of a traced sweep its pass over time.

Even passes run forwards, and odd ones backwards. A scan joins the first of its direction in which
all that it reads is known. So does the arithmetic on its results.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Literal

from .._core.algebra.pattern import Pattern
from .._core.algebra.sizes import MOST_ENTRIES
from .expand import (
    Entries,
    UnsuitedError,
    called,
    constants,
    each,
    expand,
    keeps_time,
    known_parameters,
    results_of,
    scan_layout,
    steady_carry,
)
from .graph import Entry, Graph, needed

MOST_OPERATIONS = 2500
"""Of one scan. Beyond it the vector lanes gain more on whole rows."""

_SLOW = {"exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic", "pow"}
_REPEATED_SLOWLY = {"div", "sqrt", "rsqrt"}
"""Over a whole array these use the vector lanes. The second kind stay there only if they can."""

_WORTH_A_PASS = {"mul", "div"}
"""On what an earlier pass has stored, these start one of their own: it takes one triangle."""


@dataclasses.dataclass(eq=False)
class Value:
    """An array of the program."""

    aval: Any
    axis: int | None  # of time
    level: int = 0  # the first pass that can read the whole array
    entries: Entries | None = None  # with a length of one for time
    given: Any = None  # the array, if it is an input
    maker: "Equation | None" = None
    written: int | None = None  # the pass that writes it, if one must


@dataclasses.dataclass(eq=False)
class Equation:
    traced: Any
    operands: list[Value]
    level: int
    results: list[Value] = dataclasses.field(default_factory=list)


class Plan:
    """
    Attributes:
        sources: For each input entry, its array and its flat index in one step of that.
        carried: For each entry that a scan carries, its first value and its next.
        passes: Those that have any work.
    """

    def __init__(self, steps: int) -> None:
        self.steps, self.graph = steps, Graph()
        self.equations: list[Equation] = []
        self.sources: dict[Entry, tuple[Value, int]] = {}
        self.carried: dict[Entry, tuple[Entry, Entry]] = {}
        self._finals: dict[Value, Entries] = {}
        self.passes: set[int] = set()

    def given(
        self, array: Any, aval: Any, *, constant: bool, pattern: Pattern | None = None
    ) -> Value:
        value = self._value(aval, 0)
        value.given = array
        if self._fits(value) and constant and value.axis is None:
            value.entries = constants(self.graph, array, aval.dtype)
        elif self._fits(value) and pattern is not None and pattern.suits(aval.ndim, value.axis):
            known = np.broadcast_to(pattern.values, self._step_shape(value))
            own = constants(self.graph, np.nan_to_num(known), aval.dtype)
            value.entries = np.where(np.isnan(known), self._view(value), own)
        return value

    def add(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr. Its constants come first among the arguments."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

        def read(atom: Any) -> Value:
            return (
                self.given(atom.val, atom.aval, constant=True)
                if isinstance(atom, Literal)
                else values[atom]
            )

        for equation in jaxpr.eqns:
            if equation.effects or equation.primitive.name.startswith("custom_vjp"):
                raise UnsuitedError
            operands = [*map(read, equation.invars)]
            if inner := called(equation):
                known = zip(inner.consts, inner.jaxpr.constvars, strict=True)
                own = [self.given(x, var.aval, constant=True) for x, var in known]
                found = self.add(inner.jaxpr, own + operands)
            else:
                found = (
                    self._scan(equation, operands)
                    or self._total(equation, operands)
                    or self._operation(equation, operands)
                )
            values |= zip(equation.outvars, found, strict=True)
        return [*map(read, jaxpr.outvars)]

    def entries_of(self, value: Value) -> Entries:
        """As the pass that writes it has them. A scan's last carry is its own."""
        return self._finals[value] if value in self._finals else self._view(value)

    def _value(self, aval: Any, level: int) -> Value:
        return Value(
            aval, aval.shape.index(self.steps) if self.steps in aval.shape else None, level
        )

    def _step_shape(self, value: Value) -> tuple[int, ...]:
        return tuple(1 if i == value.axis else n for i, n in enumerate(value.aval.shape))

    def _fits(self, value: Value) -> bool:
        shape = self._step_shape(value)
        numbers = isinstance(value.aval.dtype, np.dtype) and value.aval.dtype.kind in "bif"
        return numbers and self.steps not in shape and 0 < math.prod(shape) <= MOST_ENTRIES

    def _read(self, value: Value, index: int) -> Entry:
        entry = self.graph.input(value.aval.dtype, value.level)
        self.sources[entry] = value, index
        return entry

    def _view(self, value: Value) -> Entries:
        if value.entries is None:
            if not self._fits(value):
                raise UnsuitedError
            shape = self._step_shape(value)
            indices = np.arange(np.prod(shape, dtype=int)).reshape(shape)
            value.entries = each(lambda index: self._read(value, index), indices)
        return value.entries

    def _operation(self, traced: Any, operands: list[Value]) -> list[Value]:
        """It can run as it is, and may have entries too."""
        equation = Equation(traced, operands, max((value.level for value in operands), default=0))
        equation.results = [self._value(out.aval, equation.level) for out in traced.outvars]
        self.equations.append(equation)
        for value in equation.results:
            value.maker = equation
        try:
            found = self._entries(equation)
        except UnsuitedError:
            return equation.results
        for value, entries in zip(equation.results, found, strict=True):
            value.entries = entries if value.axis is not None else self._settled(value, entries)
            if traced.primitive.name in _WORTH_A_PASS and any(e.looped for e in value.entries.flat):
                self.passes.add(level := max(entry.level for entry in entries.flat))
                value.level = max(value.level, level + 1)
        return equation.results

    def _entries(self, equation: Equation) -> list[Entries]:
        traced, results = equation.traced, equation.results
        timed = [value for value in equation.operands if value.axis is not None]
        if traced.primitive.name in _SLOW or not all(map(self._fits, results)):
            raise UnsuitedError
        if not keeps_time(traced, equation.operands, results):
            raise UnsuitedError
        views = [*map(self._view, equation.operands)]
        looped = any(entry.looped for view in views for entry in view.flat)
        repeated = timed and not looped and traced.primitive.name in _REPEATED_SLOWLY
        if repeated and any(entry.value is None for entry in views[-1].flat):
            raise UnsuitedError
        found = results_of(self.graph, traced, views, results[0].axis)
        if [x.shape for x in found] != [*map(self._step_shape, results)]:
            raise UnsuitedError
        return found

    def _settled(self, value: Value, entries: Entries) -> Entries:
        """What is the same in every step is computed once. Its zeros and symmetry are kept."""
        read = {}
        for index, entry in enumerate(entries.flat):
            if entry not in read:
                read[entry] = entry if entry.primitive is None else self._read(value, index)
        return each(read.get, entries)

    def _scan(self, traced: Any, operands: list[Value]) -> list[Value] | None:
        if traced.primitive.name != "scan" or traced.params["length"] != self.steps:
            return None
        try:
            return self._joined(traced, operands)
        except UnsuitedError:
            return None

    def _joined(self, traced: Any, operands: list[Value]) -> list[Value]:
        body, views = known_parameters(traced)["jaxpr"], [*map(self._view, operands)]
        ins, outs = body.jaxpr.invars, body.jaxpr.outvars
        if body.consts or (len(ins), len(outs)) != (len(operands), len(traced.outvars)):
            raise UnsuitedError
        fixed, count = scan_layout(traced)
        if any(value.axis is not None for value in operands[: fixed + count]):
            raise UnsuitedError
        level = max((entry.level for view in views for entry in view.flat), default=0)
        level += (level + traced.params["reverse"]) % 2
        results = [self._value(out.aval, level + 1) for out in traced.outvars]
        if not all(map(self._fits, results)) or any(
            value.axis is not None for value in results[:count]
        ):
            raise UnsuitedError

        def step(carry: list[Entries]) -> list[Entries]:
            xs = (view[0, ...] for view in views[fixed + count :])
            with self.graph.in_pass(level):
                return expand(self.graph, body.jaxpr, [*views[:fixed], *carry, *xs])

        first = views[fixed : fixed + count]
        carry, found = steady_carry(self.graph, step, first, level)
        operands_of = {entry for view in views for entry in view.flat}
        if len(needed((entry for x in found for entry in x.flat), operands_of)) > MOST_OPERATIONS:
            raise UnsuitedError
        for now, *ends in zip(carry, first, found, strict=False):
            for entry, start, following in zip(now.flat, *(end.flat for end in ends), strict=True):
                if entry.value is None:
                    self.carried[entry] = start, following
        self.passes.add(level)
        for value, entries in zip(results, [*carry, *found[count:]], strict=True):
            self._written(value, entries, level)
        return results

    def _written(self, value: Value, entries: Entries, level: int) -> None:
        """By this pass: at each step, or as its last carry."""
        value.written = level
        if value.axis is not None:
            value.entries = entries[None]
            return
        self._finals[value] = entries
        read = {e: i for i, e in enumerate(entries.flat) if e.value is None}
        inputs = {entry: self._read(value, index) for entry, index in read.items()}
        value.entries = each(lambda entry: inputs.get(entry, entry), entries)

    def _total(self, traced: Any, operands: list[Value]) -> list[Value] | None:
        """A sum over time joins the pass that finds its terms. In float32 it would lose digits."""
        if traced.primitive.name != "reduce_sum":
            return None
        (terms,), dtype = operands, operands[0].aval.dtype
        if terms.axis not in traced.params["axes"] or terms.entries is None or dtype != np.float64:
            return None
        level = max(entry.level for entry in terms.entries.flat)
        if level not in self.passes or not any(entry.looped for entry in terms.entries.flat):
            return None

        @functools.cache
        def total(term: Entry) -> Entry:
            if term.value == 0:
                return term
            carried = self.graph.input(dtype, level, looped=True)
            following = self.graph.apply(lax.add_p, {}, dtype, carried, term)
            self.carried[carried] = self.graph.constant(0, dtype), following
            return carried

        try:
            (sums,) = results_of(self.graph, traced, [terms.entries])
        except UnsuitedError:
            return None
        result = self._value(traced.outvars[0].aval, level + 1)
        self._written(result, each(total, sums), level)
        return [result]
