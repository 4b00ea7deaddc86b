"""Accepting the measurements y, for every entry point that takes them.

This module checks their shape and values, chooses the precision to work in, and warns where
float32 is too coarse for them.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import checks
from ..kalman.nonlinear import Function
from .absent_inputs import absent_inputs_are_unread
from .model import Model

DEPENDENT_IN_EPS = 3
"""Unit columns with a singular value below this many ε are dependent, but for their rounding."""

COLLINEAR_IN_EPS = 100
"""If the square of that singular value is below this many ε, it keeps fewer than two digits."""

NOISE_IN_SPACINGS = 20
"""Rounding y is harmless if its noise is at least this many times float32's spacing.

A larger number would warn sooner, of rounding that adds still less to the noise.
"""

CHANGE_IN_SPACINGS = 1000
"""Rounding is also harmless if y changes by this many spacings in a typical step.

This spares data with no noise, in which rounding is all the noise that there is.
"""


def as_measurements(y: object, sensors: int | None = None) -> Float[Array, "T ny"]:
    """Return y as a (T, ny) array, in the precision that it came in. NumPy's stays NumPy's."""
    array = checks.as_numbers("y", y)
    given = array.shape
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.size == 0:
        hint = " For a batch, use smooth_batch or jax.vmap." if array.ndim > 2 else ""
        raise ValueError(f"y must have shape (T, ny) or (T,), with T ≥ 1, but has {given}.{hint}")
    if sensors is not None and array.shape[1] != sensors:
        hint = ""
        if len(array) == sensors:
            hint = " It looks transposed: pass y.T." if len(given) == 2 else " One step is y[None]."
        raise ValueError(
            f"y must have shape (T, {sensors}), as C has {sensors} rows, but has {given}.{hint}"
        )
    checks.enforce([checks.no_infinity("y", array)])
    return array


def rules_of_y(model: Model, y: Float[Array, "T ny"]) -> list[checks.Rule]:
    """Return the rules on the measurements, which come on top of the model's own."""
    return [checks.no_infinity("y", y), absent_inputs_are_unread(model, y)]


def working_dtype(y: Array | np.ndarray, model: Model | None = None) -> np.dtype:
    """Return the widest floating-point type among y and the model's matrices.

    It is at least float32, and no wider than JAX is set to allow. A single number in the model has
    no say, so that writing `Q=0.1` does not widen float32 data.
    """
    fields = () if model is None else (model.A, model.C, model.m0, model.P0, model.Q, model.R)
    model_arrays = [leaf for leaf in jax.tree.leaves(fields) if np.size(leaf) > 1]
    float_types = [array.dtype for array in (y, *model_arrays) if array.dtype.kind == "f"]
    widest = np.result_type(np.float32, *(float_types or [float]))
    return jax.dtypes.canonicalize_dtype(widest)


def warn_of_rounding(
    y: Float[Array, "*batch T ny"], dtype: np.dtype, model: Model | None = None
) -> None:
    """Warn if float32's rounding of y is not small beside its noise, or hides a regressor."""
    if dtype != jnp.float32:
        return
    if model is not None and _has_collinear_regressors(model.C):
        warnings.warn(
            "float32 loses precision: a regressor, or a column of C that varies in time, is nearly "
            "constant or nearly a sum of the others. Subtract its mean, or use float64 with "
            "jax.config.update('jax_enable_x64', True).",
            RuntimeWarning,
            stacklevel=3,
        )
    if not checks.is_concrete(y):
        return
    columns = np.moveaxis(np.asarray(y), -1, -2).reshape(-1, y.shape[-2])
    for column in columns:
        message = _rounding_warning(column)
        if message is not None:
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            return


def _rounding_warning(column: Float[np.ndarray, " T"]) -> str | None:
    """Return a warning if float32 is too coarse for one sensor's values, and otherwise None."""
    values = column[np.isfinite(column)].astype(float)
    if len(values) < 3:  # too few for a second difference
        return None
    largest = np.abs(values).max()
    spacing = float(np.spacing(np.float32(largest)))
    changes = np.abs(np.diff(values))
    typical_change = np.median(changes) or changes.mean()
    # The second differences of white Gaussian noise are 1.95 standard deviations on average.
    noise = np.abs(np.diff(values, 2)).mean() / 2
    if spacing > noise / NOISE_IN_SPACINGS and spacing > typical_change / CHANGE_IN_SPACINGS > 0:
        return (
            f"float32 loses precision: it rounds values near {largest:.3g} to steps of "
            f"{spacing:.2g}, and the noise in y is about {noise:.2g}. Subtract an origin from "
            "y, or use float64 with jax.config.update('jax_enable_x64', True)."
        )
    return None


def _has_collinear_regressors(C: Float[Array, "*T ny nx"] | Function) -> bool:
    """Return whether C varies in time, and its columns over all steps are nearly dependent.

    The filter works with their squares, so it loses twice the digits that tell them apart.
    Columns that are exactly dependent are told apart by the motion, and lose none.
    """
    if callable(C) or C.ndim != 3 or not checks.is_concrete(C):
        return False
    matrices = np.asarray(C, float)
    varies_in_time = (matrices[:1] != matrices).any()
    columns = matrices.reshape(-1, matrices.shape[-1])
    lengths = np.linalg.norm(columns, axis=0)
    if not varies_in_time or not np.isfinite(lengths).all():
        return False
    unit_columns = columns[:, lengths > 0] / lengths[lengths > 0]
    singular_values = np.linalg.svd(unit_columns, compute_uv=False)
    eps = np.finfo(np.float32).eps
    is_above_rounding = singular_values > DEPENDENT_IN_EPS * eps
    is_lost_when_squared = singular_values**2 < COLLINEAR_IN_EPS * eps
    return bool((is_above_rounding & is_lost_when_squared).any())
