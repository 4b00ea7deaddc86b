"""Block-diagonal covariances, of which only the blocks are stored.

The noise of many independent sensors then takes time and memory in proportion to their count. The
functions of `algebra` that a noise model uses take a `BlockDiagonal` wherever they take an array.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .inverses import inverse, inverse_once, restricted_inverse
from .margins import lift
from .products import (
    Operator,
    diagonal,
    outer,
    outer_like,
    over_steps,
    plus_diagonal,
    row_sums,
    symmetrize,
    with_time_axis,
)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which entries of a vector lie in each block. A narrow block is filled up with zeros."""

    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, labels: Sequence[int]) -> "Layout":
        """From the label of each entry's block. The blocks come in the order of their labels."""
        members = np.equal.outer(np.unique(labels), labels)
        return cls(tuple(tuple(np.flatnonzero(row).tolist()) for row in members))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.groups)  # which JAX asks for in every call

    @functools.cached_property
    def size(self) -> int:
        return sum(map(len, self.groups))

    @functools.cached_property
    def width(self) -> int:
        return max(map(len, self.groups))

    @functools.cached_property
    def is_real(self) -> Bool[np.ndarray, "blocks width"]:
        """False in the places that only fill a block."""
        return np.arange(self.width) < np.array([[len(group)] for group in self.groups])

    @functools.cached_property
    def entries(self) -> Int[np.ndarray, "blocks width"]:
        """The entry in each place. The filling names entry 0."""
        entries = np.zeros(self.is_real.shape, np.int32)
        entries[self.is_real] = np.concatenate(self.groups)
        return entries

    @functools.cached_property
    def _is_in_order(self) -> bool:
        return np.array_equal(self.entries.ravel(), np.arange(self.size))

    def grouped(self, x: Shaped[Array, "*T d"]) -> Shaped[Array, "*T blocks width"]:
        if self._is_in_order:
            return x.reshape(*x.shape[:-1], *self.entries.shape)
        is_real = np.array(self.is_real, ndmin=x.ndim + 1)
        return jnp.where(is_real, x[..., self.entries], np.zeros((), x.dtype))

    def grouped_rows(self, C: Float[Array, "d n"]) -> Float[Array, "blocks width n"]:
        return jnp.moveaxis(self.grouped(C.T), 0, -1)

    def ungrouped(self, x: Shaped[Array, "*T blocks width"]) -> Shaped[Array, "*T d"]:
        """The inverse of `grouped`."""
        places = x.reshape(*x.shape[:-2], self.entries.size)
        if self._is_in_order:
            return places
        return places[..., np.flatnonzero(self.is_real)[np.argsort(self.entries[self.is_real])]]


def _elementwise(f: Callable[[Array, Array], Array], *, reflected: bool = False) -> Callable:
    """With a matrix of the same layout, a number, or a column with a factor for each row."""

    def method(matrix: "BlockDiagonal", other: Any) -> "BlockDiagonal":
        if isinstance(other, BlockDiagonal):
            other = other.blocks
        elif np.shape(other)[-1:] not in ((), (1,)):
            raise TypeError("A dense matrix does not combine with one in blocks.")
        elif np.ndim(other) > 1 and other.shape[-2] > 1:
            other = matrix.layout.grouped(other[..., 0])[..., None]
            if not matrix.layout.is_real.all():  # it may be a divisor
                other += np.array(~matrix.layout.is_real[..., None], other.dtype, ndmin=other.ndim)
        elif np.ndim(other):
            other = other[..., None]
        return matrix.having(f(other, matrix.blocks) if reflected else f(matrix.blocks, other))

    return method


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BlockDiagonal(Operator):
    """A square matrix that is zero outside its blocks. It may have leading axes, such as time."""

    blocks: Float[Array, "*T blocks width width"]
    layout: Layout = dataclasses.field(metadata={"static": True})

    __array_ufunc__ = None  # so that NumPy leaves a product to `__rmul__`
    __add__ = _elementwise(operator.add)
    __sub__ = _elementwise(operator.sub)
    __mul__ = _elementwise(operator.mul)
    __rmul__ = _elementwise(operator.mul, reflected=True)
    __truediv__ = _elementwise(operator.truediv)

    @classmethod
    def of(cls, dense: Float[Array, "*T d d"], layout: Layout) -> "BlockDiagonal":
        """The entries of a dense matrix that lie in these blocks."""
        blocks = dense[..., layout.entries[:, :, None], layout.entries[:, None, :]]
        is_real = np.array(outer(layout.is_real, layout.is_real), ndmin=blocks.ndim)
        return cls(blocks * is_real.astype(blocks.dtype), layout)

    @classmethod
    def joined(cls, parts: Sequence["Array | BlockDiagonal"]) -> "BlockDiagonal":
        """These along the diagonal. A dense part is one block. Each may have a time axis."""
        matrices = [part if isinstance(part, BlockDiagonal) else _one_block(part) for part in parts]
        steps = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
        width = max(matrix.layout.width for matrix in matrices)
        groups: list[tuple[int, ...]] = []
        stacks = []
        for matrix in matrices:
            start = sum(map(len, groups))
            groups += [tuple(start + i for i in group) for group in matrix.layout.groups]
            blocks = jnp.broadcast_to(matrix.blocks, steps + matrix.blocks.shape[-3:])
            filling = [(0, width - matrix.layout.width)] * 2
            stacks.append(jnp.pad(blocks, [(0, 0)] * (blocks.ndim - 2) + filling))
        return cls(jnp.concatenate(stacks, axis=-3), Layout(tuple(groups)))

    def part(self, entries: slice) -> "Array | BlockDiagonal":
        """The inverse of `joined`, for the part with these entries."""
        span = range(entries.start, entries.stop)
        inside = [i for i, group in enumerate(self.layout.groups) if group[0] in span]
        layout = Layout(tuple(tuple(map(span.index, self.layout.groups[i])) for i in inside))
        blocks = self.blocks[..., inside[0] : inside[-1] + 1, : layout.width, : layout.width]
        return blocks[..., 0, :, :] if len(inside) == 1 else BlockDiagonal(blocks, layout)

    def having(self, blocks: Float[Array, "*T blocks width width"]) -> "BlockDiagonal":
        return BlockDiagonal(blocks, self.layout)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.blocks.shape[:-3], self.layout.size, self.layout.size

    @property
    def ndim(self) -> int:
        return self.blocks.ndim - 1

    @property
    def dtype(self) -> np.dtype:
        return self.blocks.dtype

    @property
    def T(self) -> "BlockDiagonal":
        return self.having(self.blocks.mT)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, steps: Any) -> "BlockDiagonal":
        """Along the leading axis."""
        return self.having(self.blocks[steps])

    def with_identity_outside(self, keep: Bool[Array, "*T d"] | None = None) -> Array:
        """The blocks, with the identity in their filling, and in the entries that are not kept."""
        kept = self.layout.is_real if keep is None else self.layout.grouped(keep)
        rank = max(self.blocks.ndim, kept.ndim + 1)
        identity = np.array(np.eye(self.layout.width), self.dtype, ndmin=rank)
        both_kept = jnp.array(outer(kept, kept), ndmin=rank)
        return jnp.where(both_kept, jnp.array(self.blocks, ndmin=rank), identity)

    def array(self) -> Float[Array, "*T d d"]:
        """The dense matrix: in NumPy if the blocks are, which compiles nothing."""
        is_real = outer(self.layout.is_real, self.layout.is_real)
        rows = np.broadcast_to(self.layout.entries[:, :, None], is_real.shape)[is_real]
        columns = np.broadcast_to(self.layout.entries[:, None, :], is_real.shape)[is_real]
        values = self.blocks[..., is_real]
        if not isinstance(values, np.ndarray):
            return jnp.zeros(self.shape, self.dtype).at[..., rows, columns].set(values)
        dense = np.zeros(self.shape, self.dtype)
        dense[..., rows, columns] = values
        return dense

    @functools.cached_property
    def kept_array(self) -> Float[Array, "*T d d"]:
        """`array` of concrete blocks, built once, so that it may be read in a loop."""
        with jax.ensure_compile_time_eval():
            return jax.device_put(self.having(np.asarray(self.blocks)).array())  # type: ignore[arg-type]

    def times(self, X: Any) -> Any:
        """Its product with a dense matrix, or with one of the same layout."""
        if isinstance(X, BlockDiagonal):
            return self.having(
                row_sums(self.blocks[..., :, None, :] * X.blocks.mT[..., None, :, :])
            )
        return matrix_vector(self[None], X.T).T


