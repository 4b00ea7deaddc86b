"""The sweeps of the learned update: smooth under the noise, and let the network change it."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core import SEQUENTIAL, TimeLoop
from ..._core.kalman.system import System
from ..._core.tracing import loops
from ..column import Column, shifted
from . import features
from .network import (
    OVERALL,
    SHARED,
    START,
    WIDTH,
    Context,
    Network,
    NetworkReport,
    SweepMemory,
    Update,
)
from .survey import survey
from .system import Noise, system_of
from .weights import trained

DISCOUNTS = 0.99, 0.96
"""Of Q and R by default, and in training: windows of 200 and 50 rows, chosen on real UWB tracks."""


class Findings(NamedTuple):
    """Of one column, for each row. A row with no measurement takes those of the one before."""

    noise: Noise
    report: NetworkReport
    origin: Float[Array, " T"]  # the latest measurement, in the unit of y
    roughness: Float[Array, ""]
    period: Float[Array, ""]
    slope: Float[Array, ""]  # at the start

    def at(self, rows: Any) -> "Findings":
        """Of several columns, at these rows."""
        return jax.tree.map(lambda leaf: leaf[:, rows] if leaf.ndim > 1 else leaf, self)


@jax.jit
def findings_of(
    y: Float[Array, "T ny"],
    dt: Float[Array, " T-1"],
    accuracy: Array,
    discounts: Array,
    loop: TimeLoop = SEQUENTIAL,
) -> Findings:
    """By the trained network, for the columns of one track, which then lead each part."""
    steps, ny = y.shape
    dt, tracks = jnp.broadcast_to(dt, (ny, steps - 1)), 1 - jnp.eye(ny, dtype=y.dtype)
    return learn(trained(Network, y.dtype), y.T, dt, accuracy.T, discounts, tracks, loop)[0]


def learn(
    network: Network,
    y: Float[Array, "ny T"],
    dt: Float[Array, "ny T-1"],
    accuracy: Float[Array, "ny T"],
    discounts: Float[Array, " 2"],
    tracks: Float[Array, "ny ny"],
    loop: TimeLoop = SEQUENTIAL,
    *,
    unroll: bool = False,
) -> tuple[Findings, Float[Array, "ny sweeps T"]]:
    """Each column's findings, and for training each sweep's estimate of the rows' errors.

    `tracks` has a one for each pair of different columns that belong to one track.
    `unroll` compiles for longer, and halves the time of a gradient.
    """
    series = jax.vmap(_ColumnRecord.of, (0, 0, 0, None, None))(y, dt, accuracy, discounts, loop)

    def sweep(belief: SweepMemory, update: Update) -> tuple[SweepMemory, Array]:
        found, overall, errors = jax.vmap(_ColumnRecord.smoothed)(series, belief)
        h = jax.vmap(update.observe)(belief, series.context, found)
        theirs = _of_others(h[..., :SHARED], series.column, ~jnp.isnan(y), tracks)
        return jax.vmap(update.revise)(belief, series.context, overall, h, theirs), errors

    start = jnp.broadcast_to(jnp.array(START, y.dtype), (*y.shape, len(START)))
    blank = jnp.zeros((*y.shape, WIDTH), y.dtype), jnp.zeros((len(y), OVERALL), y.dtype)
    belief = SweepMemory(start[..., :4], start[:, 0, 4:], *blank)
    belief, errors = loops.scan(sweep, belief, network.updates, unroll=unroll)
    report = jax.vmap(network.report)(belief, series.context)
    return jax.vmap(_ColumnRecord.by_row, (0, 0, 0, 1))(series, belief, report, errors)


class _ColumnRecord(NamedTuple):
    """What the sweeps keep of one column."""

    column: Column  # in roughnesses, from its first value
    context: Context
    values: Float[Array, " T"]  # as they were given
    changes: Float[Array, " T"]  # to the next measurement, in roughnesses
    roughness: Float[Array, ""]
    slope: Float[Array, ""]

    @classmethod
    def of(
        cls, y: Array, dt: Array, accuracy: Array, discounts: Array, loop: TimeLoop
    ) -> "_ColumnRecord":
        given = Column.of(y, dt, accuracy)
        roughness = given.roughness()
        values = jnp.where(given.within(), given.values - given.values[0], 0) / roughness
        column = given._replace(values=values)
        seen, slope = features.of_data(column)
        context = Context(seen, survey(column), column.within(), discounts, loop)
        changes = shifted(given.changes / roughness, -1)
        return cls(column, context, given.values, changes, roughness, slope)

    def smoothed(self, belief: SweepMemory) -> tuple[features.Features, Array, Array]:
        noise, dt = _noise(belief, self.column), shifted(self.column.gaps, -1)
        system = system_of(noise, dt, self.changes, self.context.inside, self.slope)
        return features.of_pass(system._replace(loop=self.context.loop), self.column)

    def by_row(
        self, belief: SweepMemory, report: NetworkReport, errors: Array
    ) -> tuple[Findings, Array]:
        column, latest = self.column, jnp.maximum(self.column.latest, 0)
        report = report._replace(R=report.R + 2 * jnp.log(column.accuracy))
        units = self.roughness, column.period, self.slope
        found = Findings(_noise(belief, column), report, self.values, *units)
        return jax.tree.map(lambda x: x[latest] if x.ndim else x, found), errors[:, latest]


def _of_others(
    shared: Float[Array, "ny T k"], columns: Column, seen: Bool[Array, "ny T"], tracks: Array
) -> Float[Array, "ny T k"]:
    """For each measurement, the mean over the other columns that have one in its row."""
    pick, seen = jax.vmap(operator.getitem), seen[..., None]
    by_row = jnp.where(seen, jnp.concatenate([pick(shared, columns.latest), seen], axis=-1), 0)
    total = pick(jnp.tensordot(tracks, by_row, 1, precision="highest"), columns.rows)
    return total[..., :-1] / jnp.maximum(total[..., -1:], 1)


def _noise(belief: SweepMemory, column: Column) -> Noise:
    """A stated accuracy scales both errors, unless the network undoes that."""
    (white, level, velocity, coloured), relative = jnp.exp(belief.local).T, column.accuracy**2
    # Below about 1e-3 the damping falls steeply, so that none at all is within reach.
    rate, timescale = jnp.exp(belief.constant)
    damping = rate / (1 + (2e-3 / rate) ** 2)
    return Noise(white * relative, level, velocity, coloured * relative, damping, timescale)


def final_system(found: Findings, dt: Float[Array, " T-1"], observed: Array) -> System:
    """Over all rows, in the column's own units, with x counted from `found.origin`."""
    changes = jnp.append(jnp.diff(found.origin), 0) / found.roughness
    return system_of(found.noise, jnp.append(dt, 0) / found.period, changes, observed, found.slope)
