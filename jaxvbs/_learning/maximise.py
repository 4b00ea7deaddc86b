"""The maximum of a costly function of a few numbers, and what its curvature says of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " p"]
Objective = Callable[[Vector], tuple[float, Vector]]
"""A log-density and its gradient. It is NaN where the parameters are not valid."""

ROUNDS = 6
"""Each runs L-BFGS in coordinates that the last one's Hessian has whitened."""

FLAT = 0.1
"""In nats. Two deviations from a regular peak, the density has fallen by 2."""

COLLINEAR = 1e-4
"""An eigenvalue of the Hessian, scaled to a unit diagonal, below which its direction is probed."""

_LBFGS = optax.scale_by_lbfgs()
_direction = jax.jit(_LBFGS.update)


class Peak(NamedTuple):
    x: Vector
    value: float
    cov: Float[np.ndarray, "p p"]  # NaN for what is bounded, and infinite for what is open
    bounded: Bool[np.ndarray, " p"]
    open: Bool[np.ndarray, " p"]  # not identified
    converged: bool


class Maximiser(NamedTuple):
    f: Objective
    steps: int  # of L-BFGS, in each round
    exact: bool  # whether f is in float64

    @property
    def tol(self) -> float:
        """On what a Newton step would gain, in nats."""
        return 1e-9 if self.exact else 2e-3

    def maximise(self, x: Vector) -> Peak:
        scale = np.where(x == 0, 1, np.abs(x))
        axes, units, converged = np.diag(scale), 0.01 * scale, False
        for _ in range(ROUNDS):
            x, value, slope = self._climb(x, axes)
            bounded = self._at_walls(x, slope, units)
            H, units = self._curvature(x, ~bounded, units, np.maximum(np.abs(x), scale))
            values, vectors = np.linalg.eigh(H * np.outer(units, units))
            axes = (
                units[:, None]
                * ~bounded[:, None]
                * vectors
                / np.sqrt(np.maximum(np.abs(values), 1e-8))
            ).T
            if converged := np.sum((axes @ slope) ** 2) < 1000 * self.tol ** (
                1 if self.exact else 1.9
            ):
                break
            axes /= np.maximum(np.abs(axes / np.maximum(np.abs(x), scale)).max(1, keepdims=True), 1)
        cov, bounded, open_ = self._uncertainty(x, value, H, bounded, np.maximum(np.abs(x), scale))
        return Peak(x, value, cov, bounded, open_, bool(converged))

    def _climb(self, origin: Vector, axes: np.ndarray) -> tuple[Vector, float, Vector]:
        """L-BFGS along the rows of `axes`, with backtracking, which also leaves invalid values."""
        u, (value, slope) = np.zeros(len(axes)), self.f(origin)
        state = _LBFGS.init(u)
        for _ in range(self.steps):
            step, state = _direction(-axes @ slope, state, u)
            step, pull = -np.asarray(step, float), axes @ slope
            if not step @ pull > 0:  # the memory has met a region that is not concave
                step, state = pull / max(np.linalg.norm(pull), 1), _LBFGS.init(u)
            step /= max(np.abs(step).max() / max(3, np.abs(u).max()), 1)
            while step @ pull > self.tol:
                trial = self.f(origin + (u + step) @ axes)
                if trial[0] >= value + 1e-4 * step @ pull and np.isfinite(trial[1]).all():
                    break
                step /= 3
            else:
                break
            u, (value, slope) = u + step, trial
        return origin + u @ axes, value, slope

    def _at_walls(self, x: Vector, slope: Vector, units: Vector) -> Bool[np.ndarray, " p"]:
        """Those that the slope pushes into invalid values, before it could gain or flatten."""

        def blocked(i: int) -> bool:
            way, push = np.eye(len(x))[i] * np.sign(slope[i]), abs(slope[i])
            bend = abs(self.f(x - 0.01 * units[i] * way)[1][i] - slope[i]) / (0.01 * units[i])
            reach = np.fmin(100 * self.tol**0.8 / push, push / max(bend, 1e-300))
            return bool(np.isnan(self.f(x + min(reach, units[i]) * way)[0]))

        return np.array([bool(slope[i]) and blocked(i) for i in range(len(x))])

    def _curvature(self, x: Vector, free: Any, units: Vector, sizes: Vector) -> tuple[Any, Vector]:
        """Minus the Hessian, from differences of the gradient, and each entry's own deviation."""
        H, units, fraction = np.zeros((len(x), len(x))), units.copy(), 0.003 if self.exact else 0.3
        for i in np.flatnonzero(free):
            h = fraction * units[i]
            for _ in range(12):  # until the step suits the deviation that it finds
                step = h * np.eye(len(x))[i]
                below, above = self.f(x - step)[1], self.f(x + step)[1]
                H[i] = (below - above) / (2 * h)
                if np.isfinite(below).all() != np.isfinite(above).all():  # x lies at a wall
                    here = self.f(x)[1]
                    H[i] = np.fmax(below - here, here - above) / h
                if not np.isfinite(H[i]).all():
                    h /= 10
                    continue
                units[i] = min(max(abs(H[i, i]), 1e-300) ** -0.5, sizes[i])
                if 1 / 5 <= h / (fraction * units[i]) <= 5:
                    break
                h = fraction * units[i]
        return np.nan_to_num((H + H.T) / 2) * np.outer(free, free), units

    def _uncertainty(self, x: Vector, value: float, H: Any, bounded: Any, sizes: Vector) -> tuple:
        def falls(step: Vector) -> np.ndarray:
            return value - np.array([self.f(x - step)[0], self.f(x + step)[0]])

        deviations = np.maximum(np.diag(H), 1e-300) ** -0.5
        bounded, open_ = bounded.copy(), np.zeros(len(x), bool)
        for i in np.flatnonzero(~bounded & (deviations > sizes / 10)):
            found = falls(np.eye(len(x))[i] * min(2 * deviations[i], 3 * sizes[i]))
            # Flat on one side only, the peak lies at infinity, as for the log of a zero variance.
            open_[i] = np.all(np.abs(found) < self.tol)
            bounded[i] = not open_[i] and found.min() < FLAT * min(found.max() / 2, 1)
        kept = np.flatnonzero(~bounded & ~open_)
        values, vectors = np.linalg.eigh((H * np.outer(deviations, deviations))[np.ix_(kept, kept)])
        axes = np.zeros((len(kept), len(x)))
        axes[:, kept] = (deviations[kept, None] * vectors / np.sqrt(np.maximum(values, 1e-12))).T
        for k in np.flatnonzero(values < (COLLINEAR if self.exact else COLLINEAR**0.5)):
            if not np.all(np.abs(falls(axes[k]) - 0.5) < 0.3):
                open_[kept[np.abs(vectors[:, k]) > 0.05]], axes[k] = True, 0
        cov = np.where(np.logical_or.outer(bounded | open_, bounded | open_), np.nan, axes.T @ axes)
        cov[open_, open_] = np.inf
        return cov, bounded, open_
