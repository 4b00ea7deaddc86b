"""Batches of simulated tracks, in the form that the networks and the losses read.

The simulator works in float64, and the training in float32. A signal may be far larger than its
noise, so the true x is restated before it is rounded: it counts from the latest measurement, as
the x of the networks' models does. In a measured row the raw data's error is then just -x.
"""

from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from . import borders, simulator
from .simulator import Rows, Sample


class Shape(NamedTuple):
    """The size of a batch, and what it is drawn from. These are the arguments of `simulator.batch`.

    Attributes:
        widths: The number of columns in each track.
        rows: The rows of the longest track. Shorter ones are padded to that.
        least: The fewest rows that a track may have.
        hard: The fraction of the tracks that are hard cases.
        kinds: The kinds of hard case, with their relative frequencies.
    """

    widths: tuple[int, ...]
    rows: int
    least: int
    hard: float = 0
    kinds: borders.Kinds = borders.KINDS


class Examples(NamedTuple, Generic[Rows]):
    """One batch, in float32. Its arrays are made in NumPy, and are JAX's inside a compiled loss.

    Attributes:
        columns: The data and the truth, with the columns of all tracks along a leading axis. The
            true x counts from the latest measurement.
        dt: For each column, the time from each row to the next.
        tracks: A square matrix, with 1 for two different columns of one track, and otherwise 0.
    """

    columns: Sample[Rows]
    dt: Rows
    tracks: Rows


def examples(seed: tuple[int, ...], shape: Shape) -> Examples[np.ndarray]:
    """Return the batch of this shape that the seed determines."""
    simulated = simulator.batch(seed, *shape)
    # The origin is rounded first, so that it is exactly the measurement that a network sees.
    origin = _latest_measurements(simulated.y.astype(np.float32))
    centred = simulated._replace(x=simulated.x - origin)
    columns = Sample(*(field.astype(np.float32) for field in centred))
    # The times are differenced before they are rounded, as a long pause makes them large.
    dt = np.diff(simulated.t)
    peers = block_diag(*(1 - np.eye(width) for width in shape.widths))
    return Examples(columns, dt.astype(np.float32), peers.astype(np.float32))


def _latest_measurements(y: Float[np.ndarray, "ny T"]) -> Float[np.ndarray, "ny T"]:
    """Return y with each gap filled by the measurement before it, or else by the first."""
    is_seen = ~np.isnan(y)
    first_rows = is_seen.argmax(axis=1)[:, None]
    seen_rows = np.where(is_seen, np.arange(y.shape[1]), first_rows)
    latest_rows = np.maximum.accumulate(seen_rows, axis=1)
    return np.take_along_axis(y, latest_rows, axis=1)
