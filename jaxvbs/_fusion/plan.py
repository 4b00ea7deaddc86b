"""For a CPU: giving each part of a traced sweep its pass over time.

A *pass* is one loop over all time steps, and its *level* is its place in the order of the passes.
Even levels run forwards in time, and odd ones backwards. An *entry* is one scalar of an array, as
an expression, and to *expand* an operation is to write it in entries. For a *timed* array, which
has a time axis, the entries of one step stand for all steps. `__init__.py` has examples.

The plan walks through the jaxpr, and treats each equation in the first of three ways that applies:

1. A scan over time with a small step is expanded. It joins the first pass of its direction in which
   all that it reads is known. Scans that get the same level become one loop.
2. A sum over time, in float64, of terms that depend on a scan becomes a running total. The pass
   that computes the terms adds them up.
3. Any other equation is kept, so that it can run on whole arrays between two passes. If it is small
   and treats each step on its own, its results get entries as well. A pass that needs them can then
   compute them itself, step by step.

So an array may be available both whole and in entries. The plan only records the possibilities, and
`demand.py` later keeps those that the results need.

An entry and its array have different levels. If pass 0 computes the entries of v, they have level
0, and another forward scan can use each step's values at once, in that same pass. But the array v
has level 1, as it is complete only when pass 0 has ended. The program runs in the order

    equations of level 0,  pass 0 (forwards),  equations of level 1,  pass 1 (backwards),  ...
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import ArrayLike

from .._core.algebra.pattern import Pattern
from .._core.algebra.sizes import MOST_ENTRIES
from .._core.tracing.definitions import array_type
from .expand import (
    Entries,
    all_entries,
    constant_entries,
    expand,
    expand_equation,
    expand_loop,
    known_parameters,
    map_entries,
    scan_layout,
    substituted,
)
from .graph import Entry, Graph, Recurrence, needed_for
from .jaxprs import UnsuitedError, cannot_be_rebound, interpret
from .time_axis import TracedArray, acts_step_by_step

MOST_OPERATIONS = 2500
"""The most scalar operations that one step of an expanded scan may take.

A larger step gains more from vector instructions on whole rows, and runs as it was traced.
"""

_ALWAYS_ON_ARRAYS = {"exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic", "pow"}
"""Between the scans these get no entries, as over a whole array they use vector instructions."""

_RATHER_ON_ARRAYS = {"div", "sqrt", "rsqrt"}
"""Likewise for a timed array, unless an operand comes from a scan or the divisor is constant."""

_WORTH_A_PASS = {"mul", "div"}
"""Applied to a scan's results, these get a pass even at a level where no scan runs.

A pass computes one triangle of a symmetric matrix, where an operation on arrays computes both.
"""


@dataclasses.dataclass(eq=False)
class Value(TracedArray):
    """An array of the program. It is an input if it has neither a `maker` nor a `written_by`.

    Attributes:
        level: The first pass that can read the whole array.
        maker: The equation that can compute the array from other whole arrays.
        written_by: The pass that must write the array: that of its scan, or of its sum over time.
    """

    level: int = 0
    maker: "Equation | None" = None
    written_by: int | None = None


@dataclasses.dataclass(eq=False)
class Equation:
    """An equation that can run as it was traced, on whole arrays, before the pass of its level."""

    traced: JaxprEqn
    operands: list[Value]
    results: list[Value]
    level: int


class EntrySource(NamedTuple):
    """The array from which an entry is read, and the entry's flat index in one step of it."""

    value: Value
    flat_index: int


