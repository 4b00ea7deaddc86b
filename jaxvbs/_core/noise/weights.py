"""The posterior of one step's Student-t weight u, with the states integrated out.

A Student-t noise has the covariance Σ / u, where u is gamma with a mean of 1 and the shape ν / 2.
Say that the smoother or the filter was given Σ / ω for this noise, and returned r and N. Those fix
the likelihood of every other u. For one entry, let n = N Σ / ω be the fraction of its variance that
the data reveal. Under Σ / u, both r and N would be u / D(n) times what they are, where

    D(n) = n ω + (1 - n) u.

For more entries, the spectrum of N Σ / ω is replaced by the one point that keeps the likelihood's
first two derivatives. There is one such point n for the determinant, and one m for the error:

    log p(y | u) = (d log(u / D(n)) - s u / D(m)) / 2 + constant.

`WeightLikelihood` holds d, n, m and s. For one entry this likelihood is exact.

Integrals over u are sums over evenly spaced nodes in t = log u. `prior_reach` gives their range
under the prior alone, and `quadrature_range` under the posterior.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..algebra import diagonal, dot

STIRLING_SHIFT = 8
"""log Γ(a) is found from Stirling's series at a plus this, where three terms leave under 3e-10."""


class WeightLikelihood(NamedTuple):
    """The likelihood of u, in the module's symbols. All the fields have the same shape."""

    weight: Array  # ω, the weight that the smoother was given
    d: Array  # the effective count of entries, which is 0 at a step that is not informed
    revealed: Array  # n, the fraction of their variance that the data explain
    revealed_along: Array  # m, that fraction in the direction of the error
    surprise: Array  # s, the squared error of the prediction from all other data, standardised

    @classmethod
    def of(cls, weight: Array, moments: Float[Array, "4 ..."]) -> "WeightLikelihood":
        """Return the likelihood from the `spectral_moments` of a noise that had this weight."""
        trace, trace_of_square, fit, revealed_fit = moments
        eps = float(jnp.finfo(trace.dtype).eps)

        def fraction(numerator: Array, denominator: Array) -> Array:
            # It is kept strictly between 0 and 1, so that neither term of D vanishes.
            quotient = numerator / jnp.where(denominator > eps**2, denominator, 1)
            return jnp.clip(quotient, eps, 1 - 4 * eps)

        revealed = fraction(trace_of_square, trace)
        # An error of zero has no direction. The terms in eps then make m equal to n.
        revealed_along = fraction(revealed_fit + eps * revealed * trace, fit + eps * trace)
        d = jnp.maximum(trace, 0) / revealed
        return cls(weight, d, revealed, revealed_along, surprise=fit / revealed_along)

    def divisor(self, n: Array, u: Array) -> Array:
        """Return D(n) = n ω + (1 - n) u."""
        return n * self.weight + (1 - n) * u


def spectral_moments(
    r: Float[Array, " d"], N: Float[Array, "d d"], cov: Float[Array, "d d"]
) -> Float[Array, " 4"]:
    """Return tr(N Σ), tr((N Σ)²), rᵀ Σ r and rᵀ Σ N Σ r, for one step that was given Σ = `cov`.

    In the module's symbols these are d n, d n², s m and s m².
    """
    M = dot(N, cov)
    mean = dot(cov, r)
    terms = [diagonal(M), (M * M.T).sum(axis=1), r * mean, mean * dot(N, mean)]
    return jnp.stack(terms).sum(axis=1)


def log_posterior(likelihood: WeightLikelihood, dof: Array, t: Array, u: Array) -> Array:
    """Return the log-density of t = log u given the data, up to a constant.

    The caller gives both t and u, which saves an exponential at each node.
    """
    determinant_term = likelihood.d * (t - jnp.log(likelihood.divisor(likelihood.revealed, u)))
    without_error = dof * (t - u + 1) + determinant_term
    error_term = likelihood.surprise * u / likelihood.divisor(likelihood.revealed_along, u)
    return (without_error - error_term) / 2


def log_weight_density(t: Array, dof: Array) -> Array:
    """Return the log-density of t = log u, for a gamma u with a mean of 1 and the shape dof / 2."""
    return dof / 2 * (t - jnp.expm1(t)) + _log_normaliser(dof / 2)


