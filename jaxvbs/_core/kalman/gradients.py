"""The log-likelihood and the smoothed states, with their gradients in closed form.

Automatic differentiation of a scan keeps every intermediate value, and more than doubles its code.
But the slope of the log-likelihood is the posterior mean of that of the joint density (Fisher's
identity; Koopman and Shephard, 1992). With w = Q r and v = R u the smoothed noises, N and D as in
`disturbances.py`, and x the smoothed state, each step adds

    ∂b = r      ∂Q = (r rᵀ - N) / 2      ∂A = r xᵀ + Cov(r, x)
    ∂y = -u     ∂R = (u uᵀ - D) / 2      ∂C = u xᵀ + Cov(u, x)

The smoothed means and covariances are slopes of the log-likelihood too, in a factor
exp(aᵀ e + eᵀ B e) on each state's deviation e from its smoothed mean. Second derivatives commute.
So the gradient of a loss whose slopes in those moments are a and B is the change in the terms above
when that factor is brought in.

The systems here have no gain G, a proper prior, a dense R, and their steps in turn. Every pass is
called `lazily`, so it is traced only if its result is used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import dot, little_code, outer, symmetrize
from ..tracing.derivatives import with_rule
from ..tracing.lazy import lazily, lazy_tangents, leaves_like
from .disturbances import Disturbance, retreat
from .filter import Innovation, Moments, advance, log_density
from .spans import Link
from .states import SmoothedChain, centred_chain
from .system import Steps, System


class _StepSlopes(NamedTuple):
    """The slopes of a scalar in the arrays of each step."""

    A: Float[Array, "*T nx nx"]
    b: Float[Array, "*T nx"]
    C: Float[Array, "*T ny nx"]
    y: Float[Array, "*T ny"]
    Q: Float[Array, "*T nx nx"]
    R: Float[Array, "*T ny ny"]


def _without_mask(system: System) -> System:
    """Return the system without `observed`, the one array that has no derivative."""
    return system._replace(steps=system.steps._replace(observed=None))  # type: ignore[arg-type]


def _as_gradient(
    system: System,
    m0_slope: Float[Array, " nx"],
    P0_slope: Float[Array, "nx nx"],
    slopes: _StepSlopes,
) -> System:
    """Return these slopes in the shapes of the system. That of a constant is the sum over time."""

    def shaped_like(array: Array, slope: Array) -> Array:
        return slope if array.ndim == slope.ndim else slope.sum(axis=0)

    steps = _without_mask(system).steps
    step_gradients = steps._replace(
        A=shaped_like(steps.A, slopes.A),
        b=None if steps.b is None else shaped_like(steps.b, slopes.b),
        C=shaped_like(steps.C, slopes.C),
        y=shaped_like(steps.y, slopes.y),
        Q=shaped_like(steps.Q, slopes.Q),
        R=shaped_like(steps.R, slopes.R),
    )
    return system._replace(m0=m0_slope, P0=P0_slope, steps=step_gradients)


def _log_likelihood(system: System) -> Float[Array, ""]:
    scalar = system.m0[0]  # of the result's shape and dtype
    return lazily(lambda system: _run_filter(system)[0], scalar, system)


def _log_likelihood_jvp(
    primals: tuple[System], tangents: tuple[System]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the log-likelihood, and the inner product of its gradient with the tangent."""
    (system,) = primals
    (tangent,) = tangents
    result_shapes = jax.ShapeDtypeStruct((), system.m0.dtype), _without_mask(system)
    value, gradient = lazily(_score, result_shapes, system)
    directions = leaves_like(gradient, _without_mask(tangent))
    terms = [
        jnp.sum(slope * direction)
        for slope, direction in zip(jax.tree.leaves(gradient), directions, strict=True)
        if direction is not None
    ]
    return value, sum(terms, jnp.zeros_like(value))


log_likelihood = with_rule(_log_likelihood, _log_likelihood_jvp)
"""The log-likelihood of a system, as in `likelihood.py`, with its gradient in closed form."""


