"""The Gaussian likelihood of y, by its prediction errors (Schweppe, 1965).

With each step's innovation v of covariance F, and z the innovation whitened by a root of F,

    log p(y) = -Σ log det(2π F) / 2 - Σ |z|² / 2.

After a diffuse start, z is taken at the estimate of the unknown start δ, and the likelihood gains
log det Cov(δ) / 2. That is the diffuse likelihood of Durbin and Koopman (2012, section 7.2.2).
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algebra import flat, times
from .collapse import has_many_sensors
from .diffuse import DiffuseStart, with_responses
from .filter import (
    Innovation,
    Moments,
    Standardised,
    advance,
    filter_spans,
    predictions,
    standardised,
    update_in_turn,
)
from .system import Steps, System

WIDE_PRIOR_POWER = -0.45
"""The prior that stands in for a flat one has eps ** WIDE_PRIOR_POWER times δ's posterior variance.

A wider prior is closer to flat, but the filter loses more digits in narrowing it. This power spends
just under half of them.
"""


def likelihood(
    system: System, innovations: Innovation | None = None
) -> tuple[Float[Array, ""], Float[Array, "T ny"]]:
    """Return the log-likelihood, and the standardised innovations z.

    `innovations` is the result of `kalman_filter`, if that has been run already.
    """
    if not system.diffuse:
        log_peak, z = _whiten(system, innovations)
        return log_peak - jnp.sum(flat(z) ** 2) / 2, z
    log_peak, z, start = _whiten_after_diffuse_start(system)
    return log_peak - jnp.sum(flat(z) ** 2) / 2 + start.log_volume, z


def with_proper_prior(system: System) -> tuple[System, Float[Array, ""]]:
    """Return the system with a wide prior in the place of a diffuse start, and a correction.

    This is for filters that need a proper prior. The q entries of δ get their own posterior as the
    prior, with its covariance widened by a factor κ. Under Gaussian noise, the new system's
    log-likelihood then falls short of the diffuse one by the correction,

        log det Cov(δ) / 2 + q log(1 + κ) / 2.
    """
    if not system.diffuse:
        return system, jnp.zeros((), system.m0.dtype)
    diffuse = np.array(system.diffuse)
    widening = float(jnp.finfo(system.m0.dtype).eps) ** WIDE_PRIOR_POWER
    # All the uncertainty about the diffuse states is to lie in δ.
    system = system._replace(P0=system.P0.at[diffuse].set(0).at[:, diffuse].set(0))
    _, _, start = _whiten_after_diffuse_start(system)
    m0 = system.m0.at[diffuse].add(start.mean)
    P0 = system.P0.at[np.ix_(diffuse, diffuse)].add(widening * start.cov)
    correction = start.log_volume + len(diffuse) * math.log1p(widening) / 2
    return system._replace(m0=m0, P0=P0, diffuse=None), correction


def _whiten(
    system: System, innovations: Innovation | None = None
) -> tuple[Float[Array, ""], Float[Array, "T ny"]]:
    """Return the log-likelihood that innovations of zero would have, and the standardised ones."""

    def whiten_step(step: Steps, innovation: Innovation) -> Standardised:
        return standardised(innovation, step.observed)

    def whiten_blocks(step: Steps, predicted: Moments) -> Standardised:
        _, whitened = update_in_turn(predicted, step)
        return whitened

    def filter_step(predicted: Moments, step: Steps, _: None) -> tuple[Moments, Standardised]:
        next_predicted, innovation = advance(predicted, step)
        return next_predicted, whiten_step(step, innovation)

    if has_many_sensors(system):
        log_peaks, z = system.map(whiten_blocks, predictions(system))
    elif innovations is None:
        prior = system.m0, system.P0
        _, (log_peaks, z) = system.scan(filter_step, prior, spans=filter_spans(system), sparse=True)
    else:
        log_peaks, z = system.map(whiten_step, innovations)
    return log_peaks.sum(), z


def _whiten_after_diffuse_start(
    system: System,
) -> tuple[Float[Array, ""], Float[Array, "T ny"], DiffuseStart]:
    """Return the results of `_whiten` at the estimate of δ, and the posterior of δ.

    The standardised innovations are z₀ + Z δ, so δ has the score -Zᵀ z₀ and the information Zᵀ Z.
    """
    log_peak, z_and_responses = with_responses(_whiten, system, (None, 0))
    q = len(z_and_responses) - 1
    z0 = z_and_responses[0]
    Zt = z_and_responses[1:].reshape(q, -1)
    products = times(Zt, z_and_responses.reshape(1 + q, -1).T)  # Zᵀ [z₀, Z]
    start = DiffuseStart.from_likelihood(-products[:, 0], products[:, 1:])
    return log_peak, z0 + times(start.mean, Zt).reshape(z0.shape), start
