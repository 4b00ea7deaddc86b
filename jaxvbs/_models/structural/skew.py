"""Whether the noise of a series is skewed, as that of amounts and waiting times is.

Student-t noise is symmetric. It takes a long tail on one side for outliers, and its level is then
near the mode, far from the mean. Outliers are rare, and skew also shapes the bulk of the errors. So
the octiles tell the two apart (Hinkley, 1975).
"""

import warnings

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import checks

NEIGHBOURS = 3
"""On each side, a whole season apart. Their median stands for the signal."""

NOTABLE = 0.2
"""The least skewness that counts. A tenth of the rows as outliers to one side gives 0.18."""

SIGNIFICANT = 4.0
"""Over the root of the count of rows, it is 3.5 standard errors of the skewness."""


def is_skewed(
    y: Float[Array, " T"], regressors: Float[Array, "T k"], season: int
) -> Bool[Array, ""]:
    """By the errors' octile skewness: (upper + lower - 2 median) / (upper - lower)."""
    (y, regressors), xp = checks.namespace((y, regressors))
    if regressors.size and season < len(y):
        changes = y[season:] - y[:-season]
        causes = xp.where(xp.isnan(changes)[:, None], 0, regressors[season:] - regressors[:-season])
        coefficients = xp.linalg.lstsq(causes, xp.nan_to_num(changes), rcond=None)[0]
        y = y - (regressors * coefficients[None]).sum(axis=1)
    padded = xp.pad(y, NEIGHBOURS * season, constant_values=np.nan)
    starts = (i * season for i in range(2 * NEIGHBOURS + 1) if i != NEIGHBOURS)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of rows in gaps
        errors = y - xp.nanmedian(xp.stack([padded[i : i + len(y)] for i in starts]), axis=0)
        lower, middle, upper = xp.nanquantile(errors, np.array([1, 4, 7], y.dtype) / 8)
    count = xp.maximum(xp.sum(~xp.isnan(errors), dtype=y.dtype), 1)
    least = xp.maximum(NOTABLE, SIGNIFICANT / xp.sqrt(count))
    return xp.abs(upper + lower - 2 * middle) > least * (upper - lower)
