"""The fusion as a `Backend` of the core: the only way by which a sweep reaches this package.

A small model's sweep is restated in its entries, and a large model's runs with a sparse A. Where a
pattern of zeros and ones turns out not to hold, the plain sweep runs. Derivatives are always those
of the plain sweep, so they are right in an entry that happens to be zero.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._core.algebra.sizes import MOST_ENTRIES
from .._core.noise.composite import is_built_in
from .._core.smoother.backend import (
    Backend,
    Sweep,
    last_two_for_derivatives,
    last_two_for_values,
    unstacked,
)
from .._core.smoother.problem import Problem, State
from .._core.time_blocks import Partition
from .._core.tracing.derivatives import with_derivative_of
from .block_mark import MarkedLoop
from .block_program import BlockProgram
from .expand import UnsuitedError
from .run import Program

IS_TESTED = jax.__version_info__ < (0, 13)
"""The rules read JAX's primitives, whose meaning a later version may change. It gets no fusion."""

Input = TypeVar("Input")
Result = TypeVar("Result")
Run = Callable[[Problem, Input], Result]


@jax.tree_util.register_static
class Fusion(Backend):
    """Restates what it runs, for a problem that has patterns."""

    def run_often(self, f: Run[Input, Result], problem: Problem, state: Input) -> Result:
        if problem.patterns is None:
            return f(problem, state)

        def restated(problem: Problem, state: Input) -> Result:
            return _program(f, problem, state).once()

        return _quickest(restated, f, f)(problem, state)

    def run_seldom(self, f: Run[Input, Result], problem: Problem, state: Input) -> Result:
        """On a CPU, f would not gain what its restating takes to compile."""
        return self.run_often(f, problem, state) if _is_in_tables(problem) else f(problem, state)

    def last_two(self, sweep: Sweep, count: int, problem: Problem, state: State) -> State:
        def restated(problem: Problem, state: State) -> State:
            return _program(sweep, problem, state).repeated(count)

        plain = functools.partial(last_two_for_values, sweep, count)
        differentiable = functools.partial(last_two_for_derivatives, sweep, count)
        return _quickest(restated, plain, differentiable)(problem, state)

    def compare(
        self, f: Callable[[Problem, State, State], Result], problem: Problem, both: State
    ) -> Result:
        if not _is_in_tables(problem):
            return super().compare(f, problem, both)

        def of_states(problem: Problem, states: tuple[State, State]) -> Result:
            return f(problem, *map(problem.encode, states))

        # Apart, the states need not leave their tables.
        return self.run_often(of_states, problem, unstacked(both))


FUSION = Fusion()


def last_two_in_lanes(sweep: Sweep, count: int, problems: Problem, states: State) -> State:
    """`Backend.last_two` of a few series, which lie along the first axis of every array."""

    def restated(problems: Problem, states: State) -> State:
        problem, state = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (problems, states))
        both = _program(sweep, problem, state, problem.y.shape[2:]).repeated(count)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), both)

    def in_turn(last_two: Callable[[Sweep, int, Problem, State], State]) -> Run[State, State]:
        return lambda *inputs: lax.map(lambda series: last_two(sweep, count, *series), inputs)

    plain = in_turn(last_two_for_values)
    differentiable = in_turn(last_two_for_derivatives)
    return _quickest(restated, plain, differentiable)(problems, states)


def _is_in_tables(problem: Problem) -> bool:
    """Whether the problem's blocks of time are restated for an accelerator."""
    return problem.patterns is not None and problem.system.loop.parallel


def _program(
    f: Run, problem: Problem, state: Input, lanes: tuple[int, ...] = ()
) -> Program | BlockProgram:
    """Restate f for this problem, or raise `UnsuitedError`."""
    if not (IS_TESTED and is_built_in(problem.noises)):
        raise UnsuitedError
    system = problem.system
    patterns = problem.patterns
    assert patterns is not None
    known = [
        (system.steps.A, patterns.A),
        (system.steps.C, patterns.C),
        (system.steps.G, patterns.G),
        (system.P0, patterns.P0),
    ]
    loop = MarkedLoop(system.loop.parallel, system.loop.series, system.loop.lazy)
    problem = problem._replace(system=system._replace(loop=loop))
    if not _is_in_tables(problem):
        return Program(f, problem, state, len(problem.y), known, lanes)
    return BlockProgram(f, problem, state, Partition.of(len(problem.y), loop.series), known)


def _quickest(
    restated: Run[Input, Result], plain: Run[Input, Result], differentiable: Run[Input, Result]
) -> Run[Input, Result]:
    """Return one function that runs whichever of these three forms of it suits the call."""

    def with_patterns(problem: Problem, state: Input) -> Result:
        if problem.system.P0.shape[-1] ** 2 > MOST_ENTRIES:
            return plain(problem.with_sparse_A(), state)
        try:
            return restated(problem, state)
        except UnsuitedError:
            return plain(problem, state)

    def for_values(problem: Problem, state: Input) -> Result:
        if problem.patterns_hold is not None:
            return lax.cond(problem.patterns_hold.all(), with_patterns, plain, problem, state)
        if problem.patterns is None:
            return plain(problem, state)
        return with_patterns(problem, state)

    return with_derivative_of(differentiable, for_values)
