"""Accepting sample times, in their full precision."""

import datetime
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import _checks as checks
from .._algebra import median


class Clock(eqx.Module):
    """Times as sums of three float32 numbers, which JAX cannot round, as it would epoch seconds."""

    parts: Float[Array, "3 T"]

    def __init__(self, times: Any) -> None:
        traced, parts = checks.is_traced(times), []
        rest: Any = times if traced else np.asarray(times, float)
        for _ in range(3):
            parts.append(lax.reduce_precision(rest, 8, 23) if traced else rest.astype(np.float32))
            rest = rest - parts[-1]
        self.parts = jnp.stack(parts) if traced else checks.as_array("times", np.stack(parts))

    @property
    def times(self) -> Float[Array, " T"]:
        parts = self.parts if checks.is_traced(self) else np.asarray(self.parts, float)
        return parts[..., 0, :] + parts[..., 1, :] + parts[..., 2, :]

    def steps(self, dtype: Any) -> Float[Array, " T-1"]:
        """The steps between the times, and zeros in padding."""
        parts, xp = checks.namespace(self.parts)
        coarse, fine, finest = xp.diff(parts.astype(jnp.result_type(parts, dtype)))
        steps = (coarse + fine + finest).astype(dtype)
        return xp.where(xp.isnan(steps), 0, steps)


def as_times(times: Any, y: Any = None) -> Float[Array, " T"] | None:
    """Numbers as they are, and dates as seconds since 1970. None takes y's index of dates."""
    if times is None and (times := dated_index(getattr(y, "index", None))) is None:
        return None
    if not checks.is_traced(times):
        times = as_dates(times if hasattr(times, "dtype") else np.asarray(times))
        if _kind(times) in "mM":
            times = _seconds(times)
    times = checks.as_numbers("times", times)
    if times.ndim != 1:
        raise ValueError(f"times must have one axis, but has shape {times.shape}.")
    if times.dtype.kind != "f":
        return times * 1.0
    return times


def dated_index(index: Any) -> Any:
    """The dates or durations of a pandas index, or of its first level that has any, or None."""
    if not hasattr(index, "nlevels"):
        return None
    levels = (as_dates(index.get_level_values(level)) for level in range(index.nlevels))
    return next((level for level in levels if _kind(level) in "mM"), None)


def as_dates(values: Any) -> Any:
    """Periods, and Python's dates and durations, with a dtype to match. The rest as it is."""
    if _kind(values) != "O" or np.ndim(values) != 1:
        return values
    kinds = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    cells = np.asarray(values, object)
    first = next((cell for cell in cells if cell is not None and not isinstance(cell, float)), None)
    is_period = hasattr(first, "to_timestamp")
    if not (is_period or isinstance(first, kinds)):
        return values
    import pandas as pd  # only for those who pass such objects

    if is_period:
        dates = pd.PeriodIndex(cells).to_timestamp()
    elif isinstance(first, datetime.timedelta | np.timedelta64):
        dates = pd.to_timedelta(cells)
    else:
        dates = pd.DatetimeIndex(list(map(_in_utc, cells)), dtype="datetime64[us]")
    return dates.rename(getattr(values, "name", None))


def _in_utc(cell: Any) -> Any:
    zoned = isinstance(cell, datetime.datetime) and cell.tzinfo is not None
    return cell.astimezone(datetime.UTC).replace(tzinfo=None) if zoned else cell


def _kind(array: Any) -> str:
    return getattr(getattr(array, "dtype", None), "kind", "O")


def _seconds(dates: Any) -> np.ndarray:
    # In their own unit, as nanoseconds reach only from 1678 to 2262.
    stamps = np.asarray(dates, getattr(dates.dtype, "base", None))
    if np.datetime_data(stamps.dtype)[0] in ("Y", "M"):
        stamps = stamps.astype(f"{stamps.dtype.kind}8[s]")
    return (stamps - np.zeros((), stamps.dtype)) / np.timedelta64(1, "s")


def gaps(dt: Float[Array, "*K"], present: Bool[Array, " T"]) -> Float[Array, " T"]:
    """For each row that is present, in order, the time since the one before; and then zeros."""
    count, steps = jnp.cumsum(present), len(present)
    sums = jax.ops.segment_sum(jnp.broadcast_to(dt, steps - 1), count[:-1], steps)
    return jnp.where((jnp.arange(steps) > 0) & (jnp.arange(steps) < count[-1]), sums, 0)


def typical_step(steps: Float[Array, " n"]) -> Float[Array, ""]:
    """The median of those that take time, or 1."""
    middle = median(steps, steps > 0)
    return jnp.where(middle > 0, middle, 1)


def typical_gap(dt: Float[Array, "*K"], present: Bool[Array, " T"]) -> Float[Array, ""]:
    return typical_step(gaps(dt, present))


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
