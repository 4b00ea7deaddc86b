"""Clocks that are coarser than the data, so that several rows have one stamp."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from .misreading import REMEDY, MisreadError

Times = Float[np.ndarray, " rows"]

FEWEST = 5
"""Ticks with several rows, to judge by."""


def spread_within_ticks(times: Times, y: Float[np.ndarray, "rows columns"]) -> Times | None:
    """Even times inside each tick, if the rows of a tick follow one another; or else None.

    They do if the values move inside a tick as they do between ticks, or if neighbouring rows are
    more alike than others of their tick. Repeated measurements of one moment show neither.

    Raises:
        MisreadError: The rows follow one another, but there are too few ticks to spread them by.
    """
    if np.count_nonzero(times[1:] == times[:-1]) < max(FEWEST, len(times) / 10):
        return None
    stamps, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    in_sequence = _neighbours_are_alike(times, y)
    if np.count_nonzero(counts > 1) < FEWEST:
        if in_sequence:
            raise MisreadError(
                f"The time mostly repeats: up to {counts.max()} rows have one stamp, while their "
                f"values move on. {REMEDY}"
            )
        return None
    steps, usual = np.diff(stamps), np.median(counts)
    tick, own = np.median(steps), np.repeat(np.arange(len(stamps)), counts)
    follows = np.append(False, steps < 1.5 * tick)
    # After a pause a tick holds the last of its rows, and before one the first.
    slots = np.where(follows & np.append(follows[1:], False), counts, np.maximum(counts, usual))
    place = np.arange(len(times)) - firsts[own] + np.where(follows, 0, slots - counts)[own]
    spread = times + np.minimum(tick, np.append(steps, tick))[own] * place / slots[own]
    if not in_sequence and not _moves_within(spread, own, y):
        return None
    # At an uneven count of rows a tick, the neighbours tell where in it the first one lay.
    even = pd.Series(spread).rolling(4 * int(counts.max()) + 1, center=True).mean().to_numpy()
    return np.maximum.accumulate(np.where(np.abs(even - spread) < tick / usual, even, spread))


def _neighbours_are_alike(times: Times, y: Float[np.ndarray, "rows columns"]) -> bool:
    """Whether the values change less from row to row than when each tick's rows are shuffled."""
    for column in y.T:
        seen = ~np.isnan(column)
        stamps = times[seen]
        values = column[seen]
        inside = np.diff(stamps) == 0
        shuffled = values[np.lexsort([np.random.default_rng(0).random(len(stamps)), stamps])]
        change = np.abs(np.diff(values))[inside]
        by_chance = np.abs(np.diff(shuffled))[inside]
        # A few large changes are no more evidence than a few small ones.
        effective_count = by_chance.sum() ** 2 / (np.sum(by_chance**2) or 1)
        if change.sum() < (0.9 - 2 / max(effective_count, 1) ** 0.5) * by_chance.sum():
            return True
    return False


def _moves_within(times: Times, tick: np.ndarray, y: np.ndarray) -> bool:
    table = pd.DataFrame(np.c_[times, y])
    centres = table.groupby(tick).mean().to_numpy()
    slopes = np.gradient(centres[:, 1:], centres[:, 0], axis=0)[tick]
    within = table.to_numpy() - centres[tick]
    scale = np.nanmedian(np.abs(within[:, 1:]) + np.abs(slopes * within[:, :1]), axis=0)
    scale = np.where(scale > 0, scale, np.inf)
    expected, found = np.clip([slopes * within[:, :1] / scale, within[:, 1:] / scale], -5, 5)
    # Where the motion is too slow to tell, the slope is within its error of 1, and does no harm.
    size = np.nansum(np.where(np.isnan(found), 0, expected**2))
    return bool(np.nansum(expected * found) > size / 2 > 0)
