"""Seeded models and data. Tests share their shapes, and so their compiled programs."""

import socket

import jax
import numpy as np

import jaxvbs as vbs

VELOCITY = {"A": np.array([[1.0, 1], [0, 1]]), "C": np.array([[1.0, 0]]), "m0": np.zeros(2)}


def covariance(rng, d, *steps):
    root = rng.normal(size=(*steps, d, d + 2))
    return root @ root.mT / (d + 2) + 0.2 * np.eye(d)


def system(nx=2, ny=2, steps=30, seed=0):
    """The parts of a stable model with known noise, and measurements from it."""
    rng = np.random.default_rng(seed)
    parts = {
        "A": 0.9 * np.linalg.qr(rng.normal(size=(nx, nx)))[0],
        "C": rng.normal(size=(ny, nx)),
        "m0": rng.normal(size=nx),
        "P0": covariance(rng, nx),
        "Q": covariance(rng, nx),
        "R": covariance(rng, ny),
    }
    x, y = parts["m0"], []
    for _ in range(steps):
        y.append(rng.multivariate_normal(parts["C"] @ x, parts["R"]))
        x = rng.multivariate_normal(parts["A"] @ x, parts["Q"])
    return parts, np.array(y)


def learning(parts, noise=lambda cov: vbs.Drifting(cov, 0.9)):
    return vbs.Model(**parts | {"Q": noise(parts["Q"]), "R": noise(parts["R"])})


def with_gaps(y):
    y = y.copy()
    y[0, 0] = y[3] = y[5, -1] = y[-2, 0] = np.nan
    return y


def level(Q, R, P0=100.0):
    return vbs.Model(A=1.0, C=1.0, m0=0.0, P0=P0, Q=Q, R=R)


def track(seed=0, steps=200):
    """Uneven times, a smooth path in two dimensions, and fixes with unit noise."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.5, 1.5, steps))
    velocity = np.cumsum(0.1 * rng.normal(size=(steps, 2)), axis=0)
    path = np.cumsum(velocity * np.diff(t, prepend=0)[:, None], axis=0)
    return t, path, path + rng.normal(size=path.shape)


def padded(array, steps=200):
    """Extend with NaN to the shape of `track`."""
    array = np.asarray(array, float)
    return np.concatenate([array, np.full((steps - len(array), *array.shape[1:]), np.nan)])


def rmse(estimate, truth):
    return np.sqrt(np.mean((np.asarray(estimate) - truth) ** 2))


def in_float32(tree):
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), tree)


def assert_close(actual, expected, tol=1e-9):
    """Relative to the largest expected entry, and never on NaN."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape or not expected.ndim
    atol = tol * np.max(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def assert_definite(matrices):
    assert np.linalg.eigvalsh(np.asarray(matrices, float)).min() > 0


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def ar1(phi, Q, R):
    return vbs.Model(A=phi, C=1.0, m0=0.0, P0=1.0, Q=Q, R=R)


def runs(truth, steps, count, seed=0):
    """The states and measurements of many."""
    keys = jax.random.split(jax.random.key(seed), count)
    return tuple(map(np.array, jax.vmap(lambda key: vbs.simulate(truth, steps, key))(keys)))


def covered(posterior, truth):
    """Whether each true value lies inside its 90% interval."""
    lower, upper = map(np.asarray, posterior.interval(0.9))
    truth = np.asarray(truth)
    return (lower <= truth) & (truth <= upper)


def coverage(posterior, truth):
    """Of the 90% intervals, for each entry."""
    is_inside = covered(posterior, truth)
    return is_inside.mean(axis=tuple(range(is_inside.ndim - 1)))
