"""The peak of a costly log-density L(θ) of a few parameters, and their covariance there.

L is NaN where θ is not valid, and the edge of that region is called a *wall*. Nothing says in
advance where the walls are, or what the parameters' units are. With the gradient g and H = -∇²L,
each round of the search does this:

1. It climbs by L-BFGS, with a backtracking line search that steps back from the walls.
2. It holds fixed those parameters that g pushes against a wall.
3. It finds H for the others, from differences of g.
4. It stops if gᵀ H⁻¹ g is small. Otherwise the next round climbs in coordinates that H whitens.

The covariance is H⁻¹. Where H is small it may be mere rounding, so L itself is probed there. That
tells a wide peak from a parameter that is not identified, and from a peak at infinity.

The L-BFGS direction is Optax's. The rest is written here because no library's minimiser does steps
2 to 4 or the probes, and step 1 alone is not enough. That was measured in float64, on the two
variances of a local level, in eight cases: with starts that were too small or too large, in logs,
and with the peak on a wall. Each library ran once alone, and once in the place of step 1:

                                cases that missed the peak     evaluations as step 1, in the
                                by over 0.001 nats             five cases that stay clear of
                                alone        as step 1         the walls
    `_climb`                    3            0                 300
    SciPy 1.17, L-BFGS-B        4            3                 327
    Optax 0.2.9, lbfgs          3            1                 321
    Optimistix 0.1.0, LBFGS     2            0                 513

Alone, every one of them missed some peak by 70 nats or more. Optimistix could take the place of
step 1, for more evaluations. But it traces its objective, as Optax's line searches do. It would
need a callback, or else would compile the evidence anew for each fit: see `objective_of`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " p"]
Matrix = Float[np.ndarray, "p p"]
Mask = Bool[np.ndarray, " p"]

LogDensity = Callable[[Vector], tuple[float, Vector]]
"""From θ to L and its gradient. They are NaN where θ is not valid."""


class Tolerances(NamedTuple):
    """The limits that depend on the precision of L.

    Tighter ones find the peak more exactly, until rounding keeps them from being met.

    Attributes:
        least_gain: In nats. A change of L below this counts as none.
        newton_decrement: The search has converged when gᵀ H⁻¹ g is below this. That is the squared
            distance to the peak in standard deviations, and twice the gain of a Newton step.
        wall_gain: In nats. A parameter is at a wall if it meets one before L could gain so much.
        difference_step: The step of the differences that give H, in standard deviations.
        collinear: With H scaled to a unit diagonal, an eigenvector whose eigenvalue is below this
            is probed, as L may be flat along it.
    """

    least_gain: float
    newton_decrement: float
    wall_gain: float
    difference_step: float
    collinear: float


FLOAT64 = Tolerances(
    least_gain=1e-9, newton_decrement=1e-6, wall_gain=6.31e-6, difference_step=0.003, collinear=1e-4
)
"""The peak is found to a thousandth of a standard deviation."""

FLOAT32 = Tolerances(
    least_gain=2e-3, newton_decrement=7.45e-3, wall_gain=0.693, difference_step=0.3, collinear=1e-2
)
"""The peak is found to about a tenth of a standard deviation."""

# The search.

ROUNDS = 6
"""The most rounds. More would let a hard search go on, and a hopeless one take longer."""

FIRST_DEVIATION = 0.01
"""Until H is known, a parameter's standard deviation is guessed as this fraction of its size."""

LEAST_WHITENED = 1e-8
"""A floor on the eigenvalues that whiten the coordinates, so that a flat axis stays finite."""

LONGEST_STEP = 3
"""In the coordinates of a climb, no step is longer than this, or than the way come so far."""

SUFFICIENT_GAIN = 1e-4
"""Armijo's condition: a step must gain this fraction of what the gradient promises."""

BACKTRACKING = 3
"""A step that fails is divided by this. More leaves a wall sooner, but gives shorter steps."""

WALL_DIFFERENCE = 0.01
"""The step, in standard deviations, by which the curvature is measured away from a wall."""

