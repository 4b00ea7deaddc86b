"""The inverse Wishart noise of Ardeshiri, Özkan, Orguner and Gustafsson (2015), Table I.

The covariance at step k is inverse Wishart, with the scale matrix V_k and the dof ν_k. Given the
second moments S_k = E[w_k w_kᵀ | y] and the discount λ, a forward pass filters them,

    V_k = λ V_{k-1} + S_k
    ν_k = λ ν_{k-1} + (1 - λ)(2d + 2) + 1,

and a backward pass smooths them over all T steps,

    V_{k|T}⁻¹ = (1 - λ) V_k⁻¹ + λ V_{k+1|T}⁻¹
    ν_{k|T} = (1 - λ) ν_k + λ ν_{k+1|T}.

The state is the effective covariance V_{k|T} / (ν_{k|T} - d - 1). The dof do not depend on the
moments, so they are found once, before the sweeps.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import checks
from ..algebra import cholesky, dot, inverse, outer, symmetric, symmetrize
from ..domains import Above, Domain
from ..time_loop import TimeLoop
from .law import NoiseLaw, Take, drift_variances, standard_normal
from .matrix import MatrixNoise
from .posterior import NoisePosterior
from .smoothed_noise import SmoothedNoise
from .structure import StructureLike, as_structure
from .weights import log_weight_density

COLLAPSE = 1e-6
"""With a discount below 1, a variance under this fraction of the nominal one has collapsed."""


class BetaBartlett(MatrixNoise):
    """The inverse Wishart covariance of Ardeshiri et al. (2015), with Beta-Bartlett dynamics.

    With a discount below 1, every sweep (iteration of the smoother) shrinks the covariance, so do
    not run to convergence. Give `smooth` that paper's `iterations=50`, or use `Drifting`.

    Args:
        nominal: The prior mean of the covariance, a d × d matrix.
        discount: The forgetting factor, in (0, 1]. A value of 1 means a constant covariance.
        dof: The prior's degrees of freedom, which must exceed 2d + 2. The default is 2d + 3.
        structure: The entries that are learned: "full", "diagonal", or a boolean block pattern.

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
        structure: StructureLike = "full",
    ) -> None:
        self.nominal = checks.as_square("nominal", nominal)
        d = self.nominal.shape[-1]
        self.discount = checks.as_scalar("discount", discount)
        self.dof = checks.as_scalar("dof", 2 * d + 3 if dof is None else dof)
        self.structure = as_structure(structure, d)

    @property
    def _least_dof(self) -> int:
        """2d + 2. An inverse Wishart has a mean only with more dof than this."""
        return 2 * self.shape[-1] + 2

    def domains(self) -> Mapping[str, Domain]:
        dof = Above(self._least_dof, " (2d + 2) for the mean to exist")
        return {**super().domains(), "discount": Domain.discount(), "dof": dof}

    def _prior_scale(self) -> Float[Array, "d d"]:
        """Return the scale matrix under which the prior's mean is the nominal value."""
        return (self.dof - self._least_dof) * self._reference

    def init(self, steps: int) -> Float[Array, "T d d"]:
        d = self.shape[-1]
        return jnp.broadcast_to(self._prior_scale() / (self.dof - d - 1), (steps, d, d))

    def precompute(
        self, observed: Bool[Array, "T #d"], loop: TimeLoop
    ) -> tuple[Float[Array, " T"], Float[Array, " T"], Float[Array, " T"]]:
        """Return each step's discount in the forward pass and in the backward pass, and its dof.

        Time stands still where nothing is observed. A gap would otherwise discount the scale
        to zero, and drag down its neighbours.
        """
        informed = observed.any(axis=1)
        index = jnp.arange(len(observed))
        is_last_or_later = index >= jnp.max(jnp.where(informed, index, 0))
        discounts = jnp.where(informed, self.discount, 1)
        forward = jnp.where(is_last_or_later, 1, discounts)
        # The backward pass starts at the last informed step, from the filter's value there.
        backward = jnp.where(is_last_or_later, 0, discounts)

        # Both passes run on ν - (2d + 2). Discounting that is ν ← λν + (1 - λ)(2d + 2), which
        # Table I misprints.
        counts = informed + jnp.where(index == 0, self.dof - self._least_dof, 0)
        filtered = _linear_recursion(loop, jnp.roll(forward, 1), counts)
        smoothed = _linear_recursion(loop, backward, (1 - backward) * filtered, reverse=True)
        return forward, backward, smoothed + self._least_dof

    def update(
        self, state: Float[Array, "T d d"], evidence: SmoothedNoise
    ) -> Float[Array, "T d d"]:
        d = self.shape[-1]
        forward, backward, dofs = evidence.schedule

        def filter_step(
            predicted_V: Array, step: tuple[Array, SmoothedNoise, Array, Array]
        ) -> tuple[Array, Array]:
            cov, smoothed, discount, dof = step
            # A missing entry must count with the mean of its variance, or that variance would
            # shrink in every sweep. The mean is 1 + (d + 1) / (ν - 2d - 2) times `cov`.
            missing = (~smoothed.observed & smoothed.informed).astype(cov.dtype)
            up_to_mean = outer(missing * (d + 1) / (dof - 2 * d - 2), missing) * cov
            V = symmetric(predicted_V) + self.structure.impose(smoothed.moment(cov) + up_to_mean)
            return discount * V, V

        def smoother_step(
            later_V_inverse: Array, step: tuple[Array, Array, Array]
        ) -> tuple[Array, Array]:
            V, discount, dof = step
            V_inverse = (1 - discount) * inverse(V) + discount * symmetric(later_V_inverse)
            effective = inverse(V_inverse) * (1 / (dof - d - 1))
            return V_inverse, effective

        _, filtered = evidence.loop.discounted_sums(
            filter_step, self._prior_scale(), (state, evidence, forward, dofs)
        )
        _, new_state = evidence.loop.discounted_sums(
            smoother_step, jnp.zeros_like(self.nominal), (filtered, backward, dofs), reverse=True
        )
        return new_state

    def posterior(self, state: Float[Array, "T d d"], evidence: SmoothedNoise) -> NoisePosterior:
        _, _, dofs = evidence.schedule
        return NoisePosterior.inverse_wishart(state, dofs - self.shape[-1] - 1, dofs)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        """Return the law at one draw from the inverse Wishart prior, by Bartlett's decomposition.

        With the prior's scale matrix L Lᵀ, the covariance is L (A Aᵀ)⁻¹ Lᵀ for a lower triangular
        A. The squares on its diagonal are chi-square, and its other entries are standard normal.
        The coordinates are the log of each chi-square over its dof, and then those other entries.
        """
        d = self.shape[-1]
        is_below = np.tril(self.structure.pattern, -1)
        log_ratios = take(d)
        normals = take(int(is_below.sum()))
        chi_square_dofs = self.dof - d - 1 - is_below.sum(axis=1)
        A = jnp.diag(jnp.sqrt(chi_square_dofs * jnp.exp(log_ratios)))
        A = A.at[np.nonzero(is_below)].set(normals)
        L = cholesky(self._prior_scale())
        # A chi-square over its dof has the same law as a Student-t weight.
        log_prior = log_weight_density(log_ratios, chi_square_dofs).sum() + standard_normal(normals)
        cov = symmetrize(dot(L, inverse(dot(A, A.T)), L.T))
        drift = drift_variances(self.structure, self.discount)
        return NoiseLaw(cov, log_prior, drifting=self.structure.groups, drift=drift)

    def has_collapsed(self, encoded: Float[Array, "p T"]) -> Bool[Array, ""]:
        log_pivots = encoded[: self.shape[-1]]
        has_shrunk = jnp.min(log_pivots) < np.log(COLLAPSE)
        return super().has_collapsed(encoded) | (has_shrunk & (self.discount < 1))


def _linear_recursion(
    loop: TimeLoop, factors: Float[Array, " T"], terms: Float[Array, " T"], *, reverse: bool = False
) -> Float[Array, " T"]:
    """Return x with x[k] = factors[k] x[k - 1] + terms[k], from zero. `reverse` takes x[k + 1]."""

    def advance(previous: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, term = step
        x = factor * previous + term
        return x, x

    zero = jnp.zeros_like(terms[0])
    _, solution = loop.discounted_sums(advance, zero, (factors, terms), reverse=reverse)
    return solution
