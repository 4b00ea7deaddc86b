"""Smoothing every signal of every track in a table. One that fails spares the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.progress import progress_bar
from .concerns import Peers
from .digest import Digest, digest
from .fitting import Recipe, fit_all
from .misreading import MisreadError, check_result
from .output import Output
from .series import PIECE, Series
from .signals import Signal
from .table import Table
from .track import Track

KEPT = 100
"""So many fits are kept for pictures, or fewer if they are long. Those to look at come first."""


class Smoothed(NamedTuple):
    results: pd.DataFrame  # for each row
    new: pd.DataFrame | None  # for each wanted time, track after track
    kept: list[Track]
    digests: list[Digest]
    failures: list[str]
    left_empty: int


def smooth_all(
    table: Table,
    recipe: Recipe,
    *,
    wanted: Sequence[np.ndarray] = (),
    max_gap: float | None = None,
    progress: bool | None = None,
) -> Smoothed:
    """`wanted` has new times for each track."""
    ends = np.cumsum([0, *map(len, wanted)])
    old, new = (Output(table.names, table.signals, n) for n in (len(table.times), ends[-1]))
    failures: list[tuple[int, str, ValueError]] = []

    def label(track: int, signal: Signal, one: Series | None) -> str:
        parts = [table.tracks[track].label, _name(signal) * (len(table.signals) > 1)]
        if one is not None and one.is_piece:
            parts.append(f"from row {one.rows[one.own.start] + 1}")
        return ", ".join(filter(None, parts))

    def fail(track: int, signal: Signal, error: ValueError, one: Series | None = None) -> None:
        if isinstance(error, MisreadError) and len(table.tracks) == 1:
            raise error  # the other signals have the same times
        rows = one.rows[one.own] if one and one.is_piece else table.tracks[track].rows
        old.add(signal, rows, {"value": np.c_[*(table.numbers[i][rows] for i in signal.columns)]})
        new.add(signal, rows[:0], {"value": np.empty((0, len(signal.columns)))})
        failures.append((track, label(track, signal, one), error))

    series, owners = [], []
    for track, (_, rows) in enumerate(table.tracks):
        for signal in table.signals:
            try:
                whole = Series(signal, table.names, table.numbers, table.times, rows)
            except ValueError as error:
                fail(track, signal, error)
                continue
            series += (pieces := whole.pieces() if recipe.is_ready else [whole])
            owners += [track] * len(pieces)

    kept: dict[tuple[bool, bool, int], Track] = {}
    peers = Peers([])
    digests, left_empty, travelled, held = {}, 0, 0.0, 0
    with progress_bar(len(series), "series", progress if len(series) > 1 else False) as bar:
        for index, fit in fit_all(series, recipe, table.columns):
            bar.update()
            one, track = series[index], owners[index]
            try:
                if isinstance(fit, ValueError):
                    raise fit
                fitted = Track(label(track, one.signal, one), track, one, fit)
                if recipe.follows_the_data:
                    check_result(one.names, one.rows, one.times, one.y, fitted.mean)
            except ValueError as error:
                fail(track, one.signal, error, one)
                continue
            if one.frame.plane:  # the pieces of a series come in their order
                travelled = fitted.go_on_from(travelled if one.own.start else 0.0)
            old.add(one.signal, one.rows[one.own], fitted.results())
            if wanted and len(asked := np.flatnonzero(one.answers_for(wanted[track]))):
                results, empty = fitted.results_at(wanted[track][asked], max_gap)
                new.add(one.signal, ends[track] + asked, results)
                left_empty += empty
            digests[index] = digest(fitted)
            if len(digests) == KEPT:  # from here on, some must go
                peers = Peers(digests.values())
            usual = one.is_piece or not peers.oddities(digests[index])
            kept[usual, one.is_piece or not digests[index].troubled, index] = fitted
            held += len(fitted.mean)
            while len(kept) > KEPT or (len(kept) > len(table.signals[:4]) and held > 8 * PIECE):
                held -= len(kept.pop(max(kept)).mean)

    failures.sort(key=lambda failure: failure[0])
    if not digests:
        _, name, first = failures[0]
        raise ValueError(f"No track could be smoothed. {name}: {first}") if name else first
    return Smoothed(
        old.table(table.columns),
        new.table(table.columns) if ends[-1] else None,
        [kept[key] for key in sorted(kept, key=lambda key: key[-1])],
        [digests[index] for index in sorted(digests)],
        [f"{name} is left as it was measured. {error}" for _, name, error in failures],
        left_empty,
    )


def _name(signal: Signal) -> str:
    parts = signal.name if isinstance(signal.name, tuple) else [signal.name]
    return " ".join(map(str, parts)).strip() or "position"
