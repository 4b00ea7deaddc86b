"""Stretches with no usable measurement, and whether the fit may be believed inside them.

A smoother carries the rates at a gap's edges on into it. That is right for a car in a tunnel, and
draws a loop for a walker who rested while the logger was off. The posterior's own variance cannot
tell the two apart, as it assumes the first. The measurements can: if the motion went on, the rates
at the edges account for the change across the gap. Where they do not, the result is the least
motion that the measurements allow, which is a straight line.

For a gap of duration T, with the smoothed values x₀ and x₁ and the rates v₀ and v₁ at its edges,

    change = |x₁ − x₀|
    miss   = |T (v₀ + v₁) / 2 − (x₁ − x₀)|
    swing  = |T (v₀ − v₁)| / 4.

A cubic with those rates departs from the straight line in two ways. It overshoots if their mean
does not give the change, which is the miss. It goes out and back if they differ, and the swing is
the length of that detour. A gap is *bridged*, and keeps the fit's own curve, if both are small.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core import States
from .coordinates import Columns
from .names import position_pair

Times = Float[np.ndarray, " times"]

GapSteps = Int[np.ndarray, " gaps"]
"""A step of the series for each gap."""

GAP_IN_STEPS = 5
"""A gap is a stretch of more than so many typical time steps."""

ALLOWED_MISS = 0.8
"""The rates must predict the change across a gap to within this share of it. To assume that nothing
moved would miss by all of it."""

HARMLESS_DEVIATIONS = 2
"""Motion of less than so many deviations of the noise is kept, as no measurement could deny it."""

TIME_SLACK = 1e-3
"""A time within this share of a typical step from a gap's edge is at that edge, and not in the gap.
A resampled time may differ from a fix's by rounding."""


class Estimates(NamedTuple):
    """What a fit says at each of its steps, in local coordinates.

    Attributes:
        times: The time of each step, in rising order.
        values: The smoothed value of each column.
        rates: Their derivatives in time, or None if the model has none.
        noise_std: The standard deviation of the measurement noise.
        usable: Whether each value was measured, and is no outlier.
    """

    times: Float[np.ndarray, " rows"]
    values: Columns
    rates: Columns | None
    noise_std: Columns
    usable: Bool[np.ndarray, "rows columns"]


