"""The loss of `Cell`, the causal form of the learned update that `Filter(n)` runs.

The cell filters each column row by row, and the gradient passes through all the rows. Its units
change as data arrive, so the level x and the velocity v are restated in one unit of length for the
whole column: the RMSE of the raw data. With the scoring rules of `scores.py`, a column costs

    level + early + lagged + gaps + velocity + report,

    level    = ratio_loss(ρ, 3, 0.6) + 0.4 log crps(d, σ) + 0.1 log interval(d, σ),
    velocity = 0.15 (deviation(eᵥ, σᵥ) + miscoverage(eᵥ, σᵥ)) + 0.1 log crps(eᵥ, σᵥ),
    report   = 0.03 deviation(error of log Q, 0.3) + 0.1 deviation(error of log R, 0.3)
               + 0.5 cross_entropy(outlier).

The other terms are stated at their functions. The symbols are:

    e       the error of the filtered x. Its truth includes the slow drift of the measurements'
            error, as nothing can tell that from the signal.
    d       the error against the signal without that drift, which the intervals must still cover.
    σ       the reported standard deviation of x.
    ρ       rms(e), which in this unit is the ratio to the RMSE of the raw data.
    eᵥ, σᵥ  the error and the standard deviation of v. A path that has no rate has no such term.

No row is scored until y has first changed, as the cell has no unit of length before that. Each
weight trades its term against ρ. They are part of the recipe of the cell that ships.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvbs._core.kalman.filter import Moments
from jaxvbs._core.kalman.states import smooth_states
from jaxvbs._core.kalman.system import Steps, System
from jaxvbs._models.learned.causal import Cell, Memory, Reading
from jaxvbs._models.learned.network import bending
from jaxvbs._models.learned.recent import Units, or_one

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
    Shape(widths=(1, 1, 1, 2, 3) * 6, rows=200, least=60),
    Shape(widths=(1, 1, 1, 2, 3) * 3, rows=640, least=300),
)
"""Batches of many short tracks alternate with batches of fewer long ones."""

EARLY_ROWS = 10
"""The intervals of this many first measurements are scored apart. A column's mean hides them."""


class _FilterOutput(NamedTuple):
    """What the loss keeps of each row of the filter, in the running units of that row.

    Attributes:
        moments: The filtered mean and covariance of x and v.
        units: The running units.
        log_noise: The logs of the white, level and velocity noise that the row was filtered with.
        steps: The transition into the row, and the row's measurement.
        reading: What the cell reports beside that.
    """

    moments: Moments
    units: Units
    log_noise: Float[Array, "*rows 3"]
    steps: Steps
    reading: Reading


def loss(cell: Cell, batch: Examples[Array]) -> tuple[Scalar, Ratios]:
    """Return the mean loss of the batch's columns, and each one's RMSE over its raw data's."""

    def filter_row(
        memory: Memory, row: tuple[Float[Array, " ny"], Float[Array, " ny"]]
    ) -> tuple[Memory, _FilterOutput]:
        y, dt = row
        memory, steps, reading = cell(memory, y, dt, batch.tracks)
        output = _FilterOutput(memory.moments, memory.recent.units, memory.used, steps, reading)
        return memory, output

    y = batch.columns.y
    dt_before = jnp.pad(batch.dt, [(0, 0), (1, 0)])  # the time since the row before
    empty_memories = jax.vmap(lambda _: Memory.empty(y.dtype))(y)
    _, outputs = lax.scan(filter_row, empty_memories, (y.T, dt_before.T))
    # The scan has put the rows before the columns in its outputs.
    losses, ratios = jax.vmap(_column_loss, in_axes=(0, 1))(batch.columns, outputs)
    return losses.mean(), ratios


class _FilteredColumn(NamedTuple):
    """One column's filtered states, and what they are scored against.

    Attributes:
        mean: The filtered x and v, in the running units.
        rescaling: Each row's running roughness over `raw_rmse`, which takes a length to that unit.
        std: The reported standard deviations of x and v, in the unit `raw_rmse`.
        true_x: The true level, with the drift, in that unit from the latest measurement.
        raw_rmse: The RMSE of the raw data, in the unit of y.
        period: Each row's running unit of time.
        has_unit: The rows in which the cell knows a roughness.
        is_seen: Those of them that have a measurement.
    """

    mean: Float[Array, "T 2"]
    rescaling: Rows
    std: Float[Array, "2 T"]
    true_x: Rows
    raw_rmse: Scalar
    period: Rows
    has_unit: RowMask
    is_seen: RowMask

    @property
    def x(self) -> Rows:
        return self.rescaling * self.mean[:, 0]

    @property
    def v(self) -> Rows:
        return self.rescaling * self.mean[:, 1]

    @property
    def x_std(self) -> Rows:
        return self.std[0]

    @property
    def v_std(self) -> Rows:
        return self.std[1]


