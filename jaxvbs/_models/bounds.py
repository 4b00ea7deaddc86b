"""Noise models that apply what a ready model knows before the sweeps: an accuracy, and bounds.

Each wraps another noise model, which does the learning. If that gives the covariance Σ_k, the
smoother is handed

    Weighted    D_k Σ_k D_k                      D_k holds the stated relative deviations
    Bounded     F_k Σ_k F_k                      F_k is diagonal, and clips each variance
    Floored     Σ_k + diag(max(floor_k - Σ_k, 0))

The smoothed noise has the mean Σ r and the covariance Σ - Σ N Σ, for the Σ that the smoother was
handed. So a wrapper may have to restate r and N for the model inside. `bounded_method.py` sets the
bounds.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import NoiseModel, NoisePosterior, StudentT
from .._core.algebra import diagonal, outer, row_sums
from .._core.noise.base import State
from .._core.noise.composite import Wrapper
from .._core.noise.smoothed_noise import SmoothedNoise
from .._core.noise.student_t import counted_fraction, improve_tail, tail_score


class Weighted(Wrapper):
    """Each entry's standard deviation is `deviation` times that of the model inside."""

    deviation: Float[Array, "T d"]

    def _outward(self, cov: Float[Array, "*T d d"]) -> Float[Array, "T d d"]:
        return jnp.array(cov, ndmin=3) * outer(self.deviation, self.deviation)

    def _inward(self, state: State, evidence: SmoothedNoise) -> SmoothedNoise:
        """Return D r and D N D, which describe the noise D⁻¹ v of the model inside."""
        return evidence._replace(r=evidence.r * self.deviation, N=self._outward(evidence.N))

    def noise_mean(self, state: State) -> Float[Array, "T d"] | None:
        mean = self.noise.noise_mean(state)
        return None if mean is None else mean * self.deviation

    def posterior(self, state: State, evidence: SmoothedNoise) -> NoisePosterior:
        inner = super().posterior(state, evidence)
        return dataclasses.replace(
            inner, mean=self._outward(inner.mean), effective=self._outward(inner.effective)
        )


class Bounded(Wrapper):
    """Each entry's variance is kept between `floor` and `ceiling`, whatever is learned.

    The correlations are kept. A drifting, heavy-tailed R can explain any signal as noise. Under a
    ceiling it cannot.
    """

    floor: Float[Array, "T d"]
    ceiling: Float[Array, "T d"]

    def _outward(self, cov: Float[Array, "*T d d"]) -> Float[Array, "T d d"]:
        cov = jnp.array(cov, ndmin=3)
        variances = diagonal(cov)
        clipped = jnp.clip(variances, self.floor, self.ceiling)
        factors = jnp.where(clipped == variances, 1, jnp.sqrt(clipped / variances))
        return cov * outer(factors, factors)

    def _inward(self, state: State, evidence: SmoothedNoise) -> SmoothedNoise:
        """Return the same moments of the noise, stated for the covariance before clipping."""
        unclipped = self.noise.covariance(state)
        used = self._outward(unclipped)
        is_clipped = (diagonal(used) != diagonal(jnp.array(unclipped, ndmin=3))).any(axis=-1)
        return evidence.restated(used, unclipped)._replace(clipped=is_clipped)


class BoundedTails(StudentT):
    """Student-t noise inside `Bounded`, with mean-field weights.

    Expectation propagation needs each noise's prediction from all other data. It recovers that by
    taking out the Gaussian that the step was given, which fails once the variance has been clipped.
    Mean-field weights need no such prediction, and the bounds leave little room for their bias.
    With the scale matrix Σ, and d observed entries, the weight of a step is

        u = (ν + d) / (ν + δ),    δ = E[vᵀ Σ⁻¹ v]
    """

    def noise_mean(self, state: State) -> None:
        return None

    def _propagate(self, state: State, evidence: SmoothedNoise) -> tuple[State, SmoothedNoise]:
        """Return the state with new weights and dof, and the evidence for the model inside."""
        fit, freedom = evidence.fit_and_freedom(self.covariance(state))
        d = row_sums(evidence.observed.astype(fit.dtype))
        old_weights = state.weights
        # This is E[vᵀ (Σ / u)⁻¹ v], as the smoother was given Σ / u with the old weights.
        weighted_distance = jnp.maximum(d - row_sums(freedom), 0) + row_sums(fit)
        distance = jnp.where(d > 0, weighted_distance / old_weights, 0)

        if state.tail is not None and not self._holds_dof:
            slope, information = tail_score(state.tail, distance, d)
            state = state._replace(tail=improve_tail(state.tail, slope, information))
        dof = self._current_dof(state)
        weights = (dof + d) / (dof + distance)

        # The model inside is to see the moment c u E[v vᵀ] + (1 - c) Σ, where the fraction c that
        # counts is near 1 but for gross outliers. It computes weight (Σ + Σ (r rᵀ - N) Σ).
        counted = counted_fraction(weights, dof, d)
        moment_weight = counted * weights / old_weights + 1 - counted
        factor = counted * weights / old_weights**2 / moment_weight
        r = evidence.r * jnp.sqrt(factor)[:, None]
        N = evidence.N * factor[:, None, None]
        state = state._replace(weights=weights, precisions=weights)
        return state, evidence._replace(r=r, N=N, weight=moment_weight)


def for_bounds(noise: NoiseModel) -> NoiseModel:
    """Return the noise model in a form that can learn inside `Bounded`.

    A `StudentT` with one weight for each row becomes `BoundedTails`. Any other stays as it is.
    """
    if isinstance(noise, StudentT) and not noise.per_sensor:
        return BoundedTails(noise.noise, noise.dof)  # type: ignore[call-arg]
    return noise


class Floored(Wrapper):
    """Where a variance is below `floor`, an independent noise makes up the difference.

    Independent noises that add up share their r and N, so the evidence needs no restating. The
    model inside learns only from its part of the sum, so a level shift loosens no other step.
    """

    floor: Float[Array, "T d"]

    def _outward(self, cov: Float[Array, "*T d d"]) -> Float[Array, "T d d"]:
        cov = jnp.array(cov, ndmin=3)
        shortfall = jnp.maximum(self.floor - diagonal(cov), 0)
        return cov + shortfall[:, None] * jnp.eye(cov.shape[-1], dtype=cov.dtype)[None]

    def posterior(self, state: State, evidence: SmoothedNoise) -> NoisePosterior:
        # The mean is reported from the effective covariance. The inner mean exceeds that by a
        # factor that counts rows, so it would change with the empty ones.
        inner = super().posterior(state, evidence)
        return dataclasses.replace(inner, mean=self._outward(inner.effective))
