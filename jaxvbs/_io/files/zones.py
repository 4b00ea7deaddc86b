"""Local times in a named zone, through its clock changes."""

from zoneinfo import ZoneInfo  # given a name, pandas 2 would know no summer time after 2037

import numpy as np
import pandas as pd

from .sheet import refuse_cells


def localised(text: pd.Series, local: pd.Series, zone: str, tracks: pd.Series) -> pd.Series:
    """In UTC. When the clocks go back, the order of each track's rows tells the two hours apart."""
    summer, winter = (
        local.dt.tz_localize(ZoneInfo(zone), np.full(len(local), first), "NaT").dt.tz_convert("UTC")
        for first in (True, False)
    )
    refuse_cells(text, summer.isna(), f"never came in {zone}: the clocks went forward then.")
    early, late = summer.where(summer < winter, winter), summer.where(summer > winter, winter)
    twice, stamps = early != late, early.copy()
    for _, rows in local[twice].groupby([tracks[twice.index][twice], local[twice].dt.date]):
        whole = local[tracks[local.index] == tracks[rows.index[0]]]
        backwards = whole.diff().median() < pd.Timedelta(0)
        rows, whole = (part[::-1] if backwards else part for part in (rows, whole))
        steps = rows.diff()
        turns = steps < pd.Timedelta(0)
        if not turns.any() and len(rows) == 2:  # the same time, an hour later
            turns = steps == pd.Timedelta(0)
        if not turns.any() and whole.iloc[-1] > rows.max() and whole.iloc[0] == rows.iloc[0]:
            turns.iloc[0] = True  # it starts in the second hour
        complaint = f"came twice in {zone}, and the rows' order does not tell which. Add offsets."
        sorted_together = not turns.any() and len(rows) > 2 and _doubled(steps, whole.diff())
        refuse_cells(
            text[rows.index], np.full(len(rows), turns.sum() > 1 or sorted_together), complaint
        )
        second = rows.index[turns.cummax()]
        stamps[second] = late[second]
    return stamps


def _doubled(own: pd.Series, usual: pd.Series) -> bool:
    """Whether the rows come twice as often as usual, as when both hours were sorted into one."""
    return bool(own.mean() < 0.6 * usual.median())
