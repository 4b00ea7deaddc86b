import cases
import jax
import numpy as np
import pandas as pd
import pytest
from cases import assert_close, padded, rmse
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxvbs as vbs

T, PATH, Y = cases.track()


def smoothed(y, times=T):
    return vbs.smooth(vbs.constant_velocity(y, times=times), y)


@pytest.mark.parametrize(
    ("order", "ready"),
    [(1, vbs.local_level), (2, vbs.constant_velocity), (3, vbs.constant_acceleration)],
)
def test_the_dynamics_against_van_loans_method(order, ready):
    model = ready([1.0, 3, 2], times=[0, 0.7, 0.7], Q=np.eye(order), R=1.0)
    F, noise = np.eye(order, k=1), np.diag(np.eye(order)[-1])
    blocks = expm(0.7 * np.block([[-F, noise], [0 * F, F.T]]))
    A = blocks[order:, order:].T
    assert_close(model.A, [A, np.eye(order)])
    assert_close(model.G @ model.G.mT, [A @ blocks[:order, order:], 0 * F])


@pytest.mark.slow
def test_the_defaults_come_close_to_known_noise():
    ratios = []
    for t, path, y in map(cases.track, range(8)):
        post = smoothed(y, t)
        best = vbs.smooth(vbs.constant_velocity(y, times=t, Q=0.01 * np.eye(4), R=np.eye(2)), y)
        assert post.converged
        assert post.whiteness > 0.01
        ratios.append(rmse(post.mean[:, ::2], path) / rmse(best.mean[:, ::2], path))
    assert np.mean(ratios) < 1.03


@pytest.mark.slow
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-4, 4), st.floats(-1e4, 1e4))
def test_units_and_origins_do_not_matter(x_unit, y_unit, time_unit, origin):
    units = 10.0 ** np.array([[x_unit, y_unit]])
    post = smoothed((Y + origin) * units, (T + origin) * 10**time_unit)
    assert_close(post.mean[:, ::2] / units - origin, smoothed(Y).mean[:, ::2], 1e-6)


@pytest.mark.slow
def test_padding_changes_nothing():
    short, long = smoothed(Y[:6], T[:6]), smoothed(padded(Y[:6]), padded(T[:6]))
    assert_close(long.mean[:6], short.mean, 1e-6)
    assert_close(long.R.mean[:6], short.R.mean, 1e-4)


@pytest.mark.slow
def test_dates_count_in_seconds():
    dated = pd.DataFrame(Y, index=pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(T, "s"))
    assert_close(smoothed(dated, None).mean, smoothed(Y).mean, 1e-6)


@pytest.mark.slow
def test_a_jump_in_the_noise_is_recovered():
    R = smoothed(PATH + np.repeat([1, 5], 100)[:, None] * (Y - PATH)).R.mean[:, 0, 0]
    assert 0.6 < np.median(R[:40]) < 2
    assert 14 < np.median(R[150:]) < 36


@pytest.mark.parametrize(
    "line",
    [np.zeros(200), np.full(200, 7.0), 2 * T, np.maximum(T - 100, 0)],
    ids=["zero", "constant", "line", "still, then moving"],
)
def test_noise_free_data_is_kept(line):
    y = np.stack([line, line + 1], axis=1)
    post = smoothed(y)
    assert post.converged
    assert_close(post.mean[:, ::2], y, 0.01)


def test_a_constant_stretch_does_not_spoil_the_rest():
    y = Y.copy()
    y[:100] = y[100]
    post = smoothed(y)
    assert post.converged
    assert rmse(post.mean[110:, ::2], PATH[110:]) < 0.7


def test_a_short_series_with_gaps():
    y = np.array([[np.nan, 1, 2, np.nan, 4, 5]] * 2).T
    assert_close(smoothed(y, np.arange(6.0)).mean[:, 0], np.arange(6), 0.01)


@pytest.mark.parametrize("t", [[0, 0.1, 1, 5, 5.2, 6], [0, 1, 1, 5, 5.2, 6]])
def test_uneven_or_repeated_times_give_the_line(t):
    y = 2 * np.array([t, t]).T
    model = vbs.constant_velocity(y, times=t)
    states = vbs.interpolate(model, y, vbs.smooth(model, y), np.arange(6))
    assert_close(states.mean[:, 0], 2 * np.arange(6), 1e-3)


def test_autocorrelated_errors_fail_the_check_of_the_fit():
    errors = pd.DataFrame(Y - PATH).rolling(5, min_periods=1).mean().to_numpy()
    post = smoothed(PATH + errors + 0.1 * (Y - PATH)[::-1])
    assert post.whiteness < 0.01
    assert "too narrow" in repr(post)


def test_float32_warns_of_map_coordinates():
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="float32 loses.*origin"):
        vbs.constant_velocity(Y + 5e6, Q=np.eye(4), R=np.eye(2))
