"""Made-up tracks whose truth is known. The learned update is the estimator for these.

A failure on real data is mended by adding its kind here, in `signals` or in `errors`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from . import borders, errors, signals
from .draws import Draws, Values, lagged

FINE = 2
"""The points of a signal's grid in a typical step."""


Rows = Float[Any, "*columns n"]
"""In NumPy here, and in JAX in the losses."""


class Sample(NamedTuple):
    """One column. Truth that is not defined, or is padding, is NaN."""

    t: Rows
    y: Rows
    accuracy: Rows
    x: Rows  # with the drift, which nothing can tell from it
    drift: Rows
    rate: Rows
    R: Rows
    Q: Rows  # the intensity of the white acceleration that has the same effect over one step
    outlier: Rows
    tail: Rows  # 2 / dof, in every row
    lasting: Rows  # the variance of the coloured error, slow drift apart
    timescale: Rows  # its timescale, in every row


def batch(
    seed: tuple[int, ...],
    widths: tuple[int, ...],
    rows: int,
    least: int,
    hard: float = 0,
    kinds: borders.Kinds = borders.KINDS,
) -> Sample:
    """Tracks of so many columns, along a leading axis. Most have all `rows`.

    A fraction of them are `hard`: of `kinds` that ordinary draws hold too seldom.
    """
    draws, columns = Draws(np.random.PCG64(seed)), []
    for width in widths:
        length = rows if draws.chance(0.7) else round(draws.size(least, rows))
        for column in track(
            draws, width, length, kinds if hard > 0 and draws.chance(hard) else None
        ):
            padding = [np.full(rows - length, np.nan)] * len(column)
            padding[0], padding[2] = np.full(rows - length, column.t[-1]), np.ones(rows - length)
            columns.append([np.append(*parts) for parts in zip(column, padding, strict=True)])
    return Sample(*np.swapaxes(columns, 0, 1))


def track(draws: Draws, width: int, n: int, hard: borders.Kinds | None) -> list[Sample]:
    """The columns share their times, and mostly their kind. Time may run backwards."""
    t, missing, order = _times(draws, n), _missing(draws, n), -1 if draws.chance(0.3) else 1
    related, seed, columns = draws.chance(0.8), int(draws.integers(2**63)), []
    clock = t + _pauses(draws, n) * (not hard)
    for index in range(width):
        shared = Draws(np.random.PCG64([seed, 0 if related else index]))
        if hard:
            column = _hard(shared, draws, t, hard)
        elif shared.chance(0.2):
            column = _textbook(shared, draws, clock)
        elif shared.chance(0.22):
            column = _radio_fix(shared, draws, t)._replace(t=clock)
        else:
            column = _sensor(shared, draws, t)._replace(t=clock)
        gaps = missing if draws.chance(0.9) else _missing(draws, n)
        column = column._replace(y=np.where(gaps, np.nan, column.y))
        column = column._replace(t=order * clock, rate=order * column.rate)
        columns.append(Sample(*(part[::order] for part in column)))
    return columns


def _times(draws: Draws, n: int) -> Values:
    steps = np.ones(n)
    match draws.pick({"even": 6, "jittered": 1, "dropped": 1.3, "random": 1.2, "passes": 0.5}):
        case "jittered":
            steps = draws.lognormal(0, draws.size(0.01, 0.4), n)
        case "dropped":
            lost = draws.random(n) < draws.size(0.005, 0.4)
            steps += lost * draws.geometric(1 / draws.size(1, 8), n)
        case "random":
            steps = draws.gamma(draws.size(0.5, 5), size=n)
        case "passes":
            steps = np.minimum(draws.lognormal(0, draws.uniform(0.7, 1.5), n), 40)
    steps /= np.median(steps)
    if draws.chance(0.06):
        steps[2:][draws.random(n - 2) < draws.size(0.01, 0.5)] = 0
    if draws.chance(0.1):
        steps[draws.integers(n)] += draws.size(5, 200)
    return np.cumsum(steps) - steps[0]


