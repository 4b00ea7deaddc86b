"""What is known of measurements that have not been made."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float

from ..algebra import diagonal, outer
from ..noise.posterior import LogSize, NoisePosterior, tail_probability
from ..noise.volatility.prior import Rates, moments_ahead
from ..tracing import loops
from .posterior import States

NODES, DEPTH = 32, 16.0
"""Of the quadrature over the log of each Student-t's weight. A quantile then has five digits."""

FEWEST_DOF = 3
"""Of the doubt about a size, so that a forecast has a variance."""

BEYOND = 0.28
"""Where a log size varies more than those dof allow, this share of the rest goes to the log scale.
A 90% interval is then that of the log-normal size to 7%, up to the variance after a jump."""


class Share(eqx.Module):
    """An independent part of a prediction's error, which in each entry is Student-t."""

    cov: Float[Array, "*T d d"]
    scale: Float[Array, "*T d"]  # squared
    heaviness: Float[Array, "*T d"]  # one over the dof

    @classmethod
    def of(cls, scale: Float[Array, "*T d d"], tails: Array, doubt: Array) -> "Share":
        """Under heavy tails and an uncertain size, each given as one over its dof."""
        factor = jnp.sqrt(
            jnp.array(variance_factor(tails), ndmin=doubt.ndim) * variance_factor(doubt)
        )
        cov = jnp.where(scale == 0, 0, scale * outer(factor, factor))
        return cls(cov, diagonal(scale), jnp.array(tails, ndmin=doubt.ndim) + doubt)


def variance_factor(heaviness: Array) -> Array:
    """A Student-t's variance over its squared scale."""
    finite = heaviness < 0.5
    return jnp.where(finite, 1 / (1 - 2 * jnp.where(finite, heaviness, 0)), jnp.inf)


class Outlook(NamedTuple):
    """A noise after the last row. For each entry, `tails` and `doubt` are one over a dof.

    An inverse gamma variance makes a Gaussian a Student-t, with twice its shape for a dof. So the
    doubt about a size has the same form as heavy tails.
    """

    scale: Float[Array, "*steps d d"]
    tails: Float[Array, " d"]
    doubt: Float[Array, "*steps d"]

    @classmethod
    def of(cls, noise: NoisePosterior, elapsed: Float[Array, " steps"]) -> "Outlook":
        """At these times after the last row. Only that of a `Volatility` has a time axis."""
        scale = noise.effective[-1]
        zeros, dof = jnp.zeros_like(scale[0]), noise.entry_dof
        tails = zeros if noise.tail_dof is None else zeros + 1 / noise.tail_dof
        doubt = zeros if dof is None else 1 / jnp.maximum(dof[-1] - 2 * len(scale), FEWEST_DOF)
        if noise._log_size is None or noise.drift is None:
            return cls(scale, tails, doubt)
        now = jax.tree.map(lambda x: x[-1], noise._log_size)
        is_volatile = now.variance > 0
        median = diagonal(noise.mean[-1]) * jnp.exp(-now.below_mean)
        median_over_scale = jnp.where(is_volatile, median, 1) / jnp.where(
            is_volatile, diagonal(scale), 1
        )
        growth, future_doubt = _size_ahead(now, noise.drift, elapsed)
        roots = jnp.where(is_volatile[None], jnp.sqrt(median_over_scale[None] * growth), 1)
        doubt = jnp.where(is_volatile[None], future_doubt, doubt[None])
        return cls(scale[None] * outer(roots, roots), tails, doubt)


def _size_ahead(
    now: LogSize, drift: Float[Array, " d"], elapsed: Float[Array, " steps"]
) -> tuple[Float[Array, "steps d"], Float[Array, "steps d"]]:
    """The inverse gamma like each future size: its scale over today's median, and 1 / dof.

    The log of an inverse gamma has a variance of about 2 / dof, and lies 1 / dof above its scale.
    """
    transitions = Rates(drift**2, now.jump_rate).over(elapsed[:, None])
    mean, variance = moments_ahead(now.above_typical, now.variance, transitions)
    # Nothing between two bounds varies more than their halves do.
    variance = jnp.minimum(variance, ((now.room_below + now.room_above) / 2)[None] ** 2)
    inverse_dof = jnp.minimum(variance / 2, 1 / FEWEST_DOF)
    beyond = BEYOND * (variance - 2 * inverse_dof)
    return jnp.exp(mean - now.above_typical[None] - inverse_dof + beyond), inverse_dof


class Predictive(eqx.Module):
    """Future measurements. Their noise, its tails and the doubt about its size are all in it.

    Attributes:
        mean: At each step.
    """

    mean: Float[Array, "T ny"]
    _state: Share
    _sensor: Share

    @property
    def _timed_sensor(self) -> Share:
        """With a time axis, of length one if the sensor's noise stays as it is."""
        if self._sensor.scale.ndim == self.mean.ndim:
            return self._sensor
        return jax.tree.map(lambda x: jnp.expand_dims(x, self.mean.ndim - 2), self._sensor)

    @property
    def cov(self) -> Float[Array, "T ny ny"]:
        """At each step. It is infinite under tails of two degrees of freedom or fewer."""
        return self._state.cov + self._timed_sensor.cov

    @property
    def std(self) -> Float[Array, "T ny"]:
        """The standard deviation of each entry."""
        return jnp.sqrt(diagonal(self.cov))

    def interval(self, level: float = 0.9) -> tuple[Float[Array, "T ny"], Float[Array, "T ny"]]:
        """The ends of a central interval for each entry. It is not that of a Gaussian."""
        half_width = _quantile(
            self._state, self._timed_sensor, np.array(tail_probability(level), self.mean.dtype)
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
    parts = jnp.broadcast_arrays(state.scale, state.heaviness, sensor.scale, sensor.heaviness)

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
