"""The log-likelihood and the smoothed states, with their gradients in closed form.

Automatic differentiation of a scan keeps every intermediate value, and more than doubles its code.
But the slope of the log-likelihood is the posterior mean of that of the joint density (Fisher's
identity; Koopman and Shephard, 1992). With w = Q r and v = R u the smoothed noises, N and D as in
`disturbances.py`, and x the smoothed state, each step adds

    ∂b = r      ∂Q = (r rᵀ - N) / 2      ∂A = r xᵀ + Cov(r, x)
    ∂y = -u     ∂R = (u uᵀ - D) / 2      ∂C = u xᵀ + Cov(u, x)

The smoothed means and covariances are slopes of the log-likelihood too, in a factor
exp(aᵀx + xᵀ B x) on each state. Second derivatives commute. So the gradient of a loss whose slopes
in those moments are a and B is the change in the terms above when that factor is brought in.

The systems here have no gain G, a proper prior, a dense R, and their steps in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import dot, little_code, outer
from ..tracing.derivatives import with_rule
from ..tracing.lazy import lazily, lazy_slopes, leaves_like
from .disturbances import Disturbance, retreat
from .filter import Innovation, Moments, advance, log_density
from .spans import Link
from .states import SmoothedChain, centred_chain
from .system import Steps, System


def _log_likelihood(system: System) -> Float[Array, ""]:
    return lazily(lambda system: _filtered(system)[0], system.m0[0], system)


def _log_likelihood_and_slope(primals: tuple[System], tangents: tuple[System]) -> tuple:
    (system,), (tangent,) = primals, tangents
    like = jax.ShapeDtypeStruct((), system.m0.dtype), _differentiable(system)
    value, score = lazily(_score, like, system)
    moves = leaves_like(score, _differentiable(tangent))
    terms = [
        jnp.sum(a * b) for a, b in zip(jax.tree.leaves(score), moves, strict=True) if b is not None
    ]
    return value, sum(terms, jnp.zeros_like(value))


log_likelihood = with_rule(_log_likelihood, _log_likelihood_and_slope)
"""Of a system, as in `likelihood.py`."""


def _differentiable(system: System) -> System:
    return system._replace(steps=system.steps._replace(observed=None))  # type: ignore[arg-type]


def _filtered(system: System) -> tuple[Float[Array, ""], tuple[Moments, Innovation]]:
    """The log-likelihood, and each step's prediction and innovation."""

    def one(predicted: Moments, step: Steps, _: None) -> tuple[Moments, tuple]:
        following, innovation = advance(predicted, step)
        return following, (predicted, innovation)

    with little_code():
        _, (predicted, innovations) = system.scan(one, (system.m0, system.P0))
        densities = system.map(lambda step, x: log_density(x, step.observed), innovations)
    return densities.sum(), (predicted, innovations)


def _score(system: System) -> tuple[Float[Array, ""], System]:
    """The log-likelihood and its gradient."""

    def one(later: Disturbance, step: Steps, kept: tuple[Moments, Innovation]) -> tuple:
        (m, P), innovation = kept
        earlier, ((r, N), (u, D)) = retreat(later, step, innovation)
        x = m + dot(P, earlier.r)
        NL = dot(N, step.A - dot(innovation.Kt.T, step.C))
        C_slope = outer(u, x) - dot(dot(innovation.F_inverse, step.C) - dot(innovation.Kt, NL), P)
        A_slope = outer(r, x) - dot(NL, P)
        Q_slope, R_slope = (outer(r, r) - N) / 2, (outer(u, u) - D) / 2
        return earlier, Steps._make([A_slope, r, None, C_slope, -u, None, Q_slope, R_slope])

    value, kept = _filtered(system)
    nothing = Disturbance(jnp.zeros_like(system.m0), jnp.zeros_like(system.P0))
    (r, N), slopes = system.scan(one, nothing, kept, reverse=True)
    return value, _gradient(system, r, (outer(r, r) - N) / 2, slopes)


def _gradient(system: System, m0: Array, P0: Array, slopes: Steps) -> System:
    """In the shapes of the system: that of a constant part is the sum over the steps."""

    def like(part: Array | None, slope: Array | None) -> Array | None:
        if part is None or slope is None:
            return None
        return slope if part.ndim == slope.ndim else slope.sum(axis=0)

    return system._replace(m0=m0, P0=P0, steps=Steps._make(map(like, system.steps, slopes)))


