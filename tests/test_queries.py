import cases
import jax
import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy.stats import norm

import jaxvbs as vbs

PARTS, Y = cases.system()


def test_a_forecast_against_a_dense_solve():
    model = vbs.Model(**PARTS)
    future = vbs.forecast(model, vbs.smooth(model, Y), 3)
    mean, joint, _ = oracles.dense(cases.padded(Y, 33), **PARTS)
    assert_close(future.mean, mean[30:])
    assert_close(future.cov, oracles.marginals(joint)[30:])
    assert_close(future.interval(0.8), norm(mean[30:], np.array(future.std)).interval(0.8))


def test_sampled_paths_have_the_joint_covariance():
    model, y = vbs.Model(**PARTS), cases.with_gaps(Y)
    paths = np.array(vbs.sample(model, vbs.smooth(model, y), jax.random.key(0), 20000))
    mean, joint, _ = oracles.dense(y, **PARTS)
    assert_close(paths.mean(axis=0), mean, 0.01)
    assert_close(np.einsum("ski,slj->klij", paths - mean, paths - mean) / len(paths), joint, 0.04)


def test_interpolation_agrees_with_the_samples_and_the_forecast():
    t, _, y = cases.track()
    model = vbs.constant_velocity(y, times=t)
    post = vbs.smooth(model, y)
    wanted = [t[-1] + np.median(np.diff(t)), t[7], (t[7] + t[8]) / 2]
    states, future = vbs.interpolate(model, y, post, wanted), vbs.forecast(model, post, 1)
    assert_close(states.mean[:2], [future.mean[0], post.mean[7]])
    assert_close(states.cov[:2], [future.cov[0], post.cov[7]])
    # Between two states, the mean of integrated white noise is Hermite's cubic.
    (x0, v0), (x1, v1) = post.mean[7:9, :2]
    assert_close(states.mean[2, 0], (x0 + x1) / 2 + (t[8] - t[7]) * (v0 - v1) / 8)
    with pytest.raises(ValueError, match="not before the first"):
        vbs.interpolate(model, y, post, [t[0] - 1])


def test_an_unknown_future_is_refused():
    post = vbs.smooth(vbs.Model(**PARTS), Y)
    with pytest.raises(ValueError, match="varies in time"):
        vbs.forecast(vbs.Model(**PARTS, b=np.zeros((29, 2))), post, 1)
    with pytest.raises(TypeError, match="defined between"):
        vbs.interpolate(vbs.Model(**PARTS), Y, post, [0.5])
