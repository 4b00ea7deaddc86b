"""Unconstrained, unit-free coordinates for positive definite matrices.

With Σ = L D Lᵀ in units of a reference's standard deviations, they are log D and the entries of
L below its unit diagonal. They are moved by slices: an index array would become a scatter in
reverse mode, which keeps JAX 0.10 from compiling the loop as one kernel.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._algebra import cholesky, diagonal, dot, outer
from .._time_axis import each_step


def _unit(reference: Float[Array, "d d"]) -> Float[Array, "d d"]:
    deviation = jnp.sqrt(diagonal(lax.stop_gradient(reference)))
    return outer(deviation, deviation)


def encode(cov: Float[Array, "*T d d"], reference: Float[Array, "d d"]) -> Float[Array, "p *T"]:
    unit = _unit(reference)

    def one(cov: Array) -> tuple[Array, Array]:
        L = cholesky(cov / unit)
        scaled = L / diagonal(L)[None]
        return diagonal(L), jnp.concatenate([scaled[i, :i] for i in range(len(L))])

    roots, below = one(cov) if cov.ndim == 2 else each_step(one, cov)
    return jnp.concatenate([2 * jnp.log(roots.T), below.T])


def decode(
    coordinates: Float[Array, "p *T"], reference: Float[Array, "d d"]
) -> Float[Array, "*T d d"]:
    unit, d = _unit(reference), len(reference)
    identity = np.eye(d, dtype=coordinates.dtype)

    def one(parts: tuple[Array, Array]) -> Array:
        roots, below = parts
        rows = [(row, identity[i, i:]) for i, row in enumerate(lax.split(below, range(d)))]
        L = jnp.concatenate([part for row in rows for part in row]).reshape(d, d) * roots[None]
        return dot(L, L.T) * unit

    parts = jnp.exp(coordinates[:d] / 2).T, coordinates[d:].T
    return one(parts) if coordinates.ndim == 1 else each_step(one, parts)


def is_singular(coordinates: Float[Array, "p *T"], d: int) -> Bool[Array, ""]:
    """Whether the pivots of some matrix span nearly all the digits of the dtype."""
    spread = jnp.ptp(coordinates[:d], axis=0)
    return jnp.any(spread > -np.log(10 * np.finfo(coordinates.dtype).eps))
