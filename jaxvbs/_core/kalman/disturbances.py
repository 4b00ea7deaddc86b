"""The disturbance smoother of Durbin and Koopman (2012, section 4.5), which is all a sweep needs.

It runs backwards over the filter's innovations, from r = 0 and N = 0. With L = A - K C, each step
finds

    u = F⁻¹ v - Kᵀ r,      D = F⁻¹ + Kᵀ N K,

and hands the step before it

    r' = Cᵀ u + Aᵀ r,      N' = Cᵀ F⁻¹ C + Lᵀ N L.

Given all measurements, the step's process noise has the mean Q Gᵀ r and the covariance
Q - Q Gᵀ N G Q. Its measurement noise has the mean R u and the covariance R - R D R.

No state covariance is inverted, so the process noise may be singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algebra import dot, minus_product, symmetric
from ..time_blocks import Spans
from .collapse import Collapse, has_many_sensors
from .diffuse import DiffuseStart, with_responses
from .diffusion import Diffusion
from .filter import Innovation, kalman_filter
from .spans import Link
from .system import Steps, System


class Disturbance(NamedTuple):
    """Given all measurements, a noise of covariance Σ has mean Σ r and covariance Σ - Σ N Σ.

    For the noise of many sensors, N is a `BlockDiagonal` like their R.
    """

    r: Float[Array, "*T d"]
    N: Float[Array, "*T d d"]


NoiseDisturbances = tuple[Disturbance, Disturbance]
"""Those of the process noise w and of the measurement noise v."""


def smooth_disturbances(
    system: System, innovations: Innovation | None = None, *, even: bool = True
) -> NoiseDisturbances:
    """Return the disturbances of the process noise and of the measurement noise, at every step.

    Args:
        system: The model and its data.
        innovations: The result of `kalman_filter`, if that has been run already.
        even: This matters only for a `Diffusion`, whose disturbances may have to be scaled down.
            If true, all steps are scaled by one factor, and so keep their shares of the likelihood.
            Otherwise each step is scaled only as far as it needs.
    """
    if has_many_sensors(system):
        collapse = Collapse.of(system)
        w, collapsed_v = smooth_disturbances(collapse.collapsed, even=even)
        u, D = collapse.sensors_disturbance(*collapsed_v)
        return w, Disturbance(u, D)  # type: ignore[arg-type]
    plain_system = system.with_plain_gain()
    if system.diffuse:
        w, v = _smooth_after_diffuse_start(plain_system)
    else:
        _, (w, v) = _smooth_under_proper_prior(plain_system, innovations)
    if isinstance(system.steps.G, Diffusion):
        w = _diffusion_disturbances(system, w, even=even)
    return w, v


def _diffusion_disturbances(system: System, in_states: Disturbance, *, even: bool) -> Disturbance:
    """Return the disturbances of a noise of covariance Q, from those of the noise in each state.

    A step of a `Diffusion` can tell more about Q than one draw of such a noise could. Its r rᵀ and
    N are then divided by the excess that `Diffusion.noise_disturbance` reports.
    """

    def restate(step: Steps, in_state: Disturbance) -> tuple[Array, Array, Array]:
        assert isinstance(step.G, Diffusion)
        return step.G.noise_disturbance(in_state.r, in_state.N, step.Q)

    r, N, excess = system.map(restate, in_states)
    if even:
        excess = excess.max(keepdims=True)
    excess = excess[:, None]
    return Disturbance(r / jnp.sqrt(excess), N / excess[..., None])


def _smooth_after_diffuse_start(system: System) -> NoiseDisturbances:
    """Return the noises' disturbances, with the unknown start δ integrated out.

    Each r is r₀ + Sᵀ δ, where S holds its responses. Under δ's posterior, r becomes r₀ + Sᵀ E[δ],
    and N becomes N - Sᵀ Cov(δ) S.
    """
    # Each r gets the responses along its axis 1. No N depends on δ.
    axes = Disturbance(r=1, N=None)  # type: ignore[arg-type]
    first_state, noises = with_responses(_smooth_under_proper_prior, system, (axes, (axes, axes)))
    # The first state's r is the slope of the log-likelihood in m0. So its value is the score of δ,
    # and its response is minus the information.
    scores = first_state.r[np.array(system.diffuse)]
    start = DiffuseStart.from_likelihood(scores[:, 0], -scores[:, 1:])

    def integrated(noise: Disturbance) -> Disturbance:
        r0 = noise.r[0]
        responses = noise.r[1:]
        r = r0 + dot(responses.T, start.mean)
        N = noise.N - dot(responses.T, start.cov, responses)
        return Disturbance(r, N)

    def integrate_step(step_noises: NoiseDisturbances) -> NoiseDisturbances:
        w, v = step_noises
        return integrated(w), integrated(v)

    return system.loop.map(integrate_step, noises)


def retreat(
    later: Disturbance, step: Steps, innovation: Innovation
) -> tuple[Disturbance, NoiseDisturbances]:
    """Take one step backwards, from the (r, N) of the next state.

    Return the (r, N) of this step's state, and the disturbances of the step's two noises.
    """
    r, N = later
    v, _, F_inverse, Kt = innovation
    C = step.C
    N = symmetric(N)
    F_inverse = symmetric(F_inverse)
    L = minus_product(step.A, Kt.T, C)
    u = dot(F_inverse, v) - dot(Kt, r)
    D = symmetric(F_inverse + dot(dot(Kt, N), Kt.T))
    r_earlier = dot(C.T, u) + dot(step.A.T, r)
    N_earlier = symmetric(dot(C.T, F_inverse, C) + dot(L.T, N, L))
    process_noise = Disturbance(step.into_noise(r), step.GtNG(N))
    return Disturbance(r_earlier, N_earlier), (process_noise, Disturbance(u, D))


def _smooth_under_proper_prior(
    system: System, innovations: Innovation | None = None
) -> tuple[Disturbance, NoiseDisturbances]:
    """Return the disturbance of the first state, and those of the noises at every step."""
    after_last_step = Disturbance(jnp.zeros_like(system.m0), jnp.zeros_like(system.P0))
    spans = Spans(
        empty=Link.identity(system.m0),
        start=Link.independent(*after_last_step),
        extend=_extend_span,
        join=lambda earlier, later: later.followed_by(earlier),  # the links run backwards in time
        carry=lambda link: Disturbance(link.b, link.cov),
    )
    if innovations is None:
        innovations = kalman_filter(system)
    return system.scan(
        retreat, after_last_step, innovations, spans=spans, reverse=True, sparse=True
    )


def _extend_span(span: Link, step: Steps, innovation: Innovation) -> Link:
    """Return the span with one more step at its later end.

    A step turns (r, N) into (Lᵀ r + Cᵀ F⁻¹ v, Lᵀ N L + Cᵀ F⁻¹ C), just as a `Link` turns a mean and
    a covariance. So a span is a link, whose matrix is Φᵀ, with Φ the product of the steps' L.
    """
    v, _, F_inverse, Kt = innovation
    C_Phi = dot(step.C, span.A.T)
    weighted_C_Phi = dot(symmetric(F_inverse), C_Phi)
    Phi_next = dot(step.A, span.A.T) - dot(Kt.T, C_Phi)
    N = symmetric(span.cov + dot(C_Phi.T, weighted_C_Phi))
    return Link(Phi_next.T, span.b + dot(weighted_C_Phi.T, v), N)
