"""The one place where numbers, dates and durations become times.

A time is a floating-point number. Numbers keep the user's unit. Dates become seconds since 1970,
and durations become seconds. They may come from NumPy, pandas, Arrow or Python's `datetime`, and
pandas is imported only for the objects that need it.
"""

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import Clock, checks

if TYPE_CHECKING:
    import pandas as pd

TimeColumn: TypeAlias = "Array | np.ndarray | pd.Index | pd.Series"
"""Numbers, dates or durations, in something that has a dtype."""

TimesLike: TypeAlias = "ArrayLike | Sequence[object] | pd.Index | pd.Series"
"""Numbers, dates or durations, as the user may give them."""

EARLIEST_EPOCH_SECONDS = 3e8
LATEST_EPOCH_SECONDS = 4e9
"""Plain numbers between these two are taken for seconds since 1970: from 1979 to 2096."""

_DATE_OR_DURATION = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)

_NOT_FINITE = (
    "times must be finite, but times[{}] is not. "
    "Only rows of NaN at the end of y may have NaN for a time."
)
_DECREASES = "times must not decrease, but they do after times[{}]. Sort the rows by time."


def as_times(times: "TimesLike | None", y: object = None) -> Float[Array, " T"] | None:
    """Return `as_time_array` of the times, or else of the dates in the index of y, or else None."""
    if times is None:
        times = dated_index(getattr(y, "index", None))
    return None if times is None else as_time_array(times)


def as_time_array(times: TimesLike) -> Float[Array, " T"]:
    """Return numbers as floats, and dates or durations as seconds.

    Times that are not in a JAX array stay in NumPy, where they keep their full precision.
    """
    column = as_dates(_as_column(times))
    numbers = checks.as_numbers("times", _seconds(column) if _holds_dates(column) else column)
    if numbers.ndim != 1:
        raise ValueError(f"times must have one axis, but has shape {numbers.shape}.")
    return numbers if numbers.dtype.kind == "f" else numbers * 1.0


def is_dated(times: "TimesLike | None", y: object = None) -> bool:
    """Return whether `as_times` makes seconds of dates or durations, and not of plain numbers."""
    if times is None:
        return dated_index(getattr(y, "index", None)) is not None
    return _holds_dates(as_dates(_as_column(times)))


def check_unit(clock: Clock | None, times: "TimesLike | None", y: object = None) -> None:
    """Refuse dates, which count in seconds, for a model whose own times are in an unknown unit.

    A model whose last time looks like seconds since 1970 is taken to count in those.
    """
    if (clock is not None and clock.dated) or not is_dated(times, y):
        return
    if clock is not None and not checks.is_traced(clock):
        last_time = np.nanmax(clock.times)
        if EARLIEST_EPOCH_SECONDS < last_time < LATEST_EPOCH_SECONDS:
            return
    raise ValueError(
        "The new times are dates, which count in seconds, but the model was built with numbers in "
        "a unit that it does not know. Give times= as numbers in that unit, or build it with dates."
    )


def dated_index(index: "pd.Index | None") -> "pd.Index | None":
    """Return the first level of a pandas index that holds dates or durations.

    The result is None if no level does, and for anything that is not a pandas index.
    """
    if index is None or not hasattr(index, "nlevels"):
        return None
    for level in range(index.nlevels):
        values = as_dates(index.get_level_values(level))
        if _holds_dates(values):
            return values
    return None


