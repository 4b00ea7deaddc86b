"""The learned update draws no motion that did not happen."""

import jax
import motionless
import numpy as np
import pytest

import jaxvbs as vbs

pytestmark = pytest.mark.slow

SEEDS = range(3)


def smoothed(y, **options):
    return np.asarray(vbs.smooth(vbs.auto(y, **options), y).mean[:, ::2])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_stop_under_wandering_fixes_adds_little_distance(seed):
    path = smoothed(motionless.walk_with_a_stop(seed))
    assert motionless.length(path[motionless.STOP]) < 56


@pytest.mark.parametrize("seed", SEEDS)
def test_rough_fixes_do_not_drag_precise_ones(seed):
    times, y, accuracy, x = motionless.argos_and_gps(seed)
    errors = np.linalg.norm(smoothed(y, times=times, accuracy=accuracy) - x, axis=1)
    assert np.sqrt(np.mean(errors[accuracy == 30] ** 2)) < 100


@pytest.mark.parametrize("solar", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_false_zeros_in_a_daily_total_are_removed(seed, solar):
    y, x = motionless.daily_total(seed, solar=solar)
    assert np.abs(smoothed(y)[:, 0] - x).max() < 0.5


@jax.jit
def filtered(live, y):
    return jax.lax.scan(live.step, live.init(), y)[1]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_live_filter_notices_noise_that_returns(seed):
    y, x = motionless.noise_returns(seed)
    estimate, soon_after = filtered(vbs.Filter(1), y[:, None]), slice(3350, 3450)
    error = np.sqrt(np.mean((estimate.mean[soon_after, 0] - x[soon_after]) ** 2))
    assert error < 0.08  # the noise is 0.1
    assert error / 2 < np.median(estimate.std[soon_after, 0]) < 0.1
