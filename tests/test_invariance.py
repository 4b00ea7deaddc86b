"""Padding, empty rows, the clock's origin and all units change no result, in either precision."""

import cases
import jax
import numpy as np
import pandas as pd
import pytest
from cases import assert_close, padded
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvbs as vbs

ROWS, COUNT = 200, 120
T, _, Y = cases.track(steps=COUNT)
Y = Y[:, :1] + 12 * (np.arange(COUNT) == 40)[:, None] + 25 * (np.arange(COUNT) > 80)[:, None]
WANTED = np.array([T[7], (T[50] + T[51]) / 2, T[-1] + 2])
FIXED = vbs.local_level, vbs.constant_velocity, vbs.damped_velocity, vbs.constant_acceleration
BUILDERS = vbs.auto, *(pytest.param(build, marks=pytest.mark.slow) for build in FIXED)


class Change:
    """The same series in other units, on another clock, and among empty rows."""

    def __init__(self, seed=None, y_unit=0.0, time_unit=0.0, shift=0.0):
        self.y_unit, self.time_unit, self.shift = 10**y_unit, 10**time_unit, shift
        rng = np.random.default_rng(seed)
        empty = [] if seed is None else rng.uniform(T[0], T[-1], rng.integers(1, ROWS - COUNT))
        times = np.append(T, empty)
        order = np.argsort(times)
        self.rows = np.argsort(order)[:COUNT]
        self.times = padded(self.clock(times[order]))
        self.y = padded(padded(Y, len(times))[order] * self.y_unit)

    def clock(self, times):
        return (times + self.shift) * self.time_unit


changes = st.builds(
    Change, st.integers(0, 999), st.floats(-3, 3), st.floats(-3, 5), st.floats(-2e9, 2e9)
)


FLOAT32 = pytest.param((False, 1e-2), marks=pytest.mark.slow)


@pytest.fixture(params=[(True, 1e-3), FLOAT32], ids=["float64", "float32"], scope="module")
def tol(request):
    with jax.enable_x64(request.param[0]):
        yield request.param[1]


def answers(build, change):
    """What the smoother and its queries say of the position, in the first units."""
    model = build(change.y, times=change.times)
    post = vbs.smooth(model, change.y)
    assert post.converged
    rows, asked = change.rows, [vbs.forecast(model, post, 3)]
    if build is vbs.auto:  # the others take the same path, and each would compile it again
        # The count of times stays the same, and so does the program.
        wanted = np.resize(WANTED, len(WANTED) + np.isnan(change.times).sum())
        between = vbs.interpolate(model, change.y, post, change.clock(wanted))
        asked.append(jax.tree.map(lambda leaf: np.asarray(leaf)[: len(WANTED)], between))
        path = vbs.sample(model, post, jax.random.key(0), 500)[:, rows[9], 0]
        assert_close(path.std(), post.std[rows[9], 0], 0.15)
    lengths = [
        np.asarray(post.mean)[rows, 0] - Y[:, 0] * change.y_unit,
        post.std[rows, 0],
        post.R.mean[rows, 0, 0] ** 0.5,
        *(part[:, 0] for states in asked for part in (states.mean, states.std)),
    ]
    return [post.whiteness + 1, *(np.asarray(length) / change.y_unit for length in lengths)]


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.slow
def test_ready_models_and_queries(build, tol, request):
    expected = answers(build, Change())
    if build is vbs.constant_acceleration and not jax.config.jax_enable_x64:
        # The leap widens the acceleration's variance ten million times: all that float32 holds.
        tol = 2e-2
        reason = "See docs/limits.md: in some units the states near the leap are lost."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))

    @settings(max_examples=6)
    @given(changes)
    def check(change):
        for actual, wanted in zip(answers(build, change), expected, strict=True):
            assert_close(actual, wanted, tol)

    check()


def test_tables(tol):
    def table(change):
        return vbs.smooth_table(pd.DataFrame({"t": times(change), "x": change.y[:, 0]}))

    def times(change):
        """A table leaves out rows without a time, so these repeat the last one."""
        return pd.Series(change.times).ffill()

    expected = table(Change())[:COUNT]

    @settings(max_examples=4)
    @given(changes)
    def check(change):
        actual = table(change).iloc[change.rows] / change.y_unit
        for name in ("x", "x_std", "x_noise_std"):
            assert_close(actual[name], expected[name], tol)
        assert_close(actual["x_rate"] * change.time_unit, expected["x_rate"], tol)

    check()


@pytest.mark.slow
def test_batches_and_tuning(tol):
    both = Change(), Change(1, 2.0, 4.0, 1.7e9)
    models = [
        vbs.local_level(
            c.y, times=c.times, Q=c.y_unit**2 / c.time_unit, R=vbs.Drifting(c.y_unit**2)
        )
        for c in both
    ]
    post = vbs.smooth_batch(models, np.stack([change.y for change in both]))
    assert_close(post.mean[1, both[1].rows] / 100, post.mean[0, :COUNT], tol)

    def discount(model, change):
        options = {"learn": lambda m: m.R.discount, "steps": 3, "iterations": 3, "block": 1}
        return vbs.tune(model, change.y, **options).model.R.discount

    first, second = map(discount, models, both)
    assert first != models[0].R.discount
    assert_close(second, first, tol)


def test_epoch_seconds_survive_float32_and_transformations():
    y, times = Y[:, 0], 1.7e9 + np.arange(COUNT)
    with jax.enable_x64(False):
        model, plain = (
            vbs.constant_velocity(y, times=t, Q=np.eye(2), R=1.0) for t in (times, None)
        )
        post = vbs.smooth(model, y)
        expected = vbs.forecast(plain, post, 3).mean
        assert_close(jax.jit(lambda m: vbs.forecast(m, post, 3).mean)(model), expected, 1e-5)
        moved = jax.device_put(model)
        assert_close(vbs.interpolate(moved, y, post, times[-1:] + 3).mean, expected[2:], 1e-5)
        assert moved.times.tolist() == times.tolist()


@pytest.mark.parametrize(("days", "unit"), [(1, 1), (1, 1e-5), (30, 1e-2), (365, 1)])
@pytest.mark.slow
def test_constant_acceleration_on_dates_in_float32(days, unit):
    dates = pd.date_range("2000-01-01", periods=ROWS, freq=f"{days}D")
    y, results = padded(Y) * unit, []
    with jax.enable_x64(False):
        for times in (dates, days * np.arange(ROWS)):
            post = vbs.smooth(model := vbs.constant_acceleration(y, times=times), y)
            assert post.converged
            future = vbs.forecast(model, post, 3)
            results.append([post.mean[:COUNT, 0], post.std[:COUNT, 0], future.std[:, 0]])
    for *both, tol in zip(*results, (1e-3, 1e-2, 1e-2), strict=True):
        assert_close(*both, tol)


def test_a_forecast_under_a_drifting_q_ignores_padding():
    def future(y, times):
        model = vbs.local_level(y, times=times, Q=vbs.Drifting(1.0, 0.8), R=1.0)
        post = vbs.smooth(model, y, iterations=3)
        return vbs.forecast(model, post, 1).cov, vbs.interpolate(model, y, post, WANTED[2:]).cov

    assert_close(future(padded(Y), padded(T)), future(Y, T), 1e-6)
