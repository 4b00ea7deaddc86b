"""The learned update in one shape, so that a stored program serves files of many shapes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._core import SEQUENTIAL, Model, Posterior, follows_paper
from ..._runtime.programs import stored
from .posterior import conclude
from .sweeps import findings_of

ROWS, COLUMNS = 8192, 3
"""The update runs on so many values in a thirtieth of the time that it takes to compile."""

_findings = stored(findings_of)
# It runs once, for milliseconds, so optimising it costs more than it saves.
_conclude = stored(conclude, compiler_options={"xla_backend_optimization_level": 0})


def fits(model: Model, y: Float[np.ndarray, "T ny"]) -> bool:
    return not follows_paper(model) and len(y) <= ROWS and y.shape[1] <= COLUMNS


def smooth(model: Any, y: Float[np.ndarray, "T ny"]) -> Posterior:
    """Empty rows and columns change nothing. Only the last pass compiles for each shape."""
    steps, ny = y.shape
    margins, dtype = [(0, ROWS - steps), (0, COLUMNS - ny)], model.m0.dtype
    accuracy = np.ones_like(y) if model.accuracy is None else model.accuracy
    inputs = (
        np.pad(y, margins, constant_values=np.nan),
        np.pad(np.broadcast_to(model._time_steps(dtype), steps - 1), margins[0]),
        np.pad(accuracy, margins, constant_values=1),
        np.array(model._discounts),
    )
    found = _findings(*(part.astype(dtype) for part in inputs))
    found = jax.tree.map(lambda leaf: np.asarray(leaf)[:ny], found).at(slice(steps))
    return _conclude(model, ~np.isnan(y), found, SEQUENTIAL)
