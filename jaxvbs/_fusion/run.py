"""Running a plan: one `lax.scan` for each pass, and the other operations as they were traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.algebra.pattern import Pattern
from .._core.tracing import loops
from .._core.tracing.long_loops import as_one_operation
from .demand import Demand
from .emit import Emitter, Table
from .layout import Storage
from .plan import Equation, Plan, Value

Arrays = dict[Value, Any]
Tables = dict[Any, Table]


def _columns(table: Table, columns: Sequence[int]) -> Table:
    """A gather would turn the table over, and all that read it would have to turn it back."""
    return jnp.concatenate([table[:, i : i + 1] for i in columns], axis=1)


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

    def once(self) -> Any:
        layout = self._laid_out([])
        arrays, _ = self._run(layout, self._given, self._blank(layout))
        return self._tree([arrays[value] for value in self._results])

    def repeated(self, count: int) -> Any:
        """The state before the last of so many turns, and after it, stacked.

        From turn to turn it stays packed, and all tables are overwritten.
        """
        pairs = list(zip(self._state, self._results, strict=True))
        layout = self._laid_out(pairs)
        start = self._blank(layout)
        for before, after in pairs:
            start[after] = self._emit.spread(before.given, before.aval.ndim)
            if columns := layout.packed.get(after):
                start[after] = _columns(self._as_table(before, before.given), columns)
        keys = list(start)  # JAX would sort a dict

        def state_in(carry: list[Any]) -> list[Any]:
            return [carry[keys.index(value)] for value in self._results]

        def turn(carry: list[Any]) -> list[Any]:
            state = dict(zip(self._state, state_in(carry), strict=True))
            tables = dict(zip(keys, carry, strict=True))
            loose = [value for value in self._results if value not in layout.packed]
            blank = self._blank(layout)
            tables |= {value: blank[value] for value in loose if value in blank}
            arrays, tables = self._run(layout, self._given | state, tables)
            tables |= {value: self._emit.spread(arrays[value], value.aval.ndim) for value in loose}
            return [tables[key] for key in keys]

        def unpacked(value: Value, both: Any) -> Any:
            if value not in layout.packed:
                return both
            columns = layout.unpacking(value)
            return jax.vmap(lambda table: self._as_array(value, _columns(table, columns)))(both)

        found = loops.last_two(count, turn, list(start.values()), state_in)
        return self._tree([*map(unpacked, self._results, found)])

    def _laid_out(self, states: list[tuple[Value, Value]]) -> Storage:
        return Storage(self._plan, self._demand, states, in_place=bool(self._emit.lanes))

    def _blank(self, layout: Storage) -> Tables:
        steps, lanes = self._plan.steps, self._emit.lanes
        return {k: jnp.zeros((steps, n, *lanes), dtype) for k, (n, dtype) in layout.tables.items()}

    def _tree(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self._outline), leaves)

    def _as_table(self, value: Value, array: Any) -> Table:
        steps = self._plan.steps
        array = jnp.moveaxis(self._emit.spread(array, value.aval.ndim), value.axis or 0, 0)
        return array.reshape(steps, value.aval.size // steps, *self._emit.lanes)

    def _as_array(self, value: Value, table: Table) -> Any:
        shape = [n for i, n in enumerate(value.aval.shape) if i != value.axis]
        return jnp.moveaxis(table.reshape(-1, *shape, *self._emit.lanes), 0, value.axis or 0)

    def _run(self, layout: Storage, arrays: Arrays, tables: Tables) -> tuple[Arrays, Tables]:
        """One turn."""
        arrays, tables, passes = dict(arrays), dict(tables), self._demand.passes
        equations = [own for own in self._plan.equations if own in self._demand.equations]
        for level in range(1 + max([0, *passes, *(own.level for own in equations)])):
            for equation in (own for own in equations if own.level == level):
                arrays |= zip(equation.results, self._bind(equation, arrays), strict=True)
            if level in passes:
                self._pass(layout, level, arrays, tables)
        return arrays, tables

    def _bind(self, equation: Equation, arrays: Arrays) -> list[Any]:
        primitive, operands = equation.traced.primitive, [arrays[v] for v in equation.operands]
        bind = functools.partial(primitive.bind, **equation.traced.params)
        pairs = zip(operands, equation.operands, strict=True)
        axes = tuple(-1 if np.ndim(x) > value.aval.ndim else None for x, value in pairs)
        found = (jax.vmap(bind, axes, -1) if any(axes) else bind)(*operands)
        return found if primitive.multiple_results else [found]

    def _pass(self, layout: Storage, level: int, arrays: Arrays, tables: Tables) -> None:
        """It adds what it writes to `arrays` and `tables`."""
        plan, emit, own, rows = (
            self._plan,
            self._emit,
            self._demand.passes[level],
            layout.rows[level],
        )
        known = {e: emit.apart(e.value) for e in own.seen if e.value is not None}
        places, sources = {entry: layout.places[entry] for entry in own.loads}, dict(tables)
        for value, entries in own.reads.items():
            array, indices = arrays[value], {entry: plan.sources[entry][1] for entry in entries}
            if value.axis is None:
                flat = jnp.reshape(emit.spread(array, value.aval.ndim), (-1, *emit.lanes))
                known |= {entry: emit.apart(flat[i]) for entry, i in indices.items()}
                continue
            columns = layout.packed.get(value)
            sources[value] = array if columns else self._as_table(value, array)
            places |= {e: (value, columns.index(i) if columns else i) for e, i in indices.items()}
        firsts, following = ([plan.carried[e][end] for e in own.carries] for end in (0, 1))
        wanted = [*following, *(entry for row in rows.values() for entry in row.values())]

        def step(carry: tuple, _: None) -> tuple[tuple, None]:
            k, carried, written = carry
            now = sources | dict(zip(rows, written, strict=True))
            loaded = [emit.load(now[key], k, column) for key, column in places.values()]
            if any(key in rows for key, _ in places.values()):
                # Unless the stores wait for the loads, XLA copies the whole table in each step.
                loaded, written = lax.optimization_barrier((loaded, written))
            inputs = known | dict(zip([*places, *own.carries], [*loaded, *carried], strict=True))
            found = dict(zip(wanted, emit.evaluate(wanted, inputs), strict=True))
            written = [
                emit.store(table, k, {column: found[entry] for column, entry in row.items()})
                for row, table in zip(rows.values(), written, strict=True)
            ]
            k = emit.counted(k, reverse=level % 2 == 1)
            return (k, [*map(found.get, following)], written), None

        first = emit.counter(level % 2 * (plan.steps - 1))
        start = first, emit.evaluate(firsts, known), [*map(tables.get, rows)]
        (_, last, written), _ = loops.scan(as_one_operation(step), start, length=plan.steps)

        tables |= zip(rows, written, strict=True)
        for value in own.writes:
            if value.axis is None:
                entries = list(plan.entries_of(value).flat)
                found = emit.evaluate(entries, dict(zip(own.carries, last, strict=True)))
                arrays[value] = jnp.stack(found).reshape(value.aval.shape + emit.lanes)
            elif value not in layout.packed:
                arrays[value] = self._as_array(value, tables[value])
