"""Dividing a table's columns into small problems, each with what the table says of its quality."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .coordinates import Columns
from .names import geographic_pair, is_angle, position_pair, quality_of, stem_of

TOGETHER = 3
"""Up to so many columns are one problem, whatever their names."""

UNLIKELY = 0.2
"""A detection with a lower likelihood is missing."""


class Signal(NamedTuple):
    """Columns that are smoothed together, by their positions in the table."""

    name: Hashable
    columns: list[int]
    angles: list[int]  # among those
    accuracy: list[int]  # none, one for all, or one for each
    likelihood: int | None

    def read(self, numbers: Mapping[int, np.ndarray], rows: np.ndarray) -> tuple[Columns, Columns]:
        """The values of these rows, and their accuracy, which may have no column."""
        values = np.stack([numbers[i][rows] for i in self.columns], axis=1)
        if self.likelihood is None:
            stated = np.array([numbers[i][rows] for i in self.accuracy]).reshape(-1, len(rows))
            return values, stated.T
        likelihood = numbers[self.likelihood][rows, None]
        unlikely = likelihood < UNLIKELY
        return np.where(unlikely, np.nan, values), np.where(unlikely, 1, likelihood) ** -2.0


def as_hint(name: Hashable, values: np.ndarray) -> np.ndarray | None:
    """A column named like an accuracy or a likelihood, if it holds one, with NaN where unknown."""
    values = np.where(np.isfinite(values), values, np.nan)
    quality = quality_of(name)
    if quality is None or np.isnan(values).all():
        return None
    if quality[1] == "likelihood":
        return None if ((values < 0) | (values > 1)).any() else values
    return np.where(values > 0, values, np.nan)


def signals_of(
    names: Sequence[Hashable],
    chosen: list[int],
    *,
    stated: list[int],
    hints: list[int],
    angles: list[int],
    divide: bool,
) -> list[Signal]:
    """`stated` columns of accuracy replace the `hints`, which only their names suggest."""
    if len(stated) not in (0, 1, len(chosen)):
        raise ValueError(
            f"Name one column of accuracy, or one for each of the {len(chosen)} smoothed "
            f"columns, not {len(stated)}."
        )
    if outside := set(angles) - set(chosen):
        raise ValueError(f"Column {names[min(outside)]!r} is an angle, but is not smoothed.")
    groups = _groups(names, chosen) if divide and len(chosen) > TOGETHER else {"": chosen}
    signals = []
    for name, columns in groups.items():
        own = [names[i] for i in columns]
        accuracy = stated if len(stated) < 2 else [stated[chosen.index(i)] for i in columns]
        hint = _hints_for(own, {} if stated else {i: names[i] for i in hints}, len(chosen) == 1)
        accuracy = [hint["accuracy"]] if "accuracy" in hint else accuracy
        turning = [k for k, i in enumerate(columns) if i in angles or is_angle(names[i])]
        signals.append(Signal(name, columns, turning, accuracy, hint.get("likelihood")))
    return signals


def _groups(names: Sequence[Hashable], chosen: list[int]) -> dict[Hashable, list[int]]:
    pair = {chosen[i] for i in geographic_pair([names[i] for i in chosen])}
    groups: dict[Hashable, list[int]] = {}
    for index in chosen:
        stem = "" if index in pair else stem_of(names[index])
        groups.setdefault(names[index] if stem is None else stem, []).append(index)
    return groups


def _hints_for(own: list[Hashable], hints: dict[int, Hashable], alone: bool) -> dict[str, int]:
    """A hint speaks of a position whose columns have its stem, or of the only column."""
    stems = {stem_of(name) or "" for name in own}
    if len(stems) > 1 or not (position_pair(own) or (alone and not is_angle(own[0]))):
        return {}
    found = ((quality_of(name), index) for index, name in reversed(hints.items()))
    return {quality[1]: index for quality, index in found if quality and quality[0] in stems}
