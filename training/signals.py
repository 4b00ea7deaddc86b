"""The kinds of true signal that the simulator draws.

Each kind is a function `(shared, private, n, per_step)`. It returns a signal of arbitrary scale on
an even grid of n points, of which `per_step` make one typical step between measurements. A
duration such as `per_step * 10` is therefore ten steps.

`shared` and `private` are random generators. Related columns of one track get equal copies of
`shared`, so they agree in what is drawn from it, such as timescales and the times of events. What
is drawn from `private` differs from column to column.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .draws import Draws, Values, low_pass

_INSTANT = 0.01
"""A time constant, in steps, so short that the low-pass filter leaves a jump as it is."""


class Signal(NamedTuple):
    """A true signal on the grid.

    Attributes:
        values: The signal at each point.
        is_smooth: Whether the signal has a rate of change that can be estimated.
        is_positive: Whether it is an amount, whose measurement errors may grow with it.
    """

    values: Values
    is_smooth: bool = False
    is_positive: bool = False


SignalKind = Callable[[Draws, Draws, int, int], Signal]


def wandering(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a Matérn process, whose order ranges from rough (0.5) to very smooth (20)."""
    order = shared.pick({0.5: 1, 1: 1, 1.5: 3, 2.5: 3, 20: 2})
    length = per_step * shared.log_uniform(2 + order**0.5, 200)
    return Signal(private.matern(n, length, order), is_smooth=order > 1)


