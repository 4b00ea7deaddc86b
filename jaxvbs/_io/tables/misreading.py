"""Checking a result against its own table, to catch a time or a column that was misread.

With the wrong time, or several tracks taken for one, the smoother averages rows that do not belong
together. It then calls their differences noise, and converges as usual. But real noise also shows
in the change between neighbouring rows of the table, whatever their times are. So a result is
refused if, in some column,

    median |y - smoothed|  >  limit · mean |change of y from row to row|
"""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float, Int

REMEDY = (
    "Name the right time with --time (or time=), 'none' for evenly spaced rows, or tell tracks "
    "apart with --by (or by=)."
)
"""The advice that ends each error about the times."""

MISS_LIMIT = 3
"""The limit where the time often repeats or goes back, so that it is suspect already."""

MISS_LIMIT_IN_ORDER = 10
"""The limit where the time follows the rows.

There a large miss is mostly right: an error that lasts for many rows hardly changes between two of
them.
"""

DISORDER = 0.1
"""The time follows the rows if under this share of its steps repeat, or jump in the table."""

FEWEST_CHANGES = 20
"""A column with fewer changes than this is not judged, as their mean would be too uncertain."""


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

    The steps are in the order of time, and `rows` has each one's row in the table.

    Raises:
        MisreadError: If the miss is too large, and the time often repeats or goes back.
        ValueError: If it is too large even though the time follows the rows.
    """
    repeated_share = np.mean(np.diff(times) == 0)
    reordered_share = np.mean(np.abs(np.diff(rows)) != 1)
    is_in_order = max(repeated_share, reordered_share) < DISORDER
    limit = MISS_LIMIT_IN_ORDER if is_in_order else MISS_LIMIT
    table_order = np.argsort(rows)

    for name, y, result in zip(names, measured.T, smoothed.T, strict=True):
        measured_steps = table_order[~np.isnan(y[table_order])]
        changes = np.abs(np.diff(y[measured_steps]))
        changes = changes[changes > 0]  # a value that is held, or rounded, hides its own change
        if len(changes) < FEWEST_CHANGES:
            continue
        change = np.mean(changes)
        miss = np.median(np.abs(y - result)[measured_steps])
        if miss <= limit * change:
            continue

        finding = (
            f"The result misses {name!r} by {miss / change:.0f} times its change from row to row"
        )
        if is_in_order:
            raise ValueError(
                f"{finding}. The time or the columns may be misread: check --time and --columns "
                "(or time= and columns=), or try another model."
            )
        cause = "mostly repeats" if repeated_share > reordered_share else "runs backwards in places"
        raise MisreadError(f"{finding}, and the time {cause}. {REMEDY}")
