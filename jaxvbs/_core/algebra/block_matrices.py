"""Block-diagonal covariances, of which only the blocks are stored.

The noise of many independent sensors then takes time and memory in proportion to their count. The
functions of `algebra` that a noise model uses take a `BlockDiagonal` wherever they take an array.

The blocks are stacked in one array, so all have the width of the widest. A narrower block is
filled up with zeros, which are called its filling. A block's entries need not be neighbours in
the vector: a `Layout` says where each one lies.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from .inverses import inverse, inverse_once, restricted_inverse
from .margins import lift
from .products import (
    Matrices,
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
    """Which entries of a vector lie in each block.

    Attributes:
        groups: For each block, the indices of its entries.
    """

    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, labels: Sequence[int]) -> "Layout":
        """Return the layout in which entries with equal labels share a block, by rising label."""
        is_member = np.equal.outer(np.unique(labels), labels)
        groups = [tuple(np.flatnonzero(row).tolist()) for row in is_member]
        return cls(tuple(groups))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """The hash is cached, as JAX asks for it in every call."""
        return hash(self.groups)

    @functools.cached_property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(len, self.groups))

    @functools.cached_property
    def width(self) -> int:
        """The size of the largest block."""
        return max(map(len, self.groups))

    @functools.cached_property
    def is_real(self) -> Bool[np.ndarray, "blocks width"]:
        """Whether each place of each block holds an entry, and not filling."""
        block_sizes = np.array([len(group) for group in self.groups])
        return np.arange(self.width) < block_sizes[:, None]

    @functools.cached_property
    def entries(self) -> Int[np.ndarray, "blocks width"]:
        """The index of the vector's entry in each place, and 0 in the filling."""
        entries = np.zeros(self.is_real.shape, np.int32)
        entries[self.is_real] = np.concatenate(self.groups)
        return entries

    @functools.cached_property
    def _is_in_order(self) -> bool:
        """Whether the blocks are consecutive and of one size, so that a reshape groups a vector."""
        return np.array_equal(self.entries.ravel(), np.arange(self.size))

    def grouped(self, vectors: Shaped[Array, "*T d"]) -> Shaped[Array, "*T blocks width"]:
        """Return the entries arranged by block, with zeros in the filling."""
        if self._is_in_order:
            return vectors.reshape(*vectors.shape[:-1], *self.entries.shape)
        is_real = np.array(self.is_real, ndmin=vectors.ndim + 1)
        return jnp.where(is_real, vectors[..., self.entries], np.zeros((), vectors.dtype))

    def grouped_rows(self, C: Float[Array, "d n"]) -> Float[Array, "blocks width n"]:
        """Return the rows of C arranged by block, with rows of zeros in the filling."""
        return jnp.moveaxis(self.grouped(C.T), 0, -1)

    def ungrouped(self, by_block: Shaped[Array, "*T blocks width"]) -> Shaped[Array, "*T d"]:
        """Return the entries in the order of the vector. This undoes `grouped`."""
        places = by_block.reshape(*by_block.shape[:-2], self.entries.size)
        if self._is_in_order:
            return places
        real_places = np.flatnonzero(self.is_real)
        place_of_entry = real_places[np.argsort(self.entries[self.is_real])]
        return places[..., place_of_entry]


def _elementwise(
    operation: Callable[[Array, Array], Array], *, reflected: bool = False
) -> Callable[["BlockDiagonal", "BlockDiagonal | ArrayLike"], "BlockDiagonal"]:
    """Return an arithmetic method of `BlockDiagonal`, which applies `operation` to the blocks."""

    def method(matrix: "BlockDiagonal", other: "BlockDiagonal | ArrayLike") -> "BlockDiagonal":
        operand = _as_operand(other, matrix.layout)
        if reflected:
            return matrix.with_blocks(operation(operand, matrix.blocks))
        return matrix.with_blocks(operation(matrix.blocks, operand))

    return method


