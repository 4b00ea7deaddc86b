"""What the two networks are built from: a dense layer, and smooth functions of one number."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.random import Generator

LOG_UNIT = 5
"""A log of a variance or of a rate is divided by this on its way into a network."""

LOG_ODDS_IF_MISSING = -50
"""The log odds of an outlier in a missing entry. They are so low that the weight rounds to 1."""

GREATEST_LOG_ODDS = 20
"""A limit on the log odds of an outlier, so that a weight stays above 1e-9."""

Values = Float[Array, "*shape"]
"""An array of any shape, to whose entries a function is applied one by one."""


class Dense(eqx.Module):
    """An affine map of the last axis, which takes a whole series in one product."""

    weight: Float[ArrayLike, "inputs outputs"]
    bias: Float[ArrayLike, " outputs"] | None

    def __init__(
        self, inputs: int, outputs: int, rng: Generator, gain: float = 1, *, bias: bool = True
    ) -> None:
        """Draw weights under which inputs of size 1 give outputs of about the size `gain`."""
        self.weight = gain / inputs**0.5 * rng.standard_normal((inputs, outputs), np.float32)
        self.bias = np.zeros(outputs, np.float32) if bias else None

    def __call__(self, *parts: Float[Array, "*batch _"]) -> Float[Array, "*batch outputs"]:
        """Return the map of the parts, which are first joined along their last axis."""
        inputs = jnp.concatenate(parts, axis=-1)
        outputs = jnp.matmul(inputs, self.weight, precision=lax.Precision.HIGHEST)
        if self.bias is None:
            return outputs
        return outputs + lax.expand_dims(self.bias, range(outputs.ndim - 1))


def ramp(z: Values) -> Values:
    """Return z (1 + z / √(1 + z²)) / 2, a smooth rectifier that needs no exponential."""
    return z * (1 + z * lax.rsqrt(1 + z * z)) / 2


def compressed(z: Values) -> Values:
    """Return z / √(2² + z²) + 1.5 z / √(30² + z²), which is odd and bounded.

    Its two terms tell sizes apart near 1, as ordinary noise has, and near 30, as an outlier has.
    """
    return z * (lax.rsqrt(4 + z * z) + 1.5 * lax.rsqrt(900 + z * z))


def magnitude(z: Values) -> Values:
    """Return log(z² + 0.02) / 4, which is even, and for all but small z is half of log |z|."""
    return jnp.log(z * z + 0.02) / 4


def soft_root(squares: Values) -> Values:
    """Return s / √(1 + s) of the squares s = z². That is z² for a small z, and |z| for a large."""
    return squares * lax.rsqrt(1 + squares)


def bounded(logs: Values, limit: float) -> Values:
    """Return the logs, kept smoothly within ±`limit`. Those well inside it hardly change."""
    return logs * lax.rsqrt(lax.sqrt(1 + (logs / limit) ** 4))


def row_weights(
    log_odds: Float[Array, "*T ny"], observed: Bool[Array, "*T ny"]
) -> Float[Array, "*T"]:
    """Return each row's weight, 1 / (1 + 2 odds), from its greatest odds of an outlier.

    Even odds give one third, which is the weight below which a posterior flags an outlier.
    """
    worst_log_odds = jnp.where(observed, log_odds, LOG_ODDS_IF_MISSING).max(axis=-1)
    return 1 / (1 + 2 * jnp.exp(jnp.minimum(worst_log_odds, GREATEST_LOG_ODDS)))
