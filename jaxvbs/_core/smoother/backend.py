"""The one place at which a faster way to evaluate the sweeps can be plugged in.

Each method of `Backend` evaluates a function of the problem and a state just as it is written. A
subclass may compute the same result in another way. Nothing in the core depends on which it gets.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..tracing import loops
from ..tracing.derivatives import with_derivative_of
from .state import State
from .sweepable import Swept

Input = TypeVar("Input")
Result = TypeVar("Result")
Sweep = Callable[[Swept, State], State]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Backend(Generic[Swept]):
    """The plain evaluation. The type parameter is the kind of problem that a back end can run."""

    def run_often(
        self, f: Callable[[Swept, Input], Result], problem: Swept, state: Input
    ) -> Result:
        """Return `f(problem, state)`, for an f that is the body of the main iteration."""
        return f(problem, state)

    def run_seldom(
        self, f: Callable[[Swept, Input], Result], problem: Swept, state: Input
    ) -> Result:
        """Return `f(problem, state)`, for an f that runs once or a few times."""
        return f(problem, state)

    def last_two(self, sweep: Sweep[Swept], count: int, problem: Swept, state: State) -> State:
        """Return the states before and after the last of `count` sweeps, stacked."""
        for_values = functools.partial(last_two_for_values, sweep, count)
        for_derivatives = functools.partial(last_two_for_derivatives, sweep, count)
        return with_derivative_of(for_derivatives, for_values)(problem, state)

    def compare(
        self, f: Callable[[Swept, State, State], Result], problem: Swept, stacked: State
    ) -> Result:
        """Return `f(problem, first, second)` for the encodings of two stacked states."""
        encoded = lax.map(problem.encode, stacked)  # so that the encoding is compiled once
        return f(problem, *unstacked(encoded))


PLAIN: Backend[Any] = Backend()


def unstacked(stacked: State) -> tuple[State, State]:
    """Return the two states in a result of `Backend.last_two`."""
    first = jax.tree.map(lambda leaf: leaf[0], stacked)
    second = jax.tree.map(lambda leaf: leaf[1], stacked)
    return first, second


def last_two_for_values(sweep: Sweep[Swept], count: int, problem: Swept, state: State) -> State:
    """`Backend.last_two` in a loop that keeps no copy of the state, and has no reverse mode."""
    return loops.last_two(count, functools.partial(sweep, problem), state, lambda state: state)


def last_two_for_derivatives(
    sweep: Sweep[Swept], count: int, problem: Swept, state: State
) -> State:
    """`Backend.last_two` in a checkpointed scan, whose reverse mode keeps one state a sweep."""

    def advance(states: tuple[State, State], _: None) -> tuple[tuple[State, State], None]:
        latest = states[1]
        return (latest, sweep(problem, latest)), None

    checkpointed = jax.checkpoint(advance, prevent_cse=False)
    last_two, _ = loops.scan(checkpointed, (state, state), length=count)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *last_two)
