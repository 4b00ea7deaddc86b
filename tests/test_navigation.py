"""Nonlinear models as navigation engineers write them."""

import jax
import jax.numpy as jnp
import navigation
import numpy as np
import oracles
import pytest
from cases import assert_close
from navigation import KINDS, cost, extended_smoother, rms_error, simulate, wrapped

import jaxvbs as vbs
from jaxvbs._core.smoother.track_loss import worst_stretch

ROBOT = navigation.robot(landmarks=2, steps=160)


def as_logged(run, **changes):
    """With odometry in every row, and no place for a landmark that is out of sight."""
    is_hidden = np.isnan(run.y[:, :2, None])
    assert is_hidden.any()
    return ROBOT.model(run, A_inputs=run.u, C_inputs=np.where(is_hidden, np.nan, run.c), **changes)


def diagonal(deviations, **options):
    return vbs.Drifting(np.diag(np.square(deviations)), structure="diagonal", **options)


IN_DEGREES = pytest.param(lambda degrees: degrees % 360, 360, marks=pytest.mark.slow)


@pytest.mark.parametrize(("wrap", "turn"), [(wrapped, 2 * np.pi), IN_DEGREES])
def test_a_heading_about_the_jump_is_as_with_no_wrap(wrap, turn):
    rng, unit = np.random.default_rng(0), turn / (2 * np.pi)
    at_jump = np.pi if turn < 7 else 0.0
    unwrapped = at_jump + unit * (0.1 * np.sin(np.arange(60) / 5) + 0.1 * rng.normal(size=60))
    parts = {"m0": at_jump, "P0": unit**2, "Q": 1e-3 * unit**2, "R": 1e-2 * unit**2}
    model = vbs.Model(A=wrap, C=1.0, angles=[0] * (turn < 7), **parts)
    post = vbs.smooth(model, wrap(unwrapped))
    arrays = {name: np.full((1, 1), value) for name, value in parts.items()}
    arrays |= {"m0": np.array([at_jump]), "A": np.eye(1), "C": np.eye(1)}
    mean, cov, *_ = oracles.dense(unwrapped[:, None], **arrays)
    assert post.converged
    assert_close(post.mean, wrap(mean), 1e-7)
    assert_close(post.cov, oracles.marginals(cov), 1e-7)
    assert_close(vbs.moments(model, wrap(unwrapped), post).filtered.mean[-1], post.mean[-1], 1e-7)
    assert_close(vbs.forecast(model, post, 2).y.mean[-1], post.mean[-1], 1e-7)


@pytest.mark.slow
def test_a_robot_in_circles_with_noise_in_its_own_frame():
    run = simulate(ROBOT, 1)
    assert np.abs(np.diff(run.x[:, 2])).max() > 6
    model = as_logged(run)
    post = vbs.smooth(model, run.y)
    assert post.converged
    assert post.diagnosis == ""
    assert np.abs(post.mean[:, 2]).max() <= np.pi
    assert cost(ROBOT, run, post.mean) < cost(ROBOT, run, extended_smoother(ROBOT, run))
    assert rms_error(ROBOT, run, post.mean) < 1.1 * rms_error(
        ROBOT, run, extended_smoother(ROBOT, run)
    )

    early = vbs.smooth(model, run.y, max_iterations=2)
    assert early.status == vbs.Status.OUT_OF_SWEEPS
    assert "still moves by" in early.diagnosis


def test_a_measured_value_must_not_depend_on_an_absent_input():
    run = simulate(ROBOT, 1)
    row = np.isnan(run.y).any(axis=1).argmax()
    with pytest.raises(ValueError, match=f"C_inputs holds NaN in row {row}, and a value of y"):
        vbs.smooth(as_logged(run), np.nan_to_num(run.y))


def test_a_continuous_model_takes_an_input_for_each_step():
    u, y = np.random.default_rng(0).normal(size=(2, 20))
    parts = {"F": -0.5, "C": 1.0, "m0": 0.0, "P0": 1.0, "Q": 1.0, "R": 1.0}
    posts = [vbs.smooth(vbs.continuous(**parts, inputs=given), y) for given in (u, u[:-1])]
    assert_close(posts[0].mean, posts[1].mean)
    with pytest.raises(TypeError, match="L must be a matrix"):
        vbs.continuous(**parts, L=jnp.cos)


