"""The steps after the last row, under the last noise that was learned, or where it may go."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import block_diagonal, diagonal, dot, fortify, outer, safe_sqrt
from ..kalman.filter import Moments, predict
from ..kalman.nonlinear import Sides
from ..kalman.system import Steps
from ..kalman.turns import wrap
from ..model.model import Model
from ..model.wraps import turns_of
from ..noise.known import Known
from ..noise.posterior import weighed
from ..noise.student_t import StudentT
from .posterior import Posterior
from .predictive import Forecast, Outlook, Predictive, Share
from .problem import cast, nonlinearity_of, plain_system, timescales_of


def future_noise(posterior: Posterior) -> Float[Array, "nw nw"]:
    """The covariance of the last process noise. It is NaN if its tails are too heavy for one."""
    Q, dof = posterior.Q.mean[-1:].sum(axis=0), posterior.Q.tail_dof
    if dof is None:
        return Q
    kept = jnp.where(dof > 2, 1 - 2 / dof, jnp.nan)
    return weighed(Q, kept[None])[0]


def forecast_of(
    model: Model, posterior: Posterior, dt: Float[Array, "*steps"], steps: int
) -> Forecast:
    """Each time axis of the model is the future's: a step is a transition, and then a row of y."""
    elapsed = jnp.cumsum(jnp.broadcast_to(dt, steps))
    process, scale = Outlook.of(posterior.Q, elapsed), posterior.Q.effective[-1]
    nx, dtype = len(model.m0), scale.dtype
    # Heavy tails keep each entry of Q free in a continuous model's discretisation.
    model = cast(model._with(Q=StudentT(Known(scale), 4.0)), dtype)._discrete()
    system = plain_system(model, jnp.zeros((steps, model._sensors), dtype))
    start, hidden = (posterior.mean[-1], posterior.cov[-1]), jnp.zeros((0, 0), dtype)
    if posterior.lasting is not None:
        rates = 1 / timescales_of(model, dtype).ravel()
        system = system.with_gauss_markov_errors(outer(dt, rates) if dt.ndim else dt * rates)
        stds: Any = [error.std for error in posterior.lasting.errors]
        start, hidden = posterior.lasting._last, jnp.diag(jnp.concatenate(stds) ** 2)
    nonlinearity = nonlinearity_of(model, turns_of(model, dtype))
    nothing = jnp.zeros_like(start[1])
    ny = model._sensors
    # Under `Volatility` the covariance follows the size, which the last mean does not.
    timed = process.scale.ndim > 2
    Q = Share.of(*process).cov if timed else future_noise(posterior)
    system = system.with_noise(block_diagonal(Q, hidden), jnp.zeros((ny, ny), dtype))

    def parts_of(scale: Array, doubt: Array) -> Float[Array, "4 n n"]:
        """Four covariances to propagate, none of which is widened by the doubt about the size.

        The first is the whole process noise, and the second leaves out the Gauss-Markov errors.
        The third and the fourth are the second, times the root of `tails` and of `doubt`.
        """
        Q = Share.of(scale, process.tails, 0 * doubt).cov
        weighted = (Q * outer(*[safe_sqrt(safe_sqrt(x))] * 2) for x in (process.tails, doubt))
        parts = (block_diagonal(x, 0 * hidden) for x in (Q, *weighted))
        return jnp.stack([block_diagonal(Q, hidden), *parts])

    parts = (jax.vmap(parts_of) if timed else parts_of)(process.scale, process.doubt)
    parts = jnp.broadcast_to(parts, (steps, *parts.shape[-3:]))

    def advance(carry: tuple[Moments, Array], step: Steps, x: tuple[Sides, Array]) -> tuple:
        moments, covs = carry
        inputs, scales = x
        moved = nonlinearity.transition(step, inputs, nonlinearity.point(moments))
        error = moved.GQGt(moved.Q) - (own := _gain_of(moved))(step.Q)
        moments = predict(moments, moved)
        covs = jax.vmap(lambda P, Q: fortify(dot(moved.A, P, moved.A.T) + own(Q)))(covs, scales)
        covs = covs.at[0].add(error if nonlinearity.sigma_points else 0)
        seen = nonlinearity.measurement(step, inputs, nonlinearity.point(moments))
        mean = dot(seen.C, moments[0]) - seen.y
        if nonlinearity.bends_measurement:  # an angle goes into the range that its sensor gives
            at_mean = nonlinearity.measure(step, inputs, moments[0]) - step.y
            mean = wrap(at_mean + nonlinearity.wrap(mean - at_mean), model.angles)
        measured = jax.vmap(lambda P: dot(seen.C, P, seen.C.T))(covs).at[0].add(seen.R)
        return (moments, covs), (moments, mean, measured)

    first = start, jnp.stack([start[1], *[nothing] * 3])
    (m, P), mean, measured = system.scan(advance, first, (nonlinearity.inputs, parts))[1]
    sensor = Share.of(*Outlook.of(posterior.R, elapsed))
    y = Predictive(mean, _state_share(*measured.swapaxes(0, 1)), sensor)
    return Forecast(nonlinearity.in_range(m)[:, :nx], P[:, :nx, :nx], y)


def _gain_of(moved: Steps) -> Any:
    """From Q to what it adds to the state, without any error of the linearisation."""
    nothing = jnp.zeros_like(moved.Q)

    def added(Q: Array) -> Array:
        return moved.GQGt(nothing.at[: len(Q), : len(Q)].set(Q)) - moved.GQGt(nothing)

    return added


def _state_share(cov: Float[Array, "T ny ny"], *parts: Float[Array, "T ny ny"]) -> Share:
    """A sum of Student-t errors as one, by the rule of Satterthwaite (1946).

    Each step has a weight of its own, and all share the size.
    """
    total, (added, tails, doubt) = diagonal(cov), map(diagonal, parts)
    total = jnp.where(total > 0, total, 1)
    steps = jnp.diff(tails, axis=0, prepend=jnp.zeros_like(tails[:1])) / total[-1:]
    tails = jnp.cumsum(steps**2, axis=0) * (total[-1:] / total) ** 2
    kept = safe_sqrt(1 - 2 * tails)
    # What the last state leaves open grows as the root of Q, so half of it shares Q's doubt.
    doubt *= (1 / jnp.where(added > 0, added, 1) + 1 / total) / 2
    return Share.of(cov * outer(kept, kept), tails, doubt**2)
