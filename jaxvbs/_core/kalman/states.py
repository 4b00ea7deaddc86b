"""The posterior of the states, computed once, after the last sweep.

The Rauch-Tung-Striebel recursion subtracts covariances, which fails under a vague prior or in a
long gap. Here a backward information filter (Mayne, 1966) finds what the later measurements say of
each state. Conditioned on that (see `spans.condition`), the transitions turn the posterior into a
Markov chain that runs forwards,

    x[k+1] | x[k], y ~ N(Ã x[k] + b̃, Σ̃),

so that the smoothed moments follow from

    m[k+1] = Ã m[k] + b̃,    P[k+1] = Ã P[k] Ãᵀ + Σ̃.

Every covariance is then a sum of positive terms, and the prior enters last.
"""

from typing import NamedTuple, cast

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
from .diffuse import DiffuseStart, mark_undetermined
from .filter import Moments, filter_spans
from .spans import Information, Link, NoiseResponse, condition
from .system import Steps, System, pad_last


def smooth_states(system: System) -> tuple[Float[Array, "T nx"], Float[Array, "T nx nx"]]:
    """Return the mean and the covariance of each state, given all measurements."""
    return _forward_pass(system, _backward_pass(system))


def determined_states(system: System) -> Moments:
    """Return `smooth_states`, with NaN for states that rest on a diffuse start left open by y."""
    chain = _backward_pass(system)
    moments = _forward_pass(system, chain)
    if chain.diffuse_start is None:
        return moments
    return mark_undetermined(moments, _undetermined_states(system, chain.diffuse_start))


def first_state(system: System) -> Moments:
    """Return the first row of `smooth_states`, which needs no forward pass."""
    return _backward_pass(system).first


def states_and_costates(system: System) -> tuple[Moments, Float[Array, "T nx"]]:
    """Return the smoothed states, and the r for which each transition's smoothed noise is G Q Gᵀ r.

    That r is the slope h - J x of the later measurements' log-likelihood, at the next state's mean.
    """
    chain = _backward_pass(system)
    mean, cov = _forward_pass(system, chain)
    h, J = chain.later_information
    next_mean = pad_last(mean[1:], mean[-1])
    return (mean, cov), h - matrix_vector(J, next_mean)


def lag_one_covariances(system: System) -> Float[Array, "T-1 nx nx"]:
    """Return Cov(x[k+1], x[k] | y), which is Ã P[k]. It is NaN for an undetermined state."""
    chain = _backward_pass(system)
    _, covs = _forward_pass(system, chain)
    lag_one = system.loop.map(lambda factors: dot(*factors), (chain.links.A, covs))[:-1]
    if chain.diffuse_start is None:
        return lag_one
    is_undetermined = _undetermined_states(system, chain.diffuse_start)
    is_either_undetermined = is_undetermined[:, None] | is_undetermined[None]
    return jnp.where(is_either_undetermined[None], jnp.nan, lag_one)


