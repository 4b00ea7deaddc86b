"""The two ways to repeat the sweep: a fixed count of times, and to convergence.

Write f for one sweep, z for its state, and p for the model and the data.

`run_count` is the paper's algorithm. It takes z ← f(z, p) so many times from the nominal values,
and its derivative is that of those sweeps.

`run_to_convergence` solves z = f(z, p). The start finds the size of each noise, and Anderson
acceleration goes on from there, with z encoded as one vector. It stops when a plain sweep changes
no coordinate by more than `tol`. The derivative is implicit, and so does not see the search:

    dz = ∂f/∂z dz + ∂f/∂p dp
"""

import math
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..fixed_point.anderson import Vector, anderson
from ..fixed_point.implicit import with_implicit_derivative
from ..kalman.filter import Moments
from ..noise.base import NoiseModel
from ..noise.composite import allows_padding
from ..noise.smoothed_noise import SmoothedNoise
from ..tracing.lazy import traced_once
from .backend import unstacked
from .problem import Problem
from .start import Factors, resized, search_sizes
from .state import Pair, State, each
from .sweep import next_state, sweep
from .sweepable import Given, Sweepable, Swept


class Outcome(NamedTuple, Generic[Swept]):
    """Where the sweeps ended.

    Attributes:
        problem: The problem as it was solved, after any resizing and centring.
        used: After a fixed count, the state that the last sweep began from. The paper's states x
            are those of that sweep, and so are one update behind its noises. Otherwise None.
        learned: The state after the last sweep.
        sweeps: How many were run.
        change: The largest change that the last sweep made in an encoded coordinate.
        collapsed: Whether a learned covariance has shrunk to nothing in some direction.
        before: For a nonlinear model's diagnosis, the noises one sweep before the learned ones.
    """

    problem: Swept
    used: State | None
    learned: State
    sweeps: Int[Array, ""]
    change: Float[Array, ""]
    collapsed: Bool[Array, ""]
    before: State | None = None

    @property
    def is_of_count(self) -> bool:
        """Whether a fixed count of sweeps was run, so that `learned` is one update past `used`."""
        return self.used is not None

    @property
    def for_smoothing(self) -> State:
        """The state under which the reported states x are smoothed."""
        return self.learned if self.used is None else self.used


def run_count(problem: Swept, count: int) -> Outcome[Swept]:
    """Run exactly `count` plain sweeps from the nominal values, differentiated one by one."""
    problem, state = start_of_count(problem)
    if not problem.iterates:
        return Outcome(
            problem,
            used=None,
            learned=state,
            sweeps=jnp.int32(count),
            change=jnp.zeros(()),
            collapsed=jnp.array(False),
        )
    last_two = problem.backend.last_two(next_state, count, problem, state)
    return outcome_of_count(problem, last_two, count)


def start_of_count(problem: Swept) -> tuple[Swept, State]:
    """Return the problem, centred on a first path if it needs one, and the first state."""
    state = problem.initial()
    return problem.centred_on(problem.first_path(state)), state


def outcome_of_count(problem: Swept, last_two: State, count: int) -> Outcome[Swept]:
    """Return the outcome of `count` sweeps, from the stacked states before and after the last."""
    used, learned = unstacked(last_two)
    constants = lax.stop_gradient((problem, last_two))
    change, collapsed = problem.backend.compare(_change_and_collapse, *constants)
    return Outcome(problem, used, learned, jnp.int32(count), change, collapsed, before=used)


