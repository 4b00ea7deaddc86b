"""The noise model of Ardeshiri et al. (2015), Table I."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import checks
from ..algebra import cholesky, dot, inverse, outer, symmetric, symmetrize
from ..domains import Above, Domain
from ..time_loop import TimeLoop
from .law import NoiseLaw, Take, drift_of, standard_normal
from .matrix import MatrixNoise
from .posterior import NoisePosterior
from .smoothed_noise import SmoothedNoise
from .structure import as_structure
from .weights import log_weight_density

COLLAPSE = 1e-6
"""With a discount, a variance this far below the nominal one has collapsed."""


class BetaBartlett(MatrixNoise):
    """The paper's inverse Wishart noise, with Beta-Bartlett dynamics.

    With a discount below 1 every sweep shrinks the covariance, so do not run it to convergence:
    give `smooth` the paper's `iterations=50`, or use `Drifting`.

    Args:
        nominal: The prior mean.
        discount: The forgetting factor, in (0, 1]. The noise is constant at 1.
        dof: The prior's degrees of freedom, above 2d + 2. By default 2d + 3.
        structure: "full", "diagonal", or a boolean block pattern.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.BetaBartlett(1.0, discount=0.98))
        >>> int(vbs.smooth(model, np.sin(np.arange(100)), iterations=50).iterations)
        50
    """

    nominal: Float[Array, "d d"]
    discount: Float[Array, ""]
    dof: Float[Array, ""]
    allows_padding = True
    size_groups = ()

    def __init__(
        self,
        nominal: ArrayLike,
        discount: ArrayLike = 1.0,
        *,
        dof: ArrayLike | None = None,
        structure: Any = "full",
    ) -> None:
        self.nominal = checks.as_square("nominal", nominal)
        d = self.nominal.shape[-1]
        self.discount = checks.as_scalar("discount", discount)
        self.dof = checks.as_scalar("dof", 2 * d + 3 if dof is None else dof)
        self.structure = as_structure(structure, d)

    @property
    def _least_dof(self) -> int:
        return 2 * self.shape[-1] + 2

    def domains(self) -> Mapping[str, Domain]:
        dof = Above(self._least_dof, " (2d + 2) for the mean to exist")
        return {**super().domains(), "discount": Domain.discount(), "dof": dof}

    def _prior_scale(self) -> Float[Array, "d d"]:
        return (self.dof - self._least_dof) * self._reference

    def init(self, steps: int) -> Float[Array, "T d d"]:
        d = self.shape[-1]
        return jnp.broadcast_to(self._prior_scale() / (self.dof - d - 1), (steps, d, d))

    def precompute(
        self, observed: Bool[Array, "T #d"], loop: TimeLoop
    ) -> tuple[Array, Array, Array]:
        """The forward and backward discounts, and the smoothed dof.

        Time stands still where nothing is observed. A gap would otherwise discount the scale
        to zero, and drag down its neighbours.
        """
        informed, index = observed.any(axis=1), jnp.arange(len(observed))
        ended = index >= jnp.max(jnp.where(informed, index, 0))
        discount = jnp.where(informed, self.discount, 1)
        forward, backward = jnp.where(ended, 1, discount), jnp.where(ended, 0, discount)
        # Discounting ν - (2d + 2) is ν ← λν + (1 - λ)(2d + 2), which Table I misprints.
        counts = informed + jnp.where(index == 0, self.dof - self._least_dof, 0)
        filtered = _recur(loop, jnp.roll(forward, 1), counts)
        smoothed = _recur(loop, backward, (1 - backward) * filtered, reverse=True)
        return forward, backward, smoothed + self._least_dof

    def update(self, state: Array, evidence: SmoothedNoise) -> Float[Array, "T d d"]:
        d = self.shape[-1]
        forward, backward, dof = evidence.schedule

        def filter_step(V: Array, inputs: tuple) -> tuple[Array, Array]:
            cov, step, discount, dof = inputs
            # A missing entry counts at its posterior mean, or its variance would wither.
            missing = (~step.observed & step.informed).astype(cov.dtype)
            shortfall = outer(missing * (d + 1) / (dof - 2 * d - 2), missing) * cov
            V = symmetric(V) + self.structure.impose(step.moment(cov) + shortfall)
            return discount * V, V

        def smoother_step(later: Array, inputs: tuple) -> tuple[Array, Array]:
            V, discount, dof = inputs
            V_inverse = (1 - discount) * inverse(V) + discount * symmetric(later)
            return V_inverse, inverse(V_inverse) * (1 / (dof - d - 1))

        _, filtered = evidence.loop.discounted_sums(
            filter_step, self._prior_scale(), (state, evidence, forward, dof)
        )
        nothing = jnp.zeros_like(self.nominal)
        inputs = filtered, backward, dof
        return evidence.loop.discounted_sums(smoother_step, nothing, inputs, reverse=True)[1]

    def posterior(self, state: Array, evidence: SmoothedNoise) -> NoisePosterior:
        *_, dof = evidence.schedule
        return NoisePosterior.inverse_wishart(state, dof - self.shape[-1] - 1, dof)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        """Bartlett's decomposition of the precision, with the logs of its chi-squares."""
        d, pattern = self.shape[-1], np.tril(self.structure.pattern, -1)
        logs, below = take(d), take(int(pattern.sum()))
        counts = self.dof - d - 1 - pattern.sum(axis=1)
        A = jnp.diag(jnp.sqrt(counts * jnp.exp(logs))).at[np.nonzero(pattern)].set(below)
        root = cholesky(self._prior_scale())
        density = log_weight_density(logs, counts).sum() + standard_normal(below)
        cov = symmetrize(dot(root, inverse(dot(A, A.T)), root.T))
        return NoiseLaw(cov, density, **drift_of(self.structure, self.discount))

    def has_collapsed(self, encoded: Array) -> Bool[Array, ""]:
        withered = jnp.min(encoded[: self.shape[-1]]) < np.log(COLLAPSE)
        return super().has_collapsed(encoded) | (withered & (self.discount < 1))


def _recur(loop: TimeLoop, keep: Array, add: Float[Array, " T"], *, reverse: bool = False) -> Array:
    """The solution of x[k] = keep[k] x[k - 1] + add[k] from zero, or its mirror image."""

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        x = inputs[0] * x + inputs[1]
        return x, x

    return loop.discounted_sums(step, jnp.zeros_like(add[0]), (keep, add), reverse=reverse)[1]
