"""The nonlinear functions of a model, and the linear system that stands in for them.

A model's functions f and g add to the linear terms of a `System`, and its gain may be a function:

    x[k+1] = A x[k] + b + f(x[k]) + G(x[k]) w[k],
    y[k]   = C x[k] + g(x[k]) + v[k].

`Nonlinearity.linear` replaces them by their linearisations at a point p of each step:

    A ← A + f'(p),    b ← b + f(p) - f'(p) p,    G ← G(p),
    C ← C + g'(p),    y ← y - g(p) + g'(p) p.

With sigma points, each is a regression over a Gaussian instead (see `linearise.py`), and what it
misses enters as a noise of its own.

The first points come from an extended Kalman filter, or from the user's guess. Each later one lies
on the way to the smoothed state of the last linear system (see `line_search.py`). This is the
iterated extended smoother, which is Gauss-Newton (Bell, 1994). A gain that depends on the state is
held at its value on the path, as weights are in reweighted least squares.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..algebra import block_diagonal, diagonal, dot
from . import line_search
from .collapse import has_many_sensors
from .diffusion import Diffusion
from .filter import Moments, predict, standardised, update, update_in_turn
from .linearise import Point, gaussian_point, linearise, remainders
from .system import Steps, System
from .turns import TURN_TOLERANCE, Turns, unwrapped, whole_turns, wrap

Function = Callable[..., ArrayLike | Sequence[ArrayLike]]
"""A user's function of one state, and of that step's inputs if it has any."""

Side = TypeVar("Side")


class Sides(NamedTuple, Generic[Side]):
    """A value for the motion, A, and one for the measurement, C. A side may need none."""

    A: Side | None = None
    C: Side | None = None


class ExtendedFilter(NamedTuple):
    """What an extended Kalman filter finds.

    Attributes:
        points: The filtered states for the motion, and the predicted ones for the measurement.
        log_peak: The log-likelihood that prediction errors of zero would have.
        total_miss: The sum of the absolute standardised prediction errors.
    """

    points: Sides[Point]
    log_peak: Float[Array, ""]
    total_miss: Float[Array, ""]


class _ContinuousMotion(Protocol):
    """A motion function that integrates a differential equation, as `model.flow.Flow` does."""

    def gramians(
        self, x: Float[Array, " nx"], inputs: PyTree, intensities: Float[Array, "terms nx nx"], /
    ) -> Float[Array, "terms nx nx"]:
        """Return what white noises of these intensities add to the covariance on the way from x."""


def path_of(points: Sides[Point]) -> Float[Array, "T n"]:
    """Return the path that the points lie on. After the first sweep, both sides share one."""
    point = points.C if points.A is None else points.A
    assert point is not None
    return point.mean


def evaluate(f: Function, x: Float[Array, " nx"], inputs: PyTree) -> Float[Array, "*n"]:
    """Return f(x), or f(x, inputs) if there are any, as an array in x's dtype with an axis."""
    value = f(x) if inputs is None else f(x, inputs)
    return jnp.atleast_1d(jnp.asarray(value, x.dtype))


