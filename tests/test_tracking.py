"""The ready nonlinear models."""

import cases
import jax
import numpy as np
import pytest
import signals
from cases import assert_close, rmse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxvbs as vbs
from jaxvbs._models.dynamics import turn

T, PATH, Y = cases.track()
ANCHORS = np.array([[-150.0, -150, 30], [150, -150, 5], [150, 150, 30], [-150, 150, 5]])
RANGES = np.linalg.norm(np.c_[PATH, np.ones(200)][:, None] - ANCHORS, axis=2)
RANGES += 0.3 * np.random.default_rng(0).normal(size=RANGES.shape)


def from_ranges(y, anchors=ANCHORS, times=T, height=1.0):
    post = vbs.smooth(vbs.ranges(y, anchors, times=times, height=height), y)
    assert post.converged
    return post


@pytest.mark.slow
def test_a_blocked_range_is_set_aside_alone():
    y = RANGES.copy()
    y[60:66, 2] += 20
    post = from_ranges(y)
    assert post.R.outliers[60:66].tolist() == [[False, False, True, False]] * 6
    assert rmse(post.mean[:, ::2], PATH) < 0.15


@pytest.mark.slow
def test_one_range_in_each_row_is_enough():
    y = np.where(np.arange(200)[:, None] % 4 == np.arange(4), RANGES, np.nan)
    assert rmse(from_ranges(y).mean[:, ::2], PATH) < 0.35


@settings(max_examples=4)
@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-1e4, 1e4))
@pytest.mark.slow
def test_units_and_origins_do_not_matter(unit, time_unit, origin):
    unit, times = 10**unit, (T + 1e5 * origin) * 10**time_unit
    post = from_ranges(unit * RANGES, unit * (ANCHORS + origin), times, unit * (1 + origin))
    assert_close(post.mean[:, ::2] / unit - origin, from_ranges(RANGES).mean[:, ::2], 1e-5)


@pytest.mark.slow
def test_a_bearing_crosses_half_a_turn_in_float32():
    x, y, _, _ = signals.radar(0)
    assert np.ptp(y[:, 1]) > 6
    with jax.enable_x64(False):
        post = vbs.smooth(vbs.range_bearing(y), y)
    assert post.converged
    assert post.mean.dtype == np.float32
    assert rmse(post.mean[:, ::2], x[:, ::2]) < 3


@pytest.mark.parametrize("rate", [0, 1e-3, 0.08, 2])
def test_a_turn_against_the_matrix_exponential(rate):
    F = np.array([[0, 1, 0, 0], [0, 0, 0, -rate], [0, 0, 0, 1], [0, rate, 0, 0]])
    x = np.array([1.0, 2, 3, -4, rate])
    assert_close(turn(x, 0.7), np.append(expm(0.7 * F) @ x[:4], rate), 1e-12)


@pytest.mark.slow
def test_a_turn_is_found_and_goes_on_between_and_after_the_samples():
    def circle(t):
        return 30 * np.c_[np.cos(0.2 * t), np.sin(0.2 * t)]

    y = circle(T) + Y - PATH
    model = vbs.coordinated_turn(y, times=T)
    post = vbs.smooth(model, y)
    assert post.converged
    assert_close(post.mean[:, 4], 0.2, 0.05)
    times = np.array([T[50] + 0.3, T[-1] + 8])
    assert rmse(vbs.interpolate(model, y, post, times).mean[:, :4:2], circle(times)) < 1
    ahead = T[-1] + np.median(np.diff(T)) * np.arange(1, 9)
    assert rmse(vbs.forecast(model, post, 8).mean[:, :4:2], circle(ahead)) < 1
    even = np.arange(60.0)
    fixes = circle(even) + (Y - PATH)[:60]
    again = vbs.smooth(vbs.reuse(model, post, fixes, times=even), fixes)
    assert rmse(again.mean[:, :4:2], circle(even)) < 0.6


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vbs.ranges(RANGES, ANCHORS[:3, :2]), "must have 3 columns"),
        (lambda: vbs.ranges(RANGES, ANCHORS * [1, 1, 0]), "give the target's height"),
        (lambda: vbs.ranges(RANGES, ANCHORS[:, :2] * [1, 0]), "one line"),
        (lambda: vbs.range_bearing(np.c_[T, np.linspace(0, 359, 200)]), "in radians"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
