"""The Kalman filter (Kalman, 1960), in Joseph's form (Bucy and Joseph, 1968).

Let N(m, P) be the prediction of a state from the measurements before it. One step finds

    v = y - C m,              the innovation,
    F = C P Cᵀ + R,           its covariance,
    K = A P Cᵀ F⁻¹,           its gain on the next state,
    L = A - K C,

and from those the prediction of the next state:

    m' = A m + b + K v,
    P' = L P Lᵀ + K R Kᵀ + G Q Gᵀ.

A missing entry of y has a row and a column of zeros in F⁻¹, and so changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algebra import (
    cholesky,
    diagonal,
    dot,
    fortify,
    lift,
    minus_product,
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

Moments = tuple[Float[Array, "*T nx"], Float[Array, "*T nx nx"]]
"""The mean and the covariance of a state."""

Standardised = tuple[Float[Array, "*T"], Float[Array, "*T ny"]]
"""The log of the peak of an innovation's density, and the whitened innovation z.

The log-density is that log peak, less |z|² / 2.
"""


class Innovation(NamedTuple):
    """A prediction error v of covariance F, and the transpose of its gain K on the next state.

    Missing entries have zeros in `F_inverse` and `Kt`.
    """

    v: Float[Array, "*T ny"]
    F: Float[Array, "*T ny ny"]
    F_inverse: Float[Array, "*T ny ny"]
    Kt: Float[Array, "*T ny nx"]


def advance(moments: Moments, step: Steps) -> tuple[Moments, Innovation]:
    """Return the prediction of the next state, and this step's innovation.

    It updates and predicts at once, which shortens the chain that each step must wait for.
    """
    m, P = moments
    A = step.A
    C = step.C
    P = symmetric(P)
    CP = dot(C, P)
    v = step.y - dot(C, m)
    F = fortify(symmetric(dot(CP, C.T) + step.R))
    F_inverse = restricted_inverse(F, step.observed)
    Kt = dot(F_inverse, CP, A.T)
    # Joseph's form is a sum of positive terms, whatever the rounding in the gain. It also
    # damps any asymmetry in P as it does any other error, so P needs no averaging.
    Lt = minus_product(A.T, C.T, Kt)
    P_next = lift(symmetric(transform(Lt.T, P) + dot(Kt.T, step.R, Kt) + step.GQGt(step.Q)))
    m_next = step.propagate(m) + dot(Kt.T, v)
    return (m_next, P_next), Innovation(v, F, F_inverse, Kt)


def update(moments: Moments, step: Steps) -> tuple[Moments, Innovation]:
    """Return the moments after the step's measurement alone, and the innovation.

    This is `advance` with A = I and no process noise, so K is the gain on this same state.
    """
    m, _ = moments
    identity = jnp.eye(len(m), dtype=m.dtype)
    return advance(moments, step._replace(A=identity, b=None, G=None, Q=0 * identity))


def update_in_turn(moments: Moments, step: Steps) -> tuple[Moments, Standardised]:
    """Return the results of `update` and `standardised`, for an R that is a `BlockDiagonal`.

    The blocks are independent, so they are taken in one after another, and no F of all the sensors
    is formed.
    """

    def update_with_block(
        moments: Moments, block: tuple[Array, Array, Array, Array]
    ) -> tuple[Moments, Standardised]:
        C, y, observed, R = block
        moments, innovation = update(moments, step._replace(C=C, y=y, observed=observed, R=R))
        return moments, standardised(innovation, observed)

    layout = step.R.layout
    blocks = (
        layout.grouped_rows(step.C),
        layout.grouped(step.y),
        layout.grouped(step.observed),
        step.R.blocks,
    )
    moments, (log_peaks, z) = loops.scan(update_with_block, moments, blocks)
    return moments, (log_peaks.sum(), layout.ungrouped(z))


def predict(moments: Moments, step: Steps) -> Moments:
    """Return the moments after the step's transition alone: A m + b, and A P Aᵀ + G Q Gᵀ."""
    m, P = moments
    return step.propagate(m), fortify(dot(step.A, P, step.A.T) + step.GQGt(step.Q))


