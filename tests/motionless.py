"""Series in which a smoother is tempted to draw motion that did not happen."""

import numpy as np
from scipy.signal import lfilter

STOP = slice(300, 600)


def walk_with_a_stop(seed):
    """The fixes of a walk at 1.4 m/s that stops for 5 minutes. They wander by 3 m."""
    rng = np.random.default_rng(seed)
    heading = rng.uniform(0, 6) + np.cumsum(rng.normal(0, 0.03, 900))
    velocity = 1.4 * np.c_[np.cos(heading), np.sin(heading)]
    velocity[STOP] = 0
    shocks = rng.normal(0, 3 * np.sqrt(1 - 0.95**2), (1100, 2))
    return np.cumsum(velocity, axis=0) + lfilter([1], [1, -0.95], shocks, axis=0)[200:]


def length(path):
    return np.linalg.norm(np.diff(path, axis=0), axis=1).sum()


def argos_and_gps(seed):
    """Times, fixes, their stated accuracies and the truth of a seal. A third of them are GPS."""
    rng = np.random.default_rng(seed)
    hours = rng.exponential(1, 600)
    velocity = lfilter([1], [1, -0.9], rng.normal(0, 400, (600, 2)), axis=0)
    x = np.cumsum(velocity * hours[:, None], axis=0)
    accuracy = rng.choice([30.0, 30, 30, 250, 500, 1500, 3000, 5000, 10_000], 600)
    return np.cumsum(hours), x + accuracy[:, None] * rng.normal(size=x.shape), accuracy, x


def daily_total(seed, rows_a_day=96, *, solar=False):
    """It rises to 30 and is reset. Returns it with false zeros, in one row or two, and without."""
    rng = np.random.default_rng(seed)
    x = 30 * (np.arange(10 * rows_a_day) % rows_a_day) / (rows_a_day - 1)
    if solar:  # it rises only by day
        x = 15 - 15 * np.cos(np.pi * np.clip((x - 7.5) / 15, 0, 1))
    y = x.copy()
    for day in range(10):
        start = round((day + rng.uniform(0.15, 0.85)) * rows_a_day)
        y[start : start + 1 + day % 2] = 0
    return y, x


def noise_returns(seed):
    """A smooth signal with a noise of 0.1, but for 3,000 clean rows before the last 600."""
    rng = np.random.default_rng(seed)
    x = np.sin(np.arange(3900) / rng.uniform(30, 100))
    is_noisy = (np.arange(3900) < 300) | (np.arange(3900) >= 3300)
    return x + 0.1 * is_noisy * rng.normal(size=3900), x
