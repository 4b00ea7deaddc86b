"""The kinds of measurement error that the simulator draws.

Each error is given at the times t of the rows, which start at 0 and are counted in typical steps.
Its unit is the typical size of the noise, by which the caller multiplies it. `signals` explains the
two generators, `shared` and `private`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .draws import Draws, Mask, Values, low_pass

ABSENT_FRACTION = 0.01
"""The fraction of the variance that is ascribed to a white or coloured part that is absent.

The losses compare the logarithms of variances, so the fraction cannot be 0.
"""

GROSS_THRESHOLD = 3.5
"""The size, in units of the noise, above which a gross error is labelled an outlier."""


class UnitNoise(NamedTuple):
    """A noise of about unit size, which is the sum of a white and a coloured part.

    Attributes:
        values: The noise in each row.
        white_fraction: The white part's fraction of the variance, not counting heavy tails.
        dof: The white part's degrees of freedom as a Student's t. Infinite if it is Gaussian.
        timescale: The coloured part's correlation time, in steps. NaN if there is no such part.
    """

    values: Values
    white_fraction: float = 1
    dof: float = np.inf
    timescale: float = np.nan

    @property
    def is_coloured(self) -> bool:
        return bool(self.white_fraction < 1)


def at_times(process: Callable[[int, float], Values], t: Values, timescale: float) -> Values:
    """Return a process at the uneven times t, with its `timescale` in steps.

    `process(n, timescale)` is drawn on an even grid of half steps, and each time takes the value
    at the nearest point.
    """
    nearest = np.round(2 * t).astype(int)
    return process(nearest[-1] + 1, 2 * timescale)[nearest]


def gaussian_noise(private: Draws, n: int) -> UnitNoise:
    """Return white Gaussian noise."""
    return UnitNoise(private.normal(size=n))


def gauss_markov_noise(private: Draws, t: Values, timescale: float) -> UnitNoise:
    """Return Gauss–Markov noise that has no white part."""
    values = at_times(private.gauss_markov, t, timescale)
    return UnitNoise(values, ABSENT_FRACTION, timescale=timescale)


def plain_noise(shared: Draws, private: Draws, t: Values) -> UnitNoise:
    """Return noise of a single kind: white Gaussian, white Student's t, or Gauss–Markov."""
    white, dof = _white(shared, private, len(t), heavy_tail_probability=0.25)
    if dof < np.inf or shared.chance(0.35):
        return UnitNoise(white, dof=dof)
    return gauss_markov_noise(private, t, shared.log_uniform(1, 18))


def field_noise(shared: Draws, private: Draws, t: Values) -> UnitNoise:
    """Return a field sensor's noise, which usually has both a white and a coloured part."""
    white, dof = _white(shared, private, len(t), heavy_tail_probability=0.45)
    if shared.chance(0.1):  # a sensor that differences, or averages, its last two readings
        previous_weight = shared.uniform(-0.9, 1)
        white = (white + previous_weight * np.roll(white, 1)) / np.hypot(1, previous_weight)
    if shared.chance(0.1):  # skewed, as when a reflection can only lengthen a range
        white += shared.uniform(0.1, 0.5) * (np.minimum(white**2, 16) - 1)
    if shared.chance(0.3):
        return UnitNoise(white, dof=dof)

    draw_coloured = shared.pick({_gauss_markov: 5, _filtered: 2, _ringing: 1.5, _hopping: 1.5})
    ratio = shared.log_uniform(0.4, 5)
    coloured, timescale = draw_coloured(shared, private, t)
    return _mixture(white, coloured, ratio, dof, timescale)


def multipath_noise(shared: Draws, private: Draws, t: Values) -> UnitNoise:
    """Return the noise of a radio fix: heavy-tailed shocks that die away, plus white noise."""
    n = len(t)
    shock_dof = shared.log_uniform(1.8, 8)
    timescale = shared.log_uniform(0.5, 8)
    ratio = shared.log_uniform(0.3, 6)
    # The factor roughly restores the variance that the filter removes.
    coloured = low_pass(private.standard_t(shock_dof, n), timescale) * np.sqrt(2 * timescale)
    if shared.chance(0.5):
        bias_weight = shared.log_uniform(0.3, 2)
        bias, _ = _hopping(shared, private, t)
        coloured += bias_weight * bias
    white_dof = shock_dof + 2
    return _mixture(private.standard_t(white_dof, n), coloured, ratio, white_dof, timescale)


def _white(
    shared: Draws, private: Draws, n: int, heavy_tail_probability: float
) -> tuple[Values, float]:
    """Return white noise, either Student's t or Gaussian, and its degrees of freedom."""
    if shared.chance(heavy_tail_probability):
        dof = shared.log_uniform(2.2, 10)
        return private.standard_t(dof, n), dof
    return private.normal(size=n), np.inf


