"""Accepting sample times, in their full precision."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks


def as_times(times: Any, y: Any = None) -> Float[Array, " T"] | None:
    """Numbers as they are, and dates as seconds since 1970. None takes y's index of dates."""
    if times is None:
        times = getattr(y, "index", None)
        if _kind(times) not in "mM":
            return None
    if not checks.is_traced(times):
        times = times if hasattr(times, "dtype") else np.asarray(times)
        if _kind(times) in "mM":
            times = _seconds(times)
    times = checks.as_numbers("times", times)
    if times.ndim != 1:
        raise ValueError(f"times must have one axis, but has shape {times.shape}.")
    if times.dtype.kind != "f":
        return times * 1.0
    return times


def _kind(array: Any) -> str:
    return getattr(getattr(array, "dtype", None), "kind", "O")


def _seconds(dates: Any) -> np.ndarray:
    stamps = np.asarray(dates, "datetime64[ns]" if _kind(dates) == "M" else "timedelta64[ns]")
    return np.where(np.isnat(stamps), np.nan, stamps.astype(np.int64) / 1e9)


def time_steps(times: Any, y: Float[Array, "T ny"]) -> Float[Array, " T-1"]:
    """The steps between times. Padding at the end may have NaN for its times as well as for y."""
    if len(times) != len(y):
        raise ValueError(f"times has {len(times)} entries, but y has {len(y)} rows.")
    if checks.is_traced(times):
        xp = times.__array_namespace__()
        steps = xp.diff(times)
        padding = xp.isnan(steps) & xp.isnan(y[1:]).all(axis=1)
        # NaN marks the model as invalid.
        return xp.where(padding, 0, xp.where(steps < 0, np.nan, steps))
    times = np.asarray(times)
    known = len(np.trim_zeros(~np.isnan(times), "b"))
    padded = checks.is_traced(y) or np.isnan(y[known:]).all()
    if not np.isfinite(times[:known]).all() or not padded:
        raise ValueError(
            f"times must be finite, but times[{np.argmin(np.isfinite(times))}] is not. "
            "Only rows of NaN at the end of y may have NaN for a time."
        )
    steps = np.nan_to_num(np.diff(times))
    if (steps < 0).any():
        k = np.argmax(steps < 0)
        raise ValueError(
            f"times must not decrease, but times[{k + 1}] = {times[k + 1]} follows {times[k]}. "
            "Sort the rows by time."
        )
    return steps
