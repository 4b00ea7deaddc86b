"""Making a series of unit quaternions continuous, so that its entries can be smoothed.

q and -q are the same rotation, and a sensor may flip between them at any row. Each row is given the
sign s_k that turns it towards a guide g_k:

    g_k = the principal eigenvector of Σ_j q_j q_jᵀ, over the rows j around k
    s_k = sign(q_kᵀ g_k)

where the sign of each g_k is chosen so that g_kᵀ g_(k-1) ≥ 0. The product q qᵀ is the same for q
and -q, so the flips do not disturb the guide. And unlike the previous row, the guide is not led
astray by one outlier, which would flip all later rows.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

Quaternions = Float[np.ndarray, "rows 4"]

NORM_TOLERANCE = 0.1
"""Four columns are a rotation if their norm is typically this near to 1. It allows for noise."""

GUIDE_ROWS = 5
"""The rows in the guide's window. More would withstand more outliers, but blur a fast rotation."""


def is_rotation(values: Quaternions) -> bool:
    """Whether the rows have about unit norm. Rows of zeros, and missing ones, do not count."""
    norms = np.linalg.norm(values, axis=1)
    usable_norms = norms[norms > 0]
    return bool(len(usable_norms) and np.median(np.abs(usable_norms - 1)) < NORM_TOLERANCE)


def continuous_signs(values: Quaternions) -> Float[np.ndarray, " rows"]:
    """Return the factors of ±1 that take the flips out. A missing row repeats the last factor."""
    is_measured = ~np.isnan(values).any(axis=1)
    q = values[is_measured]
    signs = pd.Series(np.nan, index=range(len(values)))
    signs[is_measured] = np.where(np.sum(q * _guide(q), axis=1) < 0, -1.0, 1.0)
    return signs.ffill().bfill().fillna(1).to_numpy()


def _guide(q: Quaternions) -> Quaternions:
    """Return the principal axis of the rows around each, with no flip from one to the next."""
    outer_products = pd.DataFrame((q[:, :, None] * q[:, None]).reshape(-1, 16))
    windows = outer_products.rolling(GUIDE_ROWS, min_periods=1, center=True)
    second_moments = windows.mean().to_numpy().reshape(-1, 4, 4)
    _, eigenvectors = np.linalg.eigh(second_moments)
    guide = eigenvectors[..., -1]  # the eigenvalues rise

    is_flip = np.sum(guide[1:] * guide[:-1], axis=1) < 0
    guide[1:] *= np.cumprod(np.where(is_flip, -1, 1))[:, None]
    return guide
