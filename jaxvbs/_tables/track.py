"""Smoothing named columns with a ready model."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._smoother.posterior import States, Status
from .._smoother.queries import interpolate
from .._smoother.smooth import smooth
from .._tuning.tune import tune
from .coordinates import Columns, LocalFrame

_DERIVATIVES = ("rate", "acceleration")


class Track:
    """The fit of some columns. Rows may come in any order; those without a time are left out.

    Attributes:
        rows: The input row of each step.
        times, y: The steps' times, and their values in local coordinates.
    """

    def __init__(
        self,
        names: Sequence[Hashable],
        values: Columns,
        times: Float[np.ndarray, " rows"],
        ready: Callable[..., Any],
        *,
        tuned: bool,
    ) -> None:
        self.names, self.row_count, self.tuned = list(names), len(values), tuned
        self.rows = np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
        self.times, values = times[self.rows], values[self.rows]
        for name, column in zip(names, values.T, strict=True):
            if np.isnan(column).all():
                raise ValueError(f"Column {name!r} holds no value at a known time. Leave it out.")
            if np.isinf(column).any():
                raise ValueError(f"Column {name!r} holds an infinity. Mark it as missing.")
        if len(np.unique(self.times)) < 2:
            raise ValueError("Smoothing needs rows at two or more different times.")
        self.frame = LocalFrame(names, values)
        self.y = self.frame.to_local(values)
        self.model = ready(self.y, times=self.times - self.times[0])
        if tuned:
            self.model = tune(self.model, self.y).model
        self.posterior = smooth(self.model, self.y)
        if self.posterior.status == Status.NOT_FINITE:
            raise ValueError("The arithmetic overflowed. Look for extreme values or times.")

    def table(self) -> pd.DataFrame:
        """A row for each input row. The first columns are the smoothed values."""
        R = self.posterior.R
        table = self._tabulate(self.posterior, np.arange(len(self.rows)))
        table["outlier"] = pd.array(np.asarray(R.outliers), "boolean")
        return table.set_axis(self.rows).reindex(range(self.row_count))

    def table_at(self, times: Float[np.ndarray, " n"]) -> pd.DataFrame:
        states = interpolate(self.model, self.y, self.posterior, times - self.times[0])
        return self._tabulate(states, np.searchsorted(self.times, times, side="right") - 1)

    def _tabulate(self, states: States, steps: np.ndarray) -> pd.DataFrame:
        order = self.model.order
        mean, (Q, R) = np.asarray(states.mean, float), (self.posterior.Q, self.posterior.R)
        parts = {
            "std": _deviations(states.cov)[:, ::order],
            **{name: mean[:, i::order] for i, name in enumerate(_DERIVATIVES[: order - 1], 1)},
            "noise_std": _deviations(R.mean)[steps],
            "process_std": _deviations(Q.mean)[np.minimum(steps, len(Q.mean) - 1), ::order],
        }
        labels = [*self.names, *(f"{name}_{part}" for part in parts for name in self.names)]
        columns = np.hstack([self.frame.to_values(mean[:, ::order]), *parts.values()])
        return pd.DataFrame(columns, columns=labels)


def _deviations(cov: Any) -> np.ndarray:
    return np.sqrt(np.diagonal(np.asarray(cov), axis1=1, axis2=2))


def merged(original: pd.DataFrame, results: pd.DataFrame, positions: Sequence[int]) -> pd.DataFrame:
    """The original with the smoothed values at `positions`, and the other results after it."""
    table = original.copy(deep=False)
    for source, position in enumerate(positions):
        table.isetitem(position, results.iloc[:, source].array)
    for label, column in results.iloc[:, len(positions) :].items():
        while label in table.columns:  # the user's own column keeps its name
            label = f"{label}_new"
        table[label] = column.array
    return table
