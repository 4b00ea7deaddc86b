"""Preparing a line for any plotting library: dashed inside its gaps, and thinned if it is long."""

import numpy as np
from jaxtyping import Bool, Float


def solid_and_dashed(
    points: Float[np.ndarray, "rows *coordinates"], in_gap: Bool[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, "rows *coordinates"], Float[np.ndarray, "rows *coordinates"]]:
    """Return a line's part outside its gaps and its part inside them, each with NaN elsewhere.

    The dashed part also has the row on either side of each gap, so that the two parts meet.
    """
    touches_gap = in_gap.copy()
    touches_gap[1:] |= in_gap[:-1]
    touches_gap[:-1] |= in_gap[1:]
    # The transposes put the rows last, where they broadcast against the masks.
    solid = np.where(in_gap, np.nan, points.T).T
    dashed = np.where(touches_gap, points.T, np.nan).T
    return solid, dashed


def rows_to_draw(in_gap: Bool[np.ndarray, " rows"], most: int) -> Bool[np.ndarray, " rows"]:
    """Return a mask that thins a line to at most `most` evenly spaced rows, and a few others.

    The others are the last row, and the two rows at each edge of a gap, for the first `most` edges.
    So the line still ends, and turns dashed, where it should.
    """
    stride = 1 + (len(in_gap) - 1) // most
    is_drawn = np.arange(len(in_gap)) % stride == 0
    before_edges = np.flatnonzero(in_gap[1:] != in_gap[:-1])[:most]
    is_drawn[before_edges] = True
    is_drawn[before_edges + 1] = True
    is_drawn[-1] = True
    return is_drawn
