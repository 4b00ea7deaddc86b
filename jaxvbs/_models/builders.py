"""The entry points of the ready linear models: `auto`, and the four that name a kind of motion.

Each checks its arguments, and gives every column of y an axis of integrated white noise. The prior
comes from y (`priors.py`), and A and G from the times (`dynamics.py`). By default

    Q = Drifting, with one intensity for each column
    R = StudentT(Drifting)

`auto` leaves the noise to the learned update, which runs in `smooth`. The named models run that
update here, for their nominal Q and R, and `smooth` then runs the paper's iteration within bounds.

What is not traced is computed in NumPy where possible, as that compiles nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import (
    Clock,
    Drifting,
    Lasting,
    LastingError,
    Model,
    NoiseModel,
    Structure,
    StudentT,
    as_lasting,
    as_measurements,
    checks,
    warn_of_rounding,
    working_dtype,
)
from .._core.algebra import median
from .._core.model.gauss_markov import constant_offset_timescale
from .._runtime.index import check_aligned
from .._runtime.sequential import on_mesh_of_inputs
from .._runtime.times import as_times, is_dated, time_steps
from .auto import AutoModel
from .dynamics import transition
from .kinematic import KinematicModel
from .learned.sweeps import DISCOUNTS
from .priors import Opening, nominal_noise, openings, position_matrix, vague_prior

Noise = NoiseModel | ArrayLike | None
"""A ready model's argument Q or R: a noise model, a known covariance, or None for the default."""

Q_DISCOUNT, R_DISCOUNT = DISCOUNTS

AUTO_Q_DIVISOR = 10
"""The nominal Q of `auto`, for each period, is the squared typical change of y over this.

A rough guess will do, as the learned update does not read it. It serves `simulate`, and the paper's
iteration after an edit.
"""

AUTO_R_DIVISOR = 4
"""Likewise for R: the nominal deviation of a measurement is half of the typical change."""


def auto(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    accuracy: ArrayLike | None = None,
    lasting: Lasting = None,
    smoothness: ArrayLike = 1.0,
) -> Model:
    """Build a model from y alone. A trained network sets its noise as `smooth` runs.

    Each column of y gets a position and a velocity, ordered (x, vx, y, vy, …). The columns count
    as one track, so they share their evidence of outliers and manoeuvres. The result does not
    depend on the units or the origin of y. This function works under `jit`, `vmap` and `grad`.

    Args:
        y: The measurements, of shape (T, ny) or (T,). NaN marks a missing value.
        times: The time of each row, in order, as numbers or dates. Dates are counted in seconds.
            Times may be uneven or repeated. The default is the index of y if y is a pandas object
            indexed by dates, and otherwise 0, 1, 2, ….
        accuracy: The standard deviation that the sensor states for each measurement, of shape
            (T,) or (T, ny). Only the ratios matter, because the overall size is learned. NaN
            stands for a typical accuracy.
        lasting: A Gauss-Markov (coloured) measurement error that you know of, given as
            `LastingError(std, timescale)`. A sensor's slow drift cannot be learned from y, so
            without this argument the intervals include only a guess at its size.
        smoothness: A factor on the learned span of time over which y is smoothed: 2 smooths over
            about twice as long. The learned noise does not change, and the intervals are valid
            only at 1.

    Returns:
        A model to pass to `smooth` with the same y.

    Examples:
        >>> y = np.arange(100) + np.random.default_rng(0).normal(size=100)
        >>> position, velocity = vbs.smooth(vbs.auto(y), y).mean[50]
        >>> round(float(position)), round(float(velocity))
        (50, 1)
    """
    errors = tuple(error for error in as_lasting(lasting) if not error._unstated)
    if any(error.std is None for error in errors):
        # This error has a timescale but no size, which only the paper's iteration can learn.
        return _kinematic_model(
            2, y, None, None, times, accuracy, errors, smoothness, learns_damping=True
        )
    return _auto_model(y, times, accuracy, errors, smoothness)


