"""The ready models, which take their priors from the data."""

from typing import Any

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
from .._core.model.gauss_markov import forever
from .._runtime.index import check_aligned
from .._runtime.sequential import on_mesh_of_inputs
from .._runtime.times import as_times, is_dated, time_steps
from .auto import AutoModel
from .dynamics import transition
from .kinematic import KinematicModel
from .learned.sweeps import DISCOUNTS
from .priors import Opening, nominal, openings, prior

Noise = NoiseModel | ArrayLike | None


def auto(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    accuracy: ArrayLike | None = None,
    lasting: Lasting = None,
    smoothness: ArrayLike = 1.0,
) -> Model:
    """The model for y when you have none. A trained network sets its noise as `smooth` runs.

    Each column of y gets a position and a velocity, ordered (x, vx, y, vy, …). The columns count
    as one track, and share what they show of outliers and manoeuvres. The result depends on
    neither units nor origin. Works under `jit`, `vmap` and `grad`.

    Args:
        y: Shape (T, ny) or (T,). NaN means missing.
        times: Numbers or dates (which count in seconds), in order. They may be uneven or
            repeated. By default a pandas object's index of dates, or else 0, 1, 2, ….
        accuracy: What the sensor says of each measurement's error, of shape (T,) or (T, ny).
            Only the ratios count, as the overall size is learned. NaN means typical.
        lasting: A Gauss-Markov error that you know of, as `LastingError(std, timescale)`. Slow
            drift cannot be learned from y, so without this the intervals hold only a guess at it.
        smoothness: Smooth over about this many times the span that was learned. The learned
            noise does not change, and the intervals hold only at 1.

    Returns:
        A model to pass to `smooth` with this y.

    Examples:
        >>> y = np.arange(100) + np.random.default_rng(0).normal(size=100)
        >>> position, velocity = vbs.smooth(vbs.auto(y), y).mean[50]
        >>> round(float(position)), round(float(velocity))
        (50, 1)
    """
    errors = tuple(error for error in as_lasting(lasting) if not error._unstated)
    if any(error.std is None for error in errors):  # only the paper's iteration can learn that
        return _kinematic(2, y, None, None, times, accuracy, errors, smoothness, damps=True)
    return _auto(y, times, accuracy, errors, smoothness)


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
    """A random walk for each column of y.

    Args:
        y: Shape (T, ny) or (T,). NaN means missing.
        times: As in `auto`.
        Q: As in `constant_velocity`.
        R: As in `constant_velocity`.
        accuracy: As in `auto`.
        lasting: As in `Model`. `LastingError()` learns one.
        smoothness: As in `auto`.

    Returns:
        A model whose prior comes from y. Its Q is an intensity: variance for each unit of time.

    Examples:
        >>> vbs.local_level([1.0, 3.0, 2.0], times=[0, 1, 5], Q=0.1, R=1.0).G.ravel().tolist()
        [1.0, 2.0]
    """
    return _kinematic(1, y, Q, R, times, accuracy, lasting, smoothness)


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
    """A position and a velocity for each column of y, ordered (x, vx, y, vy, …).

    Args:
        y: Shape (T, ny) or (T,). NaN means missing.
        times: As in `auto`.
        Q: Replaces the default, which learns one constant intensity for each column, above a floor
            that allows level shifts. It has the size of the state: q·I is white acceleration of
            intensity q.
        R: Replaces the default, which drifts, has heavy tails, and is bounded to guard the signal.
        accuracy: As in `auto`.
        lasting: As in `Model`. `LastingError()` learns one.
        smoothness: As in `auto`.

    Returns:
        A model whose prior comes from y. Its Q is an intensity: variance for each unit of time.

    Examples:
        >>> y = np.arange(100) + np.random.default_rng(0).normal(size=100)
        >>> post = vbs.smooth(vbs.constant_velocity(y), y)
        >>> round(float(post.mean[50, 1]), 1)
        1.0
    """
    return _kinematic(2, y, Q, R, times, accuracy, lasting, smoothness)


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
    """`constant_velocity`, but the velocity decays, as for what wanders rather than travels.

    Args:
        y: Shape (T, ny) or (T,). NaN means missing.
        times: As in `auto`.
        timescale: The time in which the velocity falls by a factor e, for all columns or for each.
            By default it is learned, and may be no decay at all.
        Q: As in `constant_velocity`.
        R: As in `constant_velocity`.
        accuracy: As in `auto`.
        lasting: As in `Model`. `LastingError()` learns one.
        smoothness: As in `auto`.

    Returns:
        A model whose prior comes from y. Its Q is an intensity: variance for each unit of time.

    Examples:
        >>> model = vbs.damped_velocity([1.0, 3.0, 2.0], timescale=10, Q=np.eye(2), R=1.0)
        >>> round(float(model.A[1, 1]), 3)
        0.905
    """
    options = times, accuracy, lasting, smoothness
    return _kinematic(2, y, Q, R, *options, damps=timescale is None, timescale=timescale)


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
    """A position, a velocity and an acceleration for each column of y.

    Args:
        y: Shape (T, ny) or (T,). NaN means missing.
        times: As in `auto`.
        Q: As in `constant_velocity`.
        R: As in `constant_velocity`.
        accuracy: As in `auto`.
        lasting: As in `Model`. `LastingError()` learns one.
        smoothness: As in `auto`.

    Returns:
        A model whose prior comes from y. Its Q is an intensity: variance for each unit of time.

    Examples:
        >>> vbs.constant_acceleration([1.0, 4.0, 9.0], Q=np.eye(3), R=1.0).A[0].tolist()
        [1.0, 1.0, 0.5]
    """
    return _kinematic(3, y, Q, R, times, accuracy, lasting, smoothness)


