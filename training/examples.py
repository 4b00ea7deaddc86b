"""Batches of simulated tracks, in the form that the networks and the losses read."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from . import borders, simulator
from .simulator import Sample


class Shape(NamedTuple):
    widths: tuple[int, ...]  # the columns of each track
    rows: int
    least: int  # the rows of the shortest track
    hard: float = 0  # the fraction of hard cases
    kinds: borders.Kinds = borders.KINDS  # of those


class Examples(NamedTuple):
    """In float32. The true x counts from the latest measurement, so it loses no digits."""

    columns: Sample
    dt: Float[Any, "ny T-1"]
    tracks: Float[Any, "ny ny"]


def examples(seed: tuple[int, ...], shape: Shape) -> Examples:
    columns = simulator.batch(seed, *shape)
    y, seen = columns.y.astype(np.float32), ~np.isnan(columns.y)
    latest = np.where(seen, np.arange(shape.rows), seen.argmax(axis=1)[:, None])
    origin = np.take_along_axis(y, np.maximum.accumulate(latest, axis=1), axis=1)
    dt, columns = np.diff(columns.t), columns._replace(x=columns.x - origin)
    tracks = block_diag(*(1 - np.eye(width) for width in shape.widths))
    columns = Sample(*(part.astype(np.float32) for part in columns))
    return Examples(columns, dt.astype(np.float32), tracks.astype(np.float32))
