"""The filtered and the predicted state at every step, also after a diffuse start.

Under a proper prior these are the Kalman filter's. After a diffuse start, each mean is m + X δ,
where δ is the unknown start and X the mean's response to it (see `diffuse.py`). Under the posterior
of δ, given the measurements so far, the state has

    the mean m + X E[δ],    and the covariance P + X Cov(δ) Xᵀ.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import dot, symmetrize
from .collapse import has_many_sensors
from .diffuse import DiffuseStart, mark_undetermined, with_responses
from .filter import Moments, predictions, standardised, update, update_in_turn
from .system import Steps, System


def filtered_and_predicted(system: System) -> tuple[Moments, Moments]:
    """Return the moments of x[k] given y up to k, and given y before k.

    An entry that still rests on an unknown diffuse start has a mean of NaN, and infinite variance.
    """
    if not system.diffuse:
        filtered, predicted, _ = _filter_under_proper_prior(system)
        return filtered, predicted
    # The means and the innovations respond to δ, along axis 1. The covariances do not.
    axes = (1, None), (1, None), 1
    filtered, predicted, z = with_responses(_filter_under_proper_prior, system, axes)
    # The standardised innovations are z₀ + Z δ, so each step adds -Zᵀ z₀ to δ's score, and Zᵀ Z to
    # its information. Both are columns of Zᵀ [z₀, Z].
    products = system.loop.map(lambda step_z: dot(step_z[1:], step_z.T), z)
    sums_up_to = jnp.cumsum(products, axis=0)
    sums_before = jnp.concatenate([jnp.zeros_like(sums_up_to[:1]), sums_up_to[:-1]])
    return (
        system.loop.map(_integrate_start, (filtered, sums_up_to)),
        system.loop.map(_integrate_start, (predicted, sums_before)),
    )


def _filter_under_proper_prior(system: System) -> tuple[Moments, Moments, Float[Array, "T ny"]]:
    """Return the filtered moments, the predicted ones, and the standardised innovations."""

    def measure(step: Steps, predicted: Moments) -> tuple[Moments, Moments, Float[Array, " ny"]]:
        if has_many_sensors(system):
            filtered, (_, z) = update_in_turn(predicted, step)
        else:
            filtered, innovation = update(predicted, step)
            _, z = standardised(innovation, step.observed)
        return _symmetrized(filtered), _symmetrized(predicted), z

    return system.map(measure, predictions(system))


def _symmetrized(moments: Moments) -> Moments:
    m, P = moments
    return m, symmetrize(P)


def _integrate_start(inputs: tuple[Moments, Float[Array, "q q+1"]]) -> Moments:
    """Return one step's moments, with δ integrated out.

    The inputs are the moments, whose mean has its responses in the rows below it, and the sum of
    Zᵀ [z₀, Z] over the steps so far.
    """
    (mean_and_responses, P), sums = inputs
    start = DiffuseStart.from_likelihood(-sums[:, 0], sums[:, 1:])
    X = mean_and_responses[1:].T
    is_undetermined = dot(X**2, start.is_undetermined.astype(P.dtype)) > 0
    mean = mean_and_responses[0] + dot(X, start.mean)
    cov = P + symmetrize(dot(X, start.cov, X.T))
    return mark_undetermined((mean, cov), is_undetermined)
