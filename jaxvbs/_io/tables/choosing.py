"""Which columns are signals, if the user names none."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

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

WITNESSES, SAMPLE = 10, 2000
"""So many values are needed to tell anything from them, and so many are looked at."""


def value_columns(
    names: Sequence[Hashable],
    numeric: Sequence[int],
    sample: Callable[[int], np.ndarray],
    *,
    dated: bool = False,
) -> list[int]:
    """A place and its height, or x, y, z and any rotation, or else all that measures something.

    `sample` gives a column's first values.
    """
    if pair := geographic_pair(names):
        heights = (i for i in with_role(names, "height") if i in numeric)
        return sorted(pair + [i for i in heights if len(np.unique(_known(sample(i)))) != 1][:1])
    if axes := axis_columns(names):
        sets = (own for own in quaternion_columns(names).values() if set(own) <= set(numeric))
        turning = (own for own in sets if is_rotation(np.c_[*map(sample, own)]))
        return sorted(set(axes).union(*turning))
    roles, times = [meaning.role for meaning in meanings(names)], time_columns(names, dated=dated)
    plain = [i for i in numeric if roles[i] not in ("identity", "frame") and i not in times]
    named = [i for i in plain if roles[i] != "label"]
    measured = [i for i in named if roles[i] not in QUALITIES and not _is_bookkeeping(sample(i))]
    return measured or named or [i for i in plain if not _is_bookkeeping(sample(i))]


def _known(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _is_bookkeeping(values: np.ndarray) -> bool:
    """A flag, or a counter, which may skip or start again."""
    if len(values := _known(values)) < WITNESSES or (values != values.round()).any():
        return False
    return bool(np.isin(values, (0, 1)).all() or np.mean(np.diff(values) == 1) > 0.8)