def _as_operand(other: Matrices, layout: Layout) -> Array:
    """Return the other side of an elementwise operation, shaped to broadcast against the blocks.

    It may be a matrix of the same layout, a number, a number for each step in the shape (T, 1, 1),
    or a column with a number for each row.
    """
    if isinstance(other, BlockDiagonal):
        return other.blocks
    shape = np.shape(other)
    if not shape:
        return other
    if shape[-1] != 1:
        raise TypeError("A dense matrix does not combine with one in blocks.")
    is_column = len(shape) > 1 and other.shape[-2] > 1
    if not is_column:
        return other[..., None]
    columns = layout.grouped(other[..., 0])[..., None]
    if layout.is_real.all():
        return columns
    # The filling gets ones, as the column may be a divisor.
    return columns + np.array(~layout.is_real[..., None], columns.dtype, ndmin=columns.ndim)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BlockDiagonal(Operator):
    """A square matrix that is zero outside its blocks. It may have leading axes, such as time.

    Its `shape`, `ndim` and length are those of the dense matrix. Arithmetic acts on the blocks.
    """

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
        """Return the entries of a dense matrix that lie in these blocks. The others are dropped."""
        blocks = dense[..., layout.entries[:, :, None], layout.entries[:, None, :]]
        is_real = np.array(outer(layout.is_real, layout.is_real), ndmin=blocks.ndim)
        return cls(blocks * is_real.astype(blocks.dtype), layout)

    @classmethod
    def joined(cls, parts: Sequence["Array | BlockDiagonal"]) -> "BlockDiagonal":
        """Return the matrix with these parts along its diagonal.

        A dense part becomes one block. A part may have a time axis that the others lack.
        """
        matrices = [part if isinstance(part, BlockDiagonal) else _one_block(part) for part in parts]
        leading_shape = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
        width = max(matrix.layout.width for matrix in matrices)
        groups = []
        stacks = []
        first_entry = 0
        for matrix in matrices:
            for group in matrix.layout.groups:
                groups.append(tuple(first_entry + entry for entry in group))
            first_entry += matrix.layout.size
            blocks = jnp.broadcast_to(matrix.blocks, leading_shape + matrix.blocks.shape[-3:])
            filling = (0, width - matrix.layout.width)
            stacks.append(jnp.pad(blocks, [(0, 0)] * (blocks.ndim - 2) + [filling, filling]))
        return cls(jnp.concatenate(stacks, axis=-3), Layout(tuple(groups)))

    def part(self, entries: slice) -> "Array | BlockDiagonal":
        """Return the part of a `joined` matrix that has these entries. One block comes dense."""
        span = range(entries.start, entries.stop)
        block_indices = [i for i, group in enumerate(self.layout.groups) if group[0] in span]
        groups = [tuple(map(span.index, self.layout.groups[i])) for i in block_indices]
        layout = Layout(tuple(groups))
        chosen = slice(block_indices[0], block_indices[-1] + 1)
        blocks = self.blocks[..., chosen, : layout.width, : layout.width]
        return blocks[..., 0, :, :] if len(groups) == 1 else BlockDiagonal(blocks, layout)

    def with_blocks(self, blocks: Float[Array, "*T blocks width width"]) -> "BlockDiagonal":
        """Return a matrix of the same layout with other blocks."""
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
        return self.with_blocks(self.blocks.mT)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, steps: ArrayLike | slice | None) -> "BlockDiagonal":
        """Return these steps of the leading axis. None adds such an axis."""
        return self.with_blocks(self.blocks[steps])

    def with_identity_outside(
        self, keep: Bool[Array, "*T d"] | None = None
    ) -> Float[Array, "*T blocks width width"]:
        """Return the blocks, with the identity in their filling and in the entries not kept.

        Each block can then be factored or inverted at its full width.
        """
        is_kept = self.layout.is_real if keep is None else self.layout.grouped(keep)
        rank = max(self.blocks.ndim, is_kept.ndim + 1)
        identity = np.array(np.eye(self.layout.width), self.dtype, ndmin=rank)
        is_pair_kept = jnp.array(outer(is_kept, is_kept), ndmin=rank)
        return jnp.where(is_pair_kept, jnp.array(self.blocks, ndmin=rank), identity)

    def array(self) -> Float[Array, "*T d d"]:
        """Return the dense matrix. It is NumPy's if the blocks are, which compiles nothing."""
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
    def cached_array(self) -> Float[Array, "*T d d"]:
        """The dense matrix of concrete blocks. It is built once, so it may be read in a loop."""
        with jax.ensure_compile_time_eval():
            on_host = self.with_blocks(np.asarray(self.blocks))  # type: ignore[arg-type]
            return jax.device_put(on_host.array())

    @overload
    def times(self, X: "BlockDiagonal") -> "BlockDiagonal": ...

    @overload
    def times(self, X: Float[Array, "d k"]) -> Float[Array, "d k"]: ...

    def times(self, X: "Array | BlockDiagonal") -> "Array | BlockDiagonal":
        """Return the product with a dense matrix, or with one of the same layout."""
        if isinstance(X, BlockDiagonal):
            terms = self.blocks[..., :, None, :] * X.blocks.mT[..., None, :, :]
            return self.with_blocks(row_sums(terms))
        return matrix_vector(self[None], X.T).T


