"""The disturbance smoother of Durbin and Koopman (2012, section 4.5), which is all a sweep needs.

It inverts no state covariance, so the process noise may be singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algebra import dot, less_product, symmetric
from ..time_blocks import Spans
from .collapse import Collapse, has_many_sensors
from .diffuse import Start, with_responses
from .filter import Innovation, kalman_filter
from .spans import Link
from .system import Steps, System


class Disturbance(NamedTuple):
    """Given all measurements, a noise of covariance Σ has mean Σ r and covariance Σ - Σ N Σ."""

    r: Float[Array, "*T d"]
    N: Float[Array, "*T d d"]


def smooth_disturbances(
    system: System, innovations: Innovation | None = None, *, even: bool = True
) -> tuple[Disturbance, Disturbance]:
    """The process noise and the measurement noise of every step, from any innovations at hand.

    A `Diffusion` may show more in a step than one noise can, and is then scaled down. If that is
    `even`, all steps keep their share of the likelihood.
    """
    if has_many_sensors(system):
        collapse = Collapse.of(system)
        w, v = smooth_disturbances(collapse.collapsed, even=even)
        return w, Disturbance._make(collapse.sensors_disturbance(*v))
    plain = system.with_plain_gain()
    w, v = _after_a_diffuse_start(plain) if system.diffuse else _smoothed(plain, innovations)[1]
    if plain is system:
        return w, v
    r, N, excess = system.map(lambda step, w: step.G.folded(*w, step.Q), w)
    excess = (excess.max(keepdims=True) if even else excess)[:, None]
    return Disturbance(r / jnp.sqrt(excess), N / excess[..., None]), v


def _after_a_diffuse_start(system: System) -> tuple[Disturbance, Disturbance]:
    axes = Disturbance(1, None)  # type: ignore[arg-type]
    first, found = with_responses(_smoothed, system, (axes, (axes, axes)))
    scores = first.r[np.array(system.diffuse)]
    start = Start.of(scores[:, 0], -scores[:, 1:])

    def corrected(given: Disturbance) -> Disturbance:
        r, slopes = given.r[0], given.r[1:]
        return Disturbance(
            r + dot(slopes.T, start.mean), given.N - dot(slopes.T, start.cov, slopes)
        )

    return system.loop.map(lambda step: tuple(map(corrected, step)), found)


def retreat(
    later: Disturbance, step: Steps, innovation: Innovation
) -> tuple[Disturbance, tuple[Disturbance, Disturbance]]:
    """One step backwards: the disturbance of its state, and those of its two noises."""
    (r, N), (v, _, F_inverse, Kt), C = later, innovation, step.C
    N, F_inverse = symmetric(N), symmetric(F_inverse)
    L = less_product(step.A, Kt.T, C)
    u, D = dot(F_inverse, v) - dot(Kt, r), symmetric(F_inverse + dot(dot(Kt, N), Kt.T))
    earlier = Disturbance(
        dot(C.T, u) + dot(step.A.T, r), symmetric(dot(C.T, F_inverse, C) + dot(L.T, N, L))
    )
    return earlier, (Disturbance(step.into_noise(r), step.GtNG(N)), Disturbance(u, D))


def _smoothed(
    system: System, given: Innovation | None = None
) -> tuple[Disturbance, tuple[Disturbance, Disturbance]]:
    """Under a proper prior: the disturbance of the first state, and those of the noises."""

    def extend(span: Link, step: Steps, innovation: Innovation) -> Link:
        # A step turns (r, N) into (Lᵀ r + Cᵀ F⁻¹ v, Lᵀ N L + Cᵀ F⁻¹ C), as a link does a Gaussian.
        v, _, F_inverse, Kt = innovation
        C_Phi = dot(step.C, span.A.T)
        weighted = dot(symmetric(F_inverse), C_Phi)
        Phi = dot(step.A, span.A.T) - dot(Kt.T, C_Phi)
        N = symmetric(span.cov + dot(C_Phi.T, weighted))
        return Link(Phi.T, span.b + dot(weighted.T, v), N)

    nothing = Disturbance(jnp.zeros_like(system.m0), jnp.zeros_like(system.P0))
    spans = Spans(
        empty=Link.identity(system.m0),
        start=Link.of(*nothing),
        extend=extend,
        join=lambda earlier, later: later.then(earlier),
        carry=lambda link: Disturbance(link.b, link.cov),
    )
    innovations = given or kalman_filter(system)
    return system.scan(retreat, nothing, innovations, spans=spans, reverse=True, sparse=True)
