"""Stating entries as JAX operations, in the form from which XLA makes the best CPU code.

An entry is a scalar, or a vector with one series in each lane. XLA copies a shared expression into
all that use it, and gives vector code only to fusions that are purely elementwise. So barriers
keep shared values, and in lanes also constants, loads and stores, apart from the arithmetic.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .graph import Entry, needed

COPIED = 2
"""A shared expression of so few operations may be copied: LLVM finds it again, and stores none."""

Table = Any
"""An array with a row for each step and a column for each entry, and then the lanes."""


def _chain(total: Entry, unshared: set[Entry]) -> list[Entry]:
    """The terms of a sum of sums, as they are ready. Each product is then one multiply-add."""

    def turn(term: Entry) -> tuple[int, bool]:
        product = term in unshared and term.primitive is lax.mul_p
        return term.depth - product, product

    terms = []
    for x in total.operands:
        terms += _chain(x, unshared) if x in unshared and x.primitive is lax.add_p else [x]
    return sorted(terms, key=turn)


@dataclasses.dataclass(frozen=True)
class Emitter:
    lanes: tuple[int, ...]  # empty for one series

    def spread(self, x: Any, rank: int = 0) -> Any:
        """An array of this rank, with the lanes after it."""
        if np.ndim(x) > rank or not self.lanes:
            return x
        return lax.broadcast_in_dim(x, (*np.shape(x), *self.lanes), range(rank))

    def apart(self, x: Any) -> Any:
        return lax.optimization_barrier(self.spread(x)) if self.lanes else x

    def evaluate(self, results: Sequence[Entry], known: dict[Entry, Any]) -> list[Any]:
        values, entries = dict(known), needed(results, known)
        uses = collections.Counter([*set(results), *(x for e in entries for x in e.operands)])
        sizes: collections.Counter[Entry] = collections.Counter()
        terms = {x for e in entries if e.primitive is lax.add_p for x in e.operands if uses[x] == 1}
        terms -= known.keys()
        for entry in entries:
            if entry.primitive is None:
                values[entry] = self.spread(entry.value)
                continue
            sizes[entry] = 1 + sum(sizes[operand] for operand in entry.operands)
            if entry.primitive is not lax.add_p:
                value = entry.primitive.bind(*map(values.get, entry.operands), **entry.parameters)
            elif entry not in terms:
                value = functools.reduce(lax.add, (values[x] for x in _chain(entry, terms)))
            else:
                continue
            if uses[entry] > 1 and (self.lanes or sizes[entry] > COPIED):
                value, sizes[entry] = lax.optimization_barrier(value), 0
            values[entry] = value
        return [values[entry] for entry in results]

    def load(self, table: Table, k: Any, column: int) -> Any:
        size = 1, 1, *self.lanes
        part = lax.dynamic_slice(table, self._place(k, column), size, allow_negative_indices=False)
        return self.apart(lax.reshape(part, self.lanes))

    def store(self, table: Table, k: Any, row: dict[int, Any]) -> Table:
        """One entry at a time. XLA would compute a stacked row in a loop that branches for each."""
        for column, value in row.items():
            part = lax.reshape(jnp.asarray(self.apart(value)), (1, 1, *self.lanes))
            table = lax.dynamic_update_slice(
                table, part, self._place(k, column), allow_negative_indices=False
            )
        return table

    def counter(self, k: int) -> Any:
        return np.full(2 if self.lanes else 1, k, np.uint32)

    def counted(self, k: Any, *, reverse: bool) -> Any:
        """In lanes it counts by a scatter, which turns off LLVM's unrolling for the whole kernel.

        Unrolled, each load and store would move one lane at a time, and a sweep take 1.7 times as
        long. XLA has no other switch for one kernel.
        """
        step = np.uint32(2**32 - 1 if reverse else 1)
        return k.at[np.arange(2)].add(step, mode="promise_in_bounds") if self.lanes else k + step

    def _place(self, k: Any, column: int) -> tuple:
        return k[0], np.uint32(column), *(np.uint32(0) for _ in self.lanes)
