"""The filtered and predicted states and the lag-one covariance, and gradients in closed form."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxvbs as vbs
from jaxvbs._core.kalman import gradients, states
from jaxvbs._core.kalman.likelihood import likelihood
from jaxvbs._core.smoother import passes

PARTS, COMPLETE = cases.system()
Y = cases.with_gaps(COMPLETE)


def moments_of(model, y=Y):
    post = vbs.smooth(model, y)
    return post, vbs.moments(model, y, post)


def test_against_statsmodels_with_gaps():
    _, result = moments_of(vbs.Model(**PARTS))
    expected = oracles.statsmodels_smoother(Y, **PARTS)
    assert_close(result.filtered.mean, expected.filtered_state.T)
    assert_close(result.filtered.cov, expected.filtered_state_cov.T)
    assert_close(result.predicted.mean, expected.predicted_state.T[:-1])
    assert_close(result.predicted.cov, expected.predicted_state_cov.T[:-1])
    assert_close(result.lag_one, np.moveaxis(expected.smoothed_state_autocov, -1, 0)[:-1])


def test_learned_noise_against_a_dense_solve():
    post, result = moments_of(cases.learning(PARTS))
    parts = PARTS | {"Q": post.Q.effective, "R": post.R.effective}
    assert_close(result.lag_one, oracles.marginals(oracles.dense(Y, **parts)[1][1:, :-1]))
    earlier = np.where(np.arange(len(Y))[:, None] <= 10, Y, np.nan)
    assert_close(result.filtered.mean[10], oracles.dense(earlier, **parts)[0][10])


def test_a_diffuse_state_is_unknown_until_it_is_measured():
    y = COMPLETE[:, 0]
    model = vbs.Model(**cases.VELOCITY, Q=np.diag([0.3, 0.1]), R=1.0, diffuse=True)
    _, result = moments_of(model, y)
    peer = UnobservedComponents(y, "lltrend", use_exact_diffuse=True).filter([1.0, 0.3, 0.1])
    assert_close(result.filtered.mean[1:], peer.filtered_state.T[1:])
    assert_close(result.predicted.cov[2:], peer.predicted_state_cov.T[2:-1])
    assert_close(result.filtered.mean[0, 0], y[0])
    assert np.isnan(result.filtered.mean[0, 1])
    assert np.isposinf(result.predicted.std[:2]).all()


def test_a_step_of_em_raises_the_likelihood():
    model = vbs.Model(**PARTS | {"A": 0.3 * np.eye(2)})
    post, result = moments_of(model)
    m = np.asarray(post.mean)
    second = post.cov[:-1].sum(axis=0) + m[:-1].T @ m[:-1]
    cross = result.lag_one.sum(axis=0) + m[1:].T @ m[:-1]
    better = vbs.Model(**PARTS | {"A": np.linalg.solve(second, cross.T).T})
    assert vbs.smooth(better, Y).log_likelihood > post.log_likelihood + 1


@pytest.mark.slow
def test_the_model_of_auto_is_refused():
    _, _, y = cases.track()
    with pytest.raises(TypeError, match="constant_velocity"):
        moments_of(vbs.auto(y), y)


def varying_model(vagueness):
    rng, steps = np.random.default_rng(1), len(Y)
    return vbs.Model(
        **PARTS
        | {
            "A": PARTS["A"] + 0.1 * rng.normal(size=(steps - 1, 2, 2)),
            "P0": vagueness * PARTS["P0"],
        }
        | {"R": cases.covariance(rng, 2, steps), "b": rng.normal(size=2), "d": np.ones(2)}
        | {"G": np.array([[0.5], [1.0]]), "Q": np.array([[0.7]])}
    )


def loss(post):
    weights = np.cos(np.arange(post.cov.size)).reshape(post.cov.shape)
    return post.log_likelihood + jnp.sum(jnp.sin(post.mean)) + jnp.sum(weights * post.cov)


def test_the_closed_forms_against_automatic_differentiation():
    def gradient(parallel):  # the blocks of time have no closed forms
        return jax.jit(jax.grad(lambda *x: loss(vbs.smooth(*x, parallel=parallel)), (0, 1)))

    closed, automatic = gradient(False), gradient("blocks")
    for vagueness, tol in (1.0, 1e-10), (1e6, 1e-5):
        model = varying_model(vagueness)
        for pair in zip(*(jax.tree.leaves(f(model, Y)) for f in (closed, automatic)), strict=True):
            np.testing.assert_allclose(*pair, rtol=tol, atol=tol)


@pytest.mark.parametrize(
    ("read", "traced"),
    [("log_likelihood", {"_score"}), ("mean", {"centred_chain"}), ("residuals", {"likelihood"})],
)
def test_a_derivative_traces_only_what_its_loss_reads(read, traced, monkeypatch, room):
    called = set()
    for module, f in (
        (gradients, gradients._score),
        (gradients, states.centred_chain),
        (passes, likelihood),
    ):
        noting = lambda *x, f=f: called.add(f.__name__) or f(*x)  # noqa: E731
        monkeypatch.setattr(module, f.__name__, noting)
    y = COMPLETE[: 7 + len(read)]  # a length of its own, so that no earlier trace serves
    gradient = jax.grad(lambda model: getattr(vbs.smooth(model, y), read).sum())
    jax.jit(gradient).lower(vbs.Model(**PARTS))
    assert called == traced
