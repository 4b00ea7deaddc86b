"""The sweeps of the learned update: smooth under the noise, and let the network change that noise.

Each column is smoothed alone, with its missing rows left out and in its own units (`column.py`).
The columns of a track meet only in the network, where each sees a few hidden channels of the
others. A sweep has four steps:

1. The disturbance smoother runs under the present noise, and gives the features of its pass.
2. `Update.observe` makes a hidden vector for each measurement.
3. Each column is handed the mean of what the other columns share, at the same rows.
4. `Update.revise` sets the next noise.

The result is the `Findings`, for all rows of y again. `posterior.py` finds the states from them.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core import SEQUENTIAL, TimeLoop
from ..._core.kalman.system import System
from ..._core.tracing import loops
from ..column import Column, shifted
from .features import Features, data_features, pass_features
from .network import (
    SHARED_WIDTH,
    START,
    SUMMARY_WIDTH,
    VARYING_FIELDS,
    WIDTH,
    Context,
    Network,
    NetworkReport,
    SweepMemory,
    Update,
)
from .survey import survey
from .system import Noise, column_system
from .weights import trained

DISCOUNTS = 0.99, 0.96
"""Those of Q and R, by default and in training.

They are windows of 200 and 50 rows, and were chosen on real UWB tracks.
"""

DAMPING_KNEE = 2e-3
"""Below about this rate the damping falls as the rate's cube, so that none at all is in reach."""


class Findings(NamedTuple):
    """What the learned update finds in a column. For several, each array has a leading axis.

    A row with no measurement has the values of the measurement before it, or else of the first.

    Attributes:
        noise: The noise to smooth with, in roughnesses and periods.
        report: What the network says beside that.
        origin: For each row, the latest measurement, in the unit of y. x counts from it.
        roughness: The column's unit of length, in the unit of y.
        period: Its unit of time, in the unit of the times.
        slope: The local slope at the start, in roughnesses for each period.
    """

    noise: Noise
    report: NetworkReport
    origin: Float[Array, " T"]
    roughness: Float[Array, ""]
    period: Float[Array, ""]
    slope: Float[Array, ""]

    def at(self, rows: Int[Array, " n"] | slice) -> "Findings":
        """Return the findings of several columns at these rows. Constants stay as they are."""
        return jax.tree.map(lambda leaf: leaf[:, rows] if leaf.ndim > 1 else leaf, self)


@jax.jit
def findings_of(
    y: Float[Array, "T ny"],
    dt: Float[Array, " T-1"],
    accuracy: Float[Array, "T ny"],
    discounts: Float[Array, " 2"],
    loop: TimeLoop = SEQUENTIAL,
) -> Findings:
    """Return what the trained network finds in each column, with all of them as one track."""
    steps, ny = y.shape
    dt_by_column = jnp.broadcast_to(dt, (ny, steps - 1))
    peers = 1 - jnp.eye(ny, dtype=y.dtype)
    network = trained(Network, y.dtype)
    findings, _ = learn(network, y.T, dt_by_column, accuracy.T, discounts, peers, loop)
    return findings


def learn(
    network: Network,
    y: Float[Array, "ny T"],
    dt: Float[Array, "ny T-1"],
    accuracy: Float[Array, "ny T"],
    discounts: Float[Array, " 2"],
    peers: Float[Array, "ny ny"],
    loop: TimeLoop = SEQUENTIAL,
    *,
    unroll: bool = False,
) -> tuple[Findings, Float[Array, "ny sweeps T"]]:
    """Run the network's sweeps on columns that may belong to several tracks.

    Args:
        network: The weights.
        y: The measurements, with NaN where they are missing.
        dt: The time from each row to the next.
        accuracy: Each measurement's stated relative standard deviation.
        discounts: Those of Q and of R.
        peers: 1 for each pair of different columns that belong to one track, or else 0.
        loop: How to loop over time.
        unroll: Whether to unroll the sweeps. That compiles for longer, and halves the time of a
            gradient.

    Returns:
        Each column's findings, and for training each sweep's estimate of the rows' errors, in
        roughnesses.
    """
    record_each_column = jax.vmap(_ColumnRecord.from_rows, in_axes=(0, 0, 0, None, None))
    records = record_each_column(y, dt, accuracy, discounts, loop)

    def sweep(memory: SweepMemory, update: Update) -> tuple[SweepMemory, Float[Array, "ny T"]]:
        of_pass, overall, errors = jax.vmap(_ColumnRecord.run_smoother)(records, memory)
        hidden = jax.vmap(update.observe)(memory, records.context, of_pass)
        shared = hidden[..., :SHARED_WIDTH]
        from_peers = _mean_of_peers(shared, records.column, ~jnp.isnan(y), peers)
        next_memory = jax.vmap(update.revise)(memory, records.context, overall, hidden, from_peers)
        return next_memory, errors

    memory, errors = loops.scan(sweep, _first_memory(y), network.updates, unroll=unroll)
    report = jax.vmap(network.report)(memory, records.context)
    # The scan has put the sweeps before the columns in the errors.
    return jax.vmap(_ColumnRecord.by_row, in_axes=(0, 0, 0, 1))(records, memory, report, errors)


