"""What measurements say of a state, how one state leads to another, and both over many steps.

Two spans of steps join into one, associatively (Särkkä and García-Fernández, 2021). So what a
filter carries to each block of time can be found for all blocks at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..algebra import (
    diagonal,
    dot,
    general_inverse,
    outer,
    restricted_inverse,
    symmetric,
    symmetrize,
)
from ..tracing import loops
from .system import Steps


class Information(NamedTuple):
    """The likelihood exp(hᵀx - xᵀJx / 2) of the measurements from here on."""

    h: Float[Array, " nx"]
    J: Float[Array, "nx nx"]

    @classmethod
    def of(cls, step: Steps, precision: Float[Array, "ny ny"] | None = None) -> "Information":
        """Of one measurement, with the inverse of its R if that is at hand."""
        if precision is None:
            precision = restricted_inverse(step.R, step.observed)
        weighted = dot(step.C.T, precision)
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

    @classmethod
    def identity(cls, like: Float[Array, " nx"]) -> "Link":
        """The link from a state to itself, in NumPy."""
        eye = np.eye(len(like), dtype=like.dtype)
        return cls(eye, 0 * eye[0], 0 * eye)  # type: ignore[arg-type]

    def then(self, other: "Link") -> "Link":
        """This link followed by the other."""
        A = other.A
        cov = symmetric(dot(A, symmetric(self.cov), A.T) + other.cov)
        return Link(dot(A, self.A), dot(A, self.b) + other.b, cov)

    def as_step(self) -> Steps:
        return Steps(self.A, self.b, None, None, None, None, self.cov)  # type: ignore[arg-type]


class NoiseResponse(NamedTuple):
    """Given the state x and the later measurements, a transition's noise has the mean Q (g - U x).

    A change in their h changes g by E times that.
    """

    g: Float[Array, "*T nw"]
    U: Float[Array, "*T nw nx"]
    E: Float[Array, "*T nw nx"]


def condition(later: Information, step: Steps) -> tuple[Information, Link, NoiseResponse]:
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
    U, (g, b) = -Z[:, :n], solve(h, b)
    link = Link(X[:, :n], b, X[:, n:])
    QU = dot(Q, U)
    h = dot(link.A.T, h - dot(J, link.b)) + dot(QU.T, g)
    information = Information(h, symmetrize(dot(link.A.T, J, link.A) + dot(U.T, QU)))
    return information, link, NoiseResponse(g, U, Z[:, n:])


class Span(NamedTuple):
    """Some steps: what their measurements say of the state x before them, and the state after.

    The link leads from x to the state after the last step, given those measurements.
    """

    information: Information
    link: Link

    @classmethod
    def blind(cls, link: Link) -> "Span":
        """A span with no measurements."""
        nothing = (np.zeros(x.shape, x.dtype) for x in (link.b, link.cov))
        return cls(Information(*nothing), link)  # type: ignore[arg-type]

    def then(self, later: "Span") -> "Span":
        """These steps followed by the later ones."""
        earlier = self.link._replace(cov=symmetric(self.link.cov))
        seen_later = later.information._replace(J=symmetric(later.information.J))
        information, link, _ = condition(seen_later, earlier.as_step())
        h, J = self.information.plus(information)
        link = link._replace(cov=symmetrize(link.cov))
        return Span(Information(h, symmetric(J)), link.then(later.link))
