"""What measurements say of a state, how one state leads to another, and both over many steps.

A transition is x' = A x + b + G w, with w ~ N(0, Q), and a measurement is y = C x + v, with
v ~ N(0, R). There are three Gaussian objects here:

    Information    p(y | x)  ∝ exp(hᵀ x - xᵀ J x / 2),  what some measurements say of a state x;
    Link           p(x' | x) = N(A x + b, cov),         how x leads to a later state x';
    Span           p(y | x) and p(x' | x, y),           both, over a stretch of steps.

`condition` is Bayes' rule for them. From a transition p(x' | x), and the information p(y | x') of
later measurements, it finds p(y | x) and p(x' | x, y). The smoother of `states.py` repeats that
backwards in time.

With it two spans join into one, associatively (Särkkä and García-Fernández, 2021). So what a filter
carries to each block of time can be found for all blocks at once, as `time_blocks.py` does.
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

FLOAT32_SOLVES = 6
"""How often `condition` solves for its residual in float32. More trade time for digits.

One solve is exact but for rounding. Where the state jumps, though, the noise may nearly cancel
A x + b, and float32 then keeps too few digits of their sum.
"""


class Information(NamedTuple):
    """The likelihood exp(hᵀ x - xᵀ J x / 2) that some measurements give a state x."""

    h: Float[Array, "*T nx"]
    J: Float[Array, "*T nx nx"]

    @classmethod
    def from_measurement(
        cls, step: Steps, precision: Float[Array, "ny ny"] | None = None
    ) -> "Information":
        """Return h = Cᵀ R⁻¹ y and J = Cᵀ R⁻¹ C, over the observed entries of y.

        The `precision` is that R⁻¹, with zeros for the missing entries, if it is at hand.
        """
        if precision is None:
            precision = restricted_inverse(step.R, step.observed)
        weighted_Ct = dot(step.C.T, precision)
        return cls(dot(weighted_Ct, step.y), dot(weighted_Ct, step.C))

    def plus(self, other: "Information") -> "Information":
        """Return the information of both sets of measurements, which are independent given x."""
        return Information(self.h + other.h, self.J + other.J)


class Link(NamedTuple):
    """The law N(A x + b, cov) of one state, given another state x."""

    A: Float[Array, "*T nx nx"]
    b: Float[Array, "*T nx"]
    cov: Float[Array, "*T nx nx"]

    @classmethod
    def independent(cls, mean: Float[Array, " nx"], cov: Float[Array, "nx nx"]) -> "Link":
        """Return the link to a state that is N(mean, cov) whatever x is, such as a prior."""
        return cls(jnp.zeros_like(cov), mean, cov)

    @classmethod
    def identity(cls, like: Float[Array, " nx"]) -> "Link":
        """Return the link from a state to itself. It is in NumPy, as `time_blocks.Spans` asks."""
        eye = np.eye(len(like), dtype=like.dtype)
        return cls(eye, 0 * eye[0], 0 * eye)  # type: ignore[arg-type]

    def followed_by(self, later: "Link") -> "Link":
        """Return the link across both, with the state between them integrated out."""
        A = later.A
        cov = symmetric(dot(A, symmetric(self.cov), A.T) + later.cov)
        return Link(dot(A, self.A), dot(A, self.b) + later.b, cov)

    def as_step(self) -> Steps:
        """Return the link as a transition for `condition`. That step has no measurement."""
        return Steps(A=self.A, b=self.b, G=None, C=None, y=None, observed=None, Q=self.cov)  # type: ignore[arg-type]


class NoiseResponse(NamedTuple):
    """How the noise of a transition depends on the state x that it leaves, and on later data.

    Given x and the later measurements, the noise has the mean Q (g - U x). If the h of those
    measurements changes by dh, then g changes by E dh.
    """

    g: Float[Array, "*T nw"]
    U: Float[Array, "*T nw nx"]
    E: Float[Array, "*T nw nx"]


def condition(later: Information, step: Steps) -> tuple[Information, Link, NoiseResponse]:
    """Condition a transition on later measurements, and pass their information back through it.

    Those measurements give the next state x' the information (h, J). Given them and the state x,
    the noise has a mean Q z. This z and the mean of x' solve

        z = Gᵀ (h - J x'),    x' = A x + b + G Q z.

    Both are linear in x, say z = g - U x and x' = Ã x + b̃. The information on x is then

        h̃ = Ãᵀ (h - J b̃) + Uᵀ Q g,    J̃ = Ãᵀ J Ã + Uᵀ Q U,

    in which J̃ is a sum of positive terms. Neither Q nor J is inverted, so both may be singular.

    Returns:
        The information (h̃, J̃), the link p(x' | x, y), and the response of the noise.
    """
    h, J = later
    A = step.A
    nx = len(h)
    b = step.propagate(jnp.zeros_like(h))  # as step.b may be None
    M_inverse = _inverse_for_noise(J, step)

    # The solution is linear in h and in A x + b. Its slope in x comes from (0, A) in their place,
    # and its slope in h from (I, 0). That of x' in h is its covariance. These matrices are kept
    # apart from g and b̃, which alone depend on y, so that series under `vmap` can share them.
    zeros = jnp.zeros_like(A)
    h_slopes = jnp.hstack([zeros, jnp.eye(nx, dtype=A.dtype)])
    z_slopes, x_slopes = _solve_for_noise(step, J, M_inverse, h_slopes, jnp.hstack([A, zeros]))
    U = -z_slopes[:, :nx]
    g, conditioned_b = _solve_for_noise(step, J, M_inverse, h, b)
    link = Link(A=x_slopes[:, :nx], b=conditioned_b, cov=x_slopes[:, nx:])

    QU = dot(step.Q, U)
    h_earlier = dot(link.A.T, h - dot(J, link.b)) + dot(QU.T, g)
    J_earlier = symmetrize(dot(link.A.T, J, link.A) + dot(U.T, QU))
    return Information(h_earlier, J_earlier), link, NoiseResponse(g, U, E=z_slopes[:, nx:])


def _inverse_for_noise(J: Float[Array, "nx nx"], step: Steps) -> Float[Array, "nw nw"]:
    """Return the inverse of M = I + Gᵀ J G Q, the matrix of the equation for z.

    M is equilibrated by the noise's standard deviations, so that the pivots do not depend on units.
    """
    Q = step.Q
    variances = lax.stop_gradient(diagonal(Q))
    deviations = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    balance = outer(deviations, 1 / deviations)
    balanced_M = jnp.eye(len(Q), dtype=Q.dtype) + dot(step.GtNG(J), Q) * balance
    return general_inverse(balanced_M) / balance


def _solve_for_noise(
    step: Steps,
    J: Float[Array, "nx nx"],
    M_inverse: Float[Array, "nw nw"],
    h: Float[Array, "nx *k"],
    noiseless_x: Float[Array, "nx *k"],
) -> tuple[Float[Array, "nw *k"], Float[Array, "nx *k"]]:
    """Return the z and x for which z = Gᵀ (h - J x) and x = noiseless_x + G Q z.

    Each column is an equation of its own. In float32 the solution is refined iteratively.
    """

    def refine(_: int, solution: tuple[Array, Array]) -> tuple[Array, Array]:
        z, x = solution
        residual = step.into_noise(h - dot(J, x)) - z
        z_change = dot(M_inverse, residual)
        return z + z_change, x + step.into_state(dot(step.Q, z_change))

    without_noise = step.into_noise(jnp.zeros_like(h)), noiseless_x
    if step.A.dtype == jnp.float32:
        return loops.fori_loop(FLOAT32_SOLVES, refine, without_noise)
    return refine(0, without_noise)


class Span(NamedTuple):
    """A stretch of steps, as a function of the state x at its start.

    Attributes:
        information: What the measurements of these steps say of x.
        link: The law of the state after the last step, given x and those measurements.
    """

    information: Information
    link: Link

    @classmethod
    def without_measurements(cls, link: Link) -> "Span":
        """Return the span that has this link, and no information on x."""
        h = np.zeros(link.b.shape, link.b.dtype)
        J = np.zeros(link.cov.shape, link.cov.dtype)
        return cls(Information(h, J), link)  # type: ignore[arg-type]

    def followed_by(self, later: "Span") -> "Span":
        """Return the span of these steps and then the later ones.

        This span's link is conditioned on the later measurements, which also carries their
        information back to x. The later link then leads on from there.
        """
        # `symmetric` changes no value, and only lets a back end skip a triangle. `symmetrize`
        # averages a matrix with its transpose.
        earlier_link = self.link._replace(cov=symmetric(self.link.cov))
        later_information = later.information._replace(J=symmetric(later.information.J))
        carried_back, conditioned, _ = condition(later_information, earlier_link.as_step())
        h, J = self.information.plus(carried_back)
        conditioned = conditioned._replace(cov=symmetrize(conditioned.cov))
        return Span(Information(h, symmetric(J)), conditioned.followed_by(later.link))
