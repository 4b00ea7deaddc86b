"""Errors that last, and what else a user knows of a sensor."""

import cases
import jax
import numpy as np
import oracles
import pytest
import signals
from cases import assert_close, rmse
from scipy.linalg import block_diag, expm

import jaxvbs as vbs

PARTS, Y = cases.system()
STD, TIMESCALE = np.array([0.7, 2.0]), np.array([3.0, 8.0])
MODEL = vbs.Model(**PARTS, lasting=vbs.LastingError(STD, TIMESCALE))
T, PATH, TRACK = cases.track()


def by_hand():
    kept = np.exp(-1 / TIMESCALE)
    return PARTS | {
        "A": block_diag(PARTS["A"], np.diag(kept)),
        "C": np.hstack([PARTS["C"], np.eye(2)]),
        "m0": np.append(PARTS["m0"], [0, 0]),
        "P0": block_diag(PARTS["P0"], np.diag(STD**2)),
        "Q": block_diag(PARTS["Q"], np.diag(STD**2 * (1 - kept**2))),
    }


def test_a_stated_error_against_a_dense_solve():
    y = cases.with_gaps(Y)
    mean, joint, _ = oracles.dense(y, **by_hand())
    post = vbs.smooth(MODEL, y)
    assert_close(post.mean, mean[:, :2])
    assert_close(post.cov, oracles.marginals(joint)[:, :2, :2])
    assert_close(post.lasting.mean, mean[:, 2:])
    paths = vbs.sample(MODEL, post, jax.random.key(0), 5000)
    assert_close(paths.std(axis=0), post.std, 0.04)


@pytest.mark.slow
def test_its_size_and_timescale_are_learned_in_any_model():
    parts = cases.VELOCITY | {"P0": np.eye(2), "G": [[0.5], [1]]}
    truth = vbs.Model(**parts, Q=1e-4, R=0.25, lasting=vbs.LastingError(1.0, 4.0))
    model = vbs.Model(
        **parts, Q=vbs.Drifting(1.0, 1.0), R=vbs.Drifting(1.0, 1.0), lasting=vbs.LastingError()
    )
    x, y = vbs.simulate(truth, 3000, jax.random.key(0))
    post = vbs.smooth(model, y)
    (error,) = post.lasting.errors
    assert post.converged
    assert_close(error.std, 1.0, 0.15)
    assert_close(error.timescale, 4.0, 0.4)
    assert abs(np.mean(np.abs(post.mean - x) < 1.645 * post.std) - 0.9) < 0.05
    assert post.whiteness > 0.01


@pytest.mark.slow
def test_a_stated_offset_only_widens_the_intervals():
    plain = vbs.smooth(vbs.auto(TRACK, times=T), TRACK)
    model = vbs.auto(TRACK, times=T, accuracy=np.ones(200), lasting=vbs.LastingError(5.0))
    post = vbs.smooth(model, TRACK)
    assert_close(post.mean, plain.mean, 1e-3)
    assert_close(post.std[:, ::2] ** 2, plain.std[:, ::2] ** 2 + 25, 2e-3)
    assert_close(vbs.interpolate(model, TRACK, post, T[5:8]).cov, post.cov[5:8], 1e-6)


@pytest.mark.slow
def test_a_stated_accuracy_gives_relative_weights():
    accuracy = np.where(np.arange(200) % 50 < 20, 100.0, 1.0)
    y = np.where(accuracy[:, None] > 1, PATH[np.arange(200) // 50 * 50] + 100, TRACK)  # a mast
    none = vbs.LastingError(0.0)  # for the program of the test above
    post, scaled = (
        vbs.smooth(vbs.auto(y, times=T, accuracy=unit * accuracy, lasting=none), y)
        for unit in (1, 7)
    )
    assert rmse(post.mean[20:, ::2], PATH[20:]) < 3
    assert_close(post.R.mean[10, 0, 0] / post.R.mean[30, 0, 0], 1e4, 0.9)
    assert_close(scaled.mean, post.mean, 1e-6)


@pytest.mark.parametrize("timescale", [0.05, 1.0, 1e4])
def test_damped_velocity_against_van_loans_method(timescale):
    known = {"Q": np.eye(2), "R": 1.0}
    model = vbs.damped_velocity([1.0, 3, 2], times=[0, 0.7, 0.7], timescale=timescale, **known)
    F = np.array([[0, 1], [0, -1 / timescale]])
    blocks = expm(0.7 * np.block([[-F, np.diag([0, 1])], [0 * F, F.T]]))
    A = blocks[2:, 2:].T
    assert_close(model.A, [A, np.eye(2)])
    assert_close(model.G @ model.G.mT, [A @ blocks[:2, 2:], 0 * F], 1e-8)


def test_a_damping_is_learned():
    rng = np.random.default_rng(0)
    y = np.cumsum([signals.autoregressive(rng, 0.4, 200) for _ in range(2)], axis=1).T
    assert (vbs.damped_velocity(y, times=np.arange(200.0)).damping >= 0.3).all()
    assert (vbs.damped_velocity(TRACK, times=T).damping <= 0.1).all()


@pytest.mark.slow
def test_the_gradient_of_auto_against_finite_differences():
    direction = np.random.default_rng(0).normal(size=200)

    def loss(step):
        y = TRACK[:, 0] + step * direction
        post = vbs.smooth(vbs.auto(y), y, iterations=1)
        return (post.mean[:, 1] ** 2).sum() + post.std.sum()

    both = jax.jit(jax.value_and_grad(loss))
    assert_close(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": np.zeros(200)}, "accuracy must be positive"),
        ({"accuracy": 3.0}, "one number for each row"),
        ({"smoothness": 0}, "smoothness must be finite and greater"),
        ({"lasting": 3.0}, "write LastingError"),
        ({"lasting": vbs.LastingError([1.0, 2, 3])}, "each of the 2 sensors"),
    ],
)
def test_bad_statements_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vbs.auto(TRACK, **options)
