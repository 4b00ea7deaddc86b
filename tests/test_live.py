"""The live filter, and `jaxvbs filter`."""

import io
import subprocess
import sys

import cases
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from cases import assert_close, rmse

import jaxvbs as vbs
from jaxvbs._cli import runtime
from jaxvbs._cli.main import main

PARTS, Y = cases.system()
Y = cases.with_gaps(Y)
T, PATH, TRACK = cases.track()


@jax.jit
def scanned(live, y, **named):
    def step(state, row):
        return live.step(state, row[0], **row[1])

    return jax.lax.scan(step, live.init(), (y, named))[1]


def test_against_statsmodels():
    found = scanned(vbs.Filter(vbs.Model(**PARTS)), Y)
    expected = oracles.statsmodels_smoother(Y, **PARTS)
    assert_close(found.mean, expected.filtered_state.T)
    assert_close(found.cov, expected.filtered_state_cov.T)


def test_a_lag_against_smoothing_each_prefix():
    found = scanned(vbs.Filter(vbs.Model(**PARTS), lag=3), Y)
    for k in range(1, len(Y)):
        mean, joint, _ = oracles.dense(Y[: k + 1], **PARTS)
        j = max(k - 3, 0)
        assert_close(found.mean[k], mean[j])
        assert_close(found.cov[k], joint[j, j])


def test_uneven_times_and_a_lasting_error_against_the_smoother():
    known = {"Q": 0.01 * np.eye(2), "R": 1.0, "lasting": vbs.LastingError(0.5, 3.0)}
    model = vbs.constant_velocity(TRACK[:, 0], times=T, **known)
    found, post = scanned(vbs.Filter(model), TRACK[:, 0], time=T), vbs.smooth(model, TRACK[:, 0])
    assert_close(found.mean[-1], post.mean[-1])
    assert_close(found.cov[-1], post.cov[-1], 1e-7)


@pytest.mark.slow
def test_functions_with_inputs_against_one_extended_pass():
    u = np.cos(np.arange(30))
    functions = {"A": lambda x, u: jnp.sin(x) + u, "C": lambda x, u: x + u * jnp.tanh(x)}
    model = vbs.Model(**PARTS | functions, A_inputs=u[1:], C_inputs=u / 2)
    found = scanned(vbs.Filter(model), Y, A_inputs=u, C_inputs=u / 2)
    assert_close(found.mean[-1], vbs.smooth(model, Y, iterations=1).mean[-1])
    beyond = scanned(vbs.Filter(model), cases.padded(Y, 31))  # with the model's own inputs
    assert_close(beyond.mean[:30], found.mean)
    assert beyond.status[30] == vbs.Status.INVALID_INPUT


def test_no_parameter_in_any_unit_with_outliers_and_gaps():
    y = TRACK.copy()
    y[[20, 80, 150]] += 40  # it follows the first, as the sensor has shown none before
    y[100:104, 0] = np.nan
    found = scanned(vbs.Filter(2), y, time=T)
    assert rmse(found.mean[40:, ::2], PATH[40:]) < 0.8
    assert found.outliers[np.array([80, 150])].all()
    assert 0.5 < found.R[-1, 0, 0] < 1.6
    other = scanned(vbs.Filter(2), 1e4 * y + 7, time=60 * T + 1.7e9)
    assert_close((other.mean[:, ::2] - 7) / 1e4, found.mean[:, ::2], 1e-6)


def test_it_follows_a_leap():
    leap = 500 * (np.arange(200)[:, None] >= 100)
    found = scanned(vbs.Filter(2), TRACK + leap, time=T)
    assert rmse(found.mean[100:, ::2], PATH[100:] + 500) < 0.9


def test_it_follows_a_target_that_sets_off_after_a_long_rest():
    path = np.maximum(T[:, None] - T[150], 0) ** 2 * np.array([[1, -2]])
    assert rmse(scanned(vbs.Filter(2), path + TRACK - PATH, time=T).mean[150:, ::2], path[150:]) < 2


def test_it_recovers_from_a_sensor_that_sticks():
    k, live = np.arange(400), vbs.Filter(1)
    truth = 10 * np.sin(k / 80)
    for first in (0, 50):
        y = truth + np.random.default_rng(0).normal(size=400)
        y[first : first + 150] = y[first]
        found = scanned(live, y)
        assert rmse(found.mean[first + 250 :, 0], truth[first + 250 :]) < 0.6
        assert (found.std[first + 250 :, 0] > 0.2).all()


