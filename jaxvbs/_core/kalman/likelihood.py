"""The Gaussian likelihood of y, by its prediction errors (Schweppe, 1965)."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algebra import flat, times
from .collapse import has_many_sensors
from .diffuse import Start, with_responses
from .filter import (
    Innovation,
    Moments,
    advance,
    filter_spans,
    predictions,
    standardised,
    update_in_turn,
)
from .system import Steps, System


def likelihood(
    system: System, innovations: Innovation | None = None
) -> tuple[Float[Array, ""], Float[Array, "T ny"]]:
    """The log-likelihood, and the standardised innovations, from any that are at hand.

    After a diffuse start they are those of its estimate, and the likelihood is the diffuse one of
    Durbin and Koopman (2012, section 7.2.2).
    """
    if not system.diffuse:
        constant, z = _whitened(system, innovations)
        return constant - jnp.sum(flat(z) ** 2) / 2, z
    constant, z, start = _with_start(system)
    return constant - jnp.sum(flat(z) ** 2) / 2 + start.log_volume, z


def with_proper_prior(system: System) -> tuple[System, Float[Array, ""]]:
    """For filters that need one: a wide prior in the place of a diffuse start.

    Under Gaussian noise, adding the second result to its log-likelihood gives the diffuse one.
    """
    if not system.diffuse:
        return system, jnp.zeros((), system.m0.dtype)
    own, width = np.array(system.diffuse), float(jnp.finfo(system.m0.dtype).eps) ** -0.45
    system = system._replace(P0=system.P0.at[own].set(0).at[:, own].set(0))
    *_, start = _with_start(system)
    m0, P0 = (
        system.m0.at[own].add(start.mean),
        system.P0.at[np.ix_(own, own)].add(width * start.cov),
    )
    correction = start.log_volume + len(own) * math.log1p(width) / 2
    return system._replace(m0=m0, P0=P0, diffuse=None), correction


def _whitened(
    system: System, innovations: Innovation | None = None
) -> tuple[Float[Array, ""], Float[Array, "T ny"]]:
    """The log-likelihood that errors of zero would have, and the standardised errors."""

    def whiten(step: Steps, innovation: Innovation) -> tuple[Array, Array]:
        return standardised(innovation, step.observed)

    def one(moments: Moments, step: Steps, _: None) -> tuple[Moments, tuple]:
        moments, innovation = advance(moments, step)
        return moments, whiten(step, innovation)

    if has_many_sensors(system):
        peaks, z = system.map(lambda step, x: update_in_turn(x, step)[1], predictions(system))
    elif innovations is None:
        prior = system.m0, system.P0
        _, (peaks, z) = system.scan(one, prior, spans=filter_spans(system), sparse=True)
    else:
        peaks, z = system.map(whiten, innovations)
    return peaks.sum(), z


def _with_start(system: System) -> tuple[Float[Array, ""], Float[Array, "T ny"], Start]:
    constant, both = with_responses(_whitened, system, (None, 0))
    z, slopes = both[0], both[1:].reshape(len(both) - 1, -1)
    products = times(slopes, both.reshape(len(both), -1).T)
    start = Start.of(-products[:, 0], products[:, 1:])
    return constant, z + times(start.mean, slopes).reshape(z.shape), start
