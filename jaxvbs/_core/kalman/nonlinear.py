"""The nonlinear functions of a model, and the linear system that stands in for them.

Repeated, this is the iterated extended smoother, which is Gauss-Newton (Bell, 1994).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..algebra import block_diagonal, diagonal, dot, safe_sqrt
from .collapse import has_many_sensors
from .diffusion import Diffusion
from .filter import Moments, predict, update, update_in_turn
from .linearise import Point, damped, linearise, point_of
from .system import Steps, System

Function = Callable[..., Any]


class Sides(NamedTuple):
    """One thing for the dynamics, and one for the measurement."""

    A: Any = None
    C: Any = None


def evaluate(f: Function, x: Float[Array, " nx"], inputs: PyTree) -> Float[Array, " n"]:
    value = f(x) if inputs is None else f(x, inputs)
    return jnp.atleast_1d(jnp.asarray(value, x.dtype))


def wrap(values: Float[Array, "*T ny"], angles: tuple[int, ...]) -> Float[Array, "*T ny"]:
    """The columns that are angles, brought into [-π, π]."""
    if not angles:
        return values
    is_angle = np.array(np.isin(np.arange(values.shape[-1]), angles), ndmin=values.ndim)
    return values - jnp.where(is_angle, 2 * np.pi * jnp.round(values / (2 * np.pi)), 0)


def _unfused(f: Callable[..., Any], system: System) -> Callable[..., Any]:
    """f runs a user's code. The fusion has no rule for a checkpoint, so it leaves that as it is."""
    return jax.checkpoint(f, prevent_cse=False) if system.loop.marked else f


class Nonlinearity(eqx.Module):
    """Functions of the first `states` entries, which add to a system's A x and C x."""

    functions: Sides
    inputs: Sides  # for one step, or along a leading axis for all
    states: int = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    sigma_points: bool = eqx.field(static=True)

    def wrap(self, values: Float[Array, " ny"]) -> Float[Array, " ny"]:
        return wrap(values, self.angles)

    def move(self, inputs: Sides, x: Float[Array, " n"]) -> Float[Array, " n"]:
        if self.functions.A is None:
            return jnp.zeros_like(x)
        moved = evaluate(self.functions.A, x[: self.states], inputs.A)
        return jnp.pad(moved, (0, len(x) - self.states))

    def measure(self, step: Steps, inputs: Sides, x: Float[Array, " n"]) -> Float[Array, " ny"]:
        if self.functions.C is None:
            return dot(step.C, x)
        return dot(step.C, x) + evaluate(self.functions.C, x[: self.states], inputs.C)

    def transition(self, step: Steps, inputs: Sides, point: Point | None) -> Steps:
        """The step with linear dynamics. The linearisation error is a noise after those of Q."""
        if self.functions.A is None or point is None:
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
        """The step with a linear measurement, whose angles are within half a turn of the point."""
        if point is None:
            return step
        C, value, error = linearise(functools.partial(self.measure, step, inputs), point, self.wrap)
        y = jnp.where(step.observed, self.wrap(step.y - value) + dot(C, point.mean), 0)
        return step._replace(C=C, y=y, R=step.R if error is None else step.R + error)

    def linear(self, system: System, points: Sides) -> System:
        def one(step: Steps, inputs: Sides, points: Sides) -> dict[str, Array]:
            new = self.transition(self.measurement(step, inputs, points.C), inputs, points.A)
            return {k: v for k, v in new._asdict().items() if v is not getattr(step, k)}

        changed = system.map(_unfused(one, system), self.inputs, points)
        return system._replace(steps=system.steps._replace(**changed))

    def point(self, moments: Moments) -> Point:
        return point_of(*moments) if self.sigma_points else Point(moments[0])

    def at(self, A: Float[Array, "T n"], C: Float[Array, "T n"]) -> Sides:
        """Points of no variance, on these paths, for the sides that need any."""
        root = jnp.zeros((*A.shape, A.shape[1]), A.dtype) if self.sigma_points else None
        return Sides(
            None if self.functions.A is None else Point(A, root),
            None if self.functions.C is None and not self.angles else Point(C, root),
        )

    def first_points(self, system: System) -> Sides:
        """Those of the extended Kalman filter."""

        def advance(before: Moments, step: Steps, inputs: Sides) -> tuple[Moments, tuple]:
            take_in = update_in_turn if has_many_sensors(system) else update
            after, _ = take_in(before, self.measurement(step, inputs, Point(before[0])))
            following = predict(after, self.transition(step, inputs, Point(after[0])))
            return following, (after[0], before[0])

        return self.at(*system.scan(advance, (system.m0, system.P0), self.inputs)[1])

    def next_points(self, system: System, points: Sides, smoothed: Moments) -> Sides:
        """Towards the smoothed states, as far as the linearisations hold."""

        def one(step: Steps, inputs: Sides, old: Sides, m: Array, P: Array) -> Sides:
            A, C = old
            new = self.point((m, P))
            ignored = float(jnp.finfo(m.dtype).max) ** 0.5
            if A is not None:
                unit = safe_sqrt(diagonal(P + step.GQGt(step.Q)))
                unit = jnp.where(unit > 0, unit, ignored)
                A = damped(functools.partial(self.move, inputs), A, new, unit)
            if C is not None:
                unit = jnp.where(step.observed, jnp.sqrt(diagonal(step.R)), ignored)
                measure = functools.partial(self.measure, step, inputs)
                C = damped(measure, C, new, unit, self.wrap)
            return Sides(A, C)

        return system.map(_unfused(one, system), self.inputs, points, *smoothed)