def sample_deviations(system: System, keys: PRNGKeyArray) -> Float[Array, "samples T nx"]:
    """Return joint posterior samples of the path, less its mean: one for each key."""
    chain = _backward_pass(system)
    _, first_cov = chain.first
    first_root = semidefinite_root(first_cov)
    roots = semidefinite_root(symmetrize(chain.links.cov))

    def advance(x: Float[Array, " nx"], inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        A, root, noise = inputs
        return dot(A, x) + dot(root, noise), x

    def draw(key: PRNGKeyArray) -> Float[Array, "T nx"]:
        noise = jax.random.normal(key, (len(roots) + 1, len(first_cov)), first_cov.dtype)
        first_x = dot(first_root, noise[0])
        _, path = loops.scan(advance, first_x, (chain.links.A, roots, noise[1:]))
        return path

    return jax.vmap(draw)(keys)


class _PosteriorChain(NamedTuple):
    """The posterior of the states, as a Markov chain that runs forwards.

    Attributes:
        first: The moments of the first state, given all measurements.
        links: For each step k, the law of x[k+1] given x[k] and all measurements.
        later_information: For each step k, what the measurements after it say of x[k+1].
        diffuse_start: The posterior of the unknown start, if any state is diffuse.
    """

    first: Moments
    links: Link
    later_information: Information
    diffuse_start: DiffuseStart | None


def _backward_pass(system: System) -> _PosteriorChain:
    """Run the information filter from the last step to the first, and then bring in the prior."""
    system = collapsed(system).with_plain_gain()

    def retreat(
        later: Information, step: Steps, _: None
    ) -> tuple[Information, tuple[Link, Information]]:
        carried_back, link, _response = condition(later._replace(J=symmetric(later.J)), step)
        if system.loop.parallel:  # so that a back end need store only one triangle
            link = link._replace(cov=symmetrize(link.cov))
        return carried_back.plus(Information.from_measurement(step)), (link, later)

    no_information = Information(jnp.zeros_like(system.m0), jnp.zeros_like(system.P0))
    # The filter's spans serve here too, as they hold the information on a block's first state.
    spans = filter_spans(system)
    spans = spans._replace(start=spans.empty, carry=lambda span: span.information)
    on_first_state, outputs = system.scan(retreat, no_information, spans=spans, reverse=True)
    links, later = outputs
    first, diffuse_start = _condition_prior(system, on_first_state)
    return _PosteriorChain(first, links, later, diffuse_start)


def _condition_prior(
    system: System, information: Information
) -> tuple[Moments, DiffuseStart | None]:
    """Return the posteriors of the first state and of any diffuse start, from all the information.

    The prior is taken as a transition into the first state. For the diffuse states it leads from
    the unknown start δ, so the information that `condition` passes back is that on δ.
    """
    prior = Link.independent(system.m0, system.P0)
    diffuse = np.array(system.diffuse or ())
    if system.diffuse:
        # Beside a flat δ, a P0 for those states changes nothing. A wide one would shrink the
        # information on δ to the size of its rounding error, and hide what y leaves open.
        has_prior = ~np.isin(np.arange(len(system.m0)), diffuse)
        cov = jnp.where(np.outer(has_prior, has_prior), prior.cov, 0)
        prior = prior._replace(A=prior.A.at[diffuse, diffuse].set(1), cov=cov)
    information = information._replace(J=fortify(information.J))
    (h, J), into_first, _ = condition(information, prior.as_step())
    start = None
    if system.diffuse:
        start = DiffuseStart.from_likelihood(h[diffuse], J[np.ix_(diffuse, diffuse)])
        into_start = Link.independent(start.mean, start.cov)
        into_first = into_start.followed_by(into_first._replace(A=into_first.A[:, diffuse]))
    return (into_first.b, fortify(into_first.cov)), start


def _forward_pass(system: System, chain: _PosteriorChain) -> Moments:
    """Return the moments of every state of the chain."""

    def advance(moments: Moments, link: Link) -> tuple[Moments, Moments]:
        return _moments_after(link, moments), moments

    spans = Spans(
        empty=Link.identity(system.m0),
        start=Link.independent(*chain.first),
        extend=Link.followed_by,
        join=Link.followed_by,
        carry=lambda link: (link.b, fortify(link.cov)),
    )
    _, moments = system.loop.scan(advance, chain.first, chain.links, spans=spans)
    return moments


def _moments_after(link: Link, moments: Moments) -> Moments:
    m, P = moments
    return dot(link.A, m) + link.b, fortify(dot(link.A, symmetric(P), link.A.T) + link.cov)


def _undetermined_states(system: System, start: DiffuseStart) -> Bool[Array, " nx"]:
    """Return the states whose start is undetermined, and all that those drive through A."""
    nx = len(system.m0)
    is_driven_by = (jnp.array(system.steps.A, ndmin=3) != 0).any(axis=0)

    def spread(_: int, is_undetermined: Bool[Array, " nx"]) -> Bool[Array, " nx"]:
        return is_undetermined | (is_driven_by & is_undetermined[None]).any(axis=1)

    at_start = jnp.zeros(nx, bool).at[np.array(system.diffuse)].set(start.is_undetermined)
    return loops.fori_loop(nx - 1, spread, at_start)  # no state is more links away than that


class SmoothedChain(NamedTuple):
    """The smoothed states, with what `gradients.py` needs of the transition *into* each.

    The transition into the first state is the prior.

    Attributes:
        moments: The smoothed means and covariances.
        links: The law of each state given the one before and y, with None for the offsets b.
        responses: Those of each transition's noise.
        precisions: Each step's R⁻¹, with zeros where y is missing.
    """

    moments: Moments
    links: Link
    responses: NoiseResponse
    precisions: Float[Array, "T ny ny"]

    @classmethod
    def shapes_for(cls, system: System) -> "SmoothedChain":
        """Return the system's chain with a `jax.ShapeDtypeStruct` in the place of each array."""
        steps, ny = system.steps.y.shape
        nx = len(system.m0)

        def for_each_step(*shape: int) -> Array:
            return cast(Array, jax.ShapeDtypeStruct((steps, *shape), system.m0.dtype))

        vectors = for_each_step(nx)
        matrices = for_each_step(nx, nx)
        return cls(
            moments=(vectors, matrices),
            links=_without_offsets(Link(matrices, vectors, matrices)),
            responses=NoiseResponse(vectors, matrices, matrices),
            precisions=for_each_step(ny, ny),
        )


def centred_chain(system: System) -> SmoothedChain:
    """Return the smoothed chain of a system with no gain and a proper prior, one step at a time.

    The prior is taken as one more transition, so that `condition` is compiled once. In float32 a
    second turn finds the means again, as deviations from those of the first turn.
    """
    system = _with_entering_transitions(system)
    zeros = jnp.zeros_like(system.m0), jnp.zeros_like(system.P0)

    def retreat(
        later: Information, step: Steps, origins: tuple[Array, Array]
    ) -> tuple[Information, tuple[Link, NoiseResponse, Float[Array, "ny ny"]]]:
        previous_origin, origin = origins
        step = step.around_entering(previous_origin, origin)
        precision = restricted_inverse(step.R, step.observed)
        from_here_on = later.plus(Information.from_measurement(step, precision))
        carried_back, link, response = condition(from_here_on, step)
        # The response is to be one to the state itself, and not to its deviation.
        response = response._replace(g=response.g + dot(response.U, previous_origin))
        return carried_back, (link, response, precision)

    def advance(previous: Moments, link: Link) -> tuple[Moments, Moments]:
        moments = _moments_after(link, previous)
        return moments, moments

    def smooth_around(path: Float[Array, "T nx"]) -> SmoothedChain:
        origins = jnp.pad(path[:-1], [(1, 0), (0, 0)]), path
        with little_code():
            _, conditioned = system.scan(retreat, Information(*zeros), origins, reverse=True)
        links, responses, precisions = conditioned
        _, (deviations, P) = system.loop.scan(advance, zeros, links)
        return SmoothedChain((path + deviations, P), _without_offsets(links), responses, precisions)

    def smooth_again(chain: SmoothedChain, _: None) -> tuple[SmoothedChain, None]:
        means, _covs = chain.moments
        return smooth_around(means), None

    if system.m0.dtype != jnp.float32:
        assert system.steps.b is not None
        return smooth_around(jnp.zeros_like(system.steps.b))
    shapes = SmoothedChain.shapes_for(system)
    blank_chain = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    chain, _ = loops.scan(smooth_again, blank_chain, length=2)
    return chain


def _with_entering_transitions(system: System) -> System:
    """Return the system in which each step holds the transition into its state, the prior first."""
    steps = system.steps
    count = len(steps.y)
    b = jnp.zeros_like(system.m0) if steps.b is None else steps.b
    prior = Link.independent(system.m0, system.P0)

    def delayed(first: Array, leaving: Array) -> Array:
        return jnp.concatenate([first[None], jnp.broadcast_to(leaving, (count, *first.shape))[:-1]])

    entering = steps._replace(
        A=delayed(prior.A, steps.A), b=delayed(prior.b, b), Q=delayed(prior.cov, steps.Q)
    )
    return system._replace(steps=entering)


def _without_offsets(links: Link) -> Link:
    return links._replace(b=None)  # type: ignore[arg-type]
