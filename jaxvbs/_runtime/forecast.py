"""The entry point for forecasts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import Clock, Forecast, Model, Posterior, checks
from .._core.model.clock import typical_gap
from .programs import jit
from .queries import as_fitted, check_future, check_no_offset
from .times import as_times, check_unit
from .varying import varying_parts

_forecast = jit(lambda method, steps, *arguments: method.forecast(*arguments, steps), 2)


def forecast(
    model: Model, posterior: Posterior, steps: int, *, times: ArrayLike | None = None, **future: Any
) -> Forecast:
    """The states and the measurements of the next steps, under the last noise that was learned.

    The size of a `Volatility` goes on drifting and jumping, which widens the intervals.

    Args:
        model: The model that was smoothed.
        posterior: Its result, for one series.
        steps: How many.
        times: One for each step, if the model knows of time. By default it goes on at the median
            time between its measurements.
        **future: What varies in time, with one row for each step: the `regressors` of
            `structural`, the `inputs` of `continuous`, or the `A`, `b`, `G`, `C`, `d`, `A_inputs`
            and `C_inputs` of any model. What only the measurement needs may be left out.

    Returns:
        The states after the last row. Its `y` holds the measurements.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> future = vbs.forecast(model, vbs.smooth(model, y), steps=5)
        >>> bool(future.y.std[-1, 0] > future.y.std[0, 0] > future.std[0, 0])
        True
    """
    steps = checks.positive_integer("steps", steps)
    method, model = as_fitted(model, posterior)
    check_future(posterior)
    check_no_offset(posterior.Q)
    if times is not None and model.clock is None:
        if not model._knows_time:
            raise TypeError("This model knows only of steps, so it takes no times.")
        model = model._with(clock=Clock(np.arange(len(posterior.mean), dtype=float)))
    check_unit(model.clock, times)
    dt = _time_steps(model, posterior, steps, times)
    parts, missing = varying_parts(model, future, steps, ahead=True)
    if moving := [name for field, name in missing.items() if model._time_axes[field].shorter]:
        raise ValueError(
            "The model varies in time, so its future is unknown. Give "
            f"{' and '.join(f'{name}=' for name in moving)} with one row for each step."
        )
    for field in missing:  # any value serves the states
        parts[field] = jax.tree.map(lambda x: x[-1:].repeat(steps, 0), getattr(model, field))
    found = _forecast(method, steps, model, _last_step(posterior), parts, dt)
    if posterior.R.offset is not None:
        return Forecast(
            found.mean, found.cov, None, "R has a mean, which is unknown in the future."
        )
    wanted = " and ".join(f"{name}=" for name in missing.values())
    reason = f"The measurement varies in time. To forecast y, give {wanted}."
    return Forecast(found.mean, found.cov, None, reason) if missing else found


def _last_step(posterior: Posterior) -> Posterior:
    """All that the paper's method needs, so that a new length compiles nothing."""
    if posterior._findings is not None or posterior.lasting is not None:
        return posterior
    own, _ = checks.namespace(posterior)
    Q, R = (noise._map_steps(lambda x: x[-1:]) for noise in (own.Q, own.R))
    rows = {name: getattr(own, name)[-1:] for name in ("mean", "cov", "observed", "_residuals")}
    return dataclasses.replace(own, **rows, Q=Q, R=R, _points=None)


def _time_steps(
    model: Model, posterior: Posterior, steps: int, times: Any
) -> Float[Array, "*steps"]:
    dt = model._time_steps(dtype := posterior.mean.dtype)
    if model.clock is None:
        return dt
    checks.enforce([unedited := model._same_motion()])
    if times is None:
        dt = typical_gap(dt, posterior.observed.any(axis=1))
    else:
        (known, times), xp = checks.namespace((model.clock.times, as_times(times)))
        if len(times) != steps:
            raise ValueError(f"times has {len(times)} entries, but steps is {steps}.")
        dt = xp.diff(times, prepend=xp.nanmax(known)[None]).astype(dtype)
        sound = xp.isfinite(dt) & (dt >= 0)
        message = "times must go on in order from the last row's, but times[{}] does not."
        checks.enforce([checks.every(sound, message)])
        dt = xp.where(sound, dt, xp.nan)
    return jnp.where(unedited.holds, dt, jnp.nan)
