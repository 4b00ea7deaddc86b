"""The one place where numbers, dates and durations become times."""

import datetime
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._core import Clock, checks

_NOT_FINITE = (
    "times must be finite, but times[{}] is not. "
    "Only rows of NaN at the end of y may have NaN for a time."
)
_DECREASES = "times must not decrease, but they do after times[{}]. Sort the rows by time."


def as_times(times: Any, y: Any = None) -> Float[Array, " T"] | None:
    """Numbers as they are, and dates as seconds since 1970. None takes y's index of dates."""
    if times is None and (times := dated_index(getattr(y, "index", None))) is None:
        return None
    times = as_dates(
        times if hasattr(times, "dtype") else checks.namespace(times)[1].asarray(times)
    )
    times = checks.as_numbers("times", _seconds(times) if _kind(times) in "mM" else times)
    if times.ndim != 1:
        raise ValueError(f"times must have one axis, but has shape {times.shape}.")
    return times if times.dtype.kind == "f" else times * 1.0


def is_dated(times: Any, y: Any = None) -> bool:
    """Whether `as_times` makes seconds of dates or durations."""
    if times is None:
        return dated_index(getattr(y, "index", None)) is not None
    array = times if hasattr(times, "dtype") else checks.namespace(times)[1].asarray(times)
    return _kind(as_dates(array)) in "mM"


def check_unit(clock: Clock | None, times: Any, y: Any = None) -> None:
    """Refuse dates, which count in seconds, for a model whose own times are in an unknown unit.

    Numbers of the size of today's epoch seconds are taken to be those.
    """
    if (clock is not None and clock.dated) or not is_dated(times, y):
        return
    if clock is not None and not checks.is_traced(clock) and 3e8 < np.nanmax(clock.times) < 4e9:
        return
    raise ValueError(
        "The new times are dates, which count in seconds, but the model was built with numbers in "
        "a unit that it does not know. Give times= as numbers in that unit, or build it with dates."
    )


def dated_index(index: Any) -> Any:
    """The dates or durations of a pandas index, or of its first level that has any, or None."""
    if not hasattr(index, "nlevels"):
        return None
    levels = (as_dates(index.get_level_values(level)) for level in range(index.nlevels))
    return next((level for level in levels if _kind(level) in "mM"), None)


def as_dates(values: Any) -> Any:
    """Periods, and Arrow's and Python's dates and durations, in NumPy's types. The rest stays."""
    if _kind(values) in "mM" and hasattr(values.dtype, "pyarrow_dtype"):
        dates = values.array.__arrow_array__().to_pandas(date_as_object=False)
        return dates.rename(values.name)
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


def time_steps(times: Float[Array, " T"], y: Float[Any, "T ny"]) -> Float[Array, " T-1"]:
    """The steps between times. Padding at the end may have NaN for its times as well as for y."""
    if len(times) != len(y):
        raise ValueError(f"times has {len(times)} entries, but y has {len(y)} rows.")
    (times, xp), (y, of_y) = checks.namespace(times), checks.inspectable(y)
    padding, empty = xp.cumsum(~xp.isnan(times[::-1]))[::-1] == 0, of_y.isnan(y).all(axis=1)
    sound = xp.isfinite(times) | padding
    checks.enforce(checks.every(holds, _NOT_FINITE) for holds in (sound, ~padding | empty))
    steps = xp.where(padding[1:], 0, xp.diff(times))
    checks.enforce([checks.every(~(steps < 0), _DECREASES)])
    # Under tracing, NaN makes the model invalid.
    return steps if xp is np else xp.where((steps < 0) | (padding & ~empty)[1:], np.nan, steps)
