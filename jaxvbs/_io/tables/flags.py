"""Values that their source marks as bad, which are taken as missing.

The mark is in another column: `visible` is false, `fix` is 0, `temp_qc` is 4, or an accuracy is
negative. This module finds such columns, and works out which smoothed columns each one speaks of.
`conventions.FLAGS` lists their names and values.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from .conventions import FLAGS, Flag
from .hints import numbers_or_nan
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
"""Whether each row is marked as bad."""

_UNSET = {"", "na", "nan"}
"""The cells of a flag that say nothing about their row."""


class FlagColumn(NamedTuple):
    """A column of the table that marks the values of others as bad.

    Attributes:
        column: Its position in the table.
        marks_as_bad: A function of its cells, which returns whether each marks its row as bad.
        targets: The positions of the smoothed columns that it speaks of.
    """

    column: int
    marks_as_bad: Callable[[pd.Series], Marks]
    targets: list[int]


def flags_in(names: Sequence[Hashable], free: list[int], signals: list[Signal]) -> list[FlagColumn]:
    """Return those of the `free` columns that are named like a flag of a smoothed column."""
    flag_columns = []
    for flag in FLAGS:
        endings = spellings(flag.names)
        for index in free:
            stem = stem_before(names[index], endings)
            if stem is None:
                continue
            targets = _targets(flag, stem, names, signals)
            if targets:
                flag_columns.append(FlagColumn(index, partial(_marked_as_bad, flag), targets))
    return flag_columns


def negative_accuracies(names: Sequence[Hashable], signals: list[Signal]) -> list[FlagColumn]:
    """Return the signals' columns of accuracy as flags, which mark a row where they are negative.

    That is how iOS and others mark a value as void. A class of fix is a label, and is left out.
    """
    flag_columns = []
    for signal in signals:
        has_one_for_all = len(signal.accuracy) == 1
        for position, index in enumerate(signal.accuracy):
            targets = signal.columns if has_one_for_all else [signal.columns[position]]
            if not with_role([names[index]], "class"):
                flag_columns.append(FlagColumn(index, _is_negative, targets))
    return flag_columns


def blank_flagged(
    cells: pd.DataFrame,
    values: Mapping[int, Float[np.ndarray, " rows"]],
    flags: list[FlagColumn],
    tracks: list[Rows],
) -> Iterator[str]:
    """Turn the `values` that are marked as bad to NaN in place, and yield a note for each flag.

    A flag that marks every row of a track was never set, and is ignored for that track. Nothing
    changes until the iterator is consumed.
    """
    bad_rows_by_name = {}
    for flag in flags:
        is_bad = flag.marks_as_bad(cells.iloc[:, flag.column]).copy()
        if not is_bad.any():
            continue
        for track in tracks:
            if is_bad[track.rows].all():
                is_bad[track.rows] = False
        for index in flag.targets:
            values[index][is_bad] = np.nan
        if is_bad.any():
            bad_rows_by_name[cells.columns[flag.column]] = is_bad.sum()
    for name, count in bad_rows_by_name.items():
        yield f"{count} rows that {name} marks as bad were taken as missing"


def _targets(flag: Flag, stem: str, names: Sequence[Hashable], signals: list[Signal]) -> list[int]:
    """Return the positions of the smoothed columns that a flag with this stem speaks of.

    With a stem, as in `temp_qc`, they are the columns that the stem names. Without one they are the
    latitude, the longitude and the height, or in a table that has no place on Earth all columns.
    """
    smoothed = [index for signal in signals for index in signal.columns]
    if stem:
        return [index for index in smoothed if stem in _stems(names[index])]
    smoothed_names = [names[index] for index in smoothed]
    place = geographic_pair(smoothed_names)
    if place:
        return [smoothed[i] for i in place + with_role(smoothed_names, "height")]
    if flag.of_fixes and not position_pair(smoothed_names):
        return []
    if geographic_pair(names):  # the flag speaks of that place, which is not smoothed
        return []
    return smoothed


def _stems(name: Hashable) -> set[str]:
    """Return the stems that a flag of this column may have.

    They are its name, with or without the unit, and for a coordinate the name of its point.
    """
    return {stem_key(name), stem_key(without_unit(name)), stem_key(stem_of(name) or "")}


def _marked_as_bad(flag: Flag, cells: pd.Series) -> Marks:
    """Return whether each cell holds one of the flag's bad values.

    None does if the column holds values that the flag cannot have, as it then only shares its name.
    """
    codes, distinct_cells = pd.factorize(cells)
    # A column of integers with empty cells is read as floats, so that 4 is spelled "4.0".
    words = [str(cell).casefold().replace(" ", "").removesuffix(".0") for cell in distinct_cells]
    bad_words = spellings(flag.bad)
    if flag.others is not None:
        possible_words = bad_words | spellings(flag.others) | _UNSET
        if not possible_words.issuperset(words):
            return np.zeros(len(cells), bool)
    bad_codes = [code for code, word in enumerate(words) if word in bad_words]
    return np.isin(codes, bad_codes)


def _is_negative(cells: pd.Series) -> Marks:
    return numbers_or_nan(cells) < 0
