"""A table made ready for smoothing, by what it says about itself."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .codes import blank_codes
from .names import time_columns
from .signals import UNLIKELY, Signal, as_hint, signals_of
from .splitting import Rows, Suspicion, row_numbers, several_tracks
from .summary import listed


class Choices(NamedTuple):
    """Columns are given by their positions."""

    columns: list[int]
    accuracy: list[int]
    hints: list[int]  # named like an accuracy or a likelihood
    angles: list[int]
    missing: Sequence[float]
    divide: bool  # whether many columns may be smoothed as small problems
    wary: bool  # whether to look for several tracks


class Table(NamedTuple):
    names: Sequence[Hashable]
    numbers: Mapping[int, np.ndarray]
    times: np.ndarray
    columns: list[int]  # to smooth
    signals: list[Signal]
    tracks: list[Rows]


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
    hints = {i: hint for i in choices.hints if (hint := as_hint(names[i], numbers[i])) is not None}
    signals = signals_of(
        names,
        columns,
        stated=choices.accuracy,
        hints=list(hints),
        angles=choices.angles,
        divide=choices.divide,
    )
    if used := [names[i] for signal in signals for i in signal.accuracy if i in hints]:
        notes.append(f"rows are weighted by {listed(list(dict.fromkeys(used)))}")
    if likely := [hints[s.likelihood] for s in signals if s.likelihood is not None]:
        count = np.count_nonzero(np.array(likely) < UNLIKELY)
        notes.append(f"rows are weighted by likelihood, and {count} below {UNLIKELY} are bridged")

    suspicion = None
    if choices.wary:
        free = set(range(len(names))) - {*numbers, *time_columns(names)}
        others = ((names[i], cells.iloc[:, i]) for i in sorted(free))
        suspicion = several_tracks(others, times, np.c_[*values.values()])
    return Table(names, numbers | hints | values, times, columns, signals, tracks), notes, suspicion
