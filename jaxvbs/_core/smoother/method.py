"""The paper's iteration, as the entry points see it: the posterior, and the queries on it."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import checks
from ..algebra import little_code
from ..kalman.filter import Moments
from ..kalman.moments import filtered_and_predicted
from ..kalman.nonlinear import Sides
from ..kalman.states import determined_states, lag_one_covariances, sample_deviations
from ..kalman.system import System
from ..model.measurements import rules_of_y
from ..model.model import Model
from ..model.wraps import turns_of
from ..time_loop import SEQUENTIAL, TimeLoop
from ..tracing import loops
from ..tracing.lazy import lazily
from .backend import PLAIN, Backend
from .conclusion import conclude
from .drivers import run_count, run_to_convergence
from .forecast import forecast_of, future_noise
from .posterior import Posterior, StateMoments, States, invalid_unless
from .predictive import Forecast
from .problem import (
    Pair,
    Problem,
    assemble,
    fitted_system,
    in_steps,
    with_compact_R,
    with_last_transition,
    with_patterns_of,
)
from .timescale import with_timescales

RELINEARISATIONS = 5
"""For states at new times. They start from a neighbour's point, which is already close."""


class Settings(eqx.Module):
    """How to iterate. The limits are arrays, so that a new value needs no new compilation."""

    tol: Float[Array, ""]
    max_iterations: Int[Array, ""]
    iterations: int | None = eqx.field(static=True)
    loop: TimeLoop
    backend: Backend = PLAIN


class Inputs(NamedTuple):
    model: Model
    y: Any  # of shape (T, ny), in the working dtype
    settings: Settings


class Grid(NamedTuple):
    """The rows of a posterior, with new times among or after them."""

    latest: Int[Array, " n"]  # for each time, the row at or before it
    is_row: Bool[Array, " n"]
    dt: Float[Array, " n-1"]


@dataclasses.dataclass(frozen=True)
class Method:
    """A model with another way to find its noise names a subclass as its `_method`."""

    follows_paper: ClassVar[bool] = True
    """False if `learn` does not sweep the model's noise models, as the paper does."""

    def rules(self, model: Any) -> list[checks.Rule]:
        return list(model._rules())

    def as_stated(self, model: Any) -> Model:
        """The model without whatever `noises` takes from y, which a density of y must not."""
        return model

    def noises(self, model: Any, y: Float[Array, "T ny"], loop: TimeLoop) -> Pair:
        """The noise models to fit y with. Q has T steps here."""
        return Pair(model.Q, model.R)

    def bind(self, model: Any, y: Float[Array, "T ny"], loop: TimeLoop) -> Problem:
        """Join a model to its measurements, in their dtype."""
        discrete = with_last_transition(in_steps(model, y))
        problem = assemble(discrete, y, self.noises(discrete, y, loop), loop)
        return with_patterns_of(problem, discrete, model)

    def learn(self, inputs: Inputs) -> Any:
        """The sweeps."""
        problem, settings = problem_of(inputs), inputs.settings
        if settings.iterations is None:
            return run_to_convergence(problem, settings.tol, settings.max_iterations)
        return run_count(problem, settings.iterations)

    def conclude(self, inputs: Inputs, learned: Any, last: Any) -> Posterior:
        """The last pass. A live filter can go on from the row `last`."""
        posterior = conclude(learned, inputs.settings.tol, last)
        return dataclasses.replace(posterior, _parts=inputs.model._parts)

    def forecast(
        self, model: Any, posterior: Posterior, future: dict, dt: Array, steps: int
    ) -> Forecast:
        """`future` holds the parts that vary in time, but for those that follow from `dt`."""
        model = model._with(**future)
        dt = jnp.broadcast_to(dt, steps) if callable(model.A) else dt  # which may be its input
        return forecast_of(model if model.clock is None else model._over(dt), posterior, dt, steps)

    def states_at(self, model: Any, y: Array, posterior: Posterior, grid: Grid) -> States:
        """Each new time takes the noise and the inputs of the row before it."""
        (latest, is_row, dt), nx = grid, len(model.m0)
        held = model._along_time(
            lambda x, axis: (
                x.take(latest[: len(latest) - axis.shorter], 0, mode="clip") if len(x) else x
            )
        )
        model, y = model._with(**held)._over(dt), jnp.where(is_row[:, None], y[latest], jnp.nan)
        known = jnp.arange(len(posterior.mean))[:, None, None] < latest[-1]

        def smoothed(points: Sides | None, *, for_mean: bool = True) -> Moments:
            Q, R = (noise._weighted(for_mean=for_mean) for noise in (posterior.Q, posterior.R))
            future = jnp.nan_to_num(future_noise(posterior))[None]
            Q = jnp.where(known, jnp.concatenate([Q, future]), future)[latest[:-1]]
            return determined_states(fitted_system(model, y, Q, R[latest], points))

        def settle(_: int, points: Sides) -> Sides:
            return points._replace(A=points.A._replace(mean=smoothed(points)[0]))

        points = jax.tree.map(lambda leaf: leaf[latest], posterior._points)
        if points is not None and points.A is not None:
            points = loops.fori_loop(RELINEARISATIONS, settle, points)
        mean, cov = smoothed(points)
        if posterior.Q.tail_dof is not None or posterior.R.tail_dof is not None:
            _, cov = smoothed(points, for_mean=False)
        return States(mean[:, :nx], cov[:, :nx, :nx])

    def moments(self, model: Any, y: Array, posterior: Posterior) -> StateMoments:
        """Under heavy tails, the means and the covariances each have their own weights."""
        noises, nx = Pair(posterior.Q, posterior.R), len(model.m0)

        def system_for(*, mean: bool) -> System:
            Q, R = (noise._weighted(for_mean=mean) for noise in noises)
            w = None if noises.Q.offset is None else jnp.pad(noises.Q.offset, [(0, 1), (0, 0)])
            return fitted_system(model, y, Q, R, posterior._points).with_means(w, noises.R.offset)

        system = system_for(mean=False)
        means = covs = filtered_and_predicted(system)
        if any(noise.tail_dof is not None for noise in noises):
            means = filtered_and_predicted(system_for(mean=True))
        turns = turns_of(model, y.dtype)

        def states(mean: Array, cov: Array) -> States:
            mean = mean[:, :nx] if turns is None else turns.in_range(mean[:, :nx])
            return States(mean, cov[:, :nx, :nx])

        filtered, predicted = (states(m, P) for (m, _), (_, P) in zip(means, covs, strict=True))
        return StateMoments(filtered, predicted, lag_one_covariances(system)[:, :nx, :nx])

    def deviations(self, model: Any, posterior: Posterior, keys: PRNGKeyArray) -> Array:
        """Joint posterior samples of the path, less its mean."""
        # The covariance depends on where y was observed, and not on its values.
        y = jnp.where(posterior.observed, 0, jnp.nan).astype(posterior.mean.dtype)
        Q, R = (noise._weighted(for_mean=False) for noise in (posterior.Q, posterior.R))
        system = fitted_system(model, y, Q, R, posterior._points)
        return sample_deviations(system, keys)[..., : len(model.m0)]


