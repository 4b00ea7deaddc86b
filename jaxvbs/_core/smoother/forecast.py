"""The states and the measurements after the last row of y.

The states follow the filter's prediction from the last smoothed state:

    m ← A m + b,   P ← A P Aᵀ + G Q Gᵀ

Here Q is the posterior mean at the last transition, widened for any heavy tails. Under `Volatility`
its *size*, a factor on the covariance, goes on drifting and jumping, so Q changes with each step.

The error in a forecast of y is the sum of two `Share`s: the state's error and the sensor's noise.
Two things keep them from being Gaussian. Each has a *heaviness*, which is one over a Student-t's
degrees of freedom:

    τ, the *tails*: under `StudentT`, each step's noise has a weight of its own.
    δ, the *doubt*: a learned size is uncertain, and is the same for all steps.

The state's error sums the process noise of many steps, and is taken as one Student-t by the rule
of Satterthwaite (1946). If independent terms of heaviness τⱼ add cⱼ to a variance V, their sum has

    τ = Σⱼ τⱼ (cⱼ / V)².

To find the cⱼ, parts of the state's covariance are propagated beside P. `_Parts` lists them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import block_diagonal, diagonal, dot, fortify, outer, safe_sqrt
from ..kalman.filter import Moments, predict
from ..kalman.nonlinear import Nonlinearity, Sides
from ..kalman.system import Steps, System
from ..kalman.turns import wrap
from ..model.model import Model
from ..model.wraps import turns_of
from ..noise.known import Known
from ..noise.posterior import divided_by_weights
from ..noise.student_t import StudentT
from .model_parts import cast, nonlinearity_of, plain_system, timescales_of
from .posterior import Posterior
from .predictive import Forecast, Outlook, Predictive, Share


class _Parts(NamedTuple):
    """Four covariances, none of which is widened by the doubt about the size.

    They describe a step's process noise, the state's error, or that error as the sensors see it.
    In the scan they are stacked along an axis, in this order.

    Attributes:
        total: All of it, with the last state's error and the Gauss-Markov errors.
        process: What the model's process noise adds after the last row.
        by_tails: `process`, with the variance of each noise multiplied by the root of its τ.
        by_doubt: `process`, with the variance of each noise multiplied by the root of its δ.
    """

    total: Float[Array, "*T n n"]
    process: Float[Array, "*T n n"]
    by_tails: Float[Array, "*T n n"]
    by_doubt: Float[Array, "*T n n"]


def future_noise(posterior: Posterior) -> Float[Array, "nw nw"]:
    """Return the covariance of the last process noise, or NaN if its tails are too heavy for one.

    A Student-t with the scale matrix Q has the covariance Q / (1 - 2 / ν), for ν above 2.
    """
    Q = posterior.Q.mean[-1:].sum(axis=0)  # zero for a single row, which has no transition
    dof = posterior.Q.tail_dof
    if dof is None:
        return Q
    scale_over_variance = jnp.where(dof > 2, 1 - 2 / dof, jnp.nan)
    return divided_by_weights(Q, scale_over_variance[None])[0]


def forecast_of(
    model: Model, posterior: Posterior, dt: Float[Array, "*steps"], steps: int
) -> Forecast:
    """Return the forecast for so many steps, each of which is a transition and then a row of y.

    Any field of the model that varies in time must hold its future values, one for each step.
    """
    elapsed = jnp.cumsum(jnp.broadcast_to(dt, steps))
    outlook = Outlook.of(posterior.Q, elapsed)  # the future Q's scale matrix, τ and δ
    last_Q = posterior.Q.effective[-1]
    dtype = last_Q.dtype
    # A continuous model's discretisation would fold a `Known` Q into a fixed term. The `StudentT`
    # is only there to keep each entry of Q free, to be set below. Its dof is not read.
    model = cast(model._with(Q=StudentT(Known(last_Q), 4.0)), dtype)._discrete()
    nx = len(model.m0)
    ny = model._sensors

    system = plain_system(model, jnp.zeros((steps, ny), dtype))
    start = posterior.mean[-1], posterior.cov[-1]
    Q_of_errors = jnp.zeros((0, 0), dtype)
    if posterior.lasting is not None:
        # The sensors' Gauss-Markov errors are further states, with noises of their own.
        rates = 1 / timescales_of(model, dtype).ravel()
        system = system.with_gauss_markov_errors(outer(dt, rates) if dt.ndim else dt * rates)
        start = posterior.lasting._last
        stds = [error.std for error in posterior.lasting.errors if error.std is not None]
        Q_of_errors = jnp.diag(jnp.concatenate(stds) ** 2)
    nonlinearity = nonlinearity_of(model, turns_of(model, dtype))

    # Under `Volatility` each step has its own Q. Either Q includes both the tails and the doubt.
    is_volatile = outlook.scale.ndim > 2
    Q = Share.of(*outlook).cov if is_volatile else future_noise(posterior)
    # The sensors' noise is a share of its own, so the system has none.
    system = system.with_noise(block_diagonal(Q, Q_of_errors), jnp.zeros((ny, ny), dtype))

    noise_parts = _noise_parts(outlook, Q_of_errors, steps)
    (m, P), y_mean, measured_parts = _propagate(system, nonlinearity, start, noise_parts)
    sensor_share = Share.of(*Outlook.of(posterior.R, elapsed))
    state_share = _state_share(_Parts(*measured_parts.swapaxes(0, 1)))
    y = Predictive(y_mean, state_share, sensor_share)
    return Forecast(nonlinearity.in_range(m)[:, :nx], P[:, :nx, :nx], y)


def _noise_parts(
    outlook: Outlook, Q_of_errors: Float[Array, "hidden hidden"], steps: int
) -> Float[Array, "steps 4 nw nw"]:
    """Return the `_Parts` of each step's process noise, stacked."""

    def of_step(scale: Float[Array, "d d"], doubt: Float[Array, " d"]) -> Float[Array, "4 nw nw"]:
        Q = Share.of(scale, outlook.tails, 0 * doubt).cov

        def times_root_of(heaviness: Float[Array, " d"]) -> Float[Array, "d d"]:
            on_deviations = safe_sqrt(safe_sqrt(heaviness))
            return Q * outer(on_deviations, on_deviations)

        parts = _Parts(
            total=block_diagonal(Q, Q_of_errors),
            process=block_diagonal(Q, 0 * Q_of_errors),
            by_tails=block_diagonal(times_root_of(outlook.tails), 0 * Q_of_errors),
            by_doubt=block_diagonal(times_root_of(doubt), 0 * Q_of_errors),
        )
        return jnp.stack(list(parts))

    has_time_axis = outlook.scale.ndim > 2
    stacked = (jax.vmap(of_step) if has_time_axis else of_step)(outlook.scale, outlook.doubt)
    return jnp.broadcast_to(stacked, (steps, *stacked.shape[-3:]))


