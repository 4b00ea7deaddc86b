"""Numbers that stand for a missing value."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from .choosing import WITNESSES
from .conventions import CODES, FILL
from .names import codes_in, geographic_pair, meaning_of, position_pair

_ORDERED = np.sort(CODES)

LEAP = 10
"""A point at (0, 0) is missing if the track stays so many of its typical steps away."""


def blank_codes(
    names: Sequence[Hashable], numbers: Mapping[int, np.ndarray], stated: Sequence[float]
) -> Iterator[str]:
    """Turn the `stated` codes, a standard's and the plain ones to NaN in place. Yields notes."""
    standard = codes_in(names)
    for index, column in numbers.items():
        column[np.isin(column, stated)] = np.nan
        own = [*standard.get(meaning_of(names[index]).role, ()), *standard.get("any", ())]
        for codes in (lambda own=own: own, lambda column=column: _plain_codes(column)):
            for code in codes():
                if (found := np.abs(column - code) <= 1e-7 * abs(code)).any():
                    column[found] = np.nan
                    yield f"{code:g} in {names[index]} was taken as missing ({found.sum()} rows)"


def _plain_codes(column: np.ndarray) -> list[float]:
    """Those that lie further from all other values than these span."""
    distinct = np.unique(column[np.isfinite(column)])
    nearest = _ORDERED[np.searchsorted((_ORDERED[1:] + _ORDERED[:-1]) / 2, distinct)]
    nearest = np.where(np.abs(distinct) >= FILL * (1 - 1e-6), distinct, nearest)
    matches = np.abs(distinct - nearest) <= 1e-7 * np.abs(nearest)
    others = distinct[~matches]
    if not matches.any() or not len(others):
        return []
    codes = np.unique(nearest[matches])
    if len(others) < 2 or np.isin(column, others).sum() < WITNESSES:
        return codes[np.abs(codes) > FILL**0.5 * (1 + np.abs(others).max())].tolist()
    return codes[np.maximum(others[0] - codes, codes - others[-1]) > np.ptp(others)].tolist()


def blank_null_points(names: Sequence[Hashable], columns: list[np.ndarray]) -> Iterator[str]:
    """For the columns of one signal: a receiver with no fix, or a detector that found nothing."""
    if not (pair := position_pair(names)):
        return
    points, on_earth = np.c_[*(columns[i] for i in pair)], bool(geographic_pair(names))
    for code in (0,) if on_earth else (0, -1):
        if not (null := (points == code).all(axis=1)).any():
            continue
        others = points[~null & ~np.isnan(points).any(axis=1)] - code
        if on_earth:
            others[:, 0], reach = (others[:, 0] + 180) % 360 - 180, 1
        elif len(others) >= WITNESSES:
            reach = LEAP * np.median(np.hypot(*np.diff(others, axis=0).T))
            reach = max(reach, LEAP * np.diff(np.unique(others)).min(initial=np.inf))
        else:
            continue
        if not (np.hypot(*others.T) <= reach).any():
            for column in (columns[i] for i in pair) if on_earth else columns:
                column[null] = np.nan
            yield f"fixes at ({code}, {code}) were taken as missing ({null.sum()} rows)"
