"""Scalar expressions, which are simplified as they are built.

A `Graph` makes every `Entry`, and makes each expression only once. Asked for `a * b` and then for
`b * a`, it returns the same object, and asked for `1 * a` it returns `a`. So `is` tells whether two
entries are known to be equal, and no work is done twice.
"""

import contextlib
import dataclasses
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jaxtyping import Array, ArrayLike

_COMMUTATIVE = {"add", "mul", "and", "or", "max", "min", "eq", "ne"}

_IN_NUMPY: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
}
"""The primitives that are evaluated while tracing, if all their operands are constants."""

_DEPTH_OF_A_DIVISION = 4
"""A rough latency, where every other operation counts as one. It only orders the terms of sums."""


@dataclasses.dataclass(eq=False, slots=True)
class Entry:
    """One scalar: a constant `value`, a `primitive` applied to `operands`, or else an input.

    An input is whatever the graph cannot see into: an element of an array, a column of a table, or
    what a loop carries. The plan that made the input records where its values come from.

    Attributes:
        order: How many entries were made before this one. It is higher than that of any operand.
        dtype: The scalar's dtype.
        level: The first pass that can compute the entry. A `BlockPlan` leaves it at zero.
        depends_on_scan: Whether the entry depends on what a scan carries. A later pass cannot
            compute such an entry again, and must load it.
        value: The number, if the entry is a constant.
        primitive: The elementwise operation, if the entry is computed.
        parameters: The parameters of that primitive.
        operands: The operands of that primitive.
        depth: The length of the longest chain of operations that the entry waits for.
    """

    order: int
    dtype: np.dtype
    level: int = 0
    depends_on_scan: bool = False
    value: np.number | np.bool_ | None = None
    primitive: Primitive | None = None
    parameters: Mapping[str, object] = dataclasses.field(default_factory=dict)
    operands: tuple["Entry", ...] = ()
    depth: int = 0

    @property
    def is_constant(self) -> bool:
        return self.value is not None

    @property
    def is_computed(self) -> bool:
        return self.primitive is not None


class Recurrence(NamedTuple):
    """What defines an entry that a loop carries. For a running sum s of x, it is (0, s + x).

    Attributes:
        first: The entry's value before the first turn.
        following: Its value in the next turn, as an expression in the carried entries.
    """

    first: Entry
    following: Entry


