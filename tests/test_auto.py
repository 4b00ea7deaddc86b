"""The default must never destroy a signal, and must say what it did."""

import equinox as eqx
import numpy as np
import pandas as pd
import signals
from cases import assert_close, rmse

import jaxvbs as vbs

STEPS = 600
K = np.arange(STEPS)
NOISE = np.random.default_rng(0).normal(size=STEPS)
SLOW = 10 * np.sin(K / 40)


def smoothed(y, build=vbs.auto, **options):
    return vbs.smooth(build(y, **options), y)


def test_outliers_and_bursts_go_while_a_leap_stays():
    truth = SLOW + 40 * (K >= 300)
    y = truth + NOISE
    y[[50, 180, 520]] += [60, -25, 200]
    y[100:110] += 150
    y[400:412] += 80 * NOISE[:12]
    post = smoothed(y)
    assert np.abs(post.mean[:, 0] - truth).max() < 2.5
    assert post.R.outliers[np.array([50, 180, 520, 105])].all()


def test_a_square_wave_is_no_train_of_bursts():
    truth = 1.0 * (K // 10 % 2)
    assert rmse(smoothed(truth + 0.01 * NOISE).mean[:, 0], truth) < 0.01


def test_the_account_says_what_was_chosen_and_why():
    lasting = SLOW + signals.autoregressive(np.random.default_rng(0), 0.6, STEPS) / 2
    assert "that lasts" in repr(vbs.auto(lasting))
    assert "lasting:" in repr(vbs.auto(lasting))
    assert "lasting:" not in repr(vbs.auto(SLOW))
    assert "a velocity that decays" in repr(vbs.auto(np.cumsum(NOISE)))
    assert "so y is kept" in repr(vbs.auto(np.sin(K)))
    plain = repr(vbs.auto(SLOW + NOISE))
    assert "margin" in plain
    assert not any(words in plain for words in ("lasts", "decays", "kept"))


def test_the_summary_admits_what_cannot_be_seen():
    summary = vbs.smooth_table(pd.Series(np.sin(K), name="knee"), time=None).attrs["summary"]
    assert "just passes through knee" in summary
    assert "cannot be learned" in summary


def test_smoothness_moves_the_result_but_not_the_noise():
    posts = [smoothed(SLOW + NOISE, smoothness=s) for s in (0.5, 1.0, 3.0)]
    bends = [np.std(np.diff(post.mean[:, 0] - SLOW, 2)) for post in posts[:2]]
    assert bends[0] > 2 * bends[1]
    assert rmse(posts[2].mean[:, 0], SLOW + NOISE) > rmse(posts[1].mean[:, 0], SLOW + NOISE)
    assert_close(posts[2].R.mean, posts[1].R.mean)
    walk = np.cumsum(NOISE)
    assert rmse(smoothed(walk).mean[:, 0], walk) < 0.01
    assert rmse(smoothed(walk, smoothness=3.0).mean[:, 0], walk) > 0.2


def test_a_flattened_signal_is_called_a_poor_fit():
    y = np.sin(K / 10) + 0.01 * NOISE
    stiff = vbs.Model(A=1.0, C=1.0, m0=0.0, P0=1.0, Q=1e-10, R=vbs.Drifting(1.0))
    post = vbs.smooth(stiff, y)
    assert post.status == vbs.Status.POOR_FIT
    assert "poor fit" in repr(post)
    assert vbs.smooth(eqx.tree_at(lambda m: m.Q.cov, stiff, stiff.Q.cov * 1e8), y).converged
