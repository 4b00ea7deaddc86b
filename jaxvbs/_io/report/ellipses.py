"""Outlines of the uncertainty along a path, for any plotting library."""

import numpy as np
from jaxtyping import Float

COUNT, CORNERS = 60, 32


def ellipses(
    mean: Float[np.ndarray, "T 2"], cov: Float[np.ndarray, "T 2 2"], level: float
) -> Float[np.ndarray, "count corners 2"]:
    """At some evenly spaced steps. Each holds the place with the probability `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.9, but is {level}.")
    steps = np.unique(np.linspace(0, len(mean) - 1, COUNT).astype(int))
    variances, axes = np.linalg.eigh(cov[steps])
    angles = np.linspace(0, 2 * np.pi, CORNERS)
    circle = np.sqrt(-2 * np.log1p(-level)) * np.c_[np.cos(angles), np.sin(angles)]
    return mean[steps, None] + (circle * np.sqrt(np.abs(variances))[:, None]) @ axes.mT
