"""Unconstrained, unit-free coordinates for positive definite matrices.

With Σ = L D Lᵀ in units of a reference's standard deviations, they are log D and the entries of
L below its unit diagonal: the log-Cholesky form of Pinheiro and Bates (1996). Time is the last
axis, so that for small matrices it fills the vector lanes.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..algebra import UNROLLED, BlockDiagonal, diagonal, dot, one_by_one, outer, times


def _unit(reference: Float[Array, "d d"], ndim: int) -> Float[Array, "*T d d"]:
    deviation = jnp.sqrt(diagonal(lax.stop_gradient(reference)))
    return jnp.array(outer(deviation, deviation), ndmin=ndim)


def encode(cov: Float[Array, "*T d d"], reference: Float[Array, "d d"]) -> Float[Array, "p *T"]:
    return _encode(cov * (1 / _unit(reference, cov.ndim)))


def decode(encoded: Float[Array, "p *T"], reference: Float[Array, "d d"]) -> Float[Array, "*T d d"]:
    return _decode(encoded) * _unit(reference, encoded.ndim + 1)


def _below(d: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of L's entries, in the order of the coordinates."""
    columns, rows = np.triu_indices(d, 1)
    return rows, columns


def _size(encoded: Float[Array, "p *T"]) -> int:
    return math.isqrt(2 * len(encoded))


def _encode(a: Float[Array, "*T d d"]) -> Float[Array, "p *T"]:
    d = a.shape[-1]
    if d <= UNROLLED:
        return _encode_small(a)
    L = one_by_one(functools.partial(lax.linalg.cholesky, symmetrize_input=False), a)
    roots = diagonal(L)
    below = (L / roots[..., None, :])[..., *_below(d)]
    return jnp.concatenate([2 * jnp.log(roots.T), below.T])


def _decode(encoded: Float[Array, "p *T"]) -> Float[Array, "*T d d"]:
    d, steps = _size(encoded), encoded.shape[1:]
    if d <= UNROLLED:
        return _decode_small(encoded)
    L = jnp.broadcast_to(jnp.eye(d, dtype=encoded.dtype), (*steps, d, d))
    L = L.at[..., *_below(d)].set(encoded[d:].T)
    L *= jnp.exp(encoded[:d].T / 2)[..., None, :]
    return times(L, L.mT)


@jax.custom_jvp
def _encode_small(a: Float[Array, "*T d d"]) -> Float[Array, "p *T"]:
    a = a.T
    pivots, columns = [a[0, :1]], []
    while len(a) > 1:
        columns.append(a[0, 1:] / a[0, :1])
        a = a[1:, 1:] - columns[-1][:, None] * a[:1, 1:]
        pivots.append(a[0, :1])
    return jnp.concatenate([jnp.log(jnp.concatenate(pivots)), *columns])


@jax.custom_jvp
def _decode_small(encoded: Float[Array, "p *T"]) -> Float[Array, "*T d d"]:
    d = _size(encoded)
    pivots, *columns = lax.split(encoded, [d, *range(1, d)[::-1]])
    pivots = jnp.exp(pivots)
    cov = pivots[None, -1:]
    for k in reversed(range(d - 1)):
        column = jnp.concatenate([jnp.ones_like(pivots[:1]), columns[k]])
        cov = jnp.pad(cov, [(1, 0), (1, 0)] + [(0, 0)] * (encoded.ndim - 1))
        cov += column[:, None] * column[None] * pivots[k][None, None]
    return cov.T


# The slopes are in closed form, as the transposes of the loops above take long to compile. In them
# a matrix has its two axes first.


