"""The learned noise, its intervals and the evidence, against simulations and statsmodels."""

import calibration
import jax
import numpy as np
import pytest
from cases import ar1, assert_close, coverage, runs
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxvbs as vbs

pytestmark = pytest.mark.usefixtures("optimised")
CONSTANT = vbs.Drifting(1.0, 1)
HEAVY = vbs.StudentT(CONSTANT, 4)


def diagonal(variances, discount=1):
    return vbs.Drifting(np.diag(variances), discount, structure="diagonal")


def test_heavy_tails_do_not_bias_q():
    x, y = runs(ar1(0.8, 0.3, vbs.StudentT(1.0, 4)), 10_000, 8)
    post = vbs.smooth_batch(ar1(0.8, CONSTANT, HEAVY), y)
    assert_close(post.Q.mean.mean(), 0.3, 0.04)
    assert_close(post.R.mean.mean(), 1, 0.04)
    assert abs(coverage(post, x) - 0.9) < 0.01
    phi = np.arange(0.7, 0.95, 0.02)
    evidences = [vbs.log_evidence(ar1(A, CONSTANT, HEAVY), y[0]) for A in phi]
    assert abs(phi[np.argmax(evidences)] - 0.8) < 0.03


def test_the_intervals_of_fit_hold_under_heavy_tails():
    _, y = runs(ar1(0.8, 0.3, vbs.StudentT(1.0, 4)), 300, 200)
    fits = [vbs.fit(lambda phi: ar1(phi, CONSTANT, HEAVY), 0.7, one) for one in y]
    assert all(found.converged for found in fits)
    assert 0.85 <= np.mean([abs(f.params - 0.8) < 1.645 * f.std for f in fits]) <= 0.95


def test_a_slow_sensor_counts_its_own_values():
    def model(R):
        return vbs.Model(A=0.8, C=[[1], [1]], m0=0, P0=1, Q=0.3, R=R)

    _, y = runs(model(np.diag([1.0, 9])), 10_000, 200)
    y[:, np.arange(10_000) % 50 > 0, 1] = np.nan
    R = jax.tree.map(lambda x: x[:, :1], vbs.smooth_batch(model(diagonal([1.0, 1])), y).R)
    assert 150 < R.entry_dof[..., 1].mean() < 210
    assert (abs(coverage(R, np.array([1, 9])) - 0.9) < 0.05).all()


def test_a_trend_and_a_season_against_statsmodels():
    y = co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()
    peer = UnobservedComponents(y, "lltrend", seasonal=12)
    best = peer.fit(disp=False, method="nm", maxiter=2000)
    parts = {"A": peer["transition"], "G": peer["selection"], "C": peer["design"]}
    for units in ([1.0, 1, 1], [1e-6, 1e3, 1]):
        model = vbs.Model(
            **parts, m0=np.zeros(13), P0=1e6 * np.eye(13), Q=diagonal(units), R=CONSTANT
        )
        post = vbs.smooth(model, y)
        assert post.converged
        assert peer.loglike(np.append(post.R.mean[0], np.diag(post.Q.mean[0]))) > best.llf - 2


def test_coefficients_of_very_different_sizes():
    X, Q = np.random.default_rng(0).normal(size=(500, 1, 2)) * [1, 1000], np.diag([0.19, 1e-8])

    def model(Q, R):
        return vbs.Model(A=np.eye(2), C=X, m0=[0, 0], P0=np.eye(2), Q=Q, R=R)

    y = runs(model(Q, 1.0), 500, 1)[1][0]
    first, *others = (
        vbs.smooth(model(diagonal(q), CONSTANT), y) for q in ([1.0, 1], [1e-6, 1e2], [1e4, 1e-12])
    )
    assert_close(np.diag(first.Q.mean[0]) / np.diag(Q), 1, 0.5)
    for post in others:
        assert_close(np.diag(post.Q.mean[0]) / np.diag(first.Q.mean[0]), 1, 1e-4)


@pytest.mark.parametrize(("kind", "count"), [("scalar", 7000), ("heavy", 3000)])
def test_small_random_models_converge_with_finite_gradients(kind, count):
    assert calibration.sound_fits(kind, count) >= 0.999


def test_the_result_is_continuous_on_a_flat_ridge():
    y, ends = runs(ar1(0.8, 0.3, 1.0), 300, 1)[1].repeat(201, 0), (0.2, 0.6)
    for _ in range(2):  # the steepest step of the first pass, 200 times finer
        phi = np.linspace(*ends, 201)
        post = vbs.smooth_batch(jax.vmap(lambda A: ar1(A, CONSTANT, CONSTANT))(phi), y)
        assert post.converged.all()
        steps = np.abs(np.diff(np.log(post.R.mean[:, 0, 0, 0])))
        ends = phi[steps.argmax() :][:2]
    assert steps.max() < 0.005


def test_the_evidence_picks_the_kind_of_noise():
    assert (np.diag(calibration.choices(100)) >= 0.85).all()


def test_shared_noise_from_short_series():
    y = runs(ar1(1.0, 1.0, 1.0), 10, 200 * 200)[1].reshape(200, 200, 10)
    posts = [vbs.smooth_batch(ar1(1.0, CONSTANT, CONSTANT), one, share=("Q", "R")) for one in y]
    for name in "QR":
        found = jax.tree.map(lambda *x: np.stack(x)[:, 0], *(getattr(post, name) for post in posts))
        assert np.mean(np.abs(found.mean - 1) < 0.15) > 0.9
        assert 0.85 <= coverage(found, 1) <= 0.95


@pytest.mark.parametrize("name", calibration.MODELS)
def test_calibration_with_gaps_and_mixed_rates(name):
    states, Q, R = calibration.coverages(name)
    assert (abs(states - 0.9) < 0.03).all()
    for held, (least, most) in zip((Q, R), calibration.MODELS[name].expected, strict=True):
        assert ((least <= held) & (held <= most)).all()
