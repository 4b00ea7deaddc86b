"""Filtering named columns as their rows arrive."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Status
from ..._live.estimate import Estimate
from ..._live.filter import Filter
from .coordinates import Columns, LocalFrame
from .names import geographic_pair, suffixed
from .output import merged

_PARTS = "std", "rate", "noise_std", "process_std"


class LiveTable:
    """Takes rows in, and releases each with its results once `lag` more have come."""

    def __init__(
        self, names: Sequence[str], columns: list[int], lag: int, report: Callable[[str], None]
    ) -> None:
        self._names, self._columns, self._report = names, columns, report
        self._filtered = [names[i] for i in columns]
        self._filter = Filter(len(columns), lag)
        self._state, self._time, self._steps = self._filter.init(), 0.0, 0
        self._frame: LocalFrame | None = None
        self._waiting: collections.deque[tuple[Any, Estimate]] = collections.deque()
        self._ready: list[tuple[Any, np.ndarray, bool]] = []

    def take(self, cells: pd.DataFrame, times: np.ndarray | None, values: Columns) -> None:
        """Without `times`, the rows are evenly spaced."""
        rows = zip(cells.index, cells.to_numpy(), self._local(values), strict=True)
        for index, (number, row, y) in enumerate(rows):
            time = float(self._steps if times is None else times[index])
            if self._steps and time < self._time:
                self._report(f"Row {number} is earlier than the one before it.")
            elif np.isnan(time):
                self._report(f"Row {number} has no time.")
            elif not self._step(y, time, row):
                self._report(f"Row {number} holds a value that is out of range.")

    def _local(self, values: Columns) -> Columns:
        if self._frame is None:
            fixes = values[~np.isnan(values[:, geographic_pair(self._filtered)]).any(axis=1)]
            if not len(fixes):
                return np.full_like(values, np.nan)
            self._frame = LocalFrame(self._filtered, np.nan_to_num(fixes[:1]))
        return self._frame.to_local(values)

    def _step(self, y: np.ndarray, time: float, row: Any) -> bool:
        self._state, estimate = self._filter.step(self._state, y, time=time)
        if int(estimate.status) != Status.CONVERGED:
            return False
        self._time, self._steps = time, self._steps + 1
        if row is not None:
            self._waiting.append((row, estimate))
        if self._steps > self._filter.lag:
            row, own = self._waiting.popleft()
            mean = np.asarray(estimate.mean)
            std, noise, process = (np.sqrt(np.diag(a)) for a in (estimate.cov, own.R, own.Q))
            results = np.concatenate([mean[::2], std[::2], mean[1::2], noise, process[::2]])
            self._ready.append((row, results, bool(own.outliers)))
        return True

    def release(self, *, everything: bool = False) -> pd.DataFrame:
        """The rows that are ready. With `everything`, no more will come."""
        count = len(self._columns)
        while everything and self._waiting:
            if not self._step(np.full(count, np.nan), self._time, None):
                raise ValueError("The arithmetic overflowed. Look for extreme values or times.")
        rows, results, outliers = zip(*self._ready, strict=True) if self._ready else ((), (), ())
        self._ready = []
        labels = [*self._filtered, *(suffixed(n, part) for part in _PARTS for n in self._filtered)]
        numbers = np.reshape(results, (-1, len(labels)))
        if self._frame is not None:
            numbers[:, :count] = self._frame.to_values(numbers[:, :count])
        table = pd.DataFrame(numbers, columns=labels).assign(outlier=list(outliers))
        cells = pd.DataFrame(list(rows), columns=self._names, dtype=object)
        return merged(cells, table, self._columns)
