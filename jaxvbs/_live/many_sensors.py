"""The live filter's update for many independent sensors, at a cost that is linear in their count.

R is a `BlockDiagonal` here, and no inverse of the innovation's covariance F is formed. With
Λ = R⁻¹, W = Λ C, the information J = Cᵀ Λ C, and the filtered covariance P⁺,

    F⁻¹ = Λ - W P⁺ Wᵀ,    L = I - K C = I - P⁺ J,    S = Cᵀ F⁻¹ C = J L.

Let dm, dP and dR be the slopes of the predicted moments and of R in one log size. R reaches the
state only through J and Wᵀ y. So with u = F⁻¹ v, the slopes of the filtered moments are

    dm⁺ = L (dm + dP Cᵀ u) - P⁺ Wᵀ dR u,    dP⁺ = L dP Lᵀ + P⁺ (Wᵀ dR W) P⁺.

These are the slopes of `_core/kalman/sensitivity.py`, for an update alone and with no dense F.
Automatic differentiation would pass over all the sensors once for each size.

The score is that of `prediction_error.py`. The information is kept only in the blocks of
`information_layout`, and leaves out the terms that pair the noises of two different sensors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Structure
from .._core.algebra import (
    BlockDiagonal,
    Layout,
    Matrices,
    dot,
    outer,
    plus_diagonal,
    restricted_inverse,
    row_sums,
    symmetrize,
)
from .._core.kalman.collapse import factor_information
from .._core.kalman.filter import Innovation, Moments, fisher_information, update
from .._core.kalman.system import Steps
from .prediction_error import SizeDerivatives


def innovation_in_blocks(predicted: Moments, step: Steps) -> Innovation:
    """Return an innovation that has only v, and those blocks of F that R has."""
    m, P = predicted
    R = step.R
    assert isinstance(R, BlockDiagonal)
    C_blocks = R.layout.grouped_rows(step.C)
    F = R + R.with_blocks(jax.vmap(lambda C: dot(C, P, C.T))(C_blocks))
    return Innovation(step.y - dot(step.C, m), F, None, None)  # type: ignore[arg-type]


def information_layout(Q_count: int, R_count: int) -> Layout:
    """Return the blocks in which the information on so many sizes of Q and of R is kept.

    The sizes of Q are learned together. Each size of R is learned on its own, as the other sensors
    pin the state down.
    """
    return Layout.of([0] * Q_count + list(range(1, 1 + R_count)))


def update_collapsed(predicted: Moments, step: Steps) -> Moments:
    """Return the filtered state, by the ordinary update on the row's collapsed innovation.

    That has one entry for each state, and unit noise: see `_core/kalman/collapse.py`.
    """
    m, P = predicted
    nx = len(m)
    W = dot(restricted_inverse(step.R, step.observed), step.C)
    J = dot(step.C.T, W)
    h = dot(W.T, step.y - dot(step.C, m))
    C, _, v = factor_information(J, h, sensors=len(W))
    collapsed = step._replace(C=C, y=v, R=jnp.eye(nx, dtype=m.dtype), observed=jnp.ones(nx, bool))
    # It measures the state's deviation from m, whose predicted mean is zero.
    (correction, filtered_P), _ = update((jnp.zeros_like(m), P), collapsed)
    return m + correction, filtered_P


def update_with_derivatives(
    predicted: Moments,
    slopes: Moments,
    step: Steps,
    scale: Matrices,
    labels: tuple[int, ...],
    weights: Float[Array, " #ny"],
) -> tuple[Moments, SizeDerivatives]:
    """Return the filtered state, and the step's derivatives in the log sizes.

    Args:
        predicted: The state before the measurement.
        slopes: Of that state, in the log sizes: first those of Q, and then those of R.
        step: Its R may have been widened for outliers.
        scale: The part of R that the sizes multiply. A size's dR is its sensors' part of this.
        labels: The size of R that each sensor has. It is empty if R is known.
        weights: The Student-t weights.
    """
    predicted_m, _ = predicted
    m_slopes, P_slopes = slopes
    size_count = len(m_slopes)
    Q_count = size_count - len(set(labels))

    m, P = update_collapsed(predicted, step)
    C = step.C
    precision = restricted_inverse(step.R, step.observed)
    W = dot(precision, C)
    J = dot(C.T, W)
    L = np.eye(len(m), dtype=m.dtype) - dot(P, J)
    S = symmetrize(dot(J, L))

    def sum_by_size(terms: Float[Array, "ny *shape"]) -> Float[Array, "sizes *shape"]:
        """Return the sum over the sensors of each size, which is zero for the sizes of Q."""
        if not labels:
            return jnp.zeros((size_count, *terms.shape[1:]), m.dtype)
        sums = Structure(labels).pool(jnp.moveaxis(terms, 0, -1))
        padding = [(Q_count, 0)] + [(0, 0)] * (terms.ndim - 1)
        return jnp.pad(jnp.moveaxis(sums, -1, 0), padding)

    # The score reads r = F⁻¹ (√ω v), in which outliers count less. The state follows u = F⁻¹ v.
    root_weights = jnp.broadcast_to(jnp.sqrt(weights), step.y.shape)
    weighted_v = root_weights * (step.y - dot(C, predicted_m))
    r = dot(precision, weighted_v) - dot(W, P, W.T, weighted_v)
    u = dot(precision, step.y - dot(C, m))

    scaled_W = dot(scale, W)
    # The diagonal of F⁻¹ times the scale: the fraction of each innovation that is that noise.
    noise_fractions = row_sums(precision * scale) - row_sums(dot(W, P) * scaled_W)
    shares = symmetrize(sum_by_size(outer(W, scaled_W)))  # Wᵀ dR W, each size's share of J
    shifts = sum_by_size(W * dot(scale, u)[:, None] + scaled_W * u[:, None]) / 2  # Wᵀ dR u
    Ct_r = dot(C.T, r)
    Ct_weighted_r = dot(C.T, root_weights * r)
    Ct_u = dot(C.T, u)

    def for_one_size(
        dm: Array, dP: Array, share: Array, shift: Array
    ) -> tuple[Moments, Array, Array]:
        score_via_state = jnp.sum(dP * (outer(Ct_r, Ct_r) - S)) / 2 + jnp.sum(dm * Ct_weighted_r)
        # tr(F⁻¹ C dP Cᵀ F⁻¹ dR), the information's term in both the state and the noise.
        cross_information = jnp.sum(dP * dot(L.T, share, L))
        filtered_dm = dot(L, dm + dot(dP, Ct_u)) - dot(P, shift)
        filtered_dP = dot(L, dP, L.T) + dot(P, share, P)
        return (filtered_dm, filtered_dP), score_via_state, cross_information

    filtered_slopes, scores_via_state, cross_information = jax.vmap(for_one_size)(
        m_slopes, P_slopes, shares, shifts
    )
    score = scores_via_state + sum_by_size(r * dot(scale, r) - noise_fractions) / 2

    layout = information_layout(Q_count, size_count - Q_count)
    via_state = _information_via_state(S, slopes, layout)
    via_noise = jnp.maximum(cross_information, 0) + sum_by_size(noise_fractions**2) / 2
    information = plus_diagonal(via_state, via_noise)

    Q_effects = jax.vmap(lambda dP: row_sums(dot(C, dP) * C))(P_slopes[:Q_count])
    return (m, P), SizeDerivatives(filtered_slopes, score, information, Q_effects)


def _information_via_state(
    S: Float[Array, "nx nx"], slopes: Moments, layout: Layout
) -> BlockDiagonal:
    """Return the Fisher information that the sizes get through the prediction, in these blocks.

    That way, dv = -C dm and dF = C dP Cᵀ. So the information is

        ½ tr(S dPᵢ S dPⱼ) + dmᵢᵀ S dmⱼ,

    which is the ordinary one of an innovation with the precision S, and the slopes dm and dP.
    """

    def in_blocks(slope: Float[Array, "sizes *shape"]) -> Float[Array, "blocks width *shape"]:
        grouped = layout.grouped(jnp.moveaxis(slope, 0, -1))
        return jnp.moveaxis(grouped, (-2, -1), (0, 1))

    def of_one_block(dm: Array, dP: Array) -> Float[Array, "width width"]:
        innovation = Innovation(None, None, S, None)  # type: ignore[arg-type]
        innovation_slopes = Innovation(dm, dP, None, None)  # type: ignore[arg-type]
        return fisher_information(innovation, innovation_slopes)

    m_slopes, P_slopes = slopes
    return BlockDiagonal(jax.vmap(of_one_block)(in_blocks(m_slopes), in_blocks(P_slopes)), layout)
