"""Products with a large transition matrix that has few nonzero entries.

The entries of such a matrix, as in a seasonal or an autoregressive model, lie on a few lines: full
rows, full columns and diagonals. Each line adds to A X with one elementwise operation. For
example, the diagonal at offset d adds

    A[i, i + d] X[i + d]    to row i.

So the product costs O(n k) for each line, where the dense one costs O(n² k).
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .pattern import Pattern
from .products import Operator, dot

MOST_LINES_PER_ROW = 1 / 3
"""A product by lines is faster than a dense one if there are fewer than this for each row."""

MOST_SCATTERED = 3
"""A row or column with more entries is one line. Otherwise each entry may cost a diagonal."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lines:
    """The rows, columns and diagonals that together hold all nonzero entries of a matrix.

    Attributes:
        rows: The rows that are taken whole.
        columns: The columns that are taken whole.
        diagonals: The offsets, column less row, of the diagonals that hold the other entries.
    """

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    diagonals: tuple[int, ...]

    @classmethod
    @functools.cache
    def of(cls, pattern: Pattern) -> "Lines | None":
        """Return the lines of a pattern, or None if they are too many to save time."""
        is_uncovered = pattern.values != 0
        rows = np.flatnonzero(is_uncovered.sum(axis=1) > MOST_SCATTERED)
        is_uncovered[rows] = False
        columns = np.flatnonzero(is_uncovered.sum(axis=0) > MOST_SCATTERED)
        is_uncovered[:, columns] = False
        entry_rows, entry_columns = np.nonzero(is_uncovered)
        diagonals = np.unique(entry_columns - entry_rows)
        if len(rows) + len(columns) + len(diagonals) >= MOST_LINES_PER_ROW * len(is_uncovered):
            return None
        return cls(tuple(rows.tolist()), tuple(columns.tolist()), tuple(diagonals.tolist()))

    def transposed(self) -> "Lines":
        return Lines(self.columns, self.rows, tuple(-offset for offset in self.diagonals))


@dataclasses.dataclass(frozen=True)
class Sparse(Operator):
    """A square matrix that is zero off these lines.

    Attributes:
        dense: All entries, of which a product reads only those on the lines.
        lines: The lines of `dense`.
        transposed: Whether this stands for the transpose of `dense`.
    """

    dense: Float[Array, "n n"]
    lines: Lines
    transposed: bool = False

    @property
    def T(self) -> "Sparse":
        return dataclasses.replace(self, transposed=not self.transposed)

    def array(self) -> Float[Array, "n n"]:
        return self.dense.T if self.transposed else self.dense

    def times(self, X: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """Return A X: the sum over the diagonals and columns, with the full rows written over."""
        A = self.array()
        lines = self.lines.transposed() if self.transposed else self.lines
        indices = np.arange(len(X))
        is_in_full_row = np.isin(indices, lines.rows)
        product = jnp.zeros_like(X)
        for offset in lines.diagonals:
            # Where a diagonal crosses a full row or column, that line counts the entry.
            is_counted = ~is_in_full_row & ~np.isin(indices + offset, lines.columns)
            by_row = jnp.pad(jnp.diagonal(A, offset), (max(-offset, 0), max(offset, 0)))
            entries = jnp.where(is_counted, by_row, 0)
            product += entries[:, None] * _shifted_rows(X, offset)
        for j in lines.columns:
            product += A[:, j, None] * X[None, j]
        for i in lines.rows:
            product = lax.dynamic_update_slice_in_dim(product, dot(A[None, i], X), i, 0)
        return product


def _shifted_rows(X: Float[Array, "n k"], offset: int) -> Float[Array, "n k"]:
    """Return the matrix whose row i is row i + offset of X, or zero if X has no such row."""
    return lax.pad(X, jnp.zeros((), X.dtype), [(-offset, offset, 0), (0, 0, 0)])


@dataclasses.dataclass(frozen=True)
class _Corrected(Operator):
    """A - K C, kept as a sparse matrix and a correction of low rank."""

    A: Operator
    K: Float[Array, "n r"]
    C: Float[Array, "r n"]

    @property
    def T(self) -> "_Corrected":
        return _Corrected(self.A.T, self.C.T, self.K.T)

    def array(self) -> Float[Array, "n n"]:
        return self.A.array() - dot(self.K, self.C)

    def times(self, X: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return self.A.times(X) - dot(self.K, self.C, X)


def minus_product(A: Array | Operator, K: Float[Array, "n r"], C: Float[Array, "r n"]) -> Array:
    """Return A - K C, the closed-loop transition of a Kalman filter with the gain K.

    For a sparse A the difference would be dense. The result is then an `Operator` that keeps the
    three parts, and that `dot` and `transform` take in the place of an array.
    """
    if isinstance(A, Operator):
        return _Corrected(A, K, C)  # type: ignore[return-value]
    return A - dot(K, C)
