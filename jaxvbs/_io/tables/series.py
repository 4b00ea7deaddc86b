"""One signal of one track, made ready for the smoother.

A `Series` sorts the track's rows by time, takes the values to local coordinates, and drops the
fixes that only repeat an earlier one. A *row* is one of the table's, and a *step* is a position in
that sorted order. A very long series is cut into overlapping pieces, which are smoothed apart.
"""

import copy
import itertools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .coordinates import Columns, LocalFrame
from .earth import FARTHEST
from .misreading import REMEDY
from .restarts import runs_backwards
from .rotations import continuous_signs
from .signals import Signal
from .ticks import spread_within_ticks

LONG = 2**18
"""A series with more steps is smoothed in pieces. They bound the memory, and share the cores."""

PIECE = 2**14
"""The steps of every piece, with its overlaps. All have one length, and so share one program."""

OVERLAP = 2**10
"""A piece looks this many steps beyond those that it answers for, so that its ends do not show."""

FAR_SIDE_SHARE = 0.005
"""A track is refused if more of its fixes lie near the antipode of its centre, where the plane
tears. Fewer may be outliers."""

GOOD_ACCURACY_QUANTILE = 0.25
"""This quantile of the stated errors stands for a good fix, even if most fixes are poor."""

POOR_FIX = 3
"""A fix is poor if its stated error is over this many times that of a good one."""


class Series:
    """The measurements of one signal in one track, in the order of time.

    The rows may come in any order. Those without a time are left out.

    Args:
        signal: The columns to take.
        names: The names of all of the table's columns.
        numbers: The table's numeric columns, by their positions.
        times: The time of each of the table's rows.
        rows: The rows of the track.

    Attributes:
        names: The names of the signal's columns.
        rows: The table's row of each step.
        row_count: The count of steps, plus that of the track's rows that have no time.
        times: The time of each step.
        y: The values at each step, in local coordinates. NaN means missing.
        frame: Maps the values to those coordinates, and back.
        accuracy: The stated accuracy at each step, or None.
        signs: For a rotation, the factors of ±1 that made it continuous; or else None.
        spread: Whether the times were spread within the ticks of a coarse clock.
        holds: Whether fixes were written again with the same time. Those copies are dropped.
        reported_steps: The steps whose results it gives: all, or those inside a piece's overlaps.

    Raises:
        ValueError: If the rows cannot be smoothed. The message says why.
    """

    def __init__(
        self,
        signal: Signal,
        names: Sequence[Hashable],
        numbers: Mapping[int, Float[np.ndarray, " table_rows"]],
        times: Float[np.ndarray, " table_rows"],
        rows: Int[np.ndarray, " rows"],
    ) -> None:
        self.signal = signal
        self.names = [names[i] for i in signal.columns]
        self.row_count = len(rows)
        self.rows = _in_order_of_time(rows, times)
        self.times = times[self.rows]
        self.reported_steps = slice(0, len(self.rows))
        if not len(self.rows) or self.times[0] == self.times[-1]:
            raise ValueError(f"Smoothing needs rows at two or more different times. {REMEDY}")

        values, accuracy = signal.read(numbers, self.rows)
        _check_values(self.names, values)
        self.accuracy = accuracy if accuracy.size else None
        self.signs = continuous_signs(values) if signal.rotation else None
        if self.signs is not None:
            values = values * self.signs[:, None]

        self.frame = LocalFrame(self.names, values, signal.angles)
        self.y = self.frame.to_local(values)
        is_on_earth = bool(self.frame.geographic)
        if is_on_earth:
            _check_fits_the_plane(self.y[:, self.frame.geographic])

        # A poor fix that is written again and again is one measurement, not many that agree.
        repeats_values = np.append(False, (values[1:] == values[:-1]).all(axis=1))
        if self.accuracy is not None and repeats_values.any():
            self.y[repeats_values & _is_poor_fix(self.accuracy)] = np.nan

        spread_times = spread_within_ticks(self.times, self.y)
        self.spread = spread_times is not None
        if spread_times is not None:
            self.times = spread_times

        # A logger that runs faster than its receiver writes each fix again, with the fix's time.
        repeats_time = np.append(False, self.times[1:] == self.times[:-1])
        is_copy = repeats_values & repeats_time
        self.holds = is_on_earth and bool(is_copy.any())
        if self.holds:
            self.y[is_copy] = np.nan

    def pieces(self) -> list["Series"]:
        """Return a long series in overlapping pieces, and any other one whole.

        It also stays whole if some piece could not stand alone: if that has too few measurements
        of a column, or only one time.
        """
        step_count = len(self.rows)
        if step_count <= LONG:
            return [self]
        cuts = [*range(0, step_count, PIECE - 2 * OVERLAP), step_count]
        pieces = [self._piece(start, stop) for start, stop in itertools.pairwise(cuts)]
        fewest_measurements = min((~np.isnan(piece.y)).sum(axis=0).min() for piece in pieces)
        all_span_time = all(piece.times[-1] > piece.times[0] for piece in pieces)
        return pieces if all_span_time and fewest_measurements > OVERLAP else [self]

    def _piece(self, start: int, stop: int) -> "Series":
        """Return the piece that answers for these steps. At the series' ends it reaches inwards."""
        first = min(max(start - OVERLAP, 0), len(self.rows) - PIECE)
        steps = slice(first, first + PIECE)
        untimed_count = self.row_count - len(self.rows)

        piece = copy.copy(self)
        piece.rows = self.rows[steps]
        piece.row_count = PIECE + untimed_count
        piece.times = self.times[steps]
        piece.y = self.y[steps]
        piece.accuracy = None if self.accuracy is None else self.accuracy[steps]
        piece.signs = None if self.signs is None else self.signs[steps]
        piece.reported_steps = slice(start - first, stop - first)
        return piece

    @property
    def is_piece(self) -> bool:
        return self.reported_steps != slice(0, len(self.rows))

    def answers_for(self, times: Float[np.ndarray, " times"]) -> Bool[np.ndarray, " times"]:
        """Return whether this piece, and no other, gives the result at each of these times.

        It answers from its first own step up to that of the next piece. The first piece also
        answers for all earlier times, and the last for all later ones.
        """
        step_starts = np.r_[-np.inf, self.times[1:], np.inf]
        first = step_starts[self.reported_steps.start]
        end = step_starts[self.reported_steps.stop]
        return (times >= first) & (times < end)


