"""Diffuse states that y cannot determine, against the null space of the observability matrix."""

import jax
import numpy as np
from scipy.linalg import null_space

import jaxvbs as vbs

STEPS, RUNS = 30, 400


def drawn(seed):
    """A level, a slope, and three coefficients in any units, whose regressors may be dependent."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(STEPS, 3))
    doubts = [X[:, 2], 0 * X[:, 2], 0 * X[:, 2] + 1, X[:, 0] - 2 * X[:, 1], np.arange(STEPS)]
    X[:, 2] = doubts[rng.integers(len(doubts))] + rng.choice([0, 1e-3]) * rng.normal(size=STEPS)
    responses = np.c_[np.ones(STEPS), np.arange(STEPS), X]
    is_open = np.abs(null_space(responses)).sum(axis=1) > 1e-9
    is_open[0] |= is_open[1]  # the slope drives the level
    C = np.c_[np.ones(STEPS), np.zeros(STEPS), X * 10 ** rng.uniform(-4, 4, 3)]
    return C[:, None], rng.normal(size=STEPS), is_open


def test_exactly_the_open_states_are_nan():
    def smooth(C, y):
        A = np.eye(5) + np.diag([1.0, 0, 0, 0], 1)
        return vbs.smooth(vbs.Model(A=A, C=C, G=np.eye(5, 1), Q=0.1, R=1.0, diffuse=True), y)

    C, y, is_open = map(np.array, zip(*map(drawn, range(RUNS)), strict=True))
    post = jax.jit(lambda *batch: jax.lax.map(lambda run: smooth(*run), batch))(C, y)
    assert 0.3 < is_open.any(axis=1).mean() < 0.7
    np.testing.assert_array_equal(post.status == vbs.Status.NOT_IDENTIFIED, is_open.any(axis=1))
    np.testing.assert_array_equal(np.isnan(post.mean[:, -1]), is_open)
    np.testing.assert_array_equal(np.isinf(post.std[:, -1]), is_open)
