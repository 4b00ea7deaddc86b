"""The one seam at which a faster way to evaluate the sweeps can be plugged in.

Each method here evaluates a function of the problem and a state just as it is written. A subclass
may compute the same result in another way. Nothing in the core depends on which one it is given.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..tracing import loops
from ..tracing.derivatives import with_derivative_of

if TYPE_CHECKING:
    from .problem import Problem, State

Input = TypeVar("Input")
Result = TypeVar("Result")
Sweep = Callable[["Problem", "State"], "State"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Backend:
    """The plain evaluation."""

    def run_often(
        self, f: Callable[["Problem", Input], Result], problem: "Problem", state: Input
    ) -> Result:
        """Return `f(problem, state)`, for an f that is the body of the main iteration."""
        return f(problem, state)

    def run_seldom(
        self, f: Callable[["Problem", Input], Result], problem: "Problem", state: Input
    ) -> Result:
        """Return `f(problem, state)`, for an f that runs once or a few times."""
        return f(problem, state)

    def last_two(self, sweep: Sweep, count: int, problem: "Problem", state: "State") -> "State":
        """Return the states before and after the last of `count` sweeps, stacked."""
        for_values = functools.partial(last_two_for_values, sweep, count)
        for_derivatives = functools.partial(last_two_for_derivatives, sweep, count)
        return with_derivative_of(for_derivatives, for_values)(problem, state)

    def compare(
        self, f: Callable[["Problem", "State", "State"], Result], problem: "Problem", both: "State"
    ) -> Result:
        """Return `f(problem, first, second)` for the encodings of two stacked states."""
        encoded = lax.map(problem.encode, both)  # so that the encoding is compiled once
        return f(problem, *unstacked(encoded))


PLAIN = Backend()


def unstacked(both: "State") -> tuple["State", "State"]:
    """Return the two states of a result of `last_two`."""
    return jax.tree.map(lambda leaf: leaf[0], both), jax.tree.map(lambda leaf: leaf[1], both)


def last_two_for_values(sweep: Sweep, count: int, problem: "Problem", state: "State") -> "State":
    """`Backend.last_two` in a loop that keeps no copy of the state, and has no reverse mode."""
    return loops.last_two(count, functools.partial(sweep, problem), state, lambda state: state)


def last_two_for_derivatives(
    sweep: Sweep, count: int, problem: "Problem", state: "State"
) -> "State":
    """`Backend.last_two` in a checkpointed scan, whose reverse mode keeps one state a sweep."""

    def advance(states: tuple["State", "State"], _: None) -> tuple[tuple["State", "State"], None]:
        latest = states[1]
        return (latest, sweep(problem, latest)), None

    both, _ = loops.scan(jax.checkpoint(advance, prevent_cse=False), (state, state), length=count)
    return jax.tree.map(lambda *pair: jnp.stack(pair), *both)
