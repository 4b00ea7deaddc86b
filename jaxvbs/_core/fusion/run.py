"""Running a plan: one `lax.scan` for each pass, and the other operations as they were traced."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .demand import Demand
from .emit import Emitter, Table
from .graph import Entry
from .pattern import Pattern
from .plan import Equation, Plan, Value

Arrays = dict[Value, Any]
Tables = list[Table]


class Program:
    """`f(fixed, state)`, restated in its entries. It raises `UnsuitedError` if that cannot be done.

    With `lanes`, every array has a last axis of so many series, which f does not see.
    """

    def __init__(
        self,
        f: Callable[[Any, Any], Any],
        fixed: Any,
        state: Any,
        steps: int,
        patterns: Sequence[tuple[Any, Pattern | None]],
        lanes: tuple[int, ...] = (),
    ) -> None:
        def one(x: Any) -> Any:
            return jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) if lanes else x

        traced, shapes = jax.make_jaxpr(f, return_shape=True)(*jax.tree.map(one, (fixed, state)))
        self._plan, self._emit, self._outline = Plan(steps), Emitter(lanes), shapes
        known = {id(array): pattern for array, pattern in patterns}
        arrays = [*traced.consts, *jax.tree.leaves((fixed, state))]
        inputs = [
            self._plan.given(
                x, var.aval, constant=isinstance(x, np.ndarray), pattern=known.get(id(x))
            )
            for x, var in zip(arrays, traced.jaxpr.constvars + traced.jaxpr.invars, strict=True)
        ]
        self._state = inputs[len(inputs) - len(jax.tree.leaves(state)) :]
        self._results = self._plan.add(traced.jaxpr, inputs)
        self._demand = Demand(self._plan, self._results)
        self._given = {value: value.given for value in (*self._demand.given, *self._state)}
        self._columns: dict[Value, list[int]] = {}  # of the values that stay in their tables

    def once(self) -> Any:
        arrays, _ = self._run(self._given, self._blank_tables())
        return self._tree([arrays[value] for value in self._results])

    def repeated(self, count: int) -> tuple[Any, Any]:
        """The state before the last of so many turns, and after it.

        From turn to turn it stays packed, and all tables are overwritten in place.
        """
        pairs = list(zip(self._state, self._results, strict=True))
        for before, after in pairs:
            self._keep_packed(before, after)
        keys = list(self._rows)
        tables, loose = self._blank_tables(), []
        for before, after in pairs:
            if after in self._columns:
                tables[keys.index(after)] = self._as_table(before, before.given, pack=True)
            else:
                loose.append(self._emit.spread(before.given, before.aval.ndim))

        def state_in(tables: Tables, loose: list[Any]) -> list[Any]:
            others = iter(loose)
            return [
                tables[keys.index(value)] if value in self._columns else next(others)
                for value in self._results
            ]

        def turn(_: Any, carry: tuple[Tables, list[Any]]) -> tuple[Tables, list[Any]]:
            state = dict(zip(self._state, state_in(*carry), strict=True))
            arrays, tables = self._run(self._given | state, carry[0])
            others = (value for value in self._results if value not in self._columns)
            return tables, [self._emit.spread(arrays[value], value.aval.ndim) for value in others]

        def stage(carry: tuple, turns: Any) -> tuple[tuple, list[Any]]:
            carry = lax.fori_loop(0, turns, turn, carry)
            return carry, state_in(*carry)

        _, both = lax.scan(stage, (tables, loose), np.array([count - 1, 1], np.int32))
        before, after = (
            self._tree([self._unpacked(v, x[i]) for v, x in zip(self._results, both, strict=True)])
            for i in range(2)
        )
        return before, after

    def _tree(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self._outline), leaves)

    # Which entries lie in which table.

    @functools.cached_property
    def _rows(self) -> dict[Any, list[Entry]]:
        """Each pass fills a table for each array that it writes, and for each dtype it stores."""
        rows: dict[Any, list[Entry]] = collections.defaultdict(list)
        for level, own in self._demand.passes.items():
            for entry in own.stores:
                rows[level, entry.dtype].append(entry)
            for value in (value for value in own.writes if value.axis is not None):
                entries = self._plan.entries_of(value).ravel()
                rows[value] = list(entries[self._columns.get(value, slice(None))])
        return dict(rows)

    def _blank_tables(self) -> Tables:
        steps, lanes = self._plan.steps, self._emit.lanes
        return [jnp.zeros((steps, len(row), *lanes), row[0].dtype) for row in self._rows.values()]

    def _keep_packed(self, before: Value, after: Value) -> None:
        """Keep only the entries that are read or distinct, unless the array itself is needed."""
        passes = self._demand.passes.values()
        whole = {value for equation in self._demand.equations for value in equation.operands}
        written = after.axis is not None and any(after in own.writes for own in passes)
        shared = before in self._results or self._results.count(after) > 1
        if written and not (shared or whole & {before, after}):
            read = {self._plan.sources[e][1] for own in passes for e in own.reads.get(before, ())}
            self._columns[before] = self._columns[after] = sorted(read.union(self._firsts(after)))

    def _firsts(self, value: Value) -> list[int]:
        """For each entry, the first that is the same."""
        entries = list(self._plan.entries_of(value).flat)
        return [entries.index(entry) for entry in entries]

    def _as_table(self, value: Value, array: Any, *, pack: bool = False) -> Table:
        steps = self._plan.steps
        array = jnp.moveaxis(self._emit.spread(array, value.aval.ndim), value.axis or 0, 0)
        table = array.reshape(steps, value.aval.size // steps, *self._emit.lanes)
        return table[:, np.array(self._columns[value])] if pack else table

    def _as_array(self, value: Value, table: Table) -> Any:
        shape = [n for i, n in enumerate(value.aval.shape) if i != value.axis]
        return jnp.moveaxis(table.reshape(-1, *shape, *self._emit.lanes), 0, value.axis or 0)

    def _unpacked(self, value: Value, x: Any) -> Any:
        if value not in self._columns:
            return x
        columns = [*map(self._columns[value].index, self._firsts(value))]
        return self._as_array(value, x[:, np.array(columns)])

    # One turn.

    def _run(self, given: Arrays, blank: Tables) -> tuple[Arrays, Tables]:
        arrays, tables = dict(given), dict(zip(self._rows, blank, strict=True))
        passes = self._demand.passes
        equations = [own for own in self._plan.equations if own in self._demand.equations]
        for level in range(1 + max([0, *passes, *(own.level for own in equations)])):
            for equation in (own for own in equations if own.level == level):
                arrays |= zip(equation.results, self._bind(equation, arrays), strict=True)
            if level in passes:
                self._pass(level, arrays, tables)
        return arrays, list(tables.values())

    def _bind(self, equation: Equation, arrays: Arrays) -> list[Any]:
        primitive, operands = equation.traced.primitive, [*map(arrays.get, equation.operands)]
        bind = functools.partial(primitive.bind, **equation.traced.params)
        pairs = zip(operands, equation.operands, strict=True)
        axes = tuple(-1 if np.ndim(x) > value.aval.ndim else None for x, value in pairs)
        found = (jax.vmap(bind, axes, -1) if any(axes) else bind)(*operands)
        return found if primitive.multiple_results else [found]

    def _pass(self, level: int, arrays: Arrays, tables: dict[Any, Table]) -> None:
        """It adds what it writes to `arrays` and `tables`."""
        plan, emit, own = self._plan, self._emit, self._demand.passes[level]
        known = {e: emit.apart(e.value) for e in own.seen if e.value is not None}
        places: dict[Entry, tuple[Table, int]] = {}
        for value, entries in own.reads.items():
            indices = {entry: plan.sources[entry][1] for entry in entries}
            if value.axis is None:
                flat = jnp.reshape(emit.spread(arrays[value], value.aval.ndim), (-1, *emit.lanes))
                known |= {e: emit.apart(flat[i]) for e, i in indices.items()}
            elif columns := self._columns.get(value):
                places |= {e: (arrays[value], columns.index(i)) for e, i in indices.items()}
            else:
                table = self._as_table(value, arrays[value])
                places |= {e: (table, i) for e, i in indices.items()}
        for entry in own.loads:
            key = entry.level, entry.dtype
            places[entry] = tables[key], self._rows[key].index(entry)

        timed = [value for value in own.writes if value.axis is not None]
        keys = [*dict.fromkeys((level, entry.dtype) for entry in own.stores), *timed]
        firsts, following = ([plan.carried[e][end] for e in own.carries] for end in (0, 1))
        wanted = [*following, *(entry for key in keys for entry in self._rows[key])]

        def step(carry: tuple, _: None) -> tuple[tuple, None]:
            k, carried, written = carry
            loaded = {entry: emit.load(table, k, i) for entry, (table, i) in places.items()}
            inputs = known | loaded | dict(zip(own.carries, carried, strict=True))
            found = dict(zip(wanted, emit.evaluate(wanted, inputs), strict=True))
            written = [
                emit.store(table, k, map(found.get, self._rows[key]))
                for key, table in zip(keys, written, strict=True)
            ]
            return (k - 1 if level % 2 else k + 1, [*map(found.get, following)], written), None

        first = np.uint32(level % 2 * (plan.steps - 1))
        start = first, emit.evaluate(firsts, known), [*map(tables.get, keys)]
        (_, last, written), _ = lax.scan(step, start, length=plan.steps)

        tables |= zip(keys, written, strict=True)
        for value in own.writes:
            if value.axis is None:
                entries = list(plan.entries_of(value).flat)
                found = emit.evaluate(entries, dict(zip(own.carries, last, strict=True)))
                arrays[value] = jnp.stack(found).reshape(value.aval.shape + emit.lanes)
            elif value not in self._columns:
                arrays[value] = self._as_array(value, tables[value])
