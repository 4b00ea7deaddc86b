"""The fit of one series, as columns of results."""

import functools
from typing import Any

import jax
import numpy as np

from ..._core import States, Status
from ..._runtime.padding import padded, padded_length
from ..._runtime.queries import interpolate
from .coordinates import Columns
from .fitting import TrackFit
from .gaps import Estimates, Gaps, gaps_of
from .series import Series

_DERIVATIVES = ("rate", "acceleration")

LONG_GAP = 100
"""In typical time steps: by default, new points inside a longer gap are left empty."""

Results = dict[str, np.ndarray]
"""Each has a row for each time. With a second axis, it has a column for each of the signal's."""


class Track:
    """
    Attributes:
        index: Of the table's track that it is, or is one signal of.
        posterior: With the padding.
        states: Without it, and straight in the gaps that the fit does not bridge.
        gaps: Of its place, if it has one, and then of each other column.
        distance: At each step, if it is a place on Earth. `go_on_from` sets it.
        mean, cov: The smoothed values, in local coordinates.
        order: The count of states for each column, or 0 for a model that is not kinematic.
    """

    def __init__(self, label: str, index: int, series: Series, fit: TrackFit) -> None:
        if fit.posterior.status == Status.NOT_FINITE:
            raise ValueError("The arithmetic overflowed. Look for extreme values or times.")
        if fit.posterior.status == Status.INVALID_INPUT:
            raise ValueError("A value, a time or an accuracy is out of range.")
        self.label, self.index, self.series = label, index, series
        self.fit, self.model = fit, fit.model
        self.posterior, steps = fit.posterior, len(series.y)
        moments: Any = (np.asarray(x)[:steps] for x in (fit.posterior.mean, fit.posterior.cov))
        self.order: int = getattr(self.model, "order", 0)
        self.smoothness = getattr(self.model, "smoothness", 1)
        self.outliers: Any = (
            np.asarray(self.posterior.R.outliers)[:steps].reshape(steps, -1).any(axis=1)
        )
        fitted = States(*moments)
        self.gaps = self._find_gaps(fitted)
        self.states = self._straightened(series.times, fitted)
        self.mean, self.cov = self.measured(self.states)

    def _find_gaps(self, states: States) -> list[Gaps]:
        series = self.series
        values, _ = self.measured(states)
        rates = np.asarray(states.mean)[:, 1 :: self.order] if self.order > 1 else None
        usable = ~np.isnan(series.y) & ~self.outliers[:, None]
        return gaps_of(series.names, Estimates(series.times, values, rates, self.noise_std, usable))

    def _straightened(self, times: np.ndarray, states: States) -> States:
        """A user's own model is left as it is: it may well know what happens in a gap."""
        for gaps in self.gaps if self.order else ():
            states = gaps.straightened(times, states, self.order)
        return states

    def measured(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        if order := self.order:
            return np.asarray(states.mean, float)[:, ::order], np.asarray(states.cov)[
                :, ::order, ::order
            ]
        mean, cov = self.model._measure(states.mean, states.cov)
        return np.asarray(mean, float), np.asarray(cov)

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """The covariance of the white noise, with the Gauss-Markov error that `auto` found."""
        R = np.asarray(self.posterior.R.mean, float)[: len(self.series.y)]
        return R if self.coloured is None else R + np.diag(np.square(self.coloured.std))

    @functools.cached_property
    def noise_std(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.noise, axis1=1, axis2=2))

    @property
    def coloured(self) -> Any:
        """The `LastingError` that the learned update found, if it ran."""
        found, lasting = self.posterior._findings, self.posterior.lasting
        return None if found is None or lasting is None else lasting.errors[0]

    def go_on_from(self, travelled: float) -> float:
        """Count the distance from this, at its first own step. Returns that at the next piece's.

        Nothing is counted before the first fix or after the last.
        """
        frame, own = self.series.frame, self.series.own
        assert frame.plane
        distance = frame.plane.travelled(self.gaps[0].level_ends(self.mean[:, frame.geographic]))
        self.distance = distance + (travelled - distance[own.start])
        return self.distance[min(own.stop, len(distance) - 1)]

    def results(self) -> Results:
        """For the steps that the series answers for."""
        results = self._tabulate(self.series.times, self.states, np.arange(len(self.mean)))
        results |= {"distance": self.distance} if self.series.frame.plane else {}
        results["outlier"] = self.outliers
        return {name: part[self.series.own] for name, part in results.items()}

    def states_at(self, times: np.ndarray) -> States:
        model, y, posterior = self.fit
        since = np.maximum(times - self.series.times[0], 0)
        states = interpolate(
            model, y, posterior, padded(since, padded_length(len(times)), edge=True)
        )
        states = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(times)], states)
        return self._straightened(times, states)

    def results_at(self, times: np.ndarray, max_gap: float | None) -> tuple[Results, int]:
        """At new times, and the count of those that are left empty, inside long gaps."""
        series, states = self.series, self.states_at(times)
        steps = np.searchsorted(series.times, times, side="right") - 1
        results = self._tabulate(times, states, np.maximum(steps, 0))
        if plane := series.frame.plane:
            future = times > series.times[-1]
            path = np.vstack([self.mean[-1:], self.measured(states)[0][future]])
            ahead = plane.travelled(path[:, series.frame.geographic])[1:]
            results["distance"] = np.interp(times, series.times, self.distance)
            results["distance"][future] += ahead
        empty = _inside_gaps(times, series.times[~np.isnan(series.y).all(axis=1)], max_gap)
        for part in results.values():
            part[empty] = np.nan
        return results, int(empty.sum())

    def _tabulate(self, times: np.ndarray, states: States, steps: np.ndarray) -> Results:
        order, frame, (values, cov) = self.order, self.series.frame, self.measured(states)
        mean, Q = np.asarray(states.mean, float), np.asarray(self.posterior.Q.mean)
        turns = frame.to_true(values)

        def deviations(cov: Any) -> Columns:
            return np.sqrt(np.sum((turns @ np.asarray(cov)) * turns, axis=2))

        results = {"value": frame.to_values(values), "std": deviations(cov)}
        for i, name in enumerate(_DERIVATIVES[: max(order - 1, 0)], 1):
            results[name] = (turns @ mean[:, i::order, None])[..., 0]
        if (signs := self.series.signs) is not None:  # as the file had them
            results["value"] /= np.linalg.norm(results["value"], axis=1, keepdims=True)
            for name in {"value", *_DERIVATIVES} & set(results):
                results[name] *= signs[steps, None]
        results["noise_std"] = deviations(self.noise[steps])
        if order:
            results["process_std"] = deviations(
                Q[np.minimum(steps, len(self.mean) - 2), ::order, ::order]
            )
            results["process_std"] *= float(self.model._unit) ** (0.5 - order)
        if frame.plane and order > 1:
            north, east = results["rate"][:, frame.geographic].T
            unknown = self.gaps[0].hide(times)
            results["speed"] = np.where(unknown, np.nan, np.hypot(north, east))
            results["course"] = np.where(unknown, np.nan, np.degrees(np.arctan2(east, north)) % 360)
        return results


def _inside_gaps(times: np.ndarray, measured: np.ndarray, longest: float | None) -> np.ndarray:
    measured = np.unique(measured)
    if len(measured) < 2:
        return np.zeros(len(times), bool)
    typical = np.median(np.diff(measured))
    after = np.clip(np.searchsorted(measured, times), 1, len(measured) - 1)
    start, end, slack = measured[after - 1], measured[after], 1e-3 * typical
    inside = (times > start + slack) & (times < end - slack)
    return inside & (end - start > (LONG_GAP * typical if longest is None else longest))
