"""The step of Fisher scoring in the place of EM's, for a full covariance that drifts.

In a direction of which y reveals the fraction f, and with a prior of the weight ε, a sweep covers
only f + ε of the way. That holds for an error that is smooth in time. The window damps the others.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algebra import diagonal, dot, inverse_once, times
from ..time_loop import TimeLoop
from . import coordinates
from .window import window

LEAST_PACE = 0.01
"""Added to ε. The information is only the expected one, so a gain above 100 can overshoot."""

STRIDE = 16
"""The slow part of a step is found on sums over so many steps."""


def shortfall(
    loop: TimeLoop,
    encoded: Float[Array, "p T"],
    step: Float[Array, "p T"],
    N: Float[Array, "T d d"],
    seen: Float[Array, " T"],
    nominal: Float[Array, "d d"],
    discount: Float[Array, ""],
    prior: Float[Array, ""],
) -> Float[Array, "p T"]:
    """What a sweep's step leaves undone, in the `coordinates` of the nominal value."""
    d, weights = len(nominal), seen / jnp.maximum(seen.sum(), 1)
    N = times(weights, N.reshape(-1, d * d)).reshape(d, d)
    v, w = coordinates.slopes(times(encoded, weights), nominal)
    cov = 2 * dot(v[:d].T, w[:d])

    def information(P: Float[Array, "d d"]) -> Float[Array, "p p"]:
        """tr(P Σ_a P Σ_b) / 2, for the slopes Σ_a of the covariance."""
        (vv, vw), (wv, ww) = (jnp.hsplit(x, 2) for x in jnp.vsplit(dot(both, P, both.T), 2))
        return vv * ww + vw * wv

    # N alone leaves out what other steps tell of this one's noise, which lasts about 1 / f steps.
    both, F = jnp.vstack([v, w]), dot(cov, N)
    revealed = diagonal(F).sum()
    lasts = revealed / jnp.maximum((F * F.T).sum(), jnp.finfo(F.dtype).tiny)
    complete, pace = information(inverse_once(cov)), prior + LEAST_PACE
    gain = dot(inverse_once(pace * complete + lasts * information(N)), (1 + pace) * complete)

    # The update has already taken the step in the overall size 1 / f times.
    sizes = (dot(v, inverse_once(nominal)) * w).sum(axis=1)
    slow, mean = _local_means(loop, step, seen, discount ** jnp.sqrt(prior))
    taken = (1 - revealed / d) * (sizes * mean).sum() / sizes[:d].sum()
    slow -= jnp.where(np.arange(len(step)) < d, taken, 0)[:, None]
    return (times(gain, slow) - slow).repeat(STRIDE, axis=1)[:, : len(seen)]


def _local_means(
    loop: TimeLoop, step: Float[Array, "p T"], seen: Float[Array, " T"], discount: Float[Array, ""]
) -> tuple[Float[Array, "p strides"], Float[Array, " p"]]:
    """And the mean of all."""
    terms = jnp.pad(
        jnp.vstack([step * seen[None], seen[None]]), [(0, 0), (0, STRIDE - len(seen) % STRIDE)]
    )
    sums = times(terms.reshape(-1, STRIDE), jnp.ones(STRIDE, step.dtype)).reshape(len(terms), -1).T
    local, whole = window(loop, discount ** sums[:, -1:], sums)
    means = local[:, :-1] / jnp.where(local[:, -1:] > 0, local[:, -1:], 1)
    return means.T, whole[:-1] / jnp.maximum(whole[-1], 1)
