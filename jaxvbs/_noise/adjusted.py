"""What a ready model knows of its noise before the sweeps, as wrappers around the noise models."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._algebra import diagonal, dot, inverse, outer
from .._time_axis import each_step
from .base import State
from .evidence import Evidence
from .posterior import NoisePosterior
from .wrapper import Wrapper

SHARP = 3
"""In standard deviations: a turn beyond this is a manoeuvre."""


class Weighted(Wrapper):
    """Each entry's standard deviation is `deviation` times that of the model inside."""

    deviation: Float[Array, "T d"]

    def _outward(self, cov: Array) -> Float[Array, "T d d"]:
        return jnp.array(cov, ndmin=3) * outer(self.deviation, self.deviation)

    def _inward(self, state: State, evidence: Evidence) -> Evidence:
        return evidence._replace(r=evidence.r * self.deviation, N=self._outward(evidence.N))

    def posterior(self, state: State, evidence: Evidence) -> NoisePosterior:
        inner = super().posterior(state, evidence)
        return dataclasses.replace(
            inner, mean=self._outward(inner.mean), effective=self._outward(inner.effective)
        )

    def _suspect(self, state: State, excess: Array) -> State:
        return self.noise._suspect(state, excess / self.deviation**2)


class Bounded(Wrapper):
    """Each entry's variance is kept between `floor` and `ceiling`, whatever is learned.

    A drifting, heavy-tailed R can explain any signal as noise. Under a ceiling it cannot.
    """

    floor: Float[Array, "T d"]
    ceiling: Float[Array, "T d"]
    suspected: Float[Array, "T d"]  # the variance that likely outliers start with
    final_floor: Float[Array, "T d"]

    def init(self, steps: int) -> State:
        return self.noise._suspect(self.noise.init(steps), self.suspected)

    def _outward(self, cov: Array) -> Float[Array, "T d d"]:
        return _clipped(cov, self.floor, self.ceiling)

    def _final(self, state: State, evidence: Evidence) -> Float[Array, "T d d"]:
        ceiling = jnp.maximum(self.ceiling, self.final_floor)
        return _clipped(self.noise.covariance(state), self.final_floor, ceiling)

    def _inward(self, state: State, evidence: Evidence) -> Evidence:
        """The same moments of the noise, stated for the covariance that was not clipped."""

        def restate(inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            cov, used, r, N = inputs
            precision = inverse(cov)
            # Exactly zero where nothing was clipped, however ill-conditioned the covariance.
            cut = dot(precision, cov - used)
            M = jnp.eye(len(r), dtype=r.dtype) - cut
            return dot(M, r), dot(cut, precision) + dot(M, N, M.T)

        cov = jnp.broadcast_to(self.noise.covariance(state), evidence.N.shape)
        r, N = each_step(restate, (cov, self._outward(cov), evidence.r, evidence.N))
        return evidence._replace(r=r, N=N)


def _clipped(cov: Float[Array, "*T d d"], floor: Array, ceiling: Array) -> Float[Array, "T d d"]:
    cov = jnp.array(cov, ndmin=3)
    variance = diagonal(cov)
    clipped = jnp.clip(variance, floor, ceiling)
    factor = jnp.where(clipped == variance, 1, jnp.sqrt(clipped / variance))
    return cov * outer(factor, factor)


class Agile(Wrapper):
    """Process noise for a track that may leap or turn sharply, with one block for each axis.

    Attributes:
        least: A variance that is always added, as part of the noise.
        leaps: Variances that are added as events beside it.
        spans: For each transition, the count of the axis' measurements up to its start.
        turning: Where a sharp turn is believed.
    """

    least: Float[Array, " d"]
    leaps: Float[Array, "T d"]
    spans: Int[Array, "T axes"]
    turning: Bool[Array, "T axes"]

    def _outward(self, cov: Array) -> Float[Array, "T d d"]:
        return _added(cov, self.least[None] + self.leaps)

    def _final(self, state: State, evidence: Evidence) -> Float[Array, "T d d"]:
        """Loosened where the track had to turn far more sharply than its noise expects.

        Done once and not learned from, this can only bring the track nearer to the data.
        """
        cov, (steps, axes) = self.covariance(state), self.spans.shape

        def between_measurements(entries: Array, spans: Array) -> Array:
            return jax.ops.segment_sum(entries.sum(axis=1), spans, steps + 1)[spans]

        fit, freedom = (
            jax.vmap(between_measurements, 1, 1)(entries.reshape(steps, axes, -1), self.spans)
            for entries in evidence.fit_and_freedom(cov)
        )
        surprise = jnp.where(freedom > 0, fit / jnp.where(freedom > 0, freedom, 1), 0) / SHARP**2
        factor = jnp.repeat(jnp.maximum(surprise * self.turning, 1), cov.shape[-1] // axes, axis=1)
        return cov * outer(factor, factor)

    def posterior(self, state: State, evidence: Evidence) -> NoisePosterior:
        # The inner mean exceeds this by a factor that counts rows, the empty ones included.
        inner = super().posterior(state, evidence)
        return dataclasses.replace(inner, mean=_added(inner.effective, self.least[None]))


def _added(cov: Float[Array, "*T d d"], variances: Float[Array, "#T d"]) -> Float[Array, "T d d"]:
    identity = jnp.eye(cov.shape[-1], dtype=cov.dtype)
    return jnp.array(cov, ndmin=3) + variances[:, None] * identity[None]


class Dialled(Wrapper):
    """In the last pass, and only there, the covariance is multiplied by `dial`."""

    dial: Float[Array, ""]

    def _final(self, state: State, evidence: Evidence) -> Float[Array, "*T d d"]:
        return self.dial * self.noise._final(state, evidence)
