"""The Gaussian *site* that stands in for one step's Student-t noise in expectation propagation.

A noise w has the covariance Σ / u, with a gamma weight u and ν degrees of freedom. Let ω be the
site's current weight, and r and N what the disturbance smoother would return under N(0, Σ / ω), so
that w has the posterior mean Σ r / ω. As in `weights.py`, four numbers sum up r and N:

    d    the effective count of w's entries, which is 0 if y says nothing of w;
    n    the fraction of their variance that y reveals, so that d n = tr(N Σ) / ω;
    m    that fraction in the direction of r;
    s    the *surprise*, a squared standardised error, so that s m = rᵀ Σ r / ω.

Let D(n) = n ω + (1 - n) u, a = 1 / D(n) and b = 1 / D(m). Under the weight u in the place of ω,

    r(u) = u b r,    N(u) = u a N,    E[w | u, y] = b Σ r.

That is exact for one entry, and an approximation for more.

The *tilted* distribution, in which this step's noise is Student-t and every other is its site, is
the mixture of these Gaussians over the posterior of u. `tilted` takes its moments by quadrature:

    E[w | y]      = E[b] Σ r
    E[u w wᵀ | y] = Σ + Σ (E[u b²] r rᵀ - E[a] N) Σ
    its N         = E[u a] N - Var(u b) r rᵀ

Two numbers then describe the site. Its *weight* is the u under which a Gaussian noise of zero mean
would have the same posterior mean. Its *precision* is the u under which it would have the same
posterior variance. `next_sites` limits both, so that the sweeps converge. `student_t.py` gives
the site the covariance Σ / precision, and the mean that keeps E[w | y].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..tracing import loops
from .weights import WeightLikelihood, log_posterior, log_weight_density, quadrature_range

NODES = 8
"""The count of nodes in the quadrature over log u.

Around one mode they lie about its width apart, which gives nearly three digits.
"""

DEPTH = 8
"""The nodes cover the range in which the log-density is within this of its peak.

For a Gaussian that is four standard deviations to each side.
"""

EXPONENT_LIMIT = 60
"""A node's log-density, less the peak, is clipped to ± this, so that float32 can hold the sums."""

LEAST_PRECISION = 0.25
"""The floor on a site's precision, as a fraction of its weight.

An outlier's exact precision is negative, and near zero the sweeps cycle. In random models with
heavy tails in Q, 4% did with no floor, 0.4% with a floor of 0.15, and none with this one.
"""

FLOOR_SOFTNESS = 0.05
"""The width over which the floor's corner is rounded. More is smoother, and adds more bias."""

MOST_TAKEN_BACK = 0.2
"""To make up for the floor, the precisions change by at most this fraction."""

EXTRA_REACH = 2.0
"""How much further than a mean-field update a log weight may move in one sweep."""


class Tilted(NamedTuple):
    """The moments of the tilted distribution, for each step, or for each step and entry."""

    weight: Array  # the u under which a Gaussian noise has the same posterior mean
    precision: Array  # the u under which it has the same posterior variance, which may be negative
    gain: Array  # the tilted distribution's N, as a factor on the given N
    fit: Array  # E[u b²], the factor on r rᵀ in E[u w wᵀ | y]
    freedom: Array  # E[a], the factor on N in E[u w wᵀ | y]
    dof_slope: Array  # the slope of the log-likelihood in the dof


