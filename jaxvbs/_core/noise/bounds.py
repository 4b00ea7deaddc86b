"""The argument `within`, which keeps each standard deviation within a factor of the nominal one.

`Drifting` and `Volatility` each apply the bound in their update. This module holds the field, and
the report of how far the variances have moved and how often they rest on the bound.
"""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..domains import Above, Domain
from .base import NoiseModel
from .matrix import MatrixNoise
from .posterior import NoisePosterior

WITHIN_DOMAIN = Above(
    1, ": it is a factor, so 3 allows a third to three times the nominal deviation"
)

ON_BOUND_TOLERANCE = 1e-3
"""A variance that is this close to its bound, in the log, is reported as resting on the bound."""


class BoundedNoise(MatrixNoise):
    """A noise model that takes `within`."""

    within: Float[Array, ""] | None

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "within": WITHIN_DOMAIN}


def log_limit(noise: NoiseModel) -> Float[Array, ""] | None:
    """Return the bound on |log(variance / nominal variance)|, or None if the model has none."""
    if isinstance(noise, BoundedNoise) and noise.within is not None:
        return 2 * jnp.log(noise.within)
    return None


def with_size_report(
    posterior: NoisePosterior,
    ratios: Float[Array, "T d"],
    informed: Bool[Array, "T #d"],
    limit: Float[Array, ""] | None,
) -> NoisePosterior:
    """Return the posterior with its `size_ratio` and, if there is a bound, its `on_bound`.

    Args:
        posterior: The posterior that lacks them.
        ratios: Each variance over its nominal one.
        informed: The steps over which both are averaged, for each entry.
        limit: The model's `log_limit`.
    """
    weights = informed.astype(ratios.dtype)
    count = weights.sum(axis=0)

    def mean_over_informed(values: Float[Array, "T d"]) -> Float[Array, " d"]:
        return (weights * values).sum(axis=0) / jnp.maximum(count, 1)

    size_ratio = jnp.where(count > 0, mean_over_informed(ratios), 1)
    posterior = dataclasses.replace(posterior, size_ratio=size_ratio)
    if limit is None:
        return posterior
    is_on_bound = jnp.abs(jnp.log(ratios)) > limit - ON_BOUND_TOLERANCE
    on_bound = mean_over_informed(is_on_bound.astype(ratios.dtype))
    return dataclasses.replace(posterior, on_bound=on_bound)
