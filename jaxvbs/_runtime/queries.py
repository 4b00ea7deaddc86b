"""What follows from a posterior: states between the samples, and sampled paths."""

import functools
from typing import Any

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
    """The states of a ready or continuous model at any times, between the rows or after them.

    Args:
        model: The model that was smoothed.
        y: Its measurements.
        posterior: Its result.
        times: On the model's own clock, in any order. They cannot be traced.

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
    (method, model), dtype = as_fitted(model, posterior), posterior.mean.dtype
    check_no_offset(posterior.Q, posterior.R)
    checks.enforce([unedited := model._same_motion(), checks.Rule(model.b is None, EDITED)])
    y = _smoothed_measurements(y, posterior)
    known = np.arange(len(y)) if model.clock is None else np.asarray(model.clock.times)
    known, wanted = known[~np.isnan(known)], np.asarray(as_times(times), float)
    if not (np.isfinite(wanted) & (wanted >= known[0])).all():
        raise ValueError(f"times must be finite, and not before the first sample's, {known[0]}.")
    if (wanted > known[-1]).any():
        check_future(posterior)
        varying = {name for name, _, shorter in model._lengths() if shorter}
        if varying - {"Q", *model._motion(jnp.ones(()))}:
            raise ValueError("After the last row the model's inputs are unknown. Use forecast.")

    merged = np.concatenate([known, wanted])
    order = np.argsort(merged, kind="stable")
    is_row, clock = order < len(known), Clock(merged[order])
    dt = checks.namespace(unedited.holds)[1].where(unedited.holds, clock.steps(dtype), np.nan)
    grid = Grid(np.cumsum(is_row) - 1, is_row, dt)  # type: ignore[arg-type]
    states = _states_at(method, model._with(clock=clock), y.astype(dtype), posterior, grid)
    return jax.tree.map(lambda leaf: leaf[np.argsort(order)[len(known) :]], states)


def moments(model: Model, y: ArrayLike, posterior: Posterior) -> StateMoments:
    """The filtered and predicted states, and the lag-one covariance, as EM needs them.

    They are those under the noise that was learned from all of y, and for a nonlinear model under
    the smoother's linearisation. For estimates that have seen only the past, use `Filter`. It works
    under `jit`, `vmap` and `grad`.

    Args:
        model: The model that was smoothed. Any but that of `auto`.
        y: Its measurements.
        posterior: Its result, for one series.

    Returns:
        The moments. Until y determines a diffuse state, its filtered and predicted mean is NaN,
        and its variance is infinite.

    Examples:
        >>> model, y = vbs.Model(A=1, C=1, m0=0, P0=1, Q=1, R=1), np.array([2.0, 1.0, 0.0])
        >>> result = vbs.moments(model, y, vbs.smooth(model, y))
        >>> round(float(result.filtered.mean[0, 0]), 3), result.lag_one.shape
        (1.0, (2, 1, 1))
    """
    method, model = as_fitted(model, posterior)
    y = _smoothed_measurements(y, posterior).astype(posterior.mean.dtype)
    return _moments(method, model, y, posterior)


def _smoothed_measurements(y: ArrayLike, posterior: Posterior) -> Float[Array, "T ny"]:
    y = as_measurements(y, posterior.observed.shape[-1])
    if len(y) != len(posterior.mean):
        raise ValueError(f"y has {len(y)} rows, but the posterior has {len(posterior.mean)}.")
    return y


def sample(
    model: Model, posterior: Posterior, key: PRNGKeyArray, count: int = 1
) -> Float[Array, "count T nx"]:
    """Joint posterior samples of the whole path, with the noise at its learned value.

    Args:
        model: The model that was smoothed.
        posterior: Its result, for one series.
        key: A JAX random key.
        count: How many paths.

    Returns:
        The paths of the state.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> vbs.sample(model, vbs.smooth(model, y), jax.random.key(0), count=8).shape
        (8, 100, 1)
    """
    keys = jax.random.split(key, checks.positive_integer("count", count))
    return posterior.mean[None] + _deviations(*as_fitted(model, posterior), posterior, keys)


@functools.partial(stored, static=1)
def _states_at(method: Method, *arguments: Any) -> States:
    return method.states_at(*arguments)


_moments = jit(lambda method, *arguments: method.moments(*arguments), 1)
_deviations = jit(lambda method, *arguments: method.deviations(*arguments), 1)


def as_fitted(model: Model, posterior: Posterior) -> tuple[Method, Model]:
    """The method that gave the posterior, and the model with its errors as they were learned."""
    if posterior.mean.shape[1:] != model.m0.shape or model.m0.ndim != 1:
        raise ValueError(
            f"The posterior's mean has shape {posterior.mean.shape}, which is not one series of "
            f"this model's {model.m0.shape[-1]} states. For a batch, use jax.vmap."
        )
    errors = posterior.lasting.errors if posterior.lasting else ()
    if len(model.lasting) != len(errors):
        raise ValueError("The posterior is not of this model: their Gauss-Markov errors differ.")
    if posterior._findings is not None and follows_paper(model):
        raise ValueError("The posterior is not of this model, but of one from auto.")
    model._check_shapes(len(posterior.mean))
    method = Method() if posterior._findings is None else method_of(model)
    return method, model._with(lasting=errors) if errors else model


def check_no_offset(*noises: NoisePosterior) -> None:
    if any(noise.offset is not None for noise in noises):
        raise TypeError(
            "The noise has a mean, which is unknown at other times. Add those times as steps of "
            "the model, with rows of NaN in y, and smooth that."
        )


def check_future(posterior: Posterior) -> None:
    if posterior._findings is None and not len(posterior.Q.mean):
        raise ValueError("One step says nothing of the process noise. Append rows of NaN to y.")
    if (dof := posterior.Q.tail_dof) is not None:
        message = (
            "A Student-t Q with a dof of 2 or less has no variance, so the future has no "
            "covariance. Use a dof above 2, or let it be learned."
        )
        checks.enforce([checks.Rule(~(checks.inspectable(dof)[0] <= 2).any(), message)])
