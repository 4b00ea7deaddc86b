"""Each block of a noise learns apart, and many series may learn one noise together."""

import warnings

import cases
import jax
import numpy as np
import pytest
from cases import ar1, assert_close

import jaxvbs as vbs

EYE, K = np.eye(2), np.arange(200)


def two(Q, R):
    """Independent states, each with its sensor."""
    return vbs.Model(A=0.8 * EYE, C=EYE, m0=[0, 0], P0=EYE, Q=Q, R=R)


Y = cases.runs(two(EYE, np.where(K < 100, 1, 25)[:, None, None] * EYE), 200, 1)[1][0]
Y[K % 5 > 0, 1] = np.nan


def assert_as_if_alone(R, alone):
    post = vbs.smooth(two(EYE, R), Y, tol=1e-10)
    for i, own in enumerate(alone):
        expected = vbs.smooth(ar1(0.8, 1.0, own), Y[:, i], tol=1e-10)
        assert_close(post.mean[:, i], expected.mean[:, 0], 1e-7)
        assert_close(post.std[:, i], expected.std[:, 0], 1e-7)
        assert_close(
            np.array(post.R.interval())[..., i], np.array(expected.R.interval())[..., 0], 1e-7
        )
    return post


@pytest.mark.slow
def test_a_slow_sensor_learns_as_if_the_other_were_absent():
    R = vbs.Drifting(np.diag([1e-4, 1e4]), 0.9, structure="diagonal")
    post = assert_as_if_alone(R, [vbs.Drifting(1.0, 0.9)] * 2)
    assert_close(post.R.dof, post.R.entry_dof.min(axis=1))


@pytest.mark.slow
def test_each_block_keeps_its_own_model():
    parts = vbs.StudentT(vbs.Drifting(1.0, 0.9), 4), vbs.Known(9.0)
    post = assert_as_if_alone(vbs.Blocks(*parts), parts)
    assert post.R.tail_dof.tolist() == [4, np.inf]
    assert (post.R.weights[:, 1] == 1).all()
    assert "tail dof 4" in repr(post)


@pytest.mark.slow
def test_blocks_as_process_noise_with_queries():
    varying = np.linspace(1, 2, 199)[:, None, None]
    model = two(vbs.Blocks(vbs.StudentT(0.1, 5), varying), EYE)
    _, y = vbs.simulate(model, 200, jax.random.key(0))
    post = vbs.smooth(model, y)
    assert post.converged
    assert_close(post.Q.mean[:, 1, 1], varying.ravel())
    future = vbs.forecast(model, post, 1)
    assert_close(np.diag(future.cov[0] - 0.64 * post.cov[-1]), [0.1 * 5 / 3, 2])
    paths = vbs.sample(model, post, jax.random.key(0), 2000)
    assert_close(paths.std(axis=0), post.std, 0.1)


def test_blocks_simulate_their_own_tails():
    _, y = cases.runs(two(0 * EYE, vbs.Blocks(vbs.StudentT(1.0, 6), 4.0)), 200, 200)
    assert_close(y[:, 50:].var(axis=(0, 1)) / [1.5, 4], 1, 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (vbs.Blocks, "at least one"),
        (lambda: vbs.StudentT(vbs.Blocks(vbs.StudentT(1.0), 1.0)), "already has heavy tails"),
        (lambda: two(EYE, vbs.Blocks(1.0, 0.0)), "R must be positive definite"),
        (lambda: vbs.Filter(two(EYE, vbs.Blocks(1.0, 1.0))), "cannot learn R as Blocks"),
        (lambda: vbs.smooth_batch(two(EYE, EYE), Y[None], share="P"), "share must be"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_a_shared_noise_that_would_drift_is_warned_of():
    # As an error, the warning comes before anything is compiled.
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="discount of R"):
        vbs.smooth_batch(ar1(1.0, 0.1, vbs.Drifting(1.0, 0.8)), np.ones((2, 50, 1)), share="R")


@pytest.mark.slow
def test_a_shared_noise_is_that_of_the_series_end_to_end():
    """With A = 0 and P0 = Q, nothing tells where one series ends."""
    model, y = ar1(0.0, 1.0, vbs.StudentT(vbs.Drifting(1.0, 1), 5)), 2 * Y[:, 0]
    batch = np.vstack([y.reshape(20, 10), np.full(10, np.inf)])
    shared, whole = vbs.smooth_batch(model, batch, share="R"), vbs.smooth(model, y)
    assert shared.status.tolist() == [0] * 20 + [vbs.Status.INVALID_INPUT]
    for part in (
        lambda p: p.mean,
        lambda p: p.cov,
        lambda p: p.R.interval()[0],
        lambda p: p.R.weights,
    ):
        assert_close(part(shared)[:20].ravel(), part(whole).ravel(), 1e-5)
    assert_close(shared.log_likelihood[:20].sum(), whole.log_likelihood, 1e-6)


@pytest.mark.slow
def test_each_series_keeps_the_noise_that_is_not_shared():
    sizes = np.array([0.1, 4.0] * 10)
    y = np.stack([cases.runs(ar1(1.0, 1.0, R), 200, 1, seed)[1][0] for seed, R in enumerate(sizes)])
    post = vbs.smooth_batch(ar1(1.0, vbs.Drifting(9.0), vbs.Drifting(1.0, 1)), y, share="Q")
    assert post.converged.all()
    assert_close(post.Q.mean, post.Q.mean[0, 0, 0, 0])
    assert_close(post.Q.mean[0, 0, 0, 0], 1, 0.1)
    assert post.R.mean[::2].max() < 1 < post.R.mean[1::2].min()
