"""Log-LDLᵀ coordinates for positive definite matrices, which are unconstrained and free of units.

A covariance Σ is first divided by a reference's standard deviations σ, and then factored:

    Σ / (σ σᵀ) = L D Lᵀ,

with D diagonal, and L lower triangular with ones on its diagonal. The p = d (d + 1) / 2 coordinates
are the logs of the d *pivots* in D, and then the entries of L below its diagonal, column by column.
Pinheiro and Bates (1996) do the like with the Cholesky factor L √D.

Any coordinates give a positive definite matrix, and differences between them are relative. So the
sweeps are extrapolated, and their convergence is judged, in these coordinates.

Time is the last axis of the coordinates, so that for small matrices it fills the vector lanes.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..algebra import UNROLLED, BlockDiagonal, diagonal, dot, one_by_one, outer, times

SINGULAR_MARGIN = 10
"""A matrix counts as singular once its least pivot is below so many eps of its greatest."""


def encode(cov: Float[Array, "*T d d"], reference: Float[Array, "d d"]) -> Float[Array, "p *T"]:
    """Return the coordinates of one covariance, or of one for each step."""
    return _encode(cov * (1 / _units(reference, cov.ndim)))


def decode(encoded: Float[Array, "p *T"], reference: Float[Array, "d d"]) -> Float[Array, "*T d d"]:
    """Return the covariance at these coordinates. This is the inverse of `encode`."""
    return _decode(encoded) * _units(reference, encoded.ndim + 1)


def encode_blocks(cov: BlockDiagonal, reference: BlockDiagonal) -> Float[Array, "blocks p T"]:
    """Return the coordinates of each block. A narrow block is filled up with the identity."""
    encode_each = jax.vmap(encode, in_axes=(1, 0))
    return encode_each(cov.with_identity_outside(), reference.with_identity_outside())


def decode_blocks(encoded: Float[Array, "blocks p T"], reference: BlockDiagonal) -> BlockDiagonal:
    """Return the covariance at these coordinates. This is the inverse of `encode_blocks`."""
    blocks = jax.vmap(decode, out_axes=1)(encoded, reference.with_identity_outside())
    is_real = reference.layout.is_real
    return reference.with_blocks(jnp.where(outer(is_real, is_real)[None], blocks, 0))


def slopes(
    encoded: Float[Array, " p"], reference: Float[Array, "d d"]
) -> tuple[Float[Array, "p d"], Float[Array, "p d"]]:
    """Return vectors v and w for each coordinate, such that Σ has the slope v wᵀ + w vᵀ in it.

    Let l_j be column j of L, and e_i a unit vector, both multiplied by the reference's deviations.

        For log D_j:    v = l_j / 2,    w = D_j l_j.
        For L_ij:       v = e_i,        w = D_j l_j.
    """
    d = len(reference)
    is_pivot = np.arange(len(encoded)) < d
    # For each coordinate, the unit vectors of its row i and its column j. Products with these
    # take the place of indexing.
    identity = np.eye(d, dtype=encoded.dtype)
    rows, columns = (identity[index] for index in _places(d))
    deviations = jnp.sqrt(diagonal(reference))[None]
    entries_of_L = jnp.where(is_pivot, 1, encoded)
    L_transposed = dot(columns.T * entries_of_L[None], rows)
    l_j = dot(columns, L_transposed) * deviations
    v = jnp.where(is_pivot[:, None], l_j / 2, rows * deviations)
    D_j = dot(columns, jnp.exp(encoded[:d]))
    return v, l_j * D_j[:, None]


def is_singular(encoded: Float[Array, "p *T"], d: int) -> Bool[Array, ""]:
    """Whether the pivots of some step's matrix span nearly all the digits of the dtype."""
    widest_span = -np.log(SINGULAR_MARGIN * np.finfo(encoded.dtype).eps)
    return jnp.any(jnp.ptp(encoded[:d], axis=0) > widest_span)


def _units(reference: Float[Array, "d d"], ndim: int) -> Float[Array, "*T d d"]:
    """Return σ σᵀ for the reference's standard deviations σ, with `ndim` axes."""
    deviations = jnp.sqrt(diagonal(lax.stop_gradient(reference)))
    return jnp.array(outer(deviations, deviations), ndmin=ndim)


def _dimension(encoded: Float[Array, "p *T"]) -> int:
    """Return d, given p = d (d + 1) / 2 coordinates."""
    return math.isqrt(2 * len(encoded))


def _below_diagonal(d: int) -> tuple[Int[np.ndarray, " p-d"], Int[np.ndarray, " p-d"]]:
    """Return the rows and the columns of L's free entries, in the order of the coordinates."""
    columns, rows = np.triu_indices(d, 1)
    return rows, columns


def _places(d: int) -> tuple[Int[np.ndarray, " p"], Int[np.ndarray, " p"]]:
    """Return each coordinate's row and column, in a matrix with log D on its diagonal, L below."""
    rows, columns = _below_diagonal(d)
    return np.r_[:d, rows], np.r_[:d, columns]


def _encode(cov: Float[Array, "*T d d"]) -> Float[Array, "p *T"]:
    d = cov.shape[-1]
    if d <= UNROLLED:
        return _encode_small(cov)
    cholesky = one_by_one(functools.partial(lax.linalg.cholesky, symmetrize_input=False), cov)
    root_pivots = diagonal(cholesky)
    L = cholesky / root_pivots[..., None, :]
    below = L[..., *_below_diagonal(d)]
    return jnp.concatenate([2 * jnp.log(root_pivots.T), below.T])


