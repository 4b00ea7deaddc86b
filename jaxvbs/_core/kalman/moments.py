"""The filtered and the predicted state at every step, also after a diffuse start."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import dot, symmetrize
from .collapse import has_many_sensors
from .diffuse import Start, with_responses, without_unknown
from .filter import Moments, predictions, standardised, update, update_in_turn
from .system import Steps, System


def filtered_and_predicted(system: System) -> tuple[Moments, Moments]:
    """The moments of x[k] given y up to k, and given y before k.

    An entry that still rests on an unknown diffuse start has a mean of NaN, and infinite variance.
    """
    if not system.diffuse:
        return _proper(system)[:2]
    # The means respond to the start δ, along axis 1. The covariances do not.
    filtered, predicted, z = with_responses(_proper, system, ((1, None), (1, None), 1))
    # The standardised errors are z₀ + Z δ, so each step adds -Zᵀ z₀ to δ's score, and Zᵀ Z to its
    # information.
    products = system.loop.map(lambda z: dot(z[1:], z.T), z)
    up_to = jnp.cumsum(products, axis=0)
    before = jnp.concatenate([jnp.zeros_like(up_to[:1]), up_to[:-1]])
    return (
        system.loop.map(_with_start, (filtered, up_to)),
        system.loop.map(_with_start, (predicted, before)),
    )


def _proper(system: System) -> tuple[Moments, Moments, Float[Array, "T ny"]]:
    """Under a proper prior. The standardised innovations come third."""

    def take_in(step: Steps, predicted: Moments) -> tuple[Moments, Moments, Array]:
        if has_many_sensors(system):
            (m, P), (_, z) = update_in_turn(predicted, step)
        else:
            (m, P), innovation = update(predicted, step)
            _, z = standardised(innovation, step.observed)
        return (m, symmetrize(P)), (predicted[0], symmetrize(predicted[1])), z

    return system.map(take_in, predictions(system))


def _with_start(inputs: tuple[Moments, Float[Array, "q q+1"]]) -> Moments:
    """The moments with δ integrated out, from the sums of its score and information so far."""
    (means, P), products = inputs
    start = Start.of(-products[:, 0], products[:, 1:])
    response = means[1:].T
    unknown = dot(response**2, start.undetermined.astype(P.dtype)) > 0
    mean = means[0] + dot(response, start.mean)
    cov = P + symmetrize(dot(response, start.cov, response.T))
    return without_unknown((mean, cov), unknown)
