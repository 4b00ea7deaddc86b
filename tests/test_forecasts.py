"""Forecasts of y, and the reuse of learned noise."""

import cases
import jax
import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy import integrate, stats

import jaxvbs as vbs

PARTS, Y = cases.system()


def test_future_parts_against_a_dense_solve():
    rng = np.random.default_rng(0)
    b, C = rng.normal(size=(32, 2)), rng.normal(size=(33, 2, 2))
    model = vbs.Model(**PARTS | {"C": C[:30]}, b=b[:29])
    post = vbs.smooth(model, Y)
    mean, joint, _ = oracles.dense(cases.padded(Y, 33), **PARTS | {"C": C}, b=b)
    y = vbs.forecast(model, post, 3, b=b[29:], C=C[30:]).y
    assert_close(y.mean, (C @ mean[..., None])[30:, :, 0])
    assert_close(y.cov, (C @ oracles.marginals(joint) @ C.mT)[30:] + PARTS["R"])

    states = vbs.forecast(model, post, 3, b=b[29:])
    assert_close(states.mean, mean[30:])
    with pytest.raises(ValueError, match="give C="):
        _ = states.y
    with pytest.raises(ValueError, match=r"b must have shape \(3, 2\)"):
        vbs.forecast(model, post, 3, b=b)
    with pytest.raises(TypeError, match="no regressors"):
        vbs.forecast(model, post, 3, regressors=b)


@pytest.mark.parametrize("dof", [1.5, 4.0])
def test_heavy_tails_against_a_convolution(dof):
    model = cases.level(0.5, vbs.StudentT(2.0, dof))
    future = vbs.forecast(model, vbs.smooth(model, Y[:, 0]), 2)
    state, noise = stats.norm(future.mean[1, 0], future.std[1, 0]), stats.t(dof, scale=2**0.5)
    assert np.isclose(future.y.cov[1, 0, 0], state.var() + noise.var())
    for level in (0.5, 0.99):
        upper = future.y.interval(level)[1][1, 0]
        beyond, _ = integrate.quad(lambda x, u=upper: state.pdf(x) * noise.sf(u - x), -30, 30)
        assert_close(beyond, (1 - level) / 2, 1e-3)


def test_a_gauss_markov_error_against_its_own_state():
    model = vbs.Model(A=1, C=1, m0=0, P0=9, Q=0.5, R=1, lasting=vbs.LastingError(2.0, 5.0))
    kept, y = np.exp(-1 / 5), cases.padded(Y[:, :1], 33)
    parts = {"A": np.diag([1, kept]), "Q": np.diag([0.5, 4 - 4 * kept**2]), "P0": np.diag([9, 4])}
    mean, joint, _ = oracles.dense(y, **parts, C=np.ones((1, 2)), m0=np.zeros(2), R=np.eye(1))
    found = vbs.forecast(model, vbs.smooth(model, y[:30]), 3).y
    assert_close(found.mean[:, 0], mean[30:].sum(axis=1))
    assert_close(found.cov.ravel(), oracles.marginals(joint)[30:].sum(axis=(1, 2)) + 1)


@pytest.mark.slow
def test_reused_noise_against_the_same_model_written_out():
    t, _, y = cases.track()
    R = vbs.Blocks(vbs.StudentT(vbs.Drifting(1.0)), vbs.Drifting(1.0))
    model = vbs.local_level(y, times=t, Q=np.eye(2), R=R)
    post, (t, _, y) = vbs.smooth(model, y), cases.track(1, 77)
    first, second = np.diag(post.R.effective.mean(axis=0))
    R = vbs.Blocks(vbs.StudentT(first, post.R.tail_dof[0]), second)
    expected = vbs.local_level(y + 1e3, times=3 * t, Q=np.eye(2), R=R)
    found = vbs.reuse(model, post, y + 1e3, times=3 * t)
    jax.tree.map(assert_close, found, expected)
    with pytest.raises(ValueError, match="Give times="):
        vbs.reuse(model, post, y)


def test_reuse_takes_new_inputs_and_regressors():
    y, X = Y[:, 0], Y[:, 1]
    parts = {"F": -1, "C": 1, "m0": 0, "P0": 1, "Q": 0.3, "R": 1}
    model = vbs.continuous(**parts, times=np.arange(30) / 2, inputs=X)
    new = {"times": np.arange(9) ** 2, "inputs": X[:9]}
    found = vbs.reuse(model, vbs.smooth(model, y), y[:9], **new)
    jax.tree.map(assert_close, found, vbs.continuous(**parts, **new))

    model = vbs.structural(y, regressors=X, Q=0.3, R=1)
    post = vbs.smooth(model, y)
    expected = vbs.smooth(vbs.structural(y[:9], regressors=X[9:18], Q=0.3, R=1), y[:9])
    assert_close(
        vbs.smooth(vbs.reuse(model, post, y[:9], regressors=X[9:18]), y[:9]).mean, expected.mean
    )
    with pytest.raises(ValueError, match="Give regressors="):
        vbs.reuse(model, post, y)
