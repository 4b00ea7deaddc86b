"""Numbers that stand for a missing value, such as -999 or a fix at (0, 0).

They are turned to NaN before a table is smoothed. Such a number may also be a true measurement, so
it counts as missing only if the user or a standard says so, or if it lies far from all other
values. `conventions.py` lists the codes.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from .angles import Column
from .choosing import FEWEST_VALUES
from .conventions import COMMON_CODES, FILL
from .names import codes_in, geographic_pair, meaning_of, position_pair

CODE_TOLERANCE = 1e-7
"""A value within this share of a code is that code, which may have been rounded to float32."""

SMALLEST_FILL = FILL * (1 - 1e-6)
"""`FILL`, lowered a little so that a rounded copy of it counts too."""

BEYOND_DOUBT = FILL**0.5
"""Where a column has too few values to show its range, a code must be so many times larger than
they are. In practice only a fill value is."""

NEAR_IN_DEGREES = 1
"""A track on Earth that comes within so many degrees of (0, 0) may truly have been there."""

NEAR_IN_STEPS = 10
"""The same for a track in a plane, which has no known unit. It counts in the track's typical steps,
or in the resolution of its coordinates if that is coarser."""

_SORTED_CODES = np.sort(COMMON_CODES)
_MIDPOINTS = (_SORTED_CODES[1:] + _SORTED_CODES[:-1]) / 2


def blank_codes(
    names: Sequence[Hashable], numbers: Mapping[int, Column], stated: Sequence[float]
) -> Iterator[str]:
    """Turn the codes for "missing" to NaN in place, and yield a note on each that was not stated.

    Nothing changes until the iterator is consumed.

    Args:
        names: Those of all the table's columns, which show what program wrote it.
        numbers: The columns to clean, by their positions.
        stated: The codes that the user has named.
    """
    codes_by_role = codes_in(names)
    for index, column in numbers.items():
        name = names[index]
        column[np.isin(column, stated)] = np.nan
        role = meaning_of(name).role
        standard_codes = [*codes_by_role.get(role, ()), *codes_by_role.get("any", ())]
        yield from _blank(name, column, standard_codes)
        # These come last, as the codes above would distort the range that they are judged by.
        yield from _blank(name, column, _outlying_codes(column))


def _blank(name: Hashable, column: Column, codes: Iterable[float]) -> Iterator[str]:
    """Turn these codes to NaN in place, and yield a note on each that occurs."""
    for code in codes:
        is_code = np.abs(column - code) <= CODE_TOLERANCE * abs(code)
        if is_code.any():
            column[is_code] = np.nan
            yield f"{code:g} in {name} was taken as missing ({is_code.sum()} rows)"


def _outlying_codes(column: Column) -> list[float]:
    """Return the common codes and fill values in a column that cannot be measurements.

    They are those that lie further from all other values than these span.
    """
    distinct = np.unique(column[np.isfinite(column)])
    nearest_listed = _SORTED_CODES[np.searchsorted(_MIDPOINTS, distinct)]
    is_fill = np.abs(distinct) >= SMALLEST_FILL
    nearest_code = np.where(is_fill, distinct, nearest_listed)
    is_code = np.abs(distinct - nearest_code) <= CODE_TOLERANCE * np.abs(nearest_code)
    ordinary = distinct[~is_code]
    if not is_code.any() or not len(ordinary):
        return []

    codes = np.unique(nearest_code[is_code])
    if len(ordinary) < 2 or np.isin(column, ordinary).sum() < FEWEST_VALUES:
        size = 1 + np.abs(ordinary).max()
        return codes[np.abs(codes) > BEYOND_DOUBT * size].tolist()
    distance_outside = np.maximum(ordinary[0] - codes, codes - ordinary[-1])
    return codes[distance_outside > np.ptp(ordinary)].tolist()


def blank_null_points(names: Sequence[Hashable], columns: list[Column]) -> Iterator[str]:
    """Turn the points that mean "no position" to NaN in place, and yield a note on them.

    A receiver with no fix writes (0, 0), and a detector that found nothing writes (0, 0) or
    (-1, -1). Such points are kept if the rest of the track passes near them. `names` and `columns`
    are those of one signal. Nothing changes until the iterator is consumed.
    """
    pair = position_pair(names)
    if not pair:
        return
    place_columns = [columns[i] for i in pair]
    points = np.column_stack(place_columns)
    is_complete = ~np.isnan(points).any(axis=1)
    is_on_earth = bool(geographic_pair(names))
    codes = (0,) if is_on_earth else (0, -1)
    for code in codes:
        is_null = (points == code).all(axis=1)
        if not is_null.any():
            continue
        offsets = points[~is_null & is_complete] - code
        may_be_true = _passes_near_on_earth(offsets) if is_on_earth else _may_pass_near(offsets)
        if may_be_true:
            continue
        # In a plane the point's other coordinates, such as z, are lost with it.
        void_columns = place_columns if is_on_earth else columns
        for column in void_columns:
            column[is_null] = np.nan
        yield f"fixes at ({code}, {code}) were taken as missing ({is_null.sum()} rows)"


def _passes_near_on_earth(degrees: Float[np.ndarray, "rows 2"]) -> bool:
    """Return whether any of these longitudes and latitudes lies near (0, 0)."""
    longitude, latitude = degrees.T
    signed_longitude = (longitude + 180) % 360 - 180
    return bool((np.hypot(signed_longitude, latitude) <= NEAR_IN_DEGREES).any())


def _may_pass_near(points: Float[np.ndarray, "rows 2"]) -> bool:
    """Return whether a track in a plane comes near the origin, or is too short to tell."""
    if len(points) < FEWEST_VALUES:
        return True
    typical_step = np.median(np.hypot(*np.diff(points, axis=0).T))
    resolution = np.diff(np.unique(points)).min(initial=np.inf)
    reach = NEAR_IN_STEPS * max(typical_step, resolution)
    return bool((np.hypot(*points.T) <= reach).any())
