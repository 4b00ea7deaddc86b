"""Square roots of covariances: matrices L with L Lᵀ = P.

`cholesky` gives the triangular root of a positive definite P. `semidefinite_root` also takes a
singular P. With the standard deviations D = diag(√Pᵢᵢ), it uses the eigenvectors of the
correlation matrix:

    D⁻¹ P D⁻¹ = V Λ Vᵀ,    L = D V √Λ Vᵀ.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..tracing.device import on_cpu
from .products import Square, diagonal, outer, times
from .sizes import UNROLLED, unrolls

Result = TypeVar("Result")
Squares = Float[Array, "*batch n n"]


def one_by_one(routine: Callable[[Square], Result], matrices: Squares) -> Result:
    """Return the results of a LAPACK routine for a batch, which a CPU takes one matrix at a time.

    Given a batch, jaxlib blocks a thread of XLA's pool until the other threads have helped. If as
    many such calls run at once as there are cores, none of them ever ends.
    """
    if matrices.ndim == 2 or not on_cpu():
        return routine(matrices)
    return lax.map(functools.partial(one_by_one, routine), matrices)


def cholesky(matrix: Square) -> Square:
    """Return the lower Cholesky factor, which holds NaN unless the matrix is positive definite."""
    n = len(matrix)
    if n > UNROLLED or not unrolls():
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    columns = []
    remainder = matrix
    for k in range(n):
        column = jnp.where(np.arange(n) >= k, remainder[k], 0) / jnp.sqrt(remainder[k, k])
        columns.append(column)
        remainder = remainder - outer(column, column)
    return jnp.stack(columns, axis=1)


def solve_lower(L: Square, b: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """Return L⁻¹ b for a lower triangular L, by forward substitution."""
    if len(L) > UNROLLED or b.ndim > 1 or not unrolls():
        return jax.scipy.linalg.solve_triangular(L, b, lower=True)
    solution = []
    residual = b
    for k in range(len(L)):
        solution.append(residual[k] / L[k, k])
        residual = residual - L[:, k] * solution[k]
    return jnp.stack(solution)


def safe_sqrt(values: Array) -> Array:
    """Return the root of each positive value and zero for the others, with a finite derivative."""
    # The inner `where` keeps the infinite slope at zero out of the derivative.
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


def semidefinite_root(cov: Squares) -> Squares:
    """Return a matrix L with L Lᵀ = cov, for sampling. The covariance may be singular."""
    deviations = safe_sqrt(diagonal(cov))
    scales = jnp.where(deviations > 0, deviations, 1)
    return deviations[..., :, None] * _symmetric_root(cov / outer(scales, scales))


def _roots_and_eigenvectors(correlations: Squares) -> tuple[Float[Array, "*batch n"], Squares]:
    """Return √Λ and V. An eigenvalue that rounding has made negative counts as zero."""
    eigenvalues, V = one_by_one(jnp.linalg.eigh, correlations)
    return safe_sqrt(eigenvalues), V


@jax.custom_jvp
def _symmetric_root(correlations: Squares) -> Squares:
    """Return S = V √Λ Vᵀ. Unlike V √Λ, it does not depend on which eigenvectors a device picks."""
    roots, V = _roots_and_eigenvectors(correlations)
    return times(V * roots[..., None, :], V.mT)


@_symmetric_root.defjvp
def _symmetric_root_jvp(
    primals: tuple[Squares], tangents: tuple[Squares]
) -> tuple[Squares, Squares]:
    """Return the root S of M, and its derivative from Sylvester's equation S dS + dS S = dM:

        (Vᵀ dS V)ᵢⱼ = (Vᵀ dM V)ᵢⱼ / (√λᵢ + √λⱼ).

    The eigenvectors themselves have no derivative where eigenvalues repeat.
    """
    (correlations,) = primals
    (tangent,) = tangents
    roots, V = _roots_and_eigenvectors(correlations)
    root_sums = roots[..., :, None] + roots[..., None, :]
    # An eigenvalue is known to about n ε, so a root below √(n ε) cannot be told from zero.
    n = len(roots.T)
    is_solvable = root_sums > (n * np.finfo(root_sums.dtype).eps) ** 0.5
    dM_rotated = times(V.mT, times(tangent, V))
    dS_rotated = dM_rotated * (is_solvable / jnp.where(is_solvable, root_sums, 1))
    return _symmetric_root(correlations), times(V, times(dS_rotated, V.mT))
