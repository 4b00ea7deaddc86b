"""The smoothed noise: what one pass of the smoother tells a noise model.

For a noise w that was given the covariance Σ, the disturbance smoother returns r and N with

    E[w | y] = Σ r,    Cov(w | y) = Σ - Σ N Σ.

A noise model learns from each step's second moment,

    S = E[w wᵀ | y] = Σ + Σ (r rᵀ - N) Σ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..algebra import (
    dot,
    inverse,
    matrix_vector,
    outer_like,
    row_sums,
    symmetric,
    with_time_axis,
)
from ..time_loop import SEQUENTIAL, TimeLoop


class SmoothedNoise(NamedTuple):
    """The posterior of a noise w at each step, from one smoothing pass under the covariance Σ.

    `NoiseModel.update` receives this. Most noise models need only `moments` and `informed`.

    Attributes:
        r: The vector that gives the smoothed mean of the noise, E[w | y] = Σ r. Entries of w that
            were not observed are filled in by their regression on those that were.
        N: The matrix that gives the smoothed covariance of the noise, Cov(w | y) = Σ - Σ N Σ.
        observed: A mask of the entries that were observed at each step. If the entries cannot
            differ in this, a single column stands for all of them.
        weight: The factor on each step's second moment. It is 1 unless an enclosing noise model
            changes it.
        schedule: The value that the noise model's `precompute` returned.
        loop: The `TimeLoop` to use for loops over time, so that they follow `smooth(parallel=)`.
        information: An effective sample size for each entry, given only to `NoiseModel.posterior`.
            So many direct samples of the noise would tell as much as y does about the size of the
            entry's group (see `NoiseModel.size_groups`), when the other sizes are unknown too.
        clipped: A mask of the steps at which an enclosing noise model holds the covariance at a
            bound. It is None if no such model sets bounds.
    """

    r: Float[Array, "*T d"]
    N: Float[Array, "*T d d"]
    observed: Bool[Array, "*T #d"]
    weight: Float[Array, "*T"]
    schedule: PyTree = None
    loop: TimeLoop = SEQUENTIAL
    information: Float[Array, " d"] | None = None
    clipped: Bool[Array, "*T"] | None = None

    @property
    def informed(self) -> Bool[Array, "*T"]:
        """A mask of the steps whose noise the measurements say anything about."""
        return self.observed.any(axis=-1)

    def moments(self, cov: Float[Array, "*T d d"]) -> Float[Array, "T d d"]:
        """Return each step's second moment E[w wᵀ | y], multiplied by its `weight`.

        The result is zero at a step that is not `informed`. `cov` must be the covariance under
        which this sweep smoothed, which is the noise model's `covariance(state)`.
        """

        def moment_of_step(step: tuple[SmoothedNoise, Array]) -> Float[Array, "d d"]:
            smoothed, step_cov = step
            return smoothed.moment(step_cov)

        covs = jnp.broadcast_to(cov, self.N.shape)
        return self.loop.map(moment_of_step, (self, covs))

    def moment(self, cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """Return the weighted second moment, as `moments` does, when this holds a single step."""
        cov = symmetric(cov)
        excess = outer_like(cov, self.r, self.r) - symmetric(self.N)
        S = symmetric(cov + dot(cov, excess, cov))
        return jnp.where(self.informed, self.weight, 0) * S

    def restated(
        self, used: Float[Array, "*T d d"], cov: Float[Array, "*T d d"]
    ) -> "SmoothedNoise":
        """Return the same posterior of the noise, with r and N restated for the covariance `cov`.

        `used` is the covariance under which the smoother ran. With M = cov⁻¹ used, the new r is
        M r, and the new N is (I - M) cov⁻¹ + M N Mᵀ.
        """

        def restate(step: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
            step_used, step_cov, r, N = step
            precision = inverse(step_cov)
            # I - M. In this form it is exactly zero where the two agree, however ill-conditioned.
            difference = dot(precision, step_cov - step_used)
            M = jnp.eye(len(r), dtype=r.dtype) - difference
            return dot(M, r), dot(difference, precision) + dot(M, N, M.T)

        used_covs = jnp.broadcast_to(used, self.N.shape)
        covs = jnp.broadcast_to(cov, self.N.shape)
        r, N = self.loop.map(restate, (used_covs, covs, self.r, self.N))
        return self._replace(r=r, N=N)

    def fit_and_freedom(
        self, cov: Float[Array, "*T d d"]
    ) -> tuple[Float[Array, "T d"], Float[Array, "T d"]]:
        """Return the diagonals of r rᵀ Σ, the *fit*, and of N Σ, the *freedom*, at each step.

        The fit is the square of the smoothed noise, in units of Σ. The freedom is what the fit
        would be on average if Σ were right, and is also the fraction of the noise that the data
        reveal. The diagonal of Σ⁻¹ E[w wᵀ] is 1 + fit - freedom.
        """
        cov = with_time_axis(cov)
        fit = self.r * matrix_vector(cov, self.r)
        freedom = row_sums(self.N * cov)
        return fit, freedom


Evidence = SmoothedNoise
"""Another name for `SmoothedNoise`. It is not the evidence p(y) of `log_evidence`."""
