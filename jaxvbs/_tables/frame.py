"""The entry point for pandas."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._smoother.model import Model
from .._smoother.ready import constant_velocity
from .._smoother.times import as_times
from .names import find_column, time_columns, value_columns
from .summary import summarise
from .track import Track, merged


def smooth_table(
    data: pd.DataFrame | pd.Series,
    *,
    time: Hashable | None = None,
    columns: Sequence[Hashable] | None = None,
    model: Callable[..., Model] = constant_velocity,
    tune: bool = False,
) -> pd.DataFrame:
    """Smooth the columns of a table, as the command smooths a file.

    The result has the same index and columns, with the smoothed values in place of the measured
    ones, and then their standard deviations, their rates and the learned noise. Its
    `attrs["summary"]` says what was chosen and found. Rows may be in any order.

    Args:
        data: The measurements. NaN means missing.
        time: The column of times. By default an index of dates, a column that is named like a
            time or holds dates, a numeric index of floats or named like a time, or the row number.
        columns: What to smooth. By default latitude and longitude, or x, y and z, or else every
            numeric column.
        model: `local_level`, `constant_velocity` or `constant_acceleration`.
        tune: Whether to tune the discounts first.
    """
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
        columns = list(data.columns)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a DataFrame or Series, but is {type(data).__name__}.")
    names = list(data.columns)
    columns = [] if columns is None else [columns] if isinstance(columns, str) else columns
    chosen = [find_column(names, column) for column in columns]
    clock = _choose_clock(data, chosen) if time is None else data.iloc[:, find_column(names, time)]
    numeric = [i for i, kind in enumerate(data.dtypes) if kind.kind in "iuf"]
    chosen = chosen or [i for i in value_columns(names, numeric) if names[i] != clock.name]
    if not chosen:
        raise ValueError("data has no numeric column to smooth. Name one with columns=.")
    values = np.stack([_numbers(data.iloc[:, index]) for index in chosen], axis=1)
    track = Track([names[i] for i in chosen], values, _seconds(clock), model, tuned=tune)
    if not track.posterior.converged:
        warnings.warn("The noise estimates did not converge.", RuntimeWarning, stacklevel=2)
    table = merged(data, track.table(), chosen)
    table.attrs["summary"] = summarise(track, str(clock.name or "the index"))
    return table


def _choose_clock(data: pd.DataFrame, taken: list[int]) -> Any:
    index = data.index.to_timestamp() if isinstance(data.index, pd.PeriodIndex) else data.index
    if index.dtype.kind in "mM":
        return index
    dated = [i for i, kind in enumerate(data.dtypes) if kind.kind in "mM"]
    for position in [*time_columns(list(data.columns)), *dated]:
        if position not in taken:
            return data.iloc[:, position]
    if index.dtype.kind == "f" or time_columns([index.name]):
        return index
    return pd.RangeIndex(len(data), name="the row number")


def _seconds(clock: Any) -> Float[np.ndarray, " rows"]:
    if clock.dtype.kind not in "iufmM":
        raise TypeError(
            f"The times in {clock.name!r} are neither numbers nor dates. Use pandas.to_datetime."
        )
    return _numbers(clock) if clock.dtype.kind in "iuf" else np.asarray(as_times(clock))


def _numbers(column: Any) -> Float[np.ndarray, " rows"]:
    try:
        if column.dtype.kind in "mMc":
            raise TypeError(f"its dtype is {column.dtype}")
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Column {column.name!r} must hold numbers: {error}.") from None
