"""The Gaussian that stands in for a step's Student-t noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..tracing import loops
from .weights import WeightLikelihood, log_density, log_weight_density, span

NODES = 8
"""Around one mode they lie about its width apart, which gives nearly three digits."""

LEAST_PRECISION = 0.25
"""Of a site's weight. An outlier's exact precision is negative, and near zero the sweeps cycle: in
random models with heavy tails in Q, 4% did with no floor, 0.4% at 0.15, and none at this."""

REACH = 2.0
"""How much further than the mean-field update a log weight may move in one sweep."""


class Tilted(NamedTuple):
    """What the posterior of each step's u implies."""

    weight: Array  # the one under which a Gaussian noise has the same posterior mean
    precision: Array  # the one under which it has the same posterior variance
    gain: Array  # the factor on N that gives the posterior's
    fit: Array  # the factors on r rᵀ and on N that give E[u w wᵀ]
    freedom: Array
    slope: Array  # of the log-likelihood in the dof


def tilted(like: WeightLikelihood, dof: Array) -> Tilted:
    low, high, peak = span(like, dof, NODES)
    spacing = (high - low) / NODES
    growth = jnp.exp(spacing)

    def add(carry: tuple, _: None) -> tuple[tuple, None]:
        t, u, sums = carry
        p = jnp.exp(jnp.clip(log_density(like, dof, t, u) - peak, -60, 60))
        p = lax.optimization_barrier(p)  # or XLA would compute it anew for each sum
        # Given u, N is u a times what it was, and r is u b times.
        a, b = (1 / like.divisor(n, u) for n in (like.revealed, like.along))
        # A term of zero mean is added to the slope, as it cancels the quadrature's error.
        pulls = like.d * like.revealed * a - like.surprise * like.along * u * b * b
        slope = t - u + 1 - (1 + t * (dof * (1 - u) + like.weight * pulls) / 2) / dof
        terms = 1, b, u * b, (u * b) ** 2, u * b * b, a, u * a, slope
        return (
            t + spacing,
            u * growth,
            [x + p * term for x, term in zip(sums, terms, strict=True)],
        ), None

    first = low + spacing / 2
    start = first, jnp.exp(first), [jnp.zeros_like(first)] * 8
    total, *sums = loops.scan(add, start, length=NODES)[0][2]
    mean, pull, square, fit, freedom, gain, slope = (x / total for x in sums)
    # The mixture's N is less than its components', by the variance of their r.
    n, variance = like.revealed, jnp.maximum(square - pull**2, 0)
    lost = like.surprise * like.along * variance / (jnp.where(like.d > 0, like.d, 1) * n)
    # This solves u / D(n) = gain - lost for u, with no difference that could cancel.
    precision = (gain - lost) / (freedom + lost / n * (1 - n) / like.weight)
    slope = slope / 2 + jax.grad(log_weight_density, 1)(0 * dof, dof)
    return Tilted(pull / mean, precision, gain - lost, fit, freedom, slope)


def next_sites(like: WeightLikelihood, found: Tilted, dof: Array) -> tuple[Array, Array]:
    """The weights and precisions, a step on from the weights of `like`."""
    above = found.precision / found.weight - LEAST_PRECISION
    ratio = LEAST_PRECISION + (above + jnp.sqrt(above**2 + 0.05**2)) / 2
    # The information that the floor adds would bias the other noise, so all steps give it back.
    gain = ratio * found.weight / like.divisor(like.revealed, ratio * found.weight)
    size = like.d * like.revealed * like.weight
    added = jnp.sum(size * (gain - found.gain), axis=0, keepdims=True)
    response = jnp.sum(size * gain * (1 - (1 - like.revealed) * gain), axis=0, keepdims=True)
    ratio *= 1 - within(added / (response + 1), 0.2)

    # Where each step reveals little, many could claim one jump at once, and then all give it up.
    square = like.surprise * like.along**2 + like.d * (1 - like.revealed)
    reach = REACH + jnp.abs(jnp.log((dof * like.weight + square) / (dof + like.d)))
    weights = like.weight * jnp.exp(within(jnp.log(found.weight / like.weight), reach))
    return jnp.where(like.d > 0, weights, 1), jnp.where(like.d > 0, weights * ratio, 1)


def within(step: Array, reach: Any) -> Array:
    """Smoothly limited to ±`reach`."""
    return step * lax.rsqrt(1 + (step / reach) ** 2)
