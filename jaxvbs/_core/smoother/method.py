"""The smoother as the entry points see it: from a model and y to a posterior, and its queries.

`posterior_of` is the way in. It has the model's `Method` learn the noise and then conclude. The
paper's method binds the model and y into a `Problem`, has one of `drivers.py` repeat the sweep,
and leaves the last pass to `conclusion.py`.
"""

import dataclasses
import functools
from typing import Any, ClassVar, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .. import checks
from ..algebra import little_code
from ..model.measurements import rules_of_y
from ..model.model import Model
from ..noise.base import NoiseModel
from ..time_loop import SEQUENTIAL, TimeLoop
from ..tracing.lazy import lazily
from . import queries
from .assembly import assemble, with_patterns_of
from .backend import PLAIN, Backend
from .conclusion import Row, conclude
from .drivers import run_count, run_to_convergence
from .forecast import forecast_of
from .model_parts import SomeModel, in_steps, with_compact_R, with_last_transition
from .posterior import Posterior, StateMoments, States, invalid_unless
from .predictive import Forecast
from .problem import Problem
from .queries import Grid
from .state import Pair
from .timescale import with_timescales


class Settings(eqx.Module):
    """How to iterate. The limits are arrays, so that a new value needs no new compilation.

    Attributes:
        tol: A run has converged when a sweep changes no encoded coordinate by more.
        max_iterations: The most sweeps that a run to convergence may take.
        iterations: A fixed count of plain sweeps, or None to run to convergence.
        loop: How to loop over time.
        backend: What evaluates the sweeps.
    """

    tol: Float[Array, ""]
    max_iterations: Int[Array, ""]
    iterations: int | None = eqx.field(static=True)
    loop: TimeLoop
    backend: Backend[Problem] = PLAIN


class Inputs(NamedTuple):
    """All that a posterior depends on, as one pytree."""

    model: Model
    y: Any  # (T, ny), in the working dtype: a JAX array, or a NumPy one until a program takes it
    settings: Settings


@dataclasses.dataclass(frozen=True)
class Method(Generic[SomeModel]):
    """The paper's way to find a model's noise, and to answer queries on the result.

    A model with another way names an instance of a subclass as its `_method`. The type parameter
    is the kind of model that the subclass serves.
    """

    follows_paper: ClassVar[bool] = True
    """False if `learn` does not sweep the model's noise models, as the paper does."""

    def rules(self, model: SomeModel) -> list[checks.Rule]:
        """Return the rules that the model's values must obey."""
        return list(model._rules())

    def as_stated(self, model: SomeModel) -> Model:
        """Return the model without whatever `noises` takes from y.

        A density of y, such as the evidence, must not depend on y in that way.
        """
        return model

    def noises(self, model: SomeModel, y: Float[Array, "T ny"], loop: TimeLoop) -> Pair[NoiseModel]:
        """Return the noise models to fit y with. Q has T steps here."""
        return Pair(model.Q, model.R)

    def bind(self, model: SomeModel, y: Float[Array, "T ny"], loop: TimeLoop) -> Problem:
        """Join a model to its measurements, in their dtype."""
        discrete = with_last_transition(in_steps(model, y))
        problem = assemble(discrete, y, self.noises(discrete, y, loop), loop)
        return with_patterns_of(problem, discrete, model)

    def learn(self, inputs: Inputs) -> PyTree:
        """Find the noise, and return whatever `conclude` needs: here, the sweeps' `Outcome`."""
        problem = problem_of(inputs)
        settings = inputs.settings
        if settings.iterations is None:
            return run_to_convergence(problem, settings.tol, settings.max_iterations)
        return run_count(problem, settings.iterations)

    def conclude(self, inputs: Inputs, learned: PyTree, last: Row) -> Posterior:
        """Return the posterior, from the result of `learn`.

        `last` is the last row before any padding, from which a forecast or a live filter goes on.
        """
        posterior = conclude(learned, inputs.settings.tol, last)
        return dataclasses.replace(posterior, _parts=inputs.model._parts)

    def forecast(
        self,
        model: SomeModel,
        posterior: Posterior,
        future: dict[str, PyTree],
        dt: Float[Array, "*steps"],
        steps: int,
    ) -> Forecast:
        """Return the states and the measurements of so many steps after the last row.

        `future` holds the model's fields that vary in time, but for those that follow from `dt`.
        """
        ahead = model._with(**future)
        if callable(ahead.A):  # dt may be the function's input, which needs a row for each step
            dt = jnp.broadcast_to(dt, steps)
        if ahead.clock is not None:
            ahead = ahead._with_time_steps(dt)
        return forecast_of(ahead, posterior, dt, steps)

    def states_at(
        self, model: SomeModel, y: Float[Array, "T ny"], posterior: Posterior, grid: Grid
    ) -> States:
        """Return the smoothed states at each time of the grid."""
        return queries.states_at(model, y, posterior, grid)

    def moments(
        self, model: SomeModel, y: Float[Array, "T ny"], posterior: Posterior
    ) -> StateMoments:
        """Return the filtered and the predicted states, and the lag-one covariances."""
        return queries.moments(model, y, posterior)

    def deviations(
        self, model: SomeModel, posterior: Posterior, keys: PRNGKeyArray
    ) -> Float[Array, "samples T nx"]:
        """Return a joint posterior sample of the path, less its mean, for each key."""
        return queries.deviations(model, posterior, keys)