def _pauses(draws: Draws, n: int) -> Values:
    """A recording that stops for very long, and goes on where it was."""
    return (np.arange(n) > draws.integers(n)) * draws.chance(0.03) * draws.size(1e2, 1e5)


def _missing(draws: Draws, n: int) -> np.ndarray:
    missing = draws.random(n) < draws.chance(0.15) * draws.size(0.01, 0.3)
    if draws.chance(0.4):
        for start in [*draws.integers(n, size=draws.integers(1, 4)), n - draws.integers(-20, 10)]:
            missing[start : start + round(draws.size(1, 1 + min(n / 8, 60)))] = True
    return missing if n - missing.sum() >= 3 else missing & False


def _hard(track: Draws, own: Draws, t: Values, kinds: borders.Kinds) -> Sample:
    if track.chance(0.17):
        return _textbook(track, own, t, lasting=True)
    if track.chance(0.2):
        return _radio_fix(track, own, t, blocked=True)
    case = track.pick(kinds)(track, own, t)
    x, frozen, ones = case.x, case.frozen, np.ones(len(t))
    noise = errors.Errors(own.normal(size=len(t)), 1, np.inf)
    if track.chance(0.5):
        noise = errors.ordinary(track, own, t, plain=True)
    noise = case.noise or noise
    size = case.size * ones
    outlier = np.abs(noise.values + case.wrong / size) > 4
    y = x + size * noise.values + case.wrong
    rate = case.rate * ones
    R = size**2 * noise.white
    x[frozen] = y[frozen] = y[frozen][:1].copy()
    rate[frozen], R[frozen], outlier[frozen] = np.nan, np.nan, False
    truth = x, 0 * x, rate, R, x * np.nan, outlier * 1.0
    return Sample(t, y, case.accuracy * ones, *truth, *_colour(noise, size))


def _textbook(track: Draws, own: Draws, t: Values, *, lasting: bool = False) -> Sample:
    """A random walk or a constant velocity, drawn exactly, under noise of one kind.

    With `lasting`, it is a smooth path under an error that lasts long, and so looks like motion.
    """
    n, dt = len(t), np.diff(t, prepend=t[0])
    walks, (a, b) = track.chance(0.35), own.normal(size=(2, n))
    drifts = track.chance(0.25)
    q = (track.size(3e-4, 30) if walks else track.size(1e-6, 10)) * np.ones(n)
    q *= track.size(1, 1e5) if track.chance(0.3 if walks else 0.12) else 1
    q *= np.exp(drifts * track.uniform(0, 1.5) * track.matern(n, track.size(40, 300), 2.5))
    if lasting:
        walks, drifts, q = False, False, track.size(2e-5, 5e-2) * np.ones(n)
    if walks:
        x, rate, Q = np.cumsum(np.sqrt(q * dt) * a), np.full(n, np.nan), 3 * q
    else:
        change = np.sqrt(q * dt) * a
        rate = np.cumsum(change) + own.normal() * np.sqrt(q[0]) * track.size(1, 100)
        x, Q = np.cumsum(dt * (rate - change / 2 + np.sqrt(q * dt / 12) * b)), q
    steady = np.cumsum(np.minimum(dt, 100))
    noise = errors.Errors(own.normal(size=n), 1, np.inf)
    if track.chance(0.5):
        noise = errors.ordinary(track, own, steady, plain=True)
    if lasting:
        timescale = track.size(4, 18)
        noise = errors.Errors(
            errors.at(own.markov, steady, timescale), errors.FAINT, np.inf, timescale
        )
    size = errors.varying(track, n) if drifts and track.chance(0.7) else np.ones(n)
    outlier = (np.abs(noise.values) > 4) * 1.0
    truth = x, 0 * x, rate, size**2 * noise.white, Q, outlier, *_colour(noise, size)
    return Sample(t, x + size * noise.values, np.ones(n), *truth)


