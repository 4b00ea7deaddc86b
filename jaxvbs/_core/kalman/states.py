"""The posterior of the states, computed once, after the last sweep.

The Rauch-Tung-Striebel recursion subtracts covariances, which fails under a vague prior or in a
long gap. Here a backward information filter (Mayne, 1966) turns the posterior into a Markov chain
that runs forwards, so every covariance is a sum of positive terms and the prior enters last.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import loops
from ..algebra import dot, fortify, semidefinite_root, symmetric, symmetrize
from ..time_blocks import Spans
from .diffuse import Start
from .filter import Moments, filter_spans
from .spans import Information, Link, condition
from .system import Steps, System


def _chain(system: System) -> tuple[Moments, Link]:
    def retreat(later: Information, step: Steps, _: None) -> tuple[Information, Link]:
        information, link = condition(later._replace(J=symmetric(later.J)), step)
        if system.loop.parallel:  # a block's table then holds one triangle
            link = link._replace(cov=symmetrize(link.cov))
        return information.plus(Information.of(step)), link

    system, m0, P0 = system.with_plain_gain(), system.m0, system.P0
    nothing = Information(jnp.zeros_like(m0), jnp.zeros_like(P0))
    spans = filter_spans(system)
    spans = spans._replace(start=spans.empty, carry=lambda span: span.information)
    (h, J), links = system.scan(retreat, nothing, spans=spans, reverse=True)
    prior = Link.of(m0, P0)
    if system.diffuse:  # these states start from an unknown δ
        own = np.array(system.diffuse)
        prior = prior._replace(A=prior.A.at[own, own].set(1))
    (h, J), first = condition(Information(h, fortify(J)), prior.as_step())
    if system.diffuse:
        start = Start.of(h[own], J[np.ix_(own, own)])
        first = Link.of(*start[:2]).then(first._replace(A=first.A[:, own]))
    return (first.b, fortify(first.cov)), links


def smooth_states(system: System) -> tuple[Float[Array, "T nx"], Float[Array, "T nx nx"]]:
    def advance(moments: Moments, link: Link) -> tuple[Moments, Moments]:
        m, P = moments
        return (
            dot(link.A, m) + link.b,
            fortify(dot(link.A, symmetric(P), link.A.T) + link.cov),
        ), moments

    def moments_of(link: Link) -> Moments:
        return link.b, fortify(link.cov)

    first, links = _chain(system)
    spans = Spans(Link.identity(system.m0), Link.of(*first), Link.then, Link.then, moments_of)
    return system.loop.scan(advance, first, links, spans=spans)[1]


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