class Graph:
    """The maker of entries. It returns an existing entry for an expression that it has seen."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, Entry] = {}
        self._level_of_scan: int | None = None

    @contextlib.contextmanager
    def in_pass(self, level: int) -> Iterator[None]:
        """A context for expanding the body of a scan that runs in this pass.

        What the body computes from an earlier scan's results gets this level, and not theirs.
        Otherwise the earlier pass would compute it, and would have to store it.
        """
        self._level_of_scan = level
        try:
            yield
        finally:
            self._level_of_scan = None

    def input(self, dtype: np.dtype, level: int = 0, *, depends_on_scan: bool = False) -> Entry:
        """Return a new entry, which equals no other."""
        order = len(self._entries)
        self._entries[order] = Entry(order, dtype, level, depends_on_scan)
        return self._entries[order]

    def constant(self, value: ArrayLike, dtype: np.dtype) -> Entry:
        scalar = np.asarray(value).astype(dtype).flat[0]
        without_negative_zero = scalar + scalar.dtype.type(0)  # -0 + 0 is +0
        key = (scalar.dtype, without_negative_zero.tobytes())
        if key not in self._entries:
            self._entries[key] = Entry(len(self._entries), scalar.dtype, value=scalar)
        return self._entries[key]

    def apply(
        self,
        primitive: Primitive,
        parameters: Mapping[str, object],
        dtype: np.dtype,
        *operands: Entry,
    ) -> Entry:
        """Return the simplest entry for an elementwise primitive whose result has this dtype."""
        name = primitive.name
        if name in _COMMUTATIVE:
            operands = tuple(sorted(operands, key=_constants_first))
        simpler = self._folded(name, dtype, operands) or self._by_identity(name, dtype, operands)
        if simpler is not None:
            return simpler

        depends_on_scan = any(operand.depends_on_scan for operand in operands)
        if depends_on_scan and self._level_of_scan is not None:
            level = self._level_of_scan
        else:
            level = max(operand.level for operand in operands)

        # Besides the dtype, the exponent of `integer_pow` is the one parameter that matters.
        key = (primitive, parameters.get("y"), dtype, level, *operands)
        if key not in self._entries:
            latency = _DEPTH_OF_A_DIVISION if name == "div" else 1
            self._entries[key] = Entry(
                order=len(self._entries),
                dtype=dtype,
                level=level,
                depends_on_scan=depends_on_scan,
                primitive=primitive,
                parameters=parameters,
                operands=operands,
                depth=latency + max(operand.depth for operand in operands),
            )
        return self._entries[key]

    def _folded(self, name: str, dtype: np.dtype, operands: Sequence[Entry]) -> Entry | None:
        """Return the result as a constant, if the operands are constants and NumPy can find it."""
        values = [operand.value for operand in operands if operand.value is not None]
        if len(values) < len(operands):
            return None
        if name == "div" and dtype.kind != "f":
            return None  # NumPy's division is not that of integers.
        # NumPy and XLA differ on a float that an integer cannot hold.
        is_float_to_integer = operands[0].dtype.kind == "f" and dtype.kind == "i"
        with np.errstate(all="ignore"):
            if name in _IN_NUMPY:
                return self.constant(_IN_NUMPY[name](*values), dtype)
            if name == "convert_element_type" and not is_float_to_integer:
                return self.constant(values[0], dtype)
        return None

    def _by_identity(self, name: str, dtype: np.dtype, operands: Sequence[Entry]) -> Entry | None:
        """Return a simpler entry, if an identity such as 0 + x = x gives one.

        A known zero stays zero, even times an infinity or a NaN. A constant operand of a
        commutative primitive has been sorted to the front.
        """
        if name in ("and", "or", "div") and dtype.kind in "iu":
            return None  # The identities below are those of booleans and floats.
        first = operands[0]
        last = operands[-1]
        match name, first.value, last.value:
            case ("add" | "or", 0, _) | ("mul", 1, _) | ("and", np.True_, _):
                return last  # 0 + x, False | x, 1 x, True & x
            case ("mul" | "div" | "and", 0, _) | ("or", np.True_, _):
                return first  # 0 x, 0 / x, False & x, True | x
            case ("sub", _, 0) | ("div", _, 1):
                return first  # x - 0, x / 1
            case ("sub", 0, _) | ("mul", -1, _):
                return self.apply(lax.neg_p, {}, dtype, last)
            case "select_n", _, _ if first.value is not None:
                return operands[1 + int(first.value)]  # The choice is known.
            case "select_n", _, _ if len(set(operands[1:])) == 1:
                return last  # All choices are the same.
            case "and" | "or" | "max" | "min", _, _ if first is last:
                return first
            case "div", _, 2 if first.primitive is lax.add_p and len(set(first.operands)) == 1:
                return first.operands[0]  # (x + x) / 2, from symmetrising a symmetric matrix
            case "convert_element_type", _, _ if first.dtype == dtype:
                return first
        return None


def _constants_first(entry: Entry) -> tuple[bool, int]:
    return not entry.is_constant, entry.order


def needed_for(results: Iterable[Entry], known: Container[Entry] = ()) -> list[Entry]:
    """Return the results and all that they are computed from, each after its operands.

    The search stops at the `known` entries, and leaves them out.
    """
    needed: set[Entry] = set()
    waiting = list(results)
    while waiting:
        entry = waiting.pop()
        if entry not in needed and entry not in known:
            needed.add(entry)
            waiting += entry.operands
    return sorted(needed, key=lambda entry: entry.order)


def count_operations(results: Iterable[Entry]) -> int:
    """Return how many scalar operations it takes to compute these entries from the inputs."""
    return sum(entry.is_computed for entry in needed_for(results))


def evaluate(
    results: Sequence[Entry], known: Mapping[Entry, Array], shape: tuple[int, ...]
) -> dict[Entry, Array]:
    """Return the values of the results, as arrays that are broadcast to at least this shape.

    Each operation becomes one elementwise JAX operation. `known` holds every input that the results
    need, with as many axes as `shape`. A CPU's passes use `emit.Emitter.evaluate` instead.
    """
    values: dict[Entry, ArrayLike] = dict(known)
    for entry in needed_for(results, known):
        if entry.primitive is None:
            assert entry.value is not None, "Every input must be known."
            values[entry] = entry.value
            continue
        operands = [values[operand] for operand in entry.operands]
        if entry.primitive is lax.select_n_p:  # The other primitives broadcast by themselves.
            common_shape = np.broadcast_shapes(*map(np.shape, operands))
            operands = [_broadcast(operand, common_shape) for operand in operands]
        values[entry] = entry.primitive.bind(*operands, **entry.parameters)
    return {entry: cast(Array, _broadcast(values[entry], shape)) for entry in results}


def _broadcast(value: ArrayLike, least_shape: tuple[int, ...]) -> ArrayLike:
    shape = np.broadcast_shapes(np.shape(value), least_shape)
    if np.shape(value) == shape:
        return value
    return lax.broadcast_in_dim(value, shape, range(np.ndim(value)))
