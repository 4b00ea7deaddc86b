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
    y = _measurements(parts, steps, series, rng)
    return {name: part.astype(dtype) for name, part in parts.items()}, y.astype(dtype)


def sensors_problem(ny, steps, nx=3):
    """A stable model whose sensors have independent errors of several sizes, and one series."""
    rng = np.random.default_rng(0)
    parts = {"A": 0.95 * np.linalg.qr(rng.normal(size=(nx, nx)))[0], "C": rng.normal(size=(ny, nx))}
    parts |= {"m0": np.zeros(nx), "P0": np.eye(nx), "Q": np.eye(nx)}
    parts["R"] = np.diag(rng.uniform(0.5, 2, ny))
    return parts, _measurements(parts, steps, 1, rng)[0]


def _measurements(parts, steps, series, rng):
    ny, nx = parts["C"].shape
    x, y = (
        np.zeros((series, nx)),
        rng.multivariate_normal(np.zeros(ny), parts["R"], (series, steps)),
    )
    for k, w in enumerate(rng.multivariate_normal(np.zeros(nx), parts["Q"], (steps, series))):
        y[:, k] += x @ parts["C"].T
        x = x @ parts["A"].T + w
    return y


def structured(A, C, steps, series=1):
    """A model with these matrices, and its data."""
    (ny, nx), rng = C.shape, np.random.default_rng(0)
    parts = {"A": A, "C": C, "m0": np.zeros(nx), "P0": 10 * np.eye(nx)}
    parts |= {"Q": (np.eye(nx) + 0.1) / 10, "R": np.eye(ny) + 0.1}
    return parts, _measurements(parts, steps, series, rng)


def tracking(steps=4096, series=1):
    """The paper's: a position and a velocity on each of two axes."""
    A, C = np.kron(np.eye(2), [[1.0, 1], [0, 1]]), np.kron(np.eye(2), [[1.0, 0]])
    return structured(A, C, steps, series)


def seasonal(period=52, steps=1024):
    """A linear trend, and a season whose terms sum to zero."""
    A = np.eye(period + 1, k=-1)
    A[:2], A[2] = 0, [0, 0, *-np.ones(period - 1)]
    A[:2, :2] = [[1, 1], [0, 1]]
    return structured(A, np.eye(1, period + 1) + np.eye(1, period + 1, 2), steps)


def learning(parts, noise=vbs.BetaBartlett):
    return vbs.Model(**parts | {name: noise(parts[name], 0.98) for name in "QR"})


def track(rows, seed=0):
    """Uneven times, and noisy fixes of a smooth path in two dimensions."""
    rng = np.random.default_rng(seed)
    path = np.cumsum(np.cumsum(0.01 * rng.normal(size=(rows, 2)), axis=0), axis=0)
    return np.cumsum(rng.uniform(0.9, 1.1, rows)), path + rng.normal(size=path.shape)
