"""What the networks are built from."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpy.random import Generator


class Dense(eqx.Module):
    """An affine map of the last axis, which takes a whole series in one product."""

    weight: Float[ArrayLike, "inputs outputs"]
    bias: Float[ArrayLike, " outputs"] | None

    def __init__(
        self, inputs: int, outputs: int, rng: Generator, gain: float = 1, *, bias: bool = True
    ) -> None:
        self.weight = gain / inputs**0.5 * rng.standard_normal((inputs, outputs), np.float32)
        self.bias = np.zeros(outputs, np.float32) if bias else None

    def __call__(self, *parts: Array) -> Array:
        """Of the parts side by side."""
        x = jnp.concatenate(parts, axis=-1)
        y = jnp.matmul(x, self.weight, precision=lax.Precision.HIGHEST)
        return y if self.bias is None else y + lax.expand_dims(self.bias, range(y.ndim - 1))


def ramp(x: Array) -> Array:
    """A smooth rectifier that needs no exponential."""
    return x * (1 + x * lax.rsqrt(1 + x * x)) / 2


def compressed(z: Array) -> Array:
    """Odd and bounded. It tells sizes apart both near 1 and near 30."""
    return z * (lax.rsqrt(4 + z * z) + 1.5 * lax.rsqrt(900 + z * z))


def magnitude(z: Array) -> Array:
    """Even, and the log of all but small sizes."""
    return jnp.log(z * z + 0.02) / 4


def bounded(logs: Array, limit: float) -> Array:
    """Smoothly within ±`limit`."""
    return logs * lax.rsqrt(lax.sqrt(1 + (logs / limit) ** 4))


def weight_of(log_odds: Float[Array, "*T ny"], observed: Array) -> Float[Array, "*T"]:
    """A row's weight, from the odds of an outlier in each column. Even odds give one third."""
    worst = jnp.where(observed, log_odds, -50).max(axis=-1)
    return 1 / (1 + 2 * jnp.exp(jnp.minimum(worst, 20)))