def log_t_density(distance: Array, d: Array, dof: Array) -> Array:
    """Return the log-density of a standard d-variate t, at a squared distance from its centre.

    It is arranged so that no digits cancel as the dof grow, and the density becomes Gaussian.
    """
    half_dof = dof / 2
    half_d = d / 2
    normalisers = _log_normaliser(half_dof) - _log_normaliser(half_dof + half_d)
    constant = normalisers - half_d * (1 + math.log(2 * math.pi))
    exponent = half_dof + half_d
    return constant + exponent * (jnp.log1p(half_d / half_dof) - jnp.log1p(distance / dof))


def _log_normaliser(a: Array) -> Array:
    """Return a log a - a - log Γ(a), with no difference of large terms.

    Stirling's series gives Γ(z) at z = a + STIRLING_SHIFT, and Γ(z) = a (a + 1) … (z - 1) Γ(a).
    """
    z = a + STIRLING_SHIFT
    series = (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z
    rising_product = math.prod((a + i) / z for i in range(STIRLING_SHIFT))
    log_factors = jnp.log(rising_product * jnp.sqrt(z / (2 * math.pi)))
    return log_factors + STIRLING_SHIFT - a * jnp.log1p(STIRLING_SHIFT / a) - series


def prior_reach(fall: Array) -> tuple[Array, Array]:
    """Return how far a quadrature over t = log u must reach to the left and to the right of t = 0.

    The prior's log-density lies (eᵗ - 1 - t) ν / 2 below its peak at t = 0. It has dropped by a
    given depth where

        eᵗ - 1 - t = fall,    fall = 2 depth / ν.

    The results approximate the sizes of the two roots. Both are √(2 fall) for a small fall, where
    the prior is nearly Gaussian. For a large one the left grows in proportion to the fall, and the
    right as its log.
    """
    left = jnp.sqrt(2 * fall + 0.75 * fall**2)
    right = jnp.log1p(fall + jnp.sqrt(2 * fall))
    return left, right


def quadrature_range(
    likelihood: WeightLikelihood, dof: Array, depth: float
) -> tuple[Array, Array, Array]:
    """Return the ends of a range for the quadrature over t = log u, and the peak `log_posterior`.

    The range is about that in which the log-density is within `depth` of its peak. A large error
    may be put down to the noise or to the state, so there may be two modes, one at a small u and
    one near 1. The range covers both, and extends beyond them as far as the prior does beyond its
    own mode. A mode that lies more than `depth` below the other is left out.
    """

    def towards_mode(u: Array) -> Array:
        """Take one step of the fixed-point iteration for a zero of the log-density's slope."""
        omega = likelihood.weight
        n = likelihood.revealed
        m = likelihood.revealed_along
        inverse_divisor = 1 / likelihood.divisor(m, u)
        revealed_at_u = n * omega / likelihood.divisor(n, u)
        count = dof + likelihood.d * revealed_at_u
        return count / (dof + likelihood.surprise * m * omega * inverse_divisor**2)

    # The barriers keep XLA from computing these values anew in each expression that uses them.
    starts = [jnp.zeros_like(likelihood.d), jnp.ones_like(likelihood.d)]
    modes = [towards_mode(towards_mode(u)) for u in starts]
    low_u, high_u = lax.optimization_barrier(modes)
    low_t, high_t = lax.optimization_barrier([jnp.log(low_u), jnp.log(high_u)])
    low_height = log_posterior(likelihood, dof, low_t, low_u)
    high_height = log_posterior(likelihood, dof, high_t, high_u)
    low_height, high_height = lax.optimization_barrier((low_height, high_height))

    lead_of_low = low_height - high_height
    distance = high_t - low_t
    left, right = prior_reach(2 * depth / dof)
    # A mode that is left out slides over to the other, so that the range is smooth in the data.
    first_mode = low_t + distance * _smooth_step(-lead_of_low - depth)
    last_mode = high_t - distance * _smooth_step(lead_of_low - depth)
    low = first_mode - left
    high = last_mode + right
    return low, high, lax.stop_gradient(jnp.maximum(low_height, high_height))


def _smooth_step(x: Array) -> Array:
    """Return a value that rises smoothly from 0 to 1 as x passes zero."""
    return (1 + x / jnp.sqrt(1 + x * x)) / 2
