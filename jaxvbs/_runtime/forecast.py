"""`forecast`: check its arguments, and gather the future's time steps and time-varying parts.

The prediction itself is the `forecast` of the model's `Method`, in the core.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import Clock, Forecast, Method, Model, Posterior, checks
from .._core.model.clock import typical_gap
from .programs import jit
from .queries import as_fitted, check_future, check_no_offset
from .times import as_time_array, check_unit
from .varying import as_keywords, varying_parts


def forecast(
    model: Model,
    posterior: Posterior,
    steps: int,
    *,
    times: ArrayLike | None = None,
    **future: PyTree[ArrayLike],
) -> Forecast:
    """Forecast the states and the measurements, under the noise that was learned at the last step.

    With `Volatility`, the size of the noise goes on drifting and jumping in the future, which
    widens the intervals.

    Args:
        model: The model that was smoothed.
        posterior: The result of `smooth`, for one series.
        steps: The number of steps to forecast.
        times: The time of each future step, for a model that is defined at any time, such as
            `constant_velocity`. By default each step takes the median time between measurements.
        **future: The future values of the parts of the model that vary in time, with one row for
            each step. These are the `regressors` of `structural`, the `inputs` of `continuous`, or
            the `A`, `b`, `G`, `C`, `d`, `A_inputs` and `C_inputs` of any model. If you leave out a
            part that only the measurements need, only the states are forecast.

    Returns:
        The forecast of the states after the last row of y. Its attribute `y` holds the forecast
        of the measurements.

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
        # It was built without times, so its rows were at 0, 1, 2 and so on.
        model = model._with(clock=Clock(np.arange(len(posterior.mean), dtype=float)))
    check_unit(model.clock, times)
    dt = _future_time_steps(model, posterior, steps, times)
    fields, missing = varying_parts(model, future, steps, ahead=True)
    fields |= _stand_ins(model, missing, steps)

    result = _forecast(method, steps, model, _last_step(posterior), fields, dt)

    if posterior.R.offset is not None:
        why_no_y = "R has a mean, which is unknown in the future."
    elif missing:
        wanted = as_keywords(missing.values())
        why_no_y = f"The measurement varies in time. To forecast y, give {wanted}."
    else:
        return result
    return Forecast(result.mean, result.cov, None, why_no_y)


@functools.partial(jit, static=2)
def _forecast(
    method: Method,
    steps: int,
    model: Model,
    posterior: Posterior,
    fields: dict[str, PyTree[Array]],
    dt: Float[Array, "*steps"],
) -> Forecast:
    return method.forecast(model, posterior, fields, dt, steps)


def _stand_ins(model: Model, missing: dict[str, str], steps: int) -> dict[str, PyTree[Array]]:
    """Return future values for the time-varying fields that the user has left out.

    `missing` gives the argument for each such field. One that belongs to the transitions cannot be
    left out. The states do not depend on the others, so their last row serves.
    """
    needed = [argument for field, argument in missing.items() if model._time_axes[field].shorter]
    if needed:
        raise ValueError(
            "The model varies in time, so its future is unknown. Give "
            f"{as_keywords(needed)} with one row for each step."
        )

    def last_row_repeated(leaf: Array) -> Array:
        return leaf[-1:].repeat(steps, 0)

    return {field: jax.tree.map(last_row_repeated, getattr(model, field)) for field in missing}


def _last_step(posterior: Posterior) -> Posterior:
    """Return the posterior of the last step alone, so that a new length compiles nothing.

    That is all that the paper's method needs. A posterior from another method, or with
    Gauss-Markov errors, is returned whole.
    """
    if posterior._findings is not None or posterior.lasting is not None:
        return posterior

    def last_row(array: Array) -> Array:
        return array[-1:]

    posterior, _ = checks.namespace(posterior)  # a slice in NumPy compiles nothing either
    return dataclasses.replace(
        posterior,
        Q=posterior.Q._map_steps(last_row),
        R=posterior.R._map_steps(last_row),
        mean=last_row(posterior.mean),
        cov=last_row(posterior.cov),
        observed=last_row(posterior.observed),
        _residuals=last_row(posterior._residuals),
        _points=None,
    )


def _future_time_steps(
    model: Model, posterior: Posterior, steps: int, times: ArrayLike | None
) -> Float[Array, "*steps"]:
    """Return the time that each future step takes, or one time for all.

    The motion of an edited model is unknown at other times. If such a model is traced, so that
    this cannot raise, the result is NaN.
    """
    dtype = posterior.mean.dtype
    past_dt = model._time_steps(dtype)
    if model.clock is None:
        return past_dt
    is_unedited = model._same_motion()
    checks.enforce([is_unedited])
    if times is None:
        dt = typical_gap(past_dt, posterior.observed.any(axis=1))
    else:
        dt = _steps_to(times, model.clock, steps, dtype)
    return jnp.where(is_unedited.holds, dt, jnp.nan)


def _steps_to(
    times: ArrayLike, clock: Clock, steps: int, dtype: np.dtype
) -> Float[Array, " steps"]:
    """Return the steps from the clock's last time through these. A bad traced one is NaN."""
    (past_times, future_times), xp = checks.namespace((clock.times, as_time_array(times)))
    if len(future_times) != steps:
        raise ValueError(f"times has {len(future_times)} entries, but steps is {steps}.")
    last_time = xp.nanmax(past_times)  # rows of padding may have NaN for a time
    dt = xp.diff(future_times, prepend=last_time[None]).astype(dtype)
    is_in_order = xp.isfinite(dt) & (dt >= 0)
    message = "times must go on in order from the last row's, but times[{}] does not."
    checks.enforce([checks.every(is_in_order, message)])
    return xp.where(is_in_order, dt, xp.nan)