def _states(system: System) -> Moments:
    return lazily(
        lambda system: centred_chain(system).moments, SmoothedChain.like(system).moments, system
    )


def _states_and_slopes(primals: tuple[System], tangents: tuple[System]) -> tuple:
    (system,), (tangent,) = primals, tangents
    chain = lazily(centred_chain, SmoothedChain.like(system), system)
    inputs, moves = _differentiable(system), _differentiable(tangent)
    return chain.moments, lazy_slopes(_pullback, chain.moments, (system, chain), inputs, moves)


smooth_states = with_rule(_states, _states_and_slopes)
"""Of a system, as in `states.py`."""


class _Change(NamedTuple):
    """Of a mean and of a covariance, or the slopes of a loss in them. The second may be None."""

    mean: Float[Array, "*T nx"]
    cov: Float[Array, "*T nx nx"] | None


def _pullback(
    kept: tuple[System, SmoothedChain], cotangents: tuple[Array | None, Array | None]
) -> System:
    """The gradient of a loss, from its slopes a and B in the smoothed means and covariances.

    Each step of the chain is the transition into a state, and then that state's measurement.
    """
    system, chain = kept
    a, B = cotangents
    slopes = _Change(jnp.zeros_like(chain.moments[0]) if a is None else a, B)

    def backward(later: _Change, inputs: tuple[Link, _Change]) -> tuple[_Change, _Change]:
        """The factors from this state on, as one factor exp(ηᵀx + xᵀ Z x) on it."""
        link, here = inputs
        eta = later.mean + here.mean
        if here.cov is None or later.cov is None:
            return _Change(dot(link.A.T, eta), None), _Change(eta, None)
        Z = later.cov + (here.cov + here.cov.T) / 2
        return _Change(dot(link.A.T, eta), dot(link.A.T, Z, link.A)), _Change(eta, Z)

    def forward(before: tuple[Moments, _Change], step: Steps, inputs: tuple) -> tuple[tuple, Steps]:
        (x0, P0), (dx0, dP0) = before
        (x, P), link, (g, U, E), precision, (eta, Z) = inputs
        weighted = dot(precision, step.C)
        dx = dot(link.A, dx0) + dot(link.cov, eta)
        r, dr = g - dot(U, x0), dot(E, eta) - dot(U, dx0)
        u, du = dot(precision, step.y - dot(step.C, x)), -dot(weighted, dx)
        A_slope, Q_slope = outer(dr, x0) + outer(r, dx0), outer(dr, r)
        C_slope, R_slope = outer(du, x) + outer(u, dx), outer(du, u)
        dP = None
        if Z is not None:
            # 2 Z Ã P₀ is what the factor adds to the covariance of this state with the one before.
            lagged = 2 * dot(Z, link.A, P0)
            half = dot(link.cov, dot(lagged, link.A.T) + dot(Z, link.cov))
            dP = dot(link.A, dP0, link.A.T) + half + half.T
            cross, weighted_dP = dot(E, lagged), dot(weighted, dP)
            U_dP = dot(U, dP0)
            A_slope += cross - U_dP
            Q_slope += dot(E, Z, E.T) + dot(U_dP / 2 - cross, U.T)
            C_slope -= weighted_dP
            R_slope += dot(weighted_dP, weighted.T) / 2
        slopes = Steps._make([A_slope, dr, None, C_slope, -du, None, Q_slope, R_slope])
        return ((x, P), _Change(dx, dP)), slopes

    nothing = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), (chain.moments, slopes))
    _, factors = system.loop.scan(backward, nothing[1], (chain.links, slopes), reverse=True)
    _, steps = system.scan(forward, nothing, (*chain, factors))
    Q, R = ((x + x.mT) / 2 for x in (steps.Q, steps.R))

    def leaving(entering: Array) -> Array:
        """For the transition out of each step. The first one in is the prior."""
        return jnp.pad(entering[1:], [(0, 1)] + [(0, 0)] * (entering.ndim - 1))

    transitions = steps._replace(A=leaving(steps.A), b=leaving(steps.b), Q=leaving(Q), R=R)
    return _gradient(system, steps.b[0], Q[0], transitions)
