"""The learned update at one padded shape, so that a stored program serves files of many shapes.

The command is a short-lived process, which would otherwise spend most of its time compiling. Empty
rows and columns change no result. So y is padded to one shape for the sweeps, and only the last
pass compiles for each shape.
"""

import jax
import numpy as np
from jaxtyping import Float

from ..._core import SEQUENTIAL, Model, Posterior, follows_paper
from ..._runtime.programs import stored
from ..auto import AutoModel
from .posterior import conclude
from .sweeps import findings_of

ROWS = 8192
"""The update runs on the padded shape in a thirtieth of the time that it takes to compile."""

COLUMNS = 3
"""Enough for a track in space."""

_stored_findings = stored(findings_of)
# The last pass runs once, for milliseconds, so optimising it costs more than it saves.
_stored_conclude = stored(conclude, compiler_options={"xla_backend_optimization_level": 0})


def fits(model: Model, y: Float[np.ndarray, "T ny"]) -> bool:
    """Whether the model uses the learned update, and y fits into the padded shape."""
    return not follows_paper(model) and len(y) <= ROWS and y.shape[1] <= COLUMNS


def smooth(model: Model, y: Float[np.ndarray, "T ny"]) -> Posterior:
    """Return the posterior that `jaxvbs.smooth` would, for a model and y for which `fits` holds."""
    assert isinstance(model, AutoModel)
    steps, ny = y.shape
    dtype = model.m0.dtype
    row_margins = (0, ROWS - steps)
    margins = [row_margins, (0, COLUMNS - ny)]
    accuracy = np.ones_like(y) if model.accuracy is None else model.accuracy
    dt = np.broadcast_to(model._time_steps(dtype), steps - 1)
    padded_findings = _stored_findings(
        np.pad(y, margins, constant_values=np.nan).astype(dtype),
        np.pad(dt, row_margins).astype(dtype),
        np.pad(accuracy, margins, constant_values=1).astype(dtype),
        np.array(model._discounts).astype(dtype),
    )
    # The padding is cut off in NumPy, as JAX would compile a program for each slice.
    of_real_columns = jax.tree.map(lambda leaf: np.asarray(leaf)[:ny], padded_findings)
    findings = of_real_columns.at(slice(steps))
    return _stored_conclude(model, ~np.isnan(y), findings, SEQUENTIAL)
