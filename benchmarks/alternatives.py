"""What a user would pick instead. Each gives one column's estimate and its deviation, if any."""

import likelihood_fit
import numpy as np
import pandas as pd
from scipy.interpolate import make_smoothing_spline
from scipy.ndimage import median_filter
from scipy.signal import savgol_filter
from whittaker_eilers import WhittakerSmoother

import jaxvbs as vbs

WINDOWS = (5, 11, 21, 51)


def maximum_likelihood(t, y):
    """Constant velocity with constant noise, the likelier of two starts."""
    unit, t = np.std(np.diff(y)), (t - t[0]) / np.median(np.diff(np.unique(t)))
    model = vbs.constant_velocity(y / unit, times=t, Q=np.eye(2), R=1.0)

    def covariances(p):
        return np.exp(p[0]) * np.eye(2), np.exp(p[1:, None])

    fits = [likelihood_fit.fit(y / unit, model, covariances, [q, -1.0]) for q in (-1.0, -7.0)]
    best = max(fits, key=lambda fit: fit.llf)
    return unit * best.smoothed_state[0], unit * np.sqrt(best.smoothed_state_cov[0, 0])


def spline(t, y):
    """With its penalty chosen by generalised cross-validation."""
    t = (t - t[0]) / np.median(np.diff(np.unique(t)))
    merged = pd.Series(y).groupby(t.round(2))  # it takes no repeated times
    means = merged.mean()
    return make_smoothing_spline(means.index, means, merged.size())(t), None


def running_median(t, y, window):
    return median_filter(y, window, mode="nearest"), None


def savitzky_golay(t, y, window):
    return savgol_filter(y, min(window, len(y)), 2), None


def whittaker(t, y):
    """Of second order, with its penalty chosen by the package's cross-validation."""
    t = (t - t[0]) / np.median(np.diff(np.unique(t)))
    merged = pd.Series(y).groupby(t.round(2))
    means = merged.mean()
    smoother = WhittakerSmoother(1.0, 2, len(means), x_input=means.index.tolist())
    best = smoother.smooth_optimal(means.tolist(), break_serial_correlation=True).get_optimal()
    return np.interp(t, means.index, best.get_smoothed()), None
