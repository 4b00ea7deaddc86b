import cases
import jax
import numpy as np
import pytest
from cases import assert_close, level
from scipy.stats import multivariate_t

import jaxvbs as vbs
from jaxvbs._core.noise.weights import log_t_density


def test_an_outlier_is_flagged_and_moves_nothing():
    t, _, y = cases.track()
    spoiled = y.copy()
    spoiled[100, 0] += 100
    clean, post = (vbs.smooth(vbs.constant_velocity(z, times=t), z) for z in (y, spoiled))
    assert post.R.outliers[100]
    assert post.R.weights[100] < 0.01
    assert post.R.outliers.sum() < 5
    assert np.abs(post.mean - clean.mean).max() < 0.5
    assert_close(post.R.mean[100], clean.R.mean[100], 0.35)


def test_a_burst_of_gross_outliers_does_not_inflate_the_noise():
    t, path, y = cases.track()
    y[100:115] += 200
    post = vbs.smooth(vbs.constant_velocity(y, times=t), y)
    assert post.R.outliers[100:115].all()
    assert post.R.mean.max() < 5
    assert cases.rmse(post.mean[:, ::2], path) < 1


@pytest.mark.parametrize(("dof", "least", "most"), [(4.0, 3, 5.5), (1e6, 20, np.inf)])
@pytest.mark.slow
def test_the_dof_is_learned(dof, least, most):
    _, y = vbs.simulate(level(0.01, vbs.StudentT(1.0, dof)), 2000, jax.random.key(0))
    post = vbs.smooth(level(0.01, vbs.StudentT(vbs.Drifting(1.0, discount=1.0))), y)
    assert post.converged
    assert least < post.R.tail_dof < most
    assert post.iterations < 30


def test_heavy_process_noise_keeps_a_jump_sharp():
    y = np.repeat([0.0, 20], 50) + np.random.default_rng(0).normal(size=100)
    post = vbs.smooth(level(vbs.StudentT(0.01, dof=4), 1.0), y)
    assert post.Q.weights.argmin() == 49
    assert post.mean[50, 0] - post.mean[49, 0] > 18


@pytest.mark.parametrize("dof", [0.1, 5.0, 300.0])
@pytest.mark.parametrize("d", [1, 2, 50])
def test_the_density_against_scipy(d, dof):
    expected = multivariate_t(np.zeros(d), df=dof).logpdf(np.ones(d))
    assert_close(log_t_density(float(d), float(d), dof), expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [114, 220, 225, 360, 394])
def test_many_outliers_among_manoeuvres_do_not_throw_the_start_off(seed):
    rng = np.random.default_rng(seed)
    fraction, pushes = rng.uniform(0.1, 0.4), 0.1 * rng.normal(size=300)
    x = np.cumsum(
        np.cumsum(pushes * np.where(rng.random(300) < 0.03, 10 ** rng.uniform(0.5, 2), 1))
    )
    errors = rng.normal(size=300) * np.where(rng.random(300) < fraction, 10 ** rng.uniform(1, 3), 1)
    heavy = vbs.StudentT(vbs.Drifting(1.0))
    model = vbs.Model(**cases.VELOCITY, G=[[0.5], [1]], P0=100 * np.eye(2), Q=heavy, R=heavy)
    assert cases.rmse(vbs.smooth(model, x + errors).mean[:, 0], x) < cases.rmse(errors, 0) / 3