@on_mesh_of_inputs
def _auto(y: Any, times: Any, accuracy: Any, errors: Lasting, smoothness: ArrayLike) -> AutoModel:
    y, clock, dt, errors, own = _accept(y, times, accuracy, errors, smoothness)
    opening, zeros = openings(y, dt), np.zeros(y.shape[1], y.dtype)
    # The first error keeps a place for the one that the learned update finds.
    errors = LastingError(zeros, zeros + forever(y.dtype)), *errors
    parts = _parts(2, opening, dt, errors, None, None)
    Q = _default_Q(2, opening.step**2 / 10, opening.period, DISCOUNTS[0])
    own |= {"order": 2, "guarded": (True, True), "noise_unit": None}
    own["damping"] = checks.as_array("damping", zeros)
    own["built"] = tuple(checks.as_array(name, parts[name]) for name in ("m0", "P0"))
    return AutoModel.of(clock, own, **parts, Q=Q, R=_default_R(opening.step**2 / 4))


@on_mesh_of_inputs
def _kinematic(
    order: int,
    y: Any,
    Q: Noise,
    R: Noise,
    times: Any,
    accuracy: Any,
    lasting: Lasting,
    smoothness: ArrayLike,
    *,
    damps: bool = False,
    timescale: ArrayLike | None = None,
) -> KinematicModel:
    """With `damps`, the data choose the damping."""
    y, clock, dt, errors, own = _accept(y, times, accuracy, lasting, smoothness)
    damping = None if timescale is None else _as_damping(timescale, y)
    opening, guarded, unit = openings(y, dt), (Q is None, R is None), None
    if damps or any(guarded):
        stated = np.zeros(y.shape[1], y.dtype) if damping is None else damping
        found = nominal(order, y, dt, own["accuracy"], stated, damps=damps)
        damping = checks.as_array("damping", found.damping) if damps else damping
        if order == 2 and Q is None:  # the learned update's own model is this one, with the error
            errors = tuple(
                LastingError(None, found.timescale) if e._unstated else e for e in errors
            )
        if order == 3 and Q is None and y.dtype == np.float32:  # a month is 1e32 s⁵
            unit = _noise_unit(found.intensity, opening.period)
        if Q is None:
            period, units = checks.namespace((opening.period, 1 if unit is None else unit))[0]
            Q = _default_Q(order, found.intensity, (period / units).astype(y.dtype), 1.0)
        R = _default_R(found.variance) if R is None else R
    own |= {"order": order, "guarded": guarded, "noise_unit": unit, "damping": damping}
    return KinematicModel.of(
        clock, own, **_parts(order, opening, dt, errors, damping, unit), Q=Q, R=R
    )


def _accept(
    y: Any, times: Any, accuracy: Any, lasting: Lasting, smoothness: ArrayLike
) -> tuple[Array, Any, Array, tuple[LastingError, ...], dict[str, Any]]:
    """y, the clock, its steps, the Gauss-Markov errors, and the fields for the rest."""
    check_aligned(y, accuracy=accuracy)
    (y, clock, dt), errors = accept_series(y, times), as_lasting(lasting)
    for error in errors:
        error._check_shapes(y.shape[1])
    own = {
        "accuracy": None if accuracy is None else _as_accuracy(accuracy, y),
        "smoothness": checks.as_scalar("smoothness", smoothness),
    }
    return y, clock, dt, errors, own


