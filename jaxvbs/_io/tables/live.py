"""Filtering named columns as their rows arrive."""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Status
from ..._live.estimate import Estimate
from ..._live.filter import Filter
from .conventions import FILL
from .coordinates import Columns, LocalFrame
from .names import codes_in, geographic_pair, meaning_of, suffixed
from .output import merged
from .pacing import Pacer, Stamped

_PARTS = "std", "rate", "noise_std", "process_std"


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
        self._names, self._columns, self._report = names, columns, report
        self._filtered, self._pacer = [names[i] for i in columns], Pacer(period, report)
        self._filter, self._count, codes = Filter(len(columns), lag), 0, codes_in(names)
        self._codes = [
            codes.get(meaning_of(n).role, []) + codes.get("any", []) for n in self._filtered
        ]
        self._state, self._time, self._steps = self._filter.init(), 0.0, 0
        self._frame: LocalFrame | None = None
        self._waiting: collections.deque[tuple[Any, Estimate]] = collections.deque()
        self._ready: list[tuple[Any, np.ndarray, bool]] = []

    def take(self, cells: pd.DataFrame, times: np.ndarray | None, values: Columns) -> None:
        """Without `times`, the rows are evenly spaced."""
        times = self._count + np.arange(len(cells)) if times is None else times
        self._count += len(cells)
        rows = zip(cells.to_numpy(), self._local(values), strict=True)
        for number, time, row in zip(cells.index, times.tolist(), rows, strict=True):
            self._filter_all(self._pacer.take(Stamped(number, float(time), row)))

    def _filter_all(self, rows: Iterable[Stamped]) -> None:
        for number, time, (cells, y), anew in rows:
            if anew:
                self._finish()
                self._state, self._steps = self._filter.init(), 0
            if not self._step(y, time, cells):
                self._report(f"Row {number} holds a value that is out of range.")

    def _finish(self) -> None:
        while self._waiting:
            if not self._step(np.full(len(self._columns), np.nan), self._time, None):
                raise ValueError("The arithmetic overflowed. Look for extreme values or times.")

    def _local(self, values: Columns) -> Columns:
        """Codes that need no other row to be known are missing."""
        values, pair = (
            np.where(np.abs(values) < FILL, values, np.nan),
            geographic_pair(self._filtered),
        )
        for column, codes in zip(values.T, self._codes, strict=True):
            column[np.isin(column, codes)] = np.nan
        if pair:
            void = (values[:, pair] == 0).all(axis=1) | (np.abs(values[:, pair]) > [90, 360]).any(
                axis=1
            )
            values[np.ix_(void, pair)] = np.nan
        if self._frame is None:
            if not len(fixes := values[~np.isnan(values[:, pair]).any(axis=1)]):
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
        if everything:
            self._filter_all(self._pacer.flush())
            self._finish()
        rows, results, outliers = zip(*self._ready, strict=True) if self._ready else ((), (), ())
        self._ready = []
        labels = [*self._filtered, *(suffixed(n, part) for part in _PARTS for n in self._filtered)]
        numbers = np.reshape(results, (-1, len(labels)))
        if self._frame is not None:
            numbers[:, :count] = self._frame.to_values(numbers[:, :count])
        table = pd.DataFrame(numbers, columns=labels).assign(outlier=list(outliers))
        cells = pd.DataFrame(list(rows), columns=self._names, dtype=object)
        return merged(cells, table, self._columns)
