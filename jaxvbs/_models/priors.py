"""What a ready model takes from y before the sweeps: its prior, and its nominal noise.

The prior of each column's states is centred on its first values, and is vague on the scale of its
changes. So it depends on neither the units nor the origin of y:

    m0 = (level, 0, …)
    deviation of the position        = VAGUENESS (change (1 + lead) + Gauss-Markov deviations)
    deviation of the i-th derivative = VAGUENESS change / periodⁱ

`Opening` defines level, change, period and lead. The nominal Q and R are geometric means, over the
measurements, of what the learned update finds.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._core.algebra import median
from .._core.checks import is_traced, namespace
from .._runtime.padding import padded, padded_length
from .._runtime.programs import stored
from .learned import equivalents
from .learned.sweeps import DISCOUNTS, findings_of

VAGUENESS = 30
"""The prior's standard deviations, in typical changes of the data: vague, yet safe in float32."""

FIRST_VALUES = 5
"""The level is the median of so many. More would resist more outliers, but lag behind a trend."""

ROUNDING_ERRORS = 4
"""A change below this many times eps |y| is taken for rounding within a constant stretch."""


class Opening(NamedTuple):
    """How each column of y starts, and on what scales it moves.

    Attributes:
        level: The median of its first values.
        change: The median size of a change between measurements. It is positive for any data.
        period: The median time between measurements.
        lead: The periods from the first row to its first value, in which it may have moved.
    """

    level: Float[Array, " ny"]
    change: Float[Array, " ny"]
    period: Float[Array, " ny"]
    lead: Float[Array, " ny"]


def openings(y: Float[Array, "T ny"], dt: Float[Array, "*K"]) -> Opening:
    """Return each column's opening. It uses NumPy, which compiles nothing, unless it is traced."""
    (y, dt), xp = namespace((y, dt))
    each_dt = xp.broadcast_to(dt, len(y) - 1)
    elapsed = xp.concatenate([xp.zeros(1, each_dt.dtype), xp.cumsum(each_dt)])
    opening_of = functools.partial(_opening_of_column, elapsed=elapsed, xp=xp)
    if xp is np:
        statistics = Opening(*np.array([opening_of(column) for column in y.T]).T)
    else:
        statistics = jax.vmap(opening_of, in_axes=1)(y)
    return Opening(*(statistic.astype(y.dtype) for statistic in statistics))


def _opening_of_column(
    y: Float[Array, " T"], elapsed: Float[Array, " T"], xp: ModuleType
) -> Opening:
    """Return the opening of one column, as scalars. `elapsed` is the time since the first row."""
    index = np.arange(len(y))
    is_present = ~xp.isnan(y)
    rows = xp.argsort(~is_present, stable=True)  # the measurements come first, in order
    count = is_present.sum()
    values = xp.where(is_present, y, 0)[rows]
    times = elapsed[rows]
    is_measurement = index < count
    changes = xp.abs(values - xp.roll(values, 1)) * (index > 0)
    gaps = xp.abs(times - xp.roll(times, 1)) * (index > 0)

    level = median(values[:FIRST_VALUES], is_measurement[:FIRST_VALUES])
    median_gap = median(gaps, is_measurement & (gaps > 0))
    # Constant stretches say nothing of the size of a change.
    rounding = ROUNDING_ERRORS * np.finfo(y.dtype).eps * xp.abs(values)
    median_change = median(changes, is_measurement & (changes > rounding))
    change = xp.where(median_change > 0, median_change, xp.where(level == 0, 1, xp.abs(level)))
    period = xp.where(median_gap > 0, median_gap, 1)
    return Opening(level, change, period, lead=times[0] / period)


def position_matrix(order: int, axes: int, dtype: DTypeLike) -> Float[np.ndarray, "axes nx"]:
    """Return the C that measures the position of each axis, which is the first of its states."""
    return np.kron(np.eye(axes, dtype=dtype), np.eye(1, order, dtype=dtype))


