"""Filtering named columns as their rows arrive."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from ..._core import Status
from ..._live.estimate import Estimate
from ..._live.filter import Filter
from .conventions import FILL
from .coordinates import Columns, LocalFrame
from .flags import flags_in
from .names import codes_in, geographic_pair, meanings, suffixed
from .output import flag_name, merged
from .pacing import Pacer, Stamped
from .signals import Signal, things

_PARTS = "std", "rate", "noise_std", "process_std"


class _LiveSignal:
    """The filter of one thing, whose columns are at `positions` among those that are filtered."""

    def __init__(
        self, signal: Signal, names: Sequence[str], positions: list[int], lag: int
    ) -> None:
        self.name = signal.name
        self.positions = positions
        self.names = [names[i] for i in signal.columns]
        self.filter = _filter_of(len(positions), lag)
        self._frame: LocalFrame | None = None

    def to_local(self, values: Columns) -> Columns:
        """Of its own columns. The first row that has a value, or a whole place, is the origin."""
        values = values[:, self.positions]
        if geographic_pair(self.names):
            degrees = values[:, geographic_pair(self.names)]
            values[(degrees == 0).all(axis=1) | (np.abs(degrees) > [90, 360]).any(axis=1)] = np.nan
            usable = ~np.isnan(values).any(axis=1)
        else:
            usable = ~np.isnan(values).all(axis=1)
        if self._frame is None:
            if not usable.any():
                return np.full_like(values, np.nan)
            self._frame = LocalFrame(self.names, np.nan_to_num(values[usable][:1]))
        return self._frame.to_local(values)

    def results(self, estimates: Sequence[tuple[Estimate, Estimate]]) -> dict[str, Columns]:
        """From each row's estimate after the lag, and that at its own step, which has its noise."""
        count = len(self.positions)

        def stacked(arrays: Iterable[ArrayLike], *shape: int) -> np.ndarray:
            return np.reshape([np.asarray(array, float) for array in arrays], (-1, *shape))

        states = 2 * count
        mean = stacked((lagged.mean for lagged, _ in estimates), states)
        covariances = {
            "std": stacked((lagged.cov for lagged, _ in estimates), states, states)[:, ::2, ::2],
            "noise_std": stacked((first.R for _, first in estimates), count, count),
            "process_std": stacked((first.Q for _, first in estimates), states, states)[
                :, ::2, ::2
            ],
        }
        local = mean[:, ::2]
        turns = np.eye(count) if self._frame is None else self._frame.to_true(local)
        results = {
            part: np.sqrt(np.sum((turns @ cov) * turns, axis=2))
            for part, cov in covariances.items()
        }
        results["rate"] = (turns @ mean[:, 1::2, None])[..., 0]
        results["value"] = local if self._frame is None else self._frame.to_values(local)
        return results


@functools.cache
def _filter_of(columns: int, lag: int) -> Filter:
    """Signals of one size share a filter, and so its compiled step."""
    return Filter(columns, lag)


