"""Whether the noise of a series is skewed, as that of amounts and waiting times is.

Student-t noise is symmetric. It takes a long tail on one side for outliers, and its level is then
near the mode, far from the mean. Outliers are rare, and skew also shapes the bulk of the errors. So
the octiles tell the two apart (Hinkley, 1975). With the quantiles e_p of n errors,

    skewness = (e_7/8 + e_1/8 - 2 e_1/2) / (e_7/8 - e_1/8)

and the noise counts as skewed if |skewness| > max(NOTABLE, SIGNIFICANT / √n). No model has been
fitted yet, so an error is a value less the median of its neighbours.
"""

import warnings
from types import ModuleType

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import checks

NEIGHBOURS = 3
"""The neighbours on each side of a row, a season apart. Their median stands for the signal."""

NOTABLE = 0.2
"""The least skewness that counts. A tenth of the rows as outliers to one side gives 0.18."""

SIGNIFICANT = 4.0
"""Divided by the root of the count of errors, this is 3.5 standard errors of the skewness."""


def is_skewed(
    y: Float[Array, " T"], regressors: Float[Array | np.ndarray, "T k"], season: int
) -> Bool[Array, ""]:
    """Return whether the errors of y are skewed. `season` is the longest period, or 1."""
    (y, regressors), xp = checks.namespace((y, regressors))
    if regressors.size and season < len(y):
        y = y - _effect_of_regressors(y, regressors, season, xp)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of rows in gaps
        errors = y - _median_of_neighbours(y, season, xp)
        lower, middle, upper = xp.nanquantile(errors, np.array([1, 4, 7], y.dtype) / 8)
    count = xp.maximum(xp.sum(~xp.isnan(errors), dtype=y.dtype), 1)
    threshold = xp.maximum(NOTABLE, SIGNIFICANT / xp.sqrt(count))
    return xp.abs(upper + lower - 2 * middle) > threshold * (upper - lower)


def _effect_of_regressors(
    y: Float[Array, " T"], X: Float[Array | np.ndarray, "T k"], season: int, xp: ModuleType
) -> Float[Array, " T"]:
    """Return X β, fitted to the changes over a season, in which the level and season cancel."""
    y_changes = y[season:] - y[:-season]
    X_changes = xp.where(xp.isnan(y_changes)[:, None], 0, X[season:] - X[:-season])
    coefficients = xp.linalg.lstsq(X_changes, xp.nan_to_num(y_changes), rcond=None)[0]
    return (X * coefficients[None]).sum(axis=1)


def _median_of_neighbours(y: Float[Array, " T"], season: int, xp: ModuleType) -> Float[Array, " T"]:
    """Return the median of each row's neighbours, without the row itself, or NaN if it has none."""
    padded = xp.pad(y, NEIGHBOURS * season, constant_values=np.nan)
    starts = [i * season for i in range(2 * NEIGHBOURS + 1) if i != NEIGHBOURS]
    neighbours = xp.stack([padded[start : start + len(y)] for start in starts])
    return xp.nanmedian(neighbours, axis=0)