class Gaps:
    """The gaps of one place, or of one column that is no part of a place.

    Attributes:
        columns: The positions in the signal of the place's two columns, or of the one column.
        fixes: The steps that have a usable measurement.
        starts, ends: The times of the fixes around each gap. Rows before the first fix make a gap
            that starts at minus infinity, and rows after the last one a gap that never ends. These
            two are called open.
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
        self._slack = TIME_SLACK * step

        # The fixes divide the rows into stretches: one before the first, and one after each.
        stretch_durations = np.diff(np.concatenate([times[:1], fix_times, times[-1:]]))
        long_stretches = np.flatnonzero(stretch_durations > GAP_IN_STEPS * step)
        bounds = np.concatenate([[-np.inf], fix_times, [np.inf]])
        self.starts = bounds[long_stretches]
        self.ends = bounds[long_stretches + 1]
        self.durations = stretch_durations[long_stretches]

        # An open gap has one edge, which stands for both.
        edges = np.concatenate([self.fixes[:1], self.fixes, self.fixes[-1:]])
        before = edges[long_stretches]
        after = edges[long_stretches + 1]
        values = estimates.values[:, columns]
        self._edge_times = times[before]
        self._edge_values = values[before]
        self._changes = values[after] - values[before]
        self.bridged = self._are_bridged(estimates, before, after)

    def _are_bridged(
        self, estimates: Estimates, before: GapSteps, after: GapSteps
    ) -> Bool[np.ndarray, " gaps"]:
        """Return whether the rates at each gap's edges agree with the change between them.

        `before` and `after` are the steps at the edges. The module's docstring defines the change,
        the miss and the swing. A model with no rates bridges no gap.
        """
        if estimates.rates is None or not len(before):
            return np.zeros(len(before), bool)
        # T v₀ and T v₁: the change that each edge's rate would give over the whole gap.
        leaving = estimates.rates[before][:, self.columns] * self.durations[:, None]
        arriving = estimates.rates[after][:, self.columns] * self.durations[:, None]
        change = np.linalg.norm(self._changes, axis=1)
        miss = np.linalg.norm((leaving + arriving) / 2 - self._changes, axis=1)
        swing = np.linalg.norm(leaving - arriving, axis=1) / 4
        noise = np.linalg.norm(estimates.noise_std[before][:, self.columns], axis=1)
        is_harmless = np.maximum(miss, swing) <= HARMLESS_DEVIATIONS * noise

        is_place = len(self.columns) > 1
        if is_place:
            return is_harmless | ((miss <= ALLOWED_MISS * change) & (swing <= change))
        # A traveller can wait, but a quantity goes on: it may pass a peak, or keep its trend after
        # the last measurement, by as much as it was seen to vary.
        seen_range = np.ptp(estimates.values[self.fixes, self.columns[0]])
        is_open = before == after
        allowed_miss = np.where(is_open, seen_range, ALLOWED_MISS * np.maximum(change, swing))
        return is_harmless | ((miss <= allowed_miss) & (swing <= seen_range))

    def _gap_at(self, times: Times) -> Int[np.ndarray, " times"]:
        """Return the index of the gap that each time lies in, or -1 if it lies in none."""
        last_started = np.searchsorted(self.starts + self._slack, times) - 1
        ends = np.append(self.ends, -np.inf)  # the added entry answers for the index -1
        return np.where(times < ends[last_started] - self._slack, last_started, -1)

    def contain(self, times: Times) -> Bool[np.ndarray, " times"]:
        """Return whether each time lies in a gap."""
        return self._gap_at(times) >= 0

    def leave_unknown(self, times: Times) -> Bool[np.ndarray, " times"]:
        """Return whether each time lies in a gap that is not bridged, whose motion is unknown."""
        if self.bridged.all():
            return np.zeros(len(times), bool)
        is_unbridged = np.append(~self.bridged, False)  # the added entry answers for the index -1
        return is_unbridged[self._gap_at(times)]

    def held_beyond_fixes(
        self, by_step: Float[np.ndarray, "rows ..."]
    ) -> Float[np.ndarray, "rows ..."]:
        """Return an array over the steps, held constant before the first fix and after the last.

        A distance or an ascent that is summed from it counts nothing outside the measurements.
        """
        steps = np.arange(len(by_step))
        return by_step[steps.clip(self.fixes[0], self.fixes[-1])]

    def straightened(self, times: Times, states: States, order: int) -> States:
        """Return the states at these times, on a straight line in each gap that is not bridged.

        The rate there is the line's slope, and the acceleration is zero. Beyond the first and the
        last fix the line is level. Where the values move by δ, their covariance grows by δ δᵀ, so
        that the interval still covers what the fit thought possible.

        `order` is the count of states for each column: its value, and then its derivatives.
        """
        rows = np.flatnonzero(self.leave_unknown(times))
        if not len(rows):
            return states
        gap = self._gap_at(times[rows])
        slopes = self._changes[gap] / self.durations[gap, None]
        since_edge = times[rows] - self._edge_times[gap]
        line = self._edge_values[gap] + slopes * since_edge[:, None]

        value_entries = order * np.array(self.columns)
        mean = np.array(states.mean, float)
        cov = np.array(states.cov, float)
        moves = line - mean[np.ix_(rows, value_entries)]
        cov[np.ix_(rows, value_entries, value_entries)] += moves[:, :, None] * moves[:, None, :]
        derivatives_of_line = [line, slopes, 0]
        for degree, derivative in enumerate(derivatives_of_line[:order]):
            mean[np.ix_(rows, value_entries + degree)] = derivative
        return States(mean, cov)  # type: ignore[arg-type]


def gaps_of(names: Sequence[Hashable], estimates: Estimates) -> list[Gaps]:
    """Return the gaps of the signal's place, if it has one, and then those of each other column."""
    place = position_pair(names)
    groups = [place] if place else []
    groups += [[column] for column in range(len(names)) if column not in place]
    return [Gaps(columns, estimates) for columns in groups]


def typical_step(times: Times) -> float:
    """Return the median step between these sorted times, or 0 if they are all equal.

    Repeated times are left out. Of two middle steps it is the shorter, as the longer may itself be
    a gap.
    """
    steps = np.diff(times)
    positive_steps = np.sort(steps[steps > 0])
    if not len(positive_steps):
        return 0.0
    return float(positive_steps[(len(positive_steps) - 1) // 2])