def travelling(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return the integral of a velocity that wanders, more at some times than at others."""
    order = shared.pick({0.5: 1, 1.5: 2, 2.5: 1})
    length = per_step * shared.log_uniform(2, 150)
    agility_spread = shared.uniform(0, 1.3)
    agility_length = per_step * shared.log_uniform(5, 100)
    agility = np.exp(agility_spread * shared.matern(n, agility_length, 1.5))
    fluctuation = private.matern(n, length, order) * agility
    mean_velocity = private.normal() * shared.pick({0: 2, 2: 1})
    return Signal(np.cumsum(fluctuation + mean_velocity), is_smooth=True)


def periodic(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a cycle of up to six harmonics, whose frequency and amplitude may drift."""
    period = per_step * shared.log_uniform(5, 600)
    is_unsteady = shared.chance(0.6)
    # The first row modulates the frequency, and the second the amplitude.
    depths = shared.uniform(0, [[0.3], [0.5]])
    modulations = [shared.matern(n, period * shared.log_uniform(1, 8), 1.5) for _ in range(2)]
    relative_frequency, amplitude = np.exp(is_unsteady * depths * np.stack(modulations))
    phase = 2 * np.pi / period * np.cumsum(relative_frequency)

    roll_off = shared.uniform(0.8, 3)
    # The highest harmonic keeps about four steps or more to its period.
    highest = min(shared.pick({1: 3, 2: 1, 3: 1, 6: 1}), period / per_step / 4)
    waves = [
        np.sin(harmonic * phase + private.uniform(0, 2 * np.pi)) / harmonic**roll_off
        for harmonic in np.arange(1, highest + 0.1)
    ]
    return Signal(amplitude * sum(waves), is_smooth=True)


def _segment_levels(
    shared: Draws, private: Draws, n: int, spacing: float
) -> tuple[Values, Int[np.ndarray, " n"]]:
    """Return a piecewise constant standard normal level, and the index of each point's segment.

    The columns of a track change segments at the same points, but to different levels.
    """
    segment = np.cumsum(shared.events(n, spacing))
    return private.normal(size=n + 1)[segment], segment


def manoeuvring(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a journey whose legs each have a steady velocity, perhaps with stops between them."""
    leg_length = per_step * shared.log_uniform(10, 200)
    velocity, leg = _segment_levels(shared, private, n, leg_length)
    velocity += shared.pick({0: 1, 2: 1})
    if shared.chance(0.6):  # every other leg is a stop
        velocity *= (leg + shared.integers(2)) % 2
    response_time = per_step * shared.log_uniform(0.05, 12)
    return Signal(np.cumsum(low_pass(velocity, response_time)), is_smooth=True)


def darting(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a position that is at rest, apart from spells of erratic motion."""
    activity = shared.matern(n, per_step * shared.log_uniform(4, 60), 1.5)
    is_active = activity > shared.uniform(-0.3, 1.2)
    velocity = private.gauss_markov(n, per_step * shared.log_uniform(0.03, 4))
    return Signal(np.cumsum(is_active * velocity))


def stepping(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a level that jumps from time to time, either at once or with a short lag."""
    spacing = per_step * shared.log_uniform(8, 200)
    levels, segment = _segment_levels(shared, private, n, spacing)
    if shared.chance(0.25):  # a switch between two states
        levels = segment % 2.0
    rise_time = _INSTANT if shared.chance(0.6) else shared.log_uniform(0.2, 4)
    return Signal(low_pass(levels, per_step * rise_time))


def pulsing(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return peaks of log-normal height that rise quickly and decay exponentially."""
    is_start = shared.events(n, per_step * shared.log_uniform(12, 150))
    heights = private.lognormal(0, shared.uniform(0.2, 1), n)
    decay_time = shared.log_uniform(2, 30)
    pulses = low_pass(is_start * heights, per_step * decay_time)
    rise_time = _INSTANT if shared.chance(0.5) else shared.log_uniform(0.2, 4)
    return Signal(low_pass(pulses, per_step * rise_time), is_positive=True)


def skewed(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a log-normal concentration or count, whose peaks may be only a step or two wide."""
    fast_length = per_step * shared.log_uniform(0.6, 15)
    fast_order = shared.pick({0.5: 3, 1: 1, 1.5: 1})
    fast = private.matern(n, fast_length, fast_order)
    slow_weight = shared.uniform(0, 0.7)
    slow = private.matern(n, per_step * shared.log_uniform(20, 200), 1.5)
    log_spread = shared.uniform(0.3, 1.1)
    return Signal(np.exp(log_spread * (fast + slow_weight * slow)), is_positive=True)


def weather_like(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a signal that is rough at every scale down to one step, and may have a season."""
    fast = private.gauss_markov(n, per_step * shared.log_uniform(0.7, 8))
    slow_weight = shared.log_uniform(0.2, 2.5)
    slow_length = per_step * shared.log_uniform(10, 300)
    slow_order = shared.uniform(0.5, 2)
    values = fast + slow_weight * private.matern(n, slow_length, slow_order)
    if shared.chance(0.3):
        season_weight = shared.log_uniform(0.3, 2)
        values += season_weight * periodic(shared, private, n, per_step).values
    return Signal(values)


def showery(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a rate of rainfall, which is exactly zero between showers."""
    wetness = private.matern(n, per_step * shared.log_uniform(1.5, 40), 1)
    wetness -= shared.uniform(0, 1.8)
    # It rains where the wetness is positive. Raising its peak to 0.3 ensures one shower.
    wetness -= min(wetness.max() - 0.3, 0)
    gust_spread = shared.uniform(0.3, 1.4)
    gust_timescale = per_step * shared.log_uniform(0.5, 5)
    gusts = np.exp(gust_spread * private.gauss_markov(n, gust_timescale))
    exponent = shared.uniform(1, 2)
    return Signal(np.maximum(wetness, 0) ** exponent * gusts, is_positive=True)


def terraced(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    """Return a smooth curve that is rounded, and so moves in jumps of equal height."""
    curve = private.matern(n, per_step * shared.log_uniform(30, 200), 20)
    amplitude = shared.log_uniform(1, 5)
    return Signal(np.round(curve * amplitude + private.random()))


def constant(shared: Draws, private: Draws, n: int, per_step: int) -> Signal:
    return Signal(np.zeros(n))


KINDS: dict[SignalKind, float] = {
    wandering: 20,
    travelling: 17,
    periodic: 14,
    manoeuvring: 12,
    darting: 7,
    stepping: 9,
    pulsing: 7,
    skewed: 12,
    weather_like: 8,
    showery: 5,
    terraced: 3.5,
    constant: 2.5,
}
"""Each kind of signal, and its relative frequency."""

NATURAL: tuple[SignalKind, ...] = (skewed, showery, weather_like)
"""The kinds that are rough by nature, and are measured by sensors that seldom fail grossly."""