def local_level(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    Q: Noise = None,
    R: Noise = None,
    accuracy: ArrayLike | None = None,
    lasting: Lasting = None,
    smoothness: ArrayLike = 1.0,
) -> Model:
    """Build a model in which each column of y measures its own random walk.

    Args:
        y: The measurements, of shape (T, ny) or (T,). NaN marks a missing value.
        times: The time of each row, as in `auto`.
        Q: The process noise, as in `constant_velocity`.
        R: The measurement noise, as in `constant_velocity`.
        accuracy: The stated accuracy of each measurement, as in `auto`.
        lasting: Gauss-Markov errors in y, as in `Model`. `LastingError()` learns one.
        smoothness: A factor on the span of the smoothing, as in `auto`.

    Returns:
        A model whose prior is taken from y. Its Q is an intensity: a variance per unit of time.

    Examples:
        >>> vbs.local_level([1.0, 3.0, 2.0], times=[0, 1, 5], Q=0.1, R=1.0).G.ravel().tolist()
        [1.0, 2.0]
    """
    return _kinematic_model(1, y, Q, R, times, accuracy, lasting, smoothness)


def constant_velocity(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    Q: Noise = None,
    R: Noise = None,
    accuracy: ArrayLike | None = None,
    lasting: Lasting = None,
    smoothness: ArrayLike = 1.0,
) -> Model:
    """Build a model with a position and a velocity for each column of y.

    The states are ordered (x, vx, y, vy, …).

    Args:
        y: The measurements, of shape (T, ny) or (T,). NaN marks a missing value.
        times: The time of each row, as in `auto`.
        Q: The process noise, as a noise model or a known array. It has the size of the state, and
            q·I is white acceleration of intensity q. The default learns one constant intensity for
            each column, with a lower bound at each step that lets the path follow a level shift.
        R: The measurement noise, as a noise model or a known array. The default drifts, has heavy
            tails, and is bounded so that the signal is not taken for noise.
        accuracy: The stated accuracy of each measurement, as in `auto`.
        lasting: Gauss-Markov errors in y, as in `Model`. `LastingError()` learns one.
        smoothness: A factor on the span of the smoothing, as in `auto`.

    Returns:
        A model whose prior is taken from y. Its Q is an intensity: a variance per unit of time.

    Examples:
        >>> y = np.arange(100) + np.random.default_rng(0).normal(size=100)
        >>> post = vbs.smooth(vbs.constant_velocity(y), y)
        >>> round(float(post.mean[50, 1]), 1)
        1.0
    """
    return _kinematic_model(2, y, Q, R, times, accuracy, lasting, smoothness)


def damped_velocity(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    timescale: ArrayLike | None = None,
    Q: Noise = None,
    R: Noise = None,
    accuracy: ArrayLike | None = None,
    lasting: Lasting = None,
    smoothness: ArrayLike = 1.0,
) -> Model:
    """Build a model like `constant_velocity`, but with a velocity that decays towards zero.

    It suits a quantity that wanders rather than travels.

    Args:
        y: The measurements, of shape (T, ny) or (T,). NaN marks a missing value.
        times: The time of each row, as in `auto`.
        timescale: The time in which the velocity falls by a factor of e: one number, or one for
            each column. By default it is learned from y, which may show no decay at all.
        Q: The process noise, as in `constant_velocity`.
        R: The measurement noise, as in `constant_velocity`.
        accuracy: The stated accuracy of each measurement, as in `auto`.
        lasting: Gauss-Markov errors in y, as in `Model`. `LastingError()` learns one.
        smoothness: A factor on the span of the smoothing, as in `auto`.

    Returns:
        A model whose prior is taken from y. Its Q is an intensity: a variance per unit of time.

    Examples:
        >>> model = vbs.damped_velocity([1.0, 3.0, 2.0], timescale=10, Q=np.eye(2), R=1.0)
        >>> round(float(model.A[1, 1]), 3)
        0.905
    """
    return _kinematic_model(
        2,
        y,
        Q,
        R,
        times,
        accuracy,
        lasting,
        smoothness,
        learns_damping=timescale is None,
        timescale=timescale,
    )


