"""The steps after the last row, under the last noise that was learned."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import block_diagonal, diagonal, dot, fortify, outer, safe_sqrt
from ..kalman.filter import Moments, predict
from ..kalman.nonlinear import Sides
from ..kalman.system import Steps
from ..model.model import Model
from ..noise.known import Known
from ..noise.posterior import weighed
from ..noise.student_t import StudentT
from .posterior import Posterior
from .predictive import Forecast, Predictive, Share, last_noise, variance_factor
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
    scale, tails, doubt = last_noise(posterior.Q)
    nx, dtype, roots = len(model.m0), scale.dtype, jnp.sqrt(variance_factor(tails))
    Q = scale * outer(roots, roots)
    # Beside Q go its parts, each weighted by the root of its tails' heaviness, or its doubt's.
    parts = [Q, *(Q * outer(*[safe_sqrt(safe_sqrt(x))] * 2) for x in (tails, doubt))]
    # Heavy tails keep each entry of Q free in a continuous model's discretisation.
    model = cast(model._with(Q=StudentT(Known(scale), 4.0)), dtype)._discrete()
    system = plain_system(model, jnp.zeros((steps, model._sensors), dtype))
    start, hidden = (posterior.mean[-1], posterior.cov[-1]), jnp.zeros((0, 0), dtype)
    if posterior.lasting is not None:
        rates = 1 / timescales_of(model, dtype).ravel()
        system = system.with_gauss_markov_errors(outer(dt, rates) if dt.ndim else dt * rates)
        stds: Any = [error.std for error in posterior.lasting.errors]
        start, hidden = posterior.lasting._last, jnp.diag(jnp.concatenate(stds) ** 2)
    nonlinearity, nothing = nonlinearity_of(model), jnp.zeros_like(start[1])
    ny = model._sensors
    system = system.with_noise(
        block_diagonal(future_noise(posterior), hidden), jnp.zeros((ny, ny), dtype)
    )
    scales = jnp.stack([block_diagonal(Q, hidden), *(block_diagonal(x, 0 * hidden) for x in parts)])

    def advance(carry: tuple[Moments, Array], step: Steps, inputs: Sides) -> tuple[tuple, tuple]:
        moments, covs = carry
        moved = nonlinearity.transition(step, inputs, nonlinearity.point(moments))
        error = moved.GQGt(moved.Q) - (own := _gain_of(moved))(step.Q)
        moments = predict(moments, moved)
        covs = jax.vmap(lambda P, Q: fortify(dot(moved.A, P, moved.A.T) + own(Q)))(covs, scales)
        covs = covs.at[0].add(error if nonlinearity.sigma_points else 0)
        seen = nonlinearity.measurement(step, inputs, nonlinearity.point(moments))
        mean = nonlinearity.wrap(dot(seen.C, moments[0]) - seen.y)
        measured = jax.vmap(lambda P: dot(seen.C, P, seen.C.T))(covs).at[0].add(seen.R)
        return (moments, covs), (moments, mean, measured)

    first = start, jnp.stack([start[1], *[nothing] * len(parts)])
    (m, P), mean, measured = system.scan(advance, first, nonlinearity.inputs)[1]
    y = Predictive(mean, _state_share(*measured.swapaxes(0, 1)), Share.of(*last_noise(posterior.R)))
    return Forecast(m[:, :nx], P[:, :nx, :nx], y)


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