class Plan:
    """The arrays, entries and passes of a program over a series of so many steps.

    Attributes:
        inputs: The actual array for each of the program's arguments and constants.
        equations: Those that can run on whole arrays, in the order that they were traced.
        sources: For each input entry that is read from an array, where it is read.
        recurrences: For each input entry that a pass carries, its first value and its next.
        pass_levels: The levels at which there is a pass.
    """

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.inputs: dict[Value, ArrayLike] = {}
        self.equations: list[Equation] = []
        self.sources: dict[Entry, EntrySource] = {}
        self.recurrences: dict[Entry, Recurrence] = {}
        self.pass_levels: set[int] = set()
        self._graph = Graph()
        self._last_carries: dict[Value, Entries] = {}

    def add_input(
        self,
        array: ArrayLike,
        aval: ShapedArray,
        *,
        is_constant: bool,
        pattern: Pattern | None = None,
    ) -> Value:
        """Return the value for an input.

        Its entries are constants if it `is_constant` and has no time axis, or else where `pattern`
        says that they are 0, 1 or -1 at every step.
        """
        value = self._new_value(aval, level=0)
        self.inputs[value] = array
        if not self._can_have_entries(value):
            return value
        if is_constant and not value.is_timed:
            value.entries = constant_entries(self._graph, array, aval.dtype)
        elif pattern is not None and pattern.suits(aval.ndim, value.time_axis):
            known = np.broadcast_to(pattern.values, value.step_shape)  # NaN where it is free
            constants = constant_entries(self._graph, np.nan_to_num(known), aval.dtype)
            value.entries = np.where(np.isnan(known), self._entries_of(value), constants)
        return value

    def add_jaxpr(self, jaxpr: Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        """Plan a jaxpr, and return its results. Its constants come first among the arguments."""
        return interpret(
            jaxpr,
            arguments,
            constant=functools.partial(self.add_input, is_constant=True),
            operation=self._add_equation,
            is_unsuited=cannot_be_rebound,
        )

    def entries_to_write(self, value: Value) -> Entries:
        """Return the entries from which a pass writes this array.

        For a last carry those are the carried entries. Later passes see other entries for it, which
        are read from the written array.
        """
        if value in self._last_carries:
            return self._last_carries[value]
        return self._entries_of(value)

    def _add_equation(self, traced: JaxprEqn, operands: list[Value]) -> list[Value]:
        return (
            self._try_as_scan(traced, operands)
            or self._try_as_running_total(traced, operands)
            or self._add_operation(traced, operands)
        )

    # Arrays and their entries

    def _new_value(self, aval: ShapedArray, level: int) -> Value:
        # This guesses the time axis by its length. `time_axis.py` says why a wrong guess is safe.
        time_axis = aval.shape.index(self.steps) if self.steps in aval.shape else None
        return Value(aval, time_axis, level=level)

    def _can_have_entries(self, value: Value) -> bool:
        dtype = value.aval.dtype
        holds_numbers = isinstance(dtype, np.dtype) and dtype.kind in "bif"
        is_small = 0 < math.prod(value.step_shape) <= MOST_ENTRIES
        has_second_time_axis = self.steps in value.step_shape
        return holds_numbers and is_small and not has_second_time_axis

    def _entries_of(self, value: Value) -> Entries:
        """Return the array's expressions, or else new entries that are read from the array."""
        if value.entries is None:
            if not self._can_have_entries(value):
                raise UnsuitedError
            flat_indices = np.arange(math.prod(value.step_shape)).reshape(value.step_shape)
            value.entries = map_entries(functools.partial(self._read, value), flat_indices)
        return value.entries

    def _read(self, value: Value, flat_index: int) -> Entry:
        """Return a new entry that is read from the array."""
        entry = self._graph.input(value.aval.dtype, value.level)
        self.sources[entry] = EntrySource(value, flat_index)
        return entry

    def _set_written(self, value: Value, entries: Entries, level: int) -> None:
        """Note that this pass writes the array: a row in each step, or else as its last carry."""
        value.written_by = level
        if value.is_timed:
            value.entries = entries[None]
            return
        self._last_carries[value] = entries
        # Later passes read the array. Its constants stay constants, and equal entries stay equal.
        flat_indices = {entry: i for i, entry in enumerate(entries.flat) if not entry.is_constant}
        read = {entry: self._read(value, index) for entry, index in flat_indices.items()}
        value.entries = substituted(entries, read)

    # Scans over time

    def _try_as_scan(self, traced: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        if traced.primitive.name != "scan" or traced.params["length"] != self.steps:
            return None
        try:
            return self._add_scan(traced, operands)
        except UnsuitedError:
            return None

    def _add_scan(self, traced: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Expand a scan into a pass and return its results, or raise `UnsuitedError`."""
        body: ClosedJaxpr = known_parameters(traced)["jaxpr"]
        operand_entries = [self._entries_of(operand) for operand in operands]
        if not _matches_its_scan(body, traced):
            raise UnsuitedError
        fixed_count, carried_count = scan_layout(traced)
        unscanned_count = fixed_count + carried_count
        if any(operand.is_timed for operand in operands[:unscanned_count]):
            raise UnsuitedError

        inputs = all_entries(operand_entries)
        level = _first_pass_for(inputs, reverse=traced.params["reverse"])
        results = [self._new_value(array_type(result), level + 1) for result in traced.outvars]
        if not all(self._can_have_entries(result) for result in results):
            raise UnsuitedError
        if any(last_carry.is_timed for last_carry in results[:carried_count]):
            raise UnsuitedError

        fixed = operand_entries[:fixed_count]
        first_carry = operand_entries[fixed_count:unscanned_count]
        rows = [entries[0, ...] for entries in operand_entries[unscanned_count:]]

        def step(carry: list[Entries]) -> list[Entries]:
            with self._graph.in_pass(level):
                return expand(self._graph, body.jaxpr, [*fixed, *carry, *rows])

        loop = expand_loop(self._graph, step, first_carry, level)
        step_results = all_entries([*loop.next_carry, *loop.outputs])
        if len(needed_for(step_results, known=set(inputs))) > MOST_OPERATIONS:
            raise UnsuitedError

        self.recurrences |= loop.recurrences
        self.pass_levels.add(level)
        for result, entries in zip(results, [*loop.carry, *loop.outputs], strict=True):
            self._set_written(result, entries, level)
        return results

    # Sums over time

    def _try_as_running_total(self, traced: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        """Let the pass that computes the terms of a sum over time add them up, if there is one."""
        if traced.primitive.name != "reduce_sum":
            return None
        (terms,) = operands
        if terms.time_axis not in traced.params["axes"] or terms.entries is None:
            return None
        dtype = terms.aval.dtype
        if dtype != np.float64:
            return None  # In float32, a running total would lose digits.
        level = max(entry.level for entry in terms.entries.flat)
        if level not in self.pass_levels or not depend_on_scan(terms.entries):
            return None
        try:
            # Among the entries time has the length one, so this sums over the other axes only.
            (step_sums,) = expand_equation(self._graph, traced, [terms.entries])
        except UnsuitedError:
            return None

        @functools.cache  # Equal terms share one total.
        def running_total(term: Entry) -> Entry:
            if term.value == 0:
                return term
            total = self._graph.input(dtype, level, depends_on_scan=True)
            following = self._graph.apply(lax.add_p, {}, dtype, total, term)
            self.recurrences[total] = Recurrence(self._graph.constant(0, dtype), following)
            return total

        result = self._new_value(array_type(traced.outvars[0]), level + 1)
        self._set_written(result, map_entries(running_total, step_sums), level)
        return [result]

    # All other equations

    def _add_operation(self, traced: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Keep an equation to run on whole arrays, and give its results entries too if possible."""
        level = max((operand.level for operand in operands), default=0)
        results = [self._new_value(array_type(result), level) for result in traced.outvars]
        equation = Equation(traced, operands, results, level)
        self.equations.append(equation)
        for result in results:
            result.maker = equation
        try:
            expressions = self._expand_operation(equation)
        except UnsuitedError:
            return results

        for result, entries in zip(results, expressions, strict=True):
            result.entries = entries if result.is_timed else self._computed_once(result, entries)
            if traced.primitive.name in _WORTH_A_PASS and depend_on_scan(result.entries):
                pass_level = max(entry.level for entry in entries.flat)
                self.pass_levels.add(pass_level)
                # Readers of the whole array wait for that pass, which can then write it.
                result.level = max(result.level, pass_level + 1)
        return results

    def _expand_operation(self, equation: Equation) -> list[Entries]:
        """Return the entries of an equation's results, or raise `UnsuitedError`."""
        traced = equation.traced
        results = equation.results
        if traced.primitive.name in _ALWAYS_ON_ARRAYS:
            raise UnsuitedError
        if not all(self._can_have_entries(result) for result in results):
            raise UnsuitedError
        if not acts_step_by_step(traced, equation.operands, results):
            raise UnsuitedError
        operand_entries = [self._entries_of(operand) for operand in equation.operands]
        if _is_faster_on_arrays(equation, operand_entries):
            raise UnsuitedError
        expressions = expand_equation(self._graph, traced, operand_entries, results[0].time_axis)
        if [entries.shape for entries in expressions] != [result.step_shape for result in results]:
            raise UnsuitedError
        return expressions

    def _computed_once(self, value: Value, expressions: Entries) -> Entries:
        """Return entries for an array with no time axis, so that no pass computes it in each step.

        Each computed entry gives way to one that is read from the array. Constants stay constants
        and equal entries stay equal, so the array keeps its zeros and its symmetry.
        """
        read: dict[Entry, Entry] = {}
        for flat_index, entry in enumerate(expressions.flat):
            if entry.is_computed and entry not in read:
                read[entry] = self._read(value, flat_index)
        return substituted(expressions, read)


def depend_on_scan(entries: Entries) -> bool:
    """Whether any of the entries depends on what a scan carries."""
    return any(entry.depends_on_scan for entry in entries.flat)


def _first_pass_for(inputs: list[Entry], *, reverse: bool) -> int:
    """Return the lowest level of this direction at which all the inputs are known."""
    level = max((entry.level for entry in inputs), default=0)
    runs_backwards = level % 2 == 1
    return level if runs_backwards == reverse else level + 1


def _matches_its_scan(body: ClosedJaxpr, scan: JaxprEqn) -> bool:
    """Whether the body has no constants, and an argument or a result for each of the scan's."""
    return (
        not body.consts
        and len(body.jaxpr.invars) == len(scan.invars)
        and len(body.jaxpr.outvars) == len(scan.outvars)
    )


def _is_faster_on_arrays(equation: Equation, operand_entries: list[Entries]) -> bool:
    """Whether the equation is a division or a root in each step that can be done before a pass."""
    if equation.traced.primitive.name not in _RATHER_ON_ARRAYS:
        return False
    if not any(operand.is_timed for operand in equation.operands):
        return False
    if any(depend_on_scan(entries) for entries in operand_entries):
        return False
    divisor_or_radicand = operand_entries[-1]
    return not all(entry.is_constant for entry in divisor_or_radicand.flat)
