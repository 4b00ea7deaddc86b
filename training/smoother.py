"""The loss of the learned update that `auto` runs."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvbs._core.algebra import diagonal
from jaxvbs._core.kalman.states import smooth_states
from jaxvbs._models.learned.network import Network, bending
from jaxvbs._models.learned.sweeps import DISCOUNTS, Findings, final_system, learn

from .examples import Examples, Shape
from .scores import Errors, cross_entropy, price
from .simulator import Sample

SHAPES = Shape((1, 1, 1, 2, 3) * 3, 192, 3), Shape((1, 1, 1, 2, 3), 768, 150)


def loss(network: Network, batch: Examples, coverage: float = 0) -> tuple[Array, Array]:
    """The mean loss, and each column's RMSE over that of its raw data.

    `coverage` weighs that of all intervals, beside their scores, which a near miss hardly hurts.
    """
    columns, discounts = batch.columns, jnp.array(DISCOUNTS, jnp.float32)
    inputs = columns.y, batch.dt, columns.accuracy, discounts, batch.tracks
    losses, ratios = jax.vmap(functools.partial(_of_column, coverage))(
        *learn(network, *inputs, unroll=True), columns, batch.dt
    )
    return losses.mean(), ratios


def _of_column(
    coverage: float, found: Findings, errors: Float[Array, "sweeps T"], truth: Sample, dt: Array
) -> tuple[Array, Array]:
    seen, report, unit = ~jnp.isnan(truth.y), found.report, found.roughness
    mean, cov = smooth_states(final_system(found, dt, seen))
    std = jnp.sqrt(diagonal(report.widened(cov))).T
    # Where the model is exact, so should be the intervals and the noise.
    exact = ~jnp.isnan(truth.Q[0])

    x = truth.x / unit
    raw, place = Errors(0 * x, x, seen).rms() + 1e-4, Errors(mean[:, 0], x, seen)
    ratio = place.rms() / raw
    drifted = Errors(mean[:, 0], x - truth.drift / unit, seen)
    total = price(ratio, 4) + 0.35 * jnp.log(drifted.crps(std[0]))
    total += 0.1 * jnp.log(drifted.interval_score(std[0])) + exact * 4 * place.miscoverage(std[0])
    total += coverage * drifted.miscoverage(std[0])
    total += 0.03 * sum(price(Errors(-error, x, seen).rms() / raw, 1) for error in errors[1:])

    # Beside poor fixes, harm to the precise ones would not show in the RMSE.
    stated = truth.accuracy
    raw_as_stated = Errors(0 * x, x / stated, seen).rms() + 1e-4
    as_stated = Errors(mean[:, 0] / stated, x / stated, seen).rms() / raw_as_stated
    total += 0.5 * (stated.max() > 10 * stated.min()) * price(as_stated, 2)

    gap = Errors(mean[:, 0], x, ~seen)
    of_gaps = 0.3 * gap.deviation(std[0]) + (0.3 + 3.5 * exact) * gap.miscoverage(std[0])
    total += gap.count / (gap.count + 10) * of_gaps

    rate = Errors(mean[:, 1], truth.rate * found.period / unit, seen)
    of_rate = 0.25 * jnp.log(rate.rms()) + 0.08 * jnp.log(rate.interval_score(std[1]))
    of_rate += exact * 3 * rate.miscoverage(std[1])
    total += jnp.where(rate.count > 0, of_rate, 0) + (1 + 2 * exact) * _of_report(
        found, truth, seen
    )
    # The ratio of a few rows is mostly chance.
    return total * jnp.sqrt(place.count / (place.count + 30)), ratio


def _of_report(found: Findings, truth: Sample, seen: Array) -> Array:
    report, noise, period = found.report, found.noise, jnp.log(found.period)
    Q, R, lasting = jnp.log(
        jnp.stack([truth.Q, truth.R, truth.lasting]) / found.roughness**2 + 1e-9
    )
    spreads, total = jnp.exp(report.spreads / 2).T, jnp.zeros((), jnp.float32)
    for size, spread in zip(
        (Errors(report.Q, Q + 3 * period, seen), Errors(report.R, R, seen)), spreads, strict=True
    ):
        total += 0.1 * (size.deviation(spread + 0.1) + size.miscoverage(spread))

    # A path that no white noise drives has the Q that it is best smoothed with.
    used = lax.stop_gradient(bending(jnp.log(noise.level), jnp.log(noise.velocity)))
    vague = Errors(report.Q, used, seen & jnp.isnan(Q))
    total += 0.02 * (vague.deviation(jnp.ones_like(Q)) + vague.miscoverage(spreads[0]))
    colours = (report.lasting, lasting), (report.timescale, jnp.log(truth.timescale) - period)
    for estimate, logs in colours:
        total += 0.04 * Errors(estimate, logs, seen).deviation(jnp.full_like(Q, 0.3))
    total += 0.5 * cross_entropy(report.outlier, truth.outlier, seen)
    total += 0.1 * cross_entropy(report.tail, truth.tail)
    return total + 0.03 * cross_entropy(report.rough, jnp.isnan(truth.rate) * 1.0, seen)