def _run_filter(system: System) -> tuple[Float[Array, ""], tuple[Moments, Innovation]]:
    """Return the log-likelihood, and each step's prediction and innovation."""

    def filter_step(
        predicted: Moments, step: Steps, _: None
    ) -> tuple[Moments, tuple[Moments, Innovation]]:
        next_predicted, innovation = advance(predicted, step)
        return next_predicted, (predicted, innovation)

    def step_log_density(step: Steps, innovation: Innovation) -> Float[Array, ""]:
        return log_density(innovation, step.observed)

    with little_code():
        _, outputs = system.scan(filter_step, (system.m0, system.P0))
        predicted, innovations = outputs
        log_densities = system.map(step_log_density, innovations)
    return log_densities.sum(), (predicted, innovations)


def _score(system: System) -> tuple[Float[Array, ""], System]:
    """Return the log-likelihood and its gradient, by the filter and the disturbance smoother.

    With the predicted covariance P, and L = A - K C,

        Cov(r, x) = -N L P,    Cov(u, x) = -(F⁻¹ C - Kᵀ N L) P.
    """

    def backward(
        later: Disturbance, step: Steps, from_filter: tuple[Moments, Innovation]
    ) -> tuple[Disturbance, _StepSlopes]:
        (m, P), innovation = from_filter
        _, _, F_inverse, Kt = innovation
        earlier, ((r, N), (u, D)) = retreat(later, step, innovation)
        x = m + dot(P, earlier.r)
        NL = dot(N, step.A - dot(Kt.T, step.C))
        C_slope = outer(u, x) - dot(dot(F_inverse, step.C) - dot(Kt, NL), P)
        A_slope = outer(r, x) - dot(NL, P)
        Q_slope = (outer(r, r) - N) / 2
        R_slope = (outer(u, u) - D) / 2
        return earlier, _StepSlopes(A=A_slope, b=r, C=C_slope, y=-u, Q=Q_slope, R=R_slope)

    value, from_filter = _run_filter(system)
    after_last_step = Disturbance(jnp.zeros_like(system.m0), jnp.zeros_like(system.P0))
    (r, N), slopes = system.scan(backward, after_last_step, from_filter, reverse=True)
    # The prior is a transition into the first state, with m0 as its b, and P0 as its Q.
    return value, _as_gradient(system, r, (outer(r, r) - N) / 2, slopes)


def _smooth_states(system: System) -> Moments:
    result_shapes = SmoothedChain.shapes_for(system).moments
    return lazily(lambda system: centred_chain(system).moments, result_shapes, system)


def _smooth_states_jvp(primals: tuple[System], tangents: tuple[System]) -> tuple[Moments, Moments]:
    """Return the smoothed moments, and their slopes as the transpose of `_pullback`."""
    (system,) = primals
    (tangent,) = tangents
    chain = lazily(centred_chain, SmoothedChain.shapes_for(system), system)
    slopes = lazy_tangents(
        _pullback, chain.moments, (system, chain), _without_mask(system), _without_mask(tangent)
    )
    return chain.moments, slopes


smooth_states = with_rule(_smooth_states, _smooth_states_jvp)
"""The smoothed states of a system, as in `states.py`, with their gradient in closed form."""


class _Tilt(NamedTuple):
    """A factor exp(aᵀ e + eᵀ B e) on a state's deviation e from its smoothed mean.

    B is None if the loss reads no covariance.
    """

    a: Float[Array, "*T nx"]
    B: Float[Array, "*T nx nx"] | None


_MomentChanges = tuple[Float[Array, " nx"], Float[Array, "nx nx"] | None]
"""The changes dx and dP that the tilts make to a smoothed state. dP is None if B is."""


