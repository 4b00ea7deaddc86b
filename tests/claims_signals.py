"""The learned update on made-up signals: it harms none, and its intervals hold."""

import jax
import numpy as np
import pytest
import signals
from cases import covered, rmse
from sampling import assert_mean, assert_share

import jaxvbs as vbs

STEPS = 600

pytestmark = pytest.mark.usefixtures("optimised")


def smoothed(y, build=vbs.auto):
    return vbs.smooth(build(y), y)


@pytest.mark.parametrize(
    ("build", "worst", "overall"), [(vbs.auto, 1.05, 0.38), (vbs.constant_velocity, 1.1, 0.47)]
)
def test_no_made_up_signal_is_harmed(build, worst, overall):
    ratios = {}
    for case, truth, y in signals.suite(seed=0):
        post = smoothed(y, build)
        assert post.converged, case
        ratios[case] = rmse(post.mean[:, 0], truth) / rmse(y, truth)
    assert {case: ratio for case, ratio in ratios.items() if ratio > worst} == {}
    assert_mean("log of the RMSE over y's", np.log([*ratios.values()]), most=np.log(overall))


def test_the_live_filter_harms_none_much():
    live = vbs.Filter(1)
    filtered = jax.jit(lambda y: jax.lax.scan(live.step, live.init(), y)[1])
    ratios = {
        case: rmse(filtered(y).mean[:, 0], truth) / rmse(y, truth)
        for case, truth, y in signals.suite(seed=0)
    }
    assert {case: ratio for case, ratio in ratios.items() if ratio > 1.5} == {}
    assert_mean("log of the RMSE over y's", np.log([*ratios.values()]), most=np.log(0.78))


@pytest.mark.parametrize(("correlation", "least", "most"), [(0.5, 0.9, 0.95), (0.9, 0.89, 0.9)])
def test_the_intervals_hold_under_autocorrelated_errors(correlation, least, most):
    """At a correlation of 0.5 the position's intervals are too wide, as docs/accuracy.md says."""
    rng, by_run = np.random.default_rng(0), []
    for intensity in [1e-4, 1e-3, 1e-2] * 20:
        x, y = signals.wandering(rng, intensity, correlation, STEPS)
        by_run.append(covered(smoothed(y), x).mean(axis=0))
    assert_share("coverage of the position and the velocity", by_run, least, most)


@pytest.mark.parametrize(
    ("order", "intensity", "excess", "least", "most"),
    [
        (1, 0.01, 0.036, 0.85, 0.9),
        (1, 0.1, 0.012, 0.9, 0.92),
        (1, 1, 0.010, 0.88, 0.92),
        (2, 1e-4, 0.014, 0.88, 0.9),
        (2, 1e-2, 0.009, 0.9, 0.905),
        (2, 1, 0.005, 0.885, 0.925),
    ],
)
def test_gaussian_series_against_the_oracle(order, intensity, excess, least, most):
    rng, ready = np.random.default_rng(0), (vbs.local_level, vbs.constant_velocity)[order - 1]
    x, y = map(
        np.array,
        zip(*(signals.gaussian(rng, order, intensity, STEPS) for _ in range(400)), strict=True),
    )
    post = jax.tree.map(lambda *leaves: np.stack(leaves), *map(smoothed, y))
    best = np.stack([vbs.smooth(ready(s, Q=intensity * np.eye(order), R=1.0), s).mean for s in y])
    errors = post.mean[..., :order] - x
    is_inside = np.abs(errors) < 1.645 * post.std[..., :order]
    in_gap = np.isnan(y[0])
    assert_share("coverage", is_inside[:, ~in_gap].mean(axis=1), least, most)
    assert_share("coverage in gaps", is_inside[:, in_gap].mean(axis=1), least, most)
    for rows in (np.isnan(y), ~np.isnan(y)):
        assert (errors[rows].std(axis=0) < 1.05 * (best - x)[rows].std(axis=0)).all()
    ours, oracles = ((error**2).mean(axis=1) for error in (errors, best - x))
    lost = (ours - oracles) / oracles.mean(axis=0)
    assert_mean("squared error above the oracle's", lost, most=(1 + excess) ** 2 - 1)
    assert_mean("R", post.R.mean.mean(axis=1), 0.98, 1.04)


def test_a_darting_animal_is_not_harmed():
    for seed in range(10):
        x, y = signals.darting(np.random.default_rng(seed), STEPS)
        assert rmse(smoothed(y).mean[:, ::2], x) < 1.1 * rmse(y, x)


@pytest.mark.parametrize(
    ("fault", "worst_move", "cost_of_turning"), [("bursts", 0.035, 1.04), ("steps", 0.31, 1.08)]
)
def test_a_nudge_moves_little_and_no_direction_is_special(fault, worst_move, cost_of_turning):
    turn, nudge = np.array([[1, 1], [-1, 1]]) / 2**0.5, 0.01
    errors, moves = [], []

    def path(y):
        return np.asarray(smoothed(y).mean[:, ::2])

    for seed in range(100):
        rng = np.random.default_rng(seed)
        x, y = signals.faulty(rng, fault)
        paths = path(y), path(y[::-1])[::-1], path(y @ turn) @ turn.T
        errors.append([rmse(estimate, x) for estimate in paths])
        y[rng.integers(len(y)), 0] += nudge
        moves.append(np.abs(path(y) - paths[0]).max())
    assert max(moves) < 0.5  # a rate alone would let one track move by any amount
    assert_mean("the largest move", moves, most=0.003)
    # The docs give the worst of 200 other tracks, which a new one exceeds once in 201 times.
    assert_share("moves above the docs' worst", np.array(moves) > worst_move, most=1 / 201)
    as_given, reversed_in_time, turned = np.log(errors).T
    assert_mean("log of the RMSE, reversed less as given", reversed_in_time - as_given, 0, 0)
    assert_mean("the same, turned", turned - as_given, 0, np.log(cost_of_turning))
