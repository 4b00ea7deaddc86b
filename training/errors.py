"""Kinds of measurement error, at the times of the rows, in units of its typical size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .draws import Draws, Values, lagged

FAINT = 0.01
"""The fraction of the variance that stands for a part that is absent, so that it has a log."""


class Errors(NamedTuple):
    values: Values
    white: float  # the white part's fraction of the variance, outliers apart
    dof: float  # of the white part
    timescale: float = np.nan  # of the rest

    @property
    def correlated(self) -> bool:
        return bool(self.white < 1)


def ordinary(track: Draws, own: Draws, t: Values, *, plain: bool) -> Errors:
    """White and coloured noise. Unless it is `plain`, its colour may take any form."""
    n = len(t)
    dof = track.size(2.2, 10) if track.chance(0.25 if plain else 0.45) else np.inf
    white = own.standard_t(dof, n) if dof < np.inf else own.normal(size=n)
    if plain:
        if dof < np.inf or track.chance(0.35):
            return Errors(white, 1, dof)
        timescale = track.size(1, 18)
        return Errors(at(own.markov, t, timescale), FAINT, dof, timescale)

    if track.chance(0.1):  # a sensor that differences, or averages, its last two readings
        carried = track.uniform(-0.9, 1)
        white = (white + carried * np.roll(white, 1)) / np.hypot(1, carried)
    if track.chance(0.1):  # as when a reflection can only lengthen a range
        white += track.uniform(0.1, 0.5) * (np.minimum(white**2, 16) - 1)
    if track.chance(0.3):
        return Errors(white, 1, dof)
    form = track.pick({markov: 5, filtered: 2, ringing: 1.5, hopping: 1.5})
    ratio, (coloured, timescale) = track.size(0.4, 5), form(track, own, t)
    values = (white + ratio * coloured) / np.hypot(1, ratio)
    return Errors(values, 1 / (1 + ratio**2), dof, timescale)


def at(process: Callable[..., Values], t: Values, *options: float) -> Values:
    """A process of the even grid, read at the nearest half steps."""
    index = np.round(2 * t).astype(int)
    return process(index[-1] + 1, 2 * options[0], *options[1:])[index]


def markov(track: Draws, own: Draws, t: Values) -> tuple[Values, float]:
    timescale = track.size(0.7, 20)
    return at(own.markov, t, timescale), timescale


def filtered(track: Draws, own: Draws, t: Values) -> tuple[Values, float]:
    timescale = track.size(1, 10)
    return at(own.matern, t, timescale, 1.5), timescale


def ringing(track: Draws, own: Draws, t: Values) -> tuple[Values, float]:
    """A vibration."""
    period = track.size(2.5, 30)
    return at(own.matern, t, period * track.size(0.15, 1), 1, np.pi / period), period / 6


def hopping(track: Draws, own: Draws, t: Values) -> tuple[Values, float]:
    """A bias that jumps, as when a satellite is lost."""
    timescale = track.size(2, 25)
    return at(own.held, t, timescale), timescale


def reflected(track: Draws, own: Draws, t: Values) -> Errors:
    """Of a radio fix: heavy-tailed shocks that last, beside white noise."""
    dof, timescale, ratio = track.size(1.8, 8), track.size(0.5, 8), track.size(0.3, 6)
    shocks = lagged(own.standard_t(dof, len(t)), timescale) * np.sqrt(2 * timescale)
    if track.chance(0.5):
        shocks += track.size(0.3, 2) * hopping(track, own, t)[0]
    values = (own.standard_t(dof + 2, len(t)) + ratio * shocks) / np.hypot(1, ratio)
    return Errors(values, 1 / (1 + ratio**2), dof + 2, timescale)


def drift(track: Draws, own: Draws, t: Values) -> Values:
    """Too slow to be told from the signal."""
    return at(own.matern, t, track.size(20, 400), track.pick({0.5: 1, 1.5: 2}))


def varying(track: Draws, n: int) -> Values:
    """A factor on the size, which drifts or jumps."""
    logs = track.markov(n, track.size(3, 200)) if track.chance(0.7) else track.held(n, 100)
    return np.exp(track.uniform(0.1, 1) * logs)


def gross(
    track: Draws, own: Draws, n: int, longest: float
) -> tuple[Values, Bool[np.ndarray, " n"]]:
    """Outliers, alone or in bursts, at the same rows in all columns, and where they are."""
    length = 1 if track.chance(0.4) else track.size(1.5, longest / 4)
    height, spread = track.size(4, 300 if track.chance(0.85) else 1e5), track.uniform(0, 1.3)
    starts = np.flatnonzero(track.random(n) < track.size(0.003, 0.1) / length**0.7)
    if track.chance(0.1):  # a cold start
        starts = np.append(0, starts)
    side, alike = own.choice([-1, 1]) * track.chance(0.4), track.chance(0.3)
    scatter = track.pick({0: 1.5, 0.03: 1, 0.1: 2, 0.3: 1, 1.0: 1})
    values = np.zeros(n)
    for start in starts:
        rows = int(min(np.ceil(length * track.lognormal(-0.3, 0.9 * (length > 1))), longest))
        burst = values[start : start + rows]
        # A long burst is rare, and is told from a real excursion by its height and its scatter.
        size = height * (1 if alike else track.lognormal(0, spread) * own.uniform(0.2, 1.5))
        shape = 1 + scatter * own.markov(len(burst), track.size(0.3, 4))
        if rows <= 10 and track.chance(0.3):  # it builds up, or dies away
            shape *= np.linspace(1, 0.1, len(burst))[:: track.choice([-1, 1])]
        burst[:] = size * (side or own.choice([-1, 1])) * shape * (1 + (rows > 12))
    return values, np.abs(values) > 3.5