DIFFERENCE_TRIALS = 12
"""The most steps that are tried for one row of H. Each costs two or three evaluations."""

STEP_MISMATCH = 5
"""A row of H is kept if its step was within this factor of the step that the row calls for."""

INVALID_STEP_DIVISOR = 10
"""A step that gives no finite row of H is divided by this."""

TINY = 1e-300
"""A floor on a curvature, so that it can be divided by. It is near the least normal float64."""

# The probes of L around the peak.

WELL_DETERMINED = 10
"""A parameter is not probed if its size is at least so many of its standard deviations."""

FARTHEST_PROBE = 3
"""A probe moves a parameter by two standard deviations, but by at most so many times its size."""

FLAT = 0.1
"""In nats. One side of a peak is flat if L falls by less, where a regular peak falls by 2."""

LEAST_INVERTED = 1e-12
"""A floor on the eigenvalues that are inverted for the covariance. Their axes are then probed."""

FALL_MISMATCH = 0.3
"""In nats. One standard deviation from a regular peak, L has fallen by 1/2, give or take this."""

LEAST_LOADING = 0.05
"""A parameter takes part in a flat direction if its entry in that unit vector is above this."""

_LBFGS = optax.scale_by_lbfgs()
_lbfgs_update = jax.jit(_LBFGS.update)


class Peak(NamedTuple):
    """Where a search ended.

    Attributes:
        theta: The parameters.
        value: L there.
        cov: Their covariance. The row and the column of a parameter that is on a bound or not
            identified are NaN, except that the variance of the latter is infinite.
        is_on_bound: Which parameters lie at a wall, or have their peak at infinity.
        is_unidentified: Which parameters L is flat in, alone or in a combination.
        has_converged: Whether the search stopped before it ran out of rounds.
    """

    theta: Vector
    value: float
    cov: Matrix
    is_on_bound: Mask
    is_unidentified: Mask
    has_converged: bool