def _mixture(
    white: Values, coloured: Values, ratio: float, dof: float, timescale: float
) -> UnitNoise:
    """Return the normalised sum of two noises, with the coloured one `ratio` times as large."""
    values = (white + ratio * coloured) / np.hypot(1, ratio)
    return UnitNoise(values, 1 / (1 + ratio**2), dof, timescale)


def _gauss_markov(shared: Draws, private: Draws, t: Values) -> tuple[Values, float]:
    """Return a Gauss–Markov error, and its timescale."""
    timescale = shared.log_uniform(0.7, 20)
    return at_times(private.gauss_markov, t, timescale), timescale


def _filtered(shared: Draws, private: Draws, t: Values) -> tuple[Values, float]:
    """Return an error that is smooth, as if the sensor had filtered it, and its timescale."""
    timescale = shared.log_uniform(1, 10)
    process = functools.partial(private.matern, order=1.5)
    return at_times(process, t, timescale), timescale


def _ringing(shared: Draws, private: Draws, t: Values) -> tuple[Values, float]:
    """Return a vibration, and as its timescale about the time in which it turns by a radian."""
    period = shared.log_uniform(2.5, 30)
    coherence_time = period * shared.log_uniform(0.15, 1)
    # The frequency is in radians per half step, which is the grid of `at_times`.
    process = functools.partial(private.matern, order=1, frequency=np.pi / period)
    return at_times(process, t, coherence_time), period / 6


def _hopping(shared: Draws, private: Draws, t: Values) -> tuple[Values, float]:
    """Return a bias that jumps, as when a satellite is lost, and the mean time between jumps."""
    timescale = shared.log_uniform(2, 25)
    return at_times(private.piecewise_constant, t, timescale), timescale


def slow_drift(shared: Draws, private: Draws, t: Values) -> Values:
    """Return an error of unit variance that changes too slowly to be told from the signal."""
    timescale = shared.log_uniform(20, 400)
    order = shared.pick({0.5: 1, 1.5: 2})
    return at_times(functools.partial(private.matern, order=order), t, timescale)


def varying_scale(shared: Draws, n: int) -> Values:
    """Return a log-normal factor on the size of the noise, which either drifts or jumps."""
    if shared.chance(0.7):
        log_factor = shared.gauss_markov(n, shared.log_uniform(3, 200))
    else:
        log_factor = shared.piecewise_constant(n, 100)
    return np.exp(shared.uniform(0.1, 1) * log_factor)


def gross_errors(shared: Draws, private: Draws, n: int, longest: float) -> tuple[Values, Mask]:
    """Return gross errors, and the rows in which they are large enough to count as outliers.

    They come alone or in bursts of at most `longest` rows. Related columns have them in the same
    rows, but with different values.
    """
    typical_length = 1 if shared.chance(0.4) else shared.log_uniform(1.5, longest / 4)
    length_spread = 0.9 if typical_length > 1 else 0.0
    height_limit = 300 if shared.chance(0.85) else 1e5
    typical_height = shared.log_uniform(4, height_limit)
    height_spread = shared.uniform(0, 1.3)

    # The longer the bursts, the rarer they are.
    is_start = shared.random(n) < shared.log_uniform(0.003, 0.1) / typical_length**0.7
    starts = np.flatnonzero(is_start)
    if shared.chance(0.1):  # a cold start
        starts = np.append(0, starts)

    common_sign = private.choice([-1, 1])
    is_one_sided = shared.chance(0.4)
    has_equal_heights = shared.chance(0.3)
    scatter = shared.pick({0: 1.5, 0.03: 1, 0.1: 2, 0.3: 1, 1.0: 1})

    values = np.zeros(n)
    for start in starts:
        length = int(min(np.ceil(typical_length * shared.lognormal(-0.3, length_spread)), longest))
        burst = values[start : start + length]  # a view, which the end of the series may cut short
        height = typical_height
        if not has_equal_heights:
            height *= shared.lognormal(0, height_spread) * private.uniform(0.2, 1.5)
        profile = 1 + scatter * private.gauss_markov(len(burst), shared.log_uniform(0.3, 4))
        if length <= 10 and shared.chance(0.3):  # the burst builds up, or dies away
            direction = shared.choice([-1, 1])
            profile *= np.linspace(1, 0.1, len(burst))[::direction]
        sign = common_sign if is_one_sided else private.choice([-1, 1])
        burst[:] = height * sign * profile
        if length > 12:
            # A long burst is rare, and is told from a real excursion by its height and scatter.
            burst *= 2
    return values, np.abs(values) > GROSS_THRESHOLD
