"""How much y tells of each learned size, when the others are unknown too.

Q and R can stand in for each other, which the factorised posterior does not see. Its intervals
would be too narrow.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..algebra import (
    block_diagonal,
    diagonal,
    dot,
    inverse_once,
    lift,
    symmetrize,
    times,
)
from ..kalman.collapse import Collapse, Shares, has_many_sensors
from ..kalman.filter import Innovation, fisher_information, kalman_filter
from ..kalman.likelihood import with_proper_prior
from ..kalman.sensitivity import innovation_slopes
from ..kalman.system import System
from ..noise.base import size_members
from ..noise.composite import elements
from ..noise.law import SIZE_DEVIATION
from .problem import Pair, each

FEW_SIZES = 3
"""A back end cannot restate a scan under `vmap`. For so few sizes, each gets a scan of its own."""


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
    if has_many_sensors(system):
        return _fisher_of_many_sensors(Collapse.of(system), members)
    innovations = innovations or kalman_filter(system)

    directions = each(_rates, members, Pair(system.steps.Q, system.steps.R))
    if system.loop.marked and len(members.Q) <= FEW_SIZES:
        apart = [innovation_slopes(system, innovations, *x) for x in zip(*directions, strict=True)]
        slopes = jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *apart)
    else:
        slopes = system.loop.map(lambda x: innovation_slopes(system, innovations, *x), directions)
        slopes = jax.tree.map(lambda x: x.swapaxes(0, 1), slopes)
    steps = innovations, slopes
    return system.loop.map(lambda step: fisher_information(*step), steps).sum(axis=0)


def _rates(members: Bool[np.ndarray, "sizes d"], cov: Array) -> Float[np.ndarray, "sizes n n"]:
    """The relative rate at which each entry of the covariance grows with each log size."""
    rows = np.pad(members, [(0, 0), (0, cov.shape[-1] - members.shape[1])]).astype(cov.dtype)
    return (rows[:, None] + rows[..., None]) / 2


def _fisher_of_many_sensors(collapse: Collapse, members: Pair) -> Float[Array, "sizes sizes"]:
    """The same matrix, from the collapsed filter and each size's share M of its noise.

    To the information in y* comes that in the errors about each row's least-squares state, and in
    their covariance with y*. With d the count of a size's observed sensors, those add

        δᵢⱼ (d / 2 + tr((F⁻¹ - I) Mᵢ)) + tr((I / 2 - F⁻¹) Mᵢ Mⱼ).
    """
    system, count = collapse.collapsed, len(members.R)
    labels = np.where(members.R.any(axis=0), members.R.argmax(axis=0), count)
    shares, innovations = collapse.shares(labels, count), kalman_filter(system)
    identity = np.eye(len(system.m0), dtype=system.m0.dtype)

    def of_step(inputs: tuple[Array, ...]) -> tuple[tuple, tuple, Array]:
        """Entry (i, j) is the first result of i, times the second of j, plus δᵢⱼ the third."""
        F_inverse, dv, dF, M, sensors = inputs
        relative = dot(F_inverse, dF)
        left = relative, dv, M
        right = relative.T / 2, dot(F_inverse, dv), dot(identity / 2 - F_inverse, M)
        return left, right, sensors / 2 + jnp.sum((F_inverse - identity) * M)

    def factors(inputs: tuple[Array, Shares]) -> tuple:
        of_Q, (M, shift, sensors) = inputs
        dv, dF, *_ = innovation_slopes(system, innovations, of_Q, (M, shift))
        return system.loop.map(of_step, (innovations.F_inverse, dv, dF, M, sensors))

    left, right, alone = system.loop.map(factors, (_rates(members.Q, system.steps.Q), shares))
    pairs = zip(left, right, strict=True)
    products = (times(a.reshape(count, -1), b.reshape(count, -1).T) for a, b in pairs)
    return sum(products, jnp.diag(alone.sum(axis=1)))


def marginal_counts(fisher: Float[Array, "sizes sizes"], members: Pair) -> Pair:
    """`SmoothedNoise.information`. A directly seen value gives an information of one half."""
    prior = SIZE_DEVIATION**-2
    variances = diagonal(
        inverse_once(lift(symmetrize(fisher)) + prior * jnp.eye(len(fisher), dtype=fisher.dtype))
    )
    counts = 2 * jnp.maximum(1 / variances - prior, 0)
    return Pair(*(dot(own.T.astype(counts.dtype), counts) for own in members))
