"""Ellipses that show the uncertainty along a path in a plane, for any plotting library.

For a Gaussian position with the mean m and the covariance P = V Λ Vᵀ, the squared Mahalanobis
distance is χ² with two degrees of freedom. So the position lies with the probability p inside

    m + ρ V √Λ (cos θ, sin θ),    ρ² = -2 log(1 - p)
"""

import numpy as np
from jaxtyping import Float

MOST_ELLIPSES = 60
"""The ellipses along one path. More would show more detail, and cover more of the path."""

CORNERS = 32
"""The points of one outline. More make it rounder, and the report larger."""


def ellipses(
    mean: Float[np.ndarray, "T 2"], cov: Float[np.ndarray, "T 2 2"], level: float
) -> Float[np.ndarray, "count corners 2"]:
    """Return the outlines of the ellipses of probability `level`, at some evenly spaced steps."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.9, but is {level}.")
    steps = np.unique(np.linspace(0, len(mean) - 1, MOST_ELLIPSES).astype(int))
    variances, directions = np.linalg.eigh(cov[steps])
    deviations = np.sqrt(np.abs(variances))  # rounding may leave a variance just below zero

    angles = np.linspace(0, 2 * np.pi, CORNERS)
    radius = np.sqrt(-2 * np.log1p(-level))
    circle = radius * np.c_[np.cos(angles), np.sin(angles)]
    return mean[steps, None] + (circle * deviations[:, None]) @ directions.mT
