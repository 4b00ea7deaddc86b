"""The posterior of the states, computed once, after the last sweep.

The Rauch-Tung-Striebel recursion subtracts covariances, which fails under a vague prior or in a
long gap. Here a backward information filter (Mayne, 1966) turns the posterior into a Markov chain
that runs forwards, so every covariance is a sum of positive terms and the prior enters last.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import loops
from ..algebra import dot, fortify, semidefinite_root, symmetrize
from ..time_loop import accumulate
from .filter import Moments
from .spans import Information, Link, condition, later_information
from .system import Steps, System


def _chain(system: System) -> tuple[Moments, Link]:
    def retreat(later: Information, step: Steps, _: None) -> tuple[Information, Link]:
        information, link = condition(later, step)
        return information.plus(Information.of(step)), link

    m0, P0 = system.m0, system.P0
    nothing = Information(jnp.zeros_like(m0), jnp.zeros_like(P0))
    (h, J), links = system.scan(retreat, nothing, carries=later_information, reverse=True)
    _, first = condition(Information(h, fortify(J)), Link.of(m0, P0).as_step())
    return (first.b, fortify(first.cov)), links


def smooth_states(system: System) -> tuple[Float[Array, "T nx"], Float[Array, "T nx nx"]]:
    def advance(moments: Moments, link: Link) -> tuple[Moments, Moments]:
        m, P = moments
        return (dot(link.A, m) + link.b, fortify(dot(link.A, P, link.A.T) + link.cov)), moments

    def carries() -> Moments:
        _, mean, cov = accumulate(Link.then, Link.of(*first), links)
        return mean, jax.vmap(fortify)(cov)

    first, links = _chain(system)
    return system.loop.scan(advance, first, links, carries)[1]


def first_state(system: System) -> Moments:
    """The first of `smooth_states`."""
    return _chain(system)[0]


def sample_deviations(system: System, keys: PRNGKeyArray) -> Float[Array, "samples T nx"]:
    """Joint posterior samples of the path, less its mean."""
    (_, P), links = _chain(system)
    first, roots = semidefinite_root(P), semidefinite_root(symmetrize(links.cov))

    def advance(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        A, root, noise = inputs
        return dot(A, x) + dot(root, noise), x

    def draw(key: PRNGKeyArray) -> Array:
        noise = jax.random.normal(key, (len(roots) + 1, len(P)), P.dtype)
        return loops.scan(advance, dot(first, noise[0]), (links.A, roots, noise[1:]))[1]

    return jax.vmap(draw)(keys)
