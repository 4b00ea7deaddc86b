"""The posterior of the states, computed once, after the last sweep.

The Rauch-Tung-Striebel recursion subtracts covariances, which fails under a vague prior or in a
long gap. Here a backward information filter turns the posterior into a Markov chain that runs
forwards, so every covariance is a sum of positive terms and the prior enters last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._algebra import (
    diagonal,
    dot,
    fortify,
    general_inverse,
    outer,
    restricted_inverse,
    semidefinite_root,
    symmetrize,
)
from .filter import Moments
from .system import Steps, System


class _Information(NamedTuple):
    """The likelihood exp(hᵀx - xᵀJx / 2) of the measurements from here on."""

    h: Float[Array, " nx"]
    J: Float[Array, "nx nx"]


class _Link(NamedTuple):
    """Given all measurements, the next state is N(A x + b, cov)."""

    A: Float[Array, "*T nx nx"]
    b: Float[Array, "*T nx"]
    cov: Float[Array, "*T nx nx"]


def _condition(later: _Information, step: Steps) -> tuple[_Information, _Link]:
    """Condition one transition on later measurements, and pass their information back."""
    (h, J), A, Q = later, step.A, step.Q
    b = step.propagate(jnp.zeros_like(h))
    # E = (I + GᵀJG Q)⁻¹, equilibrated so that the pivots do not depend on units.
    variance = lax.stop_gradient(diagonal(Q))
    unit = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    balance = outer(unit, 1 / unit)
    E = general_inverse(jnp.eye(len(Q), dtype=Q.dtype) + dot(step.gather(J), Q) * balance) / balance
    # Given the state x, the process noise has mean Q (g - U x) and covariance Q E.
    U = dot(E, step.into_noise(dot(J, A)))
    g = dot(E, step.into_noise(h - dot(J, b)))
    QU = dot(Q, U)
    link = _Link(A - step.into_state(QU), b + step.into_state(dot(Q, g)), step.spread(dot(Q, E)))
    h = dot(link.A.T, h - dot(J, link.b)) + dot(QU.T, g)
    return _Information(h, symmetrize(dot(link.A.T, J, link.A) + dot(U.T, QU))), link


def _chain(system: System) -> tuple[Moments, _Link]:
    def retreat(later: _Information, step: Steps, _: None) -> tuple[_Information, _Link]:
        (h, J), link = _condition(later, step)
        weighted = dot(step.C.T, restricted_inverse(step.R, step.observed))
        return _Information(h + dot(weighted, step.y), J + dot(weighted, step.C)), link

    m0, P0 = system.m0, system.P0
    nothing = _Information(jnp.zeros_like(m0), jnp.zeros_like(P0))
    (h, J), links = system.scan(retreat, nothing, reverse=True)
    prior = system.steps._replace(A=jnp.zeros_like(P0), b=m0, G=None, Q=P0)
    _, first = _condition(_Information(h, fortify(J)), prior)
    return (first.b, fortify(first.cov)), links


def smooth_states(system: System) -> tuple[Float[Array, "T nx"], Float[Array, "T nx nx"]]:
    def advance(moments: Moments, link: _Link) -> tuple[Moments, Moments]:
        m, P = moments
        return (dot(link.A, m) + link.b, fortify(dot(link.A, P, link.A.T) + link.cov)), moments

    return lax.scan(advance, *_chain(system))[1]


def sample_deviations(system: System, keys: PRNGKeyArray) -> Float[Array, "samples T nx"]:
    """Joint posterior samples of the path, less its mean."""
    (_, P), links = _chain(system)
    first, roots = semidefinite_root(P), semidefinite_root(symmetrize(links.cov))

    def advance(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        A, root, noise = inputs
        return dot(A, x) + dot(root, noise), x

    def draw(key: PRNGKeyArray) -> Array:
        noise = jax.random.normal(key, (len(roots) + 1, len(P)), P.dtype)
        return lax.scan(advance, dot(first, noise[0]), (links.A, roots, noise[1:]))[1]

    return jax.vmap(draw)(keys)