def _radio_fix(track: Draws, own: Draws, t: Values, *, blocked: bool = False) -> Sample:
    """A vehicle or a walker, fixed often. The errors are wild in places, and calm in others.

    If the direct path is `blocked` for a while, the fixes jump to a false place and stay there.
    """
    kind = track.pick({signals.travelling: 2, signals.manoeuvring: 2.5, signals.periodic: 1.5})
    n, slower = len(t), track.size(1, 2.5 if kind is signals.manoeuvring else 8)
    grid = kind(track, own, int(t[-1] * FINE / slower) + 5, FINE).values
    path = CubicSpline(np.arange(len(grid)) * slower / FINE, grid)
    x, rate, noise = path(t), path(t, 1), errors.reflected(track, own, t)
    # The error is above the bends, and below the whole path.
    least = np.sqrt(np.mean(path(t, 2) ** 2)) * 2 + 1e-3 * x.std() + 1e-9
    level = own.lognormal(0, 0.4) * track.size(least, max(least, 0.15 * x.std()))
    size = level * np.exp(track.uniform(0.3, 1.3) * track.matern(n, track.size(15, 400), 1))
    wrong, outlier = np.zeros(n), np.abs(noise.values) > 4.5
    if track.chance(0.75):
        wrong, marked = errors.gross(track, own, n, 45)
        outlier |= marked
    if blocked and n > 100:
        start, length = track.integers(5, n - 50), track.integers(12, 46)
        rows = slice(start, start + length)
        wrong[rows] += level * track.size(10, 100) * own.normal() / size[rows]
        outlier |= np.abs(wrong) > 3.5
    drift = np.sqrt(level * size) * track.size(0.5, 6) * errors.drift(track, own, t)
    truth = x + drift, drift, rate, size**2 * noise.white, x * np.nan, outlier * 1.0
    y = x + drift + size * (noise.values + wrong)
    return Sample(t, y, np.ones(n), *truth, *_colour(noise, size))


def _signal(track: Draws, own: Draws, t: Values) -> tuple[Values, Values, signals.Signal, object]:
    """The truth and its rate at the times t, with a standard deviation of about 1."""
    kind, points = track.pick(signals.KINDS), int(t[-1] * FINE) + 3
    signal = kind(track, own, points, FINE)
    grid = signal.values / (signal.values.std() or 1)
    if not signal.positive and track.chance(0.12):
        other = track.pick(signals.KINDS)(track, own, points, FINE)
        grid = grid + track.size(0.03, 1) * other.values / (other.values.std() or 1)
        signal = signal._replace(smooth=signal.smooth and other.smooth)
    place = np.arange(points) / FINE
    x = np.interp(t, place, grid)
    rate = np.interp(t, place, np.gradient(grid) * FINE)
    return x, rate if signal.smooth else rate * np.nan, signal, kind


def _sensor(track: Draws, own: Draws, t: Values) -> Sample:
    """Any signal, under a laboratory's noise or under a field sensor's many faults."""
    n, (x, rate, signal, kind) = len(t), _signal(track, own, t)
    natural = kind in signals.NATURAL
    field = track.chance(0.9 if natural else 0.55)
    noise = errors.ordinary(track, own, t, plain=not field)
    level = _level(track, x, kind, field=field) * own.lognormal(0, 0.3)
    size, accuracy, wrong = np.full(n, level), np.ones(n), np.zeros(n)
    values, outlier = noise.values, (np.abs(noise.values) > 4.5)

    if track.chance(0.5 if field else 0.1):
        size *= errors.varying(track, n)
    if field and signal.positive and track.chance(0.95 if kind is signals.showery else 0.7):
        floor = 0 if kind is signals.showery else track.size(0.02, 1)
        size *= (np.abs(x) / (np.abs(x).mean() + 1e-9) + floor) ** track.uniform(0.5, 1) + 1e-4
    if track.chance(0.12):
        accuracy, truly, stuck = _stated(track, n)
        size, values = size * truly, np.where(stuck, lagged(values, 10) * 3, values)
    faulty = 0.04 if natural else (0.45 if field else 0.25) * (1 if signal.smooth else 0.4)
    if kind is not signals.showery and track.chance(faulty):
        # Only beside a smooth signal can a long burst be told from the signal itself.
        wrong, marked = errors.gross(track, own, n, 45 if signal.smooth else 6.1)
        outlier |= marked
    drift = np.zeros(n)
    if field and kind is not signals.showery and track.chance(0.9 if noise.correlated else 0.5):
        drift = level * track.size(0.4, 1.5 if natural else 8) * errors.drift(track, own, t)
        x = x + drift
    if not signal.positive and track.chance(0.15):
        slope = level * own.normal() * track.size(0.01, 10)
        x, rate = x + slope * t, rate + slope

    y, R = x + size * (values + wrong), size**2 * noise.white
    if kind is signals.showery and field:
        y = np.maximum(y, 0) * (x > 0)
    if track.chance(0.08):
        quantum = level * track.size(0.5, 4) if track.chance(0.7) else track.size(0.03, 0.4)
        y, R = np.round(y / quantum) * quantum, R + quantum**2 / 12
    if track.chance(0.08):
        y, x, rate, R, outlier = _stalled(track, y, x, rate, R, outlier, level)
    truth = x, drift, rate, R, x * np.nan, outlier * 1.0
    return Sample(t, y, accuracy, *truth, *_colour(noise, size))


