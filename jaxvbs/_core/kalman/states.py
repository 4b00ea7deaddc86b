"""The posterior of the states, computed once, after the last sweep.

The Rauch-Tung-Striebel recursion subtracts covariances, which fails under a vague prior or in a
long gap. Here a backward information filter (Mayne, 1966) turns the posterior into a Markov chain
that runs forwards, so every covariance is a sum of positive terms and the prior enters last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..algebra import (
    dot,
    fortify,
    little_code,
    matrix_vector,
    restricted_inverse,
    semidefinite_root,
    symmetric,
    symmetrize,
)
from ..time_blocks import Spans
from ..tracing import loops
from .collapse import collapsed
from .diffuse import Start, without_unknown
from .filter import Moments, filter_spans
from .spans import Information, Link, NoiseResponse, condition
from .system import Steps, System, pad_last


def _chain(system: System) -> tuple[Moments, Link]:
    return _informed_chain(system)[:2]


def _informed_chain(system: System) -> tuple[Moments, Link, Information, Start | None]:
    """The first state, each link, what later measurements say of each next state, and the start."""

    def retreat(later: Information, step: Steps, _: None) -> tuple[Information, tuple]:
        information, link = condition(later._replace(J=symmetric(later.J)), step)[:2]
        if system.loop.parallel:  # a block's table then holds one triangle
            link = link._replace(cov=symmetrize(link.cov))
        return information.plus(Information.of(step)), (link, later)

    system, m0, P0 = collapsed(system).with_plain_gain(), system.m0, system.P0
    nothing = Information(jnp.zeros_like(m0), jnp.zeros_like(P0))
    spans = filter_spans(system)
    spans = spans._replace(start=spans.empty, carry=lambda span: span.information)
    (h, J), (links, later) = system.scan(retreat, nothing, spans=spans, reverse=True)
    prior = Link.of(m0, P0)
    if system.diffuse:  # these states start from an unknown δ
        own = np.array(system.diffuse)
        prior = prior._replace(A=prior.A.at[own, own].set(1))
    (h, J), first, _ = condition(Information(h, fortify(J)), prior.as_step())
    start = None
    if system.diffuse:
        start = Start.of(h[own], J[np.ix_(own, own)])
        first = Link.of(*start[:2]).then(first._replace(A=first.A[:, own]))
    return (first.b, fortify(first.cov)), links, later, start


def smooth_states(system: System) -> tuple[Float[Array, "T nx"], Float[Array, "T nx nx"]]:
    return _forwards(system, *_chain(system))


def determined_states(system: System) -> Moments:
    """The smoothed states, with NaN for those that rest on a diffuse start which y leaves open."""
    first, links, _, start = _informed_chain(system)
    moments = _forwards(system, first, links)
    return moments if start is None else without_unknown(moments, _undetermined(system, start))


def _undetermined(system: System, start: Start) -> Bool[Array, " nx"]:
    """The states whose start is undetermined, and all that those drive through A."""
    nx = len(system.m0)
    drives = (jnp.array(system.steps.A, ndmin=3) != 0).any(axis=0)

    def spread(_: int, is_open: Bool[Array, " nx"]) -> Bool[Array, " nx"]:
        return is_open | (drives & is_open[None]).any(axis=1)

    at_start = jnp.zeros(nx, bool).at[np.array(system.diffuse)].set(start.undetermined)
    return loops.fori_loop(nx - 1, spread, at_start)


def states_and_costates(system: System) -> tuple[Moments, Float[Array, "T nx"]]:
    """The smoothed states, and the r for which each transition's smoothed noise is G Q Gᵀ r.

    That is the slope h - J x of the later measurements' log-likelihood, at the next state's mean.
    """
    first, links, (h, J), _ = _informed_chain(system)
    mean, cov = _forwards(system, first, links)
    return (mean, cov), h - matrix_vector(J, pad_last(mean[1:], mean[-1]))


def lag_one_covariances(system: System) -> Float[Array, "T-1 nx nx"]:
    """Cov(x[k+1], x[k] | y), which is the link's matrix times the covariance of x[k]."""
    first, links, _, start = _informed_chain(system)
    _, covs = _forwards(system, first, links)
    lag_one = system.loop.map(lambda factors: dot(*factors), (links.A, covs))[:-1]
    if start is None:
        return lag_one
    is_open = _undetermined(system, start)
    return jnp.where((is_open[:, None] | is_open[None])[None], jnp.nan, lag_one)


