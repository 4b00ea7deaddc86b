"""Lines with gaps, for any plotting library."""

import numpy as np


def solid_and_dashed(points: np.ndarray, in_gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line's points outside its gaps, and those inside with their edges. The others are NaN."""
    touching = in_gap.copy()
    touching[1:] |= in_gap[:-1]
    touching[:-1] |= in_gap[1:]
    return np.where(in_gap, np.nan, points.T).T, np.where(touching, points.T, np.nan).T


def thinned(in_gap: np.ndarray, most: int) -> np.ndarray:
    """Marks about so many rows to draw, and the last, and the two at the edge of each gap."""
    shown = np.arange(len(in_gap)) % (1 + (len(in_gap) - 1) // most) == 0
    edges = np.flatnonzero(in_gap[1:] != in_gap[:-1])[:most]
    shown[edges] = shown[edges + 1] = shown[-1] = True
    return shown
