"""Smoothing a whole table, for the command and for `smooth_table`.

Each signal of each track is one `Series`, or several if it is very long. `smooth_all` has them
fitted, checks each fit, and gathers the results. A series that fails is left as it was measured,
and the others are still smoothed.

A fit takes much memory, so most are dropped as soon as their results are copied. Each leaves a
small `Digest` for the summary, and a few are kept whole for the pictures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._runtime.progress import progress_bar
from .concerns import Peers
from .digest import Digest, digest
from .fitting import Recipe, TrackFit, fit_all
from .misreading import MisreadError, check_result
from .output import Output
from .series import PIECE, Series
from .signals import Signal
from .table import Table
from .track import Track

KEPT = 100
"""At most this many fits are kept for the pictures. Those that need a look are preferred."""

KEPT_STEPS = 8 * PIECE
"""Fewer fits are kept if they have more steps than this in all. It bounds their memory."""

ALWAYS_KEPT = 4
"""However long the fits are, as many are kept as the table has signals, up to this many."""


class Smoothed(NamedTuple):
    """All that smoothing a table yields.

    Attributes:
        results: The smoothed columns and their other results, with a row for each input row.
        new: The same at the wanted times, track after track. None if no time was wanted.
        kept: The fits that were kept for the pictures, in the order of their series.
        digests: The figures of every series that was smoothed, in the same order.
        failures: A message for each series that is left as it was measured.
        left_empty: How many wanted times lie inside long gaps, summed over the series.
    """

    results: pd.DataFrame
    new: pd.DataFrame | None
    kept: list[Track]
    digests: list[Digest]
    failures: list[str]
    left_empty: int


def smooth_all(
    table: Table,
    recipe: Recipe,
    *,
    wanted: Sequence[Float[np.ndarray, " times"]] = (),
    max_gap: float | None = None,
    progress: bool | None = None,
) -> Smoothed:
    """Smooth every signal of every track.

    Args:
        table: The measurements.
        recipe: How to build and fit the model of each series.
        wanted: For each track, the new times at which results are wanted too.
        max_gap: New times inside a longer gap are left empty. See `Track.results_at`.
        progress: Whether to show a progress bar for several series. By default only on long runs.

    Raises:
        ValueError: If no series could be smoothed, or the times of the only track were misread.
    """
    job = _TableJob(table, recipe, wanted, max_gap)
    all_series, track_indices = job.prepare_series()
    show_progress = progress if len(all_series) > 1 else False
    with progress_bar(len(all_series), "series", show_progress) as bar:
        for index, fit in fit_all(all_series, recipe, table.columns):
            bar.update()
            job.add_fit(index, track_indices[index], all_series[index], fit)
    return job.finish()


class _SeriesFailure(NamedTuple):
    track_index: int
    label: str
    error: ValueError


class _TableJob:
    """Gathers the results of one table as its fits arrive, which they do in any order."""

    def __init__(
        self,
        table: Table,
        recipe: Recipe,
        wanted: Sequence[Float[np.ndarray, " times"]],
        max_gap: float | None,
    ) -> None:
        self._table = table
        self._recipe = recipe
        self._wanted = wanted
        self._max_gap = max_gap

        # Where each track's wanted times begin in their output. The last entry is their count.
        self._wanted_offsets = np.cumsum([0, *map(len, wanted)])
        self._at_rows = Output(table.names, table.signals, len(table.times))
        self._at_wanted = Output(table.names, table.signals, self._wanted_offsets[-1])
        self._left_empty = 0

        self._digests: dict[int, Digest] = {}  # by the index of the series
        self._kept = _KeptFits(fewest=min(len(table.signals), ALWAYS_KEPT))
        self._failures: list[_SeriesFailure] = []
        self._distance_so_far = 0.0  # at the end of the latest piece of a path

    def prepare_series(self) -> tuple[list[Series], list[int]]:
        """Return the series to fit, and the index of each one's track."""
        table = self._table
        all_series: list[Series] = []
        track_indices: list[int] = []
        for track_index, track in enumerate(table.tracks):
            for signal in table.signals:
                try:
                    series = Series(signal, table.names, table.numbers, table.times, track.rows)
                except ValueError as error:
                    self._leave_as_measured(track_index, signal, None, error)
                    continue
                pieces = series.pieces() if self._recipe.is_ready else [series]
                all_series += pieces
                track_indices += [track_index] * len(pieces)
        return all_series, track_indices

    def add_fit(
        self, index: int, track_index: int, series: Series, fit: TrackFit | ValueError
    ) -> None:
        """Check the fit of the series with this index, and record its results or its failure."""
        try:
            if isinstance(fit, ValueError):
                raise fit
            track = Track(self._label(track_index, series.signal, series), track_index, series, fit)
            if self._recipe.follows_the_data:
                check_result(series.names, series.rows, series.times, series.y, track.mean)
        except ValueError as error:
            self._leave_as_measured(track_index, series.signal, series, error)
            return

        if series.frame.plane:
            # The pieces of a series do arrive in order, so each continues the distance of the last.
            start = self._distance_so_far if series.reported_steps.start else 0.0
            self._distance_so_far = track.count_distance_from(start)
        self._at_rows.add(series.signal, series.rows[series.reported_steps], track.results())
        if self._wanted:
            self._add_at_wanted_times(track)

        self._digests[index] = digest(track)
        self._kept.offer(index, track, self._digests)

    def finish(self) -> Smoothed:
        failures = sorted(self._failures, key=lambda failure: failure.track_index)
        if not self._digests:
            first = failures[0]
            if not first.label:  # it is the only series
                raise first.error
            raise ValueError(f"No track could be smoothed. {first.label}: {first.error}")

        columns = self._table.columns
        return Smoothed(
            results=self._at_rows.table(columns),
            new=self._at_wanted.table(columns) if self._wanted_offsets[-1] else None,
            kept=self._kept.in_order(),
            digests=[self._digests[index] for index in sorted(self._digests)],
            failures=[
                f"{failure.label} is left as it was measured. {failure.error}"
                for failure in failures
            ],
            left_empty=self._left_empty,
        )

    def _add_at_wanted_times(self, track: Track) -> None:
        wanted = self._wanted[track.index]
        positions = np.flatnonzero(track.series.answers_for(wanted))
        if not len(positions):
            return
        results, left_empty = track.results_at(wanted[positions], self._max_gap)
        rows = self._wanted_offsets[track.index] + positions
        self._at_wanted.add(track.series.signal, rows, results)
        self._left_empty += left_empty

    def _leave_as_measured(
        self, track_index: int, signal: Signal, series: Series | None, error: ValueError
    ) -> None:
        """Record a failure, and copy the measurements out. `series` is None if none was made."""
        table = self._table
        if isinstance(error, MisreadError) and len(table.tracks) == 1:
            raise error  # the other signals have the same times
        if series is not None and series.is_piece:
            rows = series.rows[series.reported_steps]
        else:
            rows = table.tracks[track_index].rows
        measured = np.column_stack([table.numbers[i][rows] for i in signal.columns])
        self._at_rows.add(signal, rows, {"value": measured})
        # The wanted times stay empty, but their output must still have this signal's columns.
        self._at_wanted.add(signal, rows[:0], {"value": np.empty((0, len(signal.columns)))})
        label = self._label(track_index, signal, series)
        self._failures.append(_SeriesFailure(track_index, label, error))

    def _label(self, track_index: int, signal: Signal, series: Series | None) -> str:
        """Return what tells a series from the table's others: its track, signal and first row."""
        phrases = [self._table.tracks[track_index].label]
        if len(self._table.signals) > 1:
            phrases.append(_signal_label(signal))
        if series is not None and series.is_piece:
            phrases.append(f"from row {series.rows[series.reported_steps.start] + 1}")
        return ", ".join(filter(None, phrases))


