"""The fusion as a `Backend` of the core: the only way by which a sweep reaches this package.

A small model's sweep is restated in its entries, and a large model's runs with a sparse A. Where a
pattern of zeros and ones turns out not to hold, the plain sweep runs. Derivatives are always those
of the plain sweep, so they are right in an entry that happens to be zero.

Whether restating pays is for the entry points to say, in `_runtime/structure.py`. They ask for it
by giving the problem `patterns`, even empty ones.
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
from .._core.smoother.problem import Problem
from .._core.smoother.state import State
from .._core.time_blocks import Partition
from .._core.tracing.derivatives import with_derivative_of
from .block_mark import MarkedLoop
from .block_program import BlockProgram
from .jaxprs import UnsuitedError
from .run import Program

IS_TESTED = jax.__version_info__ < (0, 13)
"""The rules read JAX's primitives, whose meaning a later version may change. It gets no fusion."""

Input = TypeVar("Input")
Result = TypeVar("Result")
ProblemFunction = Callable[[Problem, Input], Result]


@jax.tree_util.register_static
class Fusion(Backend[Problem]):
    """A back end that restates what it runs, if the problem has patterns."""

    def run_often(
        self, f: ProblemFunction[Input, Result], problem: Problem, state: Input
    ) -> Result:
        if problem.patterns is None:
            return f(problem, state)

        def restated(problem: Problem, state: Input) -> Result:
            return _program(f, problem, state).once()

        return _quickest(restated, plain=f, differentiable=f)(problem, state)

    def run_seldom(
        self, f: ProblemFunction[Input, Result], problem: Problem, state: Input
    ) -> Result:
        if _runs_in_blocks(problem):
            return self.run_often(f, problem, state)
        return f(problem, state)  # On a CPU, restating would cost more to compile than it saves.

    def last_two(self, sweep: Sweep[Problem], count: int, problem: Problem, state: State) -> State:
        def restated(problem: Problem, state: State) -> State:
            return _program(sweep, problem, state).repeated(count)

        plain = functools.partial(last_two_for_values, sweep, count)
        differentiable = functools.partial(last_two_for_derivatives, sweep, count)
        return _quickest(restated, plain, differentiable)(problem, state)

    def compare(
        self, f: Callable[[Problem, State, State], Result], problem: Problem, stacked: State
    ) -> Result:
        if not _runs_in_blocks(problem):
            return super().compare(f, problem, stacked)

        def compare_encoded(problem: Problem, states: tuple[State, State]) -> Result:
            before, after = states
            return f(problem, problem.encode(before), problem.encode(after))

        # As two separate arguments, the states need not leave their tables.
        return self.run_often(compare_encoded, problem, unstacked(stacked))


FUSION = Fusion()


def last_two_in_lanes(sweep: Sweep[Problem], count: int, problems: Problem, states: State) -> State:
    """Return `Backend.last_two` of a few series, which lie along the first axis of every array."""

    def restated(problems: Problem, states: State) -> State:
        problem, state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), (problems, states))
        lanes = problem.y.shape[2:]  # y has the shape (T, ny, series).
        stacked = _program(sweep, problem, state, lanes).repeated(count)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), stacked)

    def one_by_one(
        last_two: Callable[[Sweep[Problem], int, Problem, State], State],
        problems: Problem,
        states: State,
    ) -> State:
        return lax.map(lambda series: last_two(sweep, count, *series), (problems, states))

    plain = functools.partial(one_by_one, last_two_for_values)
    differentiable = functools.partial(one_by_one, last_two_for_derivatives)
    return _quickest(restated, plain, differentiable)(problems, states)


def _runs_in_blocks(problem: Problem) -> bool:
    """Whether the problem is to be restated in blocks of time, as for an accelerator."""
    return problem.patterns is not None and problem.system.loop.parallel


def _program(
    f: ProblemFunction[Input, Result], problem: Problem, state: Input, lanes: tuple[int, ...] = ()
) -> Program | BlockProgram:
    """Restate f for this problem, or raise `UnsuitedError`.

    Only the library's own code is restated. A user's noise model runs as it is written.
    """
    if not (IS_TESTED and is_built_in(problem.noises)):
        raise UnsuitedError
    system = problem.system
    assert problem.patterns is not None
    patterns = [
        (system.steps.A, problem.patterns.A),
        (system.steps.C, problem.patterns.C),
        (system.steps.G, problem.patterns.G),
        (system.P0, problem.patterns.P0),
    ]
    loop = MarkedLoop(system.loop.parallel, system.loop.series, system.loop.lazy)
    marked_problem = problem._replace(system=system._replace(loop=loop))
    steps = len(problem.y)
    if _runs_in_blocks(problem):
        return BlockProgram(f, marked_problem, state, Partition.of(steps, loop.series), patterns)
    return Program(f, marked_problem, state, steps, patterns, lanes)


def _quickest(
    restated: ProblemFunction[Input, Result],
    plain: ProblemFunction[Input, Result],
    differentiable: ProblemFunction[Input, Result],
) -> ProblemFunction[Input, Result]:
    """Return a function that runs whichever of three forms of one computation suits the call.

    Args:
        restated: For a small model whose patterns hold. It may raise `UnsuitedError`.
        plain: For the values in any other case.
        differentiable: For the derivatives.
    """

    def with_patterns(problem: Problem, state: Input) -> Result:
        nx = problem.system.P0.shape[-1]
        if nx**2 > MOST_ENTRIES:
            return plain(problem.with_sparse_A(), state)
        try:
            return restated(problem, state)
        except UnsuitedError:
            return plain(problem, state)

    def for_values(problem: Problem, state: Input) -> Result:
        if problem.patterns_hold is not None:  # A traced matrix is checked when the program runs.
            return lax.cond(problem.patterns_hold.all(), with_patterns, plain, problem, state)
        if problem.patterns is None:
            return plain(problem, state)
        return with_patterns(problem, state)

    return with_derivative_of(differentiable, for_values)
