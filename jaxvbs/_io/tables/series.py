"""One signal of one track, in the order of time and in local coordinates."""

import copy
import itertools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from .coordinates import Columns, LocalFrame
from .earth import FARTHEST
from .misreading import REMEDY
from .restarts import runs_backwards
from .rotations import continuous_signs
from .signals import Signal
from .ticks import spread_within_ticks

LONG, PIECE, OVERLAP = 2**18, 2**14, 2**10
"""A longer series is smoothed in pieces, which look so many rows beyond what they answer for."""


class Series:
    """Rows may come in any order; those without a time are left out.

    Attributes:
        rows: The input row of each step.
        times, y, accuracy: For each step.
        signs: For a rotation, the factors that made it continuous.
        spread, holds: Whether the times were spread within their ticks, and fixes repeat.
        own: The steps that it answers for: all, unless it is a piece.
    """

    def __init__(
        self,
        signal: Signal,
        names: Sequence[Hashable],
        numbers: Mapping[int, np.ndarray],
        times: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        self.signal, self.names = signal, [names[i] for i in signal.columns]
        self.row_count, rows = len(rows), rows[~np.isnan(times[rows])]
        if runs_backwards(times[rows]):  # so do the rows of one stamp
            rows = rows[::-1]
        self.rows = rows[np.argsort(times[rows], kind="stable")]
        self.times, self.own = times[self.rows], slice(0, len(rows))
        if not len(rows) or self.times[0] == self.times[-1]:
            raise ValueError(f"Smoothing needs rows at two or more different times. {REMEDY}")
        values, accuracy = signal.read(numbers, self.rows)
        for name, column in zip(self.names, values.T, strict=True):
            if np.isnan(column).all():
                raise ValueError(f"Column {name!r} holds no value at a known time. Leave it out.")
            if np.isinf(column).any():
                raise ValueError(f"Column {name!r} holds an infinity. Mark it as missing.")
        self.signs = continuous_signs(values) if signal.rotation else None
        values = values if self.signs is None else values * self.signs[:, None]
        self.frame = LocalFrame(self.names, values, signal.angles)
        self.y, pair = self.frame.to_local(values), self.frame.geographic
        if pair and np.mean(np.hypot(*self.y[:, pair].T) > FARTHEST) > 0.005:
            raise ValueError("The track reaches right around the Earth. Smooth it in two parts.")
        self.accuracy = accuracy if accuracy.size else None
        repeated = np.append(False, (values[1:] == values[:-1]).all(axis=1))
        if accuracy.size and repeated.any():
            self.y[repeated & _poor(accuracy)] = np.nan
        spread = spread_within_ticks(self.times, self.y)
        self.spread, self.times = spread is not None, self.times if spread is None else spread
        # A logger that runs faster than its receiver writes each fix again, with the fix's time.
        copies = repeated & np.append(False, self.times[1:] == self.times[:-1])
        self.holds = bool(pair and copies.any())
        self.y[copies & self.holds] = np.nan

    def pieces(self) -> list["Series"]:
        """They bound the memory, and share the cores. A short or sparse series stays whole."""
        if (count := len(self.rows)) <= LONG:
            return [self]
        cuts = [*range(0, count, PIECE - 2 * OVERLAP), count]
        pieces = [self._piece(*ends) for ends in itertools.pairwise(cuts)]
        fewest = min((~np.isnan(piece.y)).sum(axis=0).min() for piece in pieces)
        timed = all(piece.times[-1] > piece.times[0] for piece in pieces)
        return pieces if timed and fewest > OVERLAP else [self]

    def _piece(self, start: int, stop: int) -> "Series":
        first = min(max(start - OVERLAP, 0), len(self.rows) - PIECE)
        piece, steps = copy.copy(self), slice(first, first + PIECE)
        piece.rows, piece.times, piece.y = self.rows[steps], self.times[steps], self.y[steps]
        piece.accuracy = None if self.accuracy is None else self.accuracy[steps]
        piece.signs = None if self.signs is None else self.signs[steps]
        piece.own = slice(start - first, stop - first)
        piece.row_count = PIECE + self.row_count - len(self.rows)
        return piece

    @property
    def is_piece(self) -> bool:
        return self.own != slice(0, len(self.rows))

    def answers_for(self, times: np.ndarray) -> np.ndarray:
        ends = np.r_[-np.inf, self.times[1:], np.inf][[self.own.start, self.own.stop]]
        return (times >= ends[0]) & (times < ends[1])


def _poor(accuracy: Columns) -> np.ndarray:
    """A poor fix that is written again and again is one measurement, not many that agree."""
    known = accuracy[~np.isnan(accuracy)]
    usual = np.quantile(known, 0.25) if len(known) else np.inf
    return np.min(accuracy, axis=1) > 3 * usual
