"""Numbers that stand for a missing value."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from .names import geographic_pair

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 999.25]
CODES = np.array([*_NINES, *np.negative(_NINES), -32768, 32767, 65535])

WITNESSES = 10
"""So many other values are needed to show that a code is none of them."""


def blank_codes(
    names: Sequence[Hashable], numbers: Mapping[int, np.ndarray], stated: Sequence[float]
) -> Iterator[str]:
    """Turn the `stated` codes, and those that are plain, to NaN in place. Yields notes."""
    for index, column in numbers.items():
        column[np.isin(column, stated)] = np.nan
        for code in _plain_codes(column):
            found = np.isclose(column, code, rtol=1e-7)
            column[found] = np.nan
            yield f"{code:g} in {names[index]} was taken as missing ({found.sum()} rows)"
    positions = list(numbers)
    if pair := geographic_pair([names[i] for i in positions]):
        latitude, longitude = (numbers[positions[i]] for i in pair)
        null = (latitude == 0) & (longitude == 0)
        near = np.hypot(latitude, (longitude + 180) % 360 - 180) < 1
        if null.any() and not (near & ~null).any():
            latitude[null] = longitude[null] = np.nan
            yield f"fixes at (0, 0) were taken as missing ({null.sum()} rows)"


def _plain_codes(column: np.ndarray) -> list[float]:
    """Those that lie further from all other values than these span."""
    distinct = np.unique(column[~np.isnan(column)])
    ordered = np.sort(CODES)
    nearest = ordered[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, distinct)]
    matches = np.isclose(distinct, nearest, rtol=1e-7)
    others = distinct[~matches]
    if len(others) < 2 or np.isin(column, others).sum() < WITNESSES:
        return []
    codes = np.unique(nearest[matches])
    return codes[np.maximum(others[0] - codes, codes - others[-1]) > np.ptp(others)].tolist()
