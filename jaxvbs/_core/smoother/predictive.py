"""What is known of measurements that have not been made."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float

from .. import loops
from ..algebra import diagonal, outer
from ..noise.posterior import NoisePosterior, tail_probability
from .posterior import States

NODES, DEPTH = 32, 16.0
"""Of the quadrature over the log of each Student-t's weight. A quantile then has five digits."""


class Share(eqx.Module):
    """An independent part of a prediction's error, which in each entry is Student-t."""

    cov: Float[Array, "*T d d"]
    scale: Float[Array, "*T d"]  # squared
    heaviness: Float[Array, "*T d"]  # one over the dof

    @classmethod
    def of(cls, scale: Float[Array, "*T d d"], tails: Array, doubt: Array) -> "Share":
        """Under heavy tails and an uncertain size, each given as one over its dof."""
        factor = jnp.sqrt(variance_factor(tails) * variance_factor(doubt))
        cov = jnp.where(scale == 0, 0, scale * outer(factor, factor))
        return cls(cov, diagonal(scale), tails + doubt)


def variance_factor(heaviness: Array) -> Array:
    """A Student-t's variance over its squared scale."""
    finite = heaviness < 0.5
    return jnp.where(finite, 1 / (1 - 2 * jnp.where(finite, heaviness, 0)), jnp.inf)


def last_noise(noise: NoisePosterior) -> tuple[Float[Array, "d d"], Array, Array]:
    """Its scale matrix, and for each entry one over the dof of its tails and of its size."""
    scale = noise.effective[-1]
    zeros, dof = jnp.zeros_like(scale[0]), noise.entry_dof
    tails = zeros if noise.tail_dof is None else zeros + 1 / noise.tail_dof
    # An inverse gamma variance makes a Gaussian a Student-t, with twice its shape for a dof.
    return scale, tails, zeros if dof is None else 1 / jnp.maximum(dof[-1] - 2 * len(scale), 3)


class Predictive(eqx.Module):
    """Future measurements. Their noise, its tails and the doubt about its size are all in it.

    Attributes:
        mean: At each step.
    """

    mean: Float[Array, "T ny"]
    _state: Share
    _sensor: Share

    @property
    def cov(self) -> Float[Array, "T ny ny"]:
        """At each step. It is infinite under tails of two degrees of freedom or fewer."""
        return self._state.cov + self._sensor.cov[..., None, :, :]

    @property
    def std(self) -> Float[Array, "T ny"]:
        """The standard deviation of each entry."""
        return jnp.sqrt(diagonal(self.cov))

    def interval(self, level: float = 0.9) -> tuple[Float[Array, "T ny"], Float[Array, "T ny"]]:
        """The ends of a central interval for each entry. It is not that of a Gaussian."""
        half_width = _quantile(
            self._state, self._sensor, np.array(tail_probability(level), self.mean.dtype)
        )
        return self.mean - half_width, self.mean + half_width

    def __repr__(self) -> str:
        return f"Predictive(mean of shape {jnp.shape(self.mean)})"


class Forecast(States):
    """The states after the last row, and the measurements that they would give.

    Attributes:
        mean: Of the states, at each step.
        cov: Of the states, at each step.
    """

    _y: Predictive | None
    _why_not: str = eqx.field(static=True, default="")

    @property
    def y(self) -> Predictive:
        """The measurements."""
        if self._y is None:
            raise ValueError(self._why_not)
        return self._y

    def __repr__(self) -> str:
        return f"Forecast(mean of shape {jnp.shape(self.mean)})"


@jax.jit
def _quantile(state: Share, sensor: Share, tail: Array) -> Array:
    """Of their sum, which is a mixture of Gaussians, by Newton's method in the logs."""
    sensor_parts = (x[..., None, :] for x in (sensor.scale, sensor.heaviness))
    parts = jnp.broadcast_arrays(state.scale, state.heaviness, *sensor_parts)

    def one(parts: list[Array]) -> Array:
        (a, p), (b, q) = _mixture(*parts[:2]), _mixture(*parts[2:])
        roots, weights = lax.rsqrt(2 * (a[:, None] + b[None])), outer(p, q)

        def refine(_: int, z: Array) -> Array:
            beyond = jnp.sum(weights * erfc(z * roots)) / 2
            slope = jnp.sum(weights * z * roots * jnp.exp(-((z * roots) ** 2))) / np.pi**0.5
            return z * jnp.exp(jnp.clip(jnp.log(beyond / tail) * beyond / slope, -1, 1))

        gaussian = -ndtri(tail) * jnp.sqrt(parts[0] + parts[2])
        return loops.fori_loop(10, refine, gaussian)

    return lax.map(one, [part.ravel() for part in parts]).reshape(parts[0].shape)


def _mixture(scale: Array, heaviness: Array) -> tuple[Array, Array]:
    """The variances and probabilities of Gaussians that make up a Student-t."""
    heaviness = jnp.maximum(heaviness, jnp.finfo(scale.dtype).eps ** 0.7)
    fall = 2 * DEPTH * heaviness
    left, right = jnp.sqrt(2 * fall + 0.75 * fall**2), jnp.log1p(fall + jnp.sqrt(2 * fall))
    t = (left + right) * np.linspace(0, 1, NODES, dtype=scale.dtype) - left
    p = jnp.exp((t - jnp.expm1(t)) / (2 * heaviness))
    return scale * jnp.exp(-t), p / p.sum()
