"""A prior under which the filter can see an outlier in the first rows.

Under a vague prior p the filter must believe the first measurement. If that is an outlier, the
filter then rejects the good ones that follow. So it starts from a narrower prior q, which lies
about a robust estimate of the first state, and

    log p(y) = log q(y) + log E[p(x₀) / q(x₀) | y]

takes the change back. The last term is found with Gaussian noise under robust weights.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algebra import outer, row_sums, symmetrize
from ..kalman.disturbances import smooth_disturbances
from ..kalman.likelihood import likelihood, with_proper_prior
from ..kalman.states import first_state
from ..kalman.system import System
from ..noise.law import NoiseLaw
from ..noise.smoothed_noise import SmoothedNoise
from ..tracing import loops

ROWS = 64
"""The first state is estimated from so many, or from four for each state if that is more."""

PASSES = 8
"""Of reweighting. An outlier of a million deviations has then lost its pull."""

WIDER = 16.0
"""q is the posterior under noises so many times as large, so an error in its mean hardly counts."""


def with_proper_robust_prior(system: System, R: NoiseLaw) -> tuple[System, Float[Array, ""]]:
    """The system with the prior to filter from, and what to add to its log-likelihood."""
    is_diffuse = np.isin(range(len(system.m0)), system.diffuse or ())
    system, for_diffuse_start = with_proper_prior(system)
    if not R.heavy:
        return system, for_diffuse_start
    opening = _reweighted(system.first(max(ROWS, 4 * len(system.m0))), R)
    m0, P0 = first_state(opening.with_noise(WIDER * opening.steps.Q, WIDER * opening.steps.R))
    P0 = symmetrize(P0)
    # An outlier may have pulled the wide prior that stands for a flat one far away.
    vague = opening._replace(m0=jnp.where(is_diffuse, m0, opening.m0))
    for_narrowing = likelihood(vague)[0] - likelihood(opening._replace(m0=m0, P0=P0))[0]
    return system._replace(m0=m0, P0=P0), for_diffuse_start + for_narrowing


def _reweighted(system: System, R: NoiseLaw) -> System:
    """With each group's scale matrix divided by its mean-field Student-t weight."""
    observed, dtype = system.steps.observed, system.m0.dtype
    members = np.array([np.isin(range(observed.shape[1]), group) for group in R.heavy], dtype)
    dof = jnp.stack(R.dof).astype(dtype)[None]

    def pooled(entries: Float[Array, "T ny"]) -> Float[Array, "T groups"]:
        return row_sums(jnp.where(observed, entries, 0)[:, None] * members[None])

    def weighted(weights: Float[Array, "T groups"]) -> System:
        roots = jnp.exp(-row_sums(jnp.log(weights)[:, None] * members.T[None]) / 2)
        scale = jnp.array(system.steps.R, ndmin=3)
        return system.with_noise(system.steps.Q, scale * outer(roots, roots))

    def reweigh(weights: Float[Array, "T groups"], _: None) -> tuple[Array, None]:
        given = weighted(weights)
        evidence = SmoothedNoise(*smooth_disturbances(given)[1], observed, weights[:, 0])
        fit, freedom = evidence.fit_and_freedom(given.steps.R)
        squares = jnp.maximum(pooled(1 + fit - freedom), 0) / weights
        return (dof + pooled(jnp.ones_like(fit))) / (dof + squares), None

    ones = jnp.ones((len(observed), len(members)), dtype)
    return weighted(loops.scan(reweigh, ones, length=PASSES)[0])
