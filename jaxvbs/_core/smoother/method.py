"""The paper's iteration, as the entry points see it: the posterior, and the queries on it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import checks, loops
from ..kalman.filter import Moments, predict
from ..kalman.nonlinear import Sides
from ..kalman.states import sample_deviations, smooth_states
from ..model.measurements import no_infinity
from ..model.model import Model
from ..noise.posterior import weighed
from ..time_loop import TimeLoop
from .conclusion import conclude
from .drivers import run_count, run_to_convergence
from .posterior import Posterior, States, invalid_unless
from .problem import bind, cast, fitted_system, nonlinearity_of, plain_system
from .timescale import with_timescales

RELINEARISATIONS = 5
"""For states at new times. They start from a neighbour's point, which is already close."""


class Settings(eqx.Module):
    """How to iterate. The limits are arrays, so that a new value needs no new compilation."""

    tol: Float[Array, ""]
    max_iterations: Int[Array, ""]
    iterations: int | None = eqx.field(static=True)
    loop: TimeLoop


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

    def rules(self, model: Any) -> list[checks.Rule]:
        return list(model._rules())

    def learn(self, inputs: Inputs) -> Any:
        """The sweeps."""
        model, y, settings = inputs
        problem = bind(with_timescales(model, y, settings.loop), y, settings.loop)
        if settings.iterations is None:
            return run_to_convergence(problem, settings.tol, settings.max_iterations)
        return run_count(problem, settings.iterations)

    def conclude(self, inputs: Inputs, learned: Any, last: Any) -> Posterior:
        """The last pass. A live filter can go on from the row `last`."""
        return conclude(learned, inputs.settings.tol, last)

    def forecast(self, model: Any, posterior: Posterior, dt: Array, steps: int) -> States:
        model = cast(model if model.clock is None else model._over(dt), dt.dtype)
        nonlinearity, nothing = nonlinearity_of(model), jnp.zeros((1, model._sensors), dt.dtype)
        step = plain_system(model, nothing).steps._replace(Q=future_noise(posterior))

        def advance(moments: Moments, _: None) -> tuple[Moments, Moments]:
            point = nonlinearity.point(moments)
            moments = predict(moments, nonlinearity.transition(step, nonlinearity.inputs, point))
            return moments, moments

        return States(
            *loops.scan(advance, (posterior.mean[-1], posterior.cov[-1]), length=steps)[1]
        )

    def states_at(self, model: Any, y: Array, posterior: Posterior, grid: Grid) -> States:
        """Each new time takes the noise of the row before it."""
        (latest, is_row, dt), nx = grid, len(model.m0)
        model, y = model._over(dt), jnp.where(is_row[:, None], y[latest], jnp.nan)
        known = jnp.arange(len(posterior.mean))[:, None, None] < latest[-1]

        def smoothed(points: Sides | None, *, for_mean: bool = True) -> Moments:
            Q, R = (noise._weighted(for_mean=for_mean) for noise in (posterior.Q, posterior.R))
            future = jnp.nan_to_num(future_noise(posterior))[None]
            Q = jnp.where(known, jnp.concatenate([Q, future]), future)[latest[:-1]]
            return smooth_states(fitted_system(model, y, Q, R[latest], points))

        def settle(_: int, points: Sides) -> Sides:
            return points._replace(A=points.A._replace(mean=smoothed(points)[0]))

        points = jax.tree.map(lambda leaf: leaf[latest], posterior._points)
        if points is not None and points.A is not None:
            points = loops.fori_loop(RELINEARISATIONS, settle, points)
        mean, cov = smoothed(points)
        if posterior.Q.tail_dof is not None or posterior.R.tail_dof is not None:
            _, cov = smoothed(points, for_mean=False)
        return States(mean[:, :nx], cov[:, :nx, :nx])

    def deviations(self, model: Any, posterior: Posterior, keys: PRNGKeyArray) -> Array:
        """Joint posterior samples of the path, less its mean."""
        # The covariance depends on where y was observed, and not on its values.
        y = jnp.where(posterior.observed, 0, jnp.nan).astype(posterior.mean.dtype)
        Q, R = (noise._weighted(for_mean=False) for noise in (posterior.Q, posterior.R))
        system = fitted_system(model, y, Q, R, posterior._points)
        return sample_deviations(system, keys)[..., : len(model.m0)]


def method_of(model: Model) -> Method:
    return model._method or Method()


def posterior_of(inputs: Inputs, last: Any = -1) -> Posterior:
    """Of values that have been checked."""
    method = method_of(inputs.model)
    return method.conclude(inputs, method.learn(inputs), last)


def checked_posterior_of(inputs: Inputs) -> Posterior:
    """Of traced values, whose faults go to the status."""
    rules = *method_of(inputs.model).rules(inputs.model), no_infinity(inputs.y)
    return invalid_unless(checks.all_hold(rules), posterior_of(inputs))


def future_noise(posterior: Posterior) -> Float[Array, "nw nw"]:
    """The covariance of the last process noise. It is NaN if its tails are too heavy for one."""
    Q, dof = posterior.Q.mean[-1:].sum(axis=0), posterior.Q.tail_dof
    if dof is None:
        return Q
    kept = jnp.where(dof > 2, 1 - 2 / dof, jnp.nan)
    return weighed(Q, kept[None])[0]