def _restate_column(truth: Sample[Array], output: _FilterOutput) -> _FilteredColumn:
    """Return the filter's states and their truth, in the unit in which the raw data's RMSE is 1."""
    mean, cov = output.moments
    units = output.units
    has_unit = units.roughness > 0
    is_seen = ~jnp.isnan(truth.y) & has_unit
    period = or_one(units.period)

    # x counts from the latest measurement, so the raw data's estimate of it is zero.
    raw_errors = EstimationErrors(0 * truth.x, truth.x, is_seen)
    raw_rmse = raw_errors.rms() + RAW_RMSE_FLOOR * units.roughness[-1]
    rescaling = or_one(units.roughness) / raw_rmse
    true_x = truth.x / raw_rmse
    variances = jnp.stack([cov[:, 0, 0], cov[:, 1, 1]]) + jnp.exp(output.reading.slow).T
    std = rescaling * jnp.sqrt(variances)
    return _FilteredColumn(mean, rescaling, std, true_x, raw_rmse, period, has_unit, is_seen)


def _column_loss(truth: Sample[Array], output: _FilterOutput) -> tuple[Scalar, Scalar]:
    """Return one column's loss, by the module's equation, and its ratio ρ."""
    column = _restate_column(truth, output)
    is_seen = column.is_seen
    raw_rmse = column.raw_rmse

    errors = EstimationErrors(column.x, column.true_x, is_seen)
    signal_errors = EstimationErrors(column.x, column.true_x - truth.drift / raw_rmse, is_seen)
    total = ratio_loss(errors.rms(), steepness=3, curvature=0.6)
    total += 0.4 * jnp.log(signal_errors.crps(column.x_std))
    total += 0.1 * jnp.log(signal_errors.interval_score(column.x_std))

    total += _early_loss(column)
    total += _lagged_loss(column, output.steps)
    total += _gaps_loss(column)

    v_errors = EstimationErrors(column.v, truth.rate * column.period / raw_rmse, is_seen)
    total += 0.15 * (v_errors.deviation(column.v_std) + v_errors.miscoverage(column.v_std))
    total += jnp.where(v_errors.count > 0, 0.1 * jnp.log(v_errors.crps(column.v_std)), 0)

    reading = output.reading
    log_Q, log_R = _target_log_noise(truth, output, column.period)
    for estimate, target, weight in (reading.Q, log_Q, 0.03), (reading.R, log_R, 0.1):
        size_errors = EstimationErrors(estimate, target, is_seen)
        total += weight * size_errors.deviation(jnp.full_like(log_R, LOG_SIZE_TOLERANCE))
    total += 0.5 * cross_entropy(reading.outlier, truth.outlier, is_seen)
    return total, errors.rms()


def _early_loss(column: _FilteredColumn) -> Scalar:
    """Return 0.2 miscoverage(e, σ), over the first `EARLY_ROWS` measurements that are scored."""
    x = column.x
    is_early = column.is_seen & (jnp.cumsum(column.is_seen) <= EARLY_ROWS)
    return 0.2 * EstimationErrors(x, column.true_x, is_early).miscoverage(column.x_std)


def _lagged_loss(column: _FilteredColumn, steps: Steps) -> Scalar:
    """Return 0.3 ratio_loss(ρₛ, 1), where ρₛ is the ratio of the smoother under the filter's noise.

    A filter with a lag smooths under that same noise, so the noise must suit a smoother too.
    """
    smoothed_x = column.rescaling * _smoothed_means(steps)[:, 0]
    errors = EstimationErrors(smoothed_x, column.true_x, column.is_seen)
    return 0.3 * ratio_loss(errors.rms(), steepness=1)


def _smoothed_means(steps: Steps) -> Float[Array, "T 2"]:
    """Return the smoothed x and v under the cell's steps, in each row's running units.

    A step of the cell first moves and then measures, but a step of a `System` first measures. So
    each transition is moved one row earlier.
    """
    transitions = steps.A, steps.b, steps.Q
    A, b, Q = jax.tree.map(lambda array: jnp.roll(array, -1, axis=0), transitions)
    m0, P0 = Memory.empty(A.dtype).moments
    means, _ = smooth_states(System(m0, P0, steps._replace(A=A, b=b, Q=Q)))
    return means


def _gaps_loss(column: _FilteredColumn) -> Scalar:
    """Return the loss of the predictions of x in the m rows that have no measurement:

    0.2 m / (m + 10) (deviation(e, σ) + miscoverage(e, σ)).
    """
    errors = EstimationErrors(column.x, column.true_x, ~column.is_seen & column.has_unit)
    weight = 0.2 * errors.count / (errors.count + GAP_HALF_WEIGHT_ROWS)
    return weight * (errors.deviation(column.x_std) + errors.miscoverage(column.x_std))


def _target_log_noise(
    truth: Sample[Array], output: _FilterOutput, period: Rows
) -> tuple[Rows, Rows]:
    """Return the log Q and the log R that the cell should report, in the running units.

    A path that no white noise drives has no true Q. Its target is the Q that it is filtered with.
    """
    # The unit of Q is length² / time³.
    true_sizes = jnp.stack([truth.Q * period**3, truth.R]) / or_one(output.units.roughness) ** 2
    log_Q, log_R = jnp.log(true_sizes + VARIANCE_FLOOR)
    has_no_Q = jnp.isnan(log_Q)
    log_used_Q = bending(log_level=output.log_noise[:, 1], log_velocity=output.log_noise[:, 2])
    return jnp.where(has_no_Q, lax.stop_gradient(log_used_Q), log_Q), log_R