def constant_acceleration(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    Q: Noise = None,
    R: Noise = None,
    accuracy: ArrayLike | None = None,
    lasting: Lasting = None,
    smoothness: ArrayLike = 1.0,
) -> Model:
    """Build a model with a position, a velocity and an acceleration for each column of y.

    Args:
        y: The measurements, of shape (T, ny) or (T,). NaN marks a missing value.
        times: The time of each row, as in `auto`.
        Q: The process noise, as in `constant_velocity`.
        R: The measurement noise, as in `constant_velocity`.
        accuracy: The stated accuracy of each measurement, as in `auto`.
        lasting: Gauss-Markov errors in y, as in `Model`. `LastingError()` learns one.
        smoothness: A factor on the span of the smoothing, as in `auto`.

    Returns:
        A model whose prior is taken from y. Its Q is an intensity: a variance per unit of time.

    Examples:
        >>> vbs.constant_acceleration([1.0, 4.0, 9.0], Q=np.eye(3), R=1.0).A[0].tolist()
        [1.0, 1.0, 0.5]
    """
    return _kinematic_model(3, y, Q, R, times, accuracy, lasting, smoothness)


class _CheckedSeries(NamedTuple):
    """The arguments that all the models here share, checked and as arrays."""

    y: Float[Array, "T ny"]
    clock: Clock | None
    dt: Float[Array, "*K"]
    accuracy: Float[Array, "T ny"] | None
    errors: tuple[LastingError, ...]
    smoothness: Float[Array, ""]


# The two builders below must get y by position, as that is where their decorator looks for a mesh.


@on_mesh_of_inputs
def _auto_model(
    y: ArrayLike,
    times: ArrayLike | None,
    accuracy: ArrayLike | None,
    lasting: Lasting,
    smoothness: ArrayLike,
) -> AutoModel:
    series = _checked_series(y, times, accuracy, lasting, smoothness)
    dtype = series.y.dtype
    opening = openings(series.y, series.dt)
    zeros = np.zeros(series.y.shape[1], dtype)
    # The first error, of size zero, keeps a place for the one that the learned update finds.
    errors = LastingError(zeros, zeros + constant_offset_timescale(dtype)), *series.errors
    arrays = _system_arrays(2, opening, series.dt, errors, damping=None, noise_unit=None)
    Q = _default_Q(2, opening.change**2 / AUTO_Q_DIVISOR, opening.period, Q_DISCOUNT)
    R = _default_R(opening.change**2 / AUTO_R_DIVISOR)
    fields = {
        "accuracy": series.accuracy,
        "smoothness": series.smoothness,
        "order": 2,
        "guarded": (True, True),
        "noise_unit": None,
        "damping": checks.as_array("damping", zeros),
        "built": (checks.as_array("m0", arrays["m0"]), checks.as_array("P0", arrays["P0"])),
    }
    return AutoModel.from_fields(series.clock, fields, **arrays, Q=Q, R=R, lasting=errors)


@on_mesh_of_inputs
def _kinematic_model(
    order: int,
    y: ArrayLike,
    Q: Noise,
    R: Noise,
    times: ArrayLike | None,
    accuracy: ArrayLike | None,
    lasting: Lasting,
    smoothness: ArrayLike,
    *,
    learns_damping: bool = False,
    timescale: ArrayLike | None = None,
) -> KinematicModel:
    """Return a model with `order` states for each column.

    The velocity decays over `timescale`, or with `learns_damping` at the likeliest rate. The
    learned update runs only if a default Q, a default R or that rate is needed.
    """
    series = _checked_series(y, times, accuracy, lasting, smoothness)
    dtype = series.y.dtype
    damping = None if timescale is None else _as_damping(timescale, series.y)
    opening = openings(series.y, series.dt)
    guarded = (Q is None, R is None)
    errors = series.errors
    noise_unit = None

    if learns_damping or any(guarded):
        rates = np.zeros(series.y.shape[1], dtype) if damping is None else damping
        nominal = nominal_noise(
            order, series.y, series.dt, series.accuracy, rates, learns_damping=learns_damping
        )
        if learns_damping:
            damping = checks.as_array("damping", nominal.damping)
        if Q is None:
            if order == 2:
                # The learned update has this motion too, so the timescale that it found applies.
                errors = _with_timescale(errors, nominal.timescale)
            if order == 3 and dtype == np.float32:
                noise_unit = _noise_unit(nominal.intensity, opening.period)
            period = _in_unit(opening.period, noise_unit).astype(dtype)
            Q = _default_Q(order, nominal.intensity, period, discount=1.0)
        if R is None:
            R = _default_R(nominal.variance)

    arrays = _system_arrays(order, opening, series.dt, errors, damping, noise_unit)
    fields = {
        "accuracy": series.accuracy,
        "smoothness": series.smoothness,
        "order": order,
        "guarded": guarded,
        "noise_unit": noise_unit,
        "damping": damping,
    }
    return KinematicModel.from_fields(series.clock, fields, **arrays, Q=Q, R=R, lasting=errors)


