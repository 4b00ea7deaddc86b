"""Clocks that start again, so that one table holds several recordings of the same times."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .names import listed
from .splitting import Rows

Column = Float[np.ndarray, " rows"]

SHORTEST = 5
"""Recordings have so many rows on average, at least. Shorter runs are rows in no order."""

APART = 1.3
"""Recordings differ if they are so many times further from each other than from row to row."""


def runs_backwards(times: Column) -> bool:
    """Whether the newest rows come first."""
    steps = np.diff(times)
    return bool(np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0))


def split_at_restarts(
    tracks: list[Rows], times: Column, signals: Sequence[Column], numbers: Int[np.ndarray, " rows"]
) -> tuple[list[Rows], list[str]]:
    """The tracks with each recording as one of its own, and a note if any was split.

    Where the clock goes back, the rows may also be more of the same recording, as from a second
    sensor or an overlapping download. Those agree with the earlier ones, and stay with them.
    `numbers` are those of the rows, as the user counts them.
    """
    recordings = []
    restarts: list[int] = []
    for track in tracks:
        runs = _runs(times[track.rows])
        if not 0 < runs.max(initial=0) < len(runs) / SHORTEST or not any(
            _disagree(runs, times[track.rows], signal[track.rows]) for signal in signals
        ):
            recordings.append(track)
            continue
        parts = np.split(track.rows, np.flatnonzero(np.diff(runs)) + 1)
        for rows in parts:
            label = ", ".join(filter(None, [track.label, f"from row {numbers[rows[0]]}"]))
            recordings.append(Rows(label, rows))
        restarts += [numbers[rows[0]] for rows in parts[1:]]
    note = (
        f"the clock goes back at row {listed(restarts)}, so each recording was smoothed on its "
        "own; if summer time ended there, give --time-zone"
    )
    return recordings, [note] if restarts else []


def _runs(times: Column) -> Int[np.ndarray, " rows"]:
    """For each row, how often the clock has gone back before it."""
    times = pd.Series(times).ffill().to_numpy() if np.isnan(times).any() else times
    steps = np.diff(times, prepend=times[:1])
    return np.cumsum(steps > 0 if runs_backwards(times) else steps < 0)


def _disagree(runs: Int[np.ndarray, " rows"], times: Column, values: Column) -> bool:
    """Whether, in the order of time, the values leap wherever one run takes over from another."""
    seen = ~np.isnan(times) & ~np.isnan(values)
    runs, times, values = runs[seen], times[seen], values[seen]
    order = np.argsort(times, kind="stable")
    switches = np.flatnonzero(np.diff(runs[order]))
    # A stray stamp makes a run too, and up to three switches.
    if not len(switches) > 3 * np.count_nonzero(np.diff(runs)):
        return False
    before, after = order[switches], order[switches + 1]
    # The upper quartile withstands outliers, and is seldom zero for values in coarse steps.
    changes = pd.Series(values).groupby(runs).diff().abs()
    usual = changes.groupby(runs).transform("quantile", 0.75).fillna(0).to_numpy()
    leaps = np.abs(values[after] - values[before])
    expected = np.maximum(usual[before], usual[after])
    return bool(np.quantile(leaps, 0.75) > APART * expected.mean())
