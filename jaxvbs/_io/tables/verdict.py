"""How far the intervals of a fit can be trusted, from what can be checked without the truth.

The verdict is the summary's line on the intervals, which docs/auto.md explains to users. No check
can see a slow error of the sensor, so even the best verdict says so.
"""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Float

from ..._core import Status
from ..._core.smoother.posterior import NOTABLE
from .track import Track

FEW_STEPS = 30
"""With fewer measurements than this, the checks have too little power to mean much."""

BARELY_MOVED = 0.03
"""A fit passes through the data if it moves them by less than this share of their second
differences. Both are medians of absolute values."""

UNSEEN_ERROR = 3
"""A stated accuracy of over this many times the learned noise speaks of an error that is unseen."""

STANDARD_ERRORS = 3
"""An autocorrelation of n signs must pass `NOTABLE` by this many standard errors, of 1 / √n."""


def verdict(track: Track) -> str:
    """Return the gravest finding on the fit's intervals, as a phrase about them.

    `Digest.troubled` reads the wording: "do not trust" and "too narrow" mark a bad verdict.
    """
    posterior = track.posterior
    if posterior.status == Status.POOR_FIT:
        return "do not trust them: the fit misses the data by far more than the last value would"
    if not posterior.converged:
        return "do not trust them: the noise estimates did not converge"
    names = ", ".join(map(str, _columns_passed_through(track)))
    if names:
        return f"do not trust them: the fit just passes through {names}, and cannot see the error"
    if _shows_less_noise_than_stated(track):
        return (
            "too narrow if the stated accuracy is in the unit of the values: far less noise shows"
        )
    if _has_autocorrelated_residuals(track):
        return "too narrow, do not trust them: the residuals are autocorrelated, not white"
    measured_count = np.count_nonzero(~np.isnan(track.series.y).all(axis=1))
    if measured_count < FEW_STEPS:
        return "rough: there are too few rows to check the fit"
    if track.smoothness != 1:
        return "rough: they hold for the smoothness that was learned"
    if track.coloured is not None and np.any(track.coloured.std):
        return "rough: the errors last from row to row, and some may have been taken for motion"
    return "they allow for the noise that shows in the data; a slow error would not show"


def stated_accuracy(track: Track) -> Float[np.ndarray, " columns"]:
    """Return each column's median stated accuracy, or NaN. A confidence states none."""
    series = track.series
    medians = np.full(len(series.names), np.nan)
    if series.accuracy is None or series.signal.likelihood is not None:
        return medians
    for i, accuracy in enumerate(np.broadcast_to(series.accuracy, series.y.shape).T):
        known = accuracy[~np.isnan(accuracy)]
        if len(known):
            medians[i] = np.median(known)
    return medians


def _columns_passed_through(track: Track) -> list[Hashable]:
    """Return the names of the columns in which no noise could be told from the motion."""
    names = []
    for name, y, smoothed in zip(track.series.names, track.series.y.T, track.mean.T, strict=True):
        is_measured = ~np.isnan(y)
        moves = np.abs(y - smoothed)[is_measured]
        bends = np.abs(np.diff(y[is_measured], n=2))
        if len(bends) and np.median(moves) <= BARELY_MOVED * np.median(bends):
            names.append(name)
    return names


def _shows_less_noise_than_stated(track: Track) -> bool:
    stated = stated_accuracy(track)
    if not (stated > 0).any():
        return False
    return bool((stated > UNSEEN_ERROR * np.median(track.noise_std, axis=0)).any())


def _has_autocorrelated_residuals(track: Track) -> bool:
    """Whether what the fit leaves of y is autocorrelated, both significantly and notably.

    For the paper's method that is the posterior's own test of the prediction errors. The learned
    update is trained for the smoother, and need not whiten those. So its smoothed residuals are
    tested instead, without the coloured noise and the outliers, by their signs at a lag of one.
    """
    posterior = track.posterior
    if track.coloured is None or posterior.lasting is None:
        return posterior._autocorrelated
    lasting_errors = np.asarray(posterior.lasting.mean)[: len(track.mean)]
    residuals = track.series.y - track.mean - lasting_errors
    for column in residuals[~track.outliers].T:
        signs = np.sign(column[~np.isnan(column)])
        if len(signs) <= FEW_STEPS:
            continue
        autocorrelation = np.mean(signs[1:] * signs[:-1])
        if autocorrelation > NOTABLE + STANDARD_ERRORS / len(signs) ** 0.5:
            return True
    return False
