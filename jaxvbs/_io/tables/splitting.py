"""Tables that hold several tracks, such as one for each animal.

`tracks_in` splits the rows by the columns that the user names. If the user names none,
`several_tracks` looks for a column that should have been named, since tracks that are smoothed as
one give a result that belongs to none of them.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .names import meanings

EXAMINED_ROWS = 50_000
"""Only this many of the earliest rows are examined for several tracks. It bounds the time."""

EXAMINED_SIGNALS = 4
"""Only this many columns of values are examined, as few rows may have all of very many."""

ROWS_PER_TRACK = 3
"""A column's groups need this many rows on average. Otherwise it is a label for each row."""

COMMON_REPEATS = 10
"""Times repeat often if one in this many does. A column explains the repeats if its groups leave
no more than one in this many of them."""

INTERLEAVED = 20
"""Groups interleave if, in the order of time, they switch at more than one row in this many.

Groups that follow one another may well be the phases of one track.
"""

LEAP = 2
"""Values leap between groups if they change over this many times as much as within them."""


class Rows(NamedTuple):
    """The rows of one track, as positions in the table."""

    label: str  # empty for the only track
    rows: Int[np.ndarray, " track_rows"]


def tracks_in(keys: pd.DataFrame) -> list[Rows]:
    """Return a track for each distinct row of `keys`, in the order in which they first appear.

    If `keys` has no column, all rows are one track.
    """
    if not keys.shape[1]:
        return [Rows("", np.arange(len(keys)))]
    key_codes = np.stack([pd.factorize(column)[0] for _, column in keys.items()], axis=1)
    track_of_row = np.unique(key_codes, axis=0, return_inverse=True)[1].ravel()
    track_order = np.argsort(track_of_row, kind="stable")
    boundaries = np.flatnonzero(np.diff(track_of_row[track_order])) + 1
    rows_of_tracks = sorted(np.split(track_order, boundaries), key=lambda rows: rows[0])

    first_rows = [rows[0] for rows in rows_of_tracks]
    keys_of_tracks = keys.iloc[first_rows].itertuples(index=False, name=None)
    return [
        Rows(", ".join(map(str, track_keys)) or "(no name)", rows)
        for track_keys, rows in zip(keys_of_tracks, rows_of_tracks, strict=True)
    ]


def row_numbers(tracks: list[Rows]) -> Float[np.ndarray, " rows"]:
    """Return times for evenly spaced rows: each track counts its own from 0."""
    times = np.empty(sum(len(track.rows) for track in tracks))
    for track in tracks:
        times[track.rows] = np.arange(len(track.rows))
    return times


def track_of_each_row(tracks: list[Rows]) -> Int[np.ndarray, " rows"]:
    track_indices = np.zeros(sum(len(track.rows) for track in tracks), int)
    for index, track in enumerate(tracks):
        track_indices[track.rows] = index
    return track_indices


class Suspicion(NamedTuple):
    """A column that seems to tell tracks apart.

    Attributes:
        column: Its name.
        tracks: The count of its distinct values.
        plain: Whether the values leave no doubt: in the order of time, they leap between the
            column's groups, and not within them.
    """

    column: Hashable
    tracks: int
    plain: bool


def several_tracks(
    cells: pd.DataFrame,
    candidates: list[int],
    times: Float[np.ndarray, " rows"],
    signals: Mapping[int, Float[np.ndarray, " rows"]],
) -> Suspicion | None:
    """Return the column that most seems to tell tracks apart, or None.

    A column is suspect if it is named like an identity, or if the times often repeat and hardly do
    within its groups. A column that is itself smoothed, as a depth or a channel may be, counts only
    if the suspicion is plain. A plain suspicion is preferred, and then one of an identity.

    Args:
        cells: The whole table.
        candidates: The positions of the columns to consider.
        times: The time of each row.
        signals: The values of the columns that are smoothed, by their positions.
    """
    roles = [meaning.role for meaning in meanings(list(cells.columns))]
    measured_columns = [i for i, column in signals.items() if not np.isnan(column).all()]
    examined_columns = measured_columns[:EXAMINED_SIGNALS]
    if not examined_columns:
        return None
    values = np.column_stack([signals[i] for i in examined_columns])
    complete_rows = np.flatnonzero(~np.isnan(times) & ~np.isnan(values).any(axis=1))
    by_time = complete_rows[np.argsort(times[complete_rows], kind="stable")][:EXAMINED_ROWS]
    repeat_count = np.count_nonzero(np.diff(times[by_time]) == 0)

    suspicions: dict[tuple[bool, bool], Suspicion] = {}  # the first of each strength
    for index in candidates:
        is_identity = roles[index] == "identity"
        if not is_identity and repeat_count < len(by_time) / COMMON_REPEATS:
            continue
        is_smoothed = index in signals
        keys = signals[index] if is_smoothed else cells.iloc[:, index].astype(str)
        group_of_row, distinct_keys = pd.factorize(keys)
        if not 2 <= len(distinct_keys) <= len(cells) / ROWS_PER_TRACK:
            continue
        grouping = _RowGrouping(group_of_row, by_time)
        if not is_identity and grouping.repeats_within(times) > repeat_count / COMMON_REPEATS:
            continue
        is_other_column = np.not_equal(examined_columns, index)
        is_plain = bool(grouping.leaps_between(values)[is_other_column].any())
        if is_smoothed and not is_plain:
            continue
        suspicion = Suspicion(cells.columns[index], len(distinct_keys), is_plain)
        suspicions.setdefault((is_plain, is_identity), suspicion)
    return suspicions[max(suspicions)] if suspicions else None


class _RowGrouping:
    """Some rows in two orders: by time, and group by group with each in the order of time."""

    def __init__(
        self, group_of_row: Int[np.ndarray, " rows"], by_time: Int[np.ndarray, " examined"]
    ) -> None:
        self._by_time = by_time
        self._by_group = by_time[np.argsort(group_of_row[by_time], kind="stable")]
        # For each pair of neighbours in the first order, and for each in the second.
        self._switches_group = np.diff(group_of_row[self._by_time]) != 0
        self._stays_in_group = np.diff(group_of_row[self._by_group]) == 0

    def repeats_within(self, times: Float[np.ndarray, " rows"]) -> int:
        """Return how many rows have the time of the one before them in their own group."""
        repeats_time = np.diff(times[self._by_group]) == 0
        return int(np.count_nonzero(self._stays_in_group & repeats_time))

    def leaps_between(
        self, values: Float[np.ndarray, "rows columns"]
    ) -> Bool[np.ndarray, " columns"]:
        """Return whether each column leaps where the groups switch, if they interleave in time."""
        are_interleaved = self._switches_group.sum() > len(self._by_time) / INTERLEAVED
        if not (are_interleaved and self._stays_in_group.any()):
            return np.zeros(values.shape[1], bool)
        between = np.abs(np.diff(values[self._by_time], axis=0))[self._switches_group]
        within = np.abs(np.diff(values[self._by_group], axis=0))[self._stays_in_group]
        return np.median(between, axis=0) > LEAP * np.median(within, axis=0)
