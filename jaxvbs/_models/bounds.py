"""What a ready model knows of its noise before the sweeps: a stated accuracy, and bounds."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import NoiseModel, NoisePosterior, StudentT
from .._core.algebra import diagonal, outer, row_sums
from .._core.noise.base import State
from .._core.noise.composite import Wrapper
from .._core.noise.smoothed_noise import SmoothedNoise
from .._core.noise.student_t import improve_tail, own_part, tail_score


class Weighted(Wrapper):
    """Each entry's standard deviation is `deviation` times that of the model inside."""

    deviation: Float[Array, "T d"]

    def _outward(self, cov: Array) -> Float[Array, "T d d"]:
        return jnp.array(cov, ndmin=3) * outer(self.deviation, self.deviation)

    def _inward(self, state: State, evidence: SmoothedNoise) -> SmoothedNoise:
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

    A drifting, heavy-tailed R can explain any signal as noise. Under a ceiling it cannot.
    """

    floor: Float[Array, "T d"]
    ceiling: Float[Array, "T d"]

    def _outward(self, cov: Array) -> Float[Array, "T d d"]:
        cov = jnp.array(cov, ndmin=3)
        variance = diagonal(cov)
        clipped = jnp.clip(variance, self.floor, self.ceiling)
        factor = jnp.where(clipped == variance, 1, jnp.sqrt(clipped / variance))
        return cov * outer(factor, factor)

    def _inward(self, state: State, evidence: SmoothedNoise) -> SmoothedNoise:
        cov = self.noise.covariance(state)
        used = self._outward(cov)
        clipped = (diagonal(used) != diagonal(jnp.array(cov, ndmin=3))).any(axis=-1)
        return evidence.restated(used, cov)._replace(clipped=clipped)


class BoundedTails(StudentT):
    """The tails inside `Bounded`, with mean-field weights.

    A clipped variance is not the site that was asked for, so the prediction from the other data
    cannot be recovered. The bounds leave the weights little room for their bias.
    """

    def noise_mean(self, state: State) -> None:
        return None

    def _propagate(self, state: State, evidence: SmoothedNoise) -> tuple[State, SmoothedNoise]:
        fit, freedom = evidence.fit_and_freedom(self.covariance(state))
        d, old = row_sums(evidence.observed.astype(fit.dtype)), state.weights
        squares = jnp.maximum(d - row_sums(freedom), 0) + row_sums(fit)
        distance = jnp.where(d > 0, squares / old, 0)
        if state.tail is not None and not self._holds_dof:
            state = state._replace(
                tail=improve_tail(state.tail, *tail_score(state.tail, distance, d))
            )
        dof = self._current_dof(state)
        weights = (dof + d) / (dof + distance)
        own = own_part(weights, dof, d)
        total = own * weights / old + 1 - own
        factor = own * weights / old**2 / total
        r, N = evidence.r * jnp.sqrt(factor)[:, None], evidence.N * factor[:, None, None]
        state = state._replace(weights=weights, precisions=weights)
        return state, evidence._replace(r=r, N=N, weight=total)


def for_bounds(noise: NoiseModel) -> NoiseModel:
    """The noise model as it can learn inside `Bounded`."""
    if isinstance(noise, StudentT) and not noise.per_sensor:
        return BoundedTails(noise.noise, noise.dof)  # type: ignore[call-arg]
    return noise


class Floored(Wrapper):
    """Where a variance is below `floor`, an independent noise makes up the rest.

    The model inside learns only from its own part, so a level shift loosens no other step.
    """

    floor: Float[Array, "T d"]

    def _outward(self, cov: Array) -> Float[Array, "T d d"]:
        cov = jnp.array(cov, ndmin=3)
        rest = jnp.maximum(self.floor - diagonal(cov), 0)
        return cov + rest[:, None] * jnp.eye(cov.shape[-1], dtype=cov.dtype)[None]

    def posterior(self, state: State, evidence: SmoothedNoise) -> NoisePosterior:
        # The inner mean exceeds this by a factor that counts rows, the empty ones included.
        inner = super().posterior(state, evidence)
        return dataclasses.replace(inner, mean=self._outward(inner.effective))
