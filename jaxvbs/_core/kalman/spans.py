"""What measurements say of a state, how one state leads to another, and both over many steps.

Two spans of steps join into one, associatively (Särkkä and García-Fernández, 2021). So what a
filter carries to each step can be found for all steps at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import loops
from ..algebra import diagonal, dot, general_inverse, outer, restricted_inverse, symmetrize
from ..time_loop import accumulate
from .system import Steps, System


class Information(NamedTuple):
    """The likelihood exp(hᵀx - xᵀJx / 2) of the measurements from here on."""

    h: Float[Array, " nx"]
    J: Float[Array, "nx nx"]

    @classmethod
    def of(cls, step: Steps) -> "Information":
        weighted = dot(step.C.T, restricted_inverse(step.R, step.observed))
        return cls(dot(weighted, step.y), dot(weighted, step.C))

    def plus(self, other: "Information") -> "Information":
        return Information(self.h + other.h, self.J + other.J)


class Link(NamedTuple):
    """Given the state x, another is N(A x + b, cov)."""

    A: Float[Array, "*T nx nx"]
    b: Float[Array, "*T nx"]
    cov: Float[Array, "*T nx nx"]

    @classmethod
    def of(cls, mean: Float[Array, " nx"], cov: Float[Array, "nx nx"]) -> "Link":
        """A state that depends on no other."""
        return cls(jnp.zeros_like(cov), mean, cov)

    def then(self, other: "Link") -> "Link":
        A = other.A
        return Link(dot(A, self.A), dot(A, self.b) + other.b, dot(A, self.cov, A.T) + other.cov)

    def as_step(self) -> Steps:
        return Steps(self.A, self.b, None, None, None, None, self.cov)  # type: ignore[arg-type]


def condition(later: Information, step: Steps) -> tuple[Information, Link]:
    """Condition one transition on later measurements, and pass their information back."""
    (h, J), A, Q = later, step.A, step.Q
    b = step.propagate(jnp.zeros_like(h))
    # E = (I + GᵀJG Q)⁻¹, equilibrated so that the pivots do not depend on units.
    variance = lax.stop_gradient(diagonal(Q))
    unit = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    balance = outer(unit, 1 / unit)
    E = general_inverse(jnp.eye(len(Q), dtype=Q.dtype) + dot(step.GtNG(J), Q) * balance) / balance

    def solve(pull: Array, X: Array) -> tuple[Array, Array]:
        def refine(_: int, found: tuple[Array, Array]) -> tuple[Array, Array]:
            Z, X = found
            change = dot(E, step.into_noise(pull - dot(J, X)) - Z)
            return Z + change, X + step.into_state(dot(Q, change))

        # One turn is exact but for rounding. Across a level shift the noise nearly cancels A x + b.
        found = step.into_noise(jnp.zeros_like(pull)), X
        return loops.fori_loop(6, refine, found) if A.dtype == jnp.float32 else refine(0, found)

    # The link's parts solve one equation. Its matrices are kept apart from b, which alone depends
    # on y, so that `vmap` can share them.
    n, nothing = len(h), jnp.zeros_like(A)
    Z, X = solve(jnp.hstack([nothing, jnp.eye(n, dtype=A.dtype)]), jnp.hstack([A, nothing]))
    # Given the state x, the process noise has mean Q (g - U x).
    U, (g, b) = -Z[:, :n], solve(h, b)
    link = Link(X[:, :n], b, X[:, n:])
    QU = dot(Q, U)
    h = dot(link.A.T, h - dot(J, link.b)) + dot(QU.T, g)
    return Information(h, symmetrize(dot(link.A.T, J, link.A) + dot(U.T, QU))), link


class _Span(NamedTuple):
    """The measurements of some steps, and given them the state after the last."""

    information: Information
    link: Link

    @classmethod
    def of(cls, step: Steps) -> "_Span":
        offset = step.propagate(jnp.zeros_like(step.A[0]))
        return cls(Information.of(step), Link(step.A, offset, step.GQGt(step.Q)))

    @classmethod
    def blind(cls, link: Link) -> "_Span":
        return cls(Information(jnp.zeros_like(link.b), jnp.zeros_like(link.cov)), link)

    def then(self, later: "_Span") -> "_Span":
        information, link = condition(later.information, self.link.as_step())
        link = link.then(later.link)
        return _Span(self.information.plus(information), link._replace(cov=symmetrize(link.cov)))


def predictions(system: System) -> tuple[Float[Array, "T nx"], Float[Array, "T nx nx"]]:
    """Each state, given the measurements before it."""
    prior = _Span.blind(Link.of(system.m0, system.P0))
    return accumulate(_Span.then, prior, system.map(_Span.of)).link[1:]


def later_information(system: System) -> Information:
    """For each step, what the measurements after it say of the next state."""
    end, spans = _Span.blind(Link.of(system.m0, system.P0)), system.map(_Span.of)
    return accumulate(lambda later, span: span.then(later), end, spans, reverse=True).information
