"""Algebra on one step's matrices.

XLA compiles a scan into one CPU kernel only if its body calls no library, so small matrices
are handled with elementwise operations and large ones with BLAS and LAPACK.
`benchmarks/speed.py crossover` measures where the two meet.
"""

import functools

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

CROSSOVER = 12
"""The largest dimension that is unrolled."""

_ENTRYWISE = 4

Square = Float[Array, "n n"]


def is_small(*arrays: Array) -> bool:
    return all(size <= CROSSOVER for array in arrays for size in array.shape)


def dot(*factors: Array) -> Array:
    """The product of matrices, from the right. The last factor may be a vector."""
    return functools.reduce(lambda b, a: _product(a, b), reversed(factors))


def _product(a: Float[Array, "i j"], b: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    if not is_small(a, b):
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    shape = (a.shape[0], *b.shape)
    a = lax.broadcast_in_dim(a, shape, (0, 1))
    b = lax.broadcast_in_dim(b, shape, range(1, len(shape)))
    return lax.reduce_sum(lax.mul(a, b), (1,))


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def diagonal(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    n = a.shape[-1]
    return lax.slice_in_dim(a.reshape(*a.shape[:-2], n * n), 0, n * n, n + 1, axis=-1)


def symmetrize(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return (a + a.mT) / 2


def fortify(a: Square) -> Square:
    """Symmetrize, and raise the diagonal by its own rounding error.

    The margin is relative, so it has no units. It keeps a covariance positive definite when
    a vague prior makes it singular to working precision.
    """
    return (a + a.T) * ((1 + _margin(a) * np.eye(len(a))) / 2).astype(a.dtype)


def transform(L: Square, P: Square) -> Square:
    """L P Lᵀ, plus a bound on its rounding error, which is all that is left if L cancels P."""
    bound = dot(L * L, _margin(P) * diagonal(P))
    return dot(L, P, L.T) + jnp.where(np.eye(len(P), dtype=bool), bound[None], 0)


def _margin(a: Square) -> float:
    return 2 * len(a) * float(np.finfo(a.dtype).eps)


def restrict(a: Square, keep: Bool[Array, " n"]) -> Square:
    """Replace the rows and columns that are not kept by those of the identity."""
    return jnp.where(outer(keep, keep), a, np.eye(len(a), dtype=a.dtype))


def inverse(a: Square) -> Square:
    """The inverse of a positive definite matrix."""
    n = len(a)
    if not is_small(a):
        root = solve_lower(cholesky(a), jnp.eye(n, dtype=a.dtype))
        return dot(root.T, root)
    if n <= _ENTRYWISE:
        return _entrywise_inverse(a)
    # Goodnight's sweep operator: Gauss-Jordan elimination in place, which keeps the symmetry.
    for k in range(n):
        pivot = np.arange(n) == k
        row = jnp.where(pivot, -1, a[k])
        a = jnp.where(pivot[:, None] | pivot, 0, a) - outer(row, row * (1 / a[k, k]))
    return -a


def _entrywise_inverse(a: Square) -> Square:
    """The sweep operator on one triangle, in scalars: twice as fast, but cubic in code size."""
    n = len(a)
    lower = {(i, j): a[i, j] for i in range(n) for j in range(i + 1)}
    for k in range(n):
        reciprocal = 1 / lower[k, k]
        row = [lower[max(i, k), min(i, k)] for i in range(n)]
        scaled = [-reciprocal if i == k else row[i] * reciprocal for i in range(n)]
        lower = {
            (i, j): scaled[i + j - k] if k in (i, j) else entry - scaled[i] * row[j]
            for (i, j), entry in lower.items()
        }
    entries = [lower[max(i, j), min(i, j)] for i in range(n) for j in range(n)]
    return -jnp.stack(entries).reshape(n, n)


def restricted_inverse(a: Square, keep: Bool[Array, " n"]) -> Square:
    """The inverse of the kept block of a positive definite matrix, with zeros around it."""
    return jnp.where(outer(keep, keep), inverse(restrict(a, keep)), 0)


def general_inverse(a: Square) -> Square:
    """The inverse of any regular matrix, with partial pivoting."""
    n = len(a)
    if not is_small(a):
        return jnp.linalg.inv(a)
    index = jnp.arange(n)

    def eliminate(k: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1))
        pivot_row = rows[best] / rows[best, k]
        rows = rows.at[best].set(rows[k])
        return (rows - outer(rows[:, k], pivot_row)).at[k].set(pivot_row)

    return lax.fori_loop(0, n, eliminate, jnp.hstack([a, jnp.eye(n, dtype=a.dtype)]))[:, n:]


def cholesky(a: Square) -> Square:
    """The lower Cholesky factor; NaN unless `a` is positive definite."""
    if not is_small(a):
        return lax.linalg.cholesky(a, symmetrize_input=False)
    columns = []
    for k in range(len(a)):
        column = jnp.where(np.arange(len(a)) >= k, a[k], 0) / jnp.sqrt(a[k, k])
        columns.append(column)
        a = a - outer(column, column)
    return jnp.stack(columns, axis=1)


def solve_lower(L: Square, b: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    if not is_small(L) or b.ndim > 1:
        return jax.scipy.linalg.solve_triangular(L, b, lower=True)
    solution = []
    for k in range(len(L)):
        solution.append(b[k] / L[k, k])
        b = b - L[:, k] * solution[k]
    return jnp.stack(solution)


def semidefinite_root(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """A matrix L with L Lᵀ = a, for sampling. `a` may be singular."""
    deviation = jnp.sqrt(jnp.maximum(diagonal(a), 0))
    unit = jnp.where(deviation > 0, deviation, 1)
    values, vectors = jnp.linalg.eigh(a / outer(unit, unit))
    roots = jnp.sqrt(jnp.maximum(values, 0))
    # The symmetric root does not depend on which eigenvectors the device picks.
    root = jnp.matmul(vectors * roots[..., None, :], vectors.mT, precision=lax.Precision.HIGHEST)
    return deviation[..., :, None] * root