def _one_block(dense: Float[Array, "*T d d"]) -> BlockDiagonal:
    return BlockDiagonal(dense[..., None, :, :], Layout((tuple(range(dense.shape[-1])),)))


def as_dense(matrix: Array | BlockDiagonal) -> Array:
    return matrix.array() if isinstance(matrix, BlockDiagonal) else matrix


def matrix_vector(matrices: Any, vectors: Float[Array, "T d"]) -> Float[Array, "T d"]:
    """Each step's matrix times its vector. The matrix may be the same for all steps."""
    matrices = with_time_axis(matrices)
    if not isinstance(matrices, BlockDiagonal):
        return row_sums(matrices * vectors[:, None])
    products = matrices.blocks * matrices.layout.grouped(vectors)[..., None, :]
    return matrices.layout.ungrouped(row_sums(products))


@diagonal.register
def _(a: BlockDiagonal) -> Array:
    return a.layout.ungrouped(diagonal(a.blocks))


@row_sums.register
def _(a: BlockDiagonal) -> Array:
    return a.layout.ungrouped(row_sums(a.blocks))


@symmetrize.register
def _(a: BlockDiagonal) -> BlockDiagonal:
    return a if a.layout.width == 1 else a.having(symmetrize(a.blocks))


@lift.register
def _(a: BlockDiagonal) -> BlockDiagonal:
    return a.having(jax.vmap(lift)(a.blocks))


@with_time_axis.register
def _(a: BlockDiagonal) -> BlockDiagonal:
    return a if a.ndim > 2 else a[None]


@over_steps.register
def _(a: BlockDiagonal, steps: int) -> BlockDiagonal:
    return a.having(jnp.broadcast_to(a.blocks, (steps, *a.blocks.shape[-3:])))


@plus_diagonal.register
def _(a: BlockDiagonal, entries: Array) -> BlockDiagonal:
    identity = np.eye(a.layout.width, dtype=a.dtype)[None]
    return a.having(a.blocks + a.layout.grouped(entries)[..., None] * identity)


@outer_like.register
def _(a: BlockDiagonal, u: Array, v: Array) -> BlockDiagonal:
    return a.having(outer(a.layout.grouped(u), a.layout.grouped(v)))


@restricted_inverse.register
def _(a: BlockDiagonal, keep: Array) -> BlockDiagonal:
    """Here both may have a time axis."""
    blocks = a.with_identity_outside(keep)
    kept = jnp.array(a.layout.grouped(keep), ndmin=blocks.ndim - 1)
    inverses = jax.vmap(inverse)(blocks.reshape(-1, *blocks.shape[-2:])).reshape(blocks.shape)
    return a.having(jnp.where(outer(kept, kept), inverses, 0))


@inverse.register
@inverse_once.register
def _(a: BlockDiagonal) -> BlockDiagonal:
    return restricted_inverse(a, np.ones(a.layout.size, bool))