def test_a_glitch_in_the_first_row_is_remembered():
    y = 20 + 0.1 * np.random.default_rng(0).normal(size=500)
    y[[0, 200, 400]] = 3000
    found = scanned(vbs.Filter(1), y)
    assert np.abs(found.mean[5:, 0] - 20).max() < 0.5
    assert found.outliers[np.array([200, 400])].all()


def test_the_model_of_auto_gets_the_same_filter_with_a_prior():
    found = scanned(vbs.Filter(vbs.auto(TRACK, times=T)), TRACK, time=T)
    assert_close(found.mean, scanned(vbs.Filter(2), TRACK, time=T).mean)
    assert np.isfinite(found.std).all()


def test_a_history_gives_the_state_and_the_noise():
    model = vbs.constant_velocity(cases.padded(TRACK[:150]), times=cases.padded(T[:150]))
    post = vbs.smooth(model, cases.padded(TRACK[:150]))
    found = scanned(vbs.Filter(model, history=post), TRACK[150:], time=T[150:])
    assert_close(found.R[0], post.R.mean[-1])
    assert rmse(found.mean[:10, ::2], PATH[150:160]) < 1


@pytest.mark.slow
def test_many_targets_and_a_gradient():
    def loss(discount, y):
        model = cases.level(vbs.Drifting(0.1, discount), vbs.StudentT(vbs.Drifting(1.0)))
        return jnp.sum(scanned(vbs.Filter(model), y).mean ** 2)

    both = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 1)))
    expected = oracles.central_difference(lambda h: both(0.9 + h, Y)[0])
    assert_close(both(0.9, Y)[1], expected, 1e-5)
    assert_close(both(0.9, Y[:, ::-1])[0], both(0.9, Y)[0][::-1])


def test_a_bad_row_is_refused_and_costs_nothing():
    live = vbs.Filter(2)
    state = live.init()
    for k in range(5):
        state, _ = live.step(state, TRACK[k], time=T[k])
    for y, time in [([np.inf, 0], T[5]), (TRACK[5], T[3])]:
        after, estimate = live.step(state, y, time=time)
        assert estimate.status == vbs.Status.INVALID_INPUT
        assert np.isnan(estimate.mean).all()
        assert (after == state).all()
    with pytest.raises(ValueError, match="one row"):
        live.step(state, TRACK[:3])
    with pytest.raises(TypeError, match="cannot learn Q as BetaBartlett"):
        vbs.Filter(cases.learning(PARTS, vbs.BetaBartlett))


@pytest.mark.slow
def test_the_command_with_a_lag_and_a_bad_row(monkeypatch, capfd):
    table = pd.DataFrame({"t": T, "x": TRACK[:, 0], "y": TRACK[:, 1], "note": "007"})
    lines = table.to_csv(index=False).splitlines(keepends=True)
    lines.insert(50, "49.5,oops,1,a\n")
    monkeypatch.setattr(runtime, "start_jax", lambda: None)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("".join(lines).encode())))
    assert main(["filter", "--columns", "x", "y", "--lag", "10"]) == 1
    printed = capfd.readouterr()
    result = pd.read_csv(io.StringIO(printed.out), dtype={"note": str})
    assert "Row 51, column 'x'" in printed.err
    assert_close(result["t"], T)
    assert (result["note"] == "007").all()
    lagged = scanned(vbs.Filter(2, lag=10), TRACK, time=T).mean[10:, ::2]
    assert_close(result[["x", "y"]][:190], lagged, 1e-6)
    assert rmse(result[["x", "y"]][190:], PATH[190:]) < 0.7


def test_the_command_answers_each_row_before_the_next_comes():
    words = [sys.executable, "-m", "jaxvbs", "filter"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(words, text=True, bufsize=1, **pipes) as process:
        process.stdin.write("time,x\n2024-01-01 12:00:00,5\n")
        assert process.stdout.readline().startswith("time,x,x_std")
        assert process.stdout.readline().startswith("2024-01-01 12:00:00,5")
        process.stdin.write("2024-01-01 12:00:02,7\n")
        _, x, _, rate, *_ = process.stdout.readline().split(",")
        assert_close([float(x), float(rate)], [7, 1], 0.01)
        process.communicate()
    assert process.returncode == 0


def test_a_filter_that_is_a_constant_maps_and_differentiates():
    live = vbs.Filter(vbs.Model(**PARTS))
    y = np.nan_to_num(Y)

    def last(y):
        return jax.lax.scan(live.step, live.init(), y)[1].mean[-1, 0]

    def expected(y):
        return oracles.statsmodels_smoother(y, **PARTS).filtered_state[0, -1]

    assert_close(jax.vmap(last)(np.stack([y, -y])), [expected(y), expected(-y)])
    assert_close(jax.grad(last)(y).sum(), expected(y + 1) - expected(y))
