"""How much y tells of each learned size, when the other sizes are unknown too.

Q and R can explain the same errors, which the variational posterior q(x) q(Q) q(R) does not see.
Its intervals would be too narrow. So each noise's posterior is told how many direct observations of
the noise y is worth.

A *size* is a constant factor on the covariance of one group of a noise's entries. With ∂ᵢ the
derivative in the log of size i, and v and F each step's innovation and its covariance, the Fisher
information on the log sizes is

    Jᵢⱼ = Σ_k tr(F⁻¹ ∂ᵢF F⁻¹ ∂ⱼF) / 2 + ∂ᵢvᵀ F⁻¹ ∂ⱼv.

Under a wide prior of precision p on each, the marginal variance of a log size is a diagonal entry
of (J + p I)⁻¹. One direct observation of a scalar noise gives the information 1/2, so y is worth

    nᵢ = 2 (1 / [(J + p I)⁻¹]ᵢᵢ - p)

such observations for size i.
"""

from typing import Any, NamedTuple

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
from ..noise.base import NoiseModel, size_members
from ..noise.composite import elements
from ..noise.law import SIZE_DEVIATION
from .state import Pair, each

FEW_SIZES = 3
"""A back end, for which `loop.marked` is true, rewrites scans as faster code, but cannot do so
under `vmap`. So up to this many sizes each get a scan of their own, at the cost of more code to
compile."""

Members = Pair[Bool[np.ndarray, "sizes d"]]
"""For each noise, which of its entries each learned size scales. The rows are the sizes of both."""


def members_of(noises: Pair[NoiseModel], steps: int) -> Members:
    """Return the entries that each learned size scales. The sizes of Q come before those of R."""
    blocks: list[Any] = [size_members(element, steps) for element in elements(noises)]
    members = block_diagonal(*blocks)  # of NumPy arrays, so it is one too
    return Pair(*np.split(members, [noises.Q.shape[-1]], axis=1))


def marginal_counts(
    fisher: Float[Array, "sizes sizes"], members: Members
) -> Pair[Float[Array, " d"]]:
    """Return, for each entry of Q and R, the count nᵢ of its size, or 0 if no size scales it.

    This becomes `SmoothedNoise.information`.
    """
    prior_precision = SIZE_DEVIATION**-2
    J = lift(symmetrize(fisher))
    precision = J + prior_precision * jnp.eye(len(J), dtype=J.dtype)
    variances = diagonal(inverse_once(precision))
    counts = 2 * jnp.maximum(1 / variances - prior_precision, 0)
    return each(lambda is_member: dot(is_member.T.astype(counts.dtype), counts), members)


def fisher_matrix(
    system: System, members: Members, innovations: Innovation | None = None
) -> Float[Array, "sizes sizes"]:
    """Return J, the Fisher information on the log sizes.

    Any `innovations` of the system save a run of the filter. They are ignored for many sensors.
    """
    system, _ = with_proper_prior(system)
    if has_many_sensors(system):
        return _fisher_of_many_sensors(Collapse.of(system), members)
    if innovations is None:
        innovations = kalman_filter(system)
    slopes = _slopes_in_each_size(system, innovations, members)
    of_each_step = system.loop.map(lambda step: fisher_information(*step), (innovations, slopes))
    return of_each_step.sum(axis=0)


def _slopes_in_each_size(system: System, innovations: Innovation, members: Members) -> Innovation:
    """Return ∂ᵢv and ∂ᵢF, with the axis of sizes after that of time."""
    rates = each(_growth_rates, members, Pair(system.steps.Q, system.steps.R))

    def slopes_for(rates_of_size: Pair[Float[Array, "n n"]]) -> Innovation:
        return innovation_slopes(system, innovations, *rates_of_size)

    if system.loop.marked and len(members.Q) <= FEW_SIZES:
        separate = [slopes_for(Pair(of_Q, of_R)) for of_Q, of_R in zip(*rates, strict=True)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *separate)
    sizes_first = system.loop.map(slopes_for, rates)
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), sizes_first)


