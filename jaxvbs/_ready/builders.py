"""The ready models, which take their priors from the data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._algebra import median
from .._compiler import on_mesh_of_inputs
from .._model.dynamics import transition
from .._model.lasting import Lasting, LastingError, as_lasting
from .._model.measurements import as_measurements, warn_of_rounding, working_dtype
from .._model.model import Model
from .._model.times import Clock, as_times, time_steps
from .._noise.base import NoiseModel
from .._noise.drifting import Drifting
from .._noise.structure import Structure
from .._noise.student_t import StudentT
from .kinematic import KinematicModel
from .priors import choose, examine, noise_unit, openings, prior

Noise = NoiseModel | ArrayLike | None


def auto(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    accuracy: ArrayLike | None = None,
    lasting: Lasting = None,
    smoothness: ArrayLike = 1.0,
) -> Model:
    """The best model that the data support. Print it to read what was chosen, and why.

    Each column of y gets a position and a velocity, ordered (x, vx, y, vy, …), and its own
    damping and lasting error if the data show them. Where they show no noise, they are kept.
    The result depends on neither units nor origin. Works under `jit`, `vmap` and `grad`.

    Args:
        y: Shape (T, ny) or (T,). NaN means missing.
        times: Numbers or dates (which count in seconds), in order. They may be uneven or
            repeated. By default a pandas object's index of dates, or else 0, 1, 2, ….
        accuracy: What the sensor says of each measurement's error, of shape (T,) or (T, ny).
            Only the ratios count, as the overall size is learned. NaN means typical.
        lasting: A slow error that you know of, as `LastingError(std, timescale)`. Drift cannot
            be learned from y, so without this the intervals leave it out.
        smoothness: Smooth over about this many times the span that was learned. The learned
            noise does not change, and the intervals hold only at 1.
    """
    options = times, accuracy, lasting, smoothness
    return _kinematic(2, y, None, None, *options, damps=True, lasts=True)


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
    """A random walk for each column of y. The arguments are those of `constant_velocity`."""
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
        y, times, accuracy, smoothness: As in `auto`.
        Q: Replaces the default, which learns one constant intensity for each column, and lets
            the track leap. It has the size of the state: q·I is white acceleration of intensity q.
        R: Replaces the default, which drifts, has heavy tails, and cannot grow to hide the signal.
        lasting: As in `Model`. `LastingError()` learns one.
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
        timescale: The time in which it falls by a factor e, for all columns or for each.
            By default the likeliest, which may be no decay at all.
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
    """Position, velocity and acceleration. The arguments are those of `constant_velocity`."""
    return _kinematic(3, y, Q, R, times, accuracy, lasting, smoothness)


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
    lasts: bool = False,
    timescale: ArrayLike | None = None,
) -> KinematicModel:
    """With `damps` and `lasts`, the data choose the damping and a lasting error."""
    (y, times, dt), errors = accept_series(y, times), as_lasting(lasting)
    dtype, ny, smoothness = y.dtype, y.shape[1], checks.as_scalar("smoothness", smoothness)
    checks.enforce([checks.above("smoothness", smoothness, 0)])
    for error in errors:
        error._check_shapes(ny)
    accuracy = None if accuracy is None else _as_accuracy(accuracy, y)
    damping = None if timescale is None else _as_damping(timescale, y)

    guarded, findings, unit = (Q is None, R is None), None, None
    if damps or any(guarded):
        found = examine(y, dt, accuracy)
        stated = np.zeros(ny, dtype) if damping is None else damping
        # The survey speaks neither for a given Q, nor for an error that the sweeps learn.
        guided = Q is None and all(error.std is not None for error in errors)
        chosen = functools.partial(choose, order, (damps, lasts, guided), found, stated)
        if order == 3 and Q is None and dtype == np.float32:  # a month is 1e32 s⁵
            unit = checks.as_array("noise_unit", noise_unit(chosen(), found))
        choice, xp = checks.namespace(chosen() if unit is None else chosen(unit))
        damping, findings = choice.damping if damps else damping, choice.findings
        if order == 2 and Q is None:  # the survey has tried this very model
            likeliest = LastingError(timescale=found.survey.timescale * found.opening.period)
            errors = tuple(likeliest if error._unstated else error for error in errors)
        errors = (LastingError(*choice.lasting), *errors) if lasts else errors
        if Q is None:
            _check_range(choice.intensity)
            per_axis = Structure(tuple(i // order for i in range(ny * order)), scaled=True)
            Q = Drifting(xp.diag(xp.repeat(choice.intensity, order)), 1.0, structure=per_axis)
        if R is None:
            R = StudentT(Drifting(xp.diag(choice.variance), discount=0.96))

    stds, _ = checks.namespace([error.std for error in errors if error.std is not None])
    opening = openings(y, dt) if findings is None else found.opening
    start = prior(order, opening, sum(std.astype(dtype) for std in stds))
    A, G = transition(order, ny, dt, damping, unit)
    own = {
        "clock": None if times is None else Clock(times),
        "damping": None if damping is None else checks.as_array("damping", damping),
        "accuracy": accuracy,
        "smoothness": smoothness,
        "findings": jax.tree.map(functools.partial(checks.as_array, "findings"), findings),
        "noise_unit": unit,
        "order": order,
        "guarded": guarded,
    }
    return KinematicModel.of(own, A=A, G=G, Q=Q, R=R, lasting=errors, **start)


def accept_series(y: Any, times: Any) -> tuple[Float[Array, "T ny"], Any, Float[Array, "*K"]]:
    """y in its working dtype, the times in their full precision, and the steps between them."""
    times, y = as_times(times, y), as_measurements(y)
    if not checks.is_traced(y) and (empty := np.isnan(y).all(axis=0)).any():
        raise ValueError(f"Column {empty.argmax()} of y holds no value. Leave it out.")
    dtype = working_dtype(y)
    warn_of_rounding(y, dtype)
    dt = checks.as_type(1 if times is None else time_steps(times, y), dtype)
    return checks.as_type(y, dtype), times, dt


def _as_accuracy(accuracy: Any, y: Float[Array, "T ny"]) -> Float[Array, "T ny"]:
    """In units of each column's median."""
    accuracy = checks.as_numbers("accuracy", accuracy)
    if accuracy.shape not in (y.shape, y.shape[:1], (len(y), 1)):
        raise ValueError(
            f"accuracy must have shape {y.shape[:1]} or {y.shape}, one number for each row or "
            f"value of y, but has {accuracy.shape}. One number for all says nothing: it is learned."
        )
    if not checks.is_traced(accuracy) and (bad := (accuracy <= 0) | np.isinf(accuracy)).any():
        raise ValueError(
            f"accuracy must be positive and finite, but row {np.argwhere(bad)[0, 0]} is not. "
            "Write NaN where it is unknown."
        )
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