def _one_block(dense: Float[Array, "*T d d"]) -> BlockDiagonal:
    all_entries = tuple(range(dense.shape[-1]))
    return BlockDiagonal(dense[..., None, :, :], Layout((all_entries,)))


def as_dense(matrix: Array | BlockDiagonal) -> Array:
    return matrix.array() if isinstance(matrix, BlockDiagonal) else matrix


def matrix_vector(matrices: Matrices, vectors: Float[Array, "T d"]) -> Float[Array, "T d"]:
    """Return each step's matrix times its vector. The matrix may be the same for all steps."""
    matrices = with_time_axis(matrices)
    if not isinstance(matrices, BlockDiagonal):
        return row_sums(matrices * vectors[:, None])
    terms = matrices.blocks * matrices.layout.grouped(vectors)[..., None, :]
    return matrices.layout.ungrouped(row_sums(terms))


# What the functions of `algebra` do for a `BlockDiagonal`. Their docstrings say what they return.


@diagonal.register
def _diagonal(matrix: BlockDiagonal) -> Array:
    return matrix.layout.ungrouped(diagonal(matrix.blocks))


@row_sums.register
def _row_sums(matrix: BlockDiagonal) -> Array:
    return matrix.layout.ungrouped(row_sums(matrix.blocks))


@symmetrize.register
def _symmetrize(matrix: BlockDiagonal) -> BlockDiagonal:
    return matrix if matrix.layout.width == 1 else matrix.with_blocks(symmetrize(matrix.blocks))


@lift.register
def _lift(cov: BlockDiagonal) -> BlockDiagonal:
    return cov.with_blocks(jax.vmap(lift)(cov.blocks))


@with_time_axis.register
def _with_time_axis(matrix: BlockDiagonal) -> BlockDiagonal:
    return matrix if matrix.ndim > 2 else matrix[None]


@over_steps.register
def _over_steps(matrix: BlockDiagonal, steps: int) -> BlockDiagonal:
    return matrix.with_blocks(jnp.broadcast_to(matrix.blocks, (steps, *matrix.blocks.shape[-3:])))


@plus_diagonal.register
def _plus_diagonal(matrix: BlockDiagonal, entries: Array) -> BlockDiagonal:
    identity = np.eye(matrix.layout.width, dtype=matrix.dtype)[None]
    return matrix.with_blocks(matrix.blocks + matrix.layout.grouped(entries)[..., None] * identity)


@outer_like.register
def _outer_like(matrix: BlockDiagonal, u: Array, v: Array) -> BlockDiagonal:
    return matrix.with_blocks(outer(matrix.layout.grouped(u), matrix.layout.grouped(v)))


@restricted_inverse.register
def _restricted_inverse(matrix: BlockDiagonal, keep: Array) -> BlockDiagonal:
    """Unlike in the dense form, both arguments may have a time axis."""
    blocks = matrix.with_identity_outside(keep)
    is_kept = jnp.array(matrix.layout.grouped(keep), ndmin=blocks.ndim - 1)
    stack = blocks.reshape(-1, *blocks.shape[-2:])
    inverses = jax.vmap(inverse)(stack).reshape(blocks.shape)
    return matrix.with_blocks(jnp.where(outer(is_kept, is_kept), inverses, 0))


@inverse.register
@inverse_once.register
def _inverse(matrix: BlockDiagonal) -> BlockDiagonal:
    return restricted_inverse(matrix, np.ones(matrix.layout.size, bool))