class Nonlinearity(eqx.Module):
    """The functions that add to a system's A x and C x, and that may replace its G.

    Attributes:
        functions: The motion f and the measurement function g. A linear side has None.
        gain: A function in the place of G, which takes the inputs of the motion.
        inputs: What each function takes beside the state: for one step, or along a leading axis
            for all. The methods for a single step are handed that step's inputs.
        states: How many entries of the state the functions see. The later ones are Gauss-Markov
            errors, which are linear.
        angles: The columns of y that are declared as angles.
        sigma_points: Whether the functions are linearised over a Gaussian, and not at a point.
        turns: The states and sensors that were found to wrap. With these, a heading runs on through
            whole turns. With None, it is as the motion gives it.
    """

    functions: Sides[Function]
    gain: Function | None
    inputs: Sides[PyTree]
    states: int = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    sigma_points: bool = eqx.field(static=True)
    turns: Turns | None

    @property
    def has_nonlinear_motion(self) -> bool:
        """Whether the transition is nonlinear, and so needs points."""
        return self.functions.A is not None or self.gain is not None

    @property
    def has_nonlinear_measurement(self) -> bool:
        """Whether the measurement needs points. An angle does, as it is wrapped around one."""
        return self.functions.C is not None or bool(self.angles) or self.turns is not None

    # The functions themselves.

    def wrap(self, values: Float[Array, "*T ny"]) -> Float[Array, "*T ny"]:
        """Return these differences of measurements, with those of angles within half a turn."""
        if self.turns is None:
            return wrap(values, self.angles)
        return values - whole_turns(values, self.turns.sensors)

    def in_range(self, x: Float[Array, "*T n"]) -> Float[Array, "*T n"]:
        """Return the states with each heading in the range that the user's functions expect."""
        return x if self.turns is None else self.turns.in_range(x)

    def move(self, inputs: Sides[PyTree], x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return f(x), with each heading within half a turn of x's. It does not hold A x + b."""
        if self.functions.A is None:
            return jnp.zeros_like(x)
        moved = evaluate(self.functions.A, self.in_range(x)[: self.states], inputs.A)
        moved = jnp.pad(moved, (0, len(x) - self.states))
        return moved if self.turns is None else self.turns.nearest(moved, x)

    def measure(
        self, step: Steps, inputs: Sides[PyTree], x: Float[Array, " n"]
    ) -> Float[Array, " ny"]:
        """Return C x + g(x), which is the whole measurement but for its noise."""
        x = self.in_range(x)
        if self.functions.C is None:
            return dot(step.C, x)
        return dot(step.C, x) + evaluate(self.functions.C, x[: self.states], inputs.C)

    def with_gain(self, step: Steps, inputs: Sides[PyTree], x: Float[Array, " n"]) -> Steps:
        """Return the step with the gain G(x). The Gauss-Markov errors keep their gains."""
        if self.gain is None:
            return step
        G = evaluate(self.gain, self.in_range(x)[: self.states], inputs.A)
        G = G.reshape(self.states, -1)  # for a single noise, the function may return a vector
        return step._replace(G=lax.dynamic_update_slice(step.gain_matrix, G, (0, 0)))

    # Their linearisation.

    def transition(self, step: Steps, inputs: Sides[PyTree], point: Point | None) -> Steps:
        """Return the step with its motion and its gain linearised at the point, if there is one."""
        if point is None:
            return step
        step = self.with_gain(step, inputs, point.mean)
        if self.functions.A is None:
            return step
        slope, value, error = linearise(functools.partial(self.move, inputs), point)
        b = value - dot(slope, point.mean)
        step = step._replace(A=step.A + slope, b=b if step.b is None else step.b + b)
        if isinstance(step.G, Diffusion):
            step = step._replace(G=self._integrated_diffusion(step.G, inputs, point.mean))
        return step if error is None else _with_motion_error(step, error)

    def _integrated_diffusion(
        self, diffusion: Diffusion, inputs: Sides[PyTree], x: Float[Array, " n"]
    ) -> Diffusion:
        """Return the diffusion with the Gramians of the way that the motion takes from x.

        Those of a nonlinear differential equation depend on the state. So until here, the diffusion
        holds the noises' intensities in their place.
        """
        motion = cast(_ContinuousMotion, self.functions.A)
        nx = self.states
        gramians = motion.gramians(x[:nx], inputs.A, diffusion.gramians[:, :nx, :nx])
        return diffusion.with_gramians(diffusion.gramians.at[:, :nx, :nx].set(gramians))

    def measurement(self, step: Steps, inputs: Sides[PyTree], point: Point | None) -> Steps:
        """Return the step with its measurement linearised at the point, if there is one.

        Each angle of y is taken within half a turn of what the point predicts. Where y is missing,
        the function may be undefined, so whatever is not finite there is replaced by zero.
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

    def linear(self, system: System, points: Sides[Point]) -> System:
        """Return the system with every step linearised at its points."""

        def changed_fields(
            step: Steps, inputs: Sides[PyTree], points: Sides[Point]
        ) -> dict[str, PyTree]:
            """Return only the fields that change, so that a constant one gets no time axis."""
            linear_step = self.measurement(step, inputs, points.C)
            linear_step = self.transition(linear_step, inputs, points.A)
            return {
                name: field
                for name, field in linear_step._asdict().items()
                if field is not getattr(step, name)
            }

        linearise_step = changed_fields
        if system.loop.marked:
            # This runs the user's code, which a back end must leave as it is. It does so with a
            # checkpoint, for which it has no rule.
            linearise_step = jax.checkpoint(changed_fields, prevent_cse=False)
        changes = system.map(linearise_step, self.inputs, points)
        return system._replace(steps=system.steps._replace(**changes))

    # The points of linearisation.

    def point(self, moments: Moments) -> Point:
        """Return the point for a state with these moments. Only sigma points use the covariance."""
        mean, cov = moments
        return gaussian_point(mean, cov) if self.sigma_points else Point(mean)

    def at(
        self,
        motion_path: Float[Array, "T n"],
        measurement_path: Float[Array, "T n"],
        root: Float[Array, "T n n"] | None = None,
    ) -> Sides[Point]:
        """Return points on these paths, for the sides that need any.

        Sigma points are spread by this root of each step's covariance, or by default not at all.
        """
        if self.sigma_points and root is None:
            steps, n = motion_path.shape
            root = jnp.zeros((steps, n, n), motion_path.dtype)
        return Sides(
            Point(motion_path, root) if self.has_nonlinear_motion else None,
            Point(measurement_path, root) if self.has_nonlinear_measurement else None,
        )

    def points_on(
        self, system: System, path: Float[Array, "T n"], cov: Float[Array, "T n n"]
    ) -> Sides[Point]:
        """Return points on one path for both sides. Sigma points get these covariances."""
        root = system.loop.map(self.point, (path, cov)).root if self.sigma_points else None
        return self.at(path, path, root)

    def extended_filter(self, system: System) -> ExtendedFilter:
        """Run the extended Kalman filter, which linearises each function at its latest estimate."""

        def advance(
            predicted: Moments, step: Steps, inputs: Sides[PyTree]
        ) -> tuple[Moments, tuple[Array, Array, Array, Array]]:
            predicted_mean, _ = predicted
            measurement = self.measurement(step, inputs, Point(predicted_mean))
            if has_many_sensors(system):
                filtered, (log_peak, z) = update_in_turn(predicted, measurement)
            else:
                filtered, innovation = update(predicted, measurement)
                log_peak, z = standardised(innovation, step.observed)
            filtered_mean, _ = filtered
            next_predicted = predict(filtered, self.transition(step, inputs, Point(filtered_mean)))
            return next_predicted, (filtered_mean, predicted_mean, log_peak, jnp.abs(z).sum())

        _, outputs = system.scan(advance, (system.m0, system.P0), self.inputs)
        filtered_means, predicted_means, log_peaks, misses = outputs
        points = self.at(filtered_means, predicted_means)
        return ExtendedFilter(points, log_peaks.sum(), misses.sum())

    def guessed_points(self, system: System, guess: Float[Array, "T n"]) -> Sides[Point]:
        """Return points on the user's guess of the path, with its headings unwrapped.

        The guess may have wrapped headings even if the motion does not wrap them. So its jumps by
        whole turns are taken out wherever the model cannot tell the difference.
        """

        def is_visible(shifts: Float[Array, "T n"]) -> Bool[Array, ""]:
            return system.map(self._is_shift_visible, self.inputs, guess, shifts).any()

        path = unwrapped(guess, system.m0, is_visible)
        return self.at(path, path)

    def _is_shift_visible(
        self, step: Steps, inputs: Sides[PyTree], x: Float[Array, " n"], shift: Float[Array, " n"]
    ) -> Bool[Array, ""]:
        """Whether shifting x changes a measurement, or the next state by other than that shift."""
        moved, shifted_moved = [self.move(inputs, state) for state in (x, x + shift)]
        measured, shifted_measured = [self.measure(step, inputs, state) for state in (x, x + shift)]
        motion_change = shifted_moved - moved + dot(step.A, shift) - shift
        sensor_change = jnp.where(step.observed, self.wrap(shifted_measured - measured), 0)
        return (jnp.abs(jnp.append(motion_change, sensor_change)) > TURN_TOLERANCE).any()

    def step_lengths(
        self,
        plain: System,
        linear: System,
        points: Sides[Point],
        solution: tuple[Moments, Float[Array, "T n"]],
        origin: Float[Array, "T n"] | None,
    ) -> Float[Array, " T"]:
        """Return the fraction of the way from each point to the smoothed mean that costs least.

        Args:
            plain: The system without what the functions add.
            linear: The system that is linearised at the points.
            points: Those points.
            solution: The smoothed states and the costates of `linear`.
            origin: What to add to those states, if `linear` is stated in deviations from a path.
        """
        (mean, cov), costates = solution
        targets = mean if origin is None else mean + origin
        directions = targets - path_of(points)
        trials = plain.map(self._trials, self.inputs, points, targets, directions)
        return line_search.best_fractions(linear, mean, diagonal(cov), costates, trials)

    def _trials(
        self,
        step: Steps,
        inputs: Sides[PyTree],
        points: Sides[Point],
        target: Float[Array, " n"],
        direction: Float[Array, " n"],
    ) -> line_search.Trials:
        """Return the states that one step may move to, and what the tangents miss at each."""
        offsets = line_search.offsets_for(direction)
        states = target[None] + offsets
        motion_remainders = jnp.zeros_like(states)
        sensor_remainders = jnp.zeros((len(states), len(step.y)), target.dtype)
        if self.functions.A is not None:
            assert points.A is not None
            move = functools.partial(self.move, inputs)
            motion_remainders = remainders(move, points.A.mean, states)
        if self.has_nonlinear_measurement:
            assert points.C is not None
            measure = functools.partial(self.measure, step, inputs)
            sensor_remainders = remainders(measure, points.C.mean, states, self.wrap)
        return line_search.Trials(offsets, motion_remainders, sensor_remainders)


def _with_motion_error(step: Steps, error: Float[Array, "n n"]) -> Steps:
    """Return the step with the error of its motion's linearisation as a further noise in the state.

    Under a gain, that noise comes after those of Q. A `Diffusion` takes it into its fixed Gramian.
    """
    if isinstance(step.G, Diffusion):
        return step._replace(G=step.G.with_gramians(step.G.gramians.at[-1].add(error)))
    if step.G is None:
        return step._replace(Q=step.Q + error)
    G = jnp.hstack([step.G, jnp.eye(len(error), dtype=error.dtype)])
    return step._replace(G=G, Q=block_diagonal(step.Q, error))
