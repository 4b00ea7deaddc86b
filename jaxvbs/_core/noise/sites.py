"""The Gaussian that stands in for a step's Student-t noise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .weights import Likelihood, log_density, log_weight_density, nodes

NODES = 12
"""For one mode they lie 0.8 of its width apart, which gives three digits."""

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


def tilted(like: Likelihood, dof: Array) -> Tilted:
    t, _ = nodes(like, dof, NODES)
    u, wide = jnp.exp(t), jax.tree.map(lambda x: x[None], like)
    logs = log_density(wide, dof, t, u)
    p = jnp.exp(logs - lax.stop_gradient(functools.reduce(jnp.maximum, logs))[None])
    # Given u, N is u a times what it was, and r is u b times.
    a, b = (1 / wide.divisor(n, u) for n in (wide.revealed, wide.along))
    # A term of zero mean is added to the slope, as it cancels the quadrature's error.
    pulls = wide.d * wide.revealed * a - wide.surprise * wide.along * u * b * b
    slope = t - u + 1 - (1 + t * (dof * (1 - u) + wide.weight * pulls) / 2) / dof
    terms = p, p * b, p * u * b, p * (u * b) ** 2, p * u * b * b, p * a, p * u * a, p * slope
    total, *sums = (functools.reduce(jnp.add, term) for term in terms)
    mean, pull, square, fit, freedom, gain, slope = (x / total for x in sums)
    # The mixture's N is less than its components', by the variance of their r.
    n, variance = like.revealed, jnp.maximum(square - pull**2, 0)
    lost = like.surprise * like.along * variance / (jnp.where(like.d > 0, like.d, 1) * n)
    # This solves u / D(n) = gain - lost for u, with no difference that could cancel.
    precision = (gain - lost) / (freedom + lost / n * (1 - n) / like.weight)
    zero = jnp.zeros_like(dof)
    slope = slope / 2 + jax.grad(log_weight_density, 2)(zero, zero + 1, dof)
    return Tilted(pull / mean, precision, gain - lost, fit, freedom, slope)


def next_sites(like: Likelihood, found: Tilted, dof: Array) -> tuple[Array, Array]:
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