def vague_prior(
    order: int, opening: Opening, lasting_deviation: Array | int = 0
) -> tuple[Float[Array, " nx"], Float[Array, "nx nx"]]:
    """Return m0 and P0, for `order` states in each column.

    `lasting_deviation` is the sum of the deviations of the stated Gauss-Markov errors. The first
    values may be off by that much, so the prior must be vague beside it too.
    """
    _, xp = namespace((opening, lasting_deviation))
    level, change, period, lead = opening
    position_scale = change * (1 + lead) + lasting_deviation
    derivative_scales = [change * period**-i for i in range(1, order)]
    m0 = (level[:, None] * np.eye(1, order, dtype=level.dtype)).ravel()
    scales = xp.stack([position_scale, *derivative_scales], axis=1).ravel()
    P0 = xp.diag((VAGUENESS * scales) ** 2)
    return m0, P0


class Nominal(NamedTuple):
    """What the learned update finds typical of each column.

    Attributes:
        intensity: That of the process noise, with time counted in the column's periods.
        variance: That of a measurement's error, white and Gauss-Markov together, without outliers.
        damping: The rate at which the velocity decays.
        timescale: That of the Gauss-Markov error.
    """

    intensity: Float[Array, " ny"]
    variance: Float[Array, " ny"]
    damping: Float[Array, " ny"]
    timescale: Float[Array, " ny"]


def nominal_noise(
    order: int,
    y: Float[Array, "T ny"],
    dt: Float[Array, "*K"],
    accuracy: Float[Array, "T ny"] | None,
    damping: Float[Array | np.ndarray, " ny"],
    *,
    learns_damping: bool,
) -> Nominal:
    """Return the nominal noise for motion of this order, from the learned update on each column.

    With `learns_damping`, the likeliest damping takes the place of the one that is given.
    """
    deviations = np.ones(y.shape, y.dtype) if accuracy is None else accuracy
    nominal_of = functools.partial(_nominal_of_column, learns_damping)
    if is_traced((dt, y, deviations, damping)):
        each_dt = jnp.broadcast_to(dt, len(y) - 1)
        columns = y.T, deviations.T, damping
        all_orders = jax.lax.map(lambda column: nominal_of(*column, each_dt), columns)
    else:
        # Padding changes nothing, so one program serves many lengths and any count of columns.
        length = padded_length(len(y))
        padded_dt = np.pad(np.broadcast_to(dt, len(y) - 1), (0, length - len(y)))
        padded_columns = zip(
            padded(y, length).T, padded(deviations, length).T, np.asarray(damping), strict=True
        )
        nominals = [nominal_of(*column, padded_dt) for column in padded_columns]
        nominals, xp = namespace(nominals)  # inside a user's `jit`, they are traced all the same
        all_orders = jax.tree.map(lambda *leaves: xp.stack(leaves), *nominals)
    return all_orders._replace(intensity=all_orders.intensity[:, order - 1])


@functools.partial(stored, static=1)
def _nominal_of_column(
    learns_damping: bool,
    y: Float[Array, " T"],
    accuracy: Float[Array, " T"],
    damping: Float[Array, ""],
    dt: Float[Array, " T-1"],
) -> Nominal:
    """Return the nominal noise of one column.

    It has an intensity for each of the orders 1, 2 and 3, so that all share one compiled program.
    """
    of_one_column = findings_of(y[:, None], dt, accuracy[:, None], jnp.array(DISCOUNTS, y.dtype))
    findings = jax.tree.map(lambda leaf: leaf[0], of_one_column)
    is_present = ~jnp.isnan(y)
    if learns_damping:
        damping = equivalents.damping_of(findings, y, dt)

    def geometric_mean(logs: Float[Array, " T"]) -> Float[Array, ""]:
        total = jnp.where(is_present, logs, 0).sum()
        count = jnp.maximum(is_present.sum(), 1).astype(y.dtype)
        return jnp.exp(total / count)

    intensities = [
        equivalents.intensities(findings, 1, None, unit=findings.period),
        equivalents.intensities(findings, 2, damping, unit=findings.period),
        equivalents.intensities(findings, 3, None, unit=findings.period),
    ]
    # The report holds logs, with y in roughnesses and time in periods. Its R includes the accuracy.
    report = findings.report
    white_variance = geometric_mean(report.R - 2 * jnp.log(jnp.where(is_present, accuracy, 1)))
    return Nominal(
        intensity=jnp.stack([geometric_mean(jnp.log(intensity)) for intensity in intensities]),
        variance=(white_variance + jnp.exp(report.lasting)) * findings.roughness**2,
        damping=damping,
        timescale=jnp.exp(report.timescale) * findings.period,
    )
