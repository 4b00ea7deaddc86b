"""Dividing the columns to smooth into signals, each of which is one small smoothing problem.

A *signal* is the columns of one thing: a place, a rotation, a point, or a single quantity. Only
these have their outliers and their noise in common, so that a spike in a temperature does not
condemn the pressure beside it. Each signal also knows which columns state its accuracy.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .coordinates import Columns
from .hints import UNLIKELY, Hints
from .names import geographic_pair, meanings, quaternion_columns, siblings, stem_of
from .rotations import is_rotation

Numbers = Mapping[int, Float[np.ndarray, " table_rows"]]
"""Some numeric columns of a table, by their positions."""

WIDEST_RADIANS = 6.4
"""An angle whose values span more than this, which is just over 2π, is in degrees."""

WRAPPING_JUMP = 0.85
"""A jump by more than this share of a turn shows that an angle wraps."""

ORDINARY_JUMP = 1 / 8
"""It shows that only if the median jump is below this share of a turn. Noise jumps anywhere."""


class Signal(NamedTuple):
    """Columns that are smoothed together.

    Attributes:
        name: What the columns share, such as "nose". It is empty for a plain position.
        columns: Their positions in the table.
        angles: The positions, within `columns`, of those that wrap.
        accuracy: The table's columns that state their accuracy: none, one for all, or one for each.
        likelihood: The table's column of a detector's confidence, which then serves instead.
        rotation: Whether the columns are a unit quaternion.
    """

    name: Hashable
    columns: list[int]
    angles: list[int]
    accuracy: list[int]
    likelihood: int | None
    rotation: bool = False

    def read(self, numbers: Numbers, rows: Int[np.ndarray, " rows"]) -> tuple[Columns, Columns]:
        """Return the values in these rows, and their accuracy, which has no column if unknown.

        A confidence p gives the accuracy 1 / p², as a relative standard deviation. A detection with
        p below `UNLIKELY` is missing, and so is a quaternion of zeros.
        """
        values = np.stack([numbers[i][rows] for i in self.columns], axis=1)
        if self.rotation:
            has_norm = np.linalg.norm(values, axis=1) > 0  # also false if an entry is NaN
            values[~has_norm] = np.nan
        if self.likelihood is None:
            accuracy = np.array([numbers[i][rows] for i in self.accuracy]).reshape(-1, len(rows))
            return values, accuracy.T
        confidence = numbers[self.likelihood][rows, None]
        is_unlikely = confidence < UNLIKELY
        return np.where(is_unlikely, np.nan, values), np.where(is_unlikely, 1, confidence) ** -2.0


def signals_of(
    names: Sequence[Hashable],
    values: Numbers,
    *,
    stated: list[int],
    hints: Hints,
    angles: list[int],
    divide: bool,
) -> list[Signal]:
    """Return the signals that the chosen columns make.

    Args:
        names: The names of all columns.
        values: The columns to smooth.
        stated: The columns of accuracy that the user named: none, one for all, or one for each.
        hints: The columns that are named like an accuracy. There are none if the user named any.
        angles: The columns that the user named as angles.
        divide: Whether to divide the columns. If not, they are all one signal.
    """
    chosen = list(values)
    _check_choices(names, chosen, stated, angles)
    rotations = _rotations(names, values)
    roles = [meaning.role for meaning in meanings(names)]
    groups = column_groups(names, chosen, rotations) if divide else [("", chosen)]

    signals = []
    for name, columns in groups:
        accuracy = stated if len(stated) < 2 else [stated[chosen.index(i)] for i in columns]
        likelihood = None
        hint = hints.take([names[i] for i in columns], alone=len(chosen) == 1)
        if hint is not None:
            if hints.by_column[hint].meaning.role == "confidence":
                likelihood = hint
            else:
                accuracy = [hint]
        wrapping = [
            position
            for position, index in enumerate(columns)
            if index in angles or _wraps(roles[index], values[index])
        ]
        is_quaternion = columns in rotations.values()
        signals.append(Signal(name, columns, wrapping, accuracy, likelihood, is_quaternion))
    return signals


def _check_choices(
    names: Sequence[Hashable], chosen: list[int], stated: list[int], angles: list[int]
) -> None:
    if len(stated) not in (0, 1, len(chosen)):
        raise ValueError(
            f"Name one column of accuracy, or one for each of the {len(chosen)} smoothed "
            f"columns, not {len(stated)}."
        )
    unchosen_angles = set(angles) - set(chosen)
    if unchosen_angles:
        name = names[min(unchosen_angles)]
        raise ValueError(f"Column {name!r} is an angle, but is not smoothed.")


def _rotations(names: Sequence[Hashable], values: Numbers) -> dict[Hashable, list[int]]:
    """Return, by name, the sets of columns that are named like a quaternion and have unit norm."""
    chosen = list(values)
    rotations: dict[Hashable, list[int]] = {}
    for stem, positions in quaternion_columns([names[i] for i in chosen]).items():
        columns = [chosen[position] for position in positions]
        if is_rotation(np.column_stack([values[i] for i in columns])):
            rotations[stem or "rotation"] = columns
    return rotations


def _wraps(role: str, values: Float[np.ndarray, " rows"]) -> bool:
    """Whether a column wraps. A heading does, and another angle if it jumps by most of a turn."""
    if role != "angle":
        return role == "heading"
    measured = values[~np.isnan(values)]
    if len(measured) < 2:
        return False
    turn = 360 if np.ptp(measured) > WIDEST_RADIANS else 2 * np.pi
    jumps = np.abs(np.diff(measured))
    return bool(jumps.max() > WRAPPING_JUMP * turn and np.median(jumps) < ORDINARY_JUMP * turn)


def column_groups(
    names: Sequence[Hashable], chosen: list[int], rotations: dict[Hashable, list[int]]
) -> list[tuple[Hashable, list[int]]]:
    """Return the name and the columns of each signal, in the order of the `chosen` columns.

    Each column joins the first of these that it fits: the place on Earth, one of the `rotations`,
    a point such as nose_x and nose_y, or a vector such as ax and ay. The rest stand alone.
    """
    chosen_names = [names[i] for i in chosen]
    place = [chosen[position] for position in sorted(geographic_pair(chosen_names))]
    points: dict[Hashable, list[int]] = {}
    for index in chosen:
        stem = stem_of(names[index])
        if stem is not None:
            points.setdefault(stem, []).append(index)

    candidates: list[tuple[Hashable, list[int]]] = [("", place), *rotations.items()]
    candidates += [(stem, columns) for stem, columns in points.items() if len(columns) > 1]
    for positions in siblings(chosen_names):
        columns = [chosen[position] for position in positions]
        candidates.append(("_".join(str(names[i]) for i in columns), columns))
    candidates += [(names[i], [i]) for i in chosen]

    groups = []
    ungrouped = set(chosen)
    for name, columns in candidates:
        if columns and ungrouped.issuperset(columns):
            groups.append((name, columns))
            ungrouped -= set(columns)

    position_of_column = {index: position for position, index in enumerate(chosen)}

    def position_of_first_column(group: tuple[Hashable, list[int]]) -> int:
        _, columns = group
        return position_of_column[columns[0]]

    return sorted(groups, key=position_of_first_column)
