"""Smoothing a few series whose sweeps run side by side, one in each of a CPU's vector lanes."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from .._core.smoother.drivers import outcome_of_count, start_of_count
from .._core.smoother.method import Inputs, checked, method_of, problem_of
from .._core.smoother.posterior import Posterior
from .._core.smoother.problem import Problem
from .._core.smoother.state import State
from .._core.smoother.sweep import next_state
from .backend import last_two_in_lanes

Series = TypeVar("Series")
Result = TypeVar("Result")


def posteriors_in_lanes(
    inputs_of: Callable[[Series], Inputs],
    batch: Series,
    then: Callable[[Series, Posterior], Result],
) -> Result:
    """Return `then(series, checked_posterior_of(inputs_of(series)))` for each series, stacked.

    The series lie along the first axis of every array in `batch`. They run the paper's method for
    a fixed count of sweeps. Only the sweeps share the lanes: what comes before the first sweep and
    after the last takes one series after another.
    """
    first_series = jax.tree.map(lambda leaf: leaf[0], batch)
    count = inputs_of(first_series).settings.iterations
    assert count is not None

    def start(series: Series) -> tuple[Problem, State]:
        return start_of_count(problem_of(inputs_of(series)))

    def finish(swept: tuple[Series, Problem, State]) -> Result:
        series, problem, last_two = swept
        outcome = outcome_of_count(problem, last_two, count)
        inputs = inputs_of(series)
        last_row = -1
        posterior = method_of(inputs.model).conclude(inputs, outcome, last_row)
        return then(series, checked(inputs, posterior))

    problems, states = lax.map(start, batch)
    last_two = last_two_in_lanes(next_state, count, problems, states)
    return lax.map(finish, (batch, problems, last_two))