def final_system(
    findings: Findings, dt: Float[Array, " T-1"], observed: Bool[Array, " T"]
) -> System:
    """Return one column's system over all rows, in its own units, with x counted from `origin`.

    `dt` is in the unit of the times.
    """
    changes = jnp.append(jnp.diff(findings.origin), 0) / findings.roughness
    dt_in_periods = jnp.append(dt, 0) / findings.period
    return column_system(findings.noise, dt_in_periods, changes, observed, findings.slope)


class _ColumnRecord(NamedTuple):
    """What the sweeps keep of one column. Its arrays run over the measurements, not the rows.

    Attributes:
        column: The measurements in roughnesses, counted from the first.
        context: What the network knows of them.
        values: The measurements as they were given.
        changes: The change to the next measurement, in roughnesses.
        roughness: In the unit of y.
        slope: The local slope at the start.
    """

    column: Column
    context: Context
    values: Float[Array, " T"]
    changes: Float[Array, " T"]
    roughness: Float[Array, ""]
    slope: Float[Array, ""]

    @classmethod
    def from_rows(
        cls,
        y: Float[Array, " T"],
        dt: Float[Array, " T-1"],
        accuracy: Float[Array, " T"],
        discounts: Float[Array, " 2"],
        loop: TimeLoop,
    ) -> "_ColumnRecord":
        given = Column.of(y, dt, accuracy)
        roughness = given.roughness()
        unitless = jnp.where(given.mask(), given.values - given.values[0], 0) / roughness
        column = given._replace(values=unitless)
        features, slope = data_features(column)
        context = Context(features, survey(column), column.mask(), discounts, loop)
        changes = shifted(given.changes / roughness, -1)
        return cls(column, context, given.values, changes, roughness, slope)

    def run_smoother(
        self, memory: SweepMemory
    ) -> tuple[Features, Float[Array, " 8"], Float[Array, " T"]]:
        """Return the `pass_features` under the memory's noise."""
        noise = _noise_from_logs(memory, self.column)
        dt = shifted(self.column.gaps, -1)
        system = column_system(noise, dt, self.changes, self.context.is_measured, self.slope)
        return pass_features(system._replace(loop=self.context.loop), self.column)

    def by_row(
        self, memory: SweepMemory, report: NetworkReport, errors: Float[Array, "sweeps T"]
    ) -> tuple[Findings, Float[Array, "sweeps T"]]:
        """Return the findings and the errors for each row of y, from those for each measurement."""
        column = self.column
        latest = jnp.maximum(column.latest, 0)
        # The network reports R for a stated accuracy of 1.
        report = report._replace(R=report.R + 2 * jnp.log(column.accuracy))
        by_measurement = Findings(
            noise=_noise_from_logs(memory, column),
            report=report,
            origin=self.values,
            roughness=self.roughness,
            period=column.period,
            slope=self.slope,
        )
        findings = jax.tree.map(lambda leaf: leaf[latest] if leaf.ndim else leaf, by_measurement)
        return findings, errors[:, latest]


def _first_memory(y: Float[Array, "ny T"]) -> SweepMemory:
    """Return each column's memory before any sweep: the fixed start, and blank vectors."""
    logs = jnp.broadcast_to(jnp.array(START, y.dtype), (*y.shape, len(START)))
    hidden = jnp.zeros((*y.shape, WIDTH), y.dtype)
    summary = jnp.zeros((len(y), SUMMARY_WIDTH), y.dtype)
    return SweepMemory(logs[..., :VARYING_FIELDS], logs[:, 0, VARYING_FIELDS:], hidden, summary)


def _mean_of_peers(
    shared: Float[Array, "ny T shared"],
    columns: Column,
    observed: Bool[Array, "ny T"],
    peers: Float[Array, "ny ny"],
) -> Float[Array, "ny T shared"]:
    """Return for each measurement the mean over those of its column's peers in the same row.

    It is zero if there are none. The columns may lack different rows, so the channels are moved
    from measurements to rows, summed there, and moved back.
    """
    take_in_each_column = jax.vmap(operator.getitem)
    is_present = observed[..., None]
    # A last channel of ones counts the peers.
    with_count = jnp.concatenate([take_in_each_column(shared, columns.latest), is_present], axis=-1)
    by_row = jnp.where(is_present, with_count, 0)
    totals_by_row = jnp.tensordot(peers, by_row, 1, precision="highest")
    totals = take_in_each_column(totals_by_row, columns.rows)
    return totals[..., :-1] / jnp.maximum(totals[..., -1:], 1)


def _noise_from_logs(memory: SweepMemory, column: Column) -> Noise:
    """Return the memory's noise. A stated accuracy scales both errors, which the logs may undo."""
    variances = jnp.exp(memory.varying_logs).T
    error_factor = column.accuracy**2
    white, level, velocity, coloured = variances
    rate, timescale = jnp.exp(memory.constant_logs)
    damping = rate / (1 + (DAMPING_KNEE / rate) ** 2)
    return Noise(white * error_factor, level, velocity, coloured * error_factor, damping, timescale)
