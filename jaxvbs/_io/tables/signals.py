"""Dividing a table's columns into small problems, each with what the table says of its quality."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .coordinates import Columns
from .hints import UNLIKELY, Hints
from .names import geographic_pair, quaternion_columns, stem_of, with_role
from .rotations import is_rotation

TOGETHER = 3
"""Up to so many columns are one problem, unless one is the height of a place."""


class Signal(NamedTuple):
    """Columns that are smoothed together, by their positions in the table."""

    name: Hashable
    columns: list[int]
    angles: list[int]  # among those
    accuracy: list[int]  # none, one for all, or one for each
    likelihood: int | None
    rotation: bool = False

    def read(self, numbers: Mapping[int, np.ndarray], rows: np.ndarray) -> tuple[Columns, Columns]:
        """The values of these rows, and their accuracy, which may have no column."""
        values = np.stack([numbers[i][rows] for i in self.columns], axis=1)
        if self.rotation:
            values[~(np.linalg.norm(values, axis=1) > 0)] = np.nan
        if self.likelihood is None:
            stated = np.array([numbers[i][rows] for i in self.accuracy]).reshape(-1, len(rows))
            return values, stated.T
        likelihood = numbers[self.likelihood][rows, None]
        unlikely = likelihood < UNLIKELY
        return np.where(unlikely, np.nan, values), np.where(unlikely, 1, likelihood) ** -2.0


def signals_of(
    names: Sequence[Hashable],
    values: Mapping[int, np.ndarray],
    *,
    stated: list[int],
    hints: Hints,
    angles: list[int],
    divide: bool,
) -> list[Signal]:
    """`values` holds the chosen columns. `stated` ones of accuracy replace the `hints`."""
    if len(stated) not in (0, 1, len(chosen := list(values))):
        raise ValueError(
            f"Name one column of accuracy, or one for each of the {len(chosen)} smoothed "
            f"columns, not {len(stated)}."
        )
    if outside := set(angles) - set(chosen):
        raise ValueError(f"Column {names[min(outside)]!r} is an angle, but is not smoothed.")
    rotations = {
        stem or "rotation": [chosen[i] for i in own]
        for stem, own in quaternion_columns([names[i] for i in chosen]).items()
        if is_rotation(np.c_[*(values[chosen[i]] for i in own)])
    }
    signals = []
    for name, columns in (_groups(names, chosen, rotations) if divide else {"": chosen}).items():
        own = [names[i] for i in columns]
        accuracy = stated if len(stated) < 2 else [stated[chosen.index(i)] for i in columns]
        hint = hints.take(own, alone=len(chosen) == 1)
        likely = hint is not None and hints.found[hint].meaning.role == "confidence"
        accuracy = accuracy if hint is None or likely else [hint]
        turning = [k for k, i in enumerate(columns) if i in angles or _wraps(names[i], values[i])]
        rotation = columns in rotations.values()
        signals.append(Signal(name, columns, turning, accuracy, hint if likely else None, rotation))
    return signals


def _wraps(name: Hashable, values: np.ndarray) -> bool:
    """A heading does. Another angle does if it is seen to jump by most of a turn."""
    if not with_role([name], "angle") or len(values := values[~np.isnan(values)]) < 2:
        return bool(with_role([name], "heading"))
    turn = 360 if np.ptp(values) > 6.4 else 2 * np.pi
    jumps = np.abs(np.diff(values))
    return bool(jumps.max() > 0.85 * turn and np.median(jumps) < turn / 8)


def _groups(
    names: Sequence[Hashable], chosen: list[int], rotations: dict[Hashable, list[int]]
) -> dict[Hashable, list[int]]:
    own = [names[i] for i in chosen]
    pair = {chosen[i] for i in geographic_pair(own)}
    if len(chosen) <= TOGETHER and not (pair and with_role(own, "height")):
        return {"": chosen}
    turning = {index: stem for stem, columns in rotations.items() for index in columns}
    groups: dict[Hashable, list[int]] = {}
    for index in chosen:
        stem = "" if index in pair else turning.get(index) or stem_of(names[index])
        groups.setdefault(names[index] if stem is None else stem, []).append(index)
    return groups