def _in_order_of_time(
    rows: Int[np.ndarray, " rows"], times: Float[np.ndarray, " table_rows"]
) -> Int[np.ndarray, " steps"]:
    """Return the rows that have a time, sorted by it."""
    timed_rows = rows[~np.isnan(times[rows])]
    if runs_backwards(times[timed_rows]):
        # The rows that share one stamp run backwards too, and the sort would leave them so.
        timed_rows = timed_rows[::-1]
    return timed_rows[np.argsort(times[timed_rows], kind="stable")]


def _check_values(names: Sequence[Hashable], values: Columns) -> None:
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"Column {name!r} holds no value at a known time. Leave it out.")
        if np.isinf(column).any():
            raise ValueError(f"Column {name!r} holds an infinity. Mark it as missing.")


def _check_fits_the_plane(metres: Float[np.ndarray, "steps 2"]) -> None:
    north, east = metres.T
    if np.mean(np.hypot(north, east) > FARTHEST) > FAR_SIDE_SHARE:
        raise ValueError("The track reaches right around the Earth. Smooth it in two parts.")


def _is_poor_fix(accuracy: Columns) -> Bool[np.ndarray, " steps"]:
    """Return whether each step's stated errors are all far above those of a good fix."""
    known = accuracy[~np.isnan(accuracy)]
    good_accuracy = np.quantile(known, GOOD_ACCURACY_QUANTILE) if len(known) else np.inf
    return np.min(accuracy, axis=1) > POOR_FIX * good_accuracy
