"""Inverses."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..tracing import loops
from ..tracing.device import on_cpu
from .products import Matrices, Square, dot, outer, restrict
from .roots import cholesky, solve_lower
from .sizes import ELIMINATED, is_small, unrolls

_ENTRYWISE = 4

_take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def _with_derivative(invert: Callable[[Square], Square]) -> Callable[[Matrices], Matrices]:
    """In closed form, and not through the elimination."""
    with_rule = jax.custom_jvp(invert)

    @with_rule.defjvp
    def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
        X = with_rule(*primals)
        return X, -dot(X, *tangents, X)

    return functools.wraps(invert)(lambda a: with_rule(a))


@functools.singledispatch
@_with_derivative
def inverse(a: Square) -> Square:
    """The inverse of a positive definite matrix."""
    return _entrywise_inverse(a) if len(a) <= _ENTRYWISE and unrolls() else inverse_once(a)


@functools.singledispatch
@_with_derivative
def inverse_once(a: Square) -> Square:
    """`inverse` outside the loops over time, where what counts is the code to compile."""
    if not is_small(a):
        root = solve_lower(cholesky(a), jnp.eye(len(a), dtype=a.dtype))
        return dot(root.T, root)
    return _entrywise_inverse(a) if len(a) <= 2 else _rowwise_inverse(a)


def _rowwise_inverse(a: Square) -> Square:
    """With a = L D Lᵀ, elimination fills W with the rows of D Lᵀ, and overwrites them with L⁻¹."""
    index = np.arange(len(a), dtype=np.int32)

    def eliminate(found: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (W, reciprocals), (k, row) = found, inputs
        row -= dot(W.T, _take(W, k, 1) * reciprocals)
        W = _put(_put(W, row, k, 0), (index == k).astype(a.dtype), k, 1)
        return (W, _put(reciprocals, 1 / _take(row, k), k, 0)), None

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


@functools.singledispatch
def restricted_inverse(a: Matrices, keep: Bool[Any, " n"]) -> Matrices:
    """The inverse of the kept block of a positive definite matrix, with zeros around it."""
    return jnp.where(outer(keep, keep), inverse(restrict(a, keep)), 0)


@_with_derivative
def general_inverse(a: Square) -> Square:
    """Of any regular matrix, by Gauss-Jordan elimination. The pivot rows stay in their places."""
    n = len(a)
    if not is_small(a, limit=ELIMINATED):
        return jnp.linalg.inv(a)
    if n == 1:
        return 1 / a
    if n <= _ENTRYWISE and not on_cpu():  # each turn of a loop would be a launch
        return _unrolled_general_inverse(a)
    index = np.arange(n, dtype=np.int32)

    def eliminate(found: tuple[Array, Array], k: Array) -> tuple[tuple, Array]:
        rows, free = found
        column = _take(rows, k, 1)
        best = lax.argmax(jnp.where(free, jnp.abs(column), -1), 0, np.int32)
        # Fused with the update, these would be found again for each entry.
        column, row = lax.optimization_barrier((column, _take(rows, best) / _take(column, best)))
        return (_put(rows - outer(column, row), row, best, 0), free & (index != best)), best

    start = jnp.hstack([a, np.eye(n, dtype=a.dtype)]), np.ones(n, bool)
    (rows, _), order = loops.scan(eliminate, start, index)
    return rows.at[order, n:].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _unrolled_general_inverse(a: Square) -> Square:
    """Gauss-Jordan elimination with no loop and no index: rows change places by `where`."""
    n = len(a)
    rows = list(jnp.hstack([a, np.eye(n, dtype=a.dtype)]))
    for k in range(n):  # each turn drops the first column, so the pivot is always in that
        for i in range(k + 1, n):
            larger = jnp.abs(rows[i][0]) > jnp.abs(rows[k][0])
            rows[k], rows[i] = (
                jnp.where(larger, rows[i], rows[k]),
                jnp.where(larger, rows[k], rows[i]),
            )
        pivot_row = rows[k][1:] * (1 / rows[k][0])
        rows = [pivot_row if i == k else row[1:] - row[0] * pivot_row for i, row in enumerate(rows)]
    return jnp.stack(rows)