def _pullback(
    kept: tuple[System, SmoothedChain],
    cotangents: tuple[Float[Array, "T nx"] | None, Float[Array, "T nx nx"] | None],
) -> System:
    """Return the gradient of a loss, from its slopes a and B in the smoothed means and covariances.

    A backward pass gathers the tilts of all later states on each state. A forward pass then finds
    how they change the smoothed moments, and with those the slopes of the log-likelihood. Each step
    of the chain is the transition into a state, and then that state's measurement.
    """
    system, chain = kept
    means, _ = chain.moments
    a, B = cotangents
    tilts = _Tilt(jnp.zeros_like(means) if a is None else a, B)

    def zeros_for_one_step(leaf: Array) -> Array:
        return jnp.zeros_like(leaf[0])

    before_prior, no_tilt = jax.tree.map(zeros_for_one_step, (chain.moments, tilts))
    no_changes: _MomentChanges = no_tilt.a, no_tilt.B
    _, gathered = system.loop.scan(_gather_tilts, no_tilt, (chain.links, tilts), reverse=True)
    _, entering = system.scan(_tilted_step, (before_prior, no_changes), (chain, gathered))
    Q_slopes = symmetrize(entering.Q)
    R_slopes = symmetrize(entering.R)

    def leaving(slopes: Array) -> Array:
        """Return the slopes for the transition out of each step, from those for the one into it."""
        return jnp.pad(slopes[1:], [(0, 1)] + [(0, 0)] * (slopes.ndim - 1))

    slopes = entering._replace(
        A=leaving(entering.A), b=leaving(entering.b), Q=leaving(Q_slopes), R=R_slopes
    )
    # The transition into the first state is the prior.
    return _as_gradient(system, entering.b[0], Q_slopes[0], slopes)


def _gather_tilts(later: _Tilt, inputs: tuple[Link, _Tilt]) -> tuple[_Tilt, _Tilt]:
    """Return the tilts from this state on, as one on the state before and as one on this state.

    On this state they add up to some (η, Z). Through the link's matrix Ã, that is (Ãᵀ η, Ãᵀ Z Ã) on
    the state before.
    """
    link, here = inputs
    eta = later.a + here.a
    if here.B is None or later.B is None:
        return _Tilt(dot(link.A.T, eta), None), _Tilt(eta, None)
    Z = later.B + (here.B + here.B.T) / 2
    return _Tilt(dot(link.A.T, eta), dot(link.A.T, Z, link.A)), _Tilt(eta, Z)


def _tilted_step(
    previous: tuple[Moments, _MomentChanges], step: Steps, inputs: tuple[SmoothedChain, _Tilt]
) -> tuple[tuple[Moments, _MomentChanges], _StepSlopes]:
    """Return this state's moments with their changes, and the changes in this step's slopes.

    A 0 marks the state before, and a d the first-order change that the tilts make. With the link's
    matrix Ã and covariance Σ̃, and the tilt (η, Z) that is gathered on this state,

        dx = Ã dx₀ + Σ̃ η,
        dP = Ã dP₀ Ãᵀ + H + Hᵀ,    H = Σ̃ (2 Z Ã P₀ Ãᵀ + Z Σ̃).

    The slopes are the terms at the top of this module, differentiated by the product rule. Those in
    Q and R are still to be symmetrized.
    """
    (x0, P0), (dx0, dP0) = previous
    chain, (eta, Z) = inputs
    (x, P), link, (g, U, E), precision = chain

    weighted_C = dot(precision, step.C)
    dx = dot(link.A, dx0) + dot(link.cov, eta)
    r = g - dot(U, x0)
    dr = dot(E, eta) - dot(U, dx0)
    u = dot(precision, step.y - dot(step.C, x))
    du = -dot(weighted_C, dx)
    A_slope = outer(dr, x0) + outer(r, dx0)
    Q_slope = outer(dr, r)
    C_slope = outer(du, x) + outer(u, dx)
    R_slope = outer(du, u)

    dP = None
    if Z is not None and dP0 is not None:
        # Σ̃ times this is what Z adds to the covariance of this state with the one before.
        lagged = 2 * dot(Z, link.A, P0)
        H = dot(link.cov, dot(lagged, link.A.T) + dot(Z, link.cov))
        dP = dot(link.A, dP0, link.A.T) + H + H.T
        E_lagged = dot(E, lagged)
        weighted_C_dP = dot(weighted_C, dP)
        U_dP0 = dot(U, dP0)
        A_slope += E_lagged - U_dP0
        Q_slope += dot(E, Z, E.T) + dot(U_dP0 / 2 - E_lagged, U.T)
        C_slope -= weighted_C_dP
        R_slope += dot(weighted_C_dP, weighted_C.T) / 2
    slopes = _StepSlopes(A=A_slope, b=dr, C=C_slope, y=-du, Q=Q_slope, R=R_slope)
    return ((x, P), (dx, dP)), slopes
