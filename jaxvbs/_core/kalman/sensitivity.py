"""How the innovations respond to the size of a noise (Harvey, 1989, section 3.4.6).

Let Q and R change by dQ and dR, and write u = F⁻¹ v and L = A - K C. From dm = 0 and dP = 0, the
filter's innovations and predictions then change by

    dv = -C dm,                          dF = C dP Cᵀ + dR,
    dm' = L (dm + dP Cᵀ u) - K dR u,     dP' = L dP Lᵀ + K dR Kᵀ + G dQ Gᵀ.

The gain is optimal, so its own change does not reach P. Automatic differentiation cannot know that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import dot, minus_product, symmetric
from ..time_blocks import Spans
from .diffusion import Diffusion
from .filter import Innovation, Moments
from .spans import Link
from .system import Steps, System

SensorSlopes = tuple[Float[Array, "*T ny ny"], Float[Array, "*T ny"]]
"""The derivatives dR and dy of collapsed sensors, whose y depends on the sensors' variances."""


def innovation_slopes(
    system: System,
    innovations: Innovation,
    Q_rates: Float[Array, "nw nw"],
    R_rates: Float[Array, "ny ny"] | SensorSlopes,
) -> Innovation:
    """Return the derivatives dv and dF of every step, in an `Innovation` with no other fields.

    Args:
        system: The model and its data.
        innovations: The result of `kalman_filter` for that system.
        Q_rates: The relative rate at which each entry of Q grows, so that dQ = Q_rates * Q.
        R_rates: Likewise for R. For collapsed sensors it is each step's dR and dy instead. Then dv
            holds only what comes through the prediction, and not dy itself.
    """
    given_sensor_slopes = R_rates if isinstance(R_rates, tuple) else None

    def advance(
        slopes: Moments, step: Steps, inputs: tuple[Innovation, SensorSlopes | None]
    ) -> tuple[Moments, Innovation]:
        dm, dP = slopes
        (v, _, F_inverse, Kt), sensor_slopes = inputs
        C = step.C
        if sensor_slopes is None:
            dR = R_rates * step.R
            dy = None
        else:
            dR, dy = sensor_slopes
        L = minus_product(step.A, Kt.T, C)
        G_dQ_Gt = step.GQGt(Q_rates * step.Q)
        if isinstance(step.G, Diffusion):  # whose covariance has a term that is not linear in Q
            G_dQ_Gt = G_dQ_Gt - step.G.fixed_gramian
        C_dP = dot(C, dP)
        u = dot(F_inverse, v)
        dv = -dot(C, dm)
        dF = dot(C_dP, C.T) + dR
        from_sensors = dot(dR, u) if dy is None else dot(dR, u) - dy
        dm_next = dot(L, dm + dot(C_dP.T, u)) - dot(Kt.T, from_sensors)
        dP_next = dot(L, dP, L.T) + dot(Kt.T, dR, Kt) + G_dQ_Gt
        return (dm_next, dP_next), Innovation(dv, dF, None, None)  # type: ignore[arg-type]

    def extend(
        span: _SlopeSpan, step: Steps, inputs: tuple[Innovation, SensorSlopes | None]
    ) -> _SlopeSpan:
        """Return the span with one more step. It adds (C Φ)ᵀ F⁻¹ v to r, and Φ becomes L Φ."""
        (dm, dP), _ = advance((span.link.b, span.link.cov), step, inputs)
        (v, _F, F_inverse, Kt), _sensor_slopes = inputs
        Phi = span.link.A
        C_Phi = dot(step.C, Phi)
        Phi_next = dot(step.A, Phi) - dot(Kt.T, C_Phi)
        link = Link(Phi_next, dm, symmetric(dP))
        return _SlopeSpan(link, span.r + dot(C_Phi.T, F_inverse, v))

    prior_slopes = jnp.zeros_like(system.m0), jnp.zeros_like(system.P0)
    identity = Link.identity(system.m0)
    no_steps = _SlopeSpan(identity, r=identity.b)
    spans = Spans(
        empty=no_steps,
        start=no_steps,
        extend=extend,
        join=_SlopeSpan.followed_by,
        carry=lambda span: (span.link.b, span.link.cov),
    )
    inputs = innovations, given_sensor_slopes
    _, slopes = system.scan(advance, prior_slopes, inputs, spans=spans, sparse=True)
    return slopes


class _SlopeSpan(NamedTuple):
    """A stretch of steps, which turns dm into Φ (dm + dP r) + b, and dP into Φ dP Φᵀ + cov.

    The link holds Φ, b and cov.
    """

    link: Link
    r: Float[Array, " nx"]

    def followed_by(self, later: "_SlopeSpan") -> "_SlopeSpan":
        link = self.link._replace(b=self.link.b + dot(self.link.cov, later.r))
        return _SlopeSpan(link.followed_by(later.link), self.r + dot(self.link.A.T, later.r))
