"""Matrix inverses, each by the method that suits the size of the matrix.

A positive definite matrix M needs no pivoting. The smallest are inverted entry by entry with
Goodnight's sweep operator, and larger ones row by row:

    M = L D Lᵀ,    M⁻¹ = L⁻ᵀ D⁻¹ L⁻¹.

The largest go to the library's Cholesky factorisation. Any other regular matrix is inverted by
Gauss-Jordan elimination with partial pivoting. All of them are differentiated in closed form:

    d(M⁻¹) = -M⁻¹ dM M⁻¹.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..tracing import loops
from ..tracing.device import on_cpu
from .products import Matrices, Square, dot, outer, restrict
from .roots import cholesky, solve_lower
from .sizes import ELIMINATED, is_small, unrolls

_UNROLLED_INVERSE = 4
"""The largest dimension that is inverted with no loop. That is fast, but its code grows quickly."""

_UNROLLED_INVERSE_ONCE = 2
"""The same limit outside the loops over time, where the time to compile counts for more."""

# A row or column at a traced index, read or written as a slice. Gathers and scatters are slow.
_take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def _with_derivative(invert: Callable[[Square], Square]) -> Callable[[Matrices], Matrices]:
    """Return `invert` with its derivative in closed form.

    Reverse mode then need not store the steps of the elimination.
    """
    with_rule = jax.custom_jvp(invert)

    @with_rule.defjvp
    def jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
        (matrix,) = primals
        (tangent,) = tangents
        inverted = with_rule(matrix)
        return inverted, -dot(inverted, tangent, inverted)

    @functools.wraps(invert)
    def plain_function(matrix: Square) -> Square:
        return with_rule(matrix)

    return plain_function


@functools.singledispatch
@_with_derivative
def inverse(matrix: Square) -> Square:
    """Return the inverse of a positive definite matrix, in the form that runs fastest in a scan."""
    if len(matrix) <= _UNROLLED_INVERSE and unrolls():
        return _entrywise_inverse(matrix)
    return inverse_once(matrix)


@functools.singledispatch
@_with_derivative
def inverse_once(matrix: Square) -> Square:
    """Return the same as `inverse` with less code to compile, for use outside the scans."""
    if not is_small(matrix):
        inverse_root = solve_lower(cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))
        return dot(inverse_root.T, inverse_root)
    if len(matrix) <= _UNROLLED_INVERSE_ONCE:
        return _entrywise_inverse(matrix)
    return _rowwise_inverse(matrix)


def _rowwise_inverse(matrix: Square) -> Square:
    """Return L⁻ᵀ D⁻¹ L⁻¹, where matrix = L D Lᵀ, by a loop over the rows.

    One work matrix W holds both triangles. After k turns its first k rows hold L⁻¹ in their first
    k columns, and D Lᵀ in the others. The same row operation extends both, so W ends as L⁻¹.
    """
    indices = np.arange(len(matrix), dtype=np.int32)

    def eliminate(
        carry: tuple[Square, Float[Array, " n"]], inputs: tuple[Int[Array, ""], Float[Array, " n"]]
    ) -> tuple[tuple[Square, Float[Array, " n"]], None]:
        W, inverse_pivots = carry
        k, upper_row = inputs
        # Column k of W, divided by the pivots, is row k of L.
        row = upper_row - dot(W.T, _take(W, k, 1) * inverse_pivots)
        W = _put(W, row, k, 0)
        W = _put(W, (indices == k).astype(matrix.dtype), k, 1)
        inverse_pivots = _put(inverse_pivots, 1 / _take(row, k), k, 0)
        return (W, inverse_pivots), None

    start = (jnp.zeros_like(matrix), jnp.zeros_like(matrix[0]))
    (inverse_L, inverse_pivots), _ = loops.scan(eliminate, start, (indices, jnp.triu(matrix)))
    return dot(inverse_L.T, inverse_L * inverse_pivots[:, None])


def _entrywise_inverse(matrix: Square) -> Square:
    """Return the inverse by Goodnight's sweep operator, on the scalars of the lower triangle.

    Sweeping every pivot turns M into -M⁻¹. That is fast, but the code grows with the cube of n.
    """
    n = len(matrix)
    lower = {(i, j): matrix[i, j] for i in range(n) for j in range(i + 1)}
    for k in range(n):
        lower = _swept(lower, k, n)
    entries = [lower[max(i, j), min(i, j)] for i in range(n) for j in range(n)]
    return -jnp.stack(entries).reshape(n, n)


_Triangle = dict[tuple[int, int], Float[Array, ""]]
"""The entries of a symmetric matrix on and below its diagonal, by row and column."""


def _swept(lower: _Triangle, k: int, n: int) -> _Triangle:
    """Return the n × n matrix M swept on pivot k. For i and j other than k,

    Mₖₖ ← -1 / Mₖₖ,    Mᵢₖ ← Mᵢₖ / Mₖₖ,    Mᵢⱼ ← Mᵢⱼ - Mᵢₖ Mₖⱼ / Mₖₖ.
    """
    inverse_pivot = 1 / lower[k, k]
    pivot_row = [lower[max(i, k), min(i, k)] for i in range(n)]
    swept_row = [-inverse_pivot if i == k else pivot_row[i] * inverse_pivot for i in range(n)]
    swept = {}
    for (i, j), entry in lower.items():
        if i == k:
            swept[i, j] = swept_row[j]
        elif j == k:
            swept[i, j] = swept_row[i]
        else:
            swept[i, j] = entry - swept_row[i] * pivot_row[j]
    return swept


@functools.singledispatch
def restricted_inverse(matrix: Matrices, keep: Bool[Array | np.ndarray, " n"]) -> Matrices:
    """Return the inverse of the kept block of a positive definite matrix, with zeros around it."""
    return jnp.where(outer(keep, keep), inverse(restrict(matrix, keep)), 0)


@_with_derivative
def general_inverse(matrix: Square) -> Square:
    """Return the inverse of any regular matrix."""
    n = len(matrix)
    if not is_small(matrix, limit=ELIMINATED):
        return jnp.linalg.inv(matrix)
    if n == 1:
        return 1 / matrix
    if n <= _UNROLLED_INVERSE and not on_cpu():  # each turn of a loop would launch a kernel
        return _unrolled_general_inverse(matrix)
    return _looped_general_inverse(matrix)


def _looped_general_inverse(matrix: Square) -> Square:
    """Return the inverse by Gauss-Jordan elimination on [M I], with one turn for each column.

    The pivot rows stay in their places, and are put in order once, at the end.
    """
    n = len(matrix)
    indices = np.arange(n, dtype=np.int32)

    def eliminate(
        carry: tuple[Float[Array, "n 2*n"], Bool[Array, " n"]], k: Int[Array, ""]
    ) -> tuple[tuple[Float[Array, "n 2*n"], Bool[Array, " n"]], Int[Array, ""]]:
        rows, is_unused = carry
        column = _take(rows, k, 1)
        pivot_index = lax.argmax(jnp.where(is_unused, jnp.abs(column), -1), 0, np.int32)
        pivot_row = _take(rows, pivot_index) / _take(column, pivot_index)
        # Without the barrier, XLA would compute these two again for each entry of the update.
        column, pivot_row = lax.optimization_barrier((column, pivot_row))
        rows = _put(rows - outer(column, pivot_row), pivot_row, pivot_index, 0)
        return (rows, is_unused & (indices != pivot_index)), pivot_index

    augmented = jnp.hstack([matrix, np.eye(n, dtype=matrix.dtype)])
    (reduced, _), pivot_order = loops.scan(eliminate, (augmented, np.ones(n, bool)), indices)
    return reduced.at[pivot_order, n:].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _unrolled_general_inverse(matrix: Square) -> Square:
    """Return the inverse by Gauss-Jordan elimination on [M I], with no loop and no traced index.

    Rows change places by `where`. Each turn drops the column that it has cleared, so the pivot is
    always in the first column, and the inverse is what remains.
    """
    n = len(matrix)
    rows = list(jnp.hstack([matrix, np.eye(n, dtype=matrix.dtype)]))
    for k in range(n):
        for i in range(k + 1, n):
            is_better_pivot = jnp.abs(rows[i][0]) > jnp.abs(rows[k][0])
            better_row = jnp.where(is_better_pivot, rows[i], rows[k])
            worse_row = jnp.where(is_better_pivot, rows[k], rows[i])
            rows[k] = better_row
            rows[i] = worse_row
        pivot_row = rows[k][1:] * (1 / rows[k][0])
        rows = [pivot_row if i == k else row[1:] - row[0] * pivot_row for i, row in enumerate(rows)]
    return jnp.stack(rows)
