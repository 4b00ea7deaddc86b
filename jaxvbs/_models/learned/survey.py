"""One of the network's two starts: the likelihood of a column under a grid of constant models.

Each model is that of `system.py`, with constant noise. The grid has 12 forms of it, each at 16
ratios of error to motion. A model's overall scale s is found in closed form. Let its n innovations
have the variances F, and let z be an innovation over √F. Then

    s = Σ z² / n,    loss = Σ log F / n + log s.

Up to a constant, the log-likelihood is -n loss / 2. The start is the mean of the models' log noises
under weights that follow that likelihood.

The filter's three states are written out as scalars, so that the models fill the vector lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.tracing import loops
from ..column import Column
from ..dynamics import damped
from .system import VAGUE

FORMS = np.array(
    [
        # A velocity, more or less damped, under white errors.
        (0, 0, 1, 0),
        (0.1, 0, 1, 0),
        (0.5, 0, 1, 0),
        # A random walk under white errors.
        (0, 1, 1, 0),
        # An undamped velocity under coloured errors.
        (0, 0, 1.5, 0.7),
        (0, 0, 1.5, 0.99),
        (0, 0, 4, 0.7),
        (0, 0, 4, 0.99),
        (0, 0, 10, 0.7),
        (0, 0, 10, 0.99),
        # A random walk, and a damped velocity, under coloured errors.
        (0, 1, 2, 0.99),
        (0.1, 0, 2, 0.95),
    ]
)
"""A row holds a form's damping, the fraction of its motion that drives the level and not the
velocity, the timescale of its coloured error, and the fraction of its error that is coloured."""

ERROR_FRACTIONS = np.append(1 / (1 + np.logspace(-7.5, 1.5, 15)), 1e-5)
"""Of the variance that one step adds, the fraction that is error and not motion.

The last stands for no error at all.
"""

DAMPINGS = np.array([0, 0.02, 0.05, 0.12, 0.3, 0.7, 1.5, 4])
"""The dampings that `damped_velocity` weighs, in a period. The last is all but a random walk."""

DAMPED_LOG_PRIOR = -3
"""The log of the prior odds of each damping above zero, against none."""

TEMPERED_COUNT = 150
"""The models are weighed as if by at most so many measurements, which smooths out the grid."""

LEAST_SCALE = 1e-8
"""It is added to each model's scale, which noise-free data would make zero."""

FAILED_LOSS = 1e2
"""The loss of a model whose filter gave NaN. It is so high that the model gets no weight."""

PerModel = Float[Array, "forms fractions"]


class Survey(NamedTuple):
    """What the grid of models says about a column.

    Attributes:
        logs: The logs of the six fields of `Noise`, as weighted means over the grid.
        losses: Features for the network, in logs: how far each form is behind the best model at
            its own best error fraction, and then how far with no error.
    """

    logs: Float[Array, " 6"]
    losses: Float[Array, " 24"]


class _GridNoise(NamedTuple):
    """The fields of `Noise` for each model at a scale of 1. They are constants, so in NumPy."""

    white: Float[np.ndarray, "forms fractions"]
    level: Float[np.ndarray, "forms fractions"]
    velocity: Float[np.ndarray, "forms fractions"]
    coloured: Float[np.ndarray, "forms fractions"]
    damping: Float[np.ndarray, "forms 1"]
    timescale: Float[np.ndarray, "forms 1"]

    @classmethod
    def from_forms(cls, forms: Float[np.ndarray, "forms 4"], dtype: np.dtype) -> "_GridNoise":
        damping, level_fraction, timescale, coloured_fraction = forms.T[:, :, None].astype(dtype)
        error = ERROR_FRACTIONS[None].astype(dtype)
        return cls(
            white=error * (1 - coloured_fraction),
            level=(1 - error) * level_fraction,
            velocity=(1 - error) * (1 - level_fraction),
            coloured=error * coloured_fraction,
            damping=damping,
            timescale=timescale,
        )


