"""Hard cases, which lie near the border between signal and error.

A burst of outliers looks like a level shift, for example, and a clean random walk looks like noise.
Such cases are rare in the simulator's ordinary draws, but they decide a network's worst result, so
the courses mix in more of them.

Each kind is a function `(shared, private, t)` that returns a `Case` at the times t. Times are
counted in typical steps, and values in units of the noise, which `simulator` adds. `signals`
explains the two generators, `shared` and `private`.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from . import errors
from .draws import Draws, Values, low_pass

_NOISELESS = 1e-6
"""The factor on the noise in rows that are meant to have next to none."""


class Case(NamedTuple):
    """One column of a hard case, before the noise is added. A scalar holds for every row.

    Attributes:
        x: The true signal.
        rate: Its derivative, or NaN if it has none.
        gross_errors: What is added to the measurements besides the noise.
        frozen: The rows in which the truth and the measurement both stand still.
        noise: The noise, if the case needs a particular one. Otherwise the simulator draws it.
        noise_scale: A factor on the noise.
        accuracy: The relative size of the noise, as the sensor states it.
    """

    x: Values
    rate: Values | float = np.nan
    gross_errors: Values | float = 0.0
    frozen: slice = slice(0)
    noise: errors.UnitNoise | None = None
    noise_scale: Values | float = 1.0
    accuracy: Values | float = 1.0


def _smooth_path(shared: Draws, private: Draws, t: Values) -> tuple[Values, Values]:
    """Return a sum of slow sinusoids, and its rate. Anything sudden stands out against it."""
    period = shared.log_uniform(60, 1500)
    count = shared.pick({1: 2, 3: 1})
    frequencies = 2 * np.pi / period * private.uniform(0.5, 1.5, (count, 1))
    phases = frequencies * t + private.uniform(0, 2 * np.pi, frequencies.shape)
    # This keeps the acceleration below 0.05 of the noise per step².
    amplitude_limit = 0.05 / frequencies.max() ** 2
    amplitude = min(shared.log_uniform(2, 100), amplitude_limit) / count
    x = amplitude * np.sin(phases).sum(axis=0)
    rate = amplitude * (frequencies * np.cos(phases)).sum(axis=0)
    return x, rate


def _shifting_level(shared: Draws, private: Draws, n: int, count: int, height: float) -> Values:
    """Return a level that jumps in `count` random rows, with the standard deviation `height`."""
    jumps = np.zeros(n)
    jumps[shared.integers(n, size=count)] = height * private.normal(size=count)
    return np.cumsum(jumps)


def _burst_errors(shared: Draws, private: Draws, n: int, count: int, longest: float) -> Values:
    """Return `count` bursts of gross errors. Each is a common offset, a scatter, or both."""
    values = np.zeros(n)
    height = shared.log_uniform(8, 200)
    for start in shared.integers(n, size=count):
        length = round(shared.log_uniform(1, longest))
        burst = values[start : start + length]  # a view, which the end of the series may cut short
        offset_weight, scatter_weight = shared.pick(
            {(1, 0): 4, (1, 0.05): 2, (1, 0.3): 1, (0, 1): 1}
        )
        offset = offset_weight * private.normal()
        scatter = scatter_weight * private.normal(size=len(burst))
        burst += height * (offset + scatter)
    return values


def _integral(rate: Values, t: Values) -> Values:
    """Return the integral from the first row, with each rate held over the step before it."""
    return np.cumsum(rate * np.diff(t, prepend=t[0]))


def bursts(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a smooth path with a few bursts of outliers, and perhaps one real level shift."""
    n = len(t)
    x, rate = _smooth_path(shared, private, t)
    burst_count = 1 + shared.poisson(1 + n / 120)
    longest = shared.log_uniform(8, 25)
    gross_errors = _burst_errors(shared, private, n, burst_count, longest)
    shift_count = 1 if shared.chance(0.3) else 0
    shift_height = shared.log_uniform(10, 100)
    level = _shifting_level(shared, private, n, shift_count, shift_height)
    return Case(x + level, rate, gross_errors)


