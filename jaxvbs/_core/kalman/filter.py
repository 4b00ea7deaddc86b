"""The Kalman filter (Kalman, 1960), in Joseph's form (Bucy and Joseph, 1968)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algebra import (
    cholesky,
    diagonal,
    dot,
    fortify,
    less_product,
    lift,
    restrict,
    restricted_inverse,
    solve_lower,
    symmetric,
    transform,
)
from ..time_blocks import Spans
from ..tracing import loops
from .collapse import collapsed
from .spans import Information, Link, Span
from .system import Steps, System

Moments = tuple[Float[Array, " nx"], Float[Array, "nx nx"]]


class Innovation(NamedTuple):
    """A prediction error v of covariance F, and the transpose of its gain on the next state.

    Missing entries have zeros in `F_inverse` and `Kt`.
    """

    v: Float[Array, "*T ny"]
    F: Float[Array, "*T ny ny"]
    F_inverse: Float[Array, "*T ny ny"]
    Kt: Float[Array, "*T ny nx"]


def advance(moments: Moments, step: Steps) -> tuple[Moments, Innovation]:
    """Update and predict at once, which shortens the chain that each step must wait for."""
    (m, P), A, C = moments, step.A, step.C
    CP = dot(C, P := symmetric(P))
    v = step.y - dot(C, m)
    F = fortify(symmetric(dot(CP, C.T) + step.R))
    F_inverse = restricted_inverse(F, step.observed)
    Kt = dot(F_inverse, CP, A.T)
    # Joseph's form is a sum of positive terms, whatever the rounding in the gain. It also
    # damps any asymmetry in P as it does any other error, so P needs no averaging.
    Lt = less_product(A.T, C.T, Kt)
    P = lift(symmetric(transform(Lt.T, P) + dot(Kt.T, step.R, Kt) + step.GQGt(step.Q)))
    return (step.propagate(m) + dot(Kt.T, v), P), Innovation(v, F, F_inverse, Kt)


def update(moments: Moments, step: Steps) -> tuple[Moments, Innovation]:
    """Only the step's measurement."""
    identity = jnp.eye(len(moments[0]), dtype=moments[0].dtype)
    return advance(moments, step._replace(A=identity, b=None, G=None, Q=0 * identity))


def update_in_turn(
    moments: Moments, step: Steps
) -> tuple[Moments, tuple[Float[Array, ""], Float[Array, " ny"]]]:
    """`update` and `standardised`, for an R that is a `BlockDiagonal`: one block after another."""

    def take_in(moments: Moments, block: tuple[Array, ...]) -> tuple[Moments, tuple]:
        C, y, observed, R = block
        moments, innovation = update(moments, step._replace(C=C, y=y, observed=observed, R=R))
        return moments, standardised(innovation, observed)

    layout = step.R.layout
    C = layout.grouped_rows(step.C)
    blocks = C, layout.grouped(step.y), layout.grouped(step.observed), step.R.blocks
    moments, (peaks, z) = loops.scan(take_in, moments, blocks)
    return moments, (peaks.sum(), layout.ungrouped(z))


def predict(moments: Moments, step: Steps) -> Moments:
    """Only the step's transition."""
    m, P = moments
    return step.propagate(m), fortify(dot(step.A, P, step.A.T) + step.GQGt(step.Q))


def kalman_filter(system: System) -> Innovation:
    """The innovation of every step."""

    def one(moments: Moments, step: Steps, _: None) -> tuple[Moments, Innovation]:
        return advance(moments, step)

    return system.scan(one, (system.m0, system.P0), spans=filter_spans(system), sparse=True)[1]


def predictions(system: System) -> Moments:
    """The moments of each step's state, given the measurements before it."""

    def one(moments: Moments, step: Steps, _: None) -> tuple[Moments, Moments]:
        return advance(moments, step)[0], moments

    system = collapsed(system)
    return system.scan(one, (system.m0, system.P0), spans=filter_spans(system), sparse=True)[1]


def filter_spans(system: System) -> Spans:
    """How the filter's prediction crosses a block of time."""
    empty = Span.blind(Link.identity(system.m0))
    prior = Span.blind(Link.of(system.m0, system.P0))
    return Spans(empty, prior, _extend, Span.then, lambda span: (span.link.b, span.link.cov))


def _extend(span: Span, step: Steps, _inputs: None) -> Span:
    """The span with one more step. It is a filter that starts from a known state x.

    Its prediction is Φ x + m, so its innovation is v - C Φ x. That adds (C Φ)ᵀ F⁻¹ v to h, and
    (C Φ)ᵀ F⁻¹ C Φ to J. The next Φ is (A - K C) Φ.
    """
    (h, J), (Phi, m, P) = span
    (m, P), (v, _, F_inverse, Kt) = advance((m, P), step)
    C_Phi = dot(step.C, Phi)
    weighted = dot(F_inverse, C_Phi)
    information = Information(h + dot(weighted.T, v), symmetric(J + dot(C_Phi.T, weighted)))
    return Span(information, Link(dot(step.A, Phi) - dot(Kt.T, C_Phi), m, P))


def standardised(
    innovation: Innovation, observed: Bool[Array, " ny"]
) -> tuple[Float[Array, ""], Float[Array, " ny"]]:
    """The log of its density's peak, and the innovation whitened, with zeros where y is missing."""
    L = cholesky(restrict(innovation.F, observed))
    terms = jnp.log(diagonal(L) * (2 * jnp.pi) ** 0.5)
    z = solve_lower(L, jnp.where(observed, innovation.v, 0))
    return -jnp.sum(jnp.where(observed, terms, 0)), z


def log_density(innovation: Innovation, observed: Bool[Array, " ny"]) -> Float[Array, ""]:
    peak, z = standardised(innovation, observed)
    return peak - jnp.sum(z**2) / 2


def fisher_information(innovation: Innovation, slopes: Innovation) -> Float[Array, "p p"]:
    """Of one step, on p parameters, from its derivatives in them (Harvey, 1989, section 3.4)."""
    relative = jax.vmap(dot, (None, 0))(innovation.F_inverse, slopes.F)
    rows, turned = (a.reshape(len(a), -1) for a in (relative, relative.mT))
    return dot(rows, turned.T) / 2 + dot(slopes.v, innovation.F_inverse, slopes.v.T)
