"""`auto` on made-up signals: it harms none, and its intervals hold."""

import numpy as np
import pytest
import signals
from cases import rmse

import jaxvbs as vbs

STEPS = 600

pytestmark = pytest.mark.usefixtures("optimised")


def smoothed(y, build=vbs.auto):
    return vbs.smooth(build(y), y)


@pytest.mark.parametrize("build", [vbs.auto, vbs.constant_velocity])
def test_no_made_up_signal_is_harmed(build):
    ratios = {}
    for case, truth, y in signals.suite(seed=0):
        post = smoothed(y, build)
        assert post.converged, case
        ratios[case] = rmse(post.mean[:, 0], truth) / rmse(y, truth)
    assert {case: ratio for case, ratio in ratios.items() if ratio > 1.1} == {}
    assert np.exp(np.log([*ratios.values()]).mean()) < 0.6  # and it does not just return y


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_the_intervals_hold_under_autocorrelated_errors(correlation):
    rng, inside = np.random.default_rng(0), []
    for intensity in [1e-4, 1e-3, 1e-2] * 20:
        x, y = signals.wandering(rng, intensity, correlation, STEPS)
        lower, upper = smoothed(y).interval(0.9)
        inside.append((lower < x) & (x < upper))
    assert (abs(np.mean(inside, axis=(0, 1)) - 0.9) < 0.04).all()
