"""What one sweep says of each step's log size h, with the states integrated out.

The sweep gave the noise the covariance Σ, at the log size h₀. It found the smoothed noise's square,
fit = rᵀ Σ r, and what Σ expects of that, freedom = tr(Σ N). The step is taken as `freedom / n`
values, of each of which the data reveal the fraction n. With D = 1 - n + n exp(h - h₀),

    log L(h) = -(freedom log D + fit / D) / (2 n).

For any n this has the true slope at h₀. At n = 1 it is the likelihood behind the update of MacKay
(1992). At n = freedom it is exact for a change of one step alone, but neighbours change together.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .prior import PerStep

SHARED = 0.3
"""1 - n is this fraction of what the data leave hidden of a step's noise. The true information on
a size needs a quarter for a twice integrated noise, and a half for a random walk. With a half the
rate of jumps may run away."""


class SizeLikelihood(NamedTuple):
    log_size: PerStep  # h₀
    fit: PerStep
    freedom: PerStep
    revealed: PerStep  # n

    @classmethod
    def of(
        cls, log_size: PerStep, fit: PerStep, freedom: PerStep, seen: PerStep
    ) -> "SizeLikelihood":
        """`seen` is the fraction of the block's noise that the data reveal."""
        return cls(log_size, fit, freedom, 1 - SHARED * jnp.maximum(1 - seen, 0))

    def tempered_to(self, values: Float[Array, " blocks"]) -> "SizeLikelihood":
        """To the power at which all steps together tell as much as so many seen values would."""
        alone = (self.freedom * self.revealed).sum(axis=0)
        power = (values / jnp.maximum(alone, jnp.finfo(alone.dtype).eps))[None]
        return self._replace(fit=power * self.fit, freedom=power * self.freedom)

    def slope_and_information(self, h: PerStep) -> tuple[PerStep, PerStep]:
        """Of log L at h. The information is Fisher's, which is never negative."""
        growth = jnp.exp(h - self.log_size)
        D = self._divisor(growth)
        slope = (self.fit / D - self.freedom) * growth / D / 2
        return slope, self.freedom * self.revealed * (growth / D) ** 2 / 2

    def on_grid(
        self, nodes: Float[Array, "blocks nodes"]
    ) -> tuple[Float[Array, "T blocks nodes"], PerStep]:
        """Each node's likelihood divided by its step's peak, and log(peak / L(h₀)).

        The peak is that within the grid. A floor on the ratios keeps a product of three in range.
        """
        tiny = float(jnp.finfo(nodes.dtype).tiny)
        centre = nodes.mean(axis=-1, keepdims=True)  # so that neither exponential overflows
        growth = jnp.exp(centre.T - self.log_size)[..., None] * jnp.exp(nodes - centre)[None]
        each_node = SizeLikelihood(*(x[..., None] for x in self))
        D = each_node._divisor(growth)
        best = jnp.clip(self.fit / jnp.maximum(self.freedom, tiny**0.25), D[..., 0], D[..., -1])
        peak = self._log_density(best)
        log_ratios = each_node._log_density(D) - peak[..., None]
        ratios = jnp.exp(jnp.clip(log_ratios, math.log(tiny) / 4, 1))
        return ratios, peak - self._log_density(jnp.ones_like(best))

    def _divisor(self, growth: Array) -> Array:
        return 1 - self.revealed + self.revealed * growth

    def _log_density(self, D: Array) -> Array:
        return (self.freedom * jnp.log(D) + self.fit / D) * (-0.5 / self.revealed)