def _propagate(
    system: System,
    nonlinearity: Nonlinearity,
    start: Moments,
    noise_parts: Float[Array, "steps 4 nw nw"],
) -> tuple[Moments, Float[Array, "steps ny"], Float[Array, "steps 4 ny ny"]]:
    """Return the states, the mean of y, and the stacked `_Parts` of the state's error in y.

    Any functions are linearised at each step's prediction, as in the extended filter. With sigma
    points, what the linearisation misses is added to the first part, `total`.
    """

    def advance(
        carry: tuple[Moments, Float[Array, "4 n n"]],
        step: Steps,
        along_time: tuple[Sides, Float[Array, "4 nw nw"]],
    ) -> tuple[tuple[Moments, Array], tuple[Moments, Array, Array]]:
        moments, state_parts = carry
        inputs, parts_of_Q = along_time

        moved = nonlinearity.transition(step, inputs, nonlinearity.point(moments))
        all_added = moved.GQGt(moved.Q)
        added_by = _noise_to_state(moved)
        linearisation_error = all_added - added_by(step.Q)
        moments = predict(moments, moved)

        def predict_part(P: Float[Array, "n n"], Q: Float[Array, "nw nw"]) -> Float[Array, "n n"]:
            return fortify(dot(moved.A, P, moved.A.T) + added_by(Q))

        state_parts = jax.vmap(predict_part)(state_parts, parts_of_Q)
        state_parts = state_parts.at[0].add(linearisation_error if nonlinearity.sigma_points else 0)

        # The step's y is zero, so its `y` holds minus the offsets, and its R only an error of
        # the linearisation.
        measured = nonlinearity.measurement(step, inputs, nonlinearity.point(moments))
        y_mean = dot(measured.C, moments[0]) - measured.y
        if (
            nonlinearity.has_nonlinear_measurement
        ):  # an angle goes into the range that its sensor gives
            at_mean = nonlinearity.measure(step, inputs, moments[0]) - step.y
            y_mean = wrap(at_mean + nonlinearity.wrap(y_mean - at_mean), nonlinearity.angles)
        measured_parts = jax.vmap(lambda P: dot(measured.C, P, measured.C.T))(state_parts)
        measured_parts = measured_parts.at[0].add(measured.R)
        return (moments, state_parts), (moments, y_mean, measured_parts)

    _, last_cov = start
    zeros = jnp.zeros_like(last_cov)
    first_parts = _Parts(total=last_cov, process=zeros, by_tails=zeros, by_doubt=zeros)
    first = start, jnp.stack(list(first_parts))
    return system.scan(advance, first, (nonlinearity.inputs, noise_parts))[1]


