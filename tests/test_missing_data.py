import cases
import numpy as np
import pytest
from cases import assert_close, level

import jaxvbs as vbs

# Each noise model, with its count of sweeps.
NOISES = {
    "BetaBartlett": (lambda cov: vbs.BetaBartlett(cov, 0.9), 5),
    "PointEstimate": (vbs.PointEstimate, 5),
    "Drifting": (lambda cov: vbs.Drifting(cov, 0.9), None),
    "StudentT": (lambda cov: vbs.StudentT(vbs.Drifting(cov, 0.9, structure="scale")), 5),
}
each_noise = pytest.mark.parametrize(("noise", "iterations"), NOISES.values(), ids=NOISES)


@each_noise
@pytest.mark.slow
def test_padding_changes_nothing(noise, iterations):
    parts, y = cases.system(steps=5)
    model = cases.learning(parts, noise)
    short, long = (vbs.smooth(model, z, iterations=iterations) for z in (y, cases.padded(y, 30)))
    assert_close(long.mean[:5], short.mean, 1e-6)
    assert_close(long.cov[:5], short.cov, 1e-6)
    assert_close(long.Q.mean[:4], short.Q.mean, 1e-5)
    assert_close(long.R.mean[:5], short.R.mean, 1e-5)
    assert_close(long.log_likelihood, short.log_likelihood, 1e-6)


@each_noise
def test_the_observed_entry_of_a_partly_missing_row_counts(noise, iterations):
    parts, y = cases.system()
    y[10:20, 1] = np.nan
    noisier = y.copy()
    noisier[10:20, 0] += 3 * (-1) ** np.arange(10)
    model = cases.learning(parts, noise)
    before, after = (vbs.smooth(model, z, iterations=iterations) for z in (y, noisier))
    assert after.R.mean[15, 0, 0] > 1.5 * before.R.mean[15, 0, 0]
    assert np.abs(after.mean[15] - before.mean[15]).max() > 0.01


@each_noise
def test_no_measurement_at_all_gives_the_prior(noise, iterations):
    parts, y = cases.system()
    post = vbs.smooth(cases.learning(parts, noise), y * np.nan, iterations=iterations)
    assert_close(post.mean[1], parts["A"] @ parts["m0"])
    assert np.isfinite(post.R.mean).all()


@pytest.mark.parametrize("name", ["BetaBartlett", "Drifting"])
def test_a_long_gap_does_not_drag_the_noise_down(name):
    noise, iterations = NOISES[name]
    y = np.random.default_rng(0).normal(size=700)
    y[100:600] = np.nan
    post = vbs.smooth(level(0.01, noise(1.0)), y, iterations=iterations)
    assert np.isfinite(post.cov).all()
    assert 0.5 < post.R.mean[95:605].min() < post.R.mean[95:605].max() < np.inf
