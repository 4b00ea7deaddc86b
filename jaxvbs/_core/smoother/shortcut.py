"""The way to run a sweep that uses the zeros and ones of the model."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
from jax import lax

from ..fusion.plan import MOST_ENTRIES
from ..fusion.run import fused
from .problem import Problem

T = TypeVar("T")


def by_structure(f: Callable[[Problem, Any], T], problem: Problem, state: Any) -> T:
    """`f(problem, state)`: entry by entry for a small model, or with a sparse A for a large one.

    Where a pattern turns out not to hold, `f` runs as it is. Derivatives are always those of `f`,
    so they are right in an entry that happens to be zero.
    """
    if (patterns := problem.patterns) is None:
        return f(problem, state)

    def quick(problem: Problem, state: Any) -> T:
        system = problem.system
        if system.P0.size > MOST_ENTRIES:
            return f(problem.with_sparse_A(), state)
        A, _, G, C = system.steps[:4]
        known = [(A, patterns.A), (C, patterns.C), (G, patterns.G), (system.P0, patterns.P0)]
        return fused(lambda: f(problem, state), len(problem.y), known)

    @eqx.filter_custom_jvp
    def run(problem: Problem, state: Any) -> T:
        if problem.patterns_hold is None:
            return quick(problem, state)
        return lax.cond(problem.patterns_hold, quick, f, problem, state)

    run.def_jvp(functools.partial(eqx.filter_jvp, f))
    return run(problem, state)