def _decode(encoded: Float[Array, "p *T"]) -> Float[Array, "*T d d"]:
    d = _dimension(encoded)
    if d <= UNROLLED:
        return _decode_small(encoded)
    time_axis = encoded.shape[1:]
    identity = jnp.broadcast_to(jnp.eye(d, dtype=encoded.dtype), (*time_axis, d, d))
    L = identity.at[..., *_below_diagonal(d)].set(encoded[d:].T)
    cholesky = L * jnp.exp(encoded[:d].T / 2)[..., None, :]
    return times(cholesky, cholesky.mT)


# Small matrices are factored for all steps at once, in loops over the columns that are unrolled.
# From here on, a matrix that is worked on has its two axes first, and time last.


@jax.custom_jvp
def _encode_small(cov: Float[Array, "*T d d"]) -> Float[Array, "p *T"]:
    """Factor by elimination. Each turn gives a column of L, and leaves a Schur complement."""
    complement = cov.T
    pivots = [complement[0, :1]]
    columns = []
    while len(complement) > 1:
        column = complement[0, 1:] / complement[0, :1]
        complement = complement[1:, 1:] - column[:, None] * complement[:1, 1:]
        columns.append(column)
        pivots.append(complement[0, :1])
    return jnp.concatenate([jnp.log(jnp.concatenate(pivots)), *columns])


@jax.custom_jvp
def _decode_small(encoded: Float[Array, "p *T"]) -> Float[Array, "*T d d"]:
    """Sum D_j l_j l_jᵀ over the columns l_j of L, from the last, in a matrix that grows."""
    d = _dimension(encoded)
    column_lengths = range(d - 1, 0, -1)
    log_pivots, *columns = lax.split(encoded, [d, *column_lengths])
    pivots = jnp.exp(log_pivots)
    new_row_and_column = [(1, 0), (1, 0)] + [(0, 0)] * (encoded.ndim - 1)
    cov = pivots[None, -1:]
    for j in reversed(range(d - 1)):
        column = jnp.concatenate([jnp.ones_like(pivots[:1]), columns[j]])
        cov = jnp.pad(cov, new_row_and_column)
        cov += column[:, None] * column[None] * pivots[j][None, None]
    return cov.T


# The derivatives are in closed form, as the transposes of the loops above take long to compile.


@_encode_small.defjvp
def _encode_small_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With Y = L⁻¹ dΣ L⁻ᵀ D⁻¹, d log D is Y's diagonal, and dL is L times the part below that."""
    (cov,) = primals
    (cov_tangent,) = tangents
    encoded = _encode_small(cov)
    d = _dimension(encoded)
    L = _unit_lower(encoded)
    identity = _unit_lower(0 * encoded)
    L_inverse = _forward_substitution(L, identity)
    D_inverse_L_inverse = L_inverse * jnp.exp(-encoded[:d, None])
    Y = _product(_product(L_inverse, cov_tangent.T), D_inverse_L_inverse.swapaxes(0, 1))
    is_below = np.tri(d, k=-1, dtype=bool).reshape(d, d, *[1] * (encoded.ndim - 1))
    tangent_matrix = jnp.where(is_below, _product(L, Y * is_below), Y)
    flattened = tangent_matrix.reshape(d * d, *encoded.shape[1:])
    return encoded, times(_placement(d, encoded.dtype).T, flattened)


@_decode_small.defjvp
def _decode_small_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dΣ is (dL + L d log D / 2) D Lᵀ, plus its transpose."""
    (encoded,) = primals
    (tangent,) = tangents
    d = _dimension(encoded)
    L = _unit_lower(encoded)
    left = _strictly_lower(tangent) + L * tangent[None, :d] / 2
    LD = L * jnp.exp(encoded[None, :d])
    half = _product(left, LD.swapaxes(0, 1))
    return _decode_small(encoded), (half + half.swapaxes(0, 1)).T


def _placement(d: int, dtype: np.dtype) -> Float[np.ndarray, "d*d p"]:
    """Return the matrix of zeros and ones that puts coordinates into their flattened `_places`."""
    rows, columns = _places(d)
    return np.eye(d * d, dtype=dtype)[:, rows * d + columns]


def _strictly_lower(encoded: Float[Array, "p *T"]) -> Float[Array, "d d *T"]:
    """Return L with zeros on its diagonal."""
    d = _dimension(encoded)
    flattened = times(_placement(d, encoded.dtype)[:, d:], encoded[d:])
    return flattened.reshape(d, d, *encoded.shape[1:])


def _unit_lower(encoded: Float[Array, "p *T"]) -> Float[Array, "d d *T"]:
    """Return L."""
    d = _dimension(encoded)
    identity = np.eye(d, dtype=encoded.dtype).reshape(d, d, *[1] * (encoded.ndim - 1))
    return _strictly_lower(encoded) + identity


def _forward_substitution(
    L: Float[Array, "d d *T"], B: Float[Array, "d d *T"]
) -> Float[Array, "d d *T"]:
    """Return L⁻¹ B at each step, for a lower triangular L with ones on its diagonal."""
    solved: list[Array] = []
    for L_row, B_row in zip(L, B, strict=True):
        known = sum(L_row[k][None] * solved_row for k, solved_row in enumerate(solved))
        solved.append(B_row - known)
    return jnp.stack(solved)


def _product(A: Float[Array, "d d *T"], B: Float[Array, "d d *T"]) -> Float[Array, "d d *T"]:
    """Return the matrix product A B at each step."""
    return (A[:, :, None] * B[None]).sum(axis=1)