def _change_and_collapse(
    problem: Swept, before: State, after: State
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Return the largest difference of two encoded states, and whether the later has collapsed."""
    difference, _ = ravel_pytree(jax.tree.map(jnp.subtract, after, before))
    change = jnp.max(jnp.where(_is_informed(problem, after), jnp.abs(difference), 0))
    return change, _has_collapsed(problem, after)


class _FixedPoint(NamedTuple):
    """The solution, with all that is needed to rebuild the problem that it solves.

    Attributes:
        factors: What the start multiplied the nominal values by.
        first_path: What the problem was centred on.
        encoded: The last state, encoded.
        before: As in `Outcome`, but encoded. The remaining fields are as in `Outcome` too.
    """

    factors: Factors
    first_path: Moments | None
    encoded: State
    before: State | None
    sweeps: Int[Array, ""]
    change: Float[Array, ""]
    collapsed: Bool[Array, ""]


def run_to_convergence(
    problem: Swept, tol: Float[Array, ""], max_sweeps: Int[Array, ""]
) -> Outcome[Swept]:
    """Run accelerated sweeps to a fixed point, which is differentiated implicitly."""
    if not problem.iterates:
        return run_count(problem, 1)
    constants = lax.stop_gradient((problem, tol, max_sweeps))
    solution = traced_once(_solve, *constants) if problem.is_lazy else _solve(*constants)

    # `_solve` saw no derivatives, so its changes are made again to the problem that has them.
    solved = resized(problem, solution.factors).centred_on(solution.first_path)
    fixed_point, unravel = ravel_pytree(solution.encoded)

    def plain_sweep(z: Vector, problem: Swept) -> Vector:
        # The line search has the same fixed point, and a step that it holds back has no slope.
        updated, _ = _encoded_sweep(problem, unravel(z), search=False)
        return ravel_pytree(updated)[0]

    differentiable = with_implicit_derivative(
        plain_sweep,
        fixed_point,
        solved,
        converged=(solution.change <= tol) & ~solution.collapsed,
        tol=tol,
        max_evaluations=max_sweeps,
        lazy=solved.is_lazy,
    )
    return Outcome(
        solved,
        used=None,
        learned=solved.decode(unravel(differentiable)),
        sweeps=solution.sweeps,
        change=solution.change,
        collapsed=solution.collapsed,
        before=None if solution.before is None else solved.decode(solution.before),
    )


def _solve(problem: Swept, tol: Float[Array, ""], max_sweeps: Int[Array, ""]) -> _FixedPoint:
    """Return the fixed point, found by the start and then by Anderson acceleration."""
    # At least one sweep is left for the acceleration, which measures the change.
    factors, state, sweeps_of_start = search_sizes(problem, max_sweeps - 1)
    problem = resized(problem, factors)
    first_path = problem.first_path(state)
    problem = problem.centred_on(first_path)
    first = problem.encode(state)
    first_vector, unravel = ravel_pytree(first)

    def preconditioned_sweep(problem: Swept, z: Vector) -> tuple[Vector, Vector | None]:
        """Return the next z, and what Q's preconditioner would add to that step, if it has one.

        R is seen directly, so y reveals most of it, and the slow modes are those of Q.
        """
        updated, smoothed = _encoded_sweep(problem, unravel(z))
        boost_of_Q = problem.noises.Q.precondition(unravel(z).Q, updated.Q, smoothed.Q)
        zeros = jax.tree.map(jnp.zeros_like, updated)
        boost = None if boost_of_Q is None else ravel_pytree(zeros._replace(Q=boost_of_Q))[0]
        return ravel_pytree(updated)[0], boost

    last_vector, change, sweeps, last_step = anderson(
        lambda z: problem.backend.run_often(preconditioned_sweep, problem, z),
        first_vector,
        tol=tol,
        max_evaluations=max_sweeps - sweeps_of_start,
        mask=_is_informed(problem, first),
        accelerated=_is_noise(first),
        hopeless=lambda z: _has_collapsed(problem, unravel(z)),
    )
    last = unravel(last_vector)
    before = None if last.points is None else unravel(last_vector - last_step)
    collapsed = _has_collapsed(problem, last)
    all_sweeps = sweeps_of_start + sweeps
    return _FixedPoint(factors, first_path, last, before, all_sweeps, change, collapsed)


def _encoded_sweep(
    problem: Sweepable[Given], encoded: State, *, search: bool = True
) -> tuple[State, Pair[SmoothedNoise]]:
    """`sweep`, from an encoded state to an encoded state."""
    state, smoothed = sweep(problem, problem.decode(encoded), search=search)
    # If XLA fused the encoding with what follows, it would not vectorise.
    return lax.optimization_barrier(problem.encode(state)), smoothed


def _has_collapsed(problem: Sweepable[Given], encoded: State) -> Bool[Array, ""]:
    Q, R = problem.noises
    return jnp.logical_or(Q.has_collapsed(encoded.Q), R.has_collapsed(encoded.R))


def _is_noise(encoded: State) -> Bool[np.ndarray, " n"] | None:
    """Return which coordinates belong to Q and R, or None if all do.

    The others are a nonlinear model's path. Only the line search may move that, as an
    extrapolation could raise the cost.
    """
    if encoded.points is None:
        return None
    noise_count = sum(leaf.size for leaf in jax.tree.leaves((encoded.Q, encoded.R)))
    path_count = sum(leaf.size for leaf in jax.tree.leaves(encoded.points))
    return np.arange(noise_count + path_count) < noise_count


def _is_informed(problem: Sweepable[Given], encoded: State) -> Bool[Array, " n"]:
    """Return which coordinates count in the test of convergence.

    Those of steps that no measurement informs are left out, so that padding changes nothing.
    """
    trees = [encoded.Q, encoded.R]
    one_step_trees = list(each(_shapes_for_one_step, problem.noises, encoded))
    if encoded.points is not None:
        trees.append(encoded.points)
        one_step_trees.append(jax.tree.map(lambda leaf: leaf[:1], encoded.points))

    informed_steps = [observed.any(axis=1) for observed in problem.observed]
    if encoded.points is not None:
        assert isinstance(problem, Problem)  # only a single series has points
        informed_steps.append(problem.system.steps_to_last_measurement() >= 0)

    masks = list(map(_along_time_axes, informed_steps, trees, one_step_trees))
    return ravel_pytree(masks)[0]


def _shapes_for_one_step(noise: NoiseModel, encoded: PyTree) -> PyTree:
    """Return the shapes that the encoded state would have in a series of one step.

    A model that does not allow padding may not work for one step. Its state is returned as it is,
    so no time axis is found in it, and all its coordinates count.
    """
    if not allows_padding(noise):
        return encoded
    return jax.eval_shape(lambda: noise.encode(noise.init(1)))


def _along_time_axes(flags: Bool[Array, " T"], tree: PyTree, one_step: PyTree) -> PyTree:
    """Return masks in the shape of the tree: the flags along each time axis, or else all True.

    A leaf's time axis is the one whose length differs from that in the tree for `one_step`.
    """

    def mask_of(leaf: Array, short: Array | jax.ShapeDtypeStruct) -> Bool[Array, "..."]:
        shape = [n if n != m else 1 for n, m in zip(leaf.shape, short.shape, strict=True)]
        has_time_axis = math.prod(shape) == len(flags) and len(flags) > 1
        return jnp.broadcast_to(flags.reshape(shape) if has_time_axis else True, leaf.shape)

    return jax.tree.map(mask_of, tree, one_step)
