"""How far the intervals of a fit can be trusted, from what can be checked without the truth."""

from collections.abc import Iterator

import numpy as np

from ..._core import Status
from ..._core.smoother.posterior import NOTABLE
from .track import Track

FEW_STEPS = 30

BARELY = 0.03
"""A fit passes through the data if it moves them by less than this share of their bends."""

UNDERSTATED = 3
"""A stated accuracy so many times the noise that was found speaks of an error that is unseen."""


def verdict(track: Track) -> str:
    post = track.fit.posterior
    if post.status == Status.POOR_FIT:
        return "do not trust them: the fit misses the data by far more than the last value would"
    if not post.converged:
        return "do not trust them: the noise estimates did not converge"
    if kept := ", ".join(map(str, _passed_through(track))):
        return f"do not trust them: the fit just passes through {kept}, and cannot see the error"
    stated = stated_accuracy(track)
    if (stated > 0).any() and (stated > UNDERSTATED * np.median(track.noise_std, axis=0)).any():
        return (
            "too narrow if the stated accuracy is in the unit of the values: far less noise shows"
        )
    if _leaves_a_pattern(track):
        return "too narrow, do not trust them: the residuals are autocorrelated, not white"
    if np.count_nonzero(~np.isnan(track.series.y).all(axis=1)) < FEW_STEPS:
        return "rough: there are too few rows to check the fit"
    if track.smoothness != 1:
        return "rough: they hold for the smoothness that was learned"
    if track.coloured is not None and np.any(track.coloured.std):
        return "rough: the errors last from row to row, and some may have been taken for motion"
    return "they allow for the noise that shows in the data; a slow error would not show"


def stated_accuracy(track: Track) -> np.ndarray:
    """Each column's median, or NaN."""
    series, medians = track.series, np.full(len(track.series.names), np.nan)
    if series.accuracy is not None and series.signal.likelihood is None:
        for i, column in enumerate(np.broadcast_to(series.accuracy, series.y.shape).T):
            medians[i] = np.median(known) if len(known := column[~np.isnan(column)]) else np.nan
    return medians


def _leaves_a_pattern(track: Track) -> bool:
    post = track.fit.posterior
    if track.coloured is None or post.lasting is None:
        return post._autocorrelated
    # The learned noise is trained for the smoother, and need not whiten the prediction errors.
    left = track.series.y - track.mean - np.asarray(post.lasting.mean)[: len(track.mean)]
    for column in left[~track.outliers].T:
        signs = np.sign(column[~np.isnan(column)])
        if (
            len(signs) > FEW_STEPS
            and np.mean(signs[1:] * signs[:-1]) > NOTABLE + 3 / len(signs) ** 0.5
        ):
            return True
    return False


def _passed_through(track: Track) -> Iterator[object]:
    for name, y, fit in zip(track.series.names, track.series.y.T, track.mean.T, strict=True):
        seen = ~np.isnan(y)
        moved, bends = np.abs(y - fit)[seen], np.abs(np.diff(y[seen], 2))
        if len(bends) and np.median(moved) <= BARELY * np.median(bends):
            yield name
