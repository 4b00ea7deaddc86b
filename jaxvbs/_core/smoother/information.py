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

FEW_SIZES = 3
"""The fusion cannot restate a scan under `vmap`. For so few sizes, each gets a scan of its own."""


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
    if system.loop.marked and len(members.Q) <= FEW_SIZES:
        apart = [innovation_slopes(system, innovations, *x) for x in zip(*directions, strict=True)]
        slopes = jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *apart)
    else:
        slopes = system.loop.map(lambda x: innovation_slopes(system, innovations, *x), directions)
        slopes = jax.tree.map(lambda x: x.swapaxes(0, 1), slopes)
    steps = innovations, slopes
    return system.loop.map(lambda step: fisher_information(*step), steps).sum(axis=0)


def marginal_counts(fisher: Float[Array, "sizes sizes"], members: Pair) -> Pair:
    """`Evidence.information`. A directly seen value gives an information of one half."""
    prior = SIZE_DEVIATION**-2
    variances = diagonal(
        inverse_once(lift(symmetrize(fisher)) + prior * jnp.eye(len(fisher), dtype=fisher.dtype))
    )
    counts = 2 * jnp.maximum(1 / variances - prior, 0)
    return Pair(*(dot(own.T.astype(counts.dtype), counts) for own in members))
