"""How the innovations respond to the size of a noise (Harvey, 1989, section 3.4.6).

The gain is optimal, so its own change does not reach P. Automatic differentiation cannot know that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import dot, less_product, symmetric
from ..time_blocks import Spans
from .diffusion import Diffusion
from .filter import Innovation, Moments
from .spans import Link
from .system import Steps, System


def innovation_slopes(
    system: System,
    innovations: Innovation,
    of_Q: Float[Array, "nw nw"],
    of_R: Float[Array, "ny ny"] | tuple[Float[Array, "T ny ny"], Float[Array, "T ny"]],
) -> Innovation:
    """The derivatives of v and F, when each entry of Q and R grows at these relative rates.

    For collapsed sensors, `of_R` is each step's slope of R and of y. The slope of v then holds only
    what comes through the prediction.
    """
    changes = of_R if isinstance(of_R, tuple) else None

    def advance(slopes: Moments, step: Steps, inputs: tuple) -> tuple[Moments, Innovation]:
        (dm, dP), ((v, _, F_inverse, Kt), change), C = slopes, inputs, step.C
        dR, dy = change or (of_R * step.R, None)
        L, dQ = less_product(step.A, Kt.T, C), step.GQGt(of_Q * step.Q)
        if isinstance(step.G, Diffusion):
            dQ -= step.G.fixed
        CdP, u = dot(C, dP), dot(F_inverse, v)
        found = Innovation(-dot(C, dm), dot(CdP, C.T) + dR, None, None)  # type: ignore[arg-type]
        pull = dot(dR, u) if dy is None else dot(dR, u) - dy
        dm = dot(L, dm + dot(CdP.T, u)) - dot(Kt.T, pull)
        return (dm, dot(L, dP, L.T) + dot(Kt.T, dR, Kt) + dQ), found

    def extend(span: _Response, step: Steps, inputs: tuple) -> _Response:
        (dm, dP), _ = advance((span.link.b, span.link.cov), step, inputs)
        innovation, Phi = inputs[0], span.link.A
        C_Phi = dot(step.C, Phi)
        link = Link(dot(step.A, Phi) - dot(innovation.Kt.T, C_Phi), dm, symmetric(dP))
        return _Response(link, span.r + dot(C_Phi.T, innovation.F_inverse, innovation.v))

    nothing = jnp.zeros_like(system.m0), jnp.zeros_like(system.P0)
    identity = Link.identity(system.m0)
    empty = _Response(identity, identity.b)
    spans = Spans(empty, empty, extend, _Response.then, lambda span: (span.link.b, span.link.cov))
    return system.scan(advance, nothing, (innovations, changes), spans=spans, sparse=True)[1]


class _Response(NamedTuple):
    """Steps that turn the slopes dm and dP into A (dm + dP r) + b and A dP Aᵀ + cov."""

    link: Link
    r: Float[Array, " nx"]

    def then(self, later: "_Response") -> "_Response":
        link = self.link._replace(b=self.link.b + dot(self.link.cov, later.r))
        return _Response(link.then(later.link), self.r + dot(self.link.A.T, later.r))
