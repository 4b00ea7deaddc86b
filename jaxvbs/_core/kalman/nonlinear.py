"""The nonlinear functions of a model, and the linear system that stands in for them.

Repeated, this is the iterated extended smoother, which is Gauss-Newton (Bell, 1994). A gain that
depends on the state is held at its value on the path, as weights are in reweighted least squares.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..algebra import block_diagonal, diagonal, dot
from . import line_search
from .collapse import has_many_sensors
from .diffusion import Diffusion
from .filter import Moments, predict, standardised, update, update_in_turn
from .linearise import Point, bends, linearise, point_of
from .system import Steps, System
from .turns import EXACT, Turns, unwrapped, whole_turns, wrap

Function = Callable[..., Any]


class Sides(NamedTuple):
    """One thing for the dynamics, and one for the measurement."""

    A: Any = None
    C: Any = None


class ExtendedFilter(NamedTuple):
    """What an extended Kalman filter finds.

    Attributes:
        points: The filtered states for the motion, and the predicted ones for the measurement.
        log_peak: The log-likelihood that prediction errors of zero would have.
        total_miss: The sum of the absolute standardised prediction errors.
    """

    points: Sides
    log_peak: Float[Array, ""]
    total_miss: Float[Array, ""]


def path_of(points: Sides) -> Float[Array, "T n"]:
    """Where the functions are linearised. After the first sweep, both sides share one path."""
    return (points.A or points.C).mean


def evaluate(f: Function, x: Float[Array, " nx"], inputs: PyTree) -> Float[Array, "*n"]:
    value = f(x) if inputs is None else f(x, inputs)
    return jnp.atleast_1d(jnp.asarray(value, x.dtype))


def gain_at(G: Function, x: Float[Array, " nx"], inputs: PyTree) -> Float[Array, "nx nw"]:
    """For a single noise, the function may return a vector."""
    return evaluate(G, x, inputs).reshape(len(x), -1)


def _unfused(f: Callable[..., Any], system: System) -> Callable[..., Any]:
    """f runs a user's code. A back end has no rule for a checkpoint, so it leaves that as it is."""
    return jax.checkpoint(f, prevent_cse=False) if system.loop.marked else f