def _noise_to_state(moved: Steps) -> Callable[[Float[Array, "nw nw"]], Float[Array, "n n"]]:
    """Return the map from Q to G Q Gᵀ for a linearised step, without the linearisation's error.

    That error may be further entries of the step's Q, which are left at zero here. Or it may be
    the fixed term of a `Diffusion`, which is subtracted.
    """
    zeros = jnp.zeros_like(moved.Q)

    def added_by(Q: Float[Array, "nw nw"]) -> Float[Array, "n n"]:
        padded = zeros.at[: len(Q), : len(Q)].set(Q)
        return moved.GQGt(padded) - moved.GQGt(zeros)

    return added_by


def _state_share(parts: _Parts) -> Share:
    """Return the state's error in each forecast of y as one Student-t, from its parts.

    Each step's noise has a weight of its own, so the tails add up by Satterthwaite's rule. If the
    model is constant, the noise of j steps ago adds the same cⱼ to every forecast. So cⱼ √τ is the
    j-th increment of `by_tails`. For a model that varies in time, that is an approximation.

    All steps share one size, so its doubt does not average out. It is the process noise's δ, times
    the square of the fraction of V that scales with the size. The future noise's c = Σⱼ cⱼ
    counts in full. The rest, V - c, is mainly the last state's error, whose variance is taken to
    grow as the root of Q. So half of that counts, and the fraction is

        (c + (V - c) / 2) / V = c (1 / c + 1 / V) / 2.
    """
    total, process, by_tails, by_doubt = map(diagonal, parts)
    V = jnp.where(total > 0, total, 1)

    # The increments are squared in units of the last variance, so that they stay in range.
    increments = jnp.diff(by_tails, axis=0, prepend=jnp.zeros_like(by_tails[:1])) / V[-1:]
    tails = jnp.cumsum(increments**2, axis=0) * (V[-1:] / V) ** 2
    scale_over_std = safe_sqrt(1 - 2 * tails)

    c = jnp.where(process > 0, process, 1)
    root_of_doubt = by_doubt * ((1 / c + 1 / V) / 2)
    scale = parts.total * outer(scale_over_std, scale_over_std)
    return Share.of(scale, tails, root_of_doubt**2)
