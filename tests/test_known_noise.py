import cases
import jax
import numpy as np
import oracles
import pytest
from cases import VELOCITY, assert_close
from hypothesis import given
from hypothesis import strategies as st

import jaxvbs as vbs
from jaxvbs._core.algebra import CROSSOVER

pytestmark = pytest.mark.usefixtures("optimised")

SIZES = [(2, 2), (20, 5), (CROSSOVER + 1, CROSSOVER + 1)]


def assert_matches_dense(y, **parts):
    post = vbs.smooth(vbs.Model(**parts), y)
    mean, joint, log_likelihood = oracles.dense(np.reshape(y, (len(y), -1)), **parts)
    assert post.converged
    assert_close(post.mean, mean)
    assert_close(post.cov, oracles.marginals(joint))
    assert_close(post.log_likelihood, log_likelihood)
    return post


@pytest.mark.parametrize(("nx", "ny"), SIZES)
def test_against_a_dense_solve_and_statsmodels(nx, ny):
    parts, complete = cases.system(nx, ny)
    for y in (cases.with_gaps(complete), complete):
        post, theirs = assert_matches_dense(y, **parts), oracles.statsmodels_smoother(y, **parts)
        assert_close(post.mean, theirs.smoothed_state.T)
        assert_close(post.cov, theirs.smoothed_state_cov.T)
        assert (np.isnan(post.residuals) == np.isnan(y)).all()
    assert_close(post.residuals, theirs.standardized_forecasts_error.T)


@given(st.integers(0, 10**6))
def test_everything_varying_in_time_against_a_dense_solve(seed):
    rng, T = np.random.default_rng(seed), 6
    y = np.where(rng.random((T, 2)) < 0.3, np.nan, rng.normal(size=(T, 2)))
    y[2, 0] = 1.0
    shapes = {"A": (T - 1, 3, 3), "b": (T - 1, 3), "G": (T - 1, 3, 2), "C": (T, 2, 3), "d": (T, 2)}
    assert_matches_dense(
        y,
        **{name: 0.7 * rng.normal(size=shape) for name, shape in shapes.items()},
        m0=rng.normal(size=3),
        P0=cases.covariance(rng, 3),
        Q=cases.covariance(rng, 2, T - 1),
        R=cases.covariance(rng, 2, T),
    )


def test_singular_prior_and_process_noise():
    Q = np.array([[0.25, 0.5], [0.5, 1]])
    assert_matches_dense(np.array([1.0, 2, 4]), **VELOCITY, P0=np.diag([1.0, 0]), Q=Q, R=np.eye(1))


@pytest.mark.parametrize("ratio", [1e17, 1e30])
def test_a_prior_too_vague_for_the_precision_stays_finite(ratio):
    Q = np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    vague, plain = (
        vbs.smooth(vbs.Model(**VELOCITY, P0=size * np.eye(2), Q=Q, R=1.0), np.arange(5.0) ** 2)
        for size in (ratio, 1e9)
    )
    assert vague.converged
    assert_close(vague.mean, plain.mean, 1e-7)
    assert_close(vague.cov, plain.cov, 1e-7)


def test_one_state_with_a_number_for_each_step():
    A, C = np.reshape([0.5, 2, -1], (3, 1, 1)), np.reshape([1.0, 2, 3, 4], (4, 1, 1))
    rest = {"C": C, "m0": np.zeros(1), "P0": np.eye(1), "Q": np.eye(1), "R": np.eye(1)}
    assert_matches_dense(np.array([1.0, -1, 2, 0]), A=A, **rest)
    with pytest.raises(ValueError, match=r"A has a time axis of length 4.* need 3"):
        vbs.smooth(vbs.Model(A=C, **rest), np.zeros(4))


def test_partly_missing_rows_of_correlated_sensors_against_statsmodels():
    y = np.array([[1, np.nan], [np.nan, 2], [np.nan, np.nan], [3, 3]])
    parts = {"A": np.eye(1), "C": np.ones((2, 1)), "m0": np.zeros(1), "P0": np.eye(1)}
    parts |= {"Q": np.eye(1), "R": np.array([[1, 0.8], [0.8, 1]])}
    expected = oracles.statsmodels_smoother(y, **parts).smoothed_state.T
    assert_close(vbs.smooth(vbs.Model(**parts), y).mean, expected)


@pytest.mark.parametrize(("shape", "ny"), [((1, 2), 2), ((1,), 1), ((5,), 1), ((2, 2), 2)])
def test_the_first_axis_of_y_is_always_time(shape, ny):
    parts, y = cases.system(2, ny, steps=shape[0])
    post = vbs.smooth(vbs.Model(**parts), y.reshape(shape))
    assert_close(post.mean, oracles.dense(y, **parts)[0])
    assert_close(post.mean, vbs.smooth(vbs.Model(**parts), y).mean)
    assert post.Q.mean.shape == (shape[0] - 1, 2, 2)


@pytest.mark.parametrize("odd", [0.0, np.nan, np.inf])
def test_a_batch_shares_its_covariances_only_if_it_shares_its_gaps(odd):
    parts, y = cases.system()
    ys = np.stack([cases.with_gaps(y), cases.with_gaps(2 - y)])
    ys[0, 9, 0] = odd
    posts = vbs.smooth_batch(vbs.Model(**parts), ys)
    mean, joint, log_likelihood = oracles.dense(ys[1], **parts)
    assert_close(posts.mean[1], mean)
    assert_close(posts.cov[1], oracles.marginals(joint))
    assert_close(posts.log_likelihood[1], log_likelihood)
    assert posts.converged.tolist() == [odd != np.inf, True]


def test_a_shared_batch_may_fill_several_groups_and_part_of_another():
    parts, y = cases.system()
    ys = cases.in_float32(y + np.linspace(0, 1, 2051)[:, None, None])
    posts = vbs.smooth_batch(cases.in_float32(vbs.Model(**parts)), ys)
    for index in (0, 1000, 2050):
        mean, joint, _ = oracles.dense(ys[index].astype(float), **parts)
        assert_close(posts.mean[index], mean, 1e-5)
        assert_close(posts.cov[index], oracles.marginals(joint), 1e-5)
    assert {len(leaf) for leaf in jax.tree.leaves(posts)} == {len(ys)}
