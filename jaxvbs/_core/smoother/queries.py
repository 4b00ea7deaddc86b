"""What can be asked of a posterior: states at new times, filtered moments, and sampled paths.

A posterior keeps no Kalman pass. So each query builds the linear system again, under the learned
noise and at the last points of linearisation, and runs the pass that it needs.

Under Student-t noise that takes two systems. One has the weights under which Gaussian noise gives
the posterior's mean, and the other has those under which it gives the posterior's covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..kalman.filter import Moments
from ..kalman.moments import filtered_and_predicted
from ..kalman.nonlinear import Sides
from ..kalman.states import determined_states, lag_one_covariances, sample_deviations
from ..kalman.system import System
from ..model.model import Model, TimeAxis
from ..model.wraps import turns_of
from ..noise.known import Known
from ..time_loop import SEQUENTIAL
from ..tracing import loops
from .assembly import assemble
from .forecast import future_noise
from .model_parts import in_steps, with_last_transition
from .posterior import Posterior, StateMoments, States
from .state import Pair

RELINEARISATIONS = 5
"""Gauss-Newton steps for states at new times. Each starts from a neighbour's point, which is
already close."""


class Grid(NamedTuple):
    """The times of a posterior's rows, with new times among or after them.

    Attributes:
        latest: For each time, the row at or before it.
        is_row: Whether the time is that of the row itself.
        dt: From each time to the next.
    """

    latest: Int[Array, " n"]
    is_row: Bool[Array, " n"]
    dt: Float[Array, " n-1"]


def states_at(model: Model, y: Float[Array, "T ny"], posterior: Posterior, grid: Grid) -> States:
    """Return the smoothed states at each time of the grid.

    A new time is a step with no measurement, which takes the noise and the inputs of the row
    before it. After the last row, the process noise is that of a forecast.
    """
    latest = grid.latest

    def held(leaf: Array, axis: TimeAxis) -> Array:
        if not len(leaf):
            return leaf
        return leaf.take(latest[: len(latest) - axis.shorter], 0, mode="clip")

    model_on_grid = model._with(**model._along_time(held))._with_time_steps(grid.dt)
    y_on_grid = jnp.where(grid.is_row[:, None], y[latest], jnp.nan)
    is_before_last_row = jnp.arange(len(posterior.mean))[:, None, None] < latest[-1]

    def smoothed(points: Sides | None, *, for_mean: bool) -> Moments:
        Q, R = _covariances(posterior, for_mean=for_mean)
        future_Q = jnp.nan_to_num(future_noise(posterior))[None]
        Q_from_each_row = jnp.where(is_before_last_row, jnp.concatenate([Q, future_Q]), future_Q)
        on_grid = Pair(Q_from_each_row[latest[:-1]], R[latest])
        return determined_states(_system_under(on_grid, model_on_grid, y_on_grid, points))

    def relinearise_motion(_: int, points: Sides) -> Sides:
        assert points.A is not None
        mean, _cov = smoothed(points, for_mean=True)
        return points._replace(A=points.A._replace(mean=mean))

    points = jax.tree.map(lambda leaf: leaf[latest], posterior._points)
    if points is not None and points.A is not None:
        points = loops.fori_loop(RELINEARISATIONS, relinearise_motion, points)
    mean, cov = smoothed(points, for_mean=True)
    if _has_heavy_tails(posterior):
        _, cov = smoothed(points, for_mean=False)
    nx = len(model.m0)
    return States(mean[:, :nx], cov[:, :nx, :nx])


def moments(model: Model, y: Float[Array, "T ny"], posterior: Posterior) -> StateMoments:
    """Return the filtered and the predicted states, and Cov(x[k+1], x[k] | y)."""
    nx = len(model.m0)

    def fitted_system(*, for_mean: bool) -> System:
        covariances = _covariances(posterior, for_mean=for_mean)
        mean_of_w = posterior.Q.offset
        if mean_of_w is not None:  # the system has a transition out of the last step too
            mean_of_w = jnp.pad(mean_of_w, [(0, 1), (0, 0)])
        system = _system_under(covariances, model, y, posterior._points)
        return system.with_means(mean_of_w, posterior.R.offset)

    system = fitted_system(for_mean=False)
    (filtered_mean, filtered_cov), (predicted_mean, predicted_cov) = filtered_and_predicted(system)
    if _has_heavy_tails(posterior):
        system_for_mean = fitted_system(for_mean=True)
        (filtered_mean, _), (predicted_mean, _) = filtered_and_predicted(system_for_mean)
    turns = turns_of(model, y.dtype)

    def reported(mean: Float[Array, "T n"], cov: Float[Array, "T n n"]) -> States:
        """Return the model's states, with their headings in range and no Gauss-Markov errors."""
        mean = mean[:, :nx] if turns is None else turns.in_range(mean[:, :nx])
        return States(mean, cov[:, :nx, :nx])

    return StateMoments(
        filtered=reported(filtered_mean, filtered_cov),
        predicted=reported(predicted_mean, predicted_cov),
        lag_one=lag_one_covariances(system)[:, :nx, :nx],
    )


def deviations(
    model: Model, posterior: Posterior, keys: PRNGKeyArray
) -> Float[Array, "samples T nx"]:
    """Return a joint posterior sample of the path, less its mean, for each key."""
    # The covariance depends on where y was observed, and not on its values.
    y = jnp.where(posterior.observed, 0, jnp.nan).astype(posterior.mean.dtype)
    covariances = _covariances(posterior, for_mean=False)
    system = _system_under(covariances, model, y, posterior._points)
    return sample_deviations(system, keys)[..., : len(model.m0)]


def _has_heavy_tails(posterior: Posterior) -> bool:
    return posterior.Q.tail_dof is not None or posterior.R.tail_dof is not None


def _covariances(posterior: Posterior, *, for_mean: bool) -> Pair[Float[Array, "_ d d"]]:
    """Return the Q and R under which Gaussian noise gives the states' mean, or their covariance."""
    return Pair(posterior.Q._weighted(for_mean=for_mean), posterior.R._weighted(for_mean=for_mean))


def _system_under(
    covariances: Pair[Float[Array, "_ d d"]],
    model: Model,
    y: Float[Array, "T ny"],
    points: Sides | None,
) -> System:
    """Return the model's system under exactly these covariances, linearised at these points."""
    known = model._with(Q=Known(covariances.Q), R=Known(covariances.R))
    discrete = with_last_transition(in_steps(known, y))
    problem = assemble(discrete, y, Pair(discrete.Q, discrete.R), SEQUENTIAL)
    return problem.given(problem.nominal_noises()._replace(points=points))
