"""States of which nothing is known at the start, by the augmented filter of de Jong (1991).

The q diffuse states start from their prior mean plus an unknown δ, whose prior is flat. Every mean
that a filter or smoother finds is linear in δ, and no covariance depends on δ. So one pass can
carry, beside each mean, its *response*: its derivative in each entry of δ.

The log-likelihood is then a quadratic in δ,

    log p(y | δ) = log p(y | 0) + sᵀ δ - δᵀ S δ / 2,

with the score s and the information S. So δ has the posterior N(S⁻¹ s, S⁻¹), over which the callers
integrate. The result is the same for any m0 and P0 of the diffuse states.

S is singular if y does not determine all of δ. `DiffuseStart` then says which entries are open.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..algebra import cholesky, diagonal, dot, fortify, restrict, restricted_inverse, safe_sqrt
from .filter import Moments
from .system import System

Result = TypeVar("Result")

DEPENDENCE_POWER = 0.75
"""An entry of δ depends on those before it if they explain all of its information but for the
fraction eps ** DEPENDENCE_POWER. That leaves a quarter of the digits to spare for rounding."""


def with_responses(
    run_pass: Callable[[System], Result], system: System, axes: PyTree[int | None]
) -> Result:
    """Return `run_pass(system)`, with the responses of its means to δ along a new axis.

    That axis has the length 1 + q. It holds the value at δ = 0, and then the response to each entry
    of δ. A response is the result of the same pass from a unit vector, with no y and no b.

    Args:
        run_pass: A filter or smoother that takes the prior as it is stated.
        system: One with diffuse states.
        axes: Where each result gets the new axis, as `out_axes` of `jax.vmap`. None is for a
            result that does not depend on δ, such as a covariance, which is then computed once.
    """
    assert system.diffuse
    steps = system.steps
    dtype = system.m0.dtype
    unit_vectors = np.eye(len(system.m0), dtype=dtype)[list(system.diffuse)]

    def run_from(m0: Float[Array, " nx"], data_weight: Float[Array, ""]) -> Result:
        b = None if steps.b is None else data_weight * steps.b
        y = data_weight * steps.y
        return run_pass(system._replace(m0=m0, steps=steps._replace(y=y, b=b)))

    first_means = jnp.vstack([system.m0, unit_vectors])
    data_weights = np.eye(1, 1 + len(unit_vectors), dtype=dtype)[0]  # 1, 0, ..., 0
    return jax.vmap(run_from, out_axes=axes)(first_means, data_weights)


class DiffuseStart(NamedTuple):
    """The posterior of δ. Of entries that y cannot tell apart, the later ones are held at zero.

    Attributes:
        mean: The posterior mean, which is zero for an entry that is held.
        cov: The posterior covariance, with a row and a column of zeros for such an entry.
        information: The information S that y has on δ.
        is_free: Which entries are not held.
    """

    mean: Float[Array, " q"]
    cov: Float[Array, "q q"]
    information: Float[Array, "q q"]
    is_free: Bool[Array, " q"]

    @classmethod
    def from_likelihood(
        cls, score: Float[Array, " q"], information: Float[Array, "q q"]
    ) -> "DiffuseStart":
        """Return N(S⁻¹ s, S⁻¹) over the free entries, from the score s and the information S."""
        information = fortify(information)
        is_seen = diagonal(information) > 0
        # Each pivot is the information on an entry that the entries before it leave unexplained.
        root = cholesky(restrict(lax.stop_gradient(information), is_seen))
        pivots = diagonal(root) ** 2
        least_pivots = jnp.finfo(score.dtype).eps ** DEPENDENCE_POWER * diagonal(information)
        is_free = is_seen & (pivots > least_pivots)
        cov = restricted_inverse(information, is_free)
        return cls(dot(cov, score), cov, information, is_free)

    @property
    def is_undetermined(self) -> Bool[Array, " q"]:
        """Which entries y leaves open: the held ones, and the free ones that can offset those.

        If the held entry j were moved by 1, the likelihood would stay the same with each free entry
        i moved by -(cov S)[i, j]. To be free of units, each move is weighed by the root of its
        entry's information. So the threshold is the root of that for the pivots.
        """
        weights = safe_sqrt(diagonal(self.information))
        moves = weights[:, None] * jnp.abs(dot(self.cov, self.information))
        negligible = jnp.finfo(weights.dtype).eps ** (DEPENDENCE_POWER / 2) * weights
        is_held = ~self.is_free
        offsets_held_entry = (moves > negligible[None]) & ~self.is_free[None]
        return is_held | offsets_held_entry.any(axis=1)

    @property
    def log_volume(self) -> Float[Array, ""]:
        """Half the log-determinant of `cov`. It is infinite unless y determines all of δ."""
        root = cholesky(restrict(self.information, self.is_free))
        return jnp.where(self.is_free.all(), -jnp.log(diagonal(root)).sum(), jnp.inf)


def mark_undetermined(moments: Moments, is_undetermined: Bool[Array, " nx"]) -> Moments:
    """Return the moments, with a mean of NaN and an infinite variance for these entries.

    Their covariances with all other entries are NaN. The moments may have a time axis.
    """
    mean, cov = moments
    is_undetermined = jnp.array(is_undetermined, ndmin=mean.ndim)
    is_in_row = is_undetermined[..., :, None]
    is_in_column = is_undetermined[..., None, :]
    is_on_diagonal = jnp.array(np.eye(mean.shape[-1], dtype=bool), ndmin=cov.ndim)
    cov = jnp.where(is_in_row | is_in_column, jnp.nan, cov)
    mean = jnp.where(is_undetermined, jnp.nan, mean)
    return mean, jnp.where(is_in_row & is_on_diagonal, jnp.inf, cov)
