"""From the survey of a column to a ready model's prior, first noise levels and limits."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import safe_sqrt
from .._checks import is_traced, namespace
from .._lengths import padded, shared_length
from .._model.dynamics import axis_transition, damped
from .._model.lasting import forever
from .._programs import stored
from .account import Findings
from .bank import Fit
from .column import Column
from .kinematic import EXACT
from .screening import screen
from .survey import Survey, survey

VAGUENESS = 30
"""The prior's standard deviations, in typical changes of the data."""


class Opening(NamedTuple):
    """How a column starts."""

    level: Float[Array, "*ny"]
    step: Float[Array, "*ny"]  # its typical change
    period: Float[Array, "*ny"]
    lead: Float[Array, "*ny"]  # the periods before its first value, in which it may have moved


class Examined(NamedTuple):
    """A column's survey, with what else the noise models need of it."""

    survey: Survey
    opening: Opening
    roughness: Float[Array, "*ny"]
    suspects: Float[Array, "*ny"]
    leaps: Float[Array, "*ny"]


def examine(y: Float[Array, "T ny"], dt: Array, accuracy: Float[Array, "T ny"] | None) -> Examined:
    return _each_column(
        _examine, dt, y, np.ones(y.shape, y.dtype) if accuracy is None else accuracy
    )


def openings(y: Float[Array, "T ny"], dt: Array) -> Opening:
    return _each_column(_opening_alone, dt, y)


def _each_column(f: Callable[..., Any], dt: Array, *tables: Any) -> Any:
    if is_traced((dt, tables)):
        return jax.lax.map(lambda own: f(*own, dt), [table.T for table in tables])
    # Padding changes nothing, so one program serves many lengths and any count of columns.
    length = shared_length(rows := len(tables[0]))
    steps = np.pad(np.broadcast_to(dt, rows - 1), (0, length - rows))
    found = [f(*own, steps) for own in zip(*(padded(t, length).T for t in tables), strict=True)]
    return jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *found)


@stored
def _examine(y: Float[Array, " T"], accuracy: Float[Array, " T"], dt: Array) -> Examined:
    column = Column.of(y, dt, accuracy)
    found = screen(column)
    starts = (found.suspects > 0) & (jnp.roll(found.suspects, 1) == 0)
    counts = (marks.sum(dtype=y.dtype) for marks in (starts, found.leaps != 0))
    return Examined(survey(column, found), _opening(column, dt), found.roughness, *counts)


@stored
def _opening_alone(y: Float[Array, " T"], dt: Array) -> Opening:
    return _opening(Column.of(y, dt, jnp.ones_like(y)), dt)


def _opening(column: Column, dt: Array) -> Opening:
    lead = jnp.sum(jnp.where(column.latest[:-1] < 0, dt, 0)) * (column.size > 0)
    return Opening(*column.level_and_step(), column.period, lead / column.period)


class Choice(NamedTuple):
    intensity: Float[Array, "*ny"]
    variance: Float[Array, "*ny"]  # of the white noise
    damping: Float[Array, "*ny"]
    lasting: tuple[Float[Array, "*ny"], Float[Array, "*ny"]]  # a size and a timescale
    findings: Findings


@functools.partial(stored, static=2)
def choose(
    order: int, free: tuple[bool, bool, bool], found: Examined, damping: Array, unit: Any = 1.0
) -> Choice:
    """Where the sweeps start. `free` says if it sets the damping, a lasting error, and limits.

    The intensities are for each `unit` of time.
    """
    return jax.vmap(functools.partial(_choose, order, *free, unit))(found, damping)


def noise_unit(choice: Choice, found: Examined) -> Float[Array, ""]:
    """The unit of time, or the typical step if an intensity for each unit is near underflow."""
    (intensity, period), xp = namespace((choice.intensity, found.opening.period))
    limits = np.finfo(period.dtype)
    return xp.where(
        (intensity < limits.tiny / limits.eps).any(), period.max(), period.dtype.type(1)
    )


def _choose(
    order: int, damps: bool, lasts: bool, guided: bool, unit: Any, found: Examined, damping: Array
) -> Choice:
    best, steady, best_damped, walk, _, proven, doubt, margins = found.survey
    period, zero = found.opening.period, jnp.zeros_like(found.roughness)
    motion = best if lasts else best_damped if damps else walk if order == 1 else steady
    damping = motion.candidate.damping / period if damps else damping
    # The other orders may find noise where the survey's models could not.
    telling = (order == 2) | ((order == 3) & (best.candidate.damping >= 1))
    noisy = proven | ~telling | (not guided)

    slow = best.candidate.lasting * lasts
    variance = jnp.where(proven, best.variance * (1 - slow), found.roughness**2 / 10)
    variance = jnp.where(noisy, variance, (EXACT * found.roughness) ** 2)
    size, doubt = safe_sqrt(best.variance * slow), safe_sqrt(doubt * lasts)
    timescale = jnp.where(slow > 0, best.candidate.timescale * period, forever(period.dtype))
    chosen = damping if damps else zero, size, jnp.where(slow > 0, timescale, 0), doubt
    intensity = _intensity(order, motion, period / unit, damping if order == 2 else None)
    stiff = order > 1 and guided and not damps
    least = _least_intensity(order, best, period / unit) if stiff else zero
    findings = Findings(zero + noisy, least, *chosen, margins, found.suspects, found.leaps)
    return Choice(intensity, variance, damping, (size + doubt, timescale), findings)


def _intensity(order: int, fit: Fit, period: Array, damping: Array | None) -> Float[Array, ""]:
    """That which spreads the position over one period as far as `fit` does."""
    spread = jnp.sqrt(fit.intensity * damped(fit.candidate.damping)[2][0])
    return (spread / axis_transition(order, period, damping)[1][0, 0]) ** 2


def _least_intensity(order: int, best: Fit, period: Array) -> Float[Array, ""]:
    """Where a damped model won, that which smooths over about the same span as it does.

    Left to its own likelihood, a stiffer model would rather call the motion noise.
    """
    damping = best.candidate.damping
    diffusion = best.intensity / jnp.where(damping > 0, damping, 1) ** 2
    # For motion of order n, this rate is (intensity / variance) ** (1 / n).
    rate = jnp.minimum(jnp.sqrt(best.intensity / best.variance), diffusion / best.variance)
    least = best.variance * jnp.minimum(rate, 2) ** order
    return jnp.where(damping > 0, (jnp.sqrt(least) / period ** (order - 0.5)) ** 2, 0)


def prior(order: int, opening: Opening, slow: Any = 0) -> dict[str, Array]:
    """C, m0 and P0. The prior is also vague beside `slow`, the size of the lasting errors."""
    (level, step, period, lead), xp = opening, namespace((opening, slow))[1]
    spreads = [step * (1 + lead) + slow, *(step * period**-i for i in range(1, order))]
    position = np.eye(1, order, dtype=level.dtype)
    return {
        "C": np.kron(np.eye(len(level), dtype=level.dtype), position),
        "m0": (level[:, None] * position).ravel(),
        "P0": xp.diag((VAGUENESS * xp.stack(spreads, axis=1).ravel()) ** 2),
    }
