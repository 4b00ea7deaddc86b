"""For an accelerator: a function whose scans run in blocks of time, restated.

`block_plan` finds the function's entries and tables, and `block_run` computes them. That second
part is a `deferred` call, and so waits until it is known whether the function is under a `vmap`.
If it is, the series become the last axis of every table. The result has no derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from .._core.algebra.pattern import Pattern
from .._core.time_blocks import Partition
from .._core.tracing import loops
from .._core.tracing.deferred import ArrayType, FlatFunction, deferred
from .._core.tracing.definitions import array_type
from .block_plan import ArrayTable, BlockPlan, BlockTable, BlockValue
from .block_run import BlockRun, TableArray
from .expand import substituted
from .graph import Entry
from .jaxprs import UnsuitedError

_Computation: TypeAlias = Callable[[dict[BlockValue, Array], int], list[Array]]
"""From the inputs and the number of series to the results.

An input that differs between the series has them along one more, last axis. Every result has that
axis, with the length one if all series share the result.
"""


class BlockProgram:
    """`f(fixed, state)`, restated. It raises `UnsuitedError` if that cannot be done.

    Call either `once` or `repeated`, and only one time: each completes the plan in its own way.

    Args:
        f: The function, such as a sweep. Its scans must be those of a `MarkedLoop`.
        fixed: Its first argument.
        state: Its second argument, which `repeated` replaces by f's result.
        partition: How time is cut into blocks.
        patterns: Arrays among the arguments, each with what is known of its zeros and ones. They
            are recognised by identity, and any other object is ignored.
    """

    def __init__(
        self,
        f: Callable[[PyTree, PyTree], PyTree],
        fixed: PyTree,
        state: PyTree,
        partition: Partition,
        patterns: Sequence[tuple[object, Pattern | None]] = (),
    ) -> None:
        # With one step, every axis of length one would look like time. And a deferred call does
        # not say over which mesh axes its results vary.
        if partition.steps < 2 or loops.tracks_varying():
            raise UnsuitedError
        traced, result_shapes = jax.make_jaxpr(f, return_shape=True)(fixed, state)
        self._jaxpr = traced.jaxpr
        self._result_structure = jax.tree.structure(result_shapes)
        self._plan = BlockPlan(partition)

        arrays = [*traced.consts, *jax.tree.leaves((fixed, state))]
        variables = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        self._inputs = [
            self._plan.add_input(array, array_type(variable))
            for array, variable in zip(arrays, variables, strict=True)
        ]
        self._state = self._inputs[len(self._inputs) - len(jax.tree.leaves(state)) :]
        self._input_arrays = dict(zip(self._inputs, arrays, strict=True))
        for value, array in self._input_arrays.items():
            for matrix, pattern in patterns:
                if matrix is array and pattern is not None:
                    self._plan.use_pattern(value, pattern)

    def once(self) -> PyTree:
        """Return `f(fixed, state)`."""
        results = self._plan.add_jaxpr(self._jaxpr, self._inputs)
        demanded = self._plan.demanded_by(results)

        def compute(given: dict[BlockValue, Array], series: int) -> list[Array]:
            run = BlockRun(self._plan, demanded, given)
            return [run.with_series(value) for value in results]

        return self._for_any_series(compute, [value.aval for value in results])

    def repeated(self, count: int) -> PyTree:
        """Apply f `count` times, and return the states before and after the last time, stacked."""
        repetition = _Repetition(self._plan, self._jaxpr, self._inputs, self._state)
        stacked_types = [
            jax.ShapeDtypeStruct((2, *value.aval.shape), value.aval.dtype) for value in self._state
        ]
        return self._for_any_series(functools.partial(repetition.last_two, count), stacked_types)

    def _for_any_series(self, compute: _Computation, result_types: Sequence[ArrayType]) -> PyTree:
        """Return the results for one series, in a form that `vmap` turns into those for many."""
        values = [value for value in self._inputs if value not in self._plan.constants]

        def for_one(*arrays: Array) -> list[Array]:
            results = compute(dict(zip(values, arrays, strict=True)), 1)
            return [result[..., 0] for result in results]

        def for_many(batch_axes: tuple[int | None, ...]) -> FlatFunction:
            def run(*arrays: Array) -> list[Array]:
                pairs = list(zip(arrays, batch_axes, strict=True))
                (series,) = {array.shape[axis] for array, axis in pairs if axis is not None}
                if series == 1:  # A last axis of length one means that all series share an array.
                    return jax.vmap(for_one, batch_axes)(*arrays)
                series_last = [
                    array if axis is None else jnp.moveaxis(array, axis, -1)
                    for array, axis in pairs
                ]
                results = compute(dict(zip(values, series_last, strict=True)), series)
                series_first = [jnp.moveaxis(result, -1, 0) for result in results]
                return [
                    jnp.broadcast_to(result, (series, *result.shape[1:])) for result in series_first
                ]

            return run

        operands = [self._input_arrays[value] for value in values]
        results = deferred(for_one, operands, result_types, cpu=False, vmap=for_many)
        return jax.tree.unflatten(self._result_structure, results)


class _CarriedState(NamedTuple):
    """A state between two applications of f. Each part has a last axis of all series."""

    tables: list[TableArray]
    untimed: list[Array]


class _Repetition:
    """The plan for applying f again and again. The state's timed arrays stay in their tables."""

    def __init__(
        self, plan: BlockPlan, jaxpr: Jaxpr, inputs: list[BlockValue], state: list[BlockValue]
    ) -> None:
        self._plan = plan
        self._state = state
        timed = [value for value in state if value.is_timed]
        self._untimed = [value for value in state if not value.is_timed]
        self._state_tables = [plan.hold_in_table(value) for value in timed]

        result_of = dict(zip(state, plan.add_jaxpr(jaxpr, inputs), strict=True))
        self._next_untimed = [result_of[value] for value in self._untimed]
        # For each column of the state's tables, the expression for its next values.
        self._next_entry: dict[Entry, Entry] = {}
        for value in timed:
            columns = plan.entries_of(value)
            expressions = plan.entries_of(result_of[value])
            self._next_entry.update(zip(columns.flat, expressions.flat, strict=True))
        self._demanded = plan.demanded_by([*self._next_entry.values(), *self._next_untimed])

        holder_of = _holders(self._next_entry, self._demanded)
        self._demanded.update(holder_of.values())
        for value in timed:
            value.entries = substituted(plan.entries_of(value), holder_of)

        # The tables of the other inputs, such as y, are cut once for all applications.
        in_use = [table for entry, table in plan.tables.items() if entry in self._demanded]
        self._fixed_tables: list[BlockTable] = [
            table
            for table in dict.fromkeys(in_use)
            if isinstance(table, ArrayTable) and table.value in inputs and table.value not in timed
        ]

    def last_two(self, count: int, given: dict[BlockValue, Array], series: int) -> list[Array]:
        """Return each array of the state before and after the last application, stacked."""
        opening = BlockRun(self._plan, self._demanded, given)
        fixed_arrays = {value: array for value, array in given.items() if value not in self._state}
        fixed_tables = {table: opening.table(table) for table in self._fixed_tables}

        def for_all_series(tables: list[TableArray], untimed: list[Array]) -> _CarriedState:
            """A carry must keep its shape, even where the series start out equal."""
            return jax.tree.map(
                lambda array: jnp.broadcast_to(array, (*array.shape[:-1], series)),
                _CarriedState(tables, untimed),
            )

        def run_from(state: _CarriedState) -> BlockRun:
            untimed = state.untimed if series > 1 else [array[..., 0] for array in state.untimed]
            arrays = fixed_arrays | dict(zip(self._untimed, untimed, strict=True))
            tables = fixed_tables | dict(zip(self._state_tables, state.tables, strict=True))
            return BlockRun(self._plan, self._demanded, arrays, tables, is_repeated=True)

        def advance(
            states: tuple[_CarriedState, _CarriedState], _: None
        ) -> tuple[tuple[_CarriedState, _CarriedState], None]:
            latest = states[1]
            run = run_from(latest)
            tables = [self._next_table(run, table) for table in self._state_tables]
            untimed = [run.with_series(value) for value in self._next_untimed]
            return (latest, for_all_series(tables, untimed)), None

        start = for_all_series(
            [opening.table(table) for table in self._state_tables],
            [opening.with_series(value) for value in self._untimed],
        )
        states, _ = loops.scan(advance, (start, start), length=count)
        before, after = map(run_from, states)
        return [
            jnp.stack([before.with_series(value), after.with_series(value)])
            for value in self._state
        ]

    def _next_table(self, run: BlockRun, table: BlockTable) -> TableArray:
        return run.table_of([self._next_entry[entry] for entry in run.columns(table)])


def _holders(next_entry: dict[Entry, Entry], read: set[BlockValue | Entry]) -> dict[Entry, Entry]:
    """Return, for each entry of a state, the entry whose column holds its values.

    An entry that f reads has its own column. One that f does not read shares the column of any
    other with the same next value. So the lower triangle of a symmetric matrix needs no columns.
    """
    holder_of_expression = {next_entry[entry]: entry for entry in next_entry if entry in read}
    holders = {}
    for entry, expression in next_entry.items():
        if entry in read:
            holders[entry] = entry
        else:
            holders[entry] = holder_of_expression.setdefault(expression, entry)
    return holders
