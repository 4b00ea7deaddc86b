"""The default must never destroy a signal, and must say what it did."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import signals
from cases import assert_close, padded, rmse

import jaxvbs as vbs
from jaxvbs._models.learned import one_shape

STEPS = 600
K = np.arange(STEPS)
NOISE = np.random.default_rng(0).normal(size=STEPS)
SLOW = 10 * np.sin(K / 40)
Y = SLOW + NOISE

pytestmark = pytest.mark.usefixtures("optimised")


def smoothed(y, build=vbs.auto, **options):
    return vbs.smooth(build(y, **options), y)


def summary(**columns):
    table = pd.DataFrame(columns)
    return vbs.smooth_table(table.assign(t=table.index)).attrs["summary"]


@pytest.mark.slow
def test_outliers_and_bursts_go_while_a_leap_stays():
    truth = SLOW + 40 * (K >= 300)
    y = truth + NOISE
    y[[50, 180, 520]] += [60, -25, 200]
    y[100:110] += 150
    y[400:412] += 80 * NOISE[:12]
    post = smoothed(y)
    assert np.abs(post.mean[:, 0] - truth).max() < 2.5
    assert post.R.outliers[np.array([50, 180, 520, 105])].all()


@pytest.mark.slow
def test_a_square_wave_is_no_train_of_bursts():
    truth = 1.0 * (K // 10 % 2)
    assert rmse(smoothed(truth + 0.01 * NOISE).mean[:, 0], truth) < 0.01


def test_a_meter_keeps_its_spells_of_zero_and_loses_its_glitches():
    truth = np.full(STEPS, 800.0)
    for start, length in [(60, 8), (200, 15), (330, 25), (470, 40)]:
        truth[start : start + length] = 0
    y = truth + 10 * NOISE * (truth > 0)
    y[[30, 150, 280, 420, 560]] = [0, 3000, 0, 1600, 200]
    assert np.abs(smoothed(y).mean[:, 0] - truth).max() < 30


def test_a_constant_series_has_no_outlier():
    post = smoothed(np.full(STEPS, 7.0))
    assert not post.R.outliers.any()
    assert_close(post.mean, np.tile([7.0, 0], (STEPS, 1)))


@pytest.mark.slow
def test_a_very_long_gap_changes_nothing_far_from_it():
    plain, paused = (smoothed(Y, times=K + gap * (K >= 300)) for gap in (0, 1e5))
    far = np.abs(K - 300) > 100
    assert abs(np.median(paused.std[far, 0] / plain.std[far, 0]) - 1) < 0.1
    assert rmse(paused.mean[far, 0], plain.mean[far, 0]) < 0.05


def test_it_reads_the_y_that_is_smoothed():
    held = np.where(K % 4, Y, np.nan)
    other = vbs.smooth(vbs.auto(1e3 * NOISE + 5), held)
    assert_close(other.mean, smoothed(held).mean)
    assert_close(other.R.mean, smoothed(held).R.mean)


def test_the_sign_of_y_does_not_matter():
    y = Y + 30 * (K % 97 == 0)
    assert_close(smoothed(-y).mean, -smoothed(y).mean)


@pytest.mark.parametrize("rows", [1, 2, 3, 5])
def test_a_few_rows_stay_near_their_values(rows):
    y = padded(np.array([1.0, 2.1, 2.9, 4.2, 5.0])[:rows], STEPS)
    post = smoothed(y)
    assert post.converged
    assert np.abs(post.mean[:rows, 0] - y[:rows]).max() < 0.3


@pytest.mark.slow
def test_a_coloured_error_is_found_and_told():
    lasting = SLOW + signals.autoregressive(np.random.default_rng(0), 0.6, STEPS) / 2
    (error,) = smoothed(lasting).lasting.errors
    assert_close(error.std, [0.5], 0.25)
    assert_close(error.timescale, [-1 / np.log(0.6)], 0.5)
    assert "that lasts" in summary(x=lasting)
    assert "lasting:" not in repr(smoothed(Y))
    assert "a smooth path; no coloured noise" in summary(x=Y)
    assert "a rough path" in summary(x=np.cumsum(NOISE))


def test_the_summary_admits_what_cannot_be_seen():
    clean = summary(knee=np.sin(K))
    assert "just passes through knee" in clean
    assert "cannot be learned" in clean
    assert "can be trusted" not in summary(x=Y)


@pytest.mark.slow
def test_the_summary_sets_a_stated_accuracy_beside_its_own():
    text = summary(x=SLOW + 0.2 * NOISE, accuracy=np.full(STEPS, 10.0))
    assert "stated as 10; the result's deviation is 0." in text
    assert "too narrow if the stated accuracy" in text


@pytest.mark.slow
def test_a_long_series_is_judged_by_the_size_of_the_effect():
    k = np.arange(20_000)
    y = np.sin(k / 50) + 0.3 * np.random.default_rng(0).normal(size=len(k))
    assert "they allow for the noise" in summary(x=y)
    post = smoothed(y, vbs.constant_velocity)
    assert post.whiteness < 0.01
    assert "nearly white" in repr(post)


def test_smoothness_moves_the_result_but_not_the_noise():
    posts = [smoothed(Y, smoothness=s) for s in (0.5, 1.0, 3.0)]
    bends = [np.std(np.diff(post.mean[:, 0] - SLOW, 2)) for post in posts[:2]]
    assert bends[0] > 2 * bends[1]
    assert rmse(posts[2].mean[:, 0], Y) > rmse(posts[1].mean[:, 0], Y)
    assert_close(posts[2].R.mean, posts[1].R.mean)
    walk = np.cumsum(NOISE)
    assert rmse(smoothed(walk).mean[:, 0], walk) < 0.01
    assert rmse(smoothed(walk, smoothness=3.0).mean[:, 0], walk) > 0.2


def test_the_discount_sets_how_fast_r_may_change():
    y, model = SLOW + NOISE * np.where(K < 300, 0.3, 3), vbs.auto(Y)
    steady = eqx.tree_at(lambda m: m.R.noise.discount, model, 0 * model.R.discount + 1)
    drifting, constant = (vbs.smooth(m, y).R.mean[:, 0, 0] for m in (model, steady))
    # Across a hundredfold change R is off by up to a factor of three, as docs/limits.md says.
    assert 1 / 3 < drifting[:200].mean() / 0.09 < 3
    assert 1 / 3 < drifting[400:].mean() / 9 < 3
    assert np.ptp(constant) < 1e-6
    assert "discounts 0.99 and 1" in repr(steady)


@pytest.mark.slow
def test_an_edited_model_runs_the_papers_iteration_and_says_so():
    model = vbs.auto(Y)
    pinned = eqx.tree_at(lambda m: (m.m0, m.P0), model, (model.m0 * 0 + 0.5, model.P0 * 1e-12))
    assert "learned update:" in repr(model)
    assert "Drifting" in repr(pinned)
    assert_close(vbs.smooth(pinned, Y).mean[0], [0.5, 0.5], 1e-3)
    assert jax.jit(vbs.smooth)(pinned, Y).status == vbs.Status.INVALID_INPUT


@pytest.mark.slow
def test_tuning_lowers_the_discount_of_a_noise_that_changes_often():
    y = SLOW + NOISE * np.where(K // 40 % 2, 0.3, 3)
    start = eqx.tree_at(lambda m: m.R.noise.discount, vbs.auto(y), np.array(0.995))
    assert vbs.tune(start, y, steps=5, block=1).model.R.discount < 0.99


@pytest.mark.slow
def test_the_commands_one_shape_changes_nothing():
    y, accuracy = np.where(K % 7, Y, np.nan)[:, None], 1.0 + K % 3
    model = vbs.auto(y, times=K**1.1, accuracy=accuracy)
    post, expected = one_shape.smooth(model, y), vbs.smooth(model, y)
    for part in (lambda p: p.mean, lambda p: p.cov, lambda p: p.R.mean):
        assert_close(part(post), part(expected), 1e-7)


@pytest.mark.slow
def test_a_flattened_signal_is_called_a_poor_fit():
    y = np.sin(K / 10) + 0.01 * NOISE
    stiff = vbs.Model(A=1.0, C=1.0, m0=0.0, P0=1.0, Q=1e-10, R=vbs.Drifting(1.0))
    post = vbs.smooth(stiff, y)
    assert post.status == vbs.Status.POOR_FIT
    assert "poor fit" in repr(post)
    assert vbs.smooth(eqx.tree_at(lambda m: m.Q.cov, stiff, stiff.Q.cov * 1e8), y).converged
