"""Convert local times in a named zone to UTC, through its clock changes, for --time-zone.

When the clocks go forward an hour is skipped, and a time in it is refused. When they go back an
hour comes twice, and the order of each track's rows tells the first pass from the second.
"""

from zoneinfo import ZoneInfo  # given a name, pandas 2 would know no summer time after 2037

import numpy as np
import pandas as pd

from .sheet import refuse_cells

_NO_TIME = pd.Timedelta(0)

_HALVED_STEP = 0.6
"""Steps below this share of the usual one count as halved. It leaves some room above one half."""


def local_to_utc(text: pd.Series, local: pd.Series, zone: str, tracks: pd.Series) -> pd.Series:
    """Return the `local` times in UTC. `tracks` has each row's track, and errors quote `text`."""
    as_summer = _to_utc(local, zone, is_summer=True)
    as_winter = _to_utc(local, zone, is_summer=False)
    refuse_cells(text, as_summer.isna(), f"never came in {zone}: the clocks went forward then.")
    earlier = as_summer.where(as_summer < as_winter, as_winter)
    later = as_summer.where(as_summer > as_winter, as_winter)
    is_ambiguous = earlier != later

    stamps = earlier.copy()
    ambiguous = local[is_ambiguous]
    track_of_row = tracks[local.index]
    for _, hour in ambiguous.groupby([track_of_row[is_ambiguous], ambiguous.dt.date]):
        track = local[track_of_row == tracks[hour.index[0]]]
        second_pass = _rows_of_second_pass(text, hour, track, zone)
        stamps[second_pass] = later[second_pass]
    return stamps


def _to_utc(local: pd.Series, zone: str, *, is_summer: bool) -> pd.Series:
    """Return the times in UTC, and NaT for skipped ones. `is_summer` settles the ambiguous ones."""
    choices = np.full(len(local), is_summer)
    zoned = local.dt.tz_localize(ZoneInfo(zone), ambiguous=choices, nonexistent="NaT")
    return zoned.dt.tz_convert("UTC")


def _rows_of_second_pass(text: pd.Series, hour: pd.Series, track: pd.Series, zone: str) -> pd.Index:
    """Return the rows that lie after the clocks went back, or raise if their order does not tell.

    `track` holds all the local times of one track, and `hour` those in one hour that came twice.
    """
    is_newest_first = track.diff().median() < _NO_TIME
    if is_newest_first:
        hour = hour[::-1]
        track = track[::-1]

    steps = hour.diff()
    starts_second_pass = steps < _NO_TIME
    if not starts_second_pass.any() and len(hour) == 2:  # the same time, an hour later
        starts_second_pass = steps == _NO_TIME
    # A track that starts in this hour and leaves it without going back is in the second pass.
    starts_inside_and_leaves = track.iloc[0] == hour.iloc[0] and track.iloc[-1] > hour.max()
    if not starts_second_pass.any() and starts_inside_and_leaves:
        starts_second_pass.iloc[0] = True

    # If both passes were sorted into one, the rows come twice as often as usual.
    is_sorted_together = (
        not starts_second_pass.any()
        and len(hour) > 2
        and steps.mean() < _HALVED_STEP * track.diff().median()
    )
    if is_sorted_together or starts_second_pass.sum() > 1:
        complaint = f"came twice in {zone}, and the rows' order does not tell which. Add offsets."
        refuse_cells(text[hour.index], np.full(len(hour), True), complaint)
    return hour.index[starts_second_pass.cummax()]
