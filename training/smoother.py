"""The loss of `Network`, the learned update that `auto` runs.

The network's sweeps set each column's noise, the Kalman smoother finds the level x and the velocity
v under that noise, and the gradient passes through both. Everything counts in the column's
roughnesses and periods. With the scoring rules of `scores.py`, a column of n measurements costs

    √(n / (n + 30)) (level + sweeps + precise + gaps + velocity + (1 + 2 exact) report),

    level = ratio_loss(ρ, 4) + 0.35 log crps(d, σ) + 0.1 log interval(d, σ)
            + 4 exact miscoverage(e, σ) + coverage miscoverage(d, σ).

The other terms are stated at their functions. The symbols are:

    e       the error of the smoothed x. Its truth includes the slow drift of the measurements'
            error, as nothing can tell that from the signal.
    d       the error against the signal without that drift, which the intervals must still cover.
    σ       the reported standard deviation of x.
    ρ       rms(e) over the RMSE of the raw data.
    exact   1 if the path is a random walk or a constant velocity, as the model says, or else 0.
            The intervals and the reported noise should then be exact too, so they weigh more.

Each weight trades its term against ρ. They are part of the recipe of the network that ships.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxvbs._core.algebra import diagonal
from jaxvbs._core.kalman.states import smooth_states
from jaxvbs._models.learned.network import Network, bending
from jaxvbs._models.learned.sweeps import DISCOUNTS, Findings, final_system, learn

from .examples import Examples, Shape
from .scores import (
    GAP_HALF_WEIGHT_ROWS,
    LOG_SIZE_TOLERANCE,
    RAW_RMSE_FLOOR,
    VARIANCE_FLOOR,
    EstimationErrors,
    Ratios,
    RowMask,
    Rows,
    Scalar,
    cross_entropy,
    ratio_loss,
)
from .simulator import Sample

SHAPES = (
    Shape(widths=(1, 1, 1, 2, 3) * 3, rows=192, least=3),
    Shape(widths=(1, 1, 1, 2, 3), rows=768, least=150),
)
"""Batches of many short tracks alternate with batches of a few long ones."""

SHORT_COLUMN_ROWS = 30
"""A column with fewer measurements than about this counts less, as its ratio is mostly chance."""

MIXED_ACCURACY_RATIO = 10
"""A column mixes precise fixes with poor ones if its stated accuracies span more than this."""

SPREAD_FLOOR = 0.1
"""This is added to the reported spread of log Q or log R, where that spread divides the error."""


def loss(network: Network, batch: Examples[Array], coverage: float = 0) -> tuple[Scalar, Ratios]:
    """Return the mean loss of the batch's columns, and each one's RMSE over that of its raw data.

    Args:
        network: The weights.
        batch: The simulated tracks.
        coverage: The weight of the miscoverage of the intervals of x in all columns, exact or not.
            The proper scores alone leave the intervals narrow, as a near miss hardly hurts them.
    """
    columns = batch.columns
    discounts = jnp.array(DISCOUNTS, jnp.float32)
    findings, errors_by_sweep = learn(
        network, columns.y, batch.dt, columns.accuracy, discounts, batch.tracks, unroll=True
    )
    score_each_column = jax.vmap(functools.partial(_column_loss, coverage))
    losses, ratios = score_each_column(findings, errors_by_sweep, columns, batch.dt)
    return losses.mean(), ratios


class _SmoothedColumn(NamedTuple):
    """One column's smoothed states, and what they are scored against.

    Attributes:
        mean: The smoothed states, in roughnesses and periods.
        std: Their reported standard deviations, with the states along the leading axis.
        true_x: The true level, with the drift, in roughnesses from the latest measurement.
        is_seen: Which rows have a measurement.
        is_exact: Whether the path follows the model. Only such a path has a true Q.
    """

    mean: Float[Array, "T 3"]
    std: Float[Array, "3 T"]
    true_x: Rows
    is_seen: RowMask
    is_exact: Bool[Array, ""]

    @property
    def x(self) -> Rows:
        return self.mean[:, 0]

    @property
    def v(self) -> Rows:
        return self.mean[:, 1]

    @property
    def x_std(self) -> Rows:
        return self.std[0]

    @property
    def v_std(self) -> Rows:
        return self.std[1]


def _smooth_column(
    findings: Findings, truth: Sample[Array], dt: Float[Array, " T-1"]
) -> _SmoothedColumn:
    is_seen = ~jnp.isnan(truth.y)
    mean, cov = smooth_states(final_system(findings, dt, is_seen))
    std = jnp.sqrt(diagonal(findings.report.widened(cov))).T
    is_exact = ~jnp.isnan(truth.Q[0])
    true_x = truth.x / findings.roughness
    return _SmoothedColumn(mean, std, true_x, is_seen, is_exact)


def _column_loss(
    coverage: float,
    findings: Findings,
    errors_by_sweep: Float[Array, "sweeps T"],
    truth: Sample[Array],
    dt: Float[Array, " T-1"],
) -> tuple[Scalar, Scalar]:
    """Return one column's loss, by the module's equation, and its ratio ρ."""
    column = _smooth_column(findings, truth, dt)
    true_x = column.true_x
    is_seen = column.is_seen

    # x counts from the latest measurement, so the raw data's estimate of it is zero.
    raw_rmse = EstimationErrors(0 * true_x, true_x, is_seen).rms() + RAW_RMSE_FLOOR
    errors = EstimationErrors(column.x, true_x, is_seen)
    ratio = errors.rms() / raw_rmse
    signal_errors = EstimationErrors(column.x, true_x - truth.drift / findings.roughness, is_seen)

    total = ratio_loss(ratio, steepness=4) + 0.35 * jnp.log(signal_errors.crps(column.x_std))
    interval_term = 0.1 * jnp.log(signal_errors.interval_score(column.x_std))
    total += interval_term + column.is_exact * 4 * errors.miscoverage(column.x_std)
    total += coverage * signal_errors.miscoverage(column.x_std)

    total += _sweeps_loss(column, errors_by_sweep, raw_rmse)
    total += _precise_fixes_loss(column, truth.accuracy)
    total += _gaps_loss(column)
    velocity_term = _velocity_loss(column, findings, truth)
    total += velocity_term + (1 + 2 * column.is_exact) * _report_loss(findings, truth, is_seen)

    length_weight = jnp.sqrt(errors.count / (errors.count + SHORT_COLUMN_ROWS))
    return total * length_weight, ratio


def _sweeps_loss(
    column: _SmoothedColumn, errors_by_sweep: Float[Array, "sweeps T"], raw_rmse: Scalar
) -> Scalar:
    """Return 0.03 Σⱼ ratio_loss(ρⱼ, 1), where ρⱼ is the ratio of the smoother's pass in sweep j.

    This asks the earlier updates for a good noise too. The first sweep is left out, as it smooths
    under a fixed noise.
    """

    def sweep_loss(measurement_errors: Rows) -> Scalar:
        # The pass estimates y - x, and x counts from y.
        errors = EstimationErrors(-measurement_errors, column.true_x, column.is_seen)
        return ratio_loss(errors.rms() / raw_rmse, steepness=1)

    return 0.03 * jnp.asarray(sum(map(sweep_loss, errors_by_sweep[1:])))


def _precise_fixes_loss(column: _SmoothedColumn, accuracy: Rows) -> Scalar:
    """Return 0.5 ratio_loss(ρₐ, 2) if the stated accuracies are mixed, and otherwise zero.

    ρₐ is ρ with each row's error divided by its stated accuracy. Beside poor fixes, harm to the
    precise ones would not show in the plain RMSE.
    """
    true_x = column.true_x
    raw_errors = EstimationErrors(0 * true_x, true_x / accuracy, column.is_seen)
    raw_rmse = raw_errors.rms() + RAW_RMSE_FLOOR
    errors = EstimationErrors(column.x / accuracy, true_x / accuracy, column.is_seen)
    ratio = errors.rms() / raw_rmse
    is_mixed = accuracy.max() > MIXED_ACCURACY_RATIO * accuracy.min()
    return 0.5 * is_mixed * ratio_loss(ratio, steepness=2)


def _gaps_loss(column: _SmoothedColumn) -> Scalar:
    """Return the loss of x in the m rows that have no measurement:

    m / (m + 10) (0.3 deviation(e, σ) + (0.3 + 3.5 exact) miscoverage(e, σ)).
    """
    errors = EstimationErrors(column.x, column.true_x, ~column.is_seen)
    estimate_term = 0.3 * errors.deviation(column.x_std)
    width_term = (0.3 + 3.5 * column.is_exact) * errors.miscoverage(column.x_std)
    score = estimate_term + width_term
    return errors.count / (errors.count + GAP_HALF_WEIGHT_ROWS) * score


def _velocity_loss(column: _SmoothedColumn, findings: Findings, truth: Sample[Array]) -> Scalar:
    """Return the loss of v, or zero if the path has no rate. With the e and σ of v, it is

    0.25 log rms(e) + 0.08 log interval(e, σ) + 3 exact miscoverage(e, σ).
    """
    errors = EstimationErrors(
        column.v, truth.rate * findings.period / findings.roughness, column.is_seen
    )
    total = 0.25 * jnp.log(errors.rms()) + 0.08 * jnp.log(errors.interval_score(column.v_std))
    total += column.is_exact * 3 * errors.miscoverage(column.v_std)
    return jnp.where(errors.count > 0, total, 0)


def _report_loss(findings: Findings, truth: Sample[Array], is_seen: RowMask) -> Scalar:
    """Return the loss of what the network reports about the noise. It is the sum of

        0.1 (deviation(e, s + 0.1) + miscoverage(e, s))    for log Q, and for log R,
        0.02 (deviation(e, 1) + miscoverage(e, s))         for log Q, where there is no true one,
        0.04 deviation(e, 0.3)                             for the log of the coloured error's
                                                           variance, and for that of its timescale,
        0.5 cross_entropy(outlier) + 0.1 cross_entropy(tail) + 0.03 cross_entropy(rough).

    Here e is the error of the reported log, and s its reported standard deviation. The targets of
    the last three are the flags of the outliers, 2 / dof, and whether the path has no rate.
    """
    report = findings.report
    noise = findings.noise
    log_period = jnp.log(findings.period)
    true_sizes = jnp.stack([truth.Q, truth.R, truth.lasting]) / findings.roughness**2
    log_Q, log_R, log_lasting = jnp.log(true_sizes + VARIANCE_FLOOR)
    spreads = jnp.exp(report.spreads / 2).T  # the standard deviations of log Q and of log R
    total = jnp.zeros((), jnp.float32)

    # The unit of Q is length² / time³.
    Q_errors = EstimationErrors(report.Q, log_Q + 3 * log_period, is_seen)
    R_errors = EstimationErrors(report.R, log_R, is_seen)
    for errors, spread in zip((Q_errors, R_errors), spreads, strict=True):
        total += 0.1 * (errors.deviation(spread + SPREAD_FLOOR) + errors.miscoverage(spread))

    # A path that no white noise drives has no true Q. Its target is the Q that it is smoothed with.
    log_used_Q = lax.stop_gradient(bending(jnp.log(noise.level), jnp.log(noise.velocity)))
    used_Q_errors = EstimationErrors(report.Q, log_used_Q, is_seen & jnp.isnan(log_Q))
    used_Q_deviation = used_Q_errors.deviation(jnp.ones_like(log_Q))
    total += 0.02 * (used_Q_deviation + used_Q_errors.miscoverage(spreads[0]))

    log_timescale = jnp.log(truth.timescale) - log_period
    for estimate, target in (report.lasting, log_lasting), (report.timescale, log_timescale):
        errors = EstimationErrors(estimate, target, is_seen)
        total += 0.04 * errors.deviation(jnp.full_like(log_Q, LOG_SIZE_TOLERANCE))

    total += 0.5 * cross_entropy(report.outlier, truth.outlier, is_seen)
    total += 0.1 * cross_entropy(report.tail, truth.tail)
    has_no_rate = jnp.isnan(truth.rate) * 1.0
    return total + 0.03 * cross_entropy(report.rough, has_no_rate, is_seen)
