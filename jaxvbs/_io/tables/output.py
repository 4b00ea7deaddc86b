"""Gathering the results of all signals and tracks into one table."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .names import suffixed
from .signals import Signal
from .track import Results


class Output:
    """What no track fills stays empty."""

    def __init__(self, names: Sequence[Hashable], signals: list[Signal], rows: int) -> None:
        self._names, self._signals, self._rows = names, signals, rows
        self._results: dict[int, Results] = {signal.columns[0]: {} for signal in signals}

    def add(self, signal: Signal, rows: np.ndarray, results: Results) -> None:
        own = self._results[signal.columns[0]]
        for part, values in results.items():
            if part not in own:
                own[part] = np.full((self._rows, *values.shape[1:]), np.nan)
            own[part][rows] = values

    def table(self, columns: list[int]) -> pd.DataFrame:
        """The values of these columns come first."""
        values: dict[int, np.ndarray] = {}
        others: list[tuple[Hashable, Any]] = []
        flags = []
        for signal, results in zip(self._signals, self._results.values(), strict=True):
            values |= dict(zip(signal.columns, results["value"].T, strict=True))
            for part, array in results.items():
                if array.ndim > 1 and part != "value":
                    names = (suffixed(self._names[i], part) for i in signal.columns)
                    others += zip(names, array.T, strict=True)
                elif part == "outlier":
                    flags.append((flag_name(signal.name), array))
                elif array.ndim == 1:
                    others.append((part, array))
        if flags:
            anywhere = "outlier", np.fmax.reduce([array for _, array in flags])
            flags = [*flags, anywhere] if len(flags) > 1 else [anywhere]
        others += [(name, pd.array(array, "Float64").astype("boolean")) for name, array in flags]
        labels, arrays = zip(*((self._names[i], values[i]) for i in columns), *others, strict=True)
        table = pd.DataFrame(dict(enumerate(arrays)), copy=False)
        return table.set_axis(pd.Index(labels, tupleize_cols=False), axis=1)


def flag_name(stem: Hashable) -> Hashable:
    if isinstance(stem, tuple) and stem[-1] == "":
        return (*stem[:-1], "outlier")
    return suffixed(stem or "position", "outlier")


def merged(original: pd.DataFrame, results: pd.DataFrame, positions: Sequence[int]) -> pd.DataFrame:
    """The original with the smoothed values at `positions`, and the other results after it."""
    labels, levels, width = list(original.columns), original.columns.nlevels, original.shape[1]
    taken = set(labels)
    for label in results.columns[len(positions) :]:
        if levels > 1 and not isinstance(label, tuple):
            label = (label, *[""] * (levels - 1))
        while label in taken:  # the user's own column keeps its name
            label = suffixed(label, "new")
        labels.append(label)
        taken.add(label)
    order = np.r_[:width, width + len(positions) : width + results.shape[1]]
    order[list(positions)] = width + np.arange(len(positions))
    both = pd.concat([original, results.set_axis(original.index)], axis=1, ignore_index=True)
    table = both.iloc[:, order]
    columns = pd.Index(labels, tupleize_cols=levels > 1).set_names(original.columns.names)
    return table.set_axis(columns, axis=1)
