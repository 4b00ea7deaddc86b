"""The live filter's update for many independent sensors, at a cost that is linear in their count.

No inverse of the innovation's covariance F is formed. With Λ = R⁻¹ and P⁺ the filtered covariance,

    F⁻¹ = Λ - Λ C P⁺ Cᵀ Λ,

and a size of R reaches the state only through its part of the information Cᵀ Λ C.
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
from .._core.kalman.filter import Innovation, Moments, update
from .._core.kalman.system import Steps
from .prediction_error import Lesson


def innovation_in_blocks(predicted: Moments, step: Steps) -> Innovation:
    """Only v, and the blocks of F."""
    (m, P), layout = predicted, step.R.layout
    C = layout.grouped_rows(step.C)
    F = step.R + step.R.having(jax.vmap(lambda rows: dot(rows, P, rows.T))(C))
    return Innovation(step.y - dot(step.C, m), F, None, None)  # type: ignore[arg-type]


def information_layout(processes: int, sensors: int) -> Layout:
    """The sizes of Q are learned together. Each of R is learned on its own, as the others pin the
    state.
    """
    return Layout.of([0] * processes + list(range(1, 1 + sensors)))


def update_collapsed(predicted: Moments, step: Steps) -> Moments:
    """The filtered state, by the ordinary update on the row's collapsed innovation."""
    m, P = predicted
    W = dot(restricted_inverse(step.R, step.observed), step.C)
    J, h = dot(step.C.T, W), dot(W.T, step.y - dot(step.C, m))
    C, _, y = factor_information(J, h, sensors=len(W))
    step = step._replace(
        C=C, y=y, R=jnp.eye(len(m), dtype=m.dtype), observed=jnp.ones(len(m), bool)
    )
    (change, P), _ = update((jnp.zeros_like(m), P), step)
    return m + change, P


def update_and_learn(
    predicted: Moments,
    slopes: Moments,
    step: Steps,
    scale: Matrices,
    labels: tuple[int, ...],
    weights: Float[Array, " #ny"],
) -> tuple[Moments, Lesson]:
    """The filtered state, and what the row teaches of the sizes.

    Args:
        predicted: The state before the measurement.
        slopes: Of that, in the log sizes: first those of Q, and then those of R.
        step: Its R may have been widened for outliers.
        scale: The part of R that the sizes multiply.
        labels: The size of R that each sensor has; empty if R is known.
        weights: The Student-t weights.
    """
    m, P = update_collapsed(predicted, step)
    C, count = step.C, len(slopes[0])
    processes = count - len(set(labels))
    precision = restricted_inverse(step.R, step.observed)
    W = dot(precision, C)
    J = dot(C.T, W)
    contraction = np.eye(len(m), dtype=m.dtype) - dot(P, J)
    S = symmetrize(dot(J, contraction))  # Cᵀ F⁻¹ C

    def pooled(terms: Float[Array, "ny *k"]) -> Float[Array, "sizes *k"]:
        if not labels:
            return jnp.zeros((count, *terms.shape[1:]), m.dtype)
        sums = Structure(labels).pool(jnp.moveaxis(terms, 0, -1))
        return jnp.pad(jnp.moveaxis(sums, -1, 0), [(processes, 0)] + [(0, 0)] * (terms.ndim - 1))

    roots = jnp.broadcast_to(jnp.sqrt(weights), step.y.shape)
    v = roots * (step.y - dot(C, predicted[0]))
    pull = dot(precision, v) - dot(W, P, W.T, v)  # F⁻¹ v, with outliers weighed down
    u = dot(precision, step.y - dot(C, m))  # the same without the weights
    scaled_W = dot(scale, W)
    freedom = row_sums(precision * scale) - row_sums(dot(W, P) * scaled_W)  # of F⁻¹ times the scale
    shares = symmetrize(pooled(outer(W, scaled_W)))  # of J
    shifts = pooled(W * dot(scale, u)[:, None] + scaled_W * u[:, None]) / 2
    g, weighted_g, plain_g = (dot(C.T, x) for x in (pull, roots * pull, u))

    def for_one_size(dm: Array, dP: Array, share: Array, shift: Array) -> tuple:
        through_state = jnp.sum(dP * (outer(g, g) - S)) / 2 + jnp.sum(dm * weighted_g)
        mixed = jnp.sum(dP * dot(contraction.T, share, contraction))
        filtered_dm = dot(contraction, dm + dot(dP, plain_g)) - dot(P, shift)
        filtered_dP = dot(contraction, dP, contraction.T) + dot(P, share, P)
        return (filtered_dm, filtered_dP), through_state, mixed

    def information_between(dm: Array, dP: Array) -> Float[Array, "width width"]:
        relative = jax.vmap(dot, (None, 0))(S, dP)
        rows, turned = (x.reshape(len(x), -1) for x in (relative, relative.mT))
        return dot(rows, turned.T) / 2 + dot(dm, S, dm.T)

    filtered_slopes, through_state, mixed = jax.vmap(for_one_size)(*slopes, shares, shifts)
    slope = through_state + pooled(pull * dot(scale, pull) - freedom) / 2
    layout = information_layout(processes, count - processes)
    grouped = (
        jnp.moveaxis(layout.grouped(jnp.moveaxis(x, 0, -1)), (-2, -1), (0, 1)) for x in slopes
    )
    information = BlockDiagonal(jax.vmap(information_between)(*grouped), layout)
    information = plus_diagonal(information, jnp.maximum(mixed, 0) + pooled(freedom**2) / 2)
    effects = jax.vmap(lambda dP: row_sums(dot(C, dP) * C))(slopes[1][:processes])
    return (m, P), Lesson(filtered_slopes, slope, information, effects)
