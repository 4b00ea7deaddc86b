"""The models that are timed."""

import numpy as np

import jaxvbs as vbs

SWEEPS = 50


def problem(nx=4, steps=4000, series=1, dtype=np.float64):
    """A stable model with dense matrices and half as many sensors as states, and its data."""
    rng, ny = np.random.default_rng(0), max(1, nx // 2)
    parts = {
        "A": 0.95 * np.linalg.qr(rng.normal(size=(nx, nx)))[0],
        "C": rng.normal(size=(ny, nx)) / nx**0.5,
        "m0": np.zeros(nx),
        "P0": np.eye(nx),
        "Q": (np.eye(nx) + 0.1) / 10,
        "R": np.eye(ny) + 0.1,
    }
    x, y = (
        np.zeros((series, nx)),
        rng.multivariate_normal(np.zeros(ny), parts["R"], (series, steps)),
    )
    for k, w in enumerate(rng.multivariate_normal(np.zeros(nx), parts["Q"], (steps, series))):
        y[:, k] += x @ parts["C"].T
        x = x @ parts["A"].T + w
    return {name: part.astype(dtype) for name, part in parts.items()}, y.astype(dtype)


def learning(parts, noise=vbs.BetaBartlett):
    return vbs.Model(**parts | {name: noise(parts[name], 0.98) for name in "QR"})


def track(rows, seed=0):
    """Uneven times, and noisy fixes of a smooth path in two dimensions."""
    rng = np.random.default_rng(seed)
    path = np.cumsum(np.cumsum(0.01 * rng.normal(size=(rows, 2)), axis=0), axis=0)
    return np.cumsum(rng.uniform(0.9, 1.1, rows)), path + rng.normal(size=path.shape)
