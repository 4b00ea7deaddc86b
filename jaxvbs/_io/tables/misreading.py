"""Checking a result against its own table, which shows if the time or the columns were misread."""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float, Int

REMEDY = (
    "Name the right time with --time (or time=), 'none' for evenly spaced rows, or tell tracks "
    "apart with --by (or by=)."
)

FAR, VERY_FAR = 3, 10
"""The most that a result may miss the data by, in their changes from row to row.

The second holds where the time follows the rows. There a large miss is mostly right: an error that
lasts for many rows hardly changes between two of them.
"""

FEWEST = 20
"""Changes, to judge by."""


class MisreadError(ValueError):
    """The times are wrong, for every signal of the track."""


def check_result(
    names: Sequence[Hashable],
    rows: Int[np.ndarray, " steps"],
    times: Float[np.ndarray, " steps"],
    measured: Float[np.ndarray, "steps columns"],
    smoothed: Float[np.ndarray, "steps columns"],
) -> None:
    """Refuse a result that misses the data by far more than they change in the table's order.

    Noise shows in that change. So a result that is much further off has merged rows that do not
    belong together. The steps are in the order of time, and `rows` are theirs in the table.
    """
    repeats = np.mean(np.diff(times) == 0)
    reordered = np.mean(np.abs(np.diff(rows)) != 1)
    in_order = max(repeats, reordered) < 0.1
    in_the_table = np.argsort(rows)
    for name, values, result in zip(names, measured.T, smoothed.T, strict=True):
        seen = in_the_table[~np.isnan(values[in_the_table])]
        changes = np.abs(np.diff(values[seen]))
        changes = changes[changes > 0]  # a value that is held, or rounded, hides its own change
        if len(changes) < FEWEST:
            continue
        change = np.mean(changes)
        miss = np.median(np.abs(values - result)[seen])
        if miss <= (VERY_FAR if in_order else FAR) * change:
            continue
        finding = (
            f"The result misses {name!r} by {miss / change:.0f} times its change from row to row"
        )
        if in_order:
            raise ValueError(
                f"{finding}. The time or the columns may be misread: check --time and --columns "
                "(or time= and columns=), or try another model."
            )
        cause = "mostly repeats" if repeats > reordered else "runs backwards in places"
        raise MisreadError(f"{finding}, and the time {cause}. {REMEDY}")
