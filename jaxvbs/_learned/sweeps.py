"""The sweeps of the learned update: smooth under the noise, and let the network change it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import _loops as loops
from .._kalman.system import System
from .._model.column import Column, shifted
from . import features
from .network import OVERALL, START, WIDTH, Belief, Context, Network, Report, Update
from .survey import survey
from .system import Noise, system_of
from .weights import trained

DISCOUNTS = 0.99, 0.96
"""Of Q and R by default, and in training."""


class Findings(NamedTuple):
    """Of one column, for each row. A row with no measurement takes those of the one before."""

    noise: Noise
    report: Report
    origin: Float[Array, " T"]  # the latest measurement, in the unit of y
    roughness: Float[Array, ""]
    period: Float[Array, ""]
    slope: Float[Array, ""]  # at the start


@jax.jit
def findings_of(
    y: Float[Array, "T ny"], dt: Float[Array, " T-1"], accuracy: Array, discounts: Array
) -> Findings:
    """By the trained network, for the columns of one track, which then lead each part."""
    steps, ny = y.shape
    dt, tracks = jnp.broadcast_to(dt, (ny, steps - 1)), 1 - jnp.eye(ny, dtype=y.dtype)
    return learn(trained(Network, y.dtype), y.T, dt, accuracy.T, discounts, tracks)[0]


def learn(
    network: Network,
    y: Float[Array, "ny T"],
    dt: Float[Array, "ny T-1"],
    accuracy: Float[Array, "ny T"],
    discounts: Float[Array, " 2"],
    tracks: Float[Array, "ny ny"],
    *,
    unroll: bool = False,
) -> tuple[Findings, Float[Array, "ny sweeps T"]]:
    """Each column's findings, and for training each sweep's estimate of the rows' errors.

    `tracks` has a one for each pair of different columns that belong to one track.
    `unroll` compiles for longer, and halves the time of a gradient.
    """

    def of_column(own: tuple[Array, Array, Array], peers: Array) -> tuple[Findings, Array]:
        def others(values: Float[Array, "T k"]) -> Float[Array, "T k"]:
            seen = ~jnp.isnan(own[0])[:, None]
            by_row = jnp.where(seen, jnp.hstack([values[column.latest], seen]), 0)
            everyone = lax.all_gather(by_row, "columns")
            total = jnp.tensordot(peers, everyone, 1, precision="highest")[column.rows]
            return total[:, :-1] / jnp.maximum(total[:, -1:], 1)

        column = Column.of(*own)
        return _sweeps(network, column, discounts, others, unroll)

    return jax.vmap(of_column, axis_name="columns")((y, dt, accuracy), tracks)


def _sweeps(
    network: Network, given: Column, discounts: Array, others: Callable, unroll: bool
) -> tuple[Findings, Array]:
    roughness, dtype, steps = given.roughness(), given.values.dtype, len(given.values)
    values = jnp.where(given.within(), given.values - given.values[0], 0) / roughness
    column = given._replace(values=values)
    seen, slope = features.of_data(column)
    context = Context(seen, survey(column), column.within(), discounts)
    dt, changes = shifted(column.gaps, -1), shifted(given.changes / roughness, -1)

    def sweep(belief: Belief, update: Update) -> tuple[Belief, Array]:
        system = system_of(_noise(belief, column), dt, changes, context.inside, slope)
        found, overall, errors = features.of_pass(system, column)
        return update(belief, context, found, overall, others), errors

    start = jnp.array(START, dtype)
    blank = jnp.zeros((steps, WIDTH), dtype), jnp.zeros(OVERALL, dtype)
    belief = Belief(jnp.tile(start[None, :4], (steps, 1)), start[4:], *blank)
    belief, errors = loops.scan(sweep, belief, network.updates, unroll=unroll)

    report = network.report(belief, context)
    report = report._replace(R=report.R + 2 * jnp.log(column.accuracy))
    latest = jnp.maximum(column.latest, 0)
    found = Findings(_noise(belief, column), report, given.values, roughness, column.period, slope)
    return jax.tree.map(lambda leaf: leaf[latest] if leaf.ndim else leaf, found), errors[:, latest]


def _noise(belief: Belief, column: Column) -> Noise:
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