def _growth_rates(
    is_member: Bool[np.ndarray, "sizes d"], cov: Float[Array, "*T n n"]
) -> Float[np.ndarray, "sizes n n"]:
    """Return the relative rate at which each entry of the covariance grows with each log size.

    A size scales its members' standard deviations by its root. So the rate is 1 where both the row
    and the column are members, and 1/2 where one is. The covariance may have more than the
    noise's d entries. The others hold the error of a sigma-point regression, which no size scales.
    """
    padding = cov.shape[-1] - is_member.shape[1]
    indicators = np.pad(is_member, [(0, 0), (0, padding)]).astype(cov.dtype)
    return (indicators[:, None] + indicators[..., None]) / 2


class _FisherFactors(NamedTuple):
    """What one size contributes to J, for collapsed sensors.

    Jᵢⱼ is the sum of the entrywise products of `left` of i and `right` of j, plus δᵢⱼ `alone`.
    """

    left: tuple[Float[Array, "*T nx nx"], Float[Array, "*T nx"], Float[Array, "*T nx nx"]]
    right: tuple[Float[Array, "*T nx nx"], Float[Array, "*T nx"], Float[Array, "*T nx nx"]]
    alone: Float[Array, "*T"]


def _fisher_of_many_sensors(collapse: Collapse, members: Members) -> Float[Array, "sizes sizes"]:
    """Return J for many sensors, from the filter of the collapsed measurement y*.

    Each step's y is reduced to a y* with one entry for each state (`collapse.py`). The noise of y*
    has the covariance I, of which the sensors of size i make up the part Mᵢ. The module's formula
    is applied to the v and F of y*, with ∂ᵢv taken only through the prediction.

    More information lies in the residuals of y about the step's least-squares state, and in their
    covariance with y*. With dᵢ the count of the size's observed sensors, they add for each step

        δᵢⱼ (dᵢ / 2 + tr((F⁻¹ - I) Mᵢ)) + tr((I / 2 - F⁻¹) Mᵢ Mⱼ).

    Each term of Jᵢⱼ without δᵢⱼ is a factor of i times a factor of j. So the factors are found for
    one size at a time, and matrix products then sum over the steps for all pairs at once.
    """
    system = collapse.collapsed
    sizes = len(members.R)
    # The label `sizes` stands for a sensor whose noise is known.
    size_of_sensor = np.where(members.R.any(axis=0), members.R.argmax(axis=0), sizes)
    shares = collapse.shares(size_of_sensor, sizes)
    innovations = kalman_filter(system)
    identity = np.eye(len(system.m0), dtype=system.m0.dtype)

    def factors_of_step(inputs: tuple[Array, ...]) -> _FisherFactors:
        F_inverse, dv, dF, M, sensors = inputs
        relative_dF = dot(F_inverse, dF)
        return _FisherFactors(
            left=(relative_dF, dv, M),
            right=(relative_dF.T / 2, dot(F_inverse, dv), dot(identity / 2 - F_inverse, M)),
            alone=sensors / 2 + jnp.sum((F_inverse - identity) * M),
        )

    def factors_of_size(inputs: tuple[Float[Array, "nw nw"], Shares]) -> _FisherFactors:
        rates_of_Q, (M, slope_of_y, sensors) = inputs
        dv, dF, *_ = innovation_slopes(system, innovations, rates_of_Q, (M, slope_of_y))
        return system.loop.map(factors_of_step, (innovations.F_inverse, dv, dF, M, sensors))

    rates_of_Q = _growth_rates(members.Q, system.steps.Q)
    factors = system.loop.map(factors_of_size, (rates_of_Q, shares))
    fisher = jnp.diag(factors.alone.sum(axis=1))
    for left, right in zip(factors.left, factors.right, strict=True):
        fisher += times(left.reshape(sizes, -1), right.reshape(sizes, -1).T)
    return fisher
