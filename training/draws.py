"""The random numbers and random processes from which the simulator builds its series.

Every process here lies on an even grid of n points, and its timescale or spacing is counted in
those points.
"""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float
from scipy.fft import irfft, next_fast_len, rfftfreq
from scipy.signal import lfilter

Option = TypeVar("Option")
Values = Float[np.ndarray, " n"]
Mask = Bool[np.ndarray, " n"]


class Draws(np.random.Generator):
    """A NumPy generator that also draws scales, weighted choices and stationary processes."""

    def chance(self, probability: float) -> bool:
        """Return True with the given probability."""
        return self.random() < probability

    def log_uniform(self, low: float, high: float) -> float:
        """Return a number between `low` and `high` whose logarithm is uniformly distributed."""
        return low * (high / low) ** self.random()

    def pick(self, weights: Mapping[Option, float]) -> Option:
        """Return a key of `weights`, with a probability in proportion to its value."""
        cumulative_weights = np.cumsum(list(weights.values()))
        index = np.searchsorted(cumulative_weights, self.random() * cumulative_weights[-1])
        return list(weights)[int(index)]

    def events(self, n: int, spacing: float) -> Mask:
        """Return the points at which an event occurs, on average one in every `spacing`.

        In half of the calls the events are independent, as in a Poisson process. In the others
        they are more regular: each interval is uniform between 0.35 and 1.65 times `spacing`.
        """
        if self.chance(0.5):
            return self.random(n) < 1 / spacing
        # About three times as many intervals as are expected, so that they cover the whole grid.
        count = int(n / spacing * 3) + 2
        intervals = self.uniform(0.35, 1.65, count) * spacing
        positions = np.cumsum(intervals) - self.random() * spacing
        is_inside = (positions >= 0) & (positions < n)
        is_event = np.zeros(n, bool)
        is_event[positions[is_inside].astype(int)] = True
        return is_event

    def piecewise_constant(self, n: int, spacing: float) -> Values:
        """Return standard normal values, each of which is held until the next of the `events`."""
        levels = self.normal(size=n + 1)
        segment = np.cumsum(self.events(n, spacing))
        return levels[segment]

    def gauss_markov(self, n: int, timescale: float) -> Values:
        """Return a stationary first-order Gauss–Markov process of unit variance.

        With standard normal w_k, the process is

            e_k = a e_{k−1} + √(1 − a²) w_k,    a = exp(−1 / timescale)
        """
        decay = np.exp(-1 / timescale)
        shocks = self.normal(size=n) * np.sqrt(1 - decay**2)
        initial = self.normal()
        return lfilter([1], [1, -decay], shocks, zi=[decay * initial])[0]

    def matern(self, n: int, length: float, order: float, frequency: float = 0) -> Values:
        """Return a Matérn Gaussian process of about unit variance.

        White noise is shaped in the frequency domain to the spectral density

            S(ω) ∝ (1 + ℓ² (ω − ω₀)² / 2ν)^−(ν + 1/2)

        Here ℓ is the correlation `length` and ν is the `order`. For ν > 1 the process is
        differentiable. A `frequency` ω₀, in radians per point, makes the process ring.
        """
        # The transform is periodic. The extra points keep the two ends from being neighbours.
        span = next_fast_len(n + int(min(3 * length, 2 * n)) + 1, real=True)
        scaled_frequencies = (2 * np.pi * rfftfreq(span) - frequency) * length
        gains = (1 + scaled_frequencies**2 / (2 * order)) ** (-order / 2 - 0.25)
        complex_shocks = self.normal(size=(len(gains), 2)).view(complex)[:, 0]
        return irfft(gains * complex_shocks, span)[:n] * span / 2 / np.linalg.norm(gains)


def low_pass(values: Values, timescale: float) -> Values:
    """Return `values` through a first-order low-pass filter of unit gain.

    The output z starts at the first input u, and then follows

        z_k = a z_{k−1} + (1 − a) u_k,    a = exp(−1 / timescale)
    """
    decay = np.exp(-1 / timescale)
    return lfilter([1 - decay], [1, -decay], values, zi=[decay * values[0]])[0]
