"""Recovering the times of rows whose clock is coarser than the data.

A logger may write ten rows a second, and stamp them in whole seconds. The rows of one stamp make a
*tick*. Taken as measurements of one moment, their motion would be called noise. So they are spread
evenly over the tick, but only if their values show that they follow one another: rows with one
stamp may also be true repeats, as from several sensors.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .misreading import REMEDY, MisreadError

Times = Float[np.ndarray, " rows"]

FEWEST_TICKS = 5
"""It takes this many ticks with several rows to judge the clock, and as many repeated stamps."""

COMMON_REPEATS = 10
"""A clock is not coarse unless at least one row in this many repeats the stamp before it."""

PAUSE_IN_TICKS = 1.5
"""A step this long between stamps is a pause. It lies midway between one tick and two."""

AVERAGED_TICKS = 4
"""The spread times are evened out by a moving average over this many of the fullest ticks."""

ALIKE = 0.9
"""Neighbours are alike if they differ by less than this share of what shuffled rows do."""

SIGNIFICANCE = 2
"""That share is lowered by this over the root of the count of changes, to allow for chance."""

LARGEST_DEVIATION = 5
"""Deviations within a tick are clipped at this many typical ones, so no outlier decides."""


def spread_within_ticks(times: Times, y: Float[np.ndarray, "rows columns"]) -> Times | None:
    """Return even times inside each tick if its rows follow one another, or else None.

    They do if neighbouring rows are more alike than others of their tick, or if the values move
    inside a tick as they do between ticks. Repeated measurements of one moment show neither.
    The times must be sorted.

    Raises:
        MisreadError: The rows follow one another, but there are too few ticks to spread them by.
    """
    repeat_count = np.count_nonzero(times[1:] == times[:-1])
    if repeat_count < max(FEWEST_TICKS, len(times) / COMMON_REPEATS):
        return None
    stamps, first_rows, row_counts = np.unique(times, return_index=True, return_counts=True)
    are_in_sequence = _neighbours_are_alike(times, y)
    if np.count_nonzero(row_counts > 1) < FEWEST_TICKS:
        if are_in_sequence:
            raise MisreadError(
                f"The time mostly repeats: up to {row_counts.max()} rows have one stamp, while "
                f"their values move on. {REMEDY}"
            )
        return None

    stamp_steps = np.diff(stamps)
    tick_length = np.median(stamp_steps)
    usual_count = np.median(row_counts)
    tick_of_row = np.repeat(np.arange(len(stamps)), row_counts)

    # Each tick is divided into equal slots, one for each row. But a tick beside a pause was only
    # partly recorded, so it has at least the usual count of slots. After a pause its rows take the
    # last of them, and before a pause the first.
    follows_previous = np.append(False, stamp_steps < PAUSE_IN_TICKS * tick_length)
    is_whole = follows_previous & np.append(follows_previous[1:], False)
    slot_counts = np.where(is_whole, row_counts, np.maximum(row_counts, usual_count))
    first_slots = np.where(follows_previous, 0, slot_counts - row_counts)
    slots = np.arange(len(times)) - first_rows[tick_of_row] + first_slots[tick_of_row]
    durations = np.minimum(tick_length, np.append(stamp_steps, tick_length))
    spread = times + durations[tick_of_row] * slots / slot_counts[tick_of_row]

    if not are_in_sequence and not _moves_within_ticks(spread, tick_of_row, y):
        return None
    window = AVERAGED_TICKS * int(row_counts.max()) + 1
    return _evened_out(spread, window, largest_shift=float(tick_length / usual_count))


def _evened_out(times: Times, window: int, largest_shift: float) -> Times:
    """Return the times' moving average where it shifts them little, and never going back.

    If the rate is no whole count of rows a tick, a tick's first row does not lie at its start, and
    the neighbours tell where it lay. A larger shift comes from a pause, and is not made.
    """
    averaged = pd.Series(times).rolling(window, center=True).mean().to_numpy()
    is_small_shift = np.abs(averaged - times) < largest_shift  # false at the ends, which are NaN
    return np.maximum.accumulate(np.where(is_small_shift, averaged, times))


def _neighbours_are_alike(times: Times, y: Float[np.ndarray, "rows columns"]) -> bool:
    """Whether some column changes less from row to row than when each tick's rows are shuffled."""
    for column in y.T:
        is_measured = ~np.isnan(column)
        stamps = times[is_measured]
        values = column[is_measured]
        random_ranks = np.random.default_rng(0).random(len(stamps))  # seeded, so that runs agree
        shuffled = values[np.lexsort([random_ranks, stamps])]

        is_within_tick = np.diff(stamps) == 0
        changes = np.abs(np.diff(values))[is_within_tick]
        shuffled_changes = np.abs(np.diff(shuffled))[is_within_tick]
        # A few large changes are no more evidence than a few small ones, so the count is an
        # effective sample size, (Σ c)² / Σ c².
        effective_count = shuffled_changes.sum() ** 2 / (np.sum(shuffled_changes**2) or 1)
        share = ALIKE - SIGNIFICANCE / max(effective_count, 1) ** 0.5
        if changes.sum() < share * shuffled_changes.sum():
            return True
    return False


def _moves_within_ticks(
    spread_times: Times,
    tick_of_row: Int[np.ndarray, " rows"],
    y: Float[np.ndarray, "rows columns"],
) -> bool:
    """Whether the values move inside the ticks as the slope between the ticks predicts.

    Each value's deviation d from the mean of its tick is regressed on the predicted one,
    p = slope · (t - the mean t of the tick). The coefficient Σ p d / Σ p² is about 1 for rows in
    sequence and 0 for repeats, so it must pass 1/2. Where the motion is too slow to tell, the
    coefficient is within its error of 1, and spreading the rows does no harm.
    """
    times_and_values = pd.DataFrame(np.column_stack([spread_times, y]))
    tick_means = times_and_values.groupby(tick_of_row).mean().to_numpy()
    slopes = np.gradient(tick_means[:, 1:], tick_means[:, 0], axis=0)[tick_of_row]
    from_tick_mean = times_and_values.to_numpy() - tick_means[tick_of_row]
    predicted = slopes * from_tick_mean[:, :1]
    observed = from_tick_mean[:, 1:]

    # Each column counts in its own typical deviation. One that has none does not count.
    scale = np.nanmedian(np.abs(observed) + np.abs(predicted), axis=0)
    scale = np.where(scale > 0, scale, np.inf)
    p = np.clip(predicted / scale, -LARGEST_DEVIATION, LARGEST_DEVIATION)
    d = np.clip(observed / scale, -LARGEST_DEVIATION, LARGEST_DEVIATION)
    sum_of_squares = np.nansum(np.where(np.isnan(d), 0, p**2))
    return bool(np.nansum(p * d) > sum_of_squares / 2 > 0)