def test_a_gain_that_is_a_function_simulates_filters_and_is_saved(tmp_path):
    def gain(x, u):
        return u * jnp.ones_like(x)

    u, y = np.random.default_rng(0).uniform(0.5, 2, size=(2, 12))
    parts = {"A": 0.9, "C": 1.0, "m0": 0.0, "P0": 1.0, "Q": 1.0, "R": 1.0}
    vbs.save(tmp_path / "model", vbs.Model(**parts, G=gain, A_inputs=u))
    models = vbs.load(tmp_path / "model", G=gain), vbs.Model(**parts, G=u[:-1, None, None])
    assert_close(*(vbs.simulate(model, 12, jax.random.key(0))[0] for model in models))
    filters = map(vbs.Filter, models)
    assert_close(*(jax.lax.scan(live.step, live.init(), y)[1].mean for live in filters))


@pytest.mark.slow
def test_a_table_converges_to_a_cost_below_the_extended_smoothers():
    battery = KINDS["a table"]
    for run in (simulate(battery, seed) for seed in range(4)):
        post = vbs.smooth(battery.model(run), run.y)
        assert post.converged
        assert cost(battery, run, post.mean) < cost(battery, run, extended_smoother(battery, run))


@pytest.mark.slow
def test_a_wrong_branch_is_a_poor_fit():
    pendulum = KINDS["a pendulum"]
    lost, kept = (simulate(pendulum, seed) for seed in (6, 7))
    post = vbs.smooth(pendulum.model(lost), lost.y)
    assert rms_error(pendulum, lost, post.mean) > 1
    assert post.status == vbs.Status.POOR_FIT
    assert "misses y[0] in rows" in repr(post)
    assert vbs.smooth(pendulum.model(kept), kept.y).converged


def test_what_counts_as_a_lost_track():
    white, seen = np.random.default_rng(0).normal(size=(400, 6)), np.ones((400, 6), bool)
    swell = np.zeros((400, 6))
    swell[200:260] = 3 * np.sin(np.arange(60) / 6)[:, None]
    outliers = np.where(np.arange(400)[:, None] % 97 == 0, 50, white)
    half_of_the_sensors = white + swell * (np.arange(6) < 3)
    for z in (white, 3 * white, outliers, half_of_the_sensors):
        assert not worst_stretch(z, seen).is_lost
    stretch = worst_stretch(white + swell, seen)
    assert stretch.is_lost
    assert_close(stretch.rows, [200, 260], 0.05)


@pytest.mark.slow
def test_a_shaken_accelerometer_is_no_poor_fit():
    imu = KINDS["attitude"]._replace(r=[0.02] * 6)
    run = simulate(imu, 0)
    shaking = 3 * np.sin(np.outer(np.arange(300), [0.2, 0.3, 0.25]))
    y = run.y + np.pad(shaking, [(0, 0), (0, 3)])
    for is_used in ([True] * 6, [True] * 3 + [False] * 3):
        post = vbs.smooth(imu.model(run, R=diagonal([1.0] * 6)), np.where(is_used, y, np.nan))
        assert post.converged
        up, true_up = (jax.vmap(imu.C)(path, run.c)[:, :3] for path in (post.mean, run.x))
        assert np.linalg.norm(up - true_up, axis=1).mean() / 9.81 < 0.1


@pytest.mark.slow
def test_the_slope_through_a_gain_a_wrap_and_absent_inputs():
    run = simulate(ROBOT, 1)

    def loss(size):
        model = as_logged(run, G=lambda x, u: size * navigation.body_frame(x, u))
        return (vbs.smooth(model, run.y, tol=1e-11).mean[:, :2] ** 2).mean()

    both = jax.jit(jax.value_and_grad(loss))
    assert_close(both(1.0)[1], oracles.central_difference(lambda h: both(1 + h)[0]), 1e-4)


def test_a_variance_that_runs_away_is_named():
    y = np.random.default_rng(0).normal(size=(200, 2)) * [1, 1e-5]
    model = vbs.Model(A=0.0, C=[[0.0], [0]], m0=0.0, P0=1.0, Q=1.0, R=diagonal([1.0, 1]))
    diagnosis = vbs.smooth(model, y, tol=0, max_iterations=12).diagnosis
    assert diagnosis.startswith("R[1, 1] ran away")
    assert "R[0, 0]" not in diagnosis


def test_a_long_call_shows_a_clock(capsys):
    model = vbs.Model(A=1.0, C=1.0, m0=0.0, P0=1.0, Q=1.0, R=1.0)
    vbs.smooth(model, np.ones(5))
    assert not capsys.readouterr().err
    vbs.smooth(model, np.ones(5), progress=True)
    assert "smoothing…" in capsys.readouterr().err
