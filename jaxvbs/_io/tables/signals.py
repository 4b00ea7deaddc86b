"""Dividing a table's columns into small problems, each with what the table says of its quality."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .coordinates import Columns
from .hints import UNLIKELY, Hints
from .names import geographic_pair, meanings, quaternion_columns, siblings, stem_of
from .rotations import is_rotation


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
    roles = [meaning.role for meaning in meanings(names)]
    for name, columns in things(names, chosen, rotations) if divide else [("", chosen)]:
        own = [names[i] for i in columns]
        accuracy = stated if len(stated) < 2 else [stated[chosen.index(i)] for i in columns]
        hint = hints.take(own, alone=len(chosen) == 1)
        likely = hint is not None and hints.found[hint].meaning.role == "confidence"
        accuracy = accuracy if hint is None or likely else [hint]
        turning = [k for k, i in enumerate(columns) if i in angles or _wraps(roles[i], values[i])]
        rotation = columns in rotations.values()
        signals.append(Signal(name, columns, turning, accuracy, hint if likely else None, rotation))
    return signals


def _wraps(role: str, values: np.ndarray) -> bool:
    """A heading does. Another angle does if it is seen to jump by most of a turn."""
    if role != "angle" or len(values := values[~np.isnan(values)]) < 2:
        return role == "heading"
    turn = 360 if np.ptp(values) > 6.4 else 2 * np.pi
    jumps = np.abs(np.diff(values))
    return bool(jumps.max() > 0.85 * turn and np.median(jumps) < turn / 8)


def things(
    names: Sequence[Hashable], chosen: list[int], rotations: dict[Hashable, list[int]]
) -> list[tuple[Hashable, list[int]]]:
    """The name and the columns of each thing: a place, a rotation, a point, or one quantity.

    Only the coordinates of one thing have their outliers and their noise in common.
    """
    chosen_names = [names[i] for i in chosen]
    points: dict[Hashable, list[int]] = {}
    for index in chosen:
        if stem_of(names[index]) is not None:
            points.setdefault(stem_of(names[index]), []).append(index)
    kin = [[chosen[i] for i in positions] for positions in siblings(chosen_names)]
    candidates = [
        ("", [chosen[i] for i in sorted(geographic_pair(chosen_names))]),
        *rotations.items(),
        *((stem, columns) for stem, columns in points.items() if len(columns) > 1),
        *(("_".join(str(names[i]) for i in columns), columns) for columns in kin),
        *((names[i], [i]) for i in chosen),
    ]
    groups = []
    free = set(chosen)
    for name, columns in candidates:
        if columns and free.issuperset(columns):
            groups.append((name, columns))
            free -= set(columns)
    place = {index: position for position, index in enumerate(chosen)}
    return sorted(groups, key=lambda group: place[group[1][0]])
