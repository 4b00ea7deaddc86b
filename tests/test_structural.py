"""Structural models and the diffuse start, against statsmodels."""

import cases
import jax
import numpy as np
import pandas as pd
import pytest
from cases import assert_close
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxvbs as vbs

RNG = np.random.default_rng(0)
X = pd.DataFrame({"price": RNG.normal(size=80), "law": 1.0 * (np.arange(80) > 50)})
Y = 100 + RNG.normal(size=80).cumsum() + np.tile([3, 0, -1, -2], 20) + X.to_numpy() @ [2, 5]
Y[[0, 2, 30, 31]] = np.nan
MODELS = {
    "all parts": (
        {"trend": 2, "seasons": [4], "ar": [0.5, 0.2], "regressors": X},
        {"level": "lltrend", "seasonal": 4, "autoregressive": 2, "exog": X.to_numpy()}
        | {"mle_regression": False},
        [0.3, 0.01, 0.05, 0.4],
    ),
    "harmonics": (
        {"seasons": [(7.3, 2), 4]},
        {"level": "llevel", "seasonal": 4, "freq_seasonal": [{"period": 7.3, "harmonics": 2}]},
        [0.3, 0.05, 0.02],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_known_variances_against_statsmodels(name):
    ours, theirs, variances = MODELS[name]
    peer = UnobservedComponents(Y, **theirs, use_exact_diffuse=True)
    expected = peer.smooth([0.7, *variances, *ours.get("ar", [])])
    model = vbs.structural(Y, **ours, Q=np.diag(variances), R=0.7)
    post = vbs.smooth(model, Y)
    assert post.converged
    assert_close(post.mean - expected.smoothed_state.T + 1, 1, 1e-7)
    assert_close(post.cov, expected.smoothed_state_cov.T, 1e-7)
    assert_close(post.log_likelihood, expected.llf_obs.sum(), 1e-9)
    assert_close(vbs.log_evidence(model, Y), expected.llf_obs.sum(), 1e-7)
    assert_close(post.parts["season 4"].mean[:, 0], expected.seasonal.smoothed, 1e-7)

    future = {"regressors": X[-5:]} if "regressors" in ours else {}
    predicted = expected.get_forecast(5, exog=future.get("regressors"))
    y = vbs.forecast(model, post, 5, **future).y
    assert_close(y.mean[:, 0], predicted.predicted_mean, 1e-8)
    assert_close(np.hstack(y.interval(0.9)), predicted.conf_int(alpha=0.1), 1e-8)


def test_em_after_a_diffuse_start_against_the_published_fit_of_the_nile():
    """Durbin and Koopman (2012, section 2.10.3)."""
    y, noise = nile.load().data["volume"].to_numpy(), vbs.PointEstimate(1e4)
    for prior in ({}, {"m0": -5e4, "P0": 1e7}):
        post = vbs.smooth(vbs.Model(A=1, C=1, Q=noise, R=noise, diffuse=True, **prior), y, tol=1e-9)
        assert_close(post.Q.mean[0, 0, 0], 1469.1, 1e-4)
        assert_close(post.R.mean[0, 0, 0], 15099, 1e-4)


@pytest.mark.slow
def test_a_partly_diffuse_start_against_a_very_wide_prior():
    parts, y = cases.system(nx=3)
    y, wide = cases.with_gaps(y), parts | {"P0": parts["P0"] + np.diag([1e8, 0, 1e8])}
    post = vbs.smooth(cases.learning(parts)._with(diffuse=(0, 2)), y)
    expected = vbs.smooth(cases.learning(wide), y)
    for found, limit in zip(
        *((p.mean, p.cov, p.Q.mean, p.R.dof) for p in (post, expected)), strict=True
    ):
        assert_close(found, limit, 1e-4)


def test_a_state_that_y_does_not_identify_is_reported():
    twice = X.assign(law=2 * X["price"])
    ours, _, variances = MODELS["all parts"]
    own = ours | {"regressors": twice, "Q": np.diag(variances), "R": 0.7}
    post = vbs.smooth(vbs.structural(Y, **own), Y)
    assert post.status == vbs.Status.NOT_IDENTIFIED
    assert "cannot determine price, law." in post.diagnosis
    assert post.diagnosis in repr(post)
    once = vbs.smooth(vbs.structural(Y, **own | {"regressors": X[["price"]]}), Y)
    assert np.isnan(post.parts["law"].mean).all()
    assert_close(post.parts["level"].mean, once.parts["level"].mean, 1e-7)
    assert_close(post.parts["level"].cov, once.parts["level"].cov, 1e-7)


def test_seasons_leave_out_shared_frequencies():
    model = vbs.structural(Y, seasons=[(168, 8), 24, (6, 3)])
    assert [len(states) for _, states in model.parts] == [1, 3, 5, 7]
    assert len(model.m0) == 1 + 5 + 10 + 14


@pytest.mark.slow
def test_the_ar_part_and_a_drifting_coefficient_are_recovered():
    price = RNG.normal(size=1500)
    parts = {"ar": [0.8], "regressors": price, "drifting": True}
    truth = vbs.structural(price, **parts, Q=np.diag([1e-3, 1, 1e-2]), R=0.5)
    x, y = vbs.simulate(truth, 1500, jax.random.key(0))
    model = vbs.structural(y, **parts | {"ar": 1})
    post = vbs.smooth(model, y)
    assert post.converged
    assert abs(model.A[1, 1] - 0.8) < 0.06
    lower, upper = post.parts["regressor 0"].interval(0.9)
    assert 0.8 < np.mean((lower < x[:, 2:]) & (x[:, 2:] < upper)) < 0.98
    assert [ax.get_ylabel() for ax in vbs.plot.parts(post, y)] == ["level", "ar", "regressor 0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": 3}, "trend counts states"),
        ({"trend": 0}, "no part"),
        ({"seasons": [1]}, "2 steps or more"),
        ({"seasons": [(4, 3)]}, "at most 2 harmonics"),
        ({"seasons": [4, 4]}, "adds nothing"),
        ({"ar": [0.7, 0.4]}, "stationary"),
        ({"regressors": X[:5]}, r"shape \(80, k\)"),
        ({"regressors": X, "drifting": ["cost"]}, "drifting must list"),
        ({"regressors": X.rename(columns={"law": "level"})}, "same name"),
        ({"trend": 2, "Q": 1.0}, "one variance for each of"),
        ({"seasons": [7.5], "Q": vbs.Drifting(np.eye(2))}, "diagonal"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        vbs.structural(Y, **options)


@pytest.mark.slow
def test_a_zero_variance_beside_harmonics_against_statsmodels():
    rng = np.random.default_rng(0)
    y = np.cumsum(np.cumsum(0.02 * rng.normal(size=400))) + rng.normal(size=400)
    y += 3 * np.sin(np.arange(400) * np.pi / 6)
    Q = vbs.Blocks(0.0, vbs.Drifting(1.0, 1), 0.0)
    model = vbs.structural(y, trend=2, seasons=[(12, 1)], Q=Q, R=vbs.Drifting(1.0, 1))
    season = {
        "freq_seasonal": [{"period": 12, "harmonics": 1}],
        "stochastic_freq_seasonal": [False],
    }
    peer = UnobservedComponents(y, "strend", **season, use_exact_diffuse=True).fit(disp=False)
    assert_close(vbs.smooth(model, y).Q.mean[0, 1, 1], peer.params[1], 0.05)


@pytest.mark.slow
def test_skew_is_not_taken_for_outliers():
    rng = np.random.default_rng(0)
    means = []
    for y in rng.gamma(0.7, 10 / 0.7, (8, 400)):
        model = vbs.structural(y)
        means.append(vbs.forecast(model, vbs.smooth(model, y), 1).y.mean)
    assert_close(np.mean(means), 10, 0.1)  # three standard errors
    spiked = 10 + rng.normal(size=400) + 30 * (rng.random(400) < 0.05)
    model = vbs.structural(spiked)
    assert_close(vbs.forecast(model, vbs.smooth(model, spiked), 1).y.mean, 10, 0.03)


def test_skew_is_seen_behind_seasons_and_regressors_and_under_jit():
    rng = np.random.default_rng(0)
    offers = 1.0 * (rng.random(400) < 0.2)
    signal = np.arange(400) / 50 + np.resize([0, 0, 0, 20.0], 400) + 15 * offers

    def skewed(y):
        return vbs.structural(y, seasons=[4], regressors=offers).R._gaussian

    for noise, expected in [(rng.normal(size=400), 0), (rng.gamma(0.7, 2, 400), 1)]:
        assert skewed(signal + noise) == expected
    assert jax.jit(skewed)(signal + noise) == 1
