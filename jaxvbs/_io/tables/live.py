"""Filtering a table's columns as its rows arrive, for `jaxvbs filter`.

The columns are divided into signals as for smoothing, and each signal has a live `Filter`. With a
lag, a step estimates the state of `lag` rows ago. So each row waits until that many more have
come, and is then released with its results.
"""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, Shaped

from ..._core import Status
from ..._live.estimate import Estimate
from ..._live.filter import Filter
from .conventions import FILL
from .coordinates import Columns, LocalFrame
from .flags import flags_in
from .names import codes_in, geographic_pair, meanings, suffixed
from .output import flag_name, merged
from .pacing import Pacer, Stamped
from .signals import Signal, column_groups
from .track import turned_deviations

_SUFFIXES = ("std", "rate", "noise_std", "process_std")
"""The results that each filtered column gets besides its value, in the order of the output."""

_LARGEST_DEGREES = (90, 360)
"""The largest valid latitude and longitude, in size. Some receivers count east up to 360."""

_RowCells = Shaped[np.ndarray, " cells"]
"""One row as it was read, with the columns that are not filtered."""

_RowValues = Float[np.ndarray, " columns"]
"""The filtered columns of one row, in local coordinates."""


class _WaitingRow(NamedTuple):
    """A row that was filtered, and waits for the lag to pass."""

    cells: _RowCells
    immediate: list[Estimate]  # for each signal, from the row's own step


class _ReadyRow(NamedTuple):
    """A row that may be released. Its state is in `lagged`, and its noise in `immediate`."""

    cells: _RowCells
    immediate: list[Estimate]
    lagged: list[Estimate]  # for each signal, from `lag` steps later


class _LiveSignal:
    """The filter and the local coordinates of one signal.

    Attributes:
        positions: Where its columns lie among all that are filtered.
        names: The names of its columns.
    """

    def __init__(
        self, signal: Signal, names: Sequence[str], positions: list[int], lag: int
    ) -> None:
        self.name = signal.name
        self.positions = positions
        self.names = [names[i] for i in signal.columns]
        self.filter = _shared_filter(len(positions), lag)
        self._frame: LocalFrame | None = None  # until a usable row has come

    def to_local(self, all_values: Columns) -> Columns:
        """Return this signal's columns in local coordinates.

        The origin is the first row that has a value, or for a place both of its coordinates. A
        place at (0, 0), or outside the range of degrees, is missing.
        """
        values = all_values[:, self.positions]
        pair = geographic_pair(self.names)
        if pair:
            degrees = values[:, pair]
            is_null = (degrees == 0).all(axis=1)
            is_out_of_range = (np.abs(degrees) > _LARGEST_DEGREES).any(axis=1)
            values[is_null | is_out_of_range] = np.nan
            is_usable = ~np.isnan(values).any(axis=1)
        else:
            is_usable = ~np.isnan(values).all(axis=1)
        if self._frame is None:
            if not is_usable.any():
                return np.full_like(values, np.nan)
            self._frame = LocalFrame(self.names, np.nan_to_num(values[is_usable][:1]))
        return self._frame.to_local(values)

    def results(
        self, immediate: Sequence[Estimate], lagged: Sequence[Estimate]
    ) -> dict[str, Columns]:
        """Return the value and the other results of some rows, from each row's two estimates."""
        ny = len(self.positions)
        nx = 2 * ny  # each column has a value and a rate, in that order
        mean = _stacked([estimate.mean for estimate in lagged], nx)
        P = _stacked([estimate.cov for estimate in lagged], nx, nx)
        R = _stacked([estimate.R for estimate in immediate], ny, ny)
        Q = _stacked([estimate.Q for estimate in immediate], nx, nx)

        local = mean[:, ::2]
        turns = np.eye(ny) if self._frame is None else self._frame.to_true(local)
        return {
            "std": turned_deviations(turns, P[:, ::2, ::2]),
            "noise_std": turned_deviations(turns, R),
            "process_std": turned_deviations(turns, Q[:, ::2, ::2]),
            "rate": (turns @ mean[:, 1::2, None])[..., 0],
            "value": local if self._frame is None else self._frame.to_values(local),
        }


def _stacked(arrays: Sequence[ArrayLike], *shape: int) -> Float[np.ndarray, "rows *shape"]:
    """Stack arrays of this shape in float64. Unlike `np.stack`, it takes an empty list too."""
    return np.reshape([np.asarray(array, float) for array in arrays], (-1, *shape))


@functools.cache
def _shared_filter(column_count: int, lag: int) -> Filter:
    """Signals of one size share a filter, and so its compiled step."""
    return Filter(column_count, lag)


