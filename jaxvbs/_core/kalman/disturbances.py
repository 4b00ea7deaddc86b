"""The disturbance smoother of Durbin and Koopman (2012, section 4.5), which is all a sweep needs.

It inverts no state covariance, so the process noise may be singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import dot
from ..time_loop import accumulate
from .filter import Innovation, kalman_filter
from .spans import Link
from .system import Steps, System


class Disturbance(NamedTuple):
    """Given all measurements, a noise of covariance Σ has mean Σ r and covariance Σ - Σ N Σ."""

    r: Float[Array, "*T d"]
    N: Float[Array, "*T d d"]


def smooth_disturbances(system: System) -> tuple[Disturbance, Disturbance]:
    """The process noise and the measurement noise of every step."""

    def retreat(later: Disturbance, step: Steps, innovation: Innovation) -> tuple:
        (r, N), (v, _, F_inverse, Kt), C = later, innovation, step.C
        L = step.A - dot(Kt.T, C)
        u, D = dot(F_inverse, v) - dot(Kt, r), F_inverse + dot(dot(Kt, N), Kt.T)
        earlier = Disturbance(
            dot(C.T, u) + dot(step.A.T, r), dot(C.T, F_inverse, C) + dot(L.T, N, L)
        )
        return earlier, (Disturbance(step.into_noise(r), step.GtNG(N)), Disturbance(u, D))

    def link(step: Steps, innovation: Innovation) -> Link:
        return Link(step.A.T - dot(step.C.T, innovation.Kt), *retreat(nothing, step, innovation)[0])

    def carries(system: System) -> Disturbance:
        links = system.map(link, innovations)
        return Disturbance(*accumulate(Link.then, Link.of(*nothing), links, reverse=True)[1:])

    nothing = Disturbance(jnp.zeros_like(system.m0), jnp.zeros_like(system.P0))
    innovations = kalman_filter(system)
    return system.scan(retreat, nothing, innovations, carries=carries, reverse=True)[1]