def _signal_label(signal: Signal) -> str:
    levels = signal.name if isinstance(signal.name, tuple) else [signal.name]
    return " ".join(map(str, levels)).strip() or "position"


class _KeepingRank(NamedTuple):
    """The fit with the greatest rank is the first to be dropped."""

    is_like_its_peers: bool
    passes_its_checks: bool
    series_index: int


class _KeptFits:
    """The fits for the pictures, in bounded memory.

    Series that stand out from their peers are preferred, then those that fail their own checks,
    and then the earliest. The pieces of a long series rank by their order alone, so that those
    which are kept join up.
    """

    def __init__(self, fewest: int) -> None:
        self._fewest = fewest
        self._tracks: dict[_KeepingRank, Track] = {}
        self._steps = 0
        self._peers = Peers([])

    def offer(self, index: int, track: Track, digests: dict[int, Digest]) -> None:
        """Keep a fit, and drop any that are too many. `digests` are all so far, with its own."""
        if len(digests) == KEPT:
            # From here on some fits must go. The series so far stand for what is usual.
            self._peers = Peers(digests.values())
        is_piece = track.series.is_piece
        rank = _KeepingRank(
            is_like_its_peers=is_piece or not self._peers.oddities(digests[index]),
            passes_its_checks=is_piece or not digests[index].troubled,
            series_index=index,
        )
        self._tracks[rank] = track
        self._steps += len(track.mean)
        while self._holds_too_much():
            dropped = self._tracks.pop(max(self._tracks))
            self._steps -= len(dropped.mean)

    def in_order(self) -> list[Track]:
        ranks = sorted(self._tracks, key=lambda rank: rank.series_index)
        return [self._tracks[rank] for rank in ranks]

    def _holds_too_much(self) -> bool:
        count = len(self._tracks)
        return count > KEPT or (count > self._fewest and self._steps > KEPT_STEPS)
