"""The terms of the losses. Each is of one column, and skips the rows where its truth is NaN."""

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float

Rows = Float[Array, " T"]

Z = 1.645
"""Half the width of a 90% interval, in standard deviations."""


class Errors:
    """Estimates less their truth, over the rows where that is known."""

    def __init__(self, estimate: Rows, truth: Rows, where: Array | bool = True) -> None:
        self.known = ~jnp.isnan(truth) & where
        self.values = jnp.where(self.known, estimate - jnp.nan_to_num(truth), 0)
        self.count = self.known.sum()

    def mean(self, terms: Rows) -> Array:
        return jnp.where(self.known, terms, 0).sum() / jnp.maximum(self.count, 1)

    def rms(self) -> Array:
        return jnp.sqrt(self.mean(self.values**2) + 1e-10)

    def crps(self, std: Rows) -> Array:
        z = jnp.clip(self.values / std, -10, 10)
        terms = self.values * (2 * norm.cdf(z) - 1) + std * (2 * norm.pdf(z) - jnp.pi**-0.5)
        return self.mean(terms) + 1e-5

    def interval_score(self, std: Rows) -> Array:
        """Of the 90% interval (Gneiting and Raftery, 2007). It trains only the width."""
        beyond = jax.nn.relu(jnp.abs(lax.stop_gradient(self.values)) - Z * std)
        return self.mean(Z * std + 10 * beyond) + 1e-5

    def miscoverage(self, std: Rows) -> Array:
        """The quantile loss of the log of the width. It is least when 90% are inside."""
        excess = jnp.log(jnp.abs(lax.stop_gradient(self.values)) / (Z * std) + 1e-6)
        return self.mean(jnp.maximum(0.9 * excess, -0.1 * excess))

    def deviation(self, std: Rows) -> Array:
        """Robust, and in standard deviations. It trains only the estimate."""
        return self.mean(jnp.log1p(jnp.sqrt(1 + (self.values / lax.stop_gradient(std)) ** 2)))


def price(ratio: Array, steepness: float, curvature: float = 0) -> Array:
    """Of an RMSE over the raw data's. Doing harm costs more than doing good gains."""
    harm = jnp.log1p(jax.nn.softplus(60 * (ratio - 1.01)) / 60)
    gain = 1.2 * jnp.log1p(ratio) + 0.4 * jnp.log(ratio + 0.02)
    return gain + steepness * harm * (1 + curvature * harm)


def cross_entropy(log_odds: Array, truth: Rows, where: Array | bool = True) -> Array:
    terms = optax.sigmoid_binary_cross_entropy(
        log_odds + jnp.zeros_like(truth), jnp.nan_to_num(truth)
    )
    return Errors(terms, 0 * truth, where).mean(terms)