def tilted(likelihood: WeightLikelihood, dof: Array) -> Tilted:
    """Return the moments of each step's tilted distribution, by the midpoint rule in t = log u."""
    omega, d, n, m, surprise = likelihood
    low, high, peak = quadrature_range(likelihood, dof, DEPTH)
    spacing = (high - low) / NODES
    growth = jnp.exp(spacing)

    def add_node(
        carry: tuple[Array, Array, list[Array]], _: None
    ) -> tuple[tuple[Array, Array, list[Array]], None]:
        t, u, sums = carry
        log_density = log_posterior(likelihood, dof, t, u) - peak
        density = jnp.exp(jnp.clip(log_density, -EXPONENT_LIMIT, EXPONENT_LIMIT))
        density = lax.optimization_barrier(density)  # or XLA would compute it anew for each sum
        a = 1 / likelihood.divisor(n, u)
        b = 1 / likelihood.divisor(m, u)

        # The slope in the dof is the posterior mean of the prior's, (t - u + 1) / 2 + constant.
        # Integration by parts shows that 1 + t ∂ log p(t | y) / ∂t has a mean of zero. A multiple
        # of it is subtracted, as that cancels the quadrature's error. The slope of log p(y | u) in
        # t is ω / 2 times `pull_of_data`.
        pull_of_data = d * n * a - surprise * m * u * b * b
        prior_score = t - u + 1
        zero_mean_term = 1 + t * (dof * (1 - u) + omega * pull_of_data) / 2
        score = prior_score - zero_mean_term / dof

        terms = [1, b, u * b, (u * b) ** 2, u * b * b, a, u * a, score]
        next_t = t + spacing
        next_u = u * growth
        next_sums = [total + density * term for total, term in zip(sums, terms, strict=True)]
        return (next_t, next_u, next_sums), None

    first_t = low + spacing / 2
    first_u = jnp.exp(first_t)
    zeros = [jnp.zeros_like(first_t)] * 8  # one for each of the terms
    (_, _, (mass, *sums)), _ = loops.scan(add_node, (first_t, first_u, zeros), length=NODES)
    E_b, E_ub, E_uubb, E_ubb, E_a, E_ua, E_score = (total / mass for total in sums)

    # The mixture's N is less than its components', by the variance of their r. That loss is
    # stated as a factor on N, with the same trace against Σ.
    variance_ub = jnp.maximum(E_uubb - E_ub**2, 0)
    lost = surprise * m * variance_ub / (jnp.where(d > 0, d, 1) * n)
    # This solves u / D(n) = E[u a] - lost for u, with no difference that could cancel.
    precision = (E_ua - lost) / (E_a + lost / n * (1 - n) / omega)
    # The constant is the slope of the prior's normaliser, and so that of its log-density at t = 0.
    dof_slope = E_score / 2 + jax.grad(log_weight_density, argnums=1)(0 * dof, dof)
    return Tilted(
        weight=E_ub / E_b,
        precision=precision,
        gain=E_ua - lost,
        fit=E_ubb,
        freedom=E_a,
        dof_slope=dof_slope,
    )


def next_sites(likelihood: WeightLikelihood, target: Tilted, dof: Array) -> tuple[Array, Array]:
    """Return the sites' next weights and precisions, on the way to those of `target`.

    Both are 1 where y says nothing of the noise, so that d = 0.
    """
    precision_ratio = _precision_over_weight(likelihood, target)
    weights = _limited_weights(likelihood, target, dof)
    return (
        jnp.where(likelihood.d > 0, weights, 1),
        jnp.where(likelihood.d > 0, weights * precision_ratio, 1),
    )


def _precision_over_weight(likelihood: WeightLikelihood, target: Tilted) -> Array:
    """Return the ratio of each site's precision to its weight, with a floor of `LEAST_PRECISION`.

    The floor adds information, tr(N Σ), which would bias R if these are the sites of Q, and the
    reverse. So one factor on the precisions of all steps takes that information back, to first
    order. That factor may leave a ratio below the floor.
    """
    n = likelihood.revealed
    above_floor = target.precision / target.weight - LEAST_PRECISION
    ratio = LEAST_PRECISION + (above_floor + jnp.sqrt(above_floor**2 + FLOOR_SOFTNESS**2)) / 2

    # The factor on N under the floored precision. Its slope in the log of that precision is
    # gain (1 - (1 - n) gain).
    gain = ratio * target.weight / likelihood.divisor(n, ratio * target.weight)
    information = likelihood.d * n * likelihood.weight
    added = jnp.sum(information * (gain - target.gain), axis=0, keepdims=True)
    slope = jnp.sum(information * gain * (1 - (1 - n) * gain), axis=0, keepdims=True)
    # The 1 keeps the quotient small where the whole series holds little information.
    return ratio * (1 - softly_limited(added / (slope + 1), MOST_TAKEN_BACK))


def _limited_weights(likelihood: WeightLikelihood, target: Tilted, dof: Array) -> Array:
    """Return the weights after a step towards those of `target`, which is limited in the log.

    Where each step reveals little, many steps could lower their weights at once to explain the same
    jump in y, and all raise them again in the next sweep. So a log weight moves at most
    `EXTRA_REACH` further than in the update

        u = (ν + d) / (ν + q / ω),    q = s m² + d (1 - n).

    That is the mean-field update, whose q is s m + d (1 - n), with one more factor m on s.
    """
    omega, d, n, m, surprise = likelihood
    q = surprise * m**2 + d * (1 - n)
    reach = EXTRA_REACH + jnp.abs(jnp.log((dof * omega + q) / (dof + d)))
    return omega * jnp.exp(softly_limited(jnp.log(target.weight / omega), reach))


def softly_limited(step: Array, reach: Array | float) -> Array:
    """Return the step, smoothly limited to ±`reach`. A much shorter step stays as it is."""
    return step * lax.rsqrt(1 + (step / reach) ** 2)