class LiveTable:
    """Takes rows in, and releases each with its results once `lag` more have come."""

    def __init__(
        self,
        names: Sequence[str],
        columns: list[int],
        lag: int,
        period: float | None,
        report: Callable[[str], None],
    ) -> None:
        """`period` is that of the clock, if it starts again."""
        self._names = names
        self._columns = columns
        self._lag = lag
        self._report = report
        self._pacer = Pacer(period, report)
        signals = [Signal(name, own, [], [], None) for name, own in things(names, columns, {})]
        self._signals = [
            _LiveSignal(signal, names, [columns.index(i) for i in signal.columns], lag)
            for signal in signals
        ]
        self._flags = flags_in(names, [i for i in range(len(names)) if i not in columns], signals)
        codes = codes_in(names)
        roles = [meaning.role for meaning in meanings(names)]
        self._codes = [codes.get(roles[i], []) + codes.get("any", []) for i in columns]
        self._count = 0
        self._time = 0.0
        self._start()
        self._waiting: collections.deque[tuple[Any, list[Estimate]]] = collections.deque()
        self._ready: list[tuple[Any, list[tuple[Estimate, Estimate]]]] = []

    def _start(self) -> None:
        self._states = [signal.filter.init() for signal in self._signals]
        self._steps = 0

    def take(self, cells: pd.DataFrame, times: np.ndarray | None, values: Columns) -> None:
        """Without `times`, the rows are evenly spaced."""
        times = self._count + np.arange(len(cells)) if times is None else times
        self._count += len(cells)
        rows = zip(cells.to_numpy(), self._local(cells, values), strict=True)
        for number, time, row in zip(cells.index, times.tolist(), rows, strict=True):
            self._filter_all(self._pacer.take(Stamped(number, float(time), row)))

    def _filter_all(self, rows: Iterable[Stamped]) -> None:
        for number, time, (cells, y), anew in rows:
            if anew:
                self._finish()
                self._start()
            if not self._step(y, time, cells):
                self._report(f"Row {number} holds a value that is out of range.")

    def _finish(self) -> None:
        while self._waiting:
            if not self._step(np.full(len(self._columns), np.nan), self._time, None):
                raise ValueError("The arithmetic overflowed. Look for extreme values or times.")

    def _local(self, cells: pd.DataFrame, values: Columns) -> Columns:
        """Flagged values are missing, and so are codes that need no other row to be known."""
        values = np.where(np.abs(values) < FILL, values, np.nan)
        for column, codes in zip(values.T, self._codes, strict=True):
            column[np.isin(column, codes)] = np.nan
        for flag in self._flags:
            bad = flag.condemns(cells.iloc[:, flag.column])
            values[np.ix_(bad, np.isin(self._columns, flag.targets))] = np.nan
        for signal in self._signals:
            values[:, signal.positions] = signal.to_local(values)
        return values

    def _step(self, y: np.ndarray, time: float, row: Any) -> bool:
        """Whether all the filters took the row. If one did not, none has moved on."""
        stepped = [
            signal.filter.step(state, y[signal.positions], time=time)
            for signal, state in zip(self._signals, self._states, strict=True)
        ]
        estimates = [estimate for _, estimate in stepped]
        if any(int(estimate.status) != Status.CONVERGED for estimate in estimates):
            return False
        self._states = [state for state, _ in stepped]
        self._time = time
        self._steps += 1
        if row is not None:
            self._waiting.append((row, estimates))
        if self._steps > self._lag:
            row, firsts = self._waiting.popleft()
            self._ready.append((row, list(zip(estimates, firsts, strict=True))))
        return True

    def release(self, *, everything: bool = False) -> pd.DataFrame:
        """The rows that are ready. With `everything`, no more will come."""
        if everything:
            self._filter_all(self._pacer.flush())
            self._finish()
        ready = self._ready
        self._ready = []
        parts = {part: np.empty((len(ready), len(self._columns))) for part in ("value", *_PARTS)}
        outliers = {}
        for number, signal in enumerate(self._signals):
            estimates = [pairs[number] for _, pairs in ready]
            for part, results in signal.results(estimates).items():
                parts[part][:, signal.positions] = results
            outliers[flag_name(signal.name)] = [bool(first.outliers) for _, first in estimates]
        filtered = [self._names[i] for i in self._columns]
        labels = [*filtered, *(suffixed(name, part) for part in _PARTS for name in filtered)]
        table = pd.DataFrame(np.hstack([*parts.values()]), columns=labels)
        table["outlier"] = np.any([*outliers.values()], axis=0)
        if len(outliers) > 1:
            table = pd.concat([table, pd.DataFrame(outliers, dtype=bool)], axis=1)
        cells = pd.DataFrame([row for row, _ in ready], columns=self._names, dtype=object)
        return merged(cells, table, self._columns)
