"""`smooth_table`, the entry point for pandas.

It turns the user's names into positions of columns, and fills in what was left open: the tracks,
the time and the columns to smooth. From `table_of` on it takes the same steps as the command. This
folder's `__init__.py` has a map of them.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._core import Lasting, Model, Status
from ..._core.smoother.posterior import describe
from ..._models.builders import auto
from .choosing import SAMPLE, value_columns
from .fitting import Recipe
from .frame_clock import FrameClock, frame_clock
from .job import Smoothed, smooth_all
from .names import find_column, listed
from .output import merged
from .splitting import tracks_in
from .summary import as_text, summarise
from .table import Choices, table_of

Selection = Hashable | Sequence[Hashable] | None
"""The name of one column, the names of several, or None if the user gave none."""


def smooth_table(
    data: pd.DataFrame | pd.Series,
    *,
    time: Hashable | list[Hashable] | None = None,
    columns: Sequence[Hashable] | None = None,
    model: Callable[..., Model] = auto,
    tune: bool = False,
    accuracy: Hashable | Sequence[Hashable] | None = None,
    lasting: Lasting = None,
    smoothness: float = 1.0,
    by: Hashable | Sequence[Hashable] | None = None,
    angles: Hashable | Sequence[Hashable] | None = None,
    missing: float | Sequence[float] = (),
    progress: bool | None = None,
) -> pd.DataFrame:
    """Smooth the columns of a pandas table, as the command `jaxvbs smooth` does for a file.

    The result has the same index and columns, with the smoothed values in place of the measured
    ones. Further columns hold their standard deviations, their rates of change and the learned
    noise. The result's `attrs["summary"]` says what was chosen and what was found. The rows may be
    in any order.

    Args:
        data: The table of measurements. NaN marks a missing value.
        time: The source of the times: a column, a level of the index, a list of the columns that
            hold a time's parts (starting with the year or the date), or "none" for evenly spaced
            rows. The default is the first of these that exists: an index of dates, a column that
            the command would take for the time, an index of floats, the row number. Numeric times
            keep their own unit.
        columns: The columns to smooth. The default is latitude, longitude and height, or else x, y,
            z and a rotation. Failing those, it is every numeric column that is not a counter, an
            id, a checksum, a score or an accuracy.
        model: The function that builds the model: `auto`, a named model such as
            `constant_velocity`, or your own function `model(y, times=)`. Only kinematic models
            give rates of change.
        tune: Whether to tune the discounts (forgetting factors) before smoothing.
        accuracy: The column that states each row's accuracy, or a list with one such column for
            each smoothed column. Only the ratios between rows matter. The default is a column
            named like an accuracy, an HDOP, an Argos class or a confidence. Pass `[]` to use none.
        lasting: A Gauss-Markov error in the measurements, as in `auto`. For latitude and longitude,
            its size is in metres.
        smoothness: A factor on the span of the smoothing, as in `auto`.
        by: The columns, or levels of the index, that tell tracks apart. Each track is smoothed on
            its own. A track that cannot be smoothed is left as it was measured, with a warning.
        angles: The columns of angles that wrap around. Columns named like a heading are recognised
            without this argument.
        missing: The numbers that mark a missing value, in addition to obvious codes such as -999.
        progress: Whether to show a progress bar over many series. By default it appears on long
            runs.

    Returns:
        A new DataFrame with the smoothed values and the further columns.

    Raises:
        ValueError: If the result shows that the times were misread.

    Examples:
        >>> import pandas as pd
        >>> y = np.arange(100) + np.random.default_rng(0).normal(size=100)
        >>> list(vbs.smooth_table(pd.DataFrame({"depth": y})))[:3]
        ['depth', 'depth_std', 'depth_rate']
    """
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
        columns = list(data.columns)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a DataFrame or Series, but is {type(data).__name__}.")

    names = list(data.columns)
    named_columns = _positions(names, columns)
    accuracy_columns = _positions(names, accuracy)
    angle_columns = _positions(names, angles)

    by_names = _as_names(by, names)
    tracks = tracks_in(_track_keys(data, by_names))
    by_columns = [find_column(names, name) for name in by_names if not _is_level(data, name)]
    clock = frame_clock(data, time, named_columns + accuracy_columns + by_columns, tracks)
    key_columns = [i for i in by_columns + clock.columns if i not in accuracy_columns]
    smoothed_columns = named_columns or _default_columns(
        data, clock, taken=accuracy_columns + key_columns
    )

    recipe = Recipe(model, tuned=tune, lasting=lasting, smoothness=smoothness)
    choices = Choices(
        columns=smoothed_columns,
        accuracy=accuracy_columns,
        keys=key_columns,
        angles=angle_columns,
        missing=np.atleast_1d(np.asarray(missing, float)).tolist(),
        uses_hints=accuracy is None and recipe.is_ready,
        divide=recipe.is_ready,
        wary=by is None,
    )
    numbers = {i: _numbers(data.iloc[:, i]) for i in smoothed_columns + accuracy_columns}
    table, notes, suspicion = table_of(data, numbers, clock.times, tracks, choices)
    if suspicion:
        note = f"{suspicion.column!r} may tell {suspicion.tracks} tracks apart: pass by="
        notes.append(note)
        if suspicion.plain:
            message = f"All rows are smoothed as one, but {note}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    smoothed = smooth_all(table, recipe, progress=progress)
    _warn_of_bad_fits(smoothed)

    result = merged(data, smoothed.results, smoothed_columns)
    lines = list(summarise(table, smoothed, recipe, clock.name, clock.unit))
    lines += [("Note", note) for note in notes]
    lines += [("Failed", failure) for failure in smoothed.failures]
    result.attrs = data.attrs | {"summary": as_text(lines)}
    return result


def _default_columns(data: pd.DataFrame, clock: FrameClock, taken: list[int]) -> list[int]:
    """Return the positions of the columns to smooth if the user names none.

    Those that are `taken` have another use.
    """

    def sample(index: int) -> Float[np.ndarray, " rows"]:
        return _numbers(data.iloc[:SAMPLE, index])

    numeric = [i for i, dtype in enumerate(data.dtypes) if dtype.kind in "iuf"]
    free = [i for i in numeric if i not in taken + clock.calendar]
    candidates = value_columns(list(data.columns), free, sample, dated=clock.dated)
    # Coordinates are chosen by their names, whether or not they are free.
    columns = [i for i in candidates if i not in taken]
    if not columns:
        raise ValueError("data has no numeric column to smooth. Name one with columns=.")
    return columns


def _warn_of_bad_fits(smoothed: Smoothed) -> None:
    """Warn the caller of `smooth_table` of the series that failed, or did not converge."""
    if smoothed.failures:
        message, *other_failures = smoothed.failures
        if other_failures:
            message += f" So are {len(other_failures)} more: see attrs['summary']."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    unconverged = [
        f"{digest.label} {describe(digest.status)}".strip()
        for digest in smoothed.digests
        if digest.status != Status.CONVERGED
    ]
    if unconverged:
        message = f"The noise estimates did not converge to a sound fit: {listed(unconverged)}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _as_names(selection: Selection, names: list[Hashable]) -> list[Hashable]:
    """Return a selection as a list of names.

    A tuple is one name if a column has it, as under a `MultiIndex`, and otherwise several.
    """
    if selection is None:
        return []
    if isinstance(selection, str) or not isinstance(selection, Iterable):
        return [selection]
    if isinstance(selection, tuple) and selection in names:
        return [selection]
    return list(selection)


def _positions(names: list[Hashable], selection: Selection) -> list[int]:
    return [find_column(names, name) for name in _as_names(selection, names)]


def _track_keys(data: pd.DataFrame, by_names: list[Hashable]) -> pd.DataFrame:
    """Return the values that tell tracks apart: a column for each name, and a row for each row."""
    if not by_names:
        return data.iloc[:, :0]
    keys = {number: _column_or_level(data, name) for number, name in enumerate(by_names)}
    return pd.DataFrame(keys)


def _is_level(data: pd.DataFrame, name: Hashable) -> bool:
    """Return whether the name means a level of the index. A column of that name comes first."""
    return name in data.index.names and name not in list(data.columns)


def _column_or_level(data: pd.DataFrame, name: Hashable) -> pd.Index:
    if _is_level(data, name):
        return data.index.get_level_values(name)
    return pd.Index(data.iloc[:, find_column(list(data.columns), name)])


def _numbers(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """Return a copy of the column as floats, with NaN for the missing values."""
    try:
        if column.dtype.kind in "mMc":  # durations, dates and complex numbers would be cast
            raise TypeError(f"its dtype is {column.dtype}")
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Column {column.name!r} must hold numbers: {error}.") from None