def survey(column: Column) -> Survey:
    """Return what the grid says about a column whose values are in roughnesses."""
    dtype = column.values.dtype
    noise = _GridNoise.from_forms(FORMS, dtype)
    loss, scale = _losses_and_scales(column, noise)
    # This is the likelihood of n measurements, where 1 / n = 1 / count + 1 / TEMPERED_COUNT.
    count = _innovation_count(column)
    weights = jax.nn.softmax(-loss.ravel() / (2 / count + 2 / TEMPERED_COUNT))

    # A noise that a model lacks counts as small beside its sibling, so that its log is finite.
    variances = np.stack(
        [
            noise.white,
            noise.level + 1e-2 * noise.velocity,
            noise.velocity + 1e-5 * noise.level,
            noise.coloured + 1e-2 * noise.white,
        ]
    )
    damping, _, timescale, _ = FORMS.T[..., None]
    constants = np.broadcast_to([damping + 1e-3, timescale], (2, *scale.shape)).astype(dtype)
    logs_by_model = jnp.log(jnp.concatenate([variances * scale[None], constants])).reshape(6, -1)

    losses_by_form = jnp.concatenate([_least(loss), loss[:, -1]])
    return Survey(
        logs=jnp.sum(logs_by_model * weights[None], axis=1),
        losses=jnp.log(losses_by_form + 2e-3) / 2 + 1.5,
    )


def likeliest_damping(column: Column) -> Float[Array, ""]:
    """Return the posterior mean of a velocity's damping in one period, under white errors.

    Each of `DAMPINGS` is taken at its best error fraction, and the prior favours zero.
    """
    forms = np.array([(damping, 0, 1, 0) for damping in DAMPINGS])
    loss, _ = _losses_and_scales(column, _GridNoise.from_forms(forms, column.values.dtype))
    log_prior = np.where(DAMPINGS > 0, DAMPED_LOG_PRIOR, 0).astype(loss.dtype)
    weights = jax.nn.softmax(log_prior - _least(loss) * column.size.astype(loss.dtype) / 2)
    return jnp.sum(weights * DAMPINGS.astype(loss.dtype))


def _losses_and_scales(column: Column, noise: _GridNoise) -> tuple[PerModel, PerModel]:
    """Return each model's loss, less that of the best model, and its scale."""
    sums = _innovation_sums(column, noise)
    count = _innovation_count(column)
    scale = sums.squares / count + LEAST_SCALE
    loss = jnp.nan_to_num(sums.log_variances / count + jnp.log(scale), nan=FAILED_LOSS)
    return loss - _least(loss.ravel()), scale


def _innovation_count(column: Column) -> Float[Array, ""]:
    """Return n. The first two measurements only fix x and v, so they do not count."""
    return jnp.maximum(column.size - 2, 1).astype(column.values.dtype)


def _least(values: Float[Array, "*shape n"]) -> Float[Array, "*shape"]:
    """Return the minimum over the last axis, as the entry at `argmin`.

    The derivative of `min` seeks an entry that equals the result, and XLA may round that anew.
    """
    return jnp.take_along_axis(values, values.argmin(axis=-1, keepdims=True), axis=-1)[..., 0]


# The Kalman filter, for all models at once.


class _ScalarMoments(NamedTuple):
    """The means of x, v and e, and the six entries of their covariance."""

    x: PerModel
    v: PerModel
    e: PerModel
    xx: PerModel
    xv: PerModel
    vv: PerModel
    xe: PerModel
    ve: PerModel
    ee: PerModel


class _InnovationSums(NamedTuple):
    log_variances: PerModel  # Σ log F
    squares: PerModel  # Σ z²


class _SurveySteps(NamedTuple):
    """The transition into each measurement, and that measurement. A scan takes one row of each.

    Attributes:
        change: The change in y, which is taken from x. So the measurement itself is zero.
        dt: The time since the measurement before.
        error_factor: The square of the stated accuracy, which multiplies both errors' variances.
        counted: 1 if the innovation enters the sums, or else 0.
        motion: For each form, the six numbers that `_predict` names.
    """

    change: Float[Array, "*T"]
    dt: Float[Array, "*T"]
    error_factor: Float[Array, "*T"]
    counted: Float[Array, "*T"]
    motion: Float[Array, "*T 6 forms 1"]


_SurveyCarry = tuple[_ScalarMoments, _InnovationSums]