class Nonlinearity(eqx.Module):
    """Functions of the first `states` entries, which add to a system's A x and C x."""

    functions: Sides
    gain: Function | None  # in the place of G, with the inputs of A
    inputs: Sides  # for one step, or along a leading axis for all
    states: int = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    sigma_points: bool = eqx.field(static=True)
    turns: Turns | None

    @property
    def bends_motion(self) -> bool:
        return self.functions.A is not None or self.gain is not None

    @property
    def bends_measurement(self) -> bool:
        return self.functions.C is not None or bool(self.angles) or self.turns is not None

    def wrap(self, values: Float[Array, "*T ny"]) -> Float[Array, "*T ny"]:
        """Differences of measurements, with those of angles brought within half a turn."""
        if self.turns is None:
            return wrap(values, self.angles)
        return values - whole_turns(values, self.turns.sensors)

    def in_range(self, x: Float[Array, "*T n"]) -> Float[Array, "*T n"]:
        """The states as the user's functions know them."""
        return x if self.turns is None else self.turns.in_range(x)

    def move(self, inputs: Sides, x: Float[Array, " n"]) -> Float[Array, " n"]:
        if self.functions.A is None:
            return jnp.zeros_like(x)
        moved = evaluate(self.functions.A, self.in_range(x)[: self.states], inputs.A)
        moved = jnp.pad(moved, (0, len(x) - self.states))
        return moved if self.turns is None else self.turns.nearest(moved, x)

    def measure(self, step: Steps, inputs: Sides, x: Float[Array, " n"]) -> Float[Array, " ny"]:
        x = self.in_range(x)
        if self.functions.C is None:
            return dot(step.C, x)
        return dot(step.C, x) + evaluate(self.functions.C, x[: self.states], inputs.C)

    def with_gain(self, step: Steps, inputs: Sides, x: Float[Array, " n"]) -> Steps:
        """The step with its gain at x. Any Gauss-Markov errors keep theirs."""
        if self.gain is None:
            return step
        G = gain_at(self.gain, self.in_range(x)[: self.states], inputs.A)
        return step._replace(G=lax.dynamic_update_slice(step.G, G, (0, 0)))

    def transition(self, step: Steps, inputs: Sides, point: Point | None) -> Steps:
        """The step with linear dynamics. The linearisation error is a noise after those of Q."""
        if point is None:
            return step
        step = self.with_gain(step, inputs, point.mean)
        if self.functions.A is None:
            return step
        slope, value, error = linearise(functools.partial(self.move, inputs), point)
        b = value - dot(slope, point.mean)
        step = step._replace(A=step.A + slope, b=b if step.b is None else step.b + b)
        if isinstance(step.G, Diffusion):  # the function is then a `Flow`
            W, n = step.G.gramians, self.states
            W = W.at[:, :n, :n].set(
                self.functions.A.gramians(point.mean[:n], inputs.A, W[:, :n, :n])
            )
            return step._replace(G=step.G.having(W if error is None else W.at[-1].add(error)))
        if error is None:
            return step
        if step.G is None:
            return step._replace(Q=step.Q + error)
        G = jnp.hstack([step.G, jnp.eye(len(b), dtype=b.dtype)])
        return step._replace(G=G, Q=block_diagonal(step.Q, error))

    def measurement(self, step: Steps, inputs: Sides, point: Point | None) -> Steps:
        """The step with a linear measurement, whose angles are within half a turn of the point.

        Where y is missing, the function may be undefined.
        """
        if point is None:
            return step
        C, value, error = linearise(functools.partial(self.measure, step, inputs), point, self.wrap)
        C = jnp.where(step.observed[:, None] | jnp.isfinite(C), C, 0)
        y = jnp.where(step.observed, self.wrap(step.y - value) + dot(C, point.mean), 0)
        if error is None:
            return step._replace(C=C, y=y)
        is_used = step.observed[:, None] & step.observed[None]
        error = jnp.where(is_used | jnp.isfinite(error), error, 0)
        return step._replace(C=C, y=y, R=step.R + error)

    def linear(self, system: System, points: Sides) -> System:
        def one(step: Steps, inputs: Sides, points: Sides) -> dict[str, Array]:
            new = self.transition(self.measurement(step, inputs, points.C), inputs, points.A)
            return {k: v for k, v in new._asdict().items() if v is not getattr(step, k)}

        changed = system.map(_unfused(one, system), self.inputs, points)
        return system._replace(steps=system.steps._replace(**changed))

    def point(self, moments: Moments) -> Point:
        return point_of(*moments) if self.sigma_points else Point(moments[0])

    def at(self, A: Array, C: Array, root: Float[Array, "T n n"] | None = None) -> Sides:
        """Points on these paths, for the sides that need any. By default they have no variance."""
        if self.sigma_points and root is None:
            root = jnp.zeros((*A.shape, A.shape[1]), A.dtype)
        return Sides(
            Point(A, root) if self.bends_motion else None,
            Point(C, root) if self.bends_measurement else None,
        )

    def extended_filter(self, system: System) -> "ExtendedFilter":
        """The extended Kalman filter, which linearises each function at its latest estimate."""

        def advance(before: Moments, step: Steps, inputs: Sides) -> tuple[Moments, tuple]:
            measured = self.measurement(step, inputs, Point(before[0]))
            if has_many_sensors(system):
                after, (peak, z) = update_in_turn(before, measured)
            else:
                after, innovation = update(before, measured)
                peak, z = standardised(innovation, step.observed)
            following = predict(after, self.transition(step, inputs, Point(after[0])))
            return following, (after[0], before[0], peak, jnp.abs(z).sum())

        _, steps = system.scan(advance, (system.m0, system.P0), self.inputs)
        filtered, predicted, peaks, misses = steps
        return ExtendedFilter(self.at(filtered, predicted), peaks.sum(), misses.sum())

    def guessed_points(self, system: System, guess: Float[Array, "T n"]) -> Sides:
        """On the guess. Its headings may be wrapped, even if the motion does not wrap them."""

        def shows_in(step: Steps, inputs: Sides, x: Array, shift: Array) -> Bool[Array, ""]:
            moved, seen = (
                [f(inputs, state) for state in (x, x + shift)]
                for f in (self.move, functools.partial(self.measure, step))
            )
            in_motion = moved[1] - moved[0] + dot(step.A, shift) - shift
            in_sensors = jnp.where(step.observed, self.wrap(seen[1] - seen[0]), 0)
            return (jnp.abs(jnp.append(in_motion, in_sensors)) > EXACT).any()

        def shows(shifts: Float[Array, "T n"]) -> Bool[Array, ""]:
            return system.map(shows_in, self.inputs, guess, shifts).any()

        path = unwrapped(guess, system.m0, shows)
        return self.at(path, path)

    def points_on(self, system: System, path: Float[Array, "T n"], cov: Array) -> Sides:
        """The points of this path, which for sigma points have these covariances."""
        root = system.loop.map(self.point, (path, cov)).root if self.sigma_points else None
        return self.at(path, path, root)

    def step_lengths(
        self,
        plain: System,
        linear: System,
        points: Sides,
        solution: tuple[Moments, Float[Array, "T n"]],
        origin: Float[Array, "T n"] | None,
    ) -> Float[Array, " T"]:
        """The fraction of the way from each point to the smoothed mean that gives the least cost.

        Args:
            plain: The system without what the functions add.
            linear: The one that is linearised at the points.
            points: Those points.
            solution: The states and costates of `linear`.
            origin: What to add to those states.
        """
        (mean, cov), costates = solution
        target = mean if origin is None else mean + origin
        directions = target - path_of(points)

        def trials_of(step: Steps, inputs: Sides, points: Sides, m: Array, direction: Array) -> Any:
            offsets = line_search.offsets_for(direction)
            states = m[None] + offsets
            of_motion = jnp.zeros_like(states)
            of_sensors = jnp.zeros((len(states), len(step.y)), m.dtype)
            if self.functions.A is not None:
                of_motion = bends(functools.partial(self.move, inputs), points.A.mean, states)
            if self.bends_measurement:
                measure = functools.partial(self.measure, step, inputs)
                of_sensors = bends(measure, points.C.mean, states, self.wrap)
            return line_search.Trials(offsets, of_motion, of_sensors)

        trials = plain.map(trials_of, self.inputs, points, target, directions)
        return line_search.best_fractions(linear, mean, diagonal(cov), costates, trials)
