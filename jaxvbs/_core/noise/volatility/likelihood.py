"""The likelihood of each step's log size h after one sweep, with the states integrated out.

The sweep gave the noise the covariance Σ, at the log size h⁰. From the smoother's r and N follow

    q = rᵀ Σ r,     the *fit*: the square of the smoothed noise,
    f = tr(Σ N),    the *freedom*: what Σ expects of that square.

The step is taken as f / n values, of each of which the data reveal the fraction n. Then

    log L(h) = -(f log D + q / D) / (2 n),    D = 1 - n + n exp(h - h⁰).

For any n this has the true slope at h⁰. At n = 1 it is the likelihood behind the update of MacKay
(1992). At n = f it is exact for a change of one step alone. But neighbours change together, so n is
chosen between the two.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .prior import PerBlock, PerStep

HIDDEN_SHARE = 0.3
"""1 - n is this fraction of what the data leave hidden of a step's noise.

The true information on a size needs a quarter for a twice integrated noise, and a half for a random
walk. With a half, the rate of jumps may run away.
"""

FLOOR_EXPONENT = 0.25
"""Divisors and likelihood ratios are kept above this power of the smallest normal number.

A product of three such values is then still in range.
"""

OnGrid = Float[Array, "T blocks nodes"]


def least_divisor(dtype: DTypeLike) -> float:
    """Return the floor on a freedom that is divided by. That of an uninformed step is zero."""
    return float(jnp.finfo(dtype).tiny) ** FLOOR_EXPONENT


class SizeLikelihood(NamedTuple):
    """The parameters of L(h) for each step and block.

    Attributes:
        log_size: h⁰, at which the sweep ran.
        fit: q.
        freedom: f.
        revealed: n.
    """

    log_size: PerStep
    fit: PerStep
    freedom: PerStep
    revealed: PerStep

    @classmethod
    def from_sweep(
        cls, log_size: PerStep, fit: PerStep, freedom: PerStep, seen_fraction: PerStep
    ) -> "SizeLikelihood":
        """Return the likelihood with n = 1 - HIDDEN_SHARE (1 - f / d).

        `seen_fraction` is f / d: how much of the noise in a block's d entries the data reveal.
        """
        revealed = 1 - HIDDEN_SHARE * jnp.maximum(1 - seen_fraction, 0)
        return cls(log_size, fit, freedom, revealed)

    def tempered_to(self, count: PerBlock) -> "SizeLikelihood":
        """Return L to the power at which all steps tell as much as `count` directly seen values.

        Such a value has the Fisher information 1 / 2 on h, and a step has f n / 2.
        """
        untempered_count = (self.freedom * self.revealed).sum(axis=0)
        eps = jnp.finfo(untempered_count.dtype).eps
        power = (count / jnp.maximum(untempered_count, eps))[None]
        return self._replace(fit=power * self.fit, freedom=power * self.freedom)

    def slope_and_information(self, h: PerStep) -> tuple[PerStep, PerStep]:
        """Return the slope of log L at h, and Fisher's information there. With g = exp(h - h⁰),

            slope = (q / D - f) g / (2 D),    information = f n (g / D)² / 2.

        Unlike the curvature, that information is never negative.
        """
        growth = jnp.exp(h - self.log_size)
        D = self._D(growth)
        slope = (self.fit / D - self.freedom) * growth / D / 2
        information = self.freedom * self.revealed * (growth / D) ** 2 / 2
        return slope, information

    def on_grid(self, nodes: Float[Array, "blocks nodes"]) -> tuple[OnGrid, PerStep]:
        """Return L at each node over its step's peak, and log(peak / L(h⁰)) for each step.

        The nodes are log sizes in rising order, and the peak is the greatest L within their range.
        """
        # exp(h - h⁰) is a factor for the step times one for the node. Both count from the grid's
        # centre, so that neither overflows.
        centre = nodes.mean(axis=-1, keepdims=True)
        growth = jnp.exp(centre.T - self.log_size)[..., None] * jnp.exp(nodes - centre)[None]
        with_node_axis = SizeLikelihood(*(field[..., None] for field in self))
        D = with_node_axis._D(growth)

        # L is greatest at D = q / f.
        best_D = self.fit / jnp.maximum(self.freedom, least_divisor(nodes.dtype))
        peak_D = jnp.clip(best_D, D[..., 0], D[..., -1])
        log_peak = self._log_L(peak_D)

        log_ratios = with_node_axis._log_L(D) - log_peak[..., None]
        least_log_ratio = FLOOR_EXPONENT * math.log(float(jnp.finfo(nodes.dtype).tiny))
        # No node lies above the peak, so the upper limit is only a guard against rounding.
        ratios = jnp.exp(jnp.clip(log_ratios, least_log_ratio, 1))
        return ratios, log_peak - self._log_L(jnp.ones_like(peak_D))

    def _D(self, growth: Float[Array, "T blocks *nodes"]) -> Float[Array, "T blocks *nodes"]:
        """Return D, given the growth exp(h - h⁰)."""
        return 1 - self.revealed + self.revealed * growth

    def _log_L(self, D: Float[Array, "T blocks *nodes"]) -> Float[Array, "T blocks *nodes"]:
        return (self.freedom * jnp.log(D) + self.fit / D) * (-0.5 / self.revealed)
