"""Square roots of covariances."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..tracing.device import on_cpu
from .products import Square, diagonal, outer, times
from .sizes import UNROLLED, unrolls


def one_by_one(f: Callable[[Array], Any], a: Float[Array, "*batch n n"]) -> Any:
    """A LAPACK routine, on each matrix.

    Given a batch, jaxlib blocks a thread of XLA's pool until the others have helped. As many such
    calls at once as there are cores never end.
    """
    if a.ndim == 2 or not on_cpu():
        return f(a)
    return lax.map(functools.partial(one_by_one, f), a)


def cholesky(a: Square) -> Square:
    """The lower Cholesky factor; NaN unless `a` is positive definite."""
    if len(a) > UNROLLED or not unrolls():
        return lax.linalg.cholesky(a, symmetrize_input=False)
    columns = []
    for k in range(len(a)):
        column = jnp.where(np.arange(len(a)) >= k, a[k], 0) / jnp.sqrt(a[k, k])
        columns.append(column)
        a = a - outer(column, column)
    return jnp.stack(columns, axis=1)


def solve_lower(L: Square, b: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    if len(L) > UNROLLED or b.ndim > 1 or not unrolls():
        return jax.scipy.linalg.solve_triangular(L, b, lower=True)
    solution = []
    for k in range(len(L)):
        solution.append(b[k] / L[k, k])
        b = b - L[:, k] * solution[k]
    return jnp.stack(solution)


def safe_sqrt(a: Array) -> Array:
    """The root of what is positive, and zero for the rest, with a finite derivative."""
    return jnp.where(a <= 0, 0, jnp.sqrt(jnp.where(a <= 0, 1, a)))


def semidefinite_root(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """A matrix L with L Lᵀ = a, for sampling. `a` may be singular."""
    deviation = safe_sqrt(diagonal(a))
    unit = jnp.where(deviation > 0, deviation, 1)
    # The symmetric root does not depend on which eigenvectors the device picks.
    return deviation[..., :, None] * _symmetric_root(a / outer(unit, unit))


def _spectrum(a: Array) -> tuple[Array, Array]:
    values, vectors = one_by_one(jnp.linalg.eigh, a)
    return safe_sqrt(values), vectors


@jax.custom_jvp
def _symmetric_root(a: Array) -> Array:
    roots, V = _spectrum(a)
    return times(V * roots[..., None, :], V.mT)


@_symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By Sylvester's equation, as the eigenvectors have no derivative where eigenvalues repeat."""
    roots, V = _spectrum(*primals)
    sums = roots[..., :, None] + roots[..., None, :]
    solvable = sums > (len(roots.T) * np.finfo(sums.dtype).eps) ** 0.5
    turned = times(V.mT, times(*tangents, V)) * (solvable / jnp.where(solvable, sums, 1))
    return _symmetric_root(*primals), times(V, times(turned, V.mT))
