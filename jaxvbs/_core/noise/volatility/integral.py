"""The likelihood of the log sizes, averaged over their prior.

    p(y) = p(y | h₀) ∫ p(h) Π L(h[k]) / L(h₀[k]) dh

holds as far as `SizeLikelihood` does, where h₀ is the path that the sweeps found. This module gives the
integral, by the chain's forward pass on a grid that is finer than that of the sweeps.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ...algebra import safe_sqrt
from ...time_loop import SEQUENTIAL
from ..law import SIZE_DEVIATION
from .chain import Chain, after_a_jump, node_offsets, predictions
from .likelihood import SizeLikelihood
from .prior import JUMP_DEVIATION, RATE_PRIOR, PerBlock, Rates, log_rate_prior
from .schedule import Schedule

FINEST, NODES = 0.1, 160
"""The grid resolves a size that is known to 5%. A better known one costs up to a nat or two."""

SIDE = 5
"""A learned rate is integrated on so many nodes to each side of its peak."""

STRIDE = 0.5
"""Node k lies 2 sinh(k STRIDE) deviations from the peak."""


def log_average(
    likelihood: SizeLikelihood,
    schedule: Schedule,
    rates: Rates,
    learned: tuple[bool, bool],
    bounded: Callable[[Array], Array],
) -> PerBlock:
    """The log of the integral, also over the typical log size and each rate that is `learned`.

    The `rates` are those that the sweeps found. `bounded` keeps a log size within its limits.
    """
    typical, chosen = schedule.mean(likelihood.log_size), np.flatnonzero(learned)
    # The prior of a squared step of the drift has half the gamma shape of a jump's.
    shapes = RATE_PRIOR / 2, RATE_PRIOR

    def log_joint(changes: Float[Array, "learned blocks"]) -> PerBlock:
        moved, log_prior = list(rates), jnp.zeros_like(typical)
        for index, change in zip(chosen, changes, strict=True):
            moved[index] *= jnp.exp(change)
            log_prior += log_rate_prior(schedule.log_total(moved[index]), shapes[index])
        return log_prior + _at_rates(likelihood, schedule, Rates(*moved), typical, bounded)

    # A rate is known as well as a count of its events would be. For the drift, one event lasts
    # some four of the windows over which the size is averaged.
    variance, probability = rates.over(schedule.intervals)
    windows = schedule.total(safe_sqrt(variance * likelihood.freedom)) / 2
    events = jnp.stack([windows / 4, schedule.total(probability)])
    deviations = lax.rsqrt(events[chosen] + 1)
    total = _over_rates(log_joint, deviations) + _over_typical_size(typical, events[1])
    return schedule.informed.max(axis=0) * total  # a block that is never measured adds nothing


def _at_rates(
    likelihood: SizeLikelihood,
    schedule: Schedule,
    rates: Rates,
    typical: PerBlock,
    bounded: Callable[[Array], Array],
) -> PerBlock:
    """The log of the integral, at given rates and a given typical log size.

    The spacing grows with the variance of a typical step, which must not pass a neighbour.
    """
    spacing = jnp.sqrt(FINEST**2 + 2 * rates.variance * schedule.period)
    distances = spacing[:, None] * node_offsets(NODES, typical.dtype)
    likelihoods, peaks = likelihood.on_grid(bounded(typical[:, None] + distances))
    chain = Chain.with_wide_steps(rates.over(schedule.intervals), spacing[None])
    predicted = predictions(SEQUENTIAL, likelihoods, chain, after_a_jump(distances))
    return (peaks + jnp.log((predicted * likelihoods).sum(axis=-1))).sum(axis=0)


def _over_typical_size(typical: PerBlock, jumps: PerBlock) -> PerBlock:
    """The log of the factor that integrating over the typical log size adds, after so many jumps.

    Each jump and the start measure it with the variance JUMP_DEVIATION², and its prior is normal
    about the nominal size.
    """
    variance = JUMP_DEVIATION**2 / (1 + jumps)
    total = variance + SIZE_DEVIATION**2
    return (jnp.log(variance / total) - typical**2 / total) / 2


def _over_rates(
    log_joint: Callable[[Float[Array, "rates blocks"]], PerBlock],
    deviations: Float[Array, "rates blocks"],
) -> PerBlock:
    """The log of the integral of exp(log_joint) over the changes in the log rates.

    It is taken as a product of one integral along each rate, through the peak.
    """
    count = len(deviations)
    stations = STRIDE * np.r_[-SIDE:0, 1 : SIDE + 1].astype(deviations.dtype)
    along_axes = np.kron(np.eye(count, dtype=stations.dtype), 2 * np.sinh(stations)[:, None])
    moves = np.pad(along_axes.reshape(count * 2 * SIDE, count), [(1, 0), (0, 0)])
    heights = lax.map(jax.checkpoint(log_joint), moves[..., None] * deviations[None])
    falls = (heights[1:] - heights[:1]).reshape(count, 2 * SIDE, heights.shape[1])
    terms = jnp.pad(falls + np.log(np.cosh(stations))[None, :, None], [(0, 0), (1, 0), (0, 0)])
    widths = logsumexp(terms, axis=1) + jnp.log(deviations) + math.log(2 * STRIDE)
    return heights[0] + widths.sum(axis=0)
