"""A table made ready for smoothing, by what it says about itself."""

import collections
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from .angles import Circle
from .codes import blank_codes, blank_null_points
from .hints import UNLIKELY, Hints
from .names import geographic_pair, listed, time_columns, unit_of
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

    suspicion = None
    if choices.wary:
        unread = free - {*numbers, *hints.found, *time_columns(names)}
        others = ((names[i], cells.iloc[:, i]) for i in sorted(unread))
        suspicion = several_tracks(others, times, [*values.values()])
    units = {i: choices.units.get(i) or unit_of(names[i]) for i in columns}
    for index in (signal.columns[k] for signal in signals for k in signal.angles):
        if not units[index] and not np.isnan(values[index]).all():
            units[index] = "°" if Circle(names[index], values[index]).turn == 360 else "rad"
    units |= {columns[i]: "m" for i in geographic_pair([names[i] for i in columns])}
    numbers = numbers | {i: hint.values for i, hint in hints.found.items()} | values
    left = [names[i] for i in sorted(free)]
    return Table(names, numbers, times, columns, signals, tracks, units, left), notes, suspicion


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
