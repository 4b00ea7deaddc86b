"""Refusing a call that contradicts the pandas index of its data.

An index says when each row was measured, while the smoother goes by the rows' positions. Rows that
are out of order, unevenly spaced or misaligned would give a wrong result with no sign of it. Data
without an index pass every check, and pandas is not imported for them.
"""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from .._core import Model
from .times import as_time_array, dated_index

if TYPE_CHECKING:
    import pandas as pd

EVEN_WITHIN = 1 / 8
"""A step counts as even within this fraction of the median step, as months and summer time are."""

_OR_ARRAY = "To go by the rows' positions all the same, pass its .to_numpy()."
_FILL = "Put NaN in the absent rows, as .asfreq() does."


def check_index(model: Model, y: object) -> None:
    """Check the index of y, if the model was given no times and so takes each row for one step.

    A model that knows of time needs even steps. For one that knows only of steps, the order is
    enough: it may have its uneven steps in its matrices, or count trading days.
    """
    if model.clock is not None:
        return
    if model._knows_time:
        check_even("y", y, "Build the model with times=y.index.")
        return
    times = _times_of(y)
    if times is not None:
        _check_order("y", times)


def check_even(name: str, data: object, remedy: str = _FILL) -> None:
    """Refuse an index of times that does not rise in even steps, by the clock or the calendar."""
    times = _times_of(data)
    if times is None or len(times) < 3:
        return
    _check_order(name, times)
    steps = np.diff(as_time_array(times))
    typical_step = np.median(steps)
    is_even = np.abs(steps - typical_step) < EVEN_WITHIN * typical_step
    if not is_even.all() and not _follows_a_calendar(times):
        row = int(np.argmin(is_even))
        raise ValueError(
            f"Each row counts as one step, but the index of {name} is uneven: it goes from "
            f"{times[row]} to {times[row + 1]}. {remedy} {_OR_ARRAY}"
        )


def check_aligned(y: object, **others: object) -> None:
    """Refuse any of the other arguments that has the rows of y in another order, or other dates."""
    index = _index_of(y)
    if index is None:
        return
    for name, other in others.items():
        other_index = _index_of(other)
        if other_index is not None and _contradicts(other_index, index):
            raise ValueError(
                f"The index of {name} is not that of y, so their rows do not match. Pass "
                f"{name}.loc[y.index]. {_OR_ARRAY}"
            )


def _contradicts(other_index: "pd.Index", index: "pd.Index") -> bool:
    """Return whether another index shows that its rows are not those of this one.

    Another length is left to the checks of shapes, and unrelated labels show nothing.
    """
    if len(other_index) != len(index) or other_index.equals(index):
        return False
    dates = dated_index(index)
    other_dates = dated_index(other_index)
    if dates is None or other_dates is None:
        return bool(other_index.isin(index).all())  # the same labels, in other rows
    return not np.array_equal(as_time_array(dates), as_time_array(other_dates))


def _follows_a_calendar(times: "pd.Index") -> bool:
    """Return whether an index of dates states its frequency, or has a row for each working day."""
    if times.dtype.kind != "M":
        return False
    if times.freq is not None:
        return True
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    return bool((np.busday_count(days[:-1], days[1:]) == 1).all())


def _check_order(name: str, times: "pd.Index") -> None:
    goes_back = np.diff(as_time_array(times)) < 0
    if goes_back.any():
        raise ValueError(
            f"The rows of {name} must be in the order of time, but its index goes back after "
            f"{times[int(np.argmax(goes_back))]}. Use .sort_index(). {_OR_ARRAY}"
        )


def _index_of(data: object) -> "pd.Index | None":
    index = getattr(data, "index", None)
    return index if hasattr(index, "nlevels") else None  # a list's `index` is a method


def _times_of(data: object) -> "pd.Index | None":
    """Return the data's index if it holds times, or else None.

    Times are dates, also as ISO 8601 text, floats, and integers with a name. Integers without a
    name are mostly what is left of the row numbers of a larger table.
    """
    index = _index_of(data)
    if index is None:
        return None
    dates = dated_index(index)
    if dates is not None or index.nlevels > 1:
        return dates
    kind = index.dtype.kind
    if kind == "O" and index.astype(str).str.match(r"\d{4}-\d\d").all():
        import pandas as pd  # which is loaded already, as the index is from pandas

        with contextlib.suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601", utc=True)
    holds_times = kind == "f" or (kind in "iu" and index.name is not None)
    return index if holds_times else None
