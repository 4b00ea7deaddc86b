"""How the innovations respond to the size of a noise (Harvey, 1989, section 3.4.6).

The gain is optimal, so its own change does not reach P. Automatic differentiation cannot know that.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import dot, less_product
from ..time_loop import accumulate
from .diffusion import Diffusion
from .filter import Innovation, Moments
from .spans import Link
from .system import Steps, System


def innovation_slopes(
    system: System,
    innovations: Innovation,
    of_Q: Float[Array, "nw nw"],
    of_R: Float[Array, "ny ny"],
) -> Innovation:
    """The derivatives of v and F, when each entry of Q and R grows at these relative rates."""

    def advance(slopes: Moments, step: Steps, innovation: Innovation) -> tuple[Moments, Innovation]:
        (dm, dP), (v, _, F_inverse, Kt), C = slopes, innovation, step.C
        L, dR, dQ = less_product(step.A, Kt.T, C), of_R * step.R, step.GQGt(of_Q * step.Q)
        if isinstance(step.G, Diffusion):
            dQ -= step.G.fixed
        CdP, u = dot(C, dP), dot(F_inverse, v)
        found = Innovation(-dot(C, dm), dot(CdP, C.T) + dR, None, None)  # type: ignore[arg-type]
        dm = dot(L, dm + dot(CdP.T, u)) - dot(Kt.T, dR, u)
        return (dm, dot(L, dP, L.T) + dot(Kt.T, dR, Kt) + dQ), found

    def carries(system: System) -> Moments:
        def link(step: Steps, innovation: Innovation, dP: Array) -> Link:
            dm = advance((nothing[0], dP), step, innovation)[0][0]
            added = advance(nothing, step, innovation)[0][1]
            return Link(step.A - dot(innovation.Kt.T, step.C), dm, added)

        def joined(dP: Array) -> Link:
            return accumulate(Link.then, Link.of(*nothing), system.map(link, innovations, dP))

        dP = joined(jnp.zeros((len(innovations.v), *system.P0.shape), system.P0.dtype)).cov
        return joined(dP).b, dP

    nothing = jnp.zeros_like(system.m0), jnp.zeros_like(system.P0)
    return system.scan(advance, nothing, innovations, carries=carries, sparse=True)[1]
