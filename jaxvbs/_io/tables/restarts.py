"""Splitting a track where its clock starts again, so that each recording is smoothed alone.

A logger that is restarted writes the same times twice, for different values. Sorted by time, the
two recordings would be mixed into one noisy series. But a clock also goes back where the rows are
more of the same recording, as from a second sensor or an overlapping download. The values tell the
cases apart: only different recordings disagree at neighbouring times.

A *run* is a stretch of rows in which the clock does not go back.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .names import listed
from .splitting import Rows

Column = Float[np.ndarray, " rows"]

ROWS_PER_RESTART = 5
"""A track must have more rows than this for each restart. Shorter runs are rows in no order."""

SWITCHES_OF_A_STRAY = 3
"""One stray stamp makes a run too, and in the order of time up to this many switches of run."""

CHANGE_QUANTILE = 0.75
"""The upper quartile withstands outliers, and is seldom zero for values in coarse steps."""

DISAGREEMENT = 1.3
"""Runs disagree if they are this many times further from each other than from row to row.

Runs of one recording have a ratio of about 1, so a lower limit would split those by chance.
"""


def runs_backwards(times: Column) -> bool:
    """Whether the newest rows come first: the time falls over twice as often as it rises."""
    steps = np.diff(times)
    return bool(np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0))


def split_at_restarts(
    tracks: list[Rows],
    times: Column,
    signals: Sequence[Column],
    row_numbers: Int[np.ndarray, " rows"],
) -> tuple[list[Rows], list[str]]:
    """Return the tracks with each recording as one of its own, and a note if any was split.

    Args:
        tracks: The rows of each track.
        times: The time of each of the table's rows.
        signals: The values of each column that is smoothed.
        row_numbers: The number of each row, as the user counts them.
    """
    recordings = []
    restart_numbers: list[int] = []
    for track in tracks:
        runs = _run_of_each_row(times[track.rows])
        if not _has_several_recordings(track, runs, times, signals):
            recordings.append(track)
            continue
        rows_of_runs = np.split(track.rows, np.flatnonzero(np.diff(runs)) + 1)
        for rows in rows_of_runs:
            start = f"from row {row_numbers[rows[0]]}"
            label = f"{track.label}, {start}" if track.label else start
            recordings.append(Rows(label, rows))
        restart_numbers += [row_numbers[rows[0]] for rows in rows_of_runs[1:]]

    if not restart_numbers:
        return recordings, []
    note = (
        f"the clock goes back at row {listed(restart_numbers)}, so each recording was smoothed on "
        "its own; if summer time ended there, give --time-zone"
    )
    return recordings, [note]


def _run_of_each_row(times: Column) -> Int[np.ndarray, " rows"]:
    """Return how often the clock has gone back up to each row, or forward if it runs backwards."""
    if np.isnan(times).any():
        times = pd.Series(times).ffill().to_numpy()
    steps = np.diff(times, prepend=times[:1])
    is_restart = steps > 0 if runs_backwards(times) else steps < 0
    return np.cumsum(is_restart)


def _has_several_recordings(
    track: Rows, runs: Int[np.ndarray, " track_rows"], times: Column, signals: Sequence[Column]
) -> bool:
    """Whether the track has several runs, which are long enough and disagree in some signal."""
    restart_count = runs.max(initial=0)
    if not 0 < restart_count < len(runs) / ROWS_PER_RESTART:
        return False
    return any(_runs_disagree(runs, times[track.rows], signal[track.rows]) for signal in signals)


def _runs_disagree(runs: Int[np.ndarray, " rows"], times: Column, values: Column) -> bool:
    """Whether, in the order of time, the values leap wherever one run takes over from another."""
    is_known = ~np.isnan(times) & ~np.isnan(values)
    runs = runs[is_known]
    times = times[is_known]
    values = values[is_known]

    time_order = np.argsort(times, kind="stable")
    switches = np.flatnonzero(np.diff(runs[time_order]))
    restart_count = np.count_nonzero(np.diff(runs))
    if len(switches) <= SWITCHES_OF_A_STRAY * restart_count:
        return False
    before = time_order[switches]
    after = time_order[switches + 1]
    leaps = np.abs(values[after] - values[before])

    # For each row, the usual change from row to row within its own run.
    changes = pd.Series(values).groupby(runs).diff().abs()
    usual_change = changes.groupby(runs).transform("quantile", CHANGE_QUANTILE).fillna(0).to_numpy()
    expected_leaps = np.maximum(usual_change[before], usual_change[after])
    return bool(np.quantile(leaps, CHANGE_QUANTILE) > DISAGREEMENT * expected_leaps.mean())
