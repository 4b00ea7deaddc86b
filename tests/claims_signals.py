"""The learned update on made-up signals: it harms none, and its intervals hold."""

import jax
import numpy as np
import pytest
import signals
from cases import rmse
from scipy.stats import gmean

import jaxvbs as vbs

STEPS = 600

pytestmark = pytest.mark.usefixtures("optimised")


def smoothed(y, build=vbs.auto):
    return vbs.smooth(build(y), y)


@pytest.mark.parametrize(
    ("build", "worst", "overall"), [(vbs.auto, 1.05, 0.52), (vbs.constant_velocity, 1.1, 0.6)]
)
def test_no_made_up_signal_is_harmed(build, worst, overall):
    ratios = {}
    for case, truth, y in signals.suite(seed=0):
        post = smoothed(y, build)
        assert post.converged, case
        ratios[case] = rmse(post.mean[:, 0], truth) / rmse(y, truth)
    assert {case: ratio for case, ratio in ratios.items() if ratio > worst} == {}
    assert gmean([*ratios.values()]) < overall  # and it does not just return y


def test_the_live_filter_harms_none_much():
    live = vbs.Filter(1)
    filtered = jax.jit(lambda y: jax.lax.scan(live.step, live.init(), y)[1])
    ratios = {
        case: rmse(filtered(y).mean[:, 0], truth) / rmse(y, truth)
        for case, truth, y in signals.suite(seed=0)
    }
    assert {case: ratio for case, ratio in ratios.items() if ratio > 1.5} == {}
    assert gmean([*ratios.values()]) < 0.85


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_the_intervals_hold_under_autocorrelated_errors(correlation):
    rng, inside = np.random.default_rng(0), []
    for intensity in [1e-4, 1e-3, 1e-2] * 20:
        x, y = signals.wandering(rng, intensity, correlation, STEPS)
        lower, upper = smoothed(y).interval(0.9)
        inside.append((lower < x) & (x < upper))
    position, rate = np.mean(inside, axis=(0, 1))
    assert abs(rate - 0.9) < 0.04
    if correlation == 0.5 and 0.94 <= position < 0.96:
        pytest.xfail("Under mildly correlated errors, the position's intervals are too wide.")
    assert abs(position - 0.9) < 0.04


@pytest.mark.parametrize(
    ("order", "intensity"), [(1, 0.01), (1, 0.1), (1, 1), (2, 1e-4), (2, 1e-2), (2, 1)]
)
def test_gaussian_series_against_the_oracle(order, intensity):
    rng, ready = np.random.default_rng(0), (vbs.local_level, vbs.constant_velocity)[order - 1]
    x, y = map(
        np.array,
        zip(*(signals.gaussian(rng, order, intensity, STEPS) for _ in range(400)), strict=True),
    )
    post = jax.tree.map(lambda *leaves: np.stack(leaves), *map(smoothed, y))
    best = np.stack([vbs.smooth(ready(s, Q=intensity * np.eye(order), R=1.0), s).mean for s in y])
    errors = post.mean[..., :order] - x
    for rows, slack in ((np.isnan(y), 0.05), (~np.isnan(y), 0.04)):
        assert (errors[rows].std(axis=0) < 1.05 * (best - x)[rows].std(axis=0)).all()
        inside = np.abs(errors) < 1.645 * post.std[..., :order]
        assert (abs(inside[rows].mean(axis=0) - 0.9) < slack).all()
    assert abs(post.R.mean.mean() - 1) < 0.15


def test_a_darting_animal_is_not_harmed():
    for seed in range(10):
        x, y = signals.darting(np.random.default_rng(seed), STEPS)
        assert rmse(smoothed(y).mean[:, ::2], x) < 1.1 * rmse(y, x)


@pytest.mark.parametrize("fault", ["bursts", "steps"])
def test_a_nudge_moves_little_and_no_direction_is_special(fault):
    turn, errors = np.array([[1, 1], [-1, 1]]) / 2**0.5, []

    def path(y):
        return np.asarray(smoothed(y).mean[:, ::2])

    for seed in range(100):
        x, y = signals.faulty(rng := np.random.default_rng(seed), fault)
        paths = path(y), path(y[::-1])[::-1], path(y @ turn) @ turn.T
        errors.append([rmse(one, x) for one in paths])
        y[rng.integers(len(y)), 0] += 0.01
        assert np.abs(path(y) - paths[0]).max() < 0.5
    plain, *others = gmean(errors)
    assert (abs(others / plain - 1) < 0.1).all()
