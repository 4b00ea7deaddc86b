"""A table made ready for smoothing, by what it says about itself."""

import collections
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from .angles import Circle
from .codes import blank_codes, blank_null_points
from .flags import blank_flagged, flags_in, negative_accuracies
from .hints import UNLIKELY, Hints, errors_of_classes
from .names import geographic_pair, listed, meaning_of, time_columns, unit_of
from .restarts import split_at_restarts
from .signals import Signal, signals_of
from .splitting import Rows, Suspicion, row_numbers, several_tracks


class Choices(NamedTuple):
    """Columns are given by their positions."""

    columns: list[int]
    accuracy: list[int]
    keys: list[int]  # the times, and what tells tracks apart
    angles: list[int]
    missing: Sequence[float]
    hinted: bool  # whether columns that are named like an accuracy count
    divide: bool  # whether many columns may be smoothed as small problems
    wary: bool  # whether to look for several tracks
    units: Mapping[int, str] = MappingProxyType({})  # those that the names do not state
    may_restart: bool = True  # whether a clock that goes back may begin another recording
    row_numbers: np.ndarray | None = None  # as the user counts them, if not from 1


class Table(NamedTuple):
    names: Sequence[Hashable]
    numbers: Mapping[int, np.ndarray]
    times: np.ndarray
    columns: list[int]  # to smooth
    signals: list[Signal]
    tracks: list[Rows]
    units: Mapping[int, str]  # of the errors of those columns, or empty
    left: list[Hashable]  # the columns that pass through, but for the keys


def table_of(
    cells: pd.DataFrame,
    numbers: dict[int, np.ndarray],
    times: np.ndarray | None,
    tracks: list[Rows],
    choices: Choices,
) -> tuple[Table, list[str], Suspicion | None]:
    """With notes on what it found. Without `times`, the rows are evenly spaced."""
    names, columns = list(cells.columns), choices.columns
    times = row_numbers(tracks) if times is None else times
    values = {i: numbers[i].copy() for i in columns}
    notes = list(blank_codes(names, values, choices.missing))

    free = set(range(len(names))) - {*columns, *choices.keys}
    hints = Hints(cells, free if choices.hinted else set())
    signals = signals_of(
        names,
        values,
        stated=choices.accuracy,
        hints=hints,
        angles=choices.angles,
        divide=choices.divide,
    )
    for own in (signal.columns for signal in signals if not signal.rotation):
        notes += blank_null_points([names[i] for i in own], [values[i] for i in own])
    notes += _on_hints(names, signals, hints)
    flags = flags_in(names, sorted(free), signals)
    notes += blank_flagged(cells, values, flags + negative_accuracies(names, signals), tracks)

    suspicion = None
    if choices.wary:
        unread = free - {*numbers, *hints.found, *time_columns(names)}
        suspicion = several_tracks(cells, sorted(unread.union(columns)), times, values)
    if choices.may_restart and not (suspicion and suspicion.plain):
        numbered = (
            np.arange(1, len(times) + 1) if choices.row_numbers is None else choices.row_numbers
        )
        tracks, restarts = split_at_restarts(tracks, times, [*values.values()], numbered)
        notes += restarts
    units = {i: choices.units.get(i) or unit_of(names[i]) for i in columns}
    for index in (signal.columns[k] for signal in signals for k in signal.angles):
        if not units[index] and not np.isnan(values[index]).all():
            units[index] = "°" if Circle(names[index], values[index]).turn == 360 else "rad"
    units |= {columns[i]: "m" for i in geographic_pair([names[i] for i in columns])}
    numbers = numbers | {i: _stated(cells, i, numbers[i]) for i in choices.accuracy}
    numbers = numbers | {i: hint.values for i, hint in hints.found.items()} | values
    left = [names[i] for i in sorted(free)]
    return Table(names, numbers, times, columns, signals, tracks, units, left), notes, suspicion


def _stated(cells: pd.DataFrame, index: int, numbers: np.ndarray) -> np.ndarray:
    """The errors that a named column states: those of its classes, or its own that are not void."""
    meaning = meaning_of(cells.columns[index])
    if meaning.role == "class" and meaning.program:
        return errors_of_classes(cells.iloc[:, index], meaning.program)
    return np.where(numbers < 0, np.nan, numbers)


def _on_hints(names: list[Hashable], signals: list[Signal], hints: Hints) -> Iterator[str]:
    if used := [names[i] for signal in signals for i in signal.accuracy if i in hints.found]:
        yield f"rows are weighted by {listed(list(dict.fromkeys(used)))}"
    if likely := [signal.likelihood for signal in signals if signal.likelihood is not None]:
        count = sum(np.count_nonzero(hints.found[i].values < UNLIKELY) for i in likely)
        by = listed([names[i] for i in likely], 3)
        yield f"rows are weighted by {by}, and {count} below {UNLIKELY} are bridged"
    reasons = collections.defaultdict(list)
    for name, why in hints.unused():
        reasons[why].append(name)
    yield from (f"not used: {listed(own)}, as {why}" for why, own in reasons.items())
