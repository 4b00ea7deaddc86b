"""Making a table ready for smoothing, by what it says about itself.

The command and `smooth_table` each read their columns and times, and then meet in `table_of`. It
turns codes and flagged values into NaN, divides the columns into signals, finds the columns that
weigh them, and checks whether the rows are several tracks. docs/files.md lists these rules.
"""

import collections
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .angles import Circle
from .codes import blank_codes, blank_null_points
from .flags import blank_flagged, flags_in, negative_accuracies
from .hints import UNLIKELY, Hints, errors_of_classes
from .names import geographic_pair, listed, meaning_of, time_columns, unit_of
from .restarts import split_at_restarts
from .signals import Numbers, Signal, signals_of
from .splitting import Rows, Suspicion, row_numbers, several_tracks


class Choices(NamedTuple):
    """What the user, or the reader of the file, has settled. Columns are given by position.

    Attributes:
        columns: The columns to smooth.
        accuracy: The columns that were named as their accuracy.
        keys: The columns of the times, and those that tell tracks apart.
        angles: The columns that were named as angles.
        missing: The numbers that were said to mean missing.
        uses_hints: Whether to use the columns that are named like an accuracy or a confidence.
        divide: Whether the columns may be divided into several signals.
        wary: Whether to look for a column that tells several tracks apart.
        units: The units of columns whose names do not state them.
        may_restart: Whether a clock that goes back may begin another recording.
        row_numbers: The number of each row as the user counts them, if that is not from 1.
    """

    columns: list[int]
    accuracy: list[int]
    keys: list[int]
    angles: list[int]
    missing: Sequence[float]
    uses_hints: bool
    divide: bool
    wary: bool
    units: Mapping[int, str] = MappingProxyType({})
    may_restart: bool = True
    row_numbers: Int[np.ndarray, " rows"] | None = None


class Table(NamedTuple):
    """A table that is ready for smoothing. Columns are given by position.

    Attributes:
        names: The names of all columns.
        numbers: The columns to smooth, and those that weigh them. NaN means missing.
        times: The time of each row.
        columns: The columns to smooth.
        signals: The same columns, in the groups that are smoothed together.
        tracks: The rows of each track.
        units: The unit of each smoothed column's errors, or "" if it is unknown.
        left: The names of the columns that are neither smoothed nor keys.
    """

    names: Sequence[Hashable]
    numbers: Numbers
    times: Float[np.ndarray, " rows"]
    columns: list[int]
    signals: list[Signal]
    tracks: list[Rows]
    units: Mapping[int, str]
    left: list[Hashable]


def table_of(
    cells: pd.DataFrame,
    numbers: dict[int, Float[np.ndarray, " rows"]],
    times: Float[np.ndarray, " rows"] | None,
    tracks: list[Rows],
    choices: Choices,
) -> tuple[Table, list[str], Suspicion | None]:
    """Prepare a table for smoothing.

    Args:
        cells: All columns, as they were read.
        numbers: The columns to smooth and those named as their accuracy, by position.
        times: The time of each row, or None if the rows are evenly spaced.
        tracks: The rows of each track.
        choices: What is settled already.

    Returns:
        The table, notes for the user on what was found, and any column that seems to tell further
        tracks apart.
    """
    names = list(cells.columns)
    columns = choices.columns
    if times is None:
        times = row_numbers(tracks)
    other_columns = set(range(len(names))) - {*columns, *choices.keys}

    # The `blank_` functions write NaN into these copies, as their notes are collected.
    values = {i: numbers[i].copy() for i in columns}
    notes = list(blank_codes(names, values, choices.missing))

    hints = Hints(cells, other_columns if choices.uses_hints else set())
    signals = signals_of(
        names,
        values,
        stated=choices.accuracy,
        hints=hints,
        angles=choices.angles,
        divide=choices.divide,
    )
    for signal in signals:
        if not signal.rotation:  # a quaternion may well have x = y = 0
            signal_names = [names[i] for i in signal.columns]
            notes += blank_null_points(signal_names, [values[i] for i in signal.columns])
    notes += _notes_on_hints(names, signals, hints)
    flags = flags_in(names, sorted(other_columns), signals) + negative_accuracies(names, signals)
    notes += blank_flagged(cells, values, flags, tracks)

    suspicion = None
    if choices.wary:
        unused_columns = other_columns - {*numbers, *hints.by_column, *time_columns(names)}
        suspicion = several_tracks(cells, sorted(unused_columns.union(columns)), times, values)
    has_several_tracks = suspicion is not None and suspicion.plain
    if choices.may_restart and not has_several_tracks:
        numbering = choices.row_numbers
        if numbering is None:
            numbering = np.arange(1, len(times) + 1)
        tracks, restart_notes = split_at_restarts(tracks, times, list(values.values()), numbering)
        notes += restart_notes

    units = _units_of_errors(names, values, signals, choices)
    stated_errors = {i: _stated_errors(cells, i, numbers[i]) for i in choices.accuracy}
    hinted_errors = {i: hint.values for i, hint in hints.by_column.items()}
    table = Table(
        names=names,
        numbers=numbers | stated_errors | hinted_errors | values,
        times=times,
        columns=columns,
        signals=signals,
        tracks=tracks,
        units=units,
        left=[names[i] for i in sorted(other_columns)],
    )
    return table, notes, suspicion


def _units_of_errors(
    names: list[Hashable], values: Numbers, signals: list[Signal], choices: Choices
) -> dict[int, str]:
    """Return the unit of each smoothed column's errors. Those of a place on Earth are metres."""
    columns = choices.columns
    units = {i: choices.units.get(i) or unit_of(names[i]) for i in columns}
    angles = [signal.columns[position] for signal in signals for position in signal.angles]
    for index in angles:
        if not units[index] and not np.isnan(values[index]).all():
            units[index] = "°" if Circle(names[index], values[index]).turn == 360 else "rad"
    for position in geographic_pair([names[i] for i in columns]):
        units[columns[position]] = "m"
    return units


def _stated_errors(
    cells: pd.DataFrame, index: int, numbers: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Return the errors that a column states, given that the user named it as an accuracy.

    A class of fix, such as Argos's, stands for its error in metres. A negative number is unknown.
    """
    meaning = meaning_of(cells.columns[index])
    if meaning.role == "class" and meaning.program:
        return errors_of_classes(cells.iloc[:, index], meaning.program)
    return np.where(numbers < 0, np.nan, numbers)


def _notes_on_hints(names: list[Hashable], signals: list[Signal], hints: Hints) -> Iterator[str]:
    """Yield which columns weigh the rows unasked, and why others like them do not."""
    accuracy_names = [
        names[i] for signal in signals for i in signal.accuracy if i in hints.by_column
    ]
    if accuracy_names:
        distinct_names = list(dict.fromkeys(accuracy_names))
        yield f"rows are weighted by {listed(distinct_names)}"

    confidences = [signal.likelihood for signal in signals if signal.likelihood is not None]
    if confidences:
        count = sum(np.count_nonzero(hints.by_column[i].values < UNLIKELY) for i in confidences)
        sources = listed([names[i] for i in confidences], most=3)
        yield f"rows are weighted by {sources}, and {count} below {UNLIKELY} are bridged"

    names_of_reason = collections.defaultdict(list)
    for name, reason in hints.unused():
        names_of_reason[reason].append(name)
    for reason, unused_names in names_of_reason.items():
        yield f"not used: {listed(unused_names)}, as {reason}"