def _innovation_sums(column: Column, noise: _GridNoise) -> _InnovationSums:
    """Return each model's sums over its innovations, from the third on."""

    def advance(carry: _SurveyCarry, step: _SurveySteps) -> tuple[_SurveyCarry, None]:
        moments, sums = carry
        return _update(_predict(moments, step, noise), sums, step, noise), None

    zero = jnp.zeros(noise.white.shape, noise.white.dtype)
    at_rest = _ScalarMoments(
        x=zero,
        v=zero,
        e=zero,
        xx=zero + VAGUE,
        xv=zero,
        vv=zero + VAGUE,
        xe=zero,
        ve=zero,
        ee=zero + noise.coloured,
    )
    first_change = column.changes[min(1, len(column.gaps) - 1)]
    steps = _survey_steps(column, noise)
    # The velocity starts at the first change, as a steep slope would lie outside its vague prior.
    prior = at_rest._replace(v=zero + first_change)
    (_, sums), _ = loops.scan(advance, (prior, _InnovationSums(zero, zero)), steps)
    return sums


def _survey_steps(column: Column, noise: _GridNoise) -> _SurveySteps:
    gaps = jnp.where(column.mask(), column.gaps, 1)
    dt = gaps[:, None, None]
    kept, reach, (xx, xv, vv) = damped(noise.damping[None] * dt)
    motion = [
        kept,
        reach * dt,
        jnp.exp(-dt / noise.timescale[None]),
        dt**3 * xx,
        dt**2 * xv,
        dt * vv,
    ]
    counted = column.mask(first=2).astype(noise.white.dtype)
    return _SurveySteps(
        change=column.changes,
        dt=gaps,
        error_factor=column.accuracy**2,
        counted=counted,
        motion=jnp.stack(motion, axis=1),
    )


def _predict(moments: _ScalarMoments, step: _SurveySteps, noise: _GridNoise) -> _ScalarMoments:
    """Return A m + b and A P Aᵀ + Q, where A = [[1, reach, 0], [0, v_kept, 0], [0, 0, e_kept]]."""
    x, v, e, xx, xv, vv, xe, ve, ee = moments
    # The last three are what a velocity's noise of intensity 1 adds to the covariance.
    v_kept, reach, e_kept, added_xx, added_xv, added_vv = step.motion
    return _ScalarMoments(
        x=x + reach * v - step.change,
        v=v_kept * v,
        e=e_kept * e,
        xx=xx + (reach * (2 * xv + reach * vv) + noise.velocity * added_xx + noise.level * step.dt),
        xv=v_kept * (xv + reach * vv) + noise.velocity * added_xv,
        vv=v_kept**2 * vv + noise.velocity * added_vv,
        xe=e_kept * (xe + reach * ve),
        ve=e_kept * v_kept * ve,
        ee=e_kept**2 * ee + (1 - e_kept**2) * noise.coloured * step.error_factor,
    )


def _update(
    predicted: _ScalarMoments, sums: _InnovationSums, step: _SurveySteps, noise: _GridNoise
) -> _SurveyCarry:
    """Return the moments after the measurement, and the sums with its innovation, -(x + e)."""
    x, v, e, xx, xv, vv, xe, ve, ee = predicted
    R = noise.white * step.error_factor
    # P Cᵀ holds the covariance of each state with y.
    xy = xx + xe
    vy = xv + ve
    ey = xe + ee
    F = jnp.maximum(xy + ey, 0) + R
    F_inverse = 1 / F
    innovation_over_F = -(x + e) * F_inverse
    next_sums = _InnovationSums(
        log_variances=sums.log_variances + step.counted * jnp.log(F),
        squares=sums.squares - step.counted * (x + e) * innovation_over_F,
    )
    # The covariance is P - P Cᵀ C P / F. The entries of x are arranged not to cancel after a long
    # gap, when xx is huge.
    filtered = _ScalarMoments(
        xx=(xx * (ee + R) - xe * xe) * F_inverse,
        xv=(xv * (ey + R) - ve * xy) * F_inverse,
        vv=jnp.maximum(vv - vy * (vy * F_inverse), 0),
        xe=(xe * (xe + R) - xx * ee) * F_inverse,
        ve=ve - vy * (ey * F_inverse),
        ee=ee - ey * (ey * F_inverse),
        x=x + xy * innovation_over_F,
        v=v + vy * innovation_over_F,
        e=e + ey * innovation_over_F,
    )
    return filtered, next_sums
