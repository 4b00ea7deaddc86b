"""Accepting y: its shape, its values, and the precision that holds it."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import checks
from .absent_inputs import absent_inputs_are_unread
from .model import Model


def as_measurements(y: Any, sensors: int | None = None) -> Float[Array, "T ny"]:
    """y as a (T, ny) array, still in the precision that it came in."""
    y = checks.as_numbers("y", y)
    given = y.shape
    if y.ndim == 1:
        y = y[:, None]
    if y.ndim != 2 or y.size == 0:
        batch = " For a batch, use smooth_batch or jax.vmap." if y.ndim > 2 else ""
        raise ValueError(f"y must have shape (T, ny) or (T,), with T ≥ 1, but has {given}.{batch}")
    if sensors is not None and y.shape[1] != sensors:
        hint = ""
        if len(y) == sensors:
            hint = " It looks transposed: pass y.T." if len(given) == 2 else " One step is y[None]."
        raise ValueError(
            f"y must have shape (T, {sensors}), as C has {sensors} rows, but has {given}.{hint}"
        )
    checks.enforce([checks.no_infinity("y", y)])
    return y


def rules_of_y(model: Model, y: Float[Array, "T ny"]) -> list[checks.Rule]:
    """What must hold of the measurements, beyond the model's own rules."""
    return [checks.no_infinity("y", y), absent_inputs_are_unread(model, y)]


def working_dtype(y: Array | np.ndarray, model: Model | None = None) -> np.dtype:
    """The widest floating-point type among y and the model's matrices, as far as JAX allows."""
    parts = () if model is None else (model.A, model.C, model.m0, model.P0, model.Q, model.R)
    arrays = [y, *(leaf for leaf in jax.tree.leaves(parts) if np.size(leaf) > 1)]
    floats = [a.dtype for a in arrays if a.dtype.kind == "f"] or [float]
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats))


def _has_collinear_regressors(C: Any) -> bool:
    """Whether the columns that vary in time nearly depend on each other, or on a constant one.

    The filter works with their squares, so it loses twice the digits that tell them apart.
    Columns that are exactly dependent are told apart by the motion, and lose none.
    """
    if callable(C) or C.ndim != 3 or not checks.is_printable(C):
        return False
    C = np.asarray(C, float)
    varies = (C[:1] != C).any(axis=(0, 1))
    columns = C.reshape(-1, C.shape[-1])
    lengths = np.linalg.norm(columns, axis=0)
    if not varies.any() or not np.isfinite(lengths).all():
        return False
    directions = columns[:, lengths > 0] / lengths[lengths > 0]
    spreads, eps = np.linalg.svd(directions, compute_uv=False), np.finfo(np.float32).eps
    return bool(((spreads > 3 * eps) & (spreads**2 < 100 * eps)).any())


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
    if not checks.is_printable(y):
        return
    for column in np.moveaxis(np.asarray(y), -1, -2).reshape(-1, y.shape[-2]):
        values = column[np.isfinite(column)].astype(float)
        if len(values) < 3:
            continue
        largest = np.abs(values).max()
        spacing = float(np.spacing(np.float32(largest)))
        step = np.median(np.abs(np.diff(values))) or np.abs(np.diff(values)).mean()
        noise = np.abs(np.diff(values, 2)).mean() / 2
        # The second test spares noise-free data, which is all rounding.
        if spacing > noise / 20 and spacing > step / 1000 > 0:
            warnings.warn(
                f"float32 loses precision: it rounds values near {largest:.3g} to steps of "
                f"{spacing:.2g}, and the noise in y is about {noise:.2g}. Subtract an origin from "
                "y, or use float64 with jax.config.update('jax_enable_x64', True).",
                RuntimeWarning,
                stacklevel=3,
            )
            return
