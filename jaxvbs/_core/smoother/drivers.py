"""The two ways to repeat the sweep: a fixed count, and to convergence."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ..fixed_point.anderson import Vector, anderson
from ..fixed_point.implicit import with_implicit_derivative
from ..kalman.filter import Moments
from ..noise.base import NoiseModel
from ..noise.composite import allows_padding
from ..tracing.lazy import traced_once
from .backend import unstacked
from .problem import Pair, Problem, State, each
from .start import Factors, resized, search_sizes
from .sweep import next_state, sweep


class Outcome(NamedTuple):
    problem: Problem
    used: State | None  # the state that the states are smoothed with, if not the learned one
    learned: State
    sweeps: Int[Array, ""]
    change: Float[Array, ""]
    collapsed: Bool[Array, ""]
    before: State | None = None  # a nonlinear model's noises, one sweep before the learned ones


def _relevant(problem: Problem, encoded: State) -> Bool[Array, " n"]:
    """The coordinates that count: all but those of steps that no measurement informs."""

    def along(informed: Bool[Array, " T"], leaf: Array, single: Any) -> Array:
        """The time axis is the one whose length differs from a `single` step's."""
        shape = [n if n != m else 1 for n, m in zip(leaf.shape, single.shape, strict=True)]
        timed = math.prod(shape) == len(informed) > 1
        return jnp.broadcast_to(informed.reshape(shape) if timed else True, leaf.shape)

    def single(noise: NoiseModel, own: Any) -> Any:
        return jax.eval_shape(lambda: noise.encode(noise.init(1))) if allows_padding(noise) else own

    Q, R, points = encoded
    parts = (Q, R, *(points or ()))
    singles = (*each(single, problem.noises, encoded), *jax.tree.map(lambda x: x[:1], parts[2:]))
    informed = list(problem.informed)
    if points is not None:
        informed += [problem.system.steps_to_last_measurement() >= 0] * len(points)
    sides = zip(informed, parts, singles, strict=True)
    return ravel_pytree([jax.tree.map(functools.partial(along, on), *own) for on, *own in sides])[0]


def _is_noise(encoded: State) -> Bool[np.ndarray, " n"] | None:
    """The coordinates that are not those of a nonlinear model's path, or None if it has no path.

    Only the line search moves the path, as an extrapolation could raise the cost.
    """
    if encoded.points is None:
        return None
    of_noise = sum(leaf.size for leaf in jax.tree.leaves((encoded.Q, encoded.R)))
    of_path = sum(leaf.size for leaf in jax.tree.leaves(encoded.points))
    return np.arange(of_noise + of_path) < of_noise


def _collapsed(problem: Problem, encoded: State) -> Bool[Array, ""]:
    return jnp.logical_or(*each(lambda noise, x: noise.has_collapsed(x), problem.noises, encoded))


def run_count(problem: Problem, count: int) -> Outcome:
    """Exactly `count` plain sweeps from the nominal values, differentiated one by one."""
    problem, state = start_of_count(problem)
    if not problem.iterates:
        return Outcome(problem, None, state, jnp.int32(count), jnp.zeros(()), jnp.array(False))
    return outcome_of_count(
        problem, problem.backend.last_two(next_state, count, problem, state), count
    )


def start_of_count(problem: Problem) -> tuple[Problem, State]:
    state = problem.initial()
    return problem.recentred(state), state


def outcome_of_count(problem: Problem, states: State, count: int) -> Outcome:
    """From the states before and after the last sweep, stacked."""
    used, learned = unstacked(states)
    change, collapsed = problem.backend.compare(_last_change, *lax.stop_gradient((problem, states)))
    return Outcome(problem, used, learned, jnp.int32(count), change, collapsed, before=used)


def _last_change(
    problem: Problem, before: State, last: State
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Of two encoded states: their largest difference, and whether the last has collapsed."""
    difference, _ = ravel_pytree(jax.tree.map(jnp.subtract, last, before))
    change = jnp.max(jnp.where(_relevant(problem, last), jnp.abs(difference), 0))
    return change, _collapsed(problem, last)


class _FixedPoint(NamedTuple):
    """What the accelerated sweeps found, and what the start has made of the problem."""

    factors: Factors
    first_path: Moments | None
    encoded: State
    before: State | None  # as in `Outcome`, but encoded
    sweeps: Int[Array, ""]
    change: Float[Array, ""]
    collapsed: Bool[Array, ""]


def run_to_convergence(problem: Problem, tol: Array, max_sweeps: Array) -> Outcome:
    """Accelerated sweeps to a fixed point, differentiated implicitly."""
    if not problem.iterates:
        return run_count(problem, 1)
    inputs = lax.stop_gradient((problem, tol, max_sweeps))
    point = traced_once(_solve, *inputs) if problem.is_lazy else _solve(*inputs)
    problem = resized(problem, point.factors).centred_on(point.first_path)
    x, unravel = ravel_pytree(point.encoded)

    def f(x: Vector, problem: Problem) -> Vector:
        # The line search has the same fixed point, and a step that it holds has no slope.
        return ravel_pytree(_encoded_sweep(problem, unravel(x), search=False)[0])[0]

    converged = (point.change <= tol) & ~point.collapsed
    x = with_implicit_derivative(
        f,
        x,
        problem,
        converged=converged,
        tol=tol,
        max_evaluations=max_sweeps,
        lazy=problem.is_lazy,
    )
    state = problem.decode(unravel(x))
    before = None if point.before is None else problem.decode(point.before)
    return Outcome(problem, None, state, point.sweeps, point.change, point.collapsed, before)


def _encoded_sweep(problem: Problem, encoded: State, *, search: bool = True) -> tuple[State, Pair]:
    state, evidence = sweep(problem, problem.decode(encoded), search=search)
    # Fused with what follows, the encoding would not vectorise.
    return lax.optimization_barrier(problem.encode(state)), evidence


def _solve(problem: Problem, tol: Array, max_sweeps: Array) -> _FixedPoint:
    factors, state, spent = search_sizes(problem, max_sweeps - 1)
    problem = resized(problem, factors)
    problem = problem.centred_on(path := problem.first_path(state))
    encoded = problem.encode(state)
    x, unravel = ravel_pytree(encoded)

    def boosted(problem: Problem, x: Vector) -> tuple[Vector, Vector | None]:
        # R is seen directly, so y reveals most of it, and the slow modes are those of Q.
        new, evidence = _encoded_sweep(problem, unravel(x))
        boost = problem.noises.Q.precondition(unravel(x).Q, new.Q, evidence.Q)
        nothing = jax.tree.map(jnp.zeros_like, new)
        boost = None if boost is None else ravel_pytree(nothing._replace(Q=boost))[0]
        return ravel_pytree(new)[0], boost

    x, change, sweeps, step = anderson(
        lambda x: problem.backend.run_often(boosted, problem, x),
        x,
        tol=tol,
        max_evaluations=max_sweeps - spent,
        mask=_relevant(problem, encoded),
        accelerated=_is_noise(encoded),
        hopeless=lambda x: _collapsed(problem, unravel(x)),
    )
    encoded = unravel(x)
    before = None if encoded.points is None else unravel(x - step)
    collapsed = _collapsed(problem, encoded)
    return _FixedPoint(factors, path, encoded, before, spent + sweeps, change, collapsed)
