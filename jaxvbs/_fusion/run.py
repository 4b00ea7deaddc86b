"""For a CPU: running a plan, with one `lax.scan` for each pass.

The equations that were not restated run between the passes, as they were traced. A pass has no
scanned inputs or outputs. It carries a step counter and the tables that it fills, and moves each
entry between a table and the arithmetic on its own, as `emit` requires.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._core.algebra.pattern import Pattern
from .._core.tracing import loops
from .._core.tracing.definitions import array_type
from .._core.tracing.long_loops import as_one_operation
from .demand import Demand, Pass
from .emit import Emitter, EntryTable, StepCounter
from .graph import Entry
from .jaxprs import bind_as_traced
from .layout import Storage, StoredRows, TableColumn, TableName
from .plan import Plan, Value

Arrays: TypeAlias = dict[Value, ArrayLike]
Tables: TypeAlias = dict[TableName, EntryTable]

_PassCarry: TypeAlias = tuple[StepCounter, list[ArrayLike], list[EntryTable]]
"""The step, the values of the carried entries, and the tables that the pass fills."""


class _PassInputs(NamedTuple):
    """Where a pass gets the entries that it neither carries nor computes.

    Attributes:
        untimed: The values of the entries that are the same in every step.
        places: The table and the column of each of the others.
        tables: Those tables, as they are before the pass.
    """

    untimed: dict[Entry, ArrayLike]
    places: dict[Entry, TableColumn]
    tables: Tables


class Program:
    """`f(fixed, state)`, restated in passes. It raises `UnsuitedError` if that cannot be done.

    Args:
        f: The function, such as a sweep.
        fixed: Its first argument.
        state: Its second argument, which `repeated` replaces by f's result.
        steps: The length of the series.
        patterns: Arrays among the arguments, each with what is known of its zeros and ones. They
            are recognised by identity, and any other object is ignored.
        lanes: (n,) if every array of the arguments has a last axis of n series, which f does not
            see. The results then have it too.
    """

    def __init__(
        self,
        f: Callable[[PyTree, PyTree], PyTree],
        fixed: PyTree,
        state: PyTree,
        steps: int,
        patterns: Sequence[tuple[object, Pattern | None]],
        lanes: tuple[int, ...] = (),
    ) -> None:
        def for_one_series(array: Array) -> Array | jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(array.shape[:-1], array.dtype) if lanes else array

        arguments = jax.tree.map(for_one_series, (fixed, state))
        traced, result_shapes = jax.make_jaxpr(f, return_shape=True)(*arguments)
        self._result_structure = jax.tree.structure(result_shapes)
        self._emitter = Emitter(lanes)
        self._plan = Plan(steps)

        pattern_by_id = {id(array): pattern for array, pattern in patterns}
        arrays = [*traced.consts, *jax.tree.leaves((fixed, state))]
        variables = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        inputs = [
            self._plan.add_input(
                array,
                array_type(variable),
                is_constant=isinstance(array, np.ndarray),
                pattern=pattern_by_id.get(id(array)),
            )
            for array, variable in zip(arrays, variables, strict=True)
        ]
        self._state = inputs[len(inputs) - len(jax.tree.leaves(state)) :]
        self._results = self._plan.add_jaxpr(traced.jaxpr, inputs)
        self._demand = Demand(self._plan, self._results)
        used_inputs = [*self._demand.inputs, *self._state]
        self._input_arrays = {value: self._plan.inputs[value] for value in used_inputs}

    def once(self) -> PyTree:
        """Return `f(fixed, state)`."""
        storage = self._storage(states=[])
        arrays, _ = self._run(storage, self._input_arrays, self._blank_tables(storage))
        results = [arrays[value] for value in self._results]
        return jax.tree.unflatten(self._result_structure, results)

    def repeated(self, count: int) -> PyTree:
        """Apply f `count` times, and return the states before and after the last time, stacked.

        The loop carries all tables, so that each turn overwrites them in place. Under the name of
        each of f's results it carries that part of the state: its table if it is packed, and
        otherwise the array itself.
        """
        storage = self._storage(states=list(zip(self._state, self._results, strict=True)))
        unpacked_results = [value for value in self._results if value not in storage.packed]
        start = self._first_carry(storage)
        names = list(start)  # The carry is a list, as JAX would have to sort the keys of a dict.

        def state_in(carry: list[Array]) -> list[Array]:
            return [carry[names.index(value)] for value in self._results]

        def turn(carry: list[Array]) -> list[ArrayLike]:
            state: Arrays = dict(zip(self._state, state_in(carry), strict=True))
            tables = dict(zip(names, carry, strict=True))
            # For these the carry holds the array, so a pass that writes one needs a new table.
            blank = self._blank_tables(storage)
            tables.update((value, blank[value]) for value in unpacked_results if value in blank)

            arrays, filled_tables = self._run(storage, self._input_arrays | state, tables)
            following: dict[TableName, ArrayLike] = dict(filled_tables)
            for value in unpacked_results:
                following[value] = self._emitter.with_lanes(arrays[value], value.aval.ndim)
            return [following[name] for name in names]

        last_two = loops.last_two(count, turn, list(start.values()), state_in)
        results = [
            self._unpacked(storage, value, stacked) if value in storage.packed else stacked
            for value, stacked in zip(self._results, last_two, strict=True)
        ]
        return jax.tree.unflatten(self._result_structure, results)

    # Tables

    def _storage(self, states: list[tuple[Value, Value]]) -> Storage:
        # With several series the tables are larger, and only sharing them keeps them in the cache.
        return Storage(self._plan, self._demand, states, in_place=bool(self._emitter.lanes))

    def _blank_tables(self, storage: Storage) -> Tables:
        return {
            name: jnp.zeros((self._plan.steps, width, *self._emitter.lanes), dtype)
            for name, (width, dtype) in storage.table_types().items()
        }

    def _first_carry(self, storage: Storage) -> dict[TableName, ArrayLike]:
        """Return blank tables, and the given state under the names of f's results."""
        carry: dict[TableName, ArrayLike] = dict(self._blank_tables(storage))
        for before, after in zip(self._state, self._results, strict=True):
            array = self._input_arrays[before]
            if after in storage.packed:
                carry[after] = _take_columns(self._as_table(before, array), storage.packed[after])
            else:
                carry[after] = self._emitter.with_lanes(array, before.aval.ndim)
        return carry

    def _unpacked(self, storage: Storage, value: Value, stacked_tables: Array) -> Array:
        """Return the stacked arrays for the stacked tables of a packed array."""
        columns = storage.unpacking(value)

        def unpack(table: EntryTable) -> Array:
            return self._as_array(value, _take_columns(table, columns))

        return jax.vmap(unpack)(stacked_tables)

    def _as_table(self, value: Value, array: ArrayLike) -> EntryTable:
        steps = self._plan.steps
        rows = value.with_time_first(self._emitter.with_lanes(array, value.aval.ndim))
        return rows.reshape(steps, value.aval.size // steps, *self._emitter.lanes)

    def _as_array(self, value: Value, table: EntryTable) -> Array:
        rows = table.reshape(-1, *value.shape_without_time, *self._emitter.lanes)
        return value.with_time_in_place(rows)

    # Passes

    def _run(self, storage: Storage, inputs: Arrays, first_tables: Tables) -> tuple[Arrays, Tables]:
        """Apply f once, and return all arrays and tables as they are afterwards."""
        arrays = dict(inputs)
        tables = dict(first_tables)
        passes = self._demand.passes
        equations = [
            equation for equation in self._plan.equations if equation in self._demand.equations
        ]
        last_level = max([0, *passes, *(equation.level for equation in equations)])
        for level in range(last_level + 1):
            for equation in equations:
                if equation.level == level:
                    operands = [arrays[operand] for operand in equation.operands]
                    results = bind_as_traced(equation.traced, operands)
                    arrays.update(zip(equation.results, results, strict=True))
            if level in passes:
                self._run_pass(storage, level, arrays, tables)
        return arrays, tables

    def _run_pass(self, storage: Storage, level: int, arrays: Arrays, tables: Tables) -> None:
        """Run one pass, and put what it writes into `arrays` and `tables`."""
        work = self._demand.passes[level]
        inputs = self._inputs_of_pass(storage, work, arrays, tables)
        last_carry, filled_tables = self._scan_over_time(
            work.carries, inputs, storage.rows[level], reverse=level % 2 == 1
        )
        tables.update(filled_tables)
        for value in work.writes:
            if not value.is_timed:
                entries = list(self._plan.entries_to_write(value).flat)
                stacked = jnp.stack(self._emitter.evaluate(entries, last_carry))
                arrays[value] = stacked.reshape(value.aval.shape + self._emitter.lanes)
            elif value not in storage.packed:
                arrays[value] = self._as_array(value, tables[value])

    def _inputs_of_pass(
        self, storage: Storage, work: Pass, arrays: Arrays, tables: Tables
    ) -> _PassInputs:
        emitter = self._emitter
        inputs = _PassInputs(untimed={}, places={}, tables=dict(tables))
        for entry in work.entries:
            if entry.value is not None:
                inputs.untimed[entry] = emitter.kept_apart(entry.value)
        for entry in work.loads:
            inputs.places[entry] = storage.places[entry]

        for value, entries in work.reads.items():
            array = arrays[value]
            flat_indices = {entry: self._plan.sources[entry].flat_index for entry in entries}
            if not value.is_timed:
                flat = jnp.reshape(emitter.with_lanes(array, value.aval.ndim), (-1, *emitter.lanes))
                for entry, index in flat_indices.items():
                    inputs.untimed[entry] = emitter.kept_apart(flat[index])
            elif value in storage.packed:
                inputs.tables[value] = cast(EntryTable, array)  # It has stayed in its table.
                for entry, index in flat_indices.items():
                    inputs.places[entry] = TableColumn(value, storage.packed[value].index(index))
            else:
                inputs.tables[value] = self._as_table(value, array)
                for entry, index in flat_indices.items():
                    inputs.places[entry] = TableColumn(value, index)
        return inputs

    def _scan_over_time(
        self, carried: list[Entry], inputs: _PassInputs, rows: StoredRows, *, reverse: bool
    ) -> tuple[dict[Entry, ArrayLike], Tables]:
        """Return the last values of the carried entries, and the tables with these rows put in."""
        emitter = self._emitter
        firsts = [self._plan.recurrences[entry].first for entry in carried]
        followings = [self._plan.recurrences[entry].following for entry in carried]
        stored = [entry for row in rows.values() for entry in row.values()]
        results = followings + stored
        loads_where_it_stores = any(place.table in rows for place in inputs.places.values())

        def step(carry: _PassCarry, _: None) -> tuple[_PassCarry, None]:
            k, carried_values, filling = carry
            tables = inputs.tables | dict(zip(rows, filling, strict=True))
            loaded = [
                emitter.load(tables[name], k, column) for name, column in inputs.places.values()
            ]
            if loads_where_it_stores:
                # Unless the stores wait for the loads, XLA copies the whole table in each step.
                loaded, filling = lax.optimization_barrier((loaded, filling))

            known = dict(inputs.untimed)
            known.update(zip(inputs.places, loaded, strict=True))
            known.update(zip(carried, carried_values, strict=True))
            values = dict(zip(results, emitter.evaluate(results, known), strict=True))

            filled = []
            for row, table in zip(rows.values(), filling, strict=True):
                row_values = {column: values[entry] for column, entry in row.items()}
                filled.append(emitter.store(table, k, row_values))
            next_k = emitter.next_step(k, reverse=reverse)
            return (next_k, [values[entry] for entry in followings], filled), None

        start = (
            emitter.counter_at(self._plan.steps - 1 if reverse else 0),
            emitter.evaluate(firsts, inputs.untimed),
            [inputs.tables[name] for name in rows],
        )
        end, _ = loops.scan(as_one_operation(step), start, length=self._plan.steps)
        _, last_values, filled_tables = end
        return (
            dict(zip(carried, last_values, strict=True)),
            dict(zip(rows, filled_tables, strict=True)),
        )


def _take_columns(table: EntryTable, columns: Sequence[int]) -> EntryTable:
    """Return `table[:, columns]`, by slices.

    A gather would transpose the table in memory, and all that read it would transpose it back.
    """
    return jnp.concatenate([table[:, i : i + 1] for i in columns], axis=1)
