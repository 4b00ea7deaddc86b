"""The ways to run sweeps that use the zeros and ones of the model, the vector lanes, or a GPU's
threads.

Where a pattern turns out not to hold, the plain sweep runs. Derivatives are always those of the
plain sweep, so they are right in an entry that happens to be zero.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .. import fusion, loops
from ..derivatives import with_derivative_of
from ..fusion.block_program import BlockProgram
from ..fusion.expand import UnsuitedError
from ..fusion.plan import MOST_ENTRIES
from ..fusion.run import Program
from ..noise.composite import is_built_in
from ..time_blocks import Partition
from .problem import Problem, State
from .sweep import next_state

T = TypeVar("T")
Run = Callable[[Problem, Any], T]


def by_structure(f: Run[T], problem: Problem, state: Any) -> T:
    """`f(problem, state)`: entry by entry for a small model, or with a sparse A for a large one."""
    if problem.patterns is None:
        return f(problem, state)
    return _quickest(lambda *inputs: _program(f, *inputs).once(), f, f)(problem, state)


def on_threads(f: Run[T], problem: Problem, state: Any) -> T:
    """`by_structure` on an accelerator alone. On a CPU, f is not run often enough to gain by it."""
    return by_structure(f, problem, state) if problem.in_tables else f(problem, state)


def last_states(problem: Problem, state: State, count: int) -> State:
    """Before the last of so many sweeps, and after it, stacked."""

    def by_entries(problem: Problem, state: State) -> State:
        return _program(next_state, problem, state).repeated(count)

    plain, stepwise = (functools.partial(f, count) for f in (_plainly, _differentiably))
    return _quickest(by_entries, plain, stepwise)(problem, state)


def last_states_in_lanes(problems: Problem, states: State, count: int) -> State:
    """`last_states` of a few series, which lie along the first axis of every array."""

    def by_entries(*inputs: Any) -> State:
        problem, state = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), inputs)
        found = _program(next_state, problem, state, problem.y.shape[2:]).repeated(count)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)

    def in_turn(f: Callable[..., State]) -> Run[State]:
        return lambda *inputs: lax.map(lambda own: f(count, *own), inputs)

    return _quickest(by_entries, in_turn(_plainly), in_turn(_differentiably))(problems, states)


def _plainly(count: int, problem: Problem, state: State) -> State:
    return loops.last_two(count, functools.partial(next_state, problem), state, lambda x: x)


def _differentiably(count: int, problem: Problem, state: State) -> State:
    def advance(states: tuple[State, State], _: None) -> tuple[tuple[State, State], None]:
        return (states[1], next_state(problem, states[1])), None

    both, _ = loops.scan(jax.checkpoint(advance, prevent_cse=False), (state, state), length=count)
    return jax.tree.map(lambda *pair: jnp.stack(pair), *both)


def _program(
    f: Run, problem: Problem, state: Any, lanes: tuple[int, ...] = ()
) -> Program | BlockProgram:
    if not (fusion.IS_TESTED and is_built_in(problem.noises)):
        raise UnsuitedError
    (A, _, G, C), patterns = problem.system.steps[:4], problem.patterns
    assert patterns is not None
    known = [(A, patterns.A), (C, patterns.C), (G, patterns.G), (problem.system.P0, patterns.P0)]
    loop = dataclasses.replace(problem.system.loop, marked=True)
    problem = problem._replace(system=problem.system._replace(loop=loop))
    if not problem.in_tables:
        return Program(f, problem, state, len(problem.y), known, lanes)
    return BlockProgram(f, problem, state, Partition.of(len(problem.y), loop.series), known)


def _quickest(by_entries: Run[T], plain: Run[T], differentiable: Run[T]) -> Run[T]:
    """One of three forms of the same function."""

    def quick(problem: Problem, state: Any) -> T:
        if problem.system.P0.shape[-1] ** 2 > MOST_ENTRIES:
            return plain(problem.with_sparse_A(), state)
        try:
            return by_entries(problem, state)
        except UnsuitedError:
            return plain(problem, state)

    def chosen(problem: Problem, state: Any) -> T:
        if problem.patterns_hold is not None:
            return lax.cond(problem.patterns_hold.all(), quick, plain, problem, state)
        return (plain if problem.patterns is None else quick)(problem, state)

    return with_derivative_of(differentiable, chosen)
