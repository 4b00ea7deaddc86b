"""The entry point for pandas."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._core import Lasting, Model, Status
from ..._core.smoother.posterior import describe
from ..._models.builders import auto
from .choosing import SAMPLE, value_columns
from .fitting import Recipe
from .frame_clock import frame_clock
from .job import Smoothed, smooth_all
from .names import find_column, listed
from .output import merged
from .splitting import tracks_in
from .summary import as_text, summarise
from .table import Choices, table_of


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
    """Smooth the columns of a table, as the command smooths a file.

    The result has the same index and columns, with the smoothed values in place of the measured
    ones, and then their standard deviations, their rates and the learned noise. Its
    `attrs["summary"]` says what was chosen and found. Rows may be in any order.

    Args:
        data: The measurements. NaN means missing.
        time: The column of times, a level of the index, a list of a time's parts from the year or
            the date on, or "none" for evenly spaced rows. By default an index of dates, what the
            command would take for the time, an index of floats, or the row number. Numbers keep
            their own unit.
        columns: What to smooth. By default a place and its height, or x, y, z and a rotation, or
            else every numeric column that is no counter, id, checksum, score or accuracy.
        model: `auto`, a ready model such as `constant_velocity`, or your own function
            `model(y, times=)`. Only kinematic models give rates.
        tune: Whether to tune the discounts first.
        accuracy: The column that states each row's accuracy, or a list with one for each smoothed
            column. Only its ratios count. By default a column named like an accuracy, an HDOP, an
            Argos class or a confidence; `[]` for none.
        lasting: As in `auto`. For latitude and longitude, sizes are in metres.
        smoothness: As in `auto`.
        by: The columns, or levels of the index, that tell tracks apart. Each is smoothed on its
            own. One that cannot be is left as it was measured, with a warning.
        angles: Columns that wrap, besides those named like a heading.
        missing: Numbers that mean missing, besides the plain codes such as -999.
        progress: Whether to show a progress bar for many series. By default only on long runs.

    Returns:
        A new table.

    Raises:
        ValueError: If the result shows that the time was misread.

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
    chosen, stated, turning = (_positions(names, wanted) for wanted in (columns, accuracy, angles))
    keys = pd.DataFrame({k: _named(data, n) for k, n in enumerate(_listed(by, names))})
    taken = stated + [find_column(names, n) for n in _listed(by, names) if not _is_level(data, n)]
    tracks = tracks_in(keys if keys.shape[1] else data.iloc[:, :0])
    clock = frame_clock(data, time, chosen + taken, tracks)
    numeric = [i for i, kind in enumerate(data.dtypes) if kind.kind in "iuf"]
    taken += clock.columns
    if not chosen:
        free = [i for i in numeric if i not in taken + clock.calendar]
        values = value_columns(
            names, free, lambda i: _numbers(data.iloc[:SAMPLE, i]), dated=clock.dated
        )
        chosen = [i for i in values if i not in taken]
    if not chosen:
        raise ValueError("data has no numeric column to smooth. Name one with columns=.")
    recipe = Recipe(model, tune, lasting, smoothness)
    hinted, keys_at = accuracy is None and recipe.is_ready, [i for i in taken if i not in stated]
    codes = np.atleast_1d(np.asarray(missing, float)).tolist()
    table, notes, suspicion = table_of(
        data,
        {i: _numbers(data.iloc[:, i]) for i in chosen + stated},
        clock.times,
        tracks,
        Choices(chosen, stated, keys_at, turning, codes, hinted, recipe.is_ready, by is None),
    )
    if suspicion:
        notes.append(f"{suspicion.column!r} may tell {suspicion.tracks} tracks apart: pass by=")
        if suspicion.plain:
            warnings.warn(f"All rows are smoothed as one, but {notes[-1]}.", RuntimeWarning, 2)
    smoothed = smooth_all(table, recipe, progress=progress)
    _warn(smoothed)
    result = merged(data, smoothed.results, chosen)
    lines = [*summarise(table, smoothed, recipe, clock.name, clock.unit)]
    lines += [("Note", note) for note in notes] + [("Failed", text) for text in smoothed.failures]
    result.attrs = data.attrs | {"summary": as_text(lines)}
    return result


def _warn(smoothed: Smoothed) -> None:
    if failures := smoothed.failures:
        more = f" So are {len(failures) - 1} more: see attrs['summary']." * (len(failures) > 1)
        warnings.warn(failures[0] + more, RuntimeWarning, stacklevel=3)
    unsound = [one for one in smoothed.digests if one.status != Status.CONVERGED]
    if endings := [f"{one.label} {describe(one.status)}".strip() for one in unsound]:
        message = f"The noise estimates did not converge to a sound fit: {listed(endings)}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _listed(wanted: Any, names: list[Hashable]) -> list[Hashable]:
    if isinstance(wanted, str | int) or (isinstance(wanted, tuple) and wanted in names):
        return [wanted]
    return [] if wanted is None else list(wanted)


def _positions(names: list[Hashable], wanted: Any) -> list[int]:
    return [find_column(names, name) for name in _listed(wanted, names)]


def _is_level(data: pd.DataFrame, name: Hashable) -> bool:
    return name in data.index.names and name not in list(data.columns)


def _named(data: pd.DataFrame, name: Hashable) -> pd.Index:
    if _is_level(data, name):
        return data.index.get_level_values(name)
    return pd.Index(data.iloc[:, find_column(list(data.columns), name)])


def _numbers(column: Any) -> Float[np.ndarray, " rows"]:
    try:
        if column.dtype.kind in "mMc":
            raise TypeError(f"its dtype is {column.dtype}")
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Column {column.name!r} must hold numbers: {error}.") from None