@_encode_small.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With Y = L⁻¹ dΣ L⁻ᵀ D⁻¹, d log D is Y's diagonal, and dL is L times its lower triangle."""
    encoded = _encode_small(*primals)
    d, L = _size(encoded), _lower(encoded, diagonal=1)
    inverse_rows: list[Array] = []
    for row, unit in zip(L, _lower(0 * encoded, diagonal=1), strict=True):
        inverse_rows.append(unit - sum(row[k][None] * x for k, x in enumerate(inverse_rows)))
    inverse = jnp.stack(inverse_rows)
    scaled_inverse = inverse * jnp.exp(-encoded[:d, None])
    Y = _product(_product(inverse, tangents[0].T), scaled_inverse.swapaxes(0, 1))
    is_below = np.tri(d, k=-1, dtype=bool).reshape(d, d, *[1] * (encoded.ndim - 1))
    change = jnp.where(is_below, _product(L, Y * is_below), Y)
    return encoded, times(_places(d, encoded.dtype).T, change.reshape(d * d, *encoded.shape[1:]))


@_decode_small.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dΣ is (dL + L d log D / 2) D Lᵀ, plus its transpose."""
    (encoded,), (change,) = primals, tangents
    d, L = _size(encoded), _lower(encoded, diagonal=1)
    left = _lower(change, diagonal=0) + L * change[None, :d] / 2
    half = _product(left, (L * jnp.exp(encoded[None, :d])).swapaxes(0, 1))
    return _decode_small(encoded), (half + half.swapaxes(0, 1)).T


def _places(d: int, dtype: np.dtype) -> Float[np.ndarray, "d*d p"]:
    """Ones, where each coordinate lies in a matrix that holds log D and L."""
    rows, columns = (np.r_[:d, index] for index in _below(d))
    return np.eye(d * d, dtype=dtype)[:, rows * d + columns]


def _lower(encoded: Float[Array, "p *T"], *, diagonal: int) -> Float[Array, "d d *T"]:
    d, steps = _size(encoded), encoded.shape[1:]
    L = times(_places(d, encoded.dtype)[:, d:], encoded[d:]).reshape(d, d, *steps)
    identity = np.eye(d, dtype=encoded.dtype).reshape(d, d, *[1] * len(steps))
    return L + identity if diagonal else L


def _product(a: Float[Array, "d d *T"], b: Float[Array, "d d *T"]) -> Float[Array, "d d *T"]:
    return (a[:, :, None] * b[None]).sum(axis=1)


def encode_blocks(cov: BlockDiagonal, reference: BlockDiagonal) -> Float[Array, "blocks p T"]:
    """`encode` of each block."""
    return jax.vmap(encode, (1, 0))(cov.with_identity_outside(), reference.with_identity_outside())


def decode_blocks(encoded: Float[Array, "blocks p T"], reference: BlockDiagonal) -> BlockDiagonal:
    blocks = jax.vmap(decode, out_axes=1)(encoded, reference.with_identity_outside())
    is_real = reference.layout.is_real
    return reference.having(jnp.where(outer(is_real, is_real)[None], blocks, 0))


def slopes(
    encoded: Float[Array, " p"], reference: Float[Array, "d d"]
) -> tuple[Float[Array, "p d"], Float[Array, "p d"]]:
    """For each coordinate, v and w such that the slope of the matrix in it is v wᵀ + w vᵀ."""
    d = len(reference)
    rows, columns = (np.eye(d, dtype=encoded.dtype)[np.r_[:d, index]] for index in _below(d))
    deviation = jnp.sqrt(diagonal(reference))[None]
    entries = jnp.where(np.arange(len(encoded)) < d, 1, encoded)
    along = dot(columns, dot(columns.T * entries[None], rows)) * deviation  # the columns of L
    v = jnp.where(np.arange(len(encoded))[:, None] < d, along / 2, rows * deviation)
    return v, along * dot(columns, jnp.exp(encoded[:d]))[:, None]


def is_singular(encoded: Float[Array, "p *T"], d: int) -> Bool[Array, ""]:
    """Whether the pivots of some matrix span nearly all the digits of the dtype."""
    return jnp.any(jnp.ptp(encoded[:d], axis=0) > -np.log(10 * np.finfo(encoded.dtype).eps))
