"""Gathering the results of all signals and tracks into one table, and naming its columns.

`Output` collects the results as the fits arrive. `merged` then puts them into the user's table.
docs/command.md lists the columns.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .names import suffixed
from .signals import Signal
from .track import Results

_LabelledColumn = tuple[Hashable, "np.ndarray | pd.api.extensions.ExtensionArray"]


class Output:
    """The results of every signal, for a fixed count of rows. What no track fills stays NaN."""

    def __init__(self, names: Sequence[Hashable], signals: list[Signal], row_count: int) -> None:
        self._names = names
        self._signals = signals
        self._row_count = row_count
        # A signal is known by its first column, which it shares with no other.
        self._results: dict[int, Results] = {signal.columns[0]: {} for signal in signals}

    def add(self, signal: Signal, rows: Int[np.ndarray, " steps"], results: Results) -> None:
        """Write one series' results into these rows."""
        gathered = self._results[signal.columns[0]]
        for kind, values in results.items():
            if kind not in gathered:
                gathered[kind] = np.full((self._row_count, *values.shape[1:]), np.nan)
            gathered[kind][rows] = values

    def table(self, columns: list[int]) -> pd.DataFrame:
        """Return the values of these columns, then each signal's other results, then the flags."""
        values: dict[int, np.ndarray] = {}
        other_results: list[_LabelledColumn] = []
        flags: list[tuple[Hashable, np.ndarray]] = []
        for signal, results in zip(self._signals, self._results.values(), strict=True):
            values.update(zip(signal.columns, results["value"].T, strict=True))
            for kind, array in results.items():
                if kind == "value":
                    continue
                if kind == "outlier":
                    flags.append((flag_name(signal.name), array))
                elif array.ndim == 1:  # one for the whole signal, such as the speed
                    other_results.append((kind, array))
                else:
                    names = [suffixed(self._names[i], kind) for i in signal.columns]
                    other_results += zip(names, array.T, strict=True)

        labelled_values = [(self._names[i], values[i]) for i in columns]
        labels, arrays = zip(*labelled_values, *other_results, *_flag_columns(flags), strict=True)
        # Labels may repeat, or be tuples of several lengths, so they cannot be the dict's keys.
        table = pd.DataFrame(dict(enumerate(arrays)), copy=False)
        return table.set_axis(pd.Index(labels, tupleize_cols=False), axis=1)


def _flag_columns(
    flags: list[tuple[Hashable, Float[np.ndarray, " rows"]]],
) -> list[_LabelledColumn]:
    """Return each signal's outlier flags if there are several, and then `outlier` for any signal.

    The flags come as 0 and 1, and NaN where there is no result. They leave as nullable booleans.
    """
    if not flags:
        return []
    in_any_signal = ("outlier", np.fmax.reduce([array for _, array in flags]))
    shown = [*flags, in_any_signal] if len(flags) > 1 else [in_any_signal]
    return [(name, pd.array(array, "Float64").astype("boolean")) for name, array in shown]


def flag_name(signal_name: Hashable) -> Hashable:
    """Return the name of a signal's column of outlier flags, such as `nose_outlier`."""
    if isinstance(signal_name, tuple) and signal_name[-1] == "":
        return (*signal_name[:-1], "outlier")
    return suffixed(signal_name or "position", "outlier")


def merged(original: pd.DataFrame, results: pd.DataFrame, positions: Sequence[int]) -> pd.DataFrame:
    """Return the original with the smoothed values in place, and the other results after it.

    The first columns of `results` are the smoothed values, which replace those at `positions`.
    """
    width = original.shape[1]
    value_count = len(positions)
    side_by_side = pd.concat(
        [original, results.set_axis(original.index)], axis=1, ignore_index=True
    )
    order = np.r_[:width, width + value_count : width + results.shape[1]]
    order[list(positions)] = width + np.arange(value_count)
    labels = _extended_labels(original.columns, results.columns[value_count:])
    return side_by_side.iloc[:, order].set_axis(labels, axis=1)


def _extended_labels(original: pd.Index, added: pd.Index) -> pd.Index:
    """Return the original labels and then the added ones, with as many levels and no new clash."""
    levels = original.nlevels
    labels = list(original)
    taken = set(labels)
    for label in added:
        if levels > 1 and not isinstance(label, tuple):
            empty_levels = [""] * (levels - 1)
            label = (label, *empty_levels)
        while label in taken:  # the user's own column keeps its name
            label = suffixed(label, "new")
        labels.append(label)
        taken.add(label)
    return pd.Index(labels, tupleize_cols=levels > 1).set_names(original.names)
