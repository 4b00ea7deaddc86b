"""The noise models of the paper: BetaBartlett and PointEstimate."""

import cases
import numpy as np
import oracles
import pytest
from cases import assert_close
from pykalman import KalmanFilter
from scipy.stats import invgamma
from statsmodels.datasets import nile

import jaxvbs as vbs
from jaxvbs._core.algebra import CROSSOVER
from jaxvbs._studies.paper import Q0, R0, tracking_model

SIZES = [(2, 2), (CROSSOVER + 1, 5)]


@pytest.mark.parametrize(("nx", "ny"), SIZES)
@pytest.mark.parametrize("discounts", [(0.9, 0.8), (1.0, 1.0)])
def test_table_one_against_numpy(nx, ny, discounts):
    parts, y = cases.system(nx, ny)
    noises = {
        name: vbs.BetaBartlett(parts[name], d) for name, d in zip("QR", discounts, strict=True)
    }
    post = vbs.smooth(vbs.Model(**parts | noises), y, iterations=5)
    mean, cov, *beliefs = oracles.table_one(y, **parts, discounts=discounts, sweeps=5)
    assert post.iterations == 5
    assert post.status == vbs.Status.OUT_OF_SWEEPS
    assert_close(post.mean, mean)
    assert_close(post.cov, cov)
    for noise, (scale, dof) in zip((post.Q, post.R), beliefs, strict=True):
        assert_close(noise.scale, scale)
        assert_close(noise.dof, dof)
        assert_close(noise.mean, scale / (dof - 2 * len(scale[0]) - 2)[:, None, None])


def test_noise_intervals_against_scipy():
    parts, y = cases.system()
    R = vbs.smooth(cases.learning(parts, lambda S: vbs.BetaBartlett(S, 0.9)), y, iterations=5).R
    variance = invgamma((np.array(R.dof) - 4) / 2, scale=np.array(R.scale[:, 1, 1]) / 2)
    for ours, theirs in zip(R.interval(0.8), variance.interval(0.8), strict=True):
        assert_close(ours[:, 1], theirs)


@pytest.mark.parametrize(("nx", "ny"), SIZES)
def test_em_against_pykalman(nx, ny):
    parts, y = cases.system(nx, ny)
    post = vbs.smooth(cases.learning(parts, vbs.PointEstimate), y, iterations=5)
    A, C, m0, P0, Q, R = parts.values()
    theirs = KalmanFilter(A, C, Q, R, initial_state_mean=m0, initial_state_covariance=P0)
    theirs.em(y, n_iter=5, em_vars=["transition_covariance", "observation_covariance"])
    assert_close(post.Q.mean[0], theirs.transition_covariance)
    assert_close(post.R.mean[0], theirs.observation_covariance)


def test_em_on_the_nile():
    model = cases.level(vbs.PointEstimate(1e3), vbs.PointEstimate(1e3), P0=1e10)
    post = vbs.smooth(model, nile.load().data["volume"])
    assert post.converged
    assert_close(post.R.mean[0], 15099, 1e-3)
    assert_close(post.Q.mean[0], 1469, 1e-3)


def test_a_discount_run_to_convergence_is_reported_as_collapsed():
    y = np.cumsum(cases.track()[2], axis=0)
    model = tracking_model(vbs.BetaBartlett(Q0, 0.8), vbs.BetaBartlett(R0, 0.8))
    assert vbs.smooth(model, y).status == vbs.Status.COLLAPSED