class LiveTable:
    """Takes rows in, and releases each with its results once `lag` more have come.

    Args:
        names: The names of all columns.
        columns: The positions of the columns to filter.
        lag: How many later rows inform each row's estimate.
        period: The time after which the clock starts again, as for times of day; or None.
        report: Is called with a message for each row that is skipped.
    """

    def __init__(
        self,
        names: Sequence[str],
        columns: list[int],
        lag: int,
        period: float | None,
        report: Callable[[str], None],
    ) -> None:
        self._names = names
        self._columns = columns
        self._lag = lag
        self._report = report
        self._pacer: Pacer[tuple[_RowCells, _RowValues]] = Pacer(period, report)

        signals = [
            Signal(name, group, angles=[], accuracy=[], likelihood=None)
            for name, group in column_groups(names, columns, rotations={})
        ]
        self._signals = [
            _LiveSignal(signal, names, [columns.index(i) for i in signal.columns], lag)
            for signal in signals
        ]

        unfiltered = [i for i in range(len(names)) if i not in columns]
        self._flags = flags_in(names, unfiltered, signals)
        codes = codes_in(names)
        roles = [meaning.role for meaning in meanings(names)]
        self._missing_codes = [codes.get(roles[i], []) + codes.get("any", []) for i in columns]

        self._rows_taken = 0
        self._last_time = 0.0
        self._waiting: collections.deque[_WaitingRow] = collections.deque()
        self._ready: list[_ReadyRow] = []
        self._start_filters()

    def take(
        self, cells: pd.DataFrame, times: Float[np.ndarray, " rows"] | None, values: Columns
    ) -> None:
        """Filter some more rows.

        Args:
            cells: The rows as they were read. The index holds their line numbers.
            times: Their times, or None if they are evenly spaced.
            values: The numbers in the columns to filter.
        """
        if times is None:
            times = self._rows_taken + np.arange(len(cells))
        self._rows_taken += len(cells)
        rows = zip(cells.to_numpy(), self._to_local(cells, values), strict=True)
        for line_number, time, row in zip(cells.index, times.tolist(), rows, strict=True):
            self._filter_rows(self._pacer.take(Stamped(line_number, float(time), row)))

    def release(self, *, everything: bool = False) -> pd.DataFrame:
        """Return the rows that are ready, with their results, and forget them.

        With `everything`, no more rows will come, so those that still wait are released too.
        """
        if everything:
            self._filter_rows(self._pacer.flush())
            self._drain_waiting()
        ready = self._ready
        self._ready = []
        results = self._results_table(ready)
        cells = pd.DataFrame([row.cells for row in ready], columns=self._names, dtype=object)
        return merged(cells, results, self._columns)

    def _to_local(self, cells: pd.DataFrame, raw_values: Columns) -> Columns:
        """Return the values in local coordinates, with NaN for those that are flagged or codes.

        Only fill values and a standard's codes count. Others, such as -999, can be told only by
        comparison with the whole column.
        """
        values = np.where(np.abs(raw_values) < FILL, raw_values, np.nan)
        for column, codes in zip(values.T, self._missing_codes, strict=True):
            column[np.isin(column, codes)] = np.nan
        for flag in self._flags:
            is_bad = flag.marks_as_bad(cells.iloc[:, flag.column])
            is_target = np.isin(self._columns, flag.targets)
            values[np.ix_(is_bad, is_target)] = np.nan
        for signal in self._signals:
            values[:, signal.positions] = signal.to_local(values)
        return values

    def _start_filters(self) -> None:
        self._states = [signal.filter.init() for signal in self._signals]
        self._steps_since_start = 0

    def _filter_rows(self, rows: Iterable[Stamped[tuple[_RowCells, _RowValues]]]) -> None:
        for stamped in rows:
            if stamped.is_restart:
                self._drain_waiting()
                self._start_filters()
            cells, y = stamped.row
            if not self._try_step(y, stamped.time, cells):
                self._report(f"Row {stamped.line_number} holds a value that is out of range.")

    def _drain_waiting(self) -> None:
        """Make all waiting rows ready, by steps that measure nothing and take no time."""
        while self._waiting:
            all_missing = np.full(len(self._columns), np.nan)
            if not self._try_step(all_missing, self._last_time, None):
                raise ValueError("The arithmetic overflowed. Look for extreme values or times.")

    def _try_step(self, y: _RowValues, time: float, cells: _RowCells | None) -> bool:
        """Step all filters, and return whether all took y. If one did not, none has moved on.

        `cells` is None for a step that belongs to no row.
        """
        stepped = [
            signal.filter.step(state, y[signal.positions], time=time)
            for signal, state in zip(self._signals, self._states, strict=True)
        ]
        estimates = [estimate for _, estimate in stepped]
        if any(int(estimate.status) != Status.CONVERGED for estimate in estimates):
            return False

        self._states = [state for state, _ in stepped]
        self._last_time = time
        self._steps_since_start += 1
        if cells is not None:
            self._waiting.append(_WaitingRow(cells, estimates))
        if self._steps_since_start > self._lag:
            oldest = self._waiting.popleft()
            self._ready.append(_ReadyRow(oldest.cells, oldest.immediate, lagged=estimates))
        return True

    def _results_table(self, rows: list[_ReadyRow]) -> pd.DataFrame:
        """Return the filtered values of these rows, then their other results and outlier flags."""
        shape = (len(rows), len(self._columns))
        results = {kind: np.empty(shape) for kind in ("value", *_SUFFIXES)}
        outliers = {}
        for index, signal in enumerate(self._signals):
            immediate = [row.immediate[index] for row in rows]
            lagged = [row.lagged[index] for row in rows]
            for kind, array in signal.results(immediate, lagged).items():
                results[kind][:, signal.positions] = array
            outliers[flag_name(signal.name)] = [bool(estimate.outliers) for estimate in immediate]

        value_labels = [self._names[i] for i in self._columns]
        other_labels = [suffixed(name, suffix) for suffix in _SUFFIXES for name in value_labels]
        labels = [*value_labels, *other_labels]
        table = pd.DataFrame(np.hstack(list(results.values())), columns=labels)
        table["outlier"] = np.any(list(outliers.values()), axis=0)
        if len(outliers) > 1:
            table = pd.concat([table, pd.DataFrame(outliers, dtype=bool)], axis=1)
        return table