def _parts(
    order: int, opening: Opening, dt: Array, errors: Any, damping: Array | None, unit: Any
) -> dict[str, Any]:
    """The arguments of `Model`, but for Q and R."""
    stds, _ = checks.namespace([error.std for error in errors if error.std is not None])
    start = prior(order, opening, sum(std.astype(opening.step.dtype) for std in stds))
    A, G = transition(order, len(opening.step), dt, damping, unit)
    return {"A": A, "G": G, "lasting": errors, **start}


def _default_Q(order: int, per_period: Array, period: Array, discount: float) -> Drifting:
    (per_period, period), xp = checks.namespace((per_period, period))
    with np.errstate(all="ignore"):
        intensity = (xp.sqrt(per_period) / period ** (order - 0.5)) ** 2
    _check_range(intensity)
    per_axis = Structure(tuple(i // order for i in range(len(period) * order)), scaled=True)
    return Drifting(xp.diag(xp.repeat(intensity, order)), discount, structure=per_axis)


def _default_R(variances: Float[Array, " ny"]) -> StudentT:
    variances, xp = checks.namespace(variances)
    return StudentT(Drifting(xp.diag(variances), DISCOUNTS[1]))


def _noise_unit(per_period: Float[Array, " ny"], period: Float[Array, " ny"]) -> Float[Array, ""]:
    """The unit of time, or the typical step if an intensity for each unit is near underflow."""
    (per_period, period), xp = checks.namespace((per_period, period))
    limits = np.finfo(period.dtype)
    near = xp.log(per_period) - 5 * xp.log(period) < np.log(limits.tiny / limits.eps)
    return checks.as_array("noise_unit", xp.where(near.any(), period.max(), period.dtype.type(1)))


def accept_series(
    y: Any, times: Any
) -> tuple[Float[Array, "T ny"], Clock | None, Float[Array, "*K"]]:
    """y in its working dtype, the times in their full precision, and the steps between them."""
    check_aligned(y, times=times)
    dated = is_dated(times, y)
    times, y = as_times(times, y), as_measurements(y)
    values, xp = checks.inspectable(y)
    filled = ~xp.isnan(values).all(axis=0)
    checks.enforce([checks.every(filled, "Column {} of y holds no value. Leave it out.")])
    dtype = working_dtype(y)
    warn_of_rounding(y, dtype)
    dt = checks.as_type(1 if times is None else time_steps(times, y), dtype)
    return checks.as_type(y, dtype), None if times is None else Clock(times, dated), dt


def _as_accuracy(accuracy: Any, y: Float[Array, "T ny"]) -> Float[Array, "T ny"]:
    """In units of each column's median."""
    accuracy = checks.as_numbers("accuracy", accuracy)
    if accuracy.shape not in (y.shape, y.shape[:1], (len(y), 1)):
        raise ValueError(
            f"accuracy must have shape {y.shape[:1]} or {y.shape}, one number for each row or "
            f"value of y, but has {accuracy.shape}. One number for all says nothing: it is learned."
        )
    stated, xp = checks.inspectable(accuracy.reshape(len(y), -1))
    message = "accuracy must be positive and finite, but row {} is not. Write NaN if it is unknown."
    checks.enforce([checks.every(~((stated <= 0) | xp.isinf(stated)).any(axis=1), message)])
    (accuracy, y), xp = checks.namespace((accuracy, y))
    accuracy = xp.broadcast_to(accuracy.astype(y.dtype).reshape(len(y), -1), y.shape)
    known = ~xp.isnan(accuracy) & ~xp.isnan(y)
    accuracy = xp.where(known, accuracy, 1)
    typical = xp.stack([median(*own) for own in zip(accuracy.T, known.T, strict=True)])
    relative = accuracy / xp.where(typical > 0, typical, 1)[None]
    return checks.as_array("accuracy", xp.where(known, relative, 1))


def _as_damping(timescale: ArrayLike, y: Float[Array, "T ny"]) -> Float[Array, " ny"]:
    timescale = checks.as_array("timescale", timescale)
    if timescale.shape not in ((), y.shape[1:]):
        raise ValueError(
            f"timescale must be one number, or one for each of the {y.shape[1]} columns, "
            f"but has shape {timescale.shape}."
        )
    checks.enforce([checks.above("timescale", timescale, 0)])
    return jnp.broadcast_to(jnp.where(timescale > 0, 1 / timescale, jnp.nan), y.shape[1]).astype(
        y.dtype
    )


def _check_range(intensity: Float[Array, " ny"]) -> None:
    limits = jnp.finfo(intensity.dtype)
    value, xp = checks.inspectable(intensity)
    fits = xp.all((value > limits.tiny) & (value < limits.max))
    message = (
        f"The process noise for each unit of time is beyond the range of {intensity.dtype}. Give "
        "times in a unit near their step, rescale y, or use float64."
    )
    checks.enforce([checks.Rule(fits, message)])
