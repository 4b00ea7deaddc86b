"""How much y tells of each learned size, when the others are unknown too.

Q and R can stand in for each other, which the factorised posterior does not see. Its intervals
would be too narrow.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..algebra import block_diagonal, diagonal, dot, inverse_once, lift, symmetrize
from ..kalman.filter import Innovation, fisher_information, kalman_filter
from ..kalman.likelihood import with_proper_prior
from ..kalman.sensitivity import innovation_slopes
from ..kalman.system import System
from ..noise.base import size_members
from ..noise.composite import elements
from ..noise.law import SIZE_DEVIATION
from .problem import Pair, each


def members_of(noises: Pair, steps: int) -> Pair:
    """For each noise, which of all the learned sizes each of its entries has."""
    blocks: Any = [size_members(own, steps) for own in elements(noises)]
    members = block_diagonal(*blocks)
    return Pair(*np.split(members, [noises.Q.shape[-1]], axis=1))


def fisher_matrix(
    system: System, members: Pair, innovations: Innovation | None = None
) -> Float[Array, "sizes sizes"]:
    """On the logs of the sizes."""
    system, _ = with_proper_prior(system)
    innovations = innovations or kalman_filter(system)

    def rates(own: Bool[Any, "sizes d"], cov: Array) -> Float[Any, "sizes n n"]:
        own = np.pad(own, [(0, 0), (0, cov.shape[-1] - own.shape[1])]).astype(cov.dtype)
        return (own[:, None] + own[..., None]) / 2

    directions = each(rates, members, Pair(system.steps.Q, system.steps.R))
    slopes = system.loop.map(lambda own: innovation_slopes(system, innovations, *own), directions)
    steps = innovations, jax.tree.map(lambda x: x.swapaxes(0, 1), slopes)
    return system.loop.map(lambda step: fisher_information(*step), steps).sum(axis=0)


def marginal_counts(fisher: Float[Array, "sizes sizes"], members: Pair) -> Pair:
    """`Evidence.information`. A directly seen value gives an information of one half."""
    prior = SIZE_DEVIATION**-2
    variances = diagonal(
        inverse_once(lift(symmetrize(fisher)) + prior * jnp.eye(len(fisher), dtype=fisher.dtype))
    )
    counts = 2 * jnp.maximum(1 / variances - prior, 0)
    return Pair(*(dot(own.T.astype(counts.dtype), counts) for own in members))