def _forwards(system: System, first: Moments, links: Link) -> Moments:
    def advance(moments: Moments, link: Link) -> tuple[Moments, Moments]:
        return _through(link, moments), moments

    def moments_of(link: Link) -> Moments:
        return link.b, fortify(link.cov)

    spans = Spans(Link.identity(system.m0), Link.of(*first), Link.then, Link.then, moments_of)
    return system.loop.scan(advance, first, links, spans=spans)[1]


class SmoothedChain(NamedTuple):
    """The smoothed states, with the transition into each. That into the first is the prior."""

    moments: Moments
    links: Link  # without their offsets
    responses: NoiseResponse
    precisions: Float[Array, "T ny ny"]  # R⁻¹, with zeros where y is missing

    @classmethod
    def like(cls, system: System) -> "SmoothedChain":
        """The shapes and dtypes of the system's."""
        (steps, ny), nx = system.steps.y.shape, len(system.m0)
        shapes = (steps, nx), (steps, nx, nx), (steps, ny, ny)
        vectors, matrices, precisions = (jax.ShapeDtypeStruct(x, system.m0.dtype) for x in shapes)
        parts: Any = (vectors, matrices), (matrices, None, matrices), (vectors, matrices, matrices)
        return cls(parts[0], Link(*parts[1]), NoiseResponse(*parts[2]), precisions)  # type: ignore[arg-type]


def centred_chain(system: System) -> SmoothedChain:
    """For a system with no gain and a proper prior, whose steps run in turn.

    The prior is taken as one more transition, so that `condition` is compiled once. In float32 a
    second turn finds the means again, as deviations from the first ones.
    """
    steps, count = system.steps, len(system.steps.y)
    b = jnp.zeros_like(system.m0) if steps.b is None else steps.b

    def entering(prior: Array, leaving: Array) -> Array:
        return jnp.concatenate([prior[None], jnp.broadcast_to(leaving, (count, *prior.shape))[:-1]])

    A, b, Q = map(entering, Link.of(system.m0, system.P0), (steps.A, b, steps.Q))
    system = system._replace(steps=steps._replace(A=A, b=b, Q=Q))

    def retreat(later: Information, step: Steps, origins: tuple[Array, Array]) -> tuple:
        step, precision = step.around_entering(*origins), restricted_inverse(step.R, step.observed)
        information, link, response = condition(later.plus(Information.of(step, precision)), step)
        response = response._replace(g=response.g + dot(response.U, origins[0]))
        return information, (link, response, precision)

    def advance(before: Moments, link: Link) -> tuple[Moments, Moments]:
        moments = _through(link, before)
        return moments, moments

    def about(origin: Float[Array, "T nx"]) -> SmoothedChain:
        origins = jnp.pad(origin[:-1], [(1, 0), (0, 0)]), origin
        with little_code():
            _, (links, *rest) = system.scan(retreat, Information(*nothing), origins, reverse=True)
        _, (deviations, P) = system.loop.scan(advance, nothing, links)
        return SmoothedChain((origin + deviations, P), links._replace(b=None), *rest)

    nothing = jnp.zeros_like(system.m0), jnp.zeros_like(system.P0)
    if system.m0.dtype != jnp.float32:
        return about(jnp.zeros_like(b))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), SmoothedChain.like(system))
    return loops.scan(lambda chain, _: (about(chain.moments[0]), None), blank, length=2)[0]


def _through(link: Link, moments: Moments) -> Moments:
    m, P = moments
    return dot(link.A, m) + link.b, fortify(dot(link.A, symmetric(P), link.A.T) + link.cov)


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