def method_of(model: Model) -> Method:
    return model._method or Method()


def follows_paper(model: Model) -> bool:
    """Whether the model's noise is found by the paper's sweeps."""
    return method_of(model).follows_paper


def as_stated(model: Model) -> Model:
    """The model without whatever its method takes from y, which a density of y must not."""
    return method_of(model).as_stated(model)


def bind(
    model: Model, y: Float[Array, "T ny"], loop: TimeLoop = SEQUENTIAL, backend: Backend = PLAIN
) -> Problem:
    """Join a model to its measurements, in their dtype, as its method does."""
    return method_of(model).bind(model, y, loop)._replace(backend=backend)


def posterior_of(inputs: Inputs, last: Any = -1) -> Posterior:
    """Of values that have been checked."""
    method = method_of(inputs.model)
    return method.conclude(inputs, method.learn(inputs), last)


def checked_posterior_of(inputs: Inputs) -> Posterior:
    """Of traced values, whose faults go to the status."""
    return checked(inputs, posterior_of(inputs))


def problem_of(inputs: Inputs) -> Problem:
    """The problem that the sweeps solve, with the timescales of any Gauss-Markov errors found."""
    model, y, settings = inputs
    bound = functools.partial(bind, loop=settings.loop, backend=settings.backend)
    return bound(with_compact_R(with_timescales(model, y, bound)), y)


def checked(inputs: Inputs, posterior: Posterior) -> Posterior:
    if not inputs.settings.loop.lazy:
        return invalid_unless(_is_valid(inputs), posterior)
    valid = lazily(
        _is_valid_in_little_code, jax.ShapeDtypeStruct((), bool), lax.stop_gradient(inputs)
    )
    return invalid_unless(valid, posterior)


def _is_valid_in_little_code(inputs: Inputs) -> Bool[Array, ""]:
    with little_code():
        return _is_valid(inputs)


def _is_valid(inputs: Inputs) -> Bool[Array, ""]:
    rules = *method_of(inputs.model).rules(inputs.model), *rules_of_y(inputs.model, inputs.y)
    return checks.all_hold(rules)
