"""Stretches with no usable measurement, and whether the fit may be believed inside them.

A smoother carries the rates at a gap's edges on into it. That is right for a car in a tunnel, and
draws a loop for a walker who rested while the logger was off. The posterior's own variance cannot
tell the two apart, as it assumes the first. The measurements can: if the motion went on, the rates
at the edges account for the change across the gap. Where they do not, the result is the least
motion that the measurements allow, which is a straight line.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core import States
from .coordinates import Columns
from .names import position_pair

Times = Float[np.ndarray, " times"]

GAP = 5
"""A gap is a stretch of more than so many typical time steps."""

MISS = 0.8
"""The rates must predict the change across a gap to within this share of it. To assume that nothing
moved would miss by all of it."""

HARMLESS = 2
"""Motion of less than so many deviations of the noise is kept, as no measurement could deny it."""


class Estimates(NamedTuple):
    """What a fit says at each of its steps."""

    times: Float[np.ndarray, " rows"]
    values: Columns
    rates: Columns | None  # None if the model has none
    noise_std: Columns
    usable: Bool[np.ndarray, "rows columns"]  # measured, and no outlier


class Gaps:
    """Those of one place, or of one column that is no part of a place.

    Attributes:
        columns: Their positions in the signal.
        fixes: The steps that have a usable measurement.
        starts, ends: The times of the fixes around each gap. Rows before the first fix make a gap
            that starts at minus infinity, and rows after the last one a gap that never ends.
        durations: How much of each gap lies within the rows.
        bridged: Whether the measurements bear out the fit's motion in each gap.
    """

    def __init__(self, columns: list[int], estimates: Estimates) -> None:
        times = estimates.times
        self.columns = columns
        self.fixes = np.flatnonzero(estimates.usable[:, columns].any(axis=1))
        if not len(self.fixes):  # all are outliers, so none is better than another
            self.fixes = np.arange(len(times))
        fix_times = times[self.fixes]
        step = typical_step(fix_times) or typical_step(times)
        self._slack = 1e-3 * step  # a resampled time may differ from a fix's by rounding

        durations = np.diff(np.concatenate([times[:1], fix_times, times[-1:]]))
        long = np.flatnonzero(durations > GAP * step)
        bounds = np.concatenate([[-np.inf], fix_times, [np.inf]])
        self.starts = bounds[long]
        self.ends = bounds[long + 1]
        self.durations = durations[long]

        # An open gap has one edge, which stands for both.
        edges = np.concatenate([self.fixes[:1], self.fixes, self.fixes[-1:]])
        before = edges[long]
        after = edges[long + 1]
        values = estimates.values[:, columns]
        self._first_times = times[before]
        self._first_values = values[before]
        self._changes = values[after] - values[before]
        self.bridged = self._borne_out(estimates, before, after)

    def _borne_out(
        self,
        estimates: Estimates,
        before: Int[np.ndarray, " gaps"],
        after: Int[np.ndarray, " gaps"],
    ) -> Bool[np.ndarray, " gaps"]:
        """Whether the rates at these edges agree with the change between them.

        A curve with those rates departs from the straight line in two ways. It overshoots if their
        mean does not give the change, and it swings out and back if they differ.
        """
        if estimates.rates is None or not len(before):
            return np.zeros(len(before), bool)
        leaving = estimates.rates[before][:, self.columns] * self.durations[:, None]
        arriving = estimates.rates[after][:, self.columns] * self.durations[:, None]
        change = np.linalg.norm(self._changes, axis=1)
        miss = np.linalg.norm((leaving + arriving) / 2 - self._changes, axis=1)
        swing = np.linalg.norm(leaving - arriving, axis=1) / 4
        noise = np.linalg.norm(estimates.noise_std[before][:, self.columns], axis=1)
        harmless = np.maximum(miss, swing) <= HARMLESS * noise
        if len(self.columns) > 1:
            return harmless | ((miss <= MISS * change) & (swing <= change))
        # A traveller can wait, but a quantity goes on: it may pass a peak, or keep its trend after
        # the last measurement, by as much as it was seen to vary.
        spread = np.ptp(estimates.values[self.fixes, self.columns[0]])
        allowed = np.where(before == after, spread, MISS * np.maximum(change, swing))
        return harmless | ((miss <= allowed) & (swing <= spread))

    def _around(self, times: Times) -> Int[np.ndarray, " times"]:
        """The index of the gap that holds each time, or -1."""
        latest = np.searchsorted(self.starts + self._slack, times) - 1
        ends = np.append(self.ends, -np.inf)
        return np.where(times < ends[latest] - self._slack, latest, -1)

    def hold(self, times: Times) -> Bool[np.ndarray, " times"]:
        """Whether each time lies in a gap."""
        return self._around(times) >= 0

    def hide(self, times: Times) -> Bool[np.ndarray, " times"]:
        """Whether each time lies in a gap that is not bridged, so that its motion is unknown."""
        if self.bridged.all():
            return np.zeros(len(times), bool)
        return np.append(~self.bridged, False)[self._around(times)]

    def level_ends(self, by_step: np.ndarray) -> np.ndarray:
        """The same, but with no change before the first fix or after the last."""
        return by_step[np.arange(len(by_step)).clip(self.fixes[0], self.fixes[-1])]

    def straightened(self, times: Times, states: States, order: int) -> States:
        """The states, but on a straight line in each gap that is not bridged.

        Beyond the first and the last fix that line is level. A value's variance grows by the square
        of its move, so that its interval still covers what the fit thought possible.
        """
        rows = np.flatnonzero(self.hide(times))
        if not len(rows):
            return states
        gap = self._around(times[rows])
        slopes = self._changes[gap] / self.durations[gap, None]
        line = self._first_values[gap] + slopes * (times[rows] - self._first_times[gap])[:, None]

        entries = order * np.array(self.columns)
        mean = np.array(states.mean, float)
        cov = np.array(states.cov, float)
        moves = line - mean[np.ix_(rows, entries)]
        cov[np.ix_(rows, entries, entries)] += moves[:, :, None] * moves[:, None, :]
        for derivative, values in enumerate([line, slopes, 0][:order]):
            mean[np.ix_(rows, entries + derivative)] = values
        return States(mean, cov)  # type: ignore[arg-type]


def gaps_of(names: Sequence[Hashable], estimates: Estimates) -> list[Gaps]:
    """For the place among these columns, which comes first, and for each other column."""
    place = position_pair(names)
    groups = [place] if place else []
    groups += [[column] for column in range(len(names)) if column not in place]
    return [Gaps(columns, estimates) for columns in groups]


def typical_step(times: Times) -> float:
    """The median step between these sorted times, or 0 if they are all one.

    Of two middle steps it is the shorter, as the longer may itself be a gap.
    """
    steps = np.diff(times)
    steps = np.sort(steps[steps > 0])
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0
