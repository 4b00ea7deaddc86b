"""A noise's distribution given its constant parameters, and the priors on those parameters.

`log_evidence` integrates over the parameters, in unbounded coordinates z. A noise model takes as
many coordinates as it needs, and returns a `NoiseLaw`: the noise at z, and log p(z).

The prior that most models share gives each block of d entries a log-normal size s and shape. With
the nominal value Σ₀ = L Lᵀ, the strength n₀ and the discount λ,

    Σ = s L exp(Z / √n₀) Lᵀ,    log s ~ N(0, SIZE_DEVIATION²),

where Z is symmetric and normal, with the variance 2 on its diagonal and 1 off it. From the first
step on, log s takes a random walk whose steps have the variance DRIFT_FACTOR (1 - λ)² / d.
`docs/evidence.md` states the prior of each noise model.
"""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..algebra import block_diagonal, cholesky, dot, symmetrize
from .structure import Structure

Take = Callable[[int], Float[Array, " n"]]
"""`take(n)` returns the next n coordinates of the integral, which may have any real values."""

Groups = tuple[tuple[int, ...], ...]
"""Groups of a noise's entries, each as the indices of its members."""

SIZE_DEVIATION = math.log(100)
"""The prior's standard deviation of a log size about the nominal one.

A nominal value that is off by a factor of 10,000 then costs two nats.
"""

DRIFT_FACTOR = 6.0
"""A step of a log size's random walk has this variance, times (1 - discount)².

At 2, the smoother of that walk would have the discount's weights. But a filter sees only the past
and lags, and at 2 the evidence took constant noise for drifting in 11% of runs, against 3% at 6.
"""


class NoiseLaw(eqx.Module):
    """A noise's distribution for one value of its parameters, as `NoiseModel.from_prior` gives it.

    Attributes:
        cov: The covariance, or the scale matrix of Student-t noise: one matrix, or one per step.
        log_prior: The log prior density of the coordinates that `from_prior` got from `take`.
        drifting: The groups of entries whose covariance drifts, each as a tuple of indices. A
            group's covariance is multiplied by a factor whose log takes a random walk from zero.
        drift: The variance of one step of that random walk, for each group in `drifting`.
        heavy: The groups of entries that have heavy tails, each as a tuple of indices. At each
            step, the entries of a group share one Student-t weight.
        dof: The Student-t degrees of freedom, for each group in `heavy`.
    """

    cov: Float[Array, "*T d d"]
    log_prior: Float[ArrayLike, ""] = 0.0
    drifting: Groups = eqx.field(static=True, default=())
    drift: tuple[Float[Array, ""], ...] = ()
    heavy: Groups = eqx.field(static=True, default=())
    dof: tuple[Float[Array, ""], ...] = ()


def taking_from(z: Float[Array, " p"]) -> Take:
    """Return a `take` that hands out the coordinates z in turn."""
    taken = 0

    def take(count: int) -> Float[Array, " count"]:
        nonlocal taken
        start = taken
        taken = start + count
        return z[start:taken]

    return take


def count_taken(priors: Callable[[Take], PyTree], dtype: np.dtype) -> int:
    """Return how many coordinates `priors(take)` takes. It is traced, and not computed."""
    counts = []

    def take(count: int) -> Float[Array, " count"]:
        counts.append(count)
        return jnp.zeros(count, dtype)

    jax.eval_shape(lambda: priors(take))
    return sum(counts)


def joined_laws(laws: Sequence[NoiseLaw]) -> NoiseLaw:
    """Return the joint law of independent noises, whose entries follow one another."""
    drifting: Groups = ()
    heavy: Groups = ()
    start = 0
    for law in laws:
        drifting += _shifted(law.drifting, start)
        heavy += _shifted(law.heavy, start)
        start += law.cov.shape[-1]
    return NoiseLaw(
        cov=block_diagonal(*(law.cov for law in laws)),
        log_prior=sum(law.log_prior for law in laws),
        drifting=drifting,
        drift=tuple(variance for law in laws for variance in law.drift),
        heavy=heavy,
        dof=tuple(dof for law in laws for dof in law.dof),
    )


def _shifted(groups: Groups, start: int) -> Groups:
    """Return the groups of a noise whose first entry has moved to the index `start`."""
    return tuple(tuple(start + entry for entry in group) for group in groups)


def standard_normal(z: Float[Array, "*shape"]) -> Float[Array, ""]:
    """Return the joint log-density of independent standard normal variables at z."""
    return -(jnp.sum(z**2) + z.size * math.log(2 * math.pi)) / 2


def drift_variances(
    structure: Structure, discount: Float[Array, ""]
) -> tuple[Float[Array, ""], ...]:
    """Return, for each block, the variance of one step of its log size's random walk."""
    return tuple(DRIFT_FACTOR * (1 - discount) ** 2 / len(group) for group in structure.groups)


def log_normal_law(
    take: Take,
    nominal: Float[Array, "*T d d"],
    structure: Structure,
    strength: Float[ArrayLike, ""],
    discount: Float[Array, ""] | None,
    log_limit: Float[Array, ""] | None = None,
) -> NoiseLaw:
    """Return the law in which each block has a log-normal size and shape, as the module states.

    A block of one entry, or one that is only scaled, keeps the nominal shape. With no `discount`
    the sizes do not drift. With a `log_limit`, each log size is uniform within ±`log_limit`.
    """
    blocks = len(structure.members)
    log_sizes = take(blocks)
    log_prior = standard_normal(log_sizes / SIZE_DEVIATION) - blocks * math.log(SIZE_DEVIATION)
    if log_limit is not None:
        # A normal variable's own distribution function makes it uniform.
        log_sizes = log_limit * erf(log_sizes / (SIZE_DEVIATION * math.sqrt(2)))

    shaped = nominal
    is_in_wide_block = structure.pattern.sum(axis=0) > 1
    is_free = np.tril(structure.pattern & is_in_wide_block)
    if is_free.any() and not structure.scaled:
        z = take(int(is_free.sum()))
        shaped = _with_random_shape(nominal, z, is_free, strength)
        log_prior = log_prior + standard_normal(z)

    cov = shaped * jnp.array(structure.rows(jnp.exp(log_sizes)), ndmin=shaped.ndim)
    if discount is None:
        return NoiseLaw(cov, log_prior)
    drift = drift_variances(structure, discount)
    return NoiseLaw(cov, log_prior, drifting=structure.groups, drift=drift)


def _with_random_shape(
    nominal: Float[Array, "d d"],
    z: Float[Array, " n"],
    is_free: Bool[np.ndarray, "d d"],
    strength: Float[ArrayLike, ""],
) -> Float[Array, "d d"]:
    """Return L exp(Z / √strength) Lᵀ, where `nominal` is L Lᵀ.

    The standard normal z fill the places `is_free` in the lower triangle of Z. With
    X = Z / (8 √strength), the result has the root L exp(X)⁴. Three terms of a series stand in for
    exp(X), as their sum is positive definite and has cheap derivatives.
    """
    d = nominal.shape[-1]
    lower = jnp.zeros((d, d), z.dtype).at[np.nonzero(is_free)].set(z)
    # The sum with the transpose doubles the diagonal, which should have the variance 2 and not 4.
    Z = (lower + lower.T) * np.where(np.eye(d), 0.5**0.5, 1).astype(z.dtype)
    X = Z / (8 * strength**0.5)
    exp_X = jnp.eye(d, dtype=z.dtype) + X + dot(X, X) / 2
    root = dot(cholesky(nominal), exp_X, exp_X, exp_X, exp_X)
    return symmetrize(dot(root, root.T))
