"""Large matrices of few entries, whose products cost what those do."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .pattern import Pattern
from .products import Operator, dot

TERMS = 1 / 3
"""A product by lines is the faster if they are fewer than this fraction of the rows."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lines:
    """The full rows and columns, and then the diagonals, that hold all of a matrix's entries."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    diagonals: tuple[int, ...]

    @classmethod
    @functools.cache
    def of(cls, pattern: Pattern) -> "Lines | None":
        """None if there are too many."""
        rest = pattern.values != 0
        rest[rows := np.flatnonzero(rest.sum(axis=1) > 3)] = False
        rest[:, columns := np.flatnonzero(rest.sum(axis=0) > 3)] = False
        lines = rows, columns, np.unique(np.diff(np.argwhere(rest)))
        return (
            cls(*(tuple(x.tolist()) for x in lines))
            if sum(map(len, lines)) < TERMS * len(rest)
            else None
        )


@dataclasses.dataclass(frozen=True)
class Sparse(Operator):
    """A square matrix that is zero off these lines."""

    dense: Float[Array, "n n"]
    lines: Lines
    transposed: bool = False

    @property
    def T(self) -> "Sparse":
        return dataclasses.replace(self, transposed=not self.transposed)

    def array(self) -> Float[Array, "n n"]:
        return self.dense.T if self.transposed else self.dense

    def times(self, X: Float[Array, "n k"]) -> Float[Array, "n k"]:
        A, n, (rows, columns, diagonals) = self.array(), len(X), dataclasses.astuple(self.lines)
        if self.transposed:
            rows, columns, diagonals = columns, rows, [-d for d in diagonals]
        index = np.arange(n)
        other_rows: Bool[np.ndarray, " n"] = ~np.isin(index, rows)
        total = jnp.zeros_like(X)
        for d in diagonals:
            own = other_rows & ~np.isin(index + d, columns)
            entries = jnp.where(own, jnp.pad(jnp.diagonal(A, d), (max(-d, 0), max(d, 0))), 0)
            total += entries[:, None] * lax.pad(X, jnp.zeros((), X.dtype), [(-d, d, 0), (0, 0, 0)])
        for j in columns:
            total += A[:, j, None] * X[None, j]
        for i in rows:
            total = lax.dynamic_update_slice_in_dim(total, dot(A[None, i], X), i, 0)
        return total


@dataclasses.dataclass(frozen=True)
class _Corrected(Operator):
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


def less_product(A: Array | Operator, K: Float[Array, "n r"], C: Float[Array, "r n"]) -> Array:
    """A - K C. For a sparse A it stays in these parts, as the difference would be dense."""
    if isinstance(A, Operator):
        return _Corrected(A, K, C)  # type: ignore[return-value]
    return A - dot(K, C)
