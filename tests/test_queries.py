import cases
import equinox as eqx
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


def test_queries_agree_with_a_posterior_of_few_sweeps():
    y = Y[:, 0]
    model = vbs.local_level(y, Q=vbs.Drifting(100.0), R=vbs.Drifting(0.01))
    post = vbs.smooth(model, y, iterations=3)
    states = vbs.interpolate(model, y, post, np.arange(30))
    assert_close(states.mean, post.mean)
    assert_close(states.cov, post.cov)
    paths = vbs.sample(model, post, jax.random.key(0), 20000)
    assert_close(np.diff(paths, axis=1).std(axis=0)[0], np.hypot(*post.std[:2]), 0.05)


def test_an_edited_ready_model_is_not_interpolated():
    y = Y[:, 0]
    model = eqx.tree_at(lambda m: m.A, vbs.local_level(y, Q=1.0, R=1.0), np.full((1, 1), 0.5))
    with pytest.raises(ValueError, match="was edited"):
        vbs.interpolate(model, y, vbs.smooth(model, y), [0.5])


def test_a_future_without_a_variance_is_refused():
    model = cases.level(vbs.StudentT(1.0, dof=2.0), 1.0)
    with pytest.raises(ValueError, match="dof of 2 or less"):
        vbs.forecast(model, vbs.smooth(model, Y[:, 0], iterations=3), 1)


@pytest.mark.slow
def test_draws_are_differentiable_where_eigenvalues_repeat():
    def draws(q):
        same = dict.fromkeys(("A", "C", "P0", "R"), np.eye(2))
        model, key = vbs.Model(**same, m0=np.zeros(2), Q=q * np.eye(2)), jax.random.key(0)
        paths = vbs.sample(model, vbs.smooth(model, Y), key)
        return jax.numpy.stack([(x**2).sum() for x in (paths, vbs.simulate(model, 30, key)[0])])

    both = jax.jit(lambda q: (draws(q), jax.jacrev(draws)(q)))
    assert_close(both(0.5)[1] / ((both(0.5 + 1e-6)[0] - both(0.5 - 1e-6)[0]) / 2e-6), 1, 1e-6)


def test_the_check_of_the_fit_ignores_empty_rows():
    y = np.convolve(np.random.default_rng(0).normal(size=204), np.ones(5), "valid")
    sparse = np.where(np.arange(4000) % 20, np.nan, y.repeat(20))
    posts = [vbs.smooth(cases.level(q, 5.0), y) for q, y in ((0.02, y), (0.001, sparse))]
    assert posts[0].whiteness < 1e-6
    assert_close(np.log(posts[1].whiteness), np.log(posts[0].whiteness), 1e-6)
