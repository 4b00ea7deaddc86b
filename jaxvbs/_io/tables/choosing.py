"""Choosing the columns to smooth when the user names none, for a file and a DataFrame alike.

The names decide most of it. The first values of a column are read only to recognise what a name
cannot show: a counter, a flag, a height that never changes, or a unit quaternion.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from jaxtyping import Float

from .names import (
    QUALITIES,
    axis_columns,
    geographic_pair,
    meanings,
    quaternion_columns,
    time_columns,
    with_role,
)
from .rotations import is_rotation

SAMPLE = 2000
"""The count of first rows from which a column is judged. More would be surer, and slower."""

FEWEST_VALUES = 10
"""A pattern in fewer values than this may be chance, so nothing is concluded from it."""

COUNTING_SHARE = 0.8
"""A counter rises by one in more than this share of its steps. It may skip or start again."""

Sampler = Callable[[int], Float[np.ndarray, " rows"]]
"""Returns the first values of the column at a position, with NaN for the missing ones."""


def value_columns(
    names: Sequence[Hashable], numeric: Sequence[int], sample: Sampler, *, dated: bool = False
) -> list[int]:
    """Return the positions of the columns to smooth.

    They are the first of these that the table has:
    1. latitude and longitude, with a height if there is one;
    2. x, y and z, with any unit quaternions;
    3. every numeric column that measures something.

    Args:
        names: Those of all the table's columns.
        numeric: The positions of the numeric columns that have no other use. Latitude, longitude,
            x, y and z are chosen by name, even if they are not among these.
        sample: Gives a column's first values.
        dated: Whether the table has dates for its time, so that a column `T` is a temperature.
    """
    place = geographic_pair(names)
    if place:
        heights = _varying_heights(names, numeric, sample)
        return sorted(place + heights[:1])
    axes = axis_columns(names)
    if axes:
        return sorted({*axes, *_rotation_columns(names, numeric, sample)})
    return _measured_columns(names, numeric, sample, dated=dated)


def _varying_heights(
    names: Sequence[Hashable], numeric: Sequence[int], sample: Sampler
) -> list[int]:
    """Return the numeric columns that are named like a height, but for the constant ones."""
    heights = [i for i in with_role(names, "height") if i in numeric]
    return [i for i in heights if not _is_constant(sample(i))]


def _rotation_columns(
    names: Sequence[Hashable], numeric: Sequence[int], sample: Sampler
) -> list[int]:
    """Return the columns of every quaternion whose values have a norm of one."""
    columns = []
    for quaternion in quaternion_columns(names).values():
        is_numeric = set(quaternion) <= set(numeric)
        if is_numeric and is_rotation(np.column_stack([sample(i) for i in quaternion])):
            columns += quaternion
    return columns


def _measured_columns(
    names: Sequence[Hashable], numeric: Sequence[int], sample: Sampler, *, dated: bool
) -> list[int]:
    """Return the numeric columns that measure something, or failing that the next best.

    A time, an identity or a count of frames is never chosen.
    """
    roles = [meaning.role for meaning in meanings(names)]
    times = time_columns(names, dated=dated)
    candidates = [i for i in numeric if roles[i] not in ("identity", "frame") and i not in times]
    unlabelled = [i for i in candidates if roles[i] != "label"]
    if not unlabelled:  # all are named like `n` or `code`, so only their values can tell
        return [i for i in candidates if not _is_bookkeeping(sample(i))]
    measured = [
        i for i in unlabelled if roles[i] not in QUALITIES and not _is_bookkeeping(sample(i))
    ]
    return measured or unlabelled


def _is_constant(values: Float[np.ndarray, " rows"]) -> bool:
    """Return whether the column holds exactly one value. An empty sample shows nothing."""
    return len(np.unique(values[~np.isnan(values)])) == 1


def _is_bookkeeping(values: Float[np.ndarray, " rows"]) -> bool:
    """Return whether the values are those of a counter, or of a flag of zeros and ones."""
    known = values[~np.isnan(values)]
    if len(known) < FEWEST_VALUES or (known != known.round()).any():
        return False
    is_flag = np.isin(known, (0, 1)).all()
    return bool(is_flag or np.mean(np.diff(known) == 1) > COUNTING_SHARE)
