"""How much y tells of each learned size, when the others are unknown too.

Q and R can stand in for each other, which the factorised posterior does not see. Its intervals
would be too narrow.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..algebra import block_diagonal, diagonal, dot, inverse, lift, outer, symmetrize
from ..kalman.filter import Innovation, fisher_information, kalman_filter
from ..kalman.likelihood import with_proper_prior
from ..kalman.system import System
from ..noise.base import size_members
from ..noise.composite import elements
from ..noise.law import SIZE_DEVIATION
from .problem import Pair


def members_of(noises: Pair, steps: int) -> Pair:
    """For each noise, which of all the learned sizes each of its entries has."""
    blocks: Any = [size_members(own, steps) for own in elements(noises)]
    members = block_diagonal(*blocks)
    return Pair(*np.split(members, [noises.Q.shape[-1]], axis=1))


def fisher_matrix(system: System, members: Pair) -> Float[Array, "sizes sizes"]:
    """On the logs of the sizes."""
    system, _ = with_proper_prior(system)

    def resized(cov: Array, own: Bool[Any, "sizes d"], logs: Array) -> Array:
        own = np.pad(own, [(0, 0), (0, cov.shape[-1] - own.shape[1])]).astype(logs.dtype)
        roots = jnp.exp(dot(own.T, logs) / 2)
        return cov * jnp.array(outer(roots, roots), ndmin=cov.ndim)

    def innovations(logs: Array) -> Innovation:
        Q, R = system.steps.Q, system.steps.R
        return kalman_filter(
            system.with_noise(resized(Q, members.Q, logs), resized(R, members.R, logs))
        )

    directions = jnp.eye(len(members.Q), dtype=system.m0.dtype)
    found = jax.vmap(lambda v: jax.jvp(innovations, (0 * directions[0],), (v,)), 0, (None, 1))(
        directions
    )
    return system.loop.map(lambda step: fisher_information(*step), found).sum(axis=0)


def marginal_counts(fisher: Float[Array, "sizes sizes"], members: Pair) -> Pair:
    """`Evidence.information`. A directly seen value gives an information of one half."""
    prior = SIZE_DEVIATION**-2
    variances = diagonal(
        inverse(lift(symmetrize(fisher)) + prior * jnp.eye(len(fisher), dtype=fisher.dtype))
    )
    counts = 2 * jnp.maximum(1 / variances - prior, 0)
    return Pair(*(dot(own.T.astype(counts.dtype), counts) for own in members))