def _system_arrays(
    order: int,
    opening: Opening,
    dt: Float[Array, "*K"],
    errors: Sequence[LastingError],
    damping: Float[Array, " ny"] | None,
    noise_unit: Float[Array, ""] | None,
) -> dict[str, ArrayLike]:
    """Return A, G, C, m0 and P0, under the names by which `Model` takes them."""
    axes = len(opening.level)
    dtype = opening.level.dtype
    stated, _ = checks.namespace([error.std for error in errors if error.std is not None])
    lasting_deviation = sum(std.astype(dtype) for std in stated)
    m0, P0 = vague_prior(order, opening, lasting_deviation)
    A, G = transition(order, axes, dt, damping, noise_unit)
    return {"A": A, "G": G, "C": position_matrix(order, axes, dtype), "m0": m0, "P0": P0}


def _with_timescale(
    errors: Sequence[LastingError], timescale: Float[Array, " ny"]
) -> tuple[LastingError, ...]:
    """Return the errors, with this timescale in each of which nothing was stated."""
    return tuple(LastingError(None, timescale) if error._unstated else error for error in errors)


# The default noise.


def _default_Q(
    order: int,
    intensity_in_periods: Float[Array, " ny"],
    period: Float[Array, " ny"],
    discount: float,
) -> Drifting:
    """Return a Q that learns one intensity for each column, which all its states' noises share.

    For each unit of time, the nominal intensity is `intensity_in_periods` / period^(2 order - 1).
    """
    (intensity_in_periods, period), xp = checks.namespace((intensity_in_periods, period))
    with np.errstate(all="ignore"):  # the next check names the cause of an overflow
        # The root is divided, as the whole power of the period would leave the range sooner.
        intensity = (xp.sqrt(intensity_in_periods) / period ** (order - 0.5)) ** 2
    _check_range(intensity)
    axis_of_state = tuple(state // order for state in range(len(period) * order))
    structure = Structure(axis_of_state, scaled=True)
    return Drifting(xp.diag(xp.repeat(intensity, order)), discount, structure=structure)


def _default_R(variances: Float[Array, " ny"]) -> StudentT:
    variances, xp = checks.namespace(variances)
    return StudentT(Drifting(xp.diag(variances), R_DISCOUNT))


def _noise_unit(
    intensity_in_periods: Float[Array, " ny"], period: Float[Array, " ny"]
) -> Float[Array, ""]:
    """Return the time in which to count the intensity of an acceleration's noise.

    That is 1, or the longest period if an intensity for each unit of time would be near underflow.
    The intensity goes as period⁻⁵, and in seconds a month gives 1e-32, near the end of float32.
    """
    (intensity_in_periods, period), xp = checks.namespace((intensity_in_periods, period))
    limits = np.finfo(period.dtype)
    log_intensity = xp.log(intensity_in_periods) - 5 * xp.log(period)
    is_near_underflow = log_intensity < np.log(limits.tiny / limits.eps)
    unit = xp.where(is_near_underflow.any(), period.max(), period.dtype.type(1))
    return checks.as_array("noise_unit", unit)


def _in_unit(period: Float[Array, " ny"], unit: Float[Array, ""] | None) -> Float[Array, " ny"]:
    """Return the periods, counted in this unit of time. None stands for 1."""
    (period, divisor), _ = checks.namespace((period, 1 if unit is None else unit))
    return period / divisor


def _check_range(intensity: Float[Array, " ny"]) -> None:
    """Refuse an intensity that has overflowed or underflowed."""
    limits = jnp.finfo(intensity.dtype)
    values, xp = checks.namespace_without_gradient(intensity)
    is_in_range = xp.all((values > limits.tiny) & (values < limits.max))
    message = (
        f"The process noise for each unit of time is beyond the range of {intensity.dtype}. Give "
        "times in a unit near their step, rescale y, or use float64."
    )
    checks.enforce([checks.Rule(is_in_range, message)])


# The checks of the arguments.


def _checked_series(
    y: ArrayLike,
    times: ArrayLike | None,
    accuracy: ArrayLike | None,
    lasting: Lasting,
    smoothness: ArrayLike,
) -> _CheckedSeries:
    check_aligned(y, accuracy=accuracy)
    y, clock, dt = accept_series(y, times)
    errors = as_lasting(lasting)
    for error in errors:
        error._check_shapes(y.shape[1])
    return _CheckedSeries(
        y=y,
        clock=clock,
        dt=dt,
        accuracy=None if accuracy is None else _as_accuracy(accuracy, y),
        errors=errors,
        smoothness=checks.as_scalar("smoothness", smoothness),
    )


def accept_series(
    y: ArrayLike, times: ArrayLike | None
) -> tuple[Float[Array, "T ny"], Clock | None, Float[Array, "*K"]]:
    """Return y in its working dtype, the times in their full precision, and the steps between them.

    With no times there is no clock, and the step is the scalar 1. It is not broadcast, so that A
    and G need no time axis.
    """
    check_aligned(y, times=times)
    has_dates = is_dated(times, y)
    numeric_times = as_times(times, y)
    measurements = as_measurements(y)
    values, xp = checks.namespace_without_gradient(measurements)
    has_value = ~xp.isnan(values).all(axis=0)
    checks.enforce([checks.every(has_value, "Column {} of y holds no value. Leave it out.")])
    dtype = working_dtype(measurements)
    warn_of_rounding(measurements, dtype)
    steps = 1 if numeric_times is None else time_steps(numeric_times, measurements)
    dt = checks.as_type(steps, dtype)
    measurements = checks.as_type(measurements, dtype)
    clock = None if numeric_times is None else Clock(numeric_times, has_dates)
    return measurements, clock, dt


def _as_accuracy(accuracy: ArrayLike, y: Float[Array, "T ny"]) -> Float[Array, "T ny"]:
    """Return each value's stated accuracy over its column's median, or 1 where either is NaN."""
    stated = checks.as_numbers("accuracy", accuracy)
    if stated.shape not in (y.shape, y.shape[:1], (len(y), 1)):
        raise ValueError(
            f"accuracy must have shape {y.shape[:1]} or {y.shape}, one number for each row or "
            f"value of y, but has {stated.shape}. One number for all says nothing: it is learned."
        )
    values, xp = checks.namespace_without_gradient(stated.reshape(len(y), -1))
    is_valid_row = ~((values <= 0) | xp.isinf(values)).any(axis=1)
    message = "accuracy must be positive and finite, but row {} is not. Write NaN if it is unknown."
    checks.enforce([checks.every(is_valid_row, message)])

    (stated, y), xp = checks.namespace((stated, y))
    deviations = xp.broadcast_to(stated.astype(y.dtype).reshape(len(y), -1), y.shape)
    is_known = ~xp.isnan(deviations) & ~xp.isnan(y)
    deviations = xp.where(is_known, deviations, 1)
    columns = zip(deviations.T, is_known.T, strict=True)
    medians = xp.stack([median(column, is_counted) for column, is_counted in columns])
    relative = deviations / xp.where(medians > 0, medians, 1)[None]
    return checks.as_array("accuracy", xp.where(is_known, relative, 1))


def _as_damping(timescale: ArrayLike, y: Float[Array, "T ny"]) -> Float[Array, " ny"]:
    """Return each column's rate of decay, 1 / timescale."""
    timescale = checks.as_array("timescale", timescale)
    if timescale.shape not in ((), y.shape[1:]):
        raise ValueError(
            f"timescale must be one number, or one for each of the {y.shape[1]} columns, "
            f"but has shape {timescale.shape}."
        )
    checks.enforce([checks.above("timescale", timescale, 0)])
    # A traced timescale cannot be refused here. NaN makes the model invalid instead.
    rate = jnp.where(timescale > 0, 1 / timescale, jnp.nan)
    return jnp.broadcast_to(rate, y.shape[1]).astype(y.dtype)
