"""The term that `Volatility` adds to the evidence: its likelihood, averaged over its prior.

With the path h⁰ that the sweeps found, and as far as each step's `SizeLikelihood` L holds,

    p(y) = p(y | h⁰) ∫ p(h) Π L(h[k]) / L(h⁰[k]) dh.

This module gives the log of the integral. The prior p(h) itself depends on unknowns, so there are
three integrals:

- over the path, by the chain's forward pass on a grid that is finer than that of the sweeps;
- over each learned rate, by quadrature about the value that the sweeps found;
- over the typical log size, in closed form.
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
from .chain import Chain, jump_targets, node_offsets, predictions
from .likelihood import SizeLikelihood
from .prior import JUMP_DEVIATION, RATE_PRIOR, PerBlock, Rates, log_rate_prior
from .schedule import Schedule

FINEST_SPACING = 0.1
"""The grid resolves a size that is known to 5%. A better known one costs up to a nat or two."""

GRID_NODES = 160
"""At the finest spacing, these reach 3.5 times `JUMP_DEVIATION` to each side."""

POINTS_PER_SIDE = 5
"""A learned rate is integrated on so many points to each side of its peak. Each costs one pass."""

STRIDE = 0.5
"""Point k lies 2 sinh(k STRIDE) deviations from the peak: the first about 1, and the last 12."""

WINDOWS_PER_EVENT = 4
"""For the drift, one event lasts some four of the windows over which the size is averaged."""

PRIOR_SHAPES = RATE_PRIOR / 2, RATE_PRIOR
"""In the order of `Rates`. A squared step of the drift has half the gamma shape of a jump."""

PerRate = Float[Array, "learned blocks"]
"""A row for each rate that is learned. There may be none, one or two."""

Clip = Callable[[Float[Array, "blocks nodes"]], Float[Array, "blocks nodes"]]
"""A function that keeps log sizes within their bounds."""


def log_average(
    likelihood: SizeLikelihood,
    schedule: Schedule,
    rates: Rates,
    is_learned: tuple[bool, bool],
    clip: Clip,
) -> PerBlock:
    """Return the log of the integral, for each block.

    Args:
        likelihood: That of the log sizes, at the sweeps' fixed point.
        schedule: When each block is measured.
        rates: As they were given, or as the sweeps found them.
        is_learned: For each of the two rates, whether it is to be integrated out.
        clip: Keeps a log size within its bounds.
    """
    typical = schedule.mean(likelihood.log_size)
    learned_indices = np.flatnonzero(is_learned)

    def log_integrand(log_changes: PerRate) -> PerBlock:
        """Return the log of prior times likelihood, after these changes in the log rates."""
        changed_rates = list(rates)
        log_prior = jnp.zeros_like(typical)
        for index, log_change in zip(learned_indices, log_changes, strict=True):
            changed_rates[index] *= jnp.exp(log_change)
            log_total = schedule.log_total(changed_rates[index])
            log_prior += log_rate_prior(log_total, PRIOR_SHAPES[index])
        return log_prior + _over_paths(likelihood, schedule, Rates(*changed_rates), typical, clip)

    # A rate is known as well as a count of its events would be.
    events = _event_counts(likelihood, schedule, rates)
    deviations = lax.rsqrt(events[learned_indices] + 1)
    at_typical_size = _over_rates(log_integrand, deviations)
    log_integral = at_typical_size + _over_typical_size(typical, jump_count=events[1])
    # A block that is never measured adds nothing.
    return schedule.informed.max(axis=0) * log_integral


def _event_counts(
    likelihood: SizeLikelihood, schedule: Schedule, rates: Rates
) -> Float[Array, "2 blocks"]:
    """Return about how many independent events the series holds of the drift, and of the jumps."""
    variance, probability = rates.over(schedule.intervals)
    # The size is averaged over windows of about 2 / √(variance freedom) steps.
    windows = schedule.total(safe_sqrt(variance * likelihood.freedom)) / 2
    return jnp.stack([windows / WINDOWS_PER_EVENT, schedule.total(probability)])


def _over_paths(
    likelihood: SizeLikelihood, schedule: Schedule, rates: Rates, typical: PerBlock, clip: Clip
) -> PerBlock:
    """Return the log of the integral over the paths, at given rates and a given typical log size.

    It is the sum of each step's log-likelihood under the chain's prediction. The grid's spacing
    grows with the variance of a typical step of the drift, which must not pass a neighbour.
    """
    spacing = jnp.sqrt(FINEST_SPACING**2 + 2 * rates.variance * schedule.period)
    distances = spacing[:, None] * node_offsets(GRID_NODES, typical.dtype)
    likelihoods, log_peaks = likelihood.on_grid(clip(typical[:, None] + distances))
    chain = Chain.with_wide_steps(rates.over(schedule.intervals), spacing[None])
    predicted = predictions(SEQUENTIAL, likelihoods, chain, jump_targets(distances))
    step_likelihoods = (predicted * likelihoods).sum(axis=-1)
    return (log_peaks + jnp.log(step_likelihoods)).sum(axis=0)


def _over_typical_size(typical: PerBlock, jump_count: PerBlock) -> PerBlock:
    """Return the log of the factor that integrating over the typical log size μ adds.

    The start and each jump measure μ with the variance JUMP_DEVIATION². So its likelihood is normal
    about `typical`, with the variance v = JUMP_DEVIATION² / (1 + jump_count). Its prior is normal
    about the nominal size, with the deviation s = SIZE_DEVIATION. The factor is

        √(v / (v + s²)) exp(-typical² / (2 (v + s²))).
    """
    variance = JUMP_DEVIATION**2 / (1 + jump_count)
    total_variance = variance + SIZE_DEVIATION**2
    return (jnp.log(variance / total_variance) - typical**2 / total_variance) / 2


def _over_rates(log_integrand: Callable[[PerRate], PerBlock], deviations: PerRate) -> PerBlock:
    """Return the log of the integral of exp(log_integrand) over the changes in the log rates.

    It is taken as the height of the peak, times a width along each rate through that peak. Each
    width is found by the trapezoidal rule in t, where the change is 2 sinh(t) deviations. So the
    points are close at the peak, and yet reach far into the tails.
    """
    rate_count = len(deviations)
    point_count = 2 * POINTS_PER_SIDE
    point_numbers = np.r_[-POINTS_PER_SIDE:0, 1 : POINTS_PER_SIDE + 1]
    t = STRIDE * point_numbers.astype(deviations.dtype)

    # The first point is the peak. Those along each rate follow in turn.
    along_each_rate = np.kron(np.eye(rate_count, dtype=t.dtype), 2 * np.sinh(t)[:, None])
    off_peak = along_each_rate.reshape(rate_count * point_count, rate_count)
    points = np.pad(off_peak, [(1, 0), (0, 0)])
    log_heights = lax.map(jax.checkpoint(log_integrand), points[..., None] * deviations[None])

    block_count = log_heights.shape[1]
    log_ratios = (log_heights[1:] - log_heights[:1]).reshape(rate_count, point_count, block_count)
    log_terms = log_ratios + np.log(np.cosh(t))[None, :, None]
    with_peak = jnp.pad(log_terms, [(0, 0), (1, 0), (0, 0)])  # The peak's term is 1.
    log_widths = logsumexp(with_peak, axis=1) + jnp.log(deviations) + math.log(2 * STRIDE)
    return log_heights[0] + log_widths.sum(axis=0)
