"""Where a ready model starts: its prior, and the nominal sizes of its noise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.algebra import median
from .._core.checks import is_traced, namespace
from .._runtime.padding import padded, padded_length
from .._runtime.programs import stored
from .learned import equivalents
from .learned.sweeps import DISCOUNTS, findings_of

VAGUENESS = 30
"""The prior's standard deviations, in typical changes of the data: vague, yet safe in float32."""


class Opening(NamedTuple):
    """How each column starts."""

    level: Float[Array, " ny"]
    step: Float[Array, " ny"]  # its typical change
    period: Float[Array, " ny"]
    lead: Float[Array, " ny"]  # the periods before its first value, in which it may have moved


def openings(y: Float[Array, "T ny"], dt: Array) -> Opening:
    """In NumPy, which compiles nothing, unless anything is traced."""
    (y, dt), xp = namespace((y, dt))
    dt, index = xp.broadcast_to(dt, len(y) - 1), np.arange(len(y))
    elapsed = xp.concatenate([xp.zeros(1, dt.dtype), xp.cumsum(dt)])

    def of_column(y: Array) -> tuple[Array, ...]:
        present = ~xp.isnan(y)
        rows, count = xp.argsort(~present, stable=True), present.sum()
        values, times, inside = xp.where(present, y, 0)[rows], elapsed[rows], index < count
        changes, gaps = (xp.abs(x - xp.roll(x, 1)) * (index > 0) for x in (values, times))
        level, period = median(values[:5], inside[:5]), median(gaps, inside & (gaps > 0))
        # Smaller changes are constant stretches, which say nothing of size.
        step = median(changes, inside & (changes > 4 * np.finfo(y.dtype).eps * xp.abs(values)))
        step = xp.where(step > 0, step, xp.where(level == 0, 1, xp.abs(level)))
        period = xp.where(period > 0, period, 1)
        return level, step, period, times[0] / period

    parts = np.array([*map(of_column, y.T)]).T if xp is np else jax.vmap(of_column, 1)(y)
    return Opening(*(part.astype(y.dtype) for part in parts))


def prior(order: int, opening: Opening, slow: Any = 0) -> dict[str, Array]:
    """C, m0 and P0. The prior is also vague beside `slow`, the size of the Gauss-Markov errors."""
    (level, step, period, lead), xp = opening, namespace((opening, slow))[1]
    stds = [step * (1 + lead) + slow, *(step * period**-i for i in range(1, order))]
    position = np.eye(1, order, dtype=level.dtype)
    return {
        "C": np.kron(np.eye(len(level), dtype=level.dtype), position),
        "m0": (level[:, None] * position).ravel(),
        "P0": xp.diag((VAGUENESS * xp.stack(stds, axis=1).ravel()) ** 2),
    }


class Nominal(NamedTuple):
    """What the learned update finds typical of each column."""

    intensity: Float[Array, " ny"]  # with time in the column's periods
    variance: Float[Array, " ny"]
    damping: Float[Array, " ny"]
    timescale: Float[Array, " ny"]  # of the coloured error


def nominal(
    order: int,
    y: Float[Array, "T ny"],
    dt: Array,
    accuracy: Float[Array, "T ny"] | None,
    damping: Float[Any, " ny"],
    *,
    damps: bool,
) -> Nominal:
    """With `damps`, the damping is found."""
    tables = y, np.ones(y.shape, y.dtype) if accuracy is None else accuracy
    if is_traced((dt, tables, damping)):
        dt, parts = jnp.broadcast_to(dt, len(y) - 1), [*(table.T for table in tables), damping]
        orders, *rest = jax.lax.map(lambda own: _nominal(damps, *own, dt), parts)
        return Nominal(orders[:, order - 1], *rest)
    # Padding changes nothing, so one program serves many lengths and any count of columns.
    length = padded_length(len(y))
    steps = np.pad(np.broadcast_to(dt, len(y) - 1), (0, length - len(y)))
    columns = zip(*(padded(table, length).T for table in tables), np.asarray(damping), strict=True)
    found = [_nominal(damps, *own, steps) for own in columns]
    found, xp = namespace(found)
    orders, *rest = jax.tree.map(lambda *x: xp.stack(x), *found)
    return Nominal(orders[:, order - 1], *rest)


@functools.partial(stored, static=1)
def _nominal(
    damps: bool, y: Float[Array, " T"], accuracy: Array, damping: Array, dt: Array
) -> Nominal:
    """Of one column, with an intensity for each order."""
    found = findings_of(y[:, None], dt, accuracy[:, None], jnp.array(DISCOUNTS, y.dtype))
    found, seen = jax.tree.map(lambda leaf: leaf[0], found), ~jnp.isnan(y)
    damping = equivalents.damping_of(found, y, dt) if damps else damping

    def typical(logs: Array) -> Array:
        return jnp.exp(jnp.where(seen, logs, 0).sum() / jnp.maximum(seen.sum(), 1).astype(y.dtype))

    of_order = functools.partial(equivalents.intensities, found, unit=found.period)
    orders = of_order(1, None), of_order(2, damping), of_order(3, None)
    white = typical(found.report.R - 2 * jnp.log(jnp.where(seen, accuracy, 1)))
    return Nominal(
        jnp.stack([typical(jnp.log(intensity)) for intensity in orders]),
        (white + jnp.exp(found.report.lasting)) * found.roughness**2,
        damping,
        jnp.exp(found.report.timescale) * found.period,
    )
