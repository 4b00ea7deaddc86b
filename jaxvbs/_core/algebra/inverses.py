"""Inverses."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import loops
from .products import Square, dot, outer, restrict
from .roots import cholesky, solve_lower
from .sizes import UNROLLED, is_small

_ENTRYWISE = 4


@jax.custom_jvp
def inverse(a: Square) -> Square:
    """The inverse of a positive definite matrix."""
    if not is_small(a):
        root = solve_lower(cholesky(a), jnp.eye(len(a), dtype=a.dtype))
        return dot(root.T, root)
    return _entrywise_inverse(a) if len(a) <= _ENTRYWISE else _rowwise_inverse(a)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    X = inverse(*primals)
    return X, -dot(X, *tangents, X)


def _rowwise_inverse(a: Square) -> Square:
    """With a = L D Lᵀ, elimination fills W with the rows of D Lᵀ, and overwrites them with L⁻¹."""
    index = jnp.arange(len(a))
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)

    def eliminate(found: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (W, reciprocals), (k, row) = found, inputs
        row -= dot(W.T, take(W, k, 1) * reciprocals)
        W = put(put(W, row, k, 0), (index == k).astype(a.dtype), k, 1)
        return (W, put(reciprocals, 1 / take(row, k), k, 0)), None

    nothing = jnp.zeros_like(a), jnp.zeros_like(a[0])
    (W, reciprocals), _ = loops.scan(eliminate, nothing, (index, jnp.triu(a)))
    return dot(W.T, W * reciprocals[:, None])


def _entrywise_inverse(a: Square) -> Square:
    """Goodnight's sweep operator on one triangle, in scalars: fast, but cubic in code size."""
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
    return solve(a, jnp.eye(len(a), dtype=a.dtype))


def solve(a: Square, b: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """a⁻¹ b for any regular matrix, with partial pivoting."""
    n = len(a)
    if n > UNROLLED:
        return jnp.linalg.solve(a, b)
    index = jnp.arange(n)

    def eliminate(k: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1))
        pivot_row = rows[best] / rows[best, k]
        rows = rows.at[best].set(rows[k])
        return (rows - outer(rows[:, k], pivot_row)).at[k].set(pivot_row)

    return loops.fori_loop(n, eliminate, jnp.hstack([a, b]))[:, n:]
