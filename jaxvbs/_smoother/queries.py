"""What follows from a posterior: forecasts, states between the samples, and sampled paths."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _checks as checks
from .._algebra import dot, fortify
from .._kalman.filter import Moments
from .._kalman.states import sample_deviations, smooth_states
from .._kalman.system import Steps, System
from .._noise.known import Known
from .measurements import as_measurements
from .model import Model
from .posterior import Posterior, States
from .ready import KinematicModel, transition, typical_step
from .sweep import bind
from .times import as_times


def forecast(model: Model, posterior: Posterior, steps: int) -> States:
    """The states at the next `steps` steps, under the last process noise that was learned.

    A ready model with times goes on at its median time step; `interpolate` takes any times.
    Any other model must have constant A, b and G.
    """
    steps = checks.positive_integer("steps", steps)
    _check_pair(model, posterior)
    A, b, G = model.A, model.b, model.G
    if isinstance(model, KinematicModel) and model.times is not None:
        times, xp = checks.inspectable(model.times)
        dt = typical_step(jnp.asarray(xp.diff(times), A.dtype))
        A, G = transition(model.order, model.C.shape[-2], dt)
    if A.ndim > 2 or (G is not None and G.ndim > 2) or (b is not None and b.ndim > 1):
        raise ValueError(
            "The model varies in time, so its future is unknown. Extend A, b and G, append rows "
            "of NaN to y, and smooth that."
        )
    last = posterior.mean[-1], posterior.cov[-1]
    step = Steps(A, b, G, model.C, last[0], posterior.observed[-1], _future_noise(posterior))
    return _propagate(last, jax.tree.map(lambda a: a.astype(last[0].dtype), step), steps)


@functools.partial(jax.jit, static_argnums=2)
def _propagate(last: Moments, step: Steps, steps: int) -> States:
    def advance(moments: Moments, _: None) -> tuple[Moments, Moments]:
        m, P = moments
        moments = step.propagate(m), fortify(dot(step.A, P, step.A.T) + step.spread(step.Q))
        return moments, moments

    return States(*lax.scan(advance, last, length=steps)[1])


def _future_noise(posterior: Posterior) -> Float[Array, "nw nw"]:
    Q, dof = posterior.Q.mean, posterior.Q.tail_dof
    if not len(Q):
        raise ValueError("One step says nothing of the process noise. Append rows of NaN to y.")
    return Q[-1] if dof is None else Q[-1] * dof / jnp.maximum(dof - 2, 0)


def interpolate(model: Model, y: ArrayLike, posterior: Posterior, times: ArrayLike) -> States:
    """The states of a ready model at any `times`, between the samples or after the last.

    `times` are on the model's own clock, in any order. They cannot be traced.
    """
    if not isinstance(model, KinematicModel):
        raise TypeError(
            "Only local_level, constant_velocity and constant_acceleration are defined between "
            "steps. For another model, add the steps to it, with rows of NaN in y."
        )
    if checks.is_traced((times, model.times)):
        raise TypeError("interpolate needs concrete times. Close over the model and the times.")
    _check_pair(model, posterior)
    y = as_measurements(y, model.C.shape[-2])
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
    dtype = posterior.mean.dtype
    A, G = transition(model.order, y.shape[1], jnp.asarray(np.diff(merged[order]), dtype))
    Q = jnp.concatenate([posterior.Q._weighted[: len(known) - 1], _future_noise(posterior)[None]])
    finer = eqx.tree_at(lambda m: (m.A, m.G), model, (A, G))
    y = jnp.where(is_sample[:, None], jnp.asarray(y, dtype)[latest], jnp.nan)
    mean, cov = _states(finer, y, Q[latest[:-1]], posterior.R._weighted[latest])
    rows = np.argsort(order)[len(known) :]
    return States(mean[rows], cov[rows])


def sample(
    model: Model, posterior: Posterior, key: PRNGKeyArray, count: int = 1
) -> Float[Array, "count T nx"]:
    """Joint posterior samples of the whole path, with the noise at its learned value."""
    _check_pair(model, posterior)
    keys = jax.random.split(key, checks.positive_integer("count", count))
    return _paths(model, posterior, keys)


@jax.jit
def _paths(model: Model, posterior: Posterior, keys: PRNGKeyArray) -> Array:
    # The spread depends on where y was observed, and not on its values.
    y = jnp.where(posterior.observed, 0, jnp.nan).astype(posterior.mean.dtype)
    system = _system(model, y, posterior.Q._weighted, posterior.R._weighted)
    return posterior.mean[None] + sample_deviations(system, keys)


@jax.jit
def _states(model: Model, y: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    return smooth_states(_system(model, y, Q, R))


def _system(model: Model, y: Array, Q: Array, R: Array) -> System:
    problem = bind(eqx.tree_at(lambda m: (m.Q, m.R), model, (Known(Q), Known(R))), y)
    return problem.given(problem.initial())


def _check_pair(model: Model, posterior: Posterior) -> None:
    if posterior.mean.shape[1:] != model.m0.shape or model.m0.ndim != 1:
        raise ValueError(
            f"The posterior's mean has shape {posterior.mean.shape}, which is not one series of "
            f"this model's {model.A.shape[-1]} states. For a batch, use jax.vmap."
        )
    model._check_shapes(len(posterior.mean))
