"""For a CPU: turning entries into JAX operations, in the form from which XLA makes the best code.

An entry's value is a scalar, or a vector with one series in each lane. The form rests on two traits
of XLA, as it merges operations into groups:

- It copies a shared expression into every group that uses it, and so computes it again.
- It gives vector instructions only to a group that is purely elementwise.

A *barrier*, `lax.optimization_barrier`, returns its argument, but XLA merges nothing across it. So
barriers keep shared values apart from their users. In lanes, they also keep the constants, the
loads and the stores apart from the arithmetic.
"""

import collections
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Shaped, UInt32

from .graph import Entry, needed_for

MOST_COPIED_OPERATIONS = 2
"""For one series, a shared expression of at most so many operations gets no barrier.

LLVM finds that the copies are the same, and no value has to go through memory.
"""

EntryTable: TypeAlias = Shaped[Array, "T columns *lanes"]
"""An array with a row for each step and a column for each entry."""

StepCounter: TypeAlias = UInt32[Array, " copies"]
"""The index of the current step. In lanes it is held twice, as `Emitter.next_step` explains."""

_MINUS_ONE = np.uint32(2**32 - 1)
"""To add this to an unsigned counter subtracts one."""


@dataclasses.dataclass(frozen=True)
class Emitter:
    """Makes the JAX operations of a pass.

    Attributes:
        lanes: The shape of an entry's value: () for one series, or (n,) for n series side by side.
    """

    lanes: tuple[int, ...]

    def with_lanes(self, array: ArrayLike, rank: int = 0) -> ArrayLike:
        """Return the array with a last axis of lanes. `rank` is its number of axes without one."""
        if not self.lanes or np.ndim(array) > rank:
            return array
        return lax.broadcast_in_dim(array, (*np.shape(array), *self.lanes), range(rank))

    def kept_apart(self, value: ArrayLike) -> ArrayLike:
        """Return an entry's value. In lanes it is a whole vector, behind a barrier."""
        return lax.optimization_barrier(self.with_lanes(value)) if self.lanes else value

    def evaluate(
        self, results: Sequence[Entry], known: Mapping[Entry, ArrayLike]
    ) -> list[ArrayLike]:
        """Return the values of the results. `known` holds every input that they need."""
        entries = needed_for(results, known)
        uses = collections.Counter(set(results))
        for entry in entries:
            uses.update(entry.operands)
        unshared_terms = _unshared_terms(entries, uses) - known.keys()

        values = dict(known)
        # For each entry, the operations since the last barriers: what XLA would copy with it.
        copied_operations: collections.Counter[Entry] = collections.Counter()
        for entry in entries:
            if entry.primitive is None:
                assert entry.value is not None, "Every input must be known."
                values[entry] = self.with_lanes(entry.value)
                continue
            copied_operations[entry] = 1 + sum(copied_operations[x] for x in entry.operands)
            if entry.primitive is not lax.add_p:
                operands = [values[operand] for operand in entry.operands]
                values[entry] = entry.primitive.bind(*operands, **entry.parameters)
            elif entry in unshared_terms:
                continue  # The sum that uses this partial sum adds its terms instead.
            else:
                terms = [values[term] for term in _ordered_terms(entry, unshared_terms)]
                values[entry] = functools.reduce(lax.add, terms)

            is_cheap_to_copy = not self.lanes and copied_operations[entry] <= MOST_COPIED_OPERATIONS
            if uses[entry] > 1 and not is_cheap_to_copy:
                values[entry] = lax.optimization_barrier(values[entry])
                copied_operations[entry] = 0
        return [values[entry] for entry in results]

    def load(self, table: EntryTable, k: StepCounter, column: int) -> ArrayLike:
        """Return `table[k, column]`."""
        start = self._start_indices(k, column)
        cell = lax.dynamic_slice(table, start, (1, 1, *self.lanes), allow_negative_indices=False)
        return self.kept_apart(lax.reshape(cell, self.lanes))

    def store(self, table: EntryTable, k: StepCounter, row: Mapping[int, ArrayLike]) -> EntryTable:
        """Return the table with these values, by column, in its row k.

        They go in one at a time. XLA would compute a stacked row in a loop that branches for each.
        """
        for column, value in row.items():
            cell = lax.reshape(jnp.asarray(self.kept_apart(value)), (1, 1, *self.lanes))
            start = self._start_indices(k, column)
            table = lax.dynamic_update_slice(table, cell, start, allow_negative_indices=False)
        return table

    def counter_at(self, step: int) -> UInt32[np.ndarray, " copies"]:
        return np.full(2 if self.lanes else 1, step, np.uint32)

    def next_step(self, k: StepCounter, *, reverse: bool) -> StepCounter:
        """Return the counter, one step further.

        In lanes it counts by a scatter into two copies, as a scatter turns off LLVM's unrolling for
        the whole kernel. Unrolled, each load and store would move one lane at a time, and a sweep
        would take 1.7 times as long. XLA has no other switch for one kernel.
        """
        increment = _MINUS_ONE if reverse else np.uint32(1)
        if self.lanes:
            return k.at[np.arange(2)].add(increment, mode="promise_in_bounds")
        return k + increment

    def _start_indices(self, k: StepCounter, column: int) -> tuple[ArrayLike, ...]:
        first_lane = [np.uint32(0) for _ in self.lanes]
        return (k[0], np.uint32(column), *first_lane)


def _unshared_terms(entries: Sequence[Entry], uses: Mapping[Entry, int]) -> set[Entry]:
    """Return the operands of the sums among these entries that nothing else uses."""
    sums = [entry for entry in entries if entry.primitive is lax.add_p]
    return {term for total in sums for term in total.operands if uses[term] == 1}


def _ordered_terms(total: Entry, unshared_terms: set[Entry]) -> list[Entry]:
    """Return the terms of a sum of sums, in the order in which their values are ready.

    Added up in one chain, each product takes one multiply-add instruction. For example,
    (a b + c d) + e becomes (e + a b) + c d, which has no bare product.
    """

    def readiness(term: Entry) -> tuple[int, bool]:
        # A multiply-add waits only for the factors. In a tie, what is no product goes first.
        is_multiply_add = term in unshared_terms and term.primitive is lax.mul_p
        return (term.depth - 1 if is_multiply_add else term.depth), is_multiply_add

    terms = []
    for operand in total.operands:
        if operand in unshared_terms and operand.primitive is lax.add_p:
            terms += _ordered_terms(operand, unshared_terms)
        else:
            terms.append(operand)
    return sorted(terms, key=readiness)
