"""Cases near the border between signal and error. They are rare, and decide the worst case.

Each gives the truth, its rate, and the gross errors, beside an ordinary noise of unit size. The two
generators are as in `signals`.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from . import errors
from .draws import Draws, Values, lagged


class Case(NamedTuple):
    x: Values
    rate: Values | float = np.nan
    wrong: Values | float = 0.0
    frozen: slice = slice(0)  # rows in which the truth and the measurement stand still
    noise: errors.Errors | None = None  # in the place of an ordinary one
    size: Values | float = 1.0  # a factor on the noise
    accuracy: Values | float = 1.0  # as the sensor states it


def _path(track: Draws, own: Draws, t: Values) -> tuple[Values, Values]:
    """So smooth that anything sudden stands out."""
    pitches = (
        2 * np.pi / track.size(60, 1500) * own.uniform(0.5, 1.5, (track.pick({1: 2, 3: 1}), 1))
    )
    phases = pitches * t + own.uniform(0, 2 * np.pi, pitches.shape)
    size = min(track.size(2, 100), 0.05 / pitches.max() ** 2) / len(pitches)
    return size * np.sin(phases).sum(axis=0), size * (pitches * np.cos(phases)).sum(axis=0)


def _level_shifts(track: Draws, own: Draws, n: int, count: int, height: float) -> Values:
    changes = np.zeros(n)
    changes[track.integers(n, size=count)] = height * own.normal(size=count)
    return changes


def _bursts(track: Draws, own: Draws, n: int, count: int, longest: float) -> Values:
    wrong, height = np.zeros(n), track.size(8, 200)
    for start in track.integers(n, size=count):
        burst = wrong[start : start + round(track.size(1, longest))]
        offset, scatter = track.pick({(1, 0): 4, (1, 0.05): 2, (1, 0.3): 1, (0, 1): 1})
        burst += height * (offset * own.normal() + scatter * own.normal(size=len(burst)))
    return wrong


def bursts(track: Draws, own: Draws, t: Values) -> Case:
    """A few, perhaps beside one real level shift."""
    (x, rate), n = _path(track, own, t), len(t)
    wrong = _bursts(track, own, n, 1 + track.poisson(1 + n / 120), track.size(8, 25))
    shift = _level_shifts(track, own, n, int(track.chance(0.3)), track.size(10, 100))
    return Case(x + np.cumsum(shift), rate, wrong)


def glitches(track: Draws, own: Draws, t: Values) -> Case:
    """Single, rare and alike, from the first row on."""
    (x, rate), moves = _path(track, own, t), track.chance(0.5)
    marks = track.events(len(t), track.size(30, 300))
    marks[0] |= track.chance(0.6)
    return Case(moves * x, moves * rate, marks * own.choice([-1, 1]) * track.size(20, 1e5))


def level_shifts(track: Draws, own: Draws, t: Values) -> Case:
    (x, rate), n = _path(track, own, t), len(t)
    count = 1 if track.chance(0.5) else 1 + track.poisson(n / 50)
    return Case(x + np.cumsum(_level_shifts(track, own, n, count, track.size(8, 3000))), rate)


def peaks(track: Draws, own: Draws, t: Values) -> Case:
    """They rise at once, as outliers do, but decay."""
    starts, timescale = track.events(len(t), track.size(30, 150)), track.size(3, 25)
    pulses = np.append(0, (starts * own.uniform(0.5, 1.5, len(t)))[1:])
    return Case(lagged(pulses, timescale) * timescale * track.size(10, 1e4))


def stairs(track: Draws, own: Draws, t: Values) -> Case:
    """Whose steps only just show."""
    curve = np.sin(2 * np.pi * t / track.size(150, 800) + own.uniform(0, 2 * np.pi))
    return Case(np.round(curve * track.size(1.5, 5) + own.random()) * track.size(3, 9))


def walk(track: Draws, own: Draws, t: Values) -> Case:
    """So clean that any smoothing harms it."""
    shocks = own.normal(size=len(t)) * np.sqrt(np.diff(t, prepend=t[0]))
    return Case(np.cumsum(shocks) * track.size(10, 300))


def zigzag(track: Draws, own: Draws, t: Values) -> Case:
    """A clean walk whose changes tend to reverse, as those of any do for a while by chance."""
    shocks = np.diff(walk(track, own, t).x, prepend=0)
    reversal = track.uniform(0, 0.35) + 0.15 * track.matern(len(t), track.size(10, 100), 1.5)
    return Case(np.cumsum(shocks - reversal * np.roll(shocks, 1)))


def plateaus(track: Draws, own: Draws, t: Values) -> Case:
    return Case(own.held(len(t), track.size(25, 150)) * track.size(8, 3000))


def waking(track: Draws, own: Draws, t: Values) -> Case:
    """A sensor that repeats one value, often from the start, and then works."""
    start = track.chance(0.4) * track.integers(len(t) // 3 + 1)
    frozen = slice(start, start + round(track.uniform(0.1, 0.4) * len(t)))
    return Case(*_path(track, own, t), frozen=frozen)


def stops(track: Draws, own: Draws, t: Values) -> Case:
    """A traveller that stands still for long, while the error of its fixes wanders on."""
    n = len(t)
    is_moving = (np.cumsum(track.events(n, track.size(50, 350))) + track.integers(2)) % 2
    bends = own.matern(n, track.size(20, 400), 1.5) if track.chance(0.6) else own.held(n, 150)
    velocity = own.normal() + track.uniform(0, 1) * bends
    rate = lagged(track.size(0.2, 4) * velocity * is_moving, track.size(0.05, 4))
    timescale = track.size(5, 40)
    white = track.size(1e-3, 0.3)
    wander = errors.at(own.markov, t, timescale)
    values = np.sqrt(white) * own.normal(size=n) + np.sqrt(1 - white) * wander
    noise = errors.Errors(values, max(white, errors.FAINT), np.inf, timescale)
    return Case(np.cumsum(rate * np.diff(t, prepend=t[0])), rate, noise=noise)


def mixed_fixes(track: Draws, own: Draws, t: Values) -> Case:
    """Precise fixes among others that are up to a thousand times worse, as each one states."""
    n = len(t)
    poorest = np.log(track.size(30, 1000))
    classes = np.append(0, track.uniform(0.3 * poorest, poorest, track.integers(1, 7)))
    is_precise = track.random(n) < track.uniform(0.05, 0.8)
    if track.chance(0.3):  # they come in spells
        is_precise = track.held(n, track.size(2, 20)) > track.uniform(-0.8, 1.2)
    accuracy = np.exp(np.where(is_precise, 0, track.choice(classes[1:], n)))
    shocks = own.normal(size=n) * np.exp(track.uniform(0, 0.7) * track.matern(n, 40, 1.5))
    memory = track.size(0.2, 30)
    rate = lagged(shocks, memory) * np.sqrt(1 + 2 * memory) * track.size(0.5, np.exp(poorest))
    x = np.cumsum(rate * np.diff(t, prepend=t[0]))
    dof = track.size(3, 30)
    noise = errors.Errors(own.standard_t(dof, n), 1, dof)
    return Case(x, noise=noise, size=accuracy, accuracy=accuracy / np.median(accuracy))


def totals(track: Draws, own: Draws, t: Values) -> Case:
    """A total that rises and is reset, with next to no noise. A few rows falsely read 0."""
    n = len(t)
    period = track.size(20, 300)
    phase = t / period + own.random()
    flow = np.ones(n)
    if track.chance(0.6):  # as the yield of a solar panel
        flow = np.maximum(track.uniform(-0.3, 1) - np.cos(2 * np.pi * phase), 0)
    if track.chance(0.5):
        flow *= np.exp(track.uniform(0, 0.8) * own.markov(n, track.size(0.5, 30)))
    total = np.cumsum(flow * np.diff(t, prepend=t[0]))
    is_reset = np.diff(np.floor(phase), prepend=-1) > 0
    x = total - np.maximum.accumulate(np.where(is_reset, total, 0))
    x *= track.size(100, 1e5) / (x.max() or 1)
    is_false = np.zeros(n, bool)
    for start in own.integers(n, size=1 + own.poisson(n / track.size(30, 200))):
        is_false[start : start + own.pick({1: 3, 2: 2, 3: 0.5})] = True
    size = np.where(is_false, 1e-6, track.pick({1.0: 1, 1e-6: 2}))
    return Case(x, wrong=np.where(is_false, -x, 0), size=size)


def returning_noise(track: Draws, own: Draws, t: Values) -> Case:
    """A signal that is clean for most of the rows, and then noisy."""
    n = len(t)
    x, rate = _path(track, own, t)
    is_noisy = np.arange(n) > track.uniform(0.3, 0.85) * n
    if track.chance(0.4):  # as it was at the start
        is_noisy |= np.arange(n) < track.uniform(0, 0.15) * n
    white = errors.Errors(own.normal(size=n), 1, np.inf)
    return Case(x, rate, noise=white, size=np.where(is_noisy, 1, track.size(1e-6, 0.05)))


Kinds = Mapping[Callable[[Draws, Draws, Values], Case], float]

FRAGILE: Kinds = {zigzag: 3, peaks: 3, plateaus: 2, level_shifts: 1, glitches: 1, bursts: 0.5}
"""Mostly those that a filter harms by one wrong guess, as it cannot wait to see what follows."""

KINDS: Kinds = {
    bursts: 5,
    glitches: 1,
    level_shifts: 3,
    peaks: 1,
    stairs: 2,
    walk: 1.5,
}
