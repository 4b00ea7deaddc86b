"""`within`: how far each standard deviation may move from the nominal one."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..domains import Above, Domain
from .base import NoiseModel
from .matrix import MatrixNoise
from .posterior import NoisePosterior

WITHIN = Above(1, ": it is a factor, so 3 allows a third to three times the nominal deviation")

CLOSE = 1e-3
"""A variance that is this close to its bound, in the log, rests on it."""


class BoundedNoise(MatrixNoise):
    """A noise model that takes `within`."""

    within: Float[Array, ""] | None

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "within": WITHIN}


def log_limit(noise: NoiseModel) -> Float[Array, ""] | None:
    """The greatest log of a variance over the nominal one, or None if there is no bound."""
    if isinstance(noise, BoundedNoise) and noise.within is not None:
        return 2 * jnp.log(noise.within)
    return None


def with_size_report(
    posterior: NoisePosterior,
    ratios: Float[Array, "T d"],
    informed: Bool[Array, "T #d"],
    limit: Float[Array, ""] | None,
) -> NoisePosterior:
    """With its `size_ratio` and `on_bound`, from each variance over its nominal one."""
    weights = informed.astype(ratios.dtype)
    count = weights.sum(axis=0)

    def mean(x: Float[Array, "T d"]) -> Float[Array, " d"]:
        return (weights * x).sum(axis=0) / jnp.maximum(count, 1)

    posterior = dataclasses.replace(posterior, size_ratio=jnp.where(count > 0, mean(ratios), 1))
    if limit is None:
        return posterior
    resting = jnp.abs(jnp.log(ratios)) > limit - CLOSE
    return dataclasses.replace(posterior, on_bound=mean(resting.astype(ratios.dtype)))