def glitches(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a smooth path or a constant with rare single outliers, all of one size and sign.

    The very first row is often one of them.
    """
    x, rate = _smooth_path(shared, private, t)
    is_moving = shared.chance(0.5)
    is_glitch = shared.events(len(t), shared.log_uniform(30, 300))
    is_glitch[0] |= shared.chance(0.6)
    sign = private.choice([-1, 1])
    height = shared.log_uniform(20, 1e5)
    return Case(is_moving * x, is_moving * rate, is_glitch * sign * height)


def level_shifts(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a smooth path with one or several real jumps."""
    n = len(t)
    x, rate = _smooth_path(shared, private, t)
    count = 1 if shared.chance(0.5) else 1 + shared.poisson(n / 50)
    height = shared.log_uniform(8, 3000)
    return Case(x + _shifting_level(shared, private, n, count, height), rate)


def peaks(shared: Draws, private: Draws, t: Values) -> Case:
    """Return real peaks, which rise within one step as outliers do, but then decay gradually."""
    n = len(t)
    is_start = shared.events(n, shared.log_uniform(30, 150))
    decay_time = shared.log_uniform(3, 25)
    impulses = is_start * private.uniform(0.5, 1.5, n)
    impulses[0] = 0  # the filter would take the first value for a steady level
    # The filter shrinks an impulse by about its time constant.
    unit_peaks = low_pass(impulses, decay_time) * decay_time
    return Case(unit_peaks * shared.log_uniform(10, 1e4))


def stairs(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a rounded sinusoid, whose jumps only just show above the noise."""
    period = shared.log_uniform(150, 800)
    curve = np.sin(2 * np.pi * t / period + private.uniform(0, 2 * np.pi))
    amplitude = shared.log_uniform(1.5, 5)
    staircase = np.round(curve * amplitude + private.random())
    jump_height = shared.log_uniform(3, 9)
    return Case(staircase * jump_height)


def walk(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a random walk that is so far above the noise that any smoothing harms it."""
    increments = private.normal(size=len(t)) * np.sqrt(np.diff(t, prepend=t[0]))
    return Case(np.cumsum(increments) * shared.log_uniform(10, 300))


def zigzag(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a clean random walk whose increments tend to reverse, so that it looks noisy.

    The increments of any random walk do that for a while, by chance.
    """
    increments = np.diff(walk(shared, private, t).x, prepend=0)
    mean_reversal = shared.uniform(0, 0.35)
    reversal = mean_reversal + 0.15 * shared.matern(len(t), shared.log_uniform(10, 100), 1.5)
    return Case(np.cumsum(increments - reversal * np.roll(increments, 1)))


def plateaus(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a level that is constant between large jumps."""
    levels = private.piecewise_constant(len(t), shared.log_uniform(25, 150))
    return Case(levels * shared.log_uniform(8, 3000))


def waking(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a smooth path whose sensor repeats one value, often from the start, and then works."""
    n = len(t)
    sticks_later = shared.chance(0.4)
    later_start = shared.integers(n // 3 + 1)
    start = later_start if sticks_later else 0
    length = round(shared.uniform(0.1, 0.4) * n)
    x, rate = _smooth_path(shared, private, t)
    return Case(x, rate, frozen=slice(start, start + length))


def stops(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a journey with long stops, during which the error of the fixes goes on wandering."""
    n = len(t)
    leg = np.cumsum(shared.events(n, shared.log_uniform(50, 350)))
    is_moving = (leg + shared.integers(2)) % 2
    if shared.chance(0.6):
        manoeuvres = private.matern(n, shared.log_uniform(20, 400), 1.5)
    else:
        manoeuvres = private.piecewise_constant(n, 150)
    unit_velocity = private.normal() + shared.uniform(0, 1) * manoeuvres
    speed = shared.log_uniform(0.2, 4)
    response_time = shared.log_uniform(0.05, 4)
    rate = low_pass(speed * unit_velocity * is_moving, response_time)

    timescale = shared.log_uniform(5, 40)
    white_fraction = shared.log_uniform(1e-3, 0.3)
    coloured = errors.at_times(private.gauss_markov, t, timescale)
    white = private.normal(size=n)
    noise = errors.UnitNoise(
        np.sqrt(white_fraction) * white + np.sqrt(1 - white_fraction) * coloured,
        max(white_fraction, errors.ABSENT_FRACTION),
        timescale=timescale,
    )
    return Case(_integral(rate, t), rate, noise=noise)


def mixed_fixes(shared: Draws, private: Draws, t: Values) -> Case:
    """Return precise fixes among others that are up to a thousand times worse.

    Each fix states its accuracy correctly. The poor ones fall into at most six classes.
    """
    n = len(t)
    log_worst = np.log(shared.log_uniform(30, 1000))
    class_count = shared.integers(1, 7)
    log_classes = shared.uniform(0.3 * log_worst, log_worst, class_count)
    is_precise = shared.random(n) < shared.uniform(0.05, 0.8)
    if shared.chance(0.3):  # the precise fixes come in spells
        reception = shared.piecewise_constant(n, shared.log_uniform(2, 20))
        is_precise = reception > shared.uniform(-0.8, 1.2)
    noise_scale = np.exp(np.where(is_precise, 0, shared.choice(log_classes, n)))

    shocks = private.normal(size=n) * np.exp(shared.uniform(0, 0.7) * shared.matern(n, 40, 1.5))
    velocity_timescale = shared.log_uniform(0.2, 30)
    # The factor roughly restores the variance that the filter removes.
    unit_velocity = low_pass(shocks, velocity_timescale) * np.sqrt(1 + 2 * velocity_timescale)
    speed = shared.log_uniform(0.5, np.exp(log_worst))

    dof = shared.log_uniform(3, 30)
    return Case(
        _integral(unit_velocity * speed, t),
        noise=errors.UnitNoise(private.standard_t(dof, n), dof=dof),
        noise_scale=noise_scale,
        accuracy=noise_scale / np.median(noise_scale),
    )


def totals(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a running total that is reset in each period, with next to no noise.

    A few rows falsely read 0, and so look like a reset.
    """
    n = len(t)
    period = shared.log_uniform(20, 300)
    cycles = t / period + private.random()
    flow = np.ones(n)
    if shared.chance(0.6):  # as the yield of a solar panel
        flow = np.maximum(shared.uniform(-0.3, 1) - np.cos(2 * np.pi * cycles), 0)
    if shared.chance(0.5):
        flow_spread = shared.uniform(0, 0.8)
        flow *= np.exp(flow_spread * private.gauss_markov(n, shared.log_uniform(0.5, 30)))

    total = _integral(flow, t)
    is_reset = np.diff(np.floor(cycles), prepend=-1) > 0
    total_at_last_reset = np.maximum.accumulate(np.where(is_reset, total, 0))
    x = total - total_at_last_reset
    x *= shared.log_uniform(100, 1e5) / (x.max() or 1)

    dropout_count = 1 + private.poisson(n / shared.log_uniform(30, 200))
    is_dropout = np.zeros(n, bool)
    for start in private.integers(n, size=dropout_count):
        length = private.pick({1: 3, 2: 2, 3: 0.5})
        is_dropout[start : start + length] = True
    usual_scale = shared.pick({1.0: 1, _NOISELESS: 2})
    return Case(
        x,
        gross_errors=np.where(is_dropout, -x, 0),
        noise_scale=np.where(is_dropout, _NOISELESS, usual_scale),
    )


def returning_noise(shared: Draws, private: Draws, t: Values) -> Case:
    """Return a smooth path that is measured cleanly for a long stretch, and then with noise."""
    n = len(t)
    x, rate = _smooth_path(shared, private, t)
    is_noisy = np.arange(n) > shared.uniform(0.3, 0.85) * n
    if shared.chance(0.4):  # the first rows are noisy too
        is_noisy |= np.arange(n) < shared.uniform(0, 0.15) * n
    noise = errors.gaussian_noise(private, n)
    clean_scale = shared.log_uniform(_NOISELESS, 0.05)
    return Case(x, rate, noise=noise, noise_scale=np.where(is_noisy, 1, clean_scale))


Kinds = Mapping[Callable[[Draws, Draws, Values], Case], float]
"""Kinds of hard case, each with its relative frequency."""

KINDS: Kinds = {bursts: 5, glitches: 1, level_shifts: 3, peaks: 1, stairs: 2, walk: 1.5}
"""The hard cases that are drawn unless a course names others."""

FRAGILE: Kinds = {zigzag: 3, peaks: 3, plateaus: 2, level_shifts: 1, glitches: 1, bursts: 0.5}
"""The hard cases for the live filter.

Most are signals that a filter harms by one wrong guess, as it cannot wait to see what follows.
"""