def method_of(model: Model) -> Method[Model]:
    """Return the method that the model names, or else the paper's."""
    return model._method or Method()


def follows_paper(model: Model) -> bool:
    """Whether the model's noise is found by the paper's sweeps."""
    return method_of(model).follows_paper


def as_stated(model: Model) -> Model:
    """Return the model without whatever its method takes from y. See `Method.as_stated`."""
    return method_of(model).as_stated(model)


def bind(
    model: Model,
    y: Float[Array, "T ny"],
    loop: TimeLoop = SEQUENTIAL,
    backend: Backend[Problem] = PLAIN,
) -> Problem:
    """Join a model to its measurements, in their dtype, as its method does."""
    return method_of(model).bind(model, y, loop)._replace(backend=backend)


def problem_of(inputs: Inputs) -> Problem:
    """Return the problem that the sweeps solve, with any Gauss-Markov errors' timescales found."""
    model, y, settings = inputs
    bind_with_settings = functools.partial(bind, loop=settings.loop, backend=settings.backend)
    model = with_timescales(model, y, bind_with_settings)
    return bind_with_settings(with_compact_R(model), y)


def posterior_of(inputs: Inputs, last: Row = -1) -> Posterior:
    """Return the posterior, for inputs whose values have been checked.

    `last` is the last row before any padding.
    """
    method = method_of(inputs.model)
    learned = method.learn(inputs)
    return method.conclude(inputs, learned, last)


def checked_posterior_of(inputs: Inputs) -> Posterior:
    """Return the posterior, for traced inputs. Their faults cannot raise, and go to the status."""
    return checked(inputs, posterior_of(inputs))


def checked(inputs: Inputs, posterior: Posterior) -> Posterior:
    """Return the posterior, as NaN and with `Status.INVALID_INPUT` if the inputs break a rule."""
    if inputs.settings.loop.lazy:
        scalar = jax.ShapeDtypeStruct((), bool)
        is_valid = lazily(_is_valid_in_little_code, scalar, lax.stop_gradient(inputs))
    else:
        is_valid = _is_valid(inputs)
    return invalid_unless(is_valid, posterior)


def _is_valid_in_little_code(inputs: Inputs) -> Bool[Array, ""]:
    with little_code():
        return _is_valid(inputs)


def _is_valid(inputs: Inputs) -> Bool[Array, ""]:
    model, y, _ = inputs
    return checks.all_hold([*method_of(model).rules(model), *rules_of_y(model, y)])