def _colour(noise: errors.Errors, size: Values) -> tuple[Values, Values, Values]:
    """The last three fields of a `Sample`."""
    lasting = size**2 * max(1 - noise.white, errors.FAINT)
    return np.full_like(size, 2 / noise.dof), lasting, np.full_like(size, noise.timescale)


def _level(track: Draws, x: Values, kind: object, *, field: bool) -> float:
    """The size of the noise: set against the whole signal, or against its bends."""
    if kind in (signals.terraced, signals.darting) and track.chance(0.5):
        # Where the single steps just show.
        return float(np.abs(np.diff(x)).max() + 1e-3) * track.size(
            0.005 if kind is signals.darting else 0.08, 0.35
        )
    if not field:
        return track.size(3e-4, 1.5)
    if kind in signals.NATURAL:
        return track.size(0.03, 0.25) if kind is signals.showery else track.size(0.07, 0.7)
    if track.chance(0.55):
        return track.size(0.004, 0.8)
    bends = np.sqrt(np.mean(np.diff(x, 2) ** 2))
    return float(np.clip(bends * track.size(0.05, 30), 1e-4, 1))


def _stated(track: Draws, n: int) -> tuple[Values, Values, np.ndarray]:
    """An accuracy as a sensor states it, the true one, and where poor fixes agree too well."""
    logs = track.markov(n, track.size(0.3, 30)) * track.size(0.1, 1.3)
    poor = track.chance(0.35) * (track.held(n, track.size(2, 30)) > track.uniform(0, 1.5))
    logs += poor * track.uniform(1, 5)
    logs -= np.median(logs)
    truth = logs * min(track.uniform(0.3, 1.8), 1) + track.uniform(0, 0.4) * track.normal(size=n)
    return np.exp(logs), np.exp(truth), (poor > 0) & track.chance(0.5)


def _stalled(
    track: Draws, y: Values, x: Values, rate: Values, R: Values, outlier: np.ndarray, level: float
) -> tuple[Values, ...]:
    """Values that repeat exactly: a fix is written again, a sensor sticks, or a machine is off."""
    n = len(y)
    spells = track.held(n, track.size(8, 120)) > track.uniform(0.3, 1.3)
    cause = track.pick({"again": 2, "stuck": 1, "off": 2})
    if cause == "off":
        rest = np.median(x) - max(level * track.size(8, 300), 2 * x.std())
        y, x = np.where(spells, rest, y), np.where(spells, rest, x)
        return y, x, rate * np.nan, np.where(spells, np.nan, R), outlier & ~spells
    repeats = spells if cause == "stuck" else track.random(n) < track.uniform(0.05, 0.6)
    source = np.maximum.accumulate(np.where(repeats, 0, np.arange(n)))
    return y[source], x, rate, np.where(repeats, np.nan, R), outlier[source]
