"""Expressions in scalars, simplified as they are built."""

import contextlib
import dataclasses
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array

_COMMUTATIVE = {"add", "mul", "and", "or", "max", "min", "eq", "ne"}
_FOLDED = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"neg": np.negative, "abs": np.abs, "sqrt": np.sqrt, "max": np.maximum, "min": np.minimum},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
}


@dataclasses.dataclass(eq=False, slots=True)
class Entry:
    """An input, a constant `value`, or a `primitive` of others. Equal ones are one object."""

    order: int
    dtype: np.dtype
    level: int = 0  # the first pass that can compute it
    looped: bool = False  # whether it rests on a scan, so that a later pass must load it
    value: Any = None
    primitive: Any = None
    parameters: Any = None
    operands: tuple["Entry", ...] = ()
    depth: int = 0  # the longest chain of operations that it waits for; a division is four


class Graph:
    def __init__(self) -> None:
        self._entries: dict[Any, Entry] = {}
        self._pass: int | None = None

    def __len__(self) -> int:
        return len(self._entries)

    @contextlib.contextmanager
    def in_pass(self, level: int) -> Iterator[None]:
        """What a scan makes of an earlier one's results, it makes itself."""
        self._pass = level
        try:
            yield
        finally:
            self._pass = None

    def _entry(self, key: Any, *fields: Any) -> Entry:
        if key not in self._entries:
            self._entries[key] = Entry(len(self), *fields)
        return self._entries[key]

    def input(self, dtype: np.dtype, level: int, *, looped: bool = False) -> Entry:
        return self._entry(len(self), dtype, level, looped)

    def constant(self, value: Any, dtype: Any) -> Entry:
        value = np.asarray(value).astype(dtype)[()]
        key = value.dtype, (value + value.dtype.type(0)).tobytes()  # which makes -0 a zero
        return self._entry(key, value.dtype, 0, False, value)

    def apply(self, primitive: Any, parameters: dict, dtype: np.dtype, *operands: Entry) -> Entry:
        if (name := primitive.name) in _COMMUTATIVE:
            operands = tuple(sorted(operands, key=lambda entry: (entry.value is None, entry.order)))
        if (simpler := self._simplified(name, dtype, *operands)) is not None:
            return simpler
        level, looped = max(entry.level for entry in operands), any(e.looped for e in operands)
        level = self._pass if looped and self._pass is not None else level
        key = primitive, parameters.get("y"), dtype, level, *operands
        depth = max(entry.depth for entry in operands) + (4 if name == "div" else 1)
        return self._entry(key, dtype, level, looped, None, primitive, parameters, operands, depth)

    def _simplified(self, name: str, dtype: np.dtype, *operands: Entry) -> Entry | None:
        """A structural zero stays zero, even times an infinity."""
        first, last, values = operands[0], operands[-1], [entry.value for entry in operands]
        if all(value is not None for value in values) and (name != "div" or dtype.kind == "f"):
            # NumPy and XLA differ on a number that an integer cannot hold.
            widens = name == "convert_element_type" and (dtype.kind, first.dtype.kind) != ("i", "f")
            with np.errstate(all="ignore"):
                if name in _FOLDED or widens:
                    return self.constant(_FOLDED.get(name, np.asarray)(*values), dtype)
        if name in ("and", "or", "div") and dtype.kind in "iu":  # the laws below are not theirs
            return None
        match name, values[0], values[-1]:
            case ("add" | "or", 0, _) | ("mul", 1, _) | ("and", np.True_, _):
                return last
            case (
                ("mul" | "div" | "and", 0, _) | ("or", np.True_, _) | ("sub", _, 0) | ("div", _, 1)
            ):
                return first
            case ("sub", 0, _) | ("mul", -1, _):
                return self.apply(lax.neg_p, {}, dtype, last)
            case "select_n", _, _ if values[0] is not None:
                return operands[1 + int(values[0])]
            case "select_n", _, _ if len(set(operands[1:])) == 1:
                return last
            case "and" | "or" | "max" | "min", _, _ if first is last:
                return first
            case "div", _, 2 if first.primitive is lax.add_p and len(set(first.operands)) == 1:
                return first.operands[0]  # the mean of two mirrored entries that are one
            case "convert_element_type", _, _ if first.dtype == dtype:
                return first
        return None


def needed(results: Iterable[Entry], known: Container[Entry] = ()) -> list[Entry]:
    """These entries and what they rest on, short of the `known`, each after its operands."""
    found, waiting = set[Entry](), list(results)
    while waiting:
        if (entry := waiting.pop()) not in found and entry not in known:
            found.add(entry)
            waiting += entry.operands
    return sorted(found, key=lambda entry: entry.order)


def operations(results: Iterable[Entry]) -> int:
    """How many it takes to compute these entries."""
    return sum(entry.primitive is not None for entry in needed(results))


def evaluate(
    results: Sequence[Entry], known: dict[Entry, Array], shape: tuple[int, ...]
) -> dict[Entry, Array]:
    """These entries as arrays of at least this shape. The known ones have as many axes."""
    values = dict(known)

    for entry in needed(results, known):
        if entry.primitive is None:
            values[entry] = entry.value
            continue
        operands = [values[operand] for operand in entry.operands]
        if entry.primitive is lax.select_n_p:  # the others broadcast by themselves
            common = np.broadcast_shapes(*map(np.shape, operands))
            operands = [_spread(operand, common) for operand in operands]
        values[entry] = entry.primitive.bind(*operands, **entry.parameters)
    return {entry: _spread(values[entry], shape) for entry in results}


def _spread(value: Array, shape: tuple[int, ...]) -> Array:
    shape = np.broadcast_shapes(np.shape(value), shape)
    if np.shape(value) == shape:
        return value
    return lax.broadcast_in_dim(value, shape, range(np.ndim(value)))
