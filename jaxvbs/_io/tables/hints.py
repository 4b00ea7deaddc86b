"""What a table says of its own errors: accuracies, classes of fix, and confidences.

A hint is a column such as `hdop`, `argos_lc` or `nose_likelihood` that the user has not named, but
that can weigh the rows of a signal. This module reads the hints as numbers, picks the best for each
signal, and keeps the reasons why the others were not used, for the summary.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .angles import Column
from .conventions import Convention
from .names import (
    QUALITIES,
    Meaning,
    codes_in,
    meanings,
    position_pair,
    stem_key,
    stem_of,
    with_role,
)

UNLIKELY = 0.2
"""A detection with a lower confidence than this is taken as missing."""

HIGHEST_SCORE = 1.5
"""Confidences are fractions if most are no higher than this. A detector's score may pass 1, as it
is the peak of a map, and not a probability."""

SCORE_QUANTILE = 0.9
"""The quantile that is compared with `HIGHEST_SCORE`, so that a few stray values do not decide."""

LOWEST_MEDIAN_PERCENTAGE = 10
"""Higher confidences are percentages only if their median is above this. A lower one suggests some
other scale, such as a score out of ten."""

_VERTICAL_ROLES = frozenset(["vertical accuracy"])
_OTHER_ROLES = frozenset(QUALITIES) - _VERTICAL_ROLES


class ColumnHint(NamedTuple):
    """A column that speaks of the error of others.

    Attributes:
        meaning: What its name says: its role, and the stem of the columns that it speaks of.
        values: For a confidence, a fraction from 0 to 1. For any other role, a positive number in
            proportion to the error. It is NaN where it is unknown.
    """

    meaning: Meaning
    values: Column


class Hints:
    """Hands out the best hint for each signal, and remembers why the others were not used.

    Only the `free` columns, which have no other use, are read as hints.

    Attributes:
        by_column: The hints that hold usable values, by their positions in the table.
    """

    def __init__(self, cells: pd.DataFrame, free: set[int]) -> None:
        self.by_column: dict[int, ColumnHint] = {}
        self._names = list(cells.columns)
        self._columns_by_stem: dict[str, list[int]] = {}
        self._why_unused: dict[int, str] = {}
        codes_by_role = codes_in(self._names)
        for index, meaning in enumerate(meanings(self._names)):
            if index not in free or meaning.role not in QUALITIES:
                continue
            codes = codes_by_role.get(meaning.role, [])
            values_or_reason = _read_hint(cells.iloc[:, index], meaning, codes)
            if isinstance(values_or_reason, str):
                self._why_unused[index] = values_or_reason
                continue
            self.by_column[index] = ColumnHint(meaning, values_or_reason)
            self._columns_by_stem.setdefault(meaning.stem, []).append(index)
            self._why_unused[index] = "it speaks of nothing that is smoothed"  # until it is taken

    def take(self, signal_names: Sequence[Hashable], *, alone: bool) -> int | None:
        """Return the position of the best hint for a signal, or None, and count it as used.

        Args:
            signal_names: The names of the signal's columns.
            alone: Whether the signal is the only column of the table that is smoothed.
        """
        is_height = len(signal_names) == 1 and bool(with_role(signal_names, "height"))
        if is_height and not alone:  # a plain accuracy speaks of the place beside it
            stems = _point_stems(signal_names)
            roles = _VERTICAL_ROLES
        else:
            stems = _hint_stems(signal_names, alone=alone)
            roles = _OTHER_ROLES
        with_stem = [i for stem in sorted(stems) for i in self._columns_by_stem.get(stem, ())]
        candidates = [i for i in with_stem if self.by_column[i].meaning.role in roles]
        if not candidates:
            return None

        best = min(candidates, key=self._rank)
        for index in candidates:
            if index in self._why_unused:  # otherwise another signal has taken it
                self._why_unused[index] = f"{self._names[best]} says more"
        self._why_unused.pop(best, None)
        return best

    def _rank(self, index: int) -> tuple[float, int]:
        """Return a key that is least for the best hint.

        That is the most complete one, to the nearest tenth of the rows. Among equals it is the one
        whose role comes first in `QUALITIES`.
        """
        meaning, values = self.by_column[index]
        unknown_share = float(np.isnan(values).mean())
        return round(unknown_share, 1), QUALITIES.index(meaning.role)

    def unused(self) -> Iterator[tuple[Hashable, str]]:
        """Return the name of each hint that no signal took, with the reason."""
        return ((self._names[index], reason) for index, reason in sorted(self._why_unused.items()))


def _point_stems(names: Sequence[Hashable]) -> set[str]:
    """Return the stems of these coordinates: "nose" for `nose_x`, and "" for any other column."""
    return {stem_key(stem_of(name) or "") for name in names}


def _hint_stems(signal_names: Sequence[Hashable], *, alone: bool) -> set[str]:
    """Return the stems that a hint may have if it is to speak of this signal.

    The coordinates of one point take a hint with the point's stem: `nose_score`, or a plain `hdop`
    for latitude and longitude. A single column takes one that bears its name, as `depth_accuracy`
    does. If nothing else is smoothed, it also takes what a point would, unless it is a heading.
    """
    point_stems = _point_stems(signal_names)
    if len(signal_names) != 1:
        is_one_point = len(point_stems) == 1 and bool(position_pair(signal_names))
        return point_stems if is_one_point else set()
    stems = {stem_key(signal_names[0])}
    if alone and not with_role(signal_names, "heading"):
        stems |= point_stems
    return stems


def errors_of_classes(cells: pd.Series, program: Convention) -> Column:
    """Return the error of each class of fix in metres, or NaN for one that the program lacks."""
    labels = cells.astype(str).str.strip().str.upper().str.removesuffix(".0")
    return labels.map(dict(program.classes)).to_numpy(float)


def numbers_or_nan(cells: pd.Series) -> Column:
    """Return the cells as numbers, with NaN for those that are none. A comma is a decimal mark."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan)
    with_points = cells.astype(str).str.replace(",", ".")
    return pd.to_numeric(with_points, errors="coerce").to_numpy(float, na_value=np.nan)


def _read_hint(cells: pd.Series, meaning: Meaning, codes: list[float]) -> Column | str:
    """Return the values of a `ColumnHint`, or the reason why the column has none.

    The user did not ask for this column, so a bad cell is no error. It is unknown, as is one of the
    `codes` for "not available".
    """
    if meaning.role == "class" and meaning.program:
        errors = errors_of_classes(cells, meaning.program)
        return "it holds no class that is known" if np.isnan(errors).all() else errors
    numbers = numbers_or_nan(cells)
    is_known = np.isfinite(numbers) & ~np.isin(numbers, codes)
    values = np.where(is_known, numbers, np.nan)
    if not (values > 0).any():
        return "it holds no value to weigh by"
    if meaning.role == "confidence":
        return _as_fractions(values)
    return np.where(values > 0, values, np.nan)


def _as_fractions(confidences: Column) -> Column | str:
    """Return fractions or percentages as fractions from 0 to 1, or a reason if they are neither."""
    positive = confidences[confidences > 0]
    if np.quantile(positive, SCORE_QUANTILE) <= HIGHEST_SCORE:
        return np.clip(confidences, 0, 1)
    if np.median(positive) > LOWEST_MEDIAN_PERCENTAGE and positive.max() <= 100:
        return np.clip(confidences / 100, 0, 1)
    return "its values are neither fractions nor percentages"
