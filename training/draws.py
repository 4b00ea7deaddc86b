"""The random building blocks of the simulator."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float
from scipy.fft import irfft, next_fast_len, rfftfreq
from scipy.signal import lfilter

T = TypeVar("T")
Values = Float[np.ndarray, " n"]


class Draws(np.random.Generator):
    """A generator that also draws sizes, choices and processes."""

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def size(self, least: float, most: float) -> float:
        """Uniform in its log."""
        return least * (most / least) ** self.random()

    def pick(self, weights: Mapping[T, float]) -> T:
        totals = np.cumsum(list(weights.values()))
        return list(weights)[int(np.searchsorted(totals, self.random() * totals[-1]))]

    def events(self, n: int, spacing: float) -> Bool[np.ndarray, " n"]:
        """A Poisson process, or one that pauses after each event."""
        if self.chance(0.5):
            return self.random(n) < 1 / spacing
        count, marks = int(n / spacing * 3) + 2, np.zeros(n, bool)
        places = np.cumsum(self.uniform(0.35, 1.65, count) * spacing) - self.random() * spacing
        marks[places[(places >= 0) & (places < n)].astype(int)] = True
        return marks

    def held(self, n: int, spacing: float) -> Values:
        """Standard normal values that each last until the next event."""
        return self.normal(size=n + 1)[np.cumsum(self.events(n, spacing))]

    def markov(self, n: int, timescale: float) -> Values:
        """A stationary Gauss-Markov process of unit variance."""
        kept = np.exp(-1 / timescale)
        shocks = self.normal(size=n) * np.sqrt(1 - kept**2)
        return lfilter([1], [1, -kept], shocks, zi=[kept * self.normal()])[0]

    def matern(self, n: int, length: float, order: float, pitch: float = 0) -> Values:
        """A Gaussian process of unit variance, which rings at `pitch` radians a sample."""
        span = next_fast_len(n + int(min(3 * length, 2 * n)) + 1, real=True)
        frequencies = (2 * np.pi * rfftfreq(span) - pitch) * length
        gains = (1 + frequencies**2 / (2 * order)) ** (-order / 2 - 0.25)
        shocks = self.normal(size=(len(gains), 2)).view(complex)[:, 0]
        return irfft(gains * shocks, span)[:n] * span / 2 / np.linalg.norm(gains)


def lagged(values: Values, timescale: float) -> Values:
    """Through a first-order low pass of unit gain."""
    kept = np.exp(-1 / timescale)
    return lfilter([1 - kept], [1, -kept], values, zi=[kept * values[0]])[0]
