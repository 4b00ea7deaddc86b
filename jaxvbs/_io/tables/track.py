"""Turning the fit of one series into columns of results, at its own steps or at new times.

The fit is padded, and in local coordinates. A `Track` cuts the padding off, straightens the gaps in
which the fit cannot be believed (see `gaps.py`), and takes the results back to the table's units.

In a kinematic model each column of y has `order` states in a row: its value, its rate, and its
acceleration. So `[::order]` picks the values, and `[1::order]` the rates.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core import States, Status
from ..._runtime.padding import padded, padded_length
from ..._runtime.queries import interpolate
from .coordinates import Columns
from .fitting import TrackFit
from .gaps import Estimates, Gaps, gaps_of
from .series import Series

if TYPE_CHECKING:
    from ..._models.kinematic import KinematicModel

_DERIVATIVES = ("rate", "acceleration")

LONG_GAP = 100
"""By default, new times inside a gap of more than this many typical steps are left empty."""

TIME_SLACK = 1e-3
"""A new time within this share of a typical step of a measurement differs only by rounding."""

Times = Float[np.ndarray, " times"]
Covariances = Float[np.ndarray, "rows columns columns"]

Results = dict[str, np.ndarray]
"""Arrays by their kind, such as "value", "std" or "speed". Each has a row for each time. One with
a second axis has a column for each of the signal's columns."""


class ColouredNoise(NamedTuple):
    """The Gauss-Markov error that the learned update found in each column. Its std may be 0."""

    std: Float[np.ndarray, " columns"]
    timescale: Float[np.ndarray, " columns"]


