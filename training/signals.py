"""Kinds of true signal, on an even grid with `fine` points to a typical step.

Each takes two generators. The columns of one track get equal copies of the first, and so share
their timescales and events. The second is a column's own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .draws import Draws, Values, lagged


class Signal(NamedTuple):
    values: Values
    smooth: bool = False  # whether it has a rate
    positive: bool = False  # whether its errors may grow with it


def wandering(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    order = track.pick({0.5: 1, 1: 1, 1.5: 3, 2.5: 3, 20: 2})
    return Signal(own.matern(n, fine * track.size(2 + order**0.5, 200), order), order > 1)


def travelling(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    """A velocity that wanders, more at some times than at others."""
    order, length = track.pick({0.5: 1, 1.5: 2, 2.5: 1}), fine * track.size(2, 150)
    agility = np.exp(track.uniform(0, 1.3) * track.matern(n, fine * track.size(5, 100), 1.5))
    velocity = own.matern(n, length, order) * agility + own.normal() * track.pick({0: 2, 2: 1})
    return Signal(np.cumsum(velocity), True)


def periodic(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    period, unsteady = fine * track.size(5, 600), track.chance(0.6)
    pace, swell = np.exp(unsteady * track.uniform(0, [[0.3], [0.5]]) * _pair(track, n, period))
    phase, decay = 2 * np.pi / period * np.cumsum(pace), track.uniform(0.8, 3)
    harmonics = np.arange(1, min(track.pick({1: 3, 2: 1, 3: 1, 6: 1}), period / fine / 4) + 0.1)
    waves = (np.sin(h * phase + own.uniform(0, 2 * np.pi)) / h**decay for h in harmonics)
    return Signal(swell * sum(waves), True)


def _pair(track: Draws, n: int, period: float) -> np.ndarray:
    return np.stack([track.matern(n, period * track.size(1, 8), 1.5) for _ in range(2)])


def _levels(track: Draws, own: Draws, n: int, spacing: float) -> tuple[Values, np.ndarray]:
    """A value for each stretch between the track's events, and the stretch's number."""
    stretch = np.cumsum(track.events(n, spacing))
    return own.normal(size=n + 1)[stretch], stretch


def manoeuvring(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    """Legs at a steady speed, perhaps with stops between them."""
    speeds, stretch = _levels(track, own, n, fine * track.size(10, 200))
    speeds += track.pick({0: 1, 2: 1})
    if track.chance(0.6):
        speeds *= (stretch + track.integers(2)) % 2
    return Signal(np.cumsum(lagged(speeds, fine * track.size(0.05, 12))), True)


def darting(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    """At rest, with spells of erratic motion."""
    active = track.matern(n, fine * track.size(4, 60), 1.5) > track.uniform(-0.3, 1.2)
    return Signal(np.cumsum(active * own.markov(n, fine * track.size(0.03, 4))))


def stepping(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    levels, stretch = _levels(track, own, n, fine * track.size(8, 200))
    if track.chance(0.25):  # a switch between two states
        levels = stretch % 2.0
    return Signal(lagged(levels, fine * (0.01 if track.chance(0.6) else track.size(0.2, 4))))


def pulsing(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    """Peaks that rise quickly and decay."""
    starts = track.events(n, fine * track.size(12, 150))
    pulses = lagged(starts * own.lognormal(0, track.uniform(0.2, 1), n), fine * track.size(2, 30))
    rise = 0.01 if track.chance(0.5) else track.size(0.2, 4)
    return Signal(lagged(pulses, fine * rise), positive=True)


def skewed(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    """A concentration or a count, whose peaks may be a sample or two wide."""
    logs = own.matern(n, fine * track.size(0.6, 15), track.pick({0.5: 3, 1: 1, 1.5: 1}))
    logs += track.uniform(0, 0.7) * own.matern(n, fine * track.size(20, 200), 1.5)
    return Signal(np.exp(track.uniform(0.3, 1.1) * logs), positive=True)


def weathering(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    """Rough at every scale, down to the sampling limit, and perhaps with a season."""
    values = own.markov(n, fine * track.size(0.7, 8))
    values += track.size(0.2, 2.5) * own.matern(
        n, fine * track.size(10, 300), track.uniform(0.5, 2)
    )
    if track.chance(0.3):
        values += track.size(0.3, 2) * periodic(track, own, n, fine).values
    return Signal(values)


def showery(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    """Exactly zero between showers."""
    wet = own.matern(n, fine * track.size(1.5, 40), 1) - track.uniform(0, 1.8)
    wet -= min(wet.max() - 0.3, 0)
    gusts = np.exp(track.uniform(0.3, 1.4) * own.markov(n, fine * track.size(0.5, 5)))
    return Signal(np.maximum(wet, 0) ** track.uniform(1, 2) * gusts, positive=True)


def terraced(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    """A smooth curve that moves in equal steps."""
    curve = own.matern(n, fine * track.size(30, 200), 20)
    return Signal(np.round(curve * track.size(1, 5) + own.random()))


def still(track: Draws, own: Draws, n: int, fine: int) -> Signal:
    return Signal(np.zeros(n))


KINDS: dict[Callable[[Draws, Draws, int, int], Signal], float] = {
    wandering: 20,
    travelling: 17,
    periodic: 14,
    manoeuvring: 12,
    darting: 7,
    stepping: 9,
    pulsing: 7,
    skewed: 12,
    weathering: 8,
    showery: 5,
    terraced: 3.5,
    still: 2.5,
}

NATURAL = skewed, showery, weathering
"""Rough by nature, and measured by sensors that seldom fail grossly."""
