"""Which motion and which errors a column supports, by the likelihood of small models.

A richer model must win by a margin in Vuong's statistic, which sets its gain against how much the
gain varies between measurements. A few odd points then cannot decide.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._algebra import median
from .bank import NOISE_SHARES, VAGUE, Candidate, Fit, Series, best_fits
from .column import Column
from .screening import MAD, Screen

DAMPINGS = (0, 0.03, 0.1, 0.3, 1, 3, 30)
"""For each period. The first is constant velocity, and the last a random walk."""

TIMESCALES, LASTING_SHARES = (1.5, 2.7, 5, 9, 16), (0.5, 0.85, 0.99)

STRIDE = 4
"""A lasting error passes for damped motion, but less so in every fourth measurement."""

WEAK, CLEAR = 1.0, 1.5
"""Margins in Vuong's statistic."""


class Survey(NamedTuple):
    """Time is in periods."""

    best: Fit  # of those that won by their margin
    steady: Fit  # constant velocity and white noise
    damped: Fit  # the best damping and white noise
    walk: Fit  # a random walk and white noise
    timescale: Float[Array, ""]  # of the likeliest lasting error, whether it won or not
    proven: Bool[Array, ""]  # whether there is any noise
    doubt: Float[Array, ""]  # the variance of a lasting error that may be there, but did not win
    margins: Float[Array, " 3"]  # of noise, damping and lasting error


def survey(column: Column, screen: Screen) -> Survey:
    series = _series(column, screen, 1)
    models = [(damping, 1.0, 0.0) for damping in DAMPINGS]
    models += [(0.0, *error) for error in itertools.product(TIMESCALES, LASTING_SHARES)]
    damping, _, lasting = table = np.array(models, column.values.dtype).T
    white, silent = lasting == 0, NOISE_SHARES[-1] == NOISE_SHARES
    steady = white & (damping == 0)
    kinds = steady, white, damping == DAMPINGS[-1], ~white
    groups = [np.outer(kind, silent | True) for kind in kinds]
    groups += [np.outer(kind, silent) for kind in (steady, white)]
    fits = best_fits(series, Candidate(*jnp.asarray(table)), np.array(groups))
    unit = screen.roughness**2
    fits = fits._replace(intensity=fits.intensity * unit, variance=fits.variance * unit)
    steady, damped, walk, lasting, *noiseless = _unstack(fits)

    rivals = jax.tree.map(lambda *leaves: jnp.stack(leaves), steady.candidate, damped.candidate)
    own = np.repeat(np.eye(2, dtype=bool)[:, :, None], len(NOISE_SHARES), axis=2)
    thinned = _unstack(best_fits(_series(column, screen, STRIDE), rivals, own))
    # The interleaved series overlap in time, so they are not so many witnesses.
    refuted = _margin(*thinned) / STRIDE**0.5 > WEAK
    for_damping = jnp.where(refuted, 0, _margin(damped, steady))
    best = _choose(for_damping > WEAK, damped, steady)

    for_lasting = _margin(lasting, best)
    # An error as large as the whole series is its signal.
    spread = jnp.var(column.values, where=column.within())
    lasts = (for_lasting > CLEAR) & (_margin(lasting, damped) > WEAK)
    lasts &= (lasting.variance < spread / 10) & (_stepping(column, screen) < 2)
    doubted = ~lasts & ((for_damping > WEAK) | (for_lasting > WEAK))
    best = _choose(lasts, lasting, best)
    rough = jnp.mean(screen.local**2, where=column.within())
    doubt = lasting.variance * lasting.candidate.lasting
    doubt = jnp.where(for_lasting < 0, jnp.minimum(doubt, 4 * rough), doubt)

    exact = _choose(refuted, *noiseless)
    for_noise, count = _margin(best, exact), column.size.astype(unit.dtype)
    # A short series cannot reach a wide margin, and has less to lose.
    proven = (for_noise > 1.6 * count / (count + 40)) | screen.wild
    margins = jnp.stack([for_noise, for_damping, for_lasting])
    best = _choose(proven, best, exact)
    doubt = jnp.where(doubted, doubt, 0)
    best, steady, damped, walk = map(_brief, (best, steady, damped, walk))
    return Survey(best, steady, damped, walk, lasting.candidate.timescale, proven, doubt, margins)


def _brief(fit: Fit) -> Fit:
    return fit._replace(terms=fit.terms.sum(keepdims=True))


def _series(column: Column, screen: Screen, stride: int) -> Series:
    """The column without its leaps, dealt in turn to `stride` series."""
    unit, inside = screen.roughness, column.within()
    values, slope = column.values - jnp.cumsum(screen.leaps), screen.slopes[1]
    start = median(values[:5] - slope * jnp.cumsum(column.gaps[:5]), inside[:5])
    repeated = (
        column.within(1) & (column.gaps == 0) & (column.changes == 0)
    )  # a row that was saved twice

    # A poor fix is often far off but smooth, which would speak for a model with no noise.
    poor = jnp.log(column.accuracy) > jnp.mean(jnp.log(column.accuracy), where=inside) + 1.503

    def since(increments: Array) -> Array:
        return jnp.stack([jnp.roll(increments, lag) for lag in range(stride)]).sum(axis=0)

    parts = (
        jnp.where(inside, (values - start) / unit, 0),
        since(column.gaps),
        column.accuracy**2,
        jnp.where(inside & ~repeated, (screen.suspects / unit) ** 2, VAGUE**2),
        since(jnp.minimum((screen.leaps / unit) ** 2, VAGUE)),
        column.within(2 * stride) & ~repeated & ~poor,
    )
    length = len(values) // stride * stride
    return Series._make([*(part[:length].reshape(-1, stride) for part in parts), slope / unit])


def _stepping(column: Column, screen: Screen) -> Float[Array, ""]:
    """The margin by which the largest changes go the way that the series travels.

    A staircase about a smooth curve passes for a lasting error. But its steps follow the curve,
    and for any Gaussian error the third Hermite polynomial of the changes does not.
    """
    inside, values = column.within(5, 5), column.values
    changes = (column.changes - screen.slopes * column.gaps) / column.accuracy
    usual = median(jnp.abs(changes), inside & (jnp.abs(changes) > column.rounding)) / MAD
    z = jnp.clip(changes / jnp.where(usual > 0, usual, 1), -5, 5)
    travel = jnp.sign(jnp.roll(values, -4) - jnp.roll(values, 5))
    terms = jnp.where(inside, travel * (z**3 - 3 * z), 0)
    return terms.sum() / jnp.sqrt(jnp.sum(terms**2) + 1)


def _unstack(fits: Fit) -> list[Fit]:
    return [jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in range(len(fits.terms))]


def _choose(condition: Bool[Array, ""], first: Fit, second: Fit) -> Fit:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _margin(first: Fit, second: Fit) -> Float[Array, ""]:
    """Vuong's statistic. Terms that differ only by rounding give none."""
    gains = first.terms - second.terms
    return gains.sum() / jnp.sqrt(jnp.sum(gains**2) + 1e-4)