def kalman_filter(system: System) -> Innovation:
    """Return the innovation of every step."""

    def filter_step(predicted: Moments, step: Steps, _: None) -> tuple[Moments, Innovation]:
        return advance(predicted, step)

    prior = system.m0, system.P0
    _, innovations = system.scan(filter_step, prior, spans=filter_spans(system), sparse=True)
    return innovations


def predictions(system: System) -> Moments:
    """Return the moments of each step's state, given the measurements before that step."""

    def filter_step(predicted: Moments, step: Steps, _: None) -> tuple[Moments, Moments]:
        next_predicted, _innovation = advance(predicted, step)
        return next_predicted, predicted

    system = collapsed(system)
    prior = system.m0, system.P0
    _, predicted = system.scan(filter_step, prior, spans=filter_spans(system), sparse=True)
    return predicted


def filter_spans(system: System) -> Spans:
    """Return the spans by which the filter's prediction crosses a block of time."""
    return Spans(
        empty=Span.without_measurements(Link.identity(system.m0)),
        start=Span.without_measurements(Link.independent(system.m0, system.P0)),
        extend=_extend_span,
        join=Span.followed_by,
        carry=lambda span: (span.link.b, span.link.cov),
    )


def _extend_span(span: Span, step: Steps, _inputs: None) -> Span:
    """Return the span with one more step, by a filter that starts from a known state x.

    That filter's prediction is Φ x + m, so its innovation is v - C Φ x. This adds (C Φ)ᵀ F⁻¹ v to
    h, and (C Φ)ᵀ F⁻¹ C Φ to J. The next Φ is (A - K C) Φ.
    """
    h, J = span.information
    Phi, m, P = span.link
    (m_next, P_next), (v, _, F_inverse, Kt) = advance((m, P), step)
    C_Phi = dot(step.C, Phi)
    weighted_C_Phi = dot(F_inverse, C_Phi)
    h_next = h + dot(weighted_C_Phi.T, v)
    J_next = symmetric(J + dot(C_Phi.T, weighted_C_Phi))
    Phi_next = dot(step.A, Phi) - dot(Kt.T, C_Phi)
    return Span(Information(h_next, J_next), Link(Phi_next, m_next, P_next))


def standardised(innovation: Innovation, observed: Bool[Array, " ny"]) -> Standardised:
    """Return -log det(2π F) / 2, and v divided by the Cholesky factor of F.

    Both are of the observed entries. The second has zeros where y is missing.
    """
    root = cholesky(restrict(innovation.F, observed))
    log_widths = jnp.log(diagonal(root) * (2 * jnp.pi) ** 0.5)
    z = solve_lower(root, jnp.where(observed, innovation.v, 0))
    return -jnp.sum(jnp.where(observed, log_widths, 0)), z


def log_density(innovation: Innovation, observed: Bool[Array, " ny"]) -> Float[Array, ""]:
    """Return log N(v; 0, F), over the observed entries."""
    log_peak, z = standardised(innovation, observed)
    return log_peak - jnp.sum(z**2) / 2


def fisher_information(innovation: Innovation, slopes: Innovation) -> Float[Array, "p p"]:
    """Return the information of one step on p parameters (Harvey, 1989, section 3.4).

    `slopes` holds the derivatives ∂v and ∂F, with the parameters along the first axis. Entry (i, j)
    of the result is

        tr(F⁻¹ ∂ᵢF F⁻¹ ∂ⱼF) / 2 + ∂ᵢvᵀ F⁻¹ ∂ⱼv.
    """
    relative = jax.vmap(dot, (None, 0))(innovation.F_inverse, slopes.F)
    transposed = relative.mT
    # tr(X Y) is the inner product of X and Yᵀ, so one product of matrices gives all the traces.
    rows = relative.reshape(len(relative), -1)
    transposed_rows = transposed.reshape(len(relative), -1)
    return dot(rows, transposed_rows.T) / 2 + dot(slopes.v, innovation.F_inverse, slopes.v.T)
