"""How far the intervals of a fit can be trusted, from what can be checked without the truth.

The verdict is the summary's line on the intervals, which docs/auto.md explains to users. No check
can see a slow error of the sensor, so even the best verdict says so.
"""

import enum
from collections.abc import Hashable
from typing import NamedTuple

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


class Doubt(enum.Enum):
    """A reason to doubt a fit's intervals. Its value is the summary's phrase about them."""

    POOR_FIT = "do not trust them: the fit misses the data by far more than the last value would"
    NOT_CONVERGED = "do not trust them: the noise estimates did not converge"
    PASSES_THROUGH = (
        "do not trust them: the fit just passes through {columns}, and cannot see the error"
    )
    UNSEEN_ERROR = (
        "too narrow if the stated accuracy is in the unit of the values: far less noise shows"
    )
    AUTOCORRELATED = "too narrow, do not trust them: the residuals are autocorrelated, not white"
    FEW_ROWS = "rough: there are too few rows to check the fit"
    OTHER_SMOOTHNESS = "rough: they hold for the smoothness that was learned"
    LASTING_ERRORS = (
        "rough: the errors last from row to row, and some may have been taken for motion"
    )
    NONE = "they allow for the noise that shows in the data; a slow error would not show"

    @property
    def is_grave(self) -> bool:
        """Whether the fit fails its own checks. Otherwise its intervals are at worst rough."""
        return self not in (
            Doubt.FEW_ROWS,
            Doubt.OTHER_SMOOTHNESS,
            Doubt.LASTING_ERRORS,
            Doubt.NONE,
        )


class Verdict(NamedTuple):
    """The gravest doubt about a fit's intervals, and the columns that its phrase names, if any."""

    doubt: Doubt
    columns: str = ""

    def __str__(self) -> str:
        return self.doubt.value.format(columns=self.columns)


def verdict(track: Track) -> Verdict:
    """Return the gravest finding on the fit's intervals."""
    posterior = track.posterior
    if posterior.status == Status.POOR_FIT:
        return Verdict(Doubt.POOR_FIT)
    if not posterior.converged:
        return Verdict(Doubt.NOT_CONVERGED)
    names = ", ".join(map(str, _columns_passed_through(track)))
    if names:
        return Verdict(Doubt.PASSES_THROUGH, names)
    if _shows_less_noise_than_stated(track):
        return Verdict(Doubt.UNSEEN_ERROR)
    if _has_autocorrelated_residuals(track):
        return Verdict(Doubt.AUTOCORRELATED)
    measured_count = np.count_nonzero(~np.isnan(track.series.y).all(axis=1))
    if measured_count < FEW_STEPS:
        return Verdict(Doubt.FEW_ROWS)
    if track.smoothness != 1:
        return Verdict(Doubt.OTHER_SMOOTHNESS)
    if track.coloured is not None and np.any(track.coloured.std):
        return Verdict(Doubt.LASTING_ERRORS)
    return Verdict(Doubt.NONE)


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