def as_dates(values: "pd.Index | pd.Series") -> "pd.Index | pd.Series":
    """Return periods, and Arrow's and Python's dates and durations, in NumPy's dtypes for those.

    A period becomes its start. An array of anything else, from any library, is returned as it is.
    """
    if _holds_dates(values) and hasattr(values.dtype, "pyarrow_dtype"):
        dates = values.array.__arrow_array__().to_pandas(date_as_object=False)
        return dates.rename(values.name)
    if _kind(values) != "O" or np.ndim(values) != 1:
        return values
    cells = np.asarray(values, object)
    # The first cell that is not missing decides. A missing one is None or NaN.
    present = (cell for cell in cells if cell is not None and not isinstance(cell, float))
    first_cell = next(present, None)
    is_period = hasattr(first_cell, "to_timestamp")
    if not (is_period or isinstance(first_cell, _DATE_OR_DURATION)):
        return values
    import pandas as pd  # only for those who pass such objects

    if is_period:
        dates = pd.PeriodIndex(cells).to_timestamp()
    elif isinstance(first_cell, datetime.timedelta | np.timedelta64):
        dates = pd.to_timedelta(cells)
    else:
        dates = pd.DatetimeIndex([_in_utc(cell) for cell in cells], dtype="datetime64[us]")
    return dates.rename(getattr(values, "name", None))


def _as_column(times: TimesLike) -> TimeColumn:
    """Return a list as an array, which is JAX's only if the list holds traced values."""
    if hasattr(times, "dtype"):
        return times
    _, xp = checks.namespace(times)
    return xp.asarray(times)


def _in_utc(cell: object) -> object:
    """Return a datetime that has a time zone as a naive one in UTC. Any other cell stays."""
    if isinstance(cell, datetime.datetime) and cell.tzinfo is not None:
        return cell.astimezone(datetime.UTC).replace(tzinfo=None)
    return cell


def _kind(values: object) -> str:
    """Return NumPy's letter for the kind of dtype, or "O" (objects) if there is none."""
    dtype = getattr(values, "dtype", None)
    return getattr(dtype, "kind", "O")


def _holds_dates(values: object) -> bool:
    """Return whether the dtype is one of dates ("M") or of durations ("m")."""
    return _kind(values) in "mM"


def _seconds(dates: TimeColumn) -> Float[np.ndarray, " T"]:
    """Return dates as seconds since 1970, and durations as seconds."""
    # They keep their own unit, as nanoseconds reach only from 1678 to 2262. The `base` of a pandas
    # dtype is that unit without the time zone.
    stamps = np.asarray(dates, getattr(dates.dtype, "base", None))
    unit, _ = np.datetime_data(stamps.dtype)
    if unit in ("Y", "M"):  # years and months have no fixed length to divide by a second
        stamps = stamps.astype(f"{stamps.dtype.kind}8[s]")
    return (stamps - np.zeros((), stamps.dtype)) / np.timedelta64(1, "s")


def time_steps(
    times: Float[Array | np.ndarray, " T"], y: Float[Array | np.ndarray, "T ny"]
) -> Float[Array, " T-1"]:
    """Return the steps between the times, which must be finite and must not decrease.

    Rows of padding at the end may have NaN for their times as well as for y, and take no time.
    Traced times cannot raise, so a bad step is NaN there, which makes the model invalid.
    """
    if len(times) != len(y):
        raise ValueError(f"times has {len(times)} entries, but y has {len(y)} rows.")
    times, xp = checks.namespace(times)
    y, y_xp = checks.namespace_without_gradient(y)
    times_from_here_on = xp.cumsum(~xp.isnan(times[::-1]))[::-1]
    is_padding = times_from_here_on == 0
    is_unmeasured = y_xp.isnan(y).all(axis=1)
    is_finite_or_padding = xp.isfinite(times) | is_padding
    has_time_if_measured = ~is_padding | is_unmeasured
    checks.enforce([checks.every(is_finite_or_padding, _NOT_FINITE)])
    checks.enforce([checks.every(has_time_if_measured, _NOT_FINITE)])

    steps = xp.where(is_padding[1:], 0, xp.diff(times))
    checks.enforce([checks.every(~(steps < 0), _DECREASES)])
    if xp is np:
        return steps
    is_invalid = (steps < 0) | (is_padding & ~is_unmeasured)[1:]
    return xp.where(is_invalid, np.nan, steps)
