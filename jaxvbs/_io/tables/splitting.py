"""Many tracks in one table: their rows, and the signs that there are several."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .names import meanings

SAMPLE = 50_000


class Rows(NamedTuple):
    label: str  # empty for the only track
    rows: np.ndarray


def tracks_in(keys: pd.DataFrame) -> list[Rows]:
    """In the order of their first rows. With no column of keys, all rows are one track."""
    if not keys.shape[1]:
        return [Rows("", np.arange(len(keys)))]
    codes = np.stack([pd.factorize(column)[0] for _, column in keys.items()], axis=1)
    track = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(track, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(track[order])) + 1)
    members.sort(key=lambda rows: rows[0])
    labels = keys.iloc[[rows[0] for rows in members]].itertuples(index=False, name=None)
    return [
        Rows(", ".join(map(str, label)) or "(no name)", rows)
        for label, rows in zip(labels, members, strict=True)
    ]


def row_numbers(tracks: list[Rows]) -> np.ndarray:
    """Times for evenly spaced rows, which each track counts for itself."""
    times = np.empty(sum(len(track.rows) for track in tracks))
    for _, rows in tracks:
        times[rows] = np.arange(len(rows))
    return times


def track_of_each_row(tracks: list[Rows]) -> np.ndarray:
    numbers = np.zeros(sum(len(track.rows) for track in tracks), int)
    for number, (_, rows) in enumerate(tracks):
        numbers[rows] = number
    return numbers


class Suspicion(NamedTuple):
    column: Hashable
    tracks: int
    plain: bool


def several_tracks(
    cells: pd.DataFrame, candidates: list[int], times: np.ndarray, signals: Mapping[int, np.ndarray]
) -> Suspicion | None:
    """The column that seems to tell tracks apart, if any.

    It is plain if in the order of time the values leap between its groups, and not within them.
    A candidate that is among the `signals`, as a depth or a channel may be, counts only then.
    """
    roles = [meaning.role for meaning in meanings(list(cells.columns))]
    witnesses = [i for i, column in signals.items() if not np.isnan(column).all()]
    witnesses = witnesses[:4]  # as few rows may have all of very many
    if not witnesses:
        return None
    values = np.c_[*(signals[i] for i in witnesses)]
    known = np.flatnonzero(~np.isnan(times) & ~np.isnan(values).any(axis=1))
    order = known[np.argsort(times[known], kind="stable")][:SAMPLE]
    repeats = np.count_nonzero(np.diff(times[order]) == 0)
    found = []
    for index in candidates:
        name = cells.columns[index]
        column = cells.iloc[:, index]
        named = roles[index] == "identity"
        if not named and repeats < len(order) / 10:
            continue
        codes, labels = pd.factorize(signals[index] if index in signals else column.astype(str))
        if not 2 <= len(labels) <= len(column) / 3:
            continue
        group, grouped = codes[order], order[np.argsort(codes[order], kind="stable")]
        same, switches = np.diff(codes[grouped]) == 0, np.diff(group) != 0
        left = np.count_nonzero(same & (np.diff(times[grouped]) == 0))
        if not named and left > repeats / 10:
            continue
        plain = switches.sum() > len(order) / 20 and same.any()
        if plain:
            across = np.abs(np.diff(values[order], axis=0))[switches]
            within = np.abs(np.diff(values[grouped], axis=0))[same]
            leaps = np.median(across, axis=0) > 2 * np.median(within, axis=0)
            plain = leaps[np.not_equal(witnesses, index)].any()
        if index in signals and not plain:
            continue
        found.append((not plain, not named, Suspicion(name, len(labels), bool(plain))))
    return min(found, key=lambda entry: entry[:2])[2] if found else None
