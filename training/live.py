"""The loss of the causal form that `Filter(n)` runs."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxvbs._core.kalman.filter import Moments
from jaxvbs._core.kalman.states import smooth_states
from jaxvbs._core.kalman.system import Steps, System
from jaxvbs._models.learned.causal import Cell, Memory, Reading
from jaxvbs._models.learned.network import bending
from jaxvbs._models.learned.recent import Units, or_one

from .examples import Examples, Shape
from .scores import Errors, cross_entropy, price
from .simulator import Sample

SHAPES = Shape((1, 1, 1, 2, 3) * 6, 200, 60), Shape((1, 1, 1, 2, 3) * 3, 640, 300)


def loss(cell: Cell, batch: Examples) -> tuple[Array, Array]:
    """The mean loss, and each column's RMSE over that of its raw data."""

    def advance(memory: Memory, row: tuple[Array, Array]) -> tuple[Memory, tuple]:
        memory, steps, reading = cell(memory, *row, batch.tracks)
        return memory, (memory.moments, memory.recent.units, memory.used, steps, reading)

    y, dt = batch.columns.y, jnp.pad(batch.dt, [(0, 0), (1, 0)])
    empty = jax.vmap(lambda _: Memory.empty(y.dtype))(y)
    found = lax.scan(advance, empty, (y.T, dt.T))[1]
    losses, ratios = jax.vmap(_of_column, (0, 1, 1, 1, 1, 1))(batch.columns, *found)
    return losses.mean(), ratios


def _of_column(
    truth: Sample, moments: Moments, units: Units, used: Array, steps: Steps, reading: Reading
) -> tuple[Array, Array]:
    (mean, cov), known = moments, units.roughness > 0
    seen, period = ~jnp.isnan(truth.y) & known, or_one(units.period)
    raw = Errors(0 * truth.x, truth.x, seen).rms() + 1e-4 * units.roughness[-1]
    unit, x = or_one(units.roughness) / raw, truth.x / raw  # in which the raw error is 1
    std = unit * jnp.sqrt(jnp.stack([cov[:, 0, 0], cov[:, 1, 1]]) + jnp.exp(reading.slow).T)

    place = Errors(unit * mean[:, 0], x, seen)
    drifted = Errors(unit * mean[:, 0], x - truth.drift / raw, seen)
    total = price(place.rms(), 3, 0.6) + 0.4 * jnp.log(drifted.crps(std[0]))
    total += 0.1 * jnp.log(drifted.interval_score(std[0]))
    early = Errors(unit * mean[:, 0], x, seen & (jnp.cumsum(seen) <= 10))
    total += 0.2 * early.miscoverage(std[0])
    # A filter with a lag smooths under the same noise.
    total += 0.3 * price(Errors(unit * _smoothed(steps)[:, 0], x, seen).rms(), 1)

    gap = Errors(unit * mean[:, 0], x, ~seen & known)
    total += 0.2 * gap.count / (gap.count + 10) * (gap.deviation(std[0]) + gap.miscoverage(std[0]))
    rate = Errors(unit * mean[:, 1], truth.rate * period / raw, seen)
    total += 0.15 * (rate.deviation(std[1]) + rate.miscoverage(std[1]))
    total += jnp.where(rate.count > 0, 0.1 * jnp.log(rate.crps(std[1])), 0)

    Q, R = jnp.log(jnp.stack([truth.Q * period**3, truth.R]) / or_one(units.roughness) ** 2 + 1e-9)
    Q = jnp.where(jnp.isnan(Q), lax.stop_gradient(bending(used[:, 1], used[:, 2])), Q)
    for estimate, logs, weight in ((reading.Q, Q, 0.03), (reading.R, R, 0.1)):
        total += weight * Errors(estimate, logs, seen).deviation(jnp.full_like(R, 0.3))
    return total + 0.5 * cross_entropy(reading.outlier, truth.outlier, seen), place.rms()


def _smoothed(steps: Steps) -> Array:
    """A system's transition follows its measurement."""
    A, b, Q = jax.tree.map(lambda part: jnp.roll(part, -1, axis=0), (steps.A, steps.b, steps.Q))
    return smooth_states(System(*Memory.empty(A.dtype).moments, steps._replace(A=A, b=b, Q=Q)))[0]
