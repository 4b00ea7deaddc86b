"""Carrying what was learned to another recording."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._core import Clock, Known, Model, NoiseModel, NoisePosterior, Posterior, StudentT, checks
from .._core.model.measurements import as_measurements, working_dtype
from .._core.noise.blocks import Blocks
from .index import check_index
from .queries import as_fitted
from .times import as_times, check_unit, time_steps
from .varying import varying_parts


def reuse(
    model: Model,
    posterior: Posterior,
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    **parts: Any,
) -> Model:
    """The model with the noise of a posterior as its known noise, ready for another recording.

    Q and R are their means over time. Heavy tails keep their dof, so new outliers are still found,
    and Gauss-Markov errors keep their size and timescale. A ready model takes its prior from the
    new y. That of `auto` becomes the constant-velocity model that is nearest to it.

    Args:
        model: The model that was smoothed.
        posterior: Its result, for one series.
        y: The other recording, of any length.
        times: Its times, in the unit of the model's own.
        **parts: Whatever else varies in time, for the new rows. The names are as in `forecast`.

    Returns:
        A model to pass to `smooth` with this y, or to `Filter`, `simulate` or `save`.

    Examples:
        >>> first, second = np.split(np.random.default_rng(0).normal(0, 2, 330), [300])
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0, R=vbs.Drifting(1.0, discount=1))
        >>> known = vbs.reuse(model, vbs.smooth(model, first), second)
        >>> round(float(vbs.smooth(known, second).R.mean[0, 0, 0]))
        4
    """
    _, model = as_fitted(model, posterior)
    indexed = None if model.clock is None else y
    if model._knows_time:
        check_unit(model.clock, times, indexed)
    if times is None:
        check_index(model, y)
    times = as_times(times, indexed)
    y = as_measurements(y, model._sensors)
    y = y.astype(working_dtype(y, model))
    fields, missing = varying_parts(model, parts, len(y))
    if missing:
        wanted = " and ".join(f"{name}=" for name in missing.values())
        raise ValueError(f"The model varies in time. Give {wanted} for the new recording.")
    seen = posterior.observed.any(axis=1)
    Q, R = (
        _as_known("Q", model.Q, posterior.Q, seen[1:]),
        _as_known("R", model.R, posterior.R, seen),
    )
    model = _at_times(model, times, y)._with(**fields, Q=Q, R=R)._started_from(y)
    checks.enforce(model._rules())
    return model


def _at_times(model: Model, times: Any, y: Array) -> Model:
    if times is None and model.clock is None:
        return model
    if not model._knows_time:
        raise TypeError("This model knows only of steps, so it takes no times.")
    rules = [model._same_motion()]
    if times is None:
        steps, xp = checks.inspectable(model._time_steps(y.dtype))
        rules.append(
            checks.Rule(xp.all(steps == 1), "The model was built with times. Give times=.")
        )
        times = np.arange(len(y), dtype=float)
    checks.enforce(rules)
    dt = jnp.where(checks.all_hold(rules), checks.as_type(time_steps(times, y), y.dtype), jnp.nan)
    dt = jnp.broadcast_to(dt, len(y) - 1) if callable(model.A) else dt  # which may be its input
    dated = model.clock is not None and bool(model.clock.dated)
    return model._over(dt)._with(clock=Clock(times, dated))


def _as_known(
    name: str, noise: NoiseModel, learned: NoisePosterior, seen: Bool[Array, " T"]
) -> NoiseModel:
    if learned.offset is not None:
        raise TypeError(f"{name} has a mean, which is unknown in another recording.")
    if not len(seen):
        raise ValueError("One step says nothing of the process noise.")
    weights = (seen / seen.sum()).astype(learned.mean.dtype)
    mean = jnp.sum(weights[:, None, None] * learned.effective, axis=0)
    dofs = None if learned.tail_dof is None else jnp.broadcast_to(learned.tail_dof, len(mean))

    def known(noise: NoiseModel, first: int) -> NoiseModel:
        own = slice(first, first + noise.shape[-1])
        if isinstance(noise, Blocks):
            starts = (first + part.start for part in noise._slices)
            return Blocks(*map(known, noise.parts, starts))
        if isinstance(noise, StudentT) and dofs is not None:
            return StudentT(known(noise.noise, first), dofs[first], per_sensor=noise.per_sensor)
        return Known(mean[own, own])

    return known(noise, 0)