class Track:
    """The fit of one series: one signal of one of the table's tracks, or a piece of that.

    Attributes:
        label: What tells the series from the table's others.
        index: The index of its track in the table.
        series: The measurements.
        fit, model, posterior: As they were fitted, with the padding.
        order: The count of states for each column, or 0 for a model that is not kinematic.
        smoothness: How much more smoothing was asked for than is learned.
        outliers: Whether each step has an outlier in any column.
        gaps: Those of its place, if it has one, and then those of each other column.
        states: Without the padding, and straight in the gaps that the fit does not bridge.
        mean, cov: The smoothed values at each step, in local coordinates.
        distance: The metres travelled up to each step, for a place on Earth. It is set by
            `count_distance_from`, which must be called before any results are asked for.

    Raises:
        ValueError: If the fit has broken down.
    """

    def __init__(self, label: str, index: int, series: Series, fit: TrackFit) -> None:
        posterior = fit.posterior
        if posterior.status == Status.NOT_FINITE:
            raise ValueError("The arithmetic overflowed. Look for extreme values or times.")
        if posterior.status == Status.INVALID_INPUT:
            raise ValueError("A value, a time or an accuracy is out of range.")
        self.label = label
        self.index = index
        self.series = series
        self.fit = fit
        self.model = fit.model
        self.posterior = posterior
        self.order: int = getattr(self.model, "order", 0)
        self.smoothness = getattr(self.model, "smoothness", 1)

        step_count = len(series.y)
        # These are for each step, or for each of its entries.
        outliers = np.asarray(posterior.R.outliers)[:step_count].reshape(step_count, -1)
        self.outliers: Bool[np.ndarray, " steps"] = np.asarray(outliers.any(axis=1))

        fitted_states = _unpadded(States(posterior.mean, posterior.cov), step_count)
        self.gaps = self._find_gaps(fitted_states)
        self.states = self._straightened(series.times, fitted_states)
        self.mean, self.cov = self.measured(self.states)

    def _find_gaps(self, states: States) -> list[Gaps]:
        series = self.series
        values, _ = self.measured(states)
        rates = np.asarray(states.mean)[:, 1 :: self.order] if self.order > 1 else None
        is_usable = ~np.isnan(series.y) & ~self.outliers[:, None]
        estimates = Estimates(series.times, values, rates, self.noise_std, is_usable)
        return gaps_of(series.names, estimates)

    def _straightened(self, times: Times, states: States) -> States:
        """Return the states with a straight line in each gap that the fit does not bridge."""
        if not self.order:  # a user's own model may well know what happens in a gap
            return states
        for gaps in self.gaps:
            states = gaps.straightened(times, states, self.order)
        return states

    def measured(self, states: States) -> tuple[Columns, Covariances]:
        """Return the mean and covariance of C x + d: the values that these states imply."""
        order = self.order
        if order:
            values = np.asarray(states.mean, float)[:, ::order]
            return values, np.asarray(states.cov)[:, ::order, ::order]
        mean, cov = self.model._measure(states.mean, states.cov)
        return np.asarray(mean, float), np.asarray(cov)

    @functools.cached_property
    def coloured(self) -> ColouredNoise | None:
        """The coloured noise that the learned update found, or None if that update did not run."""
        lasting = self.posterior.lasting
        if self.posterior._findings is None or lasting is None:
            return None
        learned = lasting.errors[0]  # any that the user stated follow it
        return ColouredNoise(np.asarray(learned.std), np.asarray(learned.timescale))

    @functools.cached_property
    def noise(self) -> Covariances:
        """The covariance of the sensor's error at each step: R, plus that of any coloured noise."""
        R = np.asarray(self.posterior.R.mean, float)[: len(self.series.y)]
        return R if self.coloured is None else R + np.diag(np.square(self.coloured.std))

    @functools.cached_property
    def noise_std(self) -> Columns:
        return np.sqrt(np.diagonal(self.noise, axis1=1, axis2=2))

    def count_distance_from(self, start: float) -> float:
        """Set `distance`, and return its value at the first step that the next piece answers for.

        It is `start` at the first step that this piece answers for. Nothing is counted before the
        first fix or after the last.
        """
        frame = self.series.frame
        reported_steps = self.series.reported_steps
        assert frame.plane
        path = self.gaps[0].held_beyond_fixes(self.mean[:, frame.geographic])
        travelled = frame.plane.travelled(path)
        self.distance = travelled + (start - travelled[reported_steps.start])
        return self.distance[min(reported_steps.stop, len(travelled) - 1)]

    def results(self) -> Results:
        """Return the results at the steps that the series answers for."""
        results = self._tabulate(self.series.times, self.states, np.arange(len(self.mean)))
        if self.series.frame.plane:
            results["distance"] = self.distance
        results["outlier"] = self.outliers
        return {kind: array[self.series.reported_steps] for kind, array in results.items()}

    def states_at(self, times: Times) -> States:
        """Return the states at any times. One before the first step gets the state of that step."""
        model, y, posterior = self.fit
        model_times = np.maximum(times - self.series.times[0], 0)  # the model's clock starts at 0
        padded_times = padded(model_times, padded_length(len(times)), edge=True)
        states = _unpadded(interpolate(model, y, posterior, padded_times), len(times))
        return self._straightened(times, states)

    def results_at(self, times: Times, max_gap: float | None) -> tuple[Results, int]:
        """Return the results at new times, and how many of those times are left empty.

        They are empty inside a gap that is longer than `max_gap`, or by default than `LONG_GAP`
        typical steps.
        """
        series = self.series
        states = self.states_at(times)
        latest_steps = np.searchsorted(series.times, times, side="right") - 1
        results = self._tabulate(times, states, np.maximum(latest_steps, 0))
        if series.frame.plane:
            results["distance"] = self._distance_at(times, states)

        measured_times = series.times[~np.isnan(series.y).all(axis=1)]
        is_empty = _is_inside_long_gap(times, measured_times, max_gap)
        for array in results.values():
            array[is_empty] = np.nan
        return results, int(is_empty.sum())

    def _distance_at(self, times: Times, states: States) -> Float[np.ndarray, " times"]:
        """Return the distance: interpolated between the steps, and then along the forecast."""
        series = self.series
        assert series.frame.plane
        distance = np.interp(times, series.times, self.distance)
        is_forecast = times > series.times[-1]
        values, _ = self.measured(states)
        path_ahead = np.vstack([self.mean[-1:], values[is_forecast]])[:, series.frame.geographic]
        distance[is_forecast] += series.frame.plane.travelled(path_ahead)[1:]
        return distance

    def _tabulate(self, times: Times, states: States, steps: Int[np.ndarray, " times"]) -> Results:
        """Return the results for these states, in the order of the output's columns.

        `steps` has, for each time, the step whose noise and sign hold there.
        """
        order = self.order
        frame = self.series.frame
        local_values, cov = self.measured(states)
        turns = frame.to_true(local_values)
        results = {"value": frame.to_values(local_values), "std": turned_deviations(turns, cov)}

        mean = np.asarray(states.mean, float)
        derivatives = _DERIVATIVES[: max(order - 1, 0)]
        for degree, kind in enumerate(derivatives, start=1):
            results[kind] = (turns @ mean[:, degree::order, None])[..., 0]

        signs = self.series.signs
        if signs is not None:  # a quaternion gets back its unit norm, and the signs of the table
            results["value"] /= np.linalg.norm(results["value"], axis=1, keepdims=True)
            for kind in ("value", *derivatives):
                results[kind] *= signs[steps, None]

        results["noise_std"] = turned_deviations(turns, self.noise[steps])
        if order:
            results["process_std"] = self._process_std(turns, steps)
        if frame.plane and order > 1:
            north, east = results["rate"][:, frame.geographic].T
            course = np.degrees(np.arctan2(east, north)) % 360
            is_unknown = self.gaps[0].leave_unknown(times)
            results["speed"] = np.where(is_unknown, np.nan, np.hypot(north, east))
            results["course"] = np.where(is_unknown, np.nan, course)
        return results

    def _process_std(self, turns: Covariances, steps: Int[np.ndarray, " times"]) -> Columns:
        """Return the root of the process noise's intensity, in the table's unit of time.

        An intensity is a squared value over time^(2 order - 1). The model may count that time in a
        unit u of its own, so the root is scaled by u^(1/2 - order).
        """
        order = self.order
        transitions = np.minimum(steps, len(self.mean) - 2)  # none leaves the last step
        Q = np.asarray(self.posterior.Q.mean)[transitions, ::order, ::order]
        time_unit = float(cast("KinematicModel", self.model)._unit)
        return turned_deviations(turns, Q) * time_unit ** (0.5 - order)


def turned_deviations(
    turns: Float[np.ndarray, "*#rows columns columns"], cov: Covariances
) -> Columns:
    """Return √diag(J P Jᵀ), where J turns local axes to true north and east, and P is `cov`."""
    return np.sqrt(np.sum((turns @ cov) * turns, axis=2))


def _unpadded(states: States, count: int) -> States:
    """Return the first states, as NumPy arrays. Slicing them in JAX would compile a program."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], states)


def _is_inside_long_gap(
    times: Times, measured_times: Float[np.ndarray, " steps"], max_gap: float | None
) -> Bool[np.ndarray, " times"]:
    """Return whether each time lies between two measurements that are over `max_gap` apart."""
    stamps = np.unique(measured_times)
    if len(stamps) < 2:
        return np.zeros(len(times), bool)
    typical_step = np.median(np.diff(stamps))
    longest_allowed = LONG_GAP * typical_step if max_gap is None else max_gap
    slack = TIME_SLACK * typical_step

    following = np.clip(np.searchsorted(stamps, times), 1, len(stamps) - 1)
    start = stamps[following - 1]
    end = stamps[following]
    is_between = (times > start + slack) & (times < end - slack)
    return is_between & (end - start > longest_allowed)