class Maximiser(NamedTuple):
    """The search for the peak of one log-density.

    In its methods, a parameter's *deviation* is its standard deviation with all others held fixed,
    1 / √H[i, i]. Its *size* is its magnitude now or at the start, whichever is greater.

    Attributes:
        log_density: L and its gradient.
        steps: The most steps of L-BFGS in each round.
        tolerances: Those for the precision of L.
    """

    log_density: LogDensity
    steps: int
    tolerances: Tolerances

    def maximise(self, start: Vector) -> Peak:
        """Return the peak that is reached from a valid start."""
        start_sizes = np.where(start == 0, 1, np.abs(start))
        theta = start
        axes = np.diag(start_sizes)
        deviations = FIRST_DEVIATION * start_sizes
        for _ in range(ROUNDS):
            theta, value, gradient = self._climb(theta, axes)
            sizes = np.maximum(np.abs(theta), start_sizes)
            is_at_wall = self._at_walls(theta, gradient, deviations)
            H, deviations = self._curvature(theta, ~is_at_wall, deviations, sizes)
            axes = _whitening_axes(H, deviations, ~is_at_wall)
            newton_decrement = np.sum((axes @ gradient) ** 2)
            has_converged = bool(newton_decrement < self.tolerances.newton_decrement)
            if has_converged:
                break
            # A flat axis is very long. Shorten it, so that it moves no parameter beyond its size.
            relative_lengths = np.abs(axes / sizes).max(axis=1, keepdims=True)
            axes /= np.maximum(relative_lengths, 1)
        cov, is_on_bound, is_unidentified = self._uncertainty(theta, value, H, is_at_wall, sizes)
        return Peak(theta, value, cov, is_on_bound, is_unidentified, has_converged)

    # Step 1.

    def _climb(self, origin: Vector, axes: Matrix) -> tuple[Vector, float, Vector]:
        """Return θ, L and its gradient after a run of L-BFGS.

        The run is in the coordinates u of θ = origin + u @ axes.
        """
        u = np.zeros(len(axes))
        value, gradient = self.log_density(origin)
        memory = _LBFGS.init(u)

        def log_density_at(u: Vector) -> tuple[float, Vector]:
            return self.log_density(origin + u @ axes)

        for _ in range(self.steps):
            gradient_in_u = axes @ gradient
            # Optax minimises. It takes the gradient of -L, and returns the step's negative.
            negative_step, memory = _lbfgs_update(-gradient_in_u, memory, u)
            step = -np.asarray(negative_step, float)
            is_uphill = step @ gradient_in_u > 0
            if not is_uphill:  # the memory has met a region that is not concave, so start afresh
                step = gradient_in_u / max(np.linalg.norm(gradient_in_u), 1)
                memory = _LBFGS.init(u)
            longest_step = max(LONGEST_STEP, np.abs(u).max())
            step /= max(np.abs(step).max() / longest_step, 1)

            accepted = self._backtrack(log_density_at, u, step, value, gradient_in_u)
            if accepted is None:
                break
            u, value, gradient = accepted
        return origin + u @ axes, value, gradient

    def _backtrack(
        self,
        log_density_at: LogDensity,
        u: Vector,
        step: Vector,
        value: float,
        gradient_in_u: Vector,
    ) -> tuple[Vector, float, Vector] | None:
        """Shorten a step from u until it gains enough, and return its end with L and g there.

        Beyond a wall L is NaN, which fails the comparison. The result is None if the step has
        become too short to promise any gain.
        """
        while step @ gradient_in_u > self.tolerances.least_gain:
            new_value, new_gradient = log_density_at(u + step)
            gains_enough = new_value >= value + SUFFICIENT_GAIN * step @ gradient_in_u
            if gains_enough and np.isfinite(new_gradient).all():
                return u + step, new_value, new_gradient
            step = step / BACKTRACKING
        return None

    # Step 2.

    def _at_walls(self, theta: Vector, gradient: Vector, deviations: Vector) -> Mask:
        """Return which parameters meet a wall uphill, before L could gain much or level off."""

        def is_at_wall(i: int) -> bool:
            if gradient[i] == 0:
                return False
            uphill = _unit_vector(i, len(theta)) * np.sign(gradient[i])
            slope = abs(gradient[i])
            h = WALL_DIFFERENCE * deviations[i]
            _, gradient_behind = self.log_density(theta - h * uphill)
            curvature = abs(gradient_behind[i] - gradient[i]) / h

            distance_to_gain = self.tolerances.wall_gain / slope
            distance_to_level_off = slope / max(curvature, TINY)  # NaN if a wall lies behind
            distance = min(np.fmin(distance_to_gain, distance_to_level_off), deviations[i])
            value_ahead, _ = self.log_density(theta + distance * uphill)
            return bool(np.isnan(value_ahead))

        return np.array([is_at_wall(i) for i in range(len(theta))])

    # Step 3.

    def _curvature(
        self, theta: Vector, is_free: Mask, last_deviations: Vector, sizes: Vector
    ) -> tuple[Matrix, Vector]:
        """Return H, with zeros for the parameters that are not free, and the new deviations.

        The step of a difference must suit the deviation, which only that difference reveals. So
        each row is repeated until the two agree. No deviation is taken to exceed the size.
        """
        H = np.zeros((len(theta), len(theta)))
        deviations = last_deviations.copy()
        for i in np.flatnonzero(is_free).tolist():
            h = self.tolerances.difference_step * deviations[i]
            for _ in range(DIFFERENCE_TRIALS):
                H[i] = self._row_of_H(theta, i, h)
                if not np.isfinite(H[i]).all():
                    h /= INVALID_STEP_DIVISOR
                    continue
                deviations[i] = min(max(abs(H[i, i]), TINY) ** -0.5, sizes[i])
                suitable_h = self.tolerances.difference_step * deviations[i]
                if 1 / STEP_MISMATCH <= h / suitable_h <= STEP_MISMATCH:
                    break
                h = suitable_h
        symmetric_H = np.nan_to_num((H + H.T) / 2)
        return symmetric_H * np.outer(is_free, is_free), deviations

    def _row_of_H(self, theta: Vector, i: int, h: float) -> Vector:
        """Return -∂g/∂θ[i] by a central difference, or beside a wall by a one-sided one."""
        step = h * _unit_vector(i, len(theta))
        _, below = self.log_density(theta - step)
        _, above = self.log_density(theta + step)
        is_beside_wall = np.isfinite(below).all() != np.isfinite(above).all()
        if not is_beside_wall:
            return (below - above) / (2 * h)
        _, here = self.log_density(theta)
        return np.fmax(below - here, here - above) / h  # `fmax` takes the side that is not NaN

    # The covariance.

    def _uncertainty(
        self, theta: Vector, value: float, H: Matrix, is_at_wall: Mask, sizes: Vector
    ) -> tuple[Matrix, Mask, Mask]:
        """Return the `cov`, `is_on_bound` and `is_unidentified` of a `Peak`."""
        deviations = np.maximum(np.diag(H), TINY) ** -0.5

        # Probe each poorly determined parameter by itself.
        is_on_bound = is_at_wall.copy()
        is_unidentified = np.zeros(len(theta), bool)
        is_poorly_determined = deviations > sizes / WELL_DETERMINED
        for i in np.flatnonzero(~is_at_wall & is_poorly_determined).tolist():
            distance = min(2 * deviations[i], FARTHEST_PROBE * sizes[i])
            falls = self._falls(theta, value, _unit_vector(i, len(theta)) * distance)
            if np.all(np.abs(falls) < self.tolerances.least_gain):
                is_unidentified[i] = True
            else:
                # If only one side is flat, the peak lies at infinity, as for the log of a zero
                # variance. Where the other side falls by less than 2, the limit shrinks with it.
                is_on_bound[i] = falls.min() < FLAT * min(falls.max() / 2, 1)

        # Probe the nearly flat combinations of the others. Each row of `axes` is one standard
        # deviation along an eigenvector, so that the covariance is axesᵀ axes.
        regular = np.flatnonzero(~is_on_bound & ~is_unidentified)
        scaled_H = H * np.outer(deviations, deviations)
        eigenvalues, eigenvectors = np.linalg.eigh(scaled_H[np.ix_(regular, regular)])
        roots = np.sqrt(np.maximum(eigenvalues, LEAST_INVERTED))
        axes = np.zeros((len(regular), len(theta)))
        axes[:, regular] = (deviations[regular, None] * eigenvectors / roots).T
        for k in np.flatnonzero(eigenvalues < self.tolerances.collinear):
            falls = self._falls(theta, value, axes[k])
            is_parabola = np.all(np.abs(falls - 0.5) < FALL_MISMATCH)
            if not is_parabola:
                takes_part = np.abs(eigenvectors[:, k]) > LEAST_LOADING
                is_unidentified[regular[takes_part]] = True
                axes[k] = 0

        is_irregular = is_on_bound | is_unidentified
        cov = np.where(np.logical_or.outer(is_irregular, is_irregular), np.nan, axes.T @ axes)
        cov[is_unidentified, is_unidentified] = np.inf  # on the diagonal only
        return cov, is_on_bound, is_unidentified

    def _falls(self, theta: Vector, value: float, step: Vector) -> Float[np.ndarray, "2"]:
        """Return by how much L lies below its peak `value`, one step to either side of θ."""
        value_below, _ = self.log_density(theta - step)
        value_above, _ = self.log_density(theta + step)
        return value - np.array([value_below, value_above])


def _whitening_axes(H: Matrix, deviations: Vector, is_free: Mask) -> Matrix:
    """Return rows that each span one standard deviation along an eigenvector of the scaled H.

    So axesᵀ axes = H⁻¹ for the free parameters, and the others do not move. Away from the peak H
    may be indefinite, and its eigenvalues then count by their magnitudes.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(H * np.outer(deviations, deviations))
    roots = np.sqrt(np.maximum(np.abs(eigenvalues), LEAST_WHITENED))
    free_deviations = deviations * is_free
    return (free_deviations[:, None] * eigenvectors / roots).T


def _unit_vector(index: int, length: int) -> Vector:
    return np.eye(length)[index]
