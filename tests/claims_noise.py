"""The learned noise, its intervals and the evidence, against simulations and statsmodels."""

import calibration
import jax
import numpy as np
import pytest
from cases import ar1, assert_close, covered, runs
from sampling import FALSE_ALARM, STANDARD_ERRORS, assert_mean, assert_share
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxvbs as vbs

pytestmark = pytest.mark.usefixtures("optimised")
CONSTANT = vbs.Drifting(1.0, 1)
HEAVY = vbs.StudentT(CONSTANT, 4)


def diagonal(variances, discount=1):
    return vbs.Drifting(np.diag(variances), discount, structure="diagonal")


def heavy_tailed(phi):
    return ar1(phi, CONSTANT, HEAVY)


def test_heavy_tails_do_not_bias_q():
    x, y = runs(ar1(0.8, 0.3, vbs.StudentT(1.0, 4)), 10_000, 24)
    post = vbs.smooth_batch(heavy_tailed(0.8), y)
    assert_mean("Q over the truth", post.Q.mean.mean(axis=1) / 0.3, 1, 1)
    assert_mean("R over the truth", post.R.mean.mean(axis=1), 1, 1)
    assert_share("coverage of the states", covered(post, x).mean(axis=1), 0.895, 0.905)

    # Near its peak the log evidence is a parabola, whose curvature gives the standard error.
    phi = np.arange(0.74, 0.87, 0.02)
    evidences = [vbs.log_evidence(heavy_tailed(value), y[0]) for value in phi]
    quadratic, linear, _ = np.polyfit(phi, evidences, 2)
    peak = -linear / (2 * quadratic)
    assert abs(peak - 0.8) < STANDARD_ERRORS / np.sqrt(-2 * quadratic)


def test_the_intervals_of_fit_hold_under_heavy_tails():
    _, y = runs(ar1(0.8, 0.3, vbs.StudentT(1.0, 4)), 300, 200)
    fits = [vbs.fit(heavy_tailed, 0.7, series) for series in y]
    assert all(fitted.converged for fitted in fits)
    errors = np.array([(fitted.params - 0.8) / fitted.std for fitted in fits])
    assert_share("coverage of φ", np.abs(errors) < 1.645, 0.9, 0.9)


def test_a_slow_sensor_counts_its_own_values():
    def model(R):
        return vbs.Model(A=0.8, C=[[1], [1]], m0=0, P0=1, Q=0.3, R=R)

    _, y = runs(model(np.diag([1.0, 9])), 10_000, 200)
    y[:, np.arange(10_000) % 50 > 0, 1] = np.nan
    R = jax.tree.map(lambda x: x[:, :1], vbs.smooth_batch(model(diagonal([1.0, 1])), y).R)
    assert 150 < R.entry_dof[..., 1].mean() < 210
    assert_share("coverage of R", covered(R, np.array([1, 9]))[:, 0], 0.9, 0.9)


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
    lower, upper = first.Q.interval(1 - FALSE_ALARM)
    assert ((lower[0] < np.diag(Q)) & (np.diag(Q) < upper[0])).all()
    for post in others:
        assert_close(np.diag(post.Q.mean[0]) / np.diag(first.Q.mean[0]), 1, 1e-4)


@pytest.mark.parametrize(
    ("kind", "count", "least"),
    [("scalar", 7000, 0.999), ("heavy", 3000, 0.999), ("both heavy", 1000, 0.995)],
)
def test_small_random_models_converge_with_finite_gradients(kind, count, least):
    assert_share("converged, with a finite gradient", calibration.sound_fits(kind, count), least)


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
    is_right = calibration.choices(100) == np.arange(3)
    assert_share("right for constant, drifting, heavy", is_right, np.array([0.92, 0.99, 0.98]))


def test_shared_noise_from_short_series():
    y = runs(ar1(1.0, 1.0, 1.0), 10, 200 * 200)[1].reshape(200, 200, 10)
    model = ar1(1.0, CONSTANT, CONSTANT)
    posts = [vbs.smooth_batch(model, batch, share=("Q", "R")) for batch in y]
    for name in "QR":
        noises = (getattr(post, name) for post in posts)
        shared = jax.tree.map(lambda *leaves: np.stack(leaves)[:, 0], *noises)
        errors = shared.mean[:, 0] - 1
        assert_mean(f"bias of {name}", errors, 0, 0)
        assert_mean(f"mean absolute error of {name}", np.abs(errors), most=0.065)
        assert_share(f"coverage of {name}", covered(shared, 1)[:, 0], 0.9, 0.9)


@pytest.mark.parametrize("name", calibration.MODELS)
def test_calibration_with_gaps_and_mixed_rates(name):
    states, Q, R = calibration.coverages(name)
    case = calibration.MODELS[name]
    assert_share("coverage of the states", states, 0.88, 0.9)
    assert_share("coverage of Q", Q, case.coverage_of_Q, case.coverage_of_Q)
    assert_share("coverage of R", R, case.coverage_of_R, case.coverage_of_R)
