"""A prior on the first state, under which the filter can see an outlier in the first rows.

Under a vague prior p the filter must believe the first measurement. If that is an outlier, the
filter then rejects the good ones that follow. So it starts from a narrower prior q, which lies
about a robust estimate of the first state, and

    log p(y) = log q(y) + log E[p(x₀) / q(x₀) | y]

takes the change back. The last term is found from the first rows alone, which are called the
*opening* here, with Gaussian noise under robust weights. For Gaussian noise it is the difference
between their log-likelihoods under the two priors.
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
from .tails import membership

OPENING_ROWS = 64
"""The first state is estimated from this many rows. More would cost time in every evaluation."""

ROWS_PER_STATE = 4
"""A model with many states gets this many rows for each, if that is more than `OPENING_ROWS`."""

REWEIGHTINGS = 8
"""After this many passes of reweighting, an outlier of a million deviations has lost its pull."""

WIDENING = 16.0
"""q is the first state's posterior under covariances that are this many times as large. An error in
its mean then hardly counts."""


def with_proper_robust_prior(system: System, R: NoiseLaw) -> tuple[System, Float[Array, ""]]:
    """Return the system with the prior to filter from, and what to add to its log-likelihood.

    A diffuse start gives way to a wide prior. If R has heavy tails, the prior then gives way to q.
    """
    is_diffuse = np.isin(range(len(system.m0)), system.diffuse or ())
    system, diffuse_correction = with_proper_prior(system)
    if not R.heavy:
        return system, diffuse_correction

    row_count = max(OPENING_ROWS, ROWS_PER_STATE * len(system.m0))
    opening = _with_robust_weights(system.first(row_count), R)
    widened = opening.with_noise(WIDENING * opening.steps.Q, WIDENING * opening.steps.R)
    m0, P0 = first_state(widened)
    P0 = symmetrize(P0)

    # An outlier may have pulled the mean of the wide prior that stands for a flat one far away.
    under_p = opening._replace(m0=jnp.where(is_diffuse, m0, opening.m0))
    under_q = opening._replace(m0=m0, P0=P0)
    narrowing_correction = likelihood(under_p)[0] - likelihood(under_q)[0]
    return system._replace(m0=m0, P0=P0), diffuse_correction + narrowing_correction


def _with_robust_weights(system: System, R: NoiseLaw) -> System:
    """Return the system with each group's scale matrix Σ divided by a Student-t weight in each row.

    The weights are the mean-field ones. For a group of which d entries are observed, each pass of
    the smoother sets the weight to (ν + d) / (ν + E[vᵀ Σ⁻¹ v | y]).
    """
    observed = system.steps.observed
    dtype = system.m0.dtype
    members = membership(R.heavy, observed.shape[1], dtype)
    dof = jnp.stack(R.dof).astype(dtype)[None]

    def sum_observed_by_group(entries: Float[Array, "T ny"]) -> Float[Array, "T groups"]:
        return row_sums(jnp.where(observed, entries, 0)[:, None] * members[None])

    def under_weights(weights: Float[Array, "T groups"]) -> System:
        entry_log_weights = row_sums(jnp.log(weights)[:, None] * members.T[None])
        factors = jnp.exp(-entry_log_weights / 2)
        scale = jnp.array(system.steps.R, ndmin=3)
        return system.with_noise(system.steps.Q, scale * outer(factors, factors))

    def reweigh(weights: Float[Array, "T groups"], _: None) -> tuple[Array, None]:
        weighted = under_weights(weights)
        r, N = smooth_disturbances(weighted)[1]
        smoothed = SmoothedNoise(r, N, observed, weights[:, 0])
        fit, freedom = smoothed.fit_and_freedom(weighted.steps.R)
        # The sum is in units of Σ / weight, which the smoother was given.
        squares = jnp.maximum(sum_observed_by_group(1 + fit - freedom), 0) / weights
        observed_counts = sum_observed_by_group(jnp.ones_like(fit))
        return (dof + observed_counts) / (dof + squares), None

    ones = jnp.ones((len(observed), len(members)), dtype)
    robust_weights, _ = loops.scan(reweigh, ones, length=REWEIGHTINGS)
    return under_weights(robust_weights)
