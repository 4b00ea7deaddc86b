"""Unconstrained, unit-free coordinates for positive definite matrices.

With Σ = L D Lᵀ in units of a reference's standard deviations, they are log D and the entries of
L below its unit diagonal: the log-Cholesky form of Pinheiro and Bates (1996). Time is the last
axis, so that for small matrices it fills the vector lanes.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..algebra import UNROLLED, cholesky, diagonal, dot, one_by_one, outer, times


def _unit(reference: Float[Array, "d d"], ndim: int) -> Float[Array, "*T d d"]:
    deviation = jnp.sqrt(diagonal(lax.stop_gradient(reference)))
    return jnp.array(outer(deviation, deviation), ndmin=ndim)


def encode(cov: Float[Array, "*T d d"], reference: Float[Array, "d d"]) -> Float[Array, "p *T"]:
    d, a = len(reference), cov * (1 / _unit(reference, cov.ndim))
    if d > UNROLLED:
        roots = diagonal(L := one_by_one(cholesky, a))
        below = (L / roots[..., None, :])[..., *np.tril_indices(d, -1)]
        return jnp.concatenate([2 * jnp.log(roots.T), below.T])
    a = a.T
    pivots, columns = [a[0, :1]], []
    while len(a) > 1:
        columns.append(a[0, 1:] / a[0, :1])
        a = a[1:, 1:] - columns[-1][:, None] * a[:1, 1:]
        pivots.append(a[0, :1])
    return jnp.concatenate([jnp.log(jnp.concatenate(pivots)), *columns])


def decode(encoded: Float[Array, "p *T"], reference: Float[Array, "d d"]) -> Float[Array, "*T d d"]:
    d, steps, unit = len(reference), encoded.shape[1:], _unit(reference, encoded.ndim + 1)
    if d > UNROLLED:
        L = jnp.broadcast_to(jnp.eye(d, dtype=encoded.dtype), (*steps, d, d))
        L = L.at[..., *np.tril_indices(d, -1)].set(encoded[d:].T)
        L *= jnp.exp(encoded[:d].T / 2)[..., None, :]
        return times(L, L.mT) * unit
    pivots, *columns = lax.split(encoded, [d, *range(1, d)[::-1]])
    pivots = jnp.exp(pivots)
    cov = pivots[None, -1:]
    for k in reversed(range(d - 1)):
        column = jnp.concatenate([jnp.ones_like(pivots[:1]), columns[k]])
        cov = jnp.pad(cov, [(1, 0), (1, 0)] + [(0, 0)] * len(steps))
        cov += column[:, None] * column[None] * pivots[k][None, None]
    return cov.T * unit


def slopes(
    encoded: Float[Array, " p"], reference: Float[Array, "d d"]
) -> tuple[Float[Array, "p d"], Float[Array, "p d"]]:
    """For each coordinate, v and w such that the slope of the matrix in it is v wᵀ + w vᵀ."""
    d = len(reference)
    below = np.tril_indices(d, -1) if d > UNROLLED else np.triu_indices(d, 1)[::-1]
    rows, columns = (np.eye(d, dtype=encoded.dtype)[np.r_[:d, index]] for index in below)
    deviation = jnp.sqrt(diagonal(reference))[None]
    entries = jnp.where(np.arange(len(encoded)) < d, 1, encoded)
    along = dot(columns, dot(columns.T * entries[None], rows)) * deviation  # the columns of L
    v = jnp.where(np.arange(len(encoded))[:, None] < d, along / 2, rows * deviation)
    return v, along * dot(columns, jnp.exp(encoded[:d]))[:, None]


def is_singular(encoded: Float[Array, "p *T"], d: int) -> Bool[Array, ""]:
    """Whether the pivots of some matrix span nearly all the digits of the dtype."""
    return jnp.any(jnp.ptp(encoded[:d], axis=0) > -np.log(10 * np.finfo(encoded.dtype).eps))
