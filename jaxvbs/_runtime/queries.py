"""`interpolate`, `moments` and `sample`: what follows from a posterior, under its learned noise.

Each checks that the model, y and the posterior belong together, and then compiles a query of the
`Method` that gave the posterior. `forecast`, `reuse` and the live filter share those checks.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core import (
    Clock,
    Grid,
    Method,
    Model,
    NoisePosterior,
    Posterior,
    States,
    as_measurements,
    checks,
    follows_paper,
)
from .._core.model.model import EDITED
from .._core.smoother.method import method_of
from .._core.smoother.posterior import StateMoments
from .programs import jit, stored
from .times import as_times, check_unit


def interpolate(model: Model, y: ArrayLike, posterior: Posterior, times: ArrayLike) -> States:
    """Return the smoothed states at any times, between the rows of y or after them.

    The model must be defined between its steps, so it must come from `continuous`, from `auto`, or
    from a ready model such as `constant_velocity`.

    Args:
        model: The model that was smoothed.
        y: The measurements that were smoothed.
        posterior: The result of `smooth` for that model and those measurements.
        times: The times at which you want the states, on the same scale as the model's own times.
            They may be in any order, but cannot precede the first row, and cannot be traced.

    Returns:
        The states, in the order of `times`.

    Examples:
        >>> y = np.arange(100) + np.random.default_rng(0).normal(size=100)
        >>> model = vbs.auto(y)
        >>> between = vbs.interpolate(model, y, vbs.smooth(model, y), times=[49.9, 50.1])
        >>> np.round(between.mean[:, 0]).tolist()
        [50.0, 50.0]
    """
    if not model._knows_time:
        raise TypeError(
            "Only continuous, auto and the ready models, such as constant_velocity, are defined "
            "between steps. For another model, add the steps to it, with rows of NaN in y."
        )
    if checks.is_traced((times, model.clock)):
        raise TypeError("interpolate needs concrete times. Close over the model and the times.")
    check_unit(model.clock, times)
    method, model = as_fitted(model, posterior)
    check_no_offset(posterior.Q, posterior.R)
    is_unedited = model._same_motion()
    checks.enforce([is_unedited, checks.Rule(model.b is None, EDITED)])
    y = _as_smoothed_measurements(y, posterior)
    row_times = np.arange(len(y)) if model.clock is None else np.asarray(model.clock.times)
    row_times = row_times[~np.isnan(row_times)]  # rows of padding may have NaN for a time
    new_times = np.asarray(as_times(times), float)
    _check_new_times(model, posterior, new_times, row_times)

    # The new times become rows with no measurement, and the merged series is smoothed once more.
    all_times = np.concatenate([row_times, new_times])
    order = np.argsort(all_times, kind="stable")
    is_row = order < len(row_times)
    latest_row = np.cumsum(is_row) - 1
    clock = Clock(all_times[order])
    dtype = posterior.mean.dtype
    _, xp = checks.namespace(is_unedited.holds)
    dt = xp.where(is_unedited.holds, clock.steps(dtype), np.nan)  # a traced edit cannot raise
    grid = Grid(latest_row, is_row, dt)  # type: ignore[arg-type]
    states = _states_at(method, model._with(clock=clock), y.astype(dtype), posterior, grid)

    places_of_new_times = np.argsort(order)[len(row_times) :]
    return jax.tree.map(lambda leaf: leaf[places_of_new_times], states)


def _check_new_times(
    model: Model,
    posterior: Posterior,
    new_times: Float[np.ndarray, " n"],
    row_times: Float[np.ndarray, " T"],
) -> None:
    """Refuse times before the first row, and after the last if the motion there is unknown."""
    first_time = row_times[0]
    if not (np.isfinite(new_times) & (new_times >= first_time)).all():
        raise ValueError(f"times must be finite, and not before the first sample's, {first_time}.")
    if (new_times > row_times[-1]).any():
        check_future(posterior)
        varying_in_transitions = {field for field, _, shorter in model._lengths() if shorter}
        # Q keeps its last value, and the fields of the motion follow from the time steps.
        known_in_future = {"Q", *model._motion(jnp.ones(()))}
        if varying_in_transitions - known_in_future:
            raise ValueError("After the last row the model's inputs are unknown. Use forecast.")


@functools.partial(stored, static=1)
def _states_at(
    method: Method, model: Model, y: Float[Array, "T ny"], posterior: Posterior, grid: Grid
) -> States:
    return method.states_at(model, y, posterior, grid)


def moments(model: Model, y: ArrayLike, posterior: Posterior) -> StateMoments:
    """Return the filtered and predicted states, and the lag-one covariances, as EM needs them.

    These moments use the noise that was learned from all of y and, for a nonlinear model, the
    smoother's linearisation. For estimates that have seen only the past, use `Filter`. This
    function works under `jit`, `vmap` and `grad`.

    Args:
        model: The model that was smoothed. It cannot be a model from `auto`.
        y: The measurements that were smoothed.
        posterior: The result of `smooth`, for one series.

    Returns:
        The moments. Until y determines a diffuse state, the filtered and predicted means of that
        state are NaN, and its variances are infinite.

    Examples:
        >>> model, y = vbs.Model(A=1, C=1, m0=0, P0=1, Q=1, R=1), np.array([2.0, 1.0, 0.0])
        >>> result = vbs.moments(model, y, vbs.smooth(model, y))
        >>> round(float(result.filtered.mean[0, 0]), 3), result.lag_one.shape
        (1.0, (2, 1, 1))
    """
    method, model = as_fitted(model, posterior)
    y = _as_smoothed_measurements(y, posterior).astype(posterior.mean.dtype)
    return _moments(method, model, y, posterior)


@functools.partial(jit, static=1)
def _moments(
    method: Method, model: Model, y: Float[Array, "T ny"], posterior: Posterior
) -> StateMoments:
    return method.moments(model, y, posterior)


def sample(
    model: Model, posterior: Posterior, key: PRNGKeyArray, count: int = 1
) -> Float[Array, "count T nx"]:
    """Draw whole paths of the state from the joint posterior, with the noise at its learned value.

    Args:
        model: The model that was smoothed.
        posterior: The result of `smooth`, for one series.
        key: A JAX random key.
        count: The number of paths to draw.

    Returns:
        The paths of the state, of shape (count, T, nx).

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> vbs.sample(model, vbs.smooth(model, y), jax.random.key(0), count=8).shape
        (8, 100, 1)
    """
    keys = jax.random.split(key, checks.positive_integer("count", count))
    method, model = as_fitted(model, posterior)
    return posterior.mean[None] + _deviations(method, model, posterior, keys)


@functools.partial(jit, static=1)
def _deviations(
    method: Method, model: Model, posterior: Posterior, keys: PRNGKeyArray
) -> Float[Array, "count T nx"]:
    return method.deviations(model, posterior, keys)


def as_fitted(model: Model, posterior: Posterior) -> tuple[Method, Model]:
    """Return the method that gave the posterior, and the model with its learned lasting errors.

    It raises if the posterior cannot be that of one series under this model.
    """
    if posterior.mean.shape[1:] != model.m0.shape or model.m0.ndim != 1:
        raise ValueError(
            f"The posterior's mean has shape {posterior.mean.shape}, which is not one series of "
            f"this model's {model.m0.shape[-1]} states. For a batch, use jax.vmap."
        )
    errors = () if posterior.lasting is None else posterior.lasting.errors
    if len(model.lasting) != len(errors):
        raise ValueError("The posterior is not of this model: their Gauss-Markov errors differ.")
    is_from_sweeps = posterior._findings is None  # only another method than the paper's has any
    if not is_from_sweeps and follows_paper(model):
        raise ValueError("The posterior is not of this model, but of one from auto.")
    model._check_shapes(len(posterior.mean))
    method = Method() if is_from_sweeps else method_of(model)
    fitted_model = model._with(lasting=errors) if errors else model
    return method, fitted_model


def _as_smoothed_measurements(y: ArrayLike, posterior: Posterior) -> Float[Array, "T ny"]:
    """Return y with the shape (T, ny), which must be that of the y that was smoothed."""
    y = as_measurements(y, posterior.observed.shape[-1])
    if len(y) != len(posterior.mean):
        raise ValueError(f"y has {len(y)} rows, but the posterior has {len(posterior.mean)}.")
    return y


def check_no_offset(*noises: NoisePosterior) -> None:
    """Refuse a noise that has a mean, which is known only at the steps that were smoothed."""
    if any(noise.offset is not None for noise in noises):
        raise TypeError(
            "The noise has a mean, which is unknown at other times. Add those times as steps of "
            "the model, with rows of NaN in y, and smooth that."
        )


def check_future(posterior: Posterior) -> None:
    """Refuse a posterior that gives no covariance for the process noise after its last row."""
    if posterior._findings is None and len(posterior.Q.mean) == 0:
        raise ValueError("One step says nothing of the process noise. Append rows of NaN to y.")
    if posterior.Q.tail_dof is not None:
        dof, _ = checks.namespace_without_gradient(posterior.Q.tail_dof)
        has_variance = ~(dof <= 2).any()  # NaN, as from a run that failed, passes
        message = (
            "A Student-t Q with a dof of 2 or less has no variance, so the future has no "
            "covariance. Use a dof above 2, or let it be learned."
        )
        checks.enforce([checks.Rule(has_variance, message)])
