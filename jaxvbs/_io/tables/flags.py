"""Values that their source marks as bad."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from .conventions import FLAGS, Flag
from .hints import leniently
from .names import (
    geographic_pair,
    position_pair,
    spellings,
    stem_before,
    stem_key,
    stem_of,
    with_role,
    without_unit,
)
from .signals import Signal
from .splitting import Rows

Marks = Bool[np.ndarray, " rows"]


class FlagColumn(NamedTuple):
    """Columns are given by their positions."""

    column: int
    condemns: Callable[[pd.Series], Marks]  # given its cells
    targets: list[int]


def flags_in(names: Sequence[Hashable], free: list[int], signals: list[Signal]) -> list[FlagColumn]:
    """Those of the `free` columns that are named like a flag of something that is smoothed."""
    columns = []
    for flag in FLAGS:
        endings = spellings(flag.names)
        for index in free:
            stem = stem_before(names[index], endings)
            targets = [] if stem is None else _targets(names, signals, stem, flag.of_fixes)
            if targets:
                columns.append(FlagColumn(index, partial(_condemned, flag), targets))
    return columns


def negative_accuracies(names: Sequence[Hashable], signals: list[Signal]) -> list[FlagColumn]:
    """A negative accuracy is how iOS and others mark a value as void."""
    columns = []
    for signal in signals:
        for position, index in enumerate(signal.accuracy):
            targets = signal.columns if len(signal.accuracy) == 1 else [signal.columns[position]]
            if not with_role([names[index]], "class"):
                columns.append(FlagColumn(index, lambda cells: leniently(cells) < 0, targets))
    return columns


def blank_flagged(
    cells: pd.DataFrame,
    values: Mapping[int, np.ndarray],
    flags: list[FlagColumn],
    tracks: list[Rows],
) -> Iterator[str]:
    """Turn the condemned values to NaN in place. Yields notes.

    A flag that condemns a whole track was never set, and tells nothing.
    """
    counts = {}
    for flag in flags:
        bad = flag.condemns(cells.iloc[:, flag.column]).copy()
        for _, rows in tracks if bad.any() else ():
            bad[rows] &= not bad[rows].all()
        for index in flag.targets:
            values[index][bad] = np.nan
        if bad.any():
            counts[cells.columns[flag.column]] = bad.sum()
    for name, count in counts.items():
        yield f"{count} rows that {name} marks as bad were taken as missing"


def _targets(
    names: Sequence[Hashable], signals: list[Signal], stem: str, of_fixes: bool
) -> list[int]:
    """The columns that a flag with this stem speaks of. Without one, a place, or else all."""
    smoothed = [index for signal in signals for index in signal.columns]
    if stem:
        return [index for index in smoothed if stem in _stems(names[index])]
    smoothed_names = [names[index] for index in smoothed]
    place = geographic_pair(smoothed_names)
    if place:
        return [smoothed[i] for i in place + with_role(smoothed_names, "height")]
    if of_fixes and not position_pair(smoothed_names):
        return []
    return [] if geographic_pair(names) else smoothed


def _stems(name: Hashable) -> set[str]:
    """Those that a flag of this column may have."""
    return {stem_key(name), stem_key(without_unit(name)), stem_key(stem_of(name) or "")}


def _condemned(flag: Flag, cells: pd.Series) -> Marks:
    codes, distinct = pd.factorize(cells)
    words = [str(cell).casefold().replace(" ", "").removesuffix(".0") for cell in distinct]
    bad = spellings(flag.bad)
    if flag.others is not None and set(words) - bad - spellings(flag.others) - {"", "na", "nan"}:
        return np.zeros(len(cells), bool)
    return np.isin(codes, [code for code, word in enumerate(words) if word in bad])
