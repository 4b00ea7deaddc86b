"""What follows from a posterior: forecasts, states between the samples, and sampled paths."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _checks as checks
from .. import _loops as loops
from .._fit import learned
from .._fit.posterior import Posterior, States
from .._fit.problem import cast, curves_of, fitted_system, plain_system
from .._kalman.curves import Sides
from .._kalman.filter import Moments, predict
from .._kalman.states import sample_deviations, smooth_states
from .._model.measurements import as_measurements
from .._model.model import Model
from .._model.times import Clock, as_times, typical_gap
from .._programs import stored
from .._ready.auto import AutoModel
from .._ready.timed import TimedModel

SETTLING = 5
"""How often `interpolate` linearises nonlinear dynamics anew."""


def forecast(model: Model, posterior: Posterior, steps: int) -> States:
    """The states at the next `steps` steps, under the last process noise that was learned.

    A ready model with times goes on at the median time between its measurements; `interpolate`
    takes any times. Any other model must have constant A, b and G, and no `A_inputs`.
    """
    steps = checks.positive_integer("steps", steps)
    check_pair(model, posterior)
    if posterior._findings is not None:
        return _learned_future(model, posterior, steps)
    dtype, timed = posterior.mean.dtype, isinstance(model, TimedModel) and model.clock is not None
    if isinstance(model, TimedModel) and timed:
        checks.enforce([unedited := model._same_motion()])
        dt = typical_gap(model._time_steps(dtype), posterior.observed.any(axis=1))
        model = model._over(jnp.where(unedited.holds, dt, jnp.nan))
    ranks = (model.A, 2), (model.G, 2), (model.b, 1)
    varies = any(getattr(part, "ndim", 0) > rank for part, rank in ranks)
    if varies or (model.A_inputs is not None and not timed):
        raise ValueError(
            "The model varies in time, so its future is unknown. Extend A, b, G and A_inputs, "
            "append rows of NaN to y, and smooth that."
        )
    last = posterior.mean[-1], posterior.cov[-1]
    return _propagate(cast(model, dtype), last, _future_noise(posterior), steps)


@functools.partial(jax.jit, static_argnums=2)
def _learned_future(model: AutoModel, posterior: Posterior, steps: int) -> States:
    rows, dt = len(posterior.mean), model._time_steps(posterior.mean.dtype)
    step = dt if model.clock is None else typical_gap(dt, posterior.observed.any(axis=1))
    dt = jnp.append(jnp.broadcast_to(dt, rows - 1), jnp.full(steps, step))
    index = jnp.arange(rows + steps)
    mean, cov = learned.states_at(model, posterior, jnp.minimum(index, rows - 1), index < rows, dt)
    return States(mean[rows:], cov[rows:])


@functools.partial(jax.jit, static_argnums=3)
def _propagate(model: Model, last: Moments, Q: Float[Array, "nw nw"], steps: int) -> States:
    curves = curves_of(model)
    step = plain_system(model, jnp.zeros((1, model._sensors), Q.dtype)).steps._replace(Q=Q)

    def advance(moments: Moments, _: None) -> tuple[Moments, Moments]:
        moments = predict(moments, curves.transition(step, curves.inputs, curves.point(moments)))
        return moments, moments

    return States(*loops.scan(advance, last, length=steps)[1])


def _future_noise(posterior: Posterior) -> Float[Array, "nw nw"]:
    Q, dof = posterior.Q.mean, posterior.Q.tail_dof
    if not len(Q):
        raise ValueError("One step says nothing of the process noise. Append rows of NaN to y.")
    if dof is None:
        return Q[-1]
    value, _ = checks.inspectable(dof)
    message = (
        "A Student-t Q with a dof of 2 or less has no variance, so the future has no covariance. "
        "Use a dof above 2, or let it be learned."
    )
    checks.enforce([checks.Rule(~(value <= 2), message)])
    return Q[-1] * jnp.where(dof > 2, dof / (dof - 2), jnp.nan)


def interpolate(model: Model, y: ArrayLike, posterior: Posterior, times: ArrayLike) -> States:
    """The states of a ready model at any `times`, between the samples or after the last.

    `times` are on the model's own clock, in any order. They cannot be traced.
    """
    if not isinstance(model, TimedModel):
        raise TypeError(
            "Only auto and the ready models, such as constant_velocity, are defined between "
            "steps. For another model, add the steps to it, with rows of NaN in y."
        )
    if checks.is_traced((times, model.clock)):
        raise TypeError("interpolate needs concrete times. Close over the model and the times.")
    check_pair(model, posterior)
    checks.enforce([unedited := model._same_motion(), model._same_at_all_steps()])
    y = as_measurements(y, model._sensors)
    if len(y) != len(posterior.mean):
        raise ValueError(f"y has {len(y)} rows, but the posterior has {len(posterior.mean)}.")
    known = np.arange(len(y)) if model.times is None else np.asarray(model.times)
    known, wanted = known[~np.isnan(known)], np.asarray(as_times(times), float)
    if not (np.isfinite(wanted) & (wanted >= known[0])).all():
        raise ValueError(f"times must be finite, and not before the first sample's, {known[0]}.")

    merged = np.concatenate([known, wanted])
    order = np.argsort(merged, kind="stable")
    is_sample = order < len(known)
    latest = np.cumsum(is_sample) - 1  # the sample at or before each merged time
    dtype, clock = posterior.mean.dtype, Clock(merged[order])
    rows, nx = np.argsort(order)[len(known) :], len(model.m0)
    if posterior._findings is not None:
        mean, cov = _learned_states(model, posterior, latest, is_sample, clock.steps(dtype))
        return States(mean[rows], cov[rows])
    finer = model._over(jnp.where(unedited.holds, clock.steps(dtype), jnp.nan))._with(clock=clock)
    future = _future_noise(posterior) if (wanted > known[-1]).any() else 0 * model.P0
    Q = jnp.concatenate([posterior.Q._weighted[: len(known) - 1], future[None]])
    y = jnp.where(is_sample[:, None], jnp.asarray(y, dtype)[latest], jnp.nan)
    R = posterior.R._weighted[latest]
    points = jax.tree.map(lambda leaf: leaf[latest], posterior._points)
    mean, cov = _states(as_fitted(finer, posterior), y, Q[latest[:-1]], R, points)
    return States(mean[rows, :nx], cov[rows, :nx, :nx])


def sample(
    model: Model, posterior: Posterior, key: PRNGKeyArray, count: int = 1
) -> Float[Array, "count T nx"]:
    """Joint posterior samples of the whole path, with the noise at its learned value."""
    check_pair(model, posterior)
    keys = jax.random.split(key, checks.positive_integer("count", count))
    return _paths(as_fitted(model, posterior), posterior, keys)


@jax.jit
def _paths(model: Model, posterior: Posterior, keys: PRNGKeyArray) -> Array:
    if posterior._findings is not None and isinstance(model, AutoModel):
        return posterior.mean[None] + learned.deviations(model, posterior, keys)
    # The spread depends on where y was observed, and not on its values.
    y = jnp.where(posterior.observed, 0, jnp.nan).astype(posterior.mean.dtype)
    system = fitted_system(
        model, y, posterior.Q._weighted, posterior.R._weighted, posterior._points
    )
    return posterior.mean[None] + sample_deviations(system, keys)[..., : len(model.m0)]


_learned_states = stored(learned.states_at)


@stored
def _states(model: Model, y: Array, Q: Array, R: Array, points: Sides | None) -> Moments:
    def settle(step: int, points: Sides) -> Sides:
        mean, _ = smooth_states(fitted_system(model, y, Q, R, points))
        return points._replace(A=points.A._replace(mean=mean))

    if points is not None and points.A is not None:  # the new times have borrowed theirs
        points = loops.fori_loop(SETTLING, settle, points)
    return smooth_states(fitted_system(model, y, Q, R, points))


def as_fitted(model: Model, posterior: Posterior) -> Model:
    """The model with its lasting errors at their learned values."""
    if posterior.lasting is None:
        return model
    return eqx.tree_at(lambda m: m.lasting, model, posterior.lasting.errors)


def check_pair(model: Model, posterior: Posterior) -> None:
    if posterior.mean.shape[1:] != model.m0.shape or model.m0.ndim != 1:
        raise ValueError(
            f"The posterior's mean has shape {posterior.mean.shape}, which is not one series of "
            f"this model's {model.m0.shape[-1]} states. For a batch, use jax.vmap."
        )
    if len(model.lasting) != len(posterior.lasting.errors if posterior.lasting else ()):
        raise ValueError("The posterior is not of this model: their lasting errors differ.")
    if posterior._findings is not None and not isinstance(model, AutoModel):
        raise ValueError("The posterior is not of this model, but of one from auto.")
    model._check_shapes(len(posterior.mean))
