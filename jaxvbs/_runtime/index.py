"""A pandas index says when each row was measured. A call that contradicts it is refused."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from .._core import Model
from .times import as_times, dated_index

if TYPE_CHECKING:
    import pandas as pd

_OR_ARRAY = "To go by the rows' positions all the same, pass its .to_numpy()."
_FILL = "Put NaN in the absent rows, as .asfreq() does."


def check_index(model: Model, y: object) -> None:
    """For a model that was given no times, and so takes each row of y for one step.

    One that knows only of steps may have its uneven ones in its matrices, or count trading days.
    """
    if model.clock is not None:
        return
    if model._knows_time:
        check_even("y", y, "Build the model with times=y.index.")
    elif (times := _times_of(y)) is not None:
        _check_order("y", times)


def check_even(name: str, data: object, remedy: str = _FILL) -> None:
    """Refuse an index of times that does not rise in even steps, by the clock or the calendar."""
    times = _times_of(data)
    if times is None or len(times) < 3:
        return
    _check_order(name, times)
    steps = np.diff(as_times(times))  # type: ignore[arg-type]
    typical = np.median(steps)
    uneven = ~(np.abs(steps - typical) < typical / 8)  # months and summer time lie within that
    if uneven.any() and not _follows_a_calendar(times):
        first = int(np.argmax(uneven))
        raise ValueError(
            f"Each row counts as one step, but the index of {name} is uneven: it goes from "
            f"{times[first]} to {times[first + 1]}. {remedy} {_OR_ARRAY}"
        )


def check_aligned(y: object, **others: object) -> None:
    """Refuse what has the rows of y in another order, or has other dates."""
    index = _index_of(y)
    for name, other in others.items():
        labels = _index_of(other)
        if index is None or labels is None or len(labels) != len(index) or labels.equals(index):
            continue
        dates, other_dates = dated_index(index), dated_index(labels)
        if dates is None or other_dates is None:
            differs = labels.isin(index).all()
        else:
            differs = not np.array_equal(as_times(dates), as_times(other_dates))  # type: ignore[arg-type]
        if differs:
            raise ValueError(
                f"The index of {name} is not that of y, so their rows do not match. Pass "
                f"{name}.loc[y.index]. {_OR_ARRAY}"
            )


def _follows_a_calendar(times: "pd.Index") -> bool:
    """Whether it states its frequency, or has one row for each working day."""
    if times.dtype.kind != "M":
        return False
    days = times.tz_localize(None).to_numpy().astype("M8[D]")
    return times.freq is not None or bool((np.busday_count(days[:-1], days[1:]) == 1).all())


def _check_order(name: str, times: "pd.Index") -> None:
    backwards = np.diff(as_times(times)) < 0  # type: ignore[arg-type]
    if backwards.any():
        raise ValueError(
            f"The rows of {name} must be in the order of time, but its index goes back after "
            f"{times[int(np.argmax(backwards))]}. Use .sort_index(). {_OR_ARRAY}"
        )


def _index_of(data: object) -> "pd.Index | None":
    index = getattr(data, "index", None)
    return index if hasattr(index, "nlevels") else None


def _times_of(data: object) -> "pd.Index | None":
    """Its index, if that holds times: dates, also as ISO 8601 text, floats, or named integers.

    Integers without a name are mostly what is left of the row numbers of a larger table.
    """
    index = _index_of(data)
    if index is None:
        return None
    dates = dated_index(index)
    if dates is not None or index.nlevels > 1:
        return dates
    if index.dtype.kind == "O" and index.astype(str).str.match(r"\d{4}-\d\d").all():
        import pandas as pd  # which is loaded, as this is its index

        with contextlib.suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601", utc=True)
    is_time = index.dtype.kind == "f" or (index.dtype.kind in "iu" and index.name is not None)
    return index if is_time else None
