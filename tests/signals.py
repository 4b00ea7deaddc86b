"""Made-up signals and noises, for the tests and for `benchmarks/accuracy.py`."""

import numpy as np
from scipy.signal import lfilter

LEVELS = (0.001, 0.01, 0.1, 0.3, 1)


def autoregressive(rng, correlation, steps):
    """Of unit variance."""
    shocks = rng.normal(size=steps + 100) * np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], shocks)[100:]


def signals(rng, steps):
    """Each has a standard deviation of 1, but for the constant."""
    k = np.arange(steps)
    shapes = {
        f"sine of {period}": np.sin(2 * np.pi * k / period + rng.uniform(0, 6))
        for period in (8, 20, 50, 150, 500)
    }
    stretch = np.searchsorted(np.cumsum(rng.integers(25, 120, steps)), k)
    impulses = np.isin(k, rng.choice(k[20:-20:15], 8, replace=False)) * rng.uniform(0.5, 1.5, steps)
    shapes |= {
        "steps": rng.normal(size=steps)[stretch],
        "spikes that decay in 5": lfilter([1], [1, -np.exp(-1 / 5)], impulses),
        "spikes that decay in 20": lfilter([1], [1, -np.exp(-1 / 20)], impulses),
        "stop and go": np.cumsum(stretch % 2 * rng.normal(1, 0.5, steps)[stretch]),
        "random walk": np.cumsum(rng.normal(size=steps)),
        "constant": np.zeros(steps),
        "staircase": np.round(3 * np.sin(2 * np.pi * k / 300)),
        "read in quanta": np.sin(2 * np.pi * k / 200 + rng.uniform(0, 6)),
    }
    return {name: shape / (shape.std() or 1) for name, shape in shapes.items()}


def suite(seed, steps=600):
    """Every signal under every noise: ((signal, level, noise), truth, measurements)."""
    rng = np.random.default_rng(seed)
    for name, truth in signals(rng, steps).items():
        for level in LEVELS:
            noises = {
                "white": rng.normal(size=steps),
                "heavy-tailed": rng.standard_t(3, steps) / np.sqrt(3),
                "AR 0.6": autoregressive(rng, 0.6, steps),
                "AR 0.9": autoregressive(rng, 0.9, steps),
            }
            for kind, noise in noises.items():
                y = truth + level * noise
                yield (name, level, kind), truth, np.round(4 * y) / 4 if "quanta" in name else y


def wandering(rng, intensity, correlation, steps):
    """The states of a constant-velocity track, and fixes with AR(1) errors of unit variance."""
    w = rng.multivariate_normal([0, 0], intensity * np.array([[2, 3], [3, 6]]) / 6, steps)
    velocity = np.cumsum(w[:, 1])
    position = np.cumsum(velocity - w[:, 1] + w[:, 0])
    return np.c_[position, velocity], position + autoregressive(rng, correlation, steps)


def radar(seed, steps=400):
    """A target that passes behind the sensor, under drifting noise with 5% outliers.

    Returns its states, its ranges and bearings, and the true Q and R, with the outliers in R.
    """
    rng, k = np.random.default_rng(seed), np.arange(steps)

    def drifting(count):
        phases = 2 * np.pi * (k[:, None] / steps + rng.uniform(size=count))
        return np.exp(0.7 * np.sin(phases))

    Q = 0.01 * drifting(1)[:-1, :, None] ** 2 * np.eye(4)
    root = np.kron(np.eye(2), np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]]))
    A = np.kron(np.eye(2), [[1, 1], [0, 1]])
    x = [np.array([0, rng.normal(), 0, -5])]
    for intensity in Q:
        x.append(A @ x[-1] + root @ np.sqrt(intensity) @ rng.normal(size=4))
    x = np.array(x)
    x += [-rng.uniform(300, 1500), 0, 0, 0] - x[steps // 2] * [1, 0, 1, 0]  # at 180° half way
    std = [5, 0.01] * drifting(2) * np.where(rng.uniform(size=(steps, 2)) < 0.05, 20, 1)
    y = np.c_[np.hypot(x[:, 0], x[:, 2]), np.arctan2(x[:, 2], x[:, 0])]
    y += std * rng.normal(size=y.shape)
    y[:, 1] = (y[:, 1] + np.pi) % (2 * np.pi) - np.pi
    return x, y, Q, std[:, :, None] ** 2 * np.eye(2)


def gaussian(rng, order, intensity, steps):
    """A local level or a constant velocity, under white noise of unit variance, with three gaps."""
    if order == 1:
        x = np.cumsum(rng.normal(size=(steps, 1)), axis=0) * intensity**0.5
        y = x[:, 0] + rng.normal(size=steps)
    else:
        x, y = wandering(rng, intensity, 0, steps)
    y[(np.arange(steps) + steps // 6) % (steps // 3) < 20] = np.nan
    return x, y


def faulty(rng, fault, steps=200):
    """A smooth track in a plane, with "bursts" of outliers, or with real "steps"."""
    k = np.arange(steps)
    x = np.c_[20 * np.sin(k / 30), 10 * np.cos(k / 20)]
    if fault == "steps":
        x += 15 * np.cumsum((rng.random((steps, 1)) < 0.025) * rng.normal(size=x.shape), axis=0)
    y = x + rng.normal(size=x.shape)
    if fault == "bursts":
        for start in rng.integers(10, steps - 20, 4):
            y[start : start + rng.integers(2, 12)] += 20 * rng.normal(size=2)
    return x, y


def darting(rng, steps):
    """An animal with a fix every quarter of an hour, which rests for two thirds of each day."""
    active = np.arange(steps)[:, None] % 96 >= 64
    x = 300 * np.cumsum(active * rng.normal(size=(steps, 2)), axis=0)
    return x, x + rng.uniform(6, 12, (steps, 1)) * rng.normal(size=x.shape)
