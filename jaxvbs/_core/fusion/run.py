"""Running a plan: one `lax.scan` for each pass, and the other operations as they were traced."""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .demand import Demand, Pass
from .expand import UnsuitedError
from .graph import Entry, evaluate
from .pattern import Pattern
from .plan import Equation, Plan, Value

T = TypeVar("T")


def fused(f: Callable[[], T], steps: int, known: Sequence[tuple[Any, Pattern | None]]) -> T:
    """`f()`, whose scans have so many `steps`, given the patterns of some arrays that it reads."""
    traced, shapes = jax.make_jaxpr(f, return_shape=True)()
    plan, patterns = Plan(steps), {id(array): pattern for array, pattern in known}
    inputs = [
        plan.given(x, var.aval, constant=isinstance(x, np.ndarray), pattern=patterns.get(id(x)))
        for x, var in zip(traced.consts, traced.jaxpr.constvars, strict=True)
    ]
    try:
        results = plan.add(traced.jaxpr, inputs)
    except UnsuitedError:
        return f()
    return jax.tree.unflatten(jax.tree.structure(shapes), _Run(plan, results).results)


class _Run:
    def __init__(self, plan: Plan, results: list[Value]) -> None:
        self._plan, demand = plan, Demand(plan, results)
        self._arrays = {value: value.given for value in demand.given}
        self._stored: dict[int, list[tuple[list[Entry], Any]]] = {}
        equations = [own for own in plan.equations if own in demand.equations]
        for level in range(1 + max([0, *demand.passes, *(own.level for own in equations)])):
            for equation in (own for own in equations if own.level == level):
                self._bind(equation)
            if level in demand.passes:
                self._scan(level, demand.passes[level])
        self.results = [self._arrays[value] for value in results]

    def _bind(self, equation: Equation) -> None:
        primitive, operands = equation.traced.primitive, map(self._arrays.get, equation.operands)
        found = primitive.bind(*operands, **equation.traced.params)
        found = found if primitive.multiple_results else [found]
        self._arrays |= zip(equation.results, found, strict=True)

    def _scan(self, level: int, own: Pass) -> None:
        plan, reverse = self._plan, bool(level % 2)
        timed = [value for value in own.reads if value.axis is not None]
        writes = [value for value in own.writes if value.axis is not None]
        loads = [pack for k in sorted({e.level for e in own.loads}) for pack in self._stored[k]]
        stores = _by_dtype(own.stores)
        rows = stores + [list(plan.entries_of(value).flat) for value in writes]
        following = [plan.carried[entry][1] for entry in own.carries]

        def read(values: Iterable[Value], arrays: Iterable[Any]) -> dict[Entry, Any]:
            pairs = zip(values, map(jnp.ravel, arrays), strict=True)
            return {
                e: _at(flat, plan.sources[e][1]) for value, flat in pairs for e in own.reads[value]
            }

        def constant() -> dict[Entry, Any]:
            values = [value for value in own.reads if value.axis is None]
            return read(values, map(self._arrays.get, values))

        def step(carry: tuple, xs: tuple[list[Any], list[Any]]) -> tuple[tuple, None]:
            k, carried, tables = carry
            known = constant() | read(timed, xs[0]) | dict(zip(own.carries, carried, strict=True))
            for (entries, _), row in zip(loads, xs[1], strict=True):
                known |= {e: _at(row, i) for i, e in enumerate(entries) if e in own.loads}
            found = evaluate([*following, *(entry for row in rows for entry in row)], known)
            tables = [
                _put(table, k, map(found.get, row)) for table, row in zip(tables, rows, strict=True)
            ]
            return (k - 1 if reverse else k + 1, [*map(found.get, following)], tables), None

        firsts = [plan.carried[entry][0] for entry in own.carries]
        start = (
            np.uint32(reverse * (plan.steps - 1)),
            [*map(evaluate(firsts, constant()).get, firsts)],
            [jnp.zeros((plan.steps, len(row)), row[0].dtype) for row in rows],
        )
        xs = [jnp.moveaxis(self._arrays[v], v.axis or 0, 0) for v in timed], [x for _, x in loads]
        (_, last, tables), _ = lax.scan(step, start, xs, length=plan.steps, reverse=reverse)

        self._stored[level] = list(zip(stores, tables, strict=False))
        for value, table in zip(writes, tables[len(stores) :], strict=True):
            shape = [n for i, n in enumerate(value.aval.shape) if i != value.axis]
            self._arrays[value] = jnp.moveaxis(
                table.reshape(plan.steps, *shape), 0, value.axis or 0
            )
        for value in (value for value in own.writes if value.axis is None):
            entries = list(plan.entries_of(value).flat)
            found = evaluate(entries, dict(zip(own.carries, last, strict=True)))
            self._arrays[value] = jnp.stack([found[e] for e in entries]).reshape(value.aval.shape)


def _at(flat: Any, index: int) -> Any:
    return lax.index_in_dim(flat, index, keepdims=False)


def _put(table: Any, k: Any, row: Iterable[Any]) -> Any:
    """One entry at a time. XLA would compute a stacked row in a loop that branches for each."""
    for i, value in enumerate(row):
        place = k, np.uint32(i)
        table = lax.dynamic_update_slice(
            table, jnp.reshape(value, (1, 1)), place, allow_negative_indices=False
        )
    return table


def _by_dtype(entries: Iterable[Entry]) -> list[list[Entry]]:
    groups = collections.defaultdict(list)
    for entry in entries:
        groups[entry.dtype].append(entry)
    return list(groups.values())
