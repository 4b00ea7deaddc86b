"""The posterior of a Student-t weight u, with the states integrated out.

A noise of covariance Σ / u has been given Σ / ω. Whatever the smoother or the filter then says of
it fixes the likelihood of every other u. That is exact for one entry. For more, the spectrum of
N Σ is replaced by the one point that keeps the likelihood's first two derivatives.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..algebra import diagonal, dot


class WeightLikelihood(NamedTuple):
    """Of u. With D(n) = n ω + (1 - n) u, its log is

    (d log(u / D(revealed)) - surprise u / D(along)) / 2.
    """

    weight: Array  # ω
    d: Array  # the effective count of entries
    revealed: Array  # the fraction of their variance that the data explain
    along: Array  # the same, in the direction of the error
    surprise: Array  # the squared error of the prediction from all other data, standardised

    @classmethod
    def of(cls, weight: Array, moments: Float[Array, "4 ..."]) -> "WeightLikelihood":
        """From `spectral_moments`."""
        trace, squares, fit, fit_along = moments
        eps = float(jnp.finfo(trace.dtype).eps)

        def fraction(a: Array, b: Array) -> Array:
            return jnp.clip(a / jnp.where(b > eps**2, b, 1), eps, 1 - 4 * eps)

        revealed = fraction(squares, trace)
        along = fraction(fit_along + eps * revealed * trace, fit + eps * trace)
        return cls(weight, jnp.maximum(trace, 0) / revealed, revealed, along, fit / along)

    def divisor(self, n: Array, u: Array) -> Array:
        return n * self.weight + (1 - n) * u


def spectral_moments(r: Array, N: Array, cov: Array) -> Float[Array, " 4"]:
    """Of one step, whose noise has the mean cov r and the covariance cov - cov N cov."""
    M, mean = dot(N, cov), dot(cov, r)
    terms = diagonal(M), (M * M.T).sum(axis=1), r * mean, mean * dot(N, mean)
    return jnp.stack(terms).sum(axis=1)


def log_weight_density(t: Array, dof: Array) -> Array:
    """The density of t = log u, where u is gamma with a mean of 1 and the shape dof / 2."""
    return dof / 2 * (t - jnp.expm1(t)) + _log_normaliser(dof / 2)


def log_t_density(distance: Array, d: Array, dof: Array) -> Array:
    """Of a standard d-variate t, at a squared distance from its centre."""
    x, a = dof / 2, d / 2
    constant = _log_normaliser(x) - _log_normaliser(x + a) - a * (1 + math.log(2 * math.pi))
    return constant + (x + a) * (jnp.log1p(a / x) - jnp.log1p(distance / dof))


def _log_normaliser(a: Array) -> Array:
    """a log a - a - log Γ(a), by Stirling's series at a + 8, so that nothing cancels."""
    z = a + 8
    remainder = (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z
    passed = math.prod((a + i) / z for i in range(8))
    return jnp.log(passed * jnp.sqrt(z / (2 * math.pi))) + 8 - a * jnp.log1p(8 / a) - remainder


def span(like: WeightLikelihood, dof: Array, depth: float) -> tuple[Array, Array, Array]:
    """The range of log u in which its log-density is within `depth` of its peak, and that peak.

    The error may be put down to the state or to the noise, so there may be two modes.
    """

    def towards_mode(u: Array) -> Array:
        inverse = 1 / like.divisor(like.along, u)
        n = like.revealed * like.weight / like.divisor(like.revealed, u)
        return (dof + like.d * n) / (dof + like.surprise * like.along * like.weight * inverse**2)

    starts = jnp.zeros_like(like.d), jnp.ones_like(like.d)
    ends = lax.optimization_barrier([towards_mode(towards_mode(u)) for u in starts])
    low, high = lax.optimization_barrier([jnp.log(u) for u in ends])
    heights = log_density(like, dof, low, ends[0]), log_density(like, dof, high, ends[1])
    heights = lax.optimization_barrier(heights)
    lead, apart = heights[0] - heights[1], high - low
    # A gamma's log-density falls as exp(t) to the right, and as t to the left.
    fall = 2 * depth / dof
    left, right = jnp.sqrt(2 * fall + 0.75 * fall**2), jnp.log1p(fall + jnp.sqrt(2 * fall))
    low, high = low + apart * _step(-lead - depth), high - apart * _step(lead - depth)
    return low - left, high + right, lax.stop_gradient(jnp.maximum(*heights))


def log_density(like: WeightLikelihood, dof: Array, t: Array, u: Array) -> Array:
    """Of t = log u given the data, up to a constant."""
    size = like.d * (t - jnp.log(like.divisor(like.revealed, u)))
    return (dof * (t - u + 1) + size - like.surprise * u / like.divisor(like.along, u)) / 2


def _step(x: Array) -> Array:
    """Smoothly from 0 to 1."""
    return (1 + x / jnp.sqrt(1 + x * x)) / 2
