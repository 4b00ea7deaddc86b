"""What the smoother tells a noise model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
    """What one pass of the smoother says about a noise w that was given the covariance Σ.

    Most noise models need only `moments` and `informed`.

    Attributes:
        r: Given all measurements, w has the mean Σ r. Entries that were not observed are filled
            in by their regression on those that were.
        N: Given all measurements, w has the covariance Σ - Σ N Σ.
        observed: Which entries were. One column stands for all, if they cannot differ.
        weight: The factor on each step's second moment, which is 1 unless a model around this
            one changes it.
        schedule: What the model's `precompute` returned.
        loop: For loops over time, so that they follow `smooth(parallel=)`.
        information: Only for `posterior`. For each entry, how many directly seen values would
            tell as much of its group's size as y does, when the other sizes are unknown too.
        clipped: The steps whose covariance a model around this one holds at a bound, if it may.
    """

    r: Float[Array, "*T d"]
    N: Float[Array, "*T d d"]
    observed: Bool[Array, "*T #d"]
    weight: Float[Array, "*T"]
    schedule: Any = None
    loop: TimeLoop = SEQUENTIAL
    information: Float[Array, " d"] | None = None
    clipped: Bool[Array, "*T"] | None = None

    @property
    def informed(self) -> Bool[Array, "*T"]:
        """The steps that the measurements say anything about."""
        return self.observed.any(axis=-1)

    def moments(self, cov: Float[Array, "*T d d"]) -> Float[Array, "T d d"]:
        """Each step's weighted E[w wᵀ], given the `covariance` of this sweep; 0 if uninformed."""
        cov = jnp.broadcast_to(cov, self.N.shape)
        return self.loop.map(lambda inputs: inputs[0].moment(inputs[1]), (self, cov))

    def moment(self, cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """`moments`, for the evidence of one step."""
        cov = symmetric(cov)
        S = symmetric(cov + dot(cov, outer_like(cov, self.r, self.r) - symmetric(self.N), cov))
        return jnp.where(self.informed, self.weight, 0) * S

    def restated(
        self, used: Float[Array, "*T d d"], cov: Float[Array, "*T d d"]
    ) -> "SmoothedNoise":
        """The same moments of the noise, stated for `cov`, when the smoother was given `used`."""

        def restate(inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            used, cov, r, N = inputs
            precision = inverse(cov)
            # Exactly zero where the two agree, however ill-conditioned they are.
            cut = dot(precision, cov - used)
            M = jnp.eye(len(r), dtype=r.dtype) - cut
            return dot(M, r), dot(cut, precision) + dot(M, N, M.T)

        both = (jnp.broadcast_to(matrix, self.N.shape) for matrix in (used, cov))
        r, N = self.loop.map(restate, (*both, self.r, self.N))
        return self._replace(r=r, N=N)

    def fit_and_freedom(
        self, cov: Float[Array, "*T d d"]
    ) -> tuple[Float[Array, "T d"], Float[Array, "T d"]]:
        """For each entry, the squared smoothed noise in units of Σ, and what Σ expects of it.

        The diagonal of Σ⁻¹ E[w wᵀ] is 1 + fit - freedom.
        """
        cov = with_time_axis(cov)
        return self.r * matrix_vector(cov, self.r), row_sums(self.N * cov)


Evidence = SmoothedNoise
"""Another name for `SmoothedNoise`. It is not the evidence p(y) of `log_evidence`."""
