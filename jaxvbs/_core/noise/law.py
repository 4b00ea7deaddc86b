"""A noise's distribution given its constant parameters, and the priors on those.

`log_evidence` integrates over them. `docs/evidence.md` states each prior.
"""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..algebra import block_diagonal, cholesky, dot, symmetrize
from .structure import Structure

Take = Callable[[int], Float[Array, " n"]]
"""Hands out so many more coordinates of the integral. Any real values may come."""

Groups = tuple[tuple[int, ...], ...]

SIZE_DEVIATION = math.log(100)
"""Of a log size about the nominal one. A guess that is off by 10,000 then costs two nats."""

DRIFT = 6.0
"""A log size's random walk has this variance times (1 - discount)² in a step. At 2, its smoother
would have the discount's weights. But a filter sees one side and lags, and at 2 the evidence took
constant noise for drifting in 11% of runs, against 3% at this."""


class NoiseLaw(eqx.Module):
    """A noise's distribution for one value of its parameters, as `NoiseModel.from_prior` gives it.

    Attributes:
        cov: The covariance or scale matrix, for all steps or for each.
        log_prior: The prior's log-density at the coordinates that were taken.
        drifting: Groups of entries. The log of a factor on each takes a random walk from zero.
        drift: For each of those, the variance of one step.
        heavy: Groups of entries. Each shares one Student-t weight in a step.
        dof: For each of those, the degrees of freedom.
    """

    cov: Float[Array, "*T d d"]
    log_prior: Float[ArrayLike, ""] = 0.0
    drifting: Groups = eqx.field(static=True, default=())
    drift: tuple[Float[Array, ""], ...] = ()
    heavy: Groups = eqx.field(static=True, default=())
    dof: tuple[Float[Array, ""], ...] = ()


def taking_from(z: Float[Array, " p"]) -> Take:
    """It hands out these coordinates in turn."""
    ends = [0]

    def take(count: int) -> Array:
        ends.append(ends[-1] + count)
        return z[ends[-2] : ends[-1]]

    return take


def count_taken(priors: Callable[[Take], PyTree], dtype: np.dtype) -> int:
    """How many coordinates these priors take."""
    counts = []

    def take(count: int) -> Array:
        counts.append(count)
        return jnp.zeros(count, dtype)

    jax.eval_shape(lambda: priors(take))
    return sum(counts)


def side_by_side(laws: Sequence[NoiseLaw]) -> NoiseLaw:
    starts = np.cumsum([0, *(law.cov.shape[-1] for law in laws)]).tolist()

    def groups(name: str) -> Groups:
        pairs = zip(starts, laws, strict=False)
        return tuple(tuple(at + i for i in g) for at, law in pairs for g in getattr(law, name))

    return NoiseLaw(
        block_diagonal(*(law.cov for law in laws)),
        sum(law.log_prior for law in laws),
        groups("drifting"),
        tuple(step for law in laws for step in law.drift),
        groups("heavy"),
        tuple(dof for law in laws for dof in law.dof),
    )


def standard_normal(z: Array) -> Float[Array, ""]:
    return -(jnp.sum(z**2) + z.size * math.log(2 * math.pi)) / 2


def drift_of(structure: Structure, discount: Array) -> dict:
    groups = structure.groups
    return {
        "drifting": groups,
        "drift": tuple(DRIFT * (1 - discount) ** 2 / len(g) for g in groups),
    }


def log_normal_law(
    take: Take,
    nominal: Array,
    structure: Structure,
    strength: ArrayLike,
    discount: Array | None,
    log_limit: Array | None = None,
) -> NoiseLaw:
    """Each block has a log-normal size and, unless it is only scaled, a log-normal shape.

    With a `log_limit`, the log size is uniform between that and its negative.
    """
    sizes, d = take(len(structure.members)), nominal.shape[-1]
    log_prior = standard_normal(sizes / SIZE_DEVIATION) - len(sizes) * math.log(SIZE_DEVIATION)
    if log_limit is not None:
        sizes = log_limit * erf(sizes / (SIZE_DEVIATION * math.sqrt(2)))
    free = np.tril(structure.pattern & (structure.pattern.sum(axis=0) > 1))
    if free.any() and not structure.scaled:
        z = take(int(free.sum()))
        X = jnp.zeros((d, d), z.dtype).at[np.nonzero(free)].set(z)
        X = (X + X.T) * np.where(np.eye(d), 0.5**0.5, 1).astype(z.dtype) / (8 * strength**0.5)
        # This is exp(4 X), by a series that is positive definite and has cheap derivatives.
        half = jnp.eye(d, dtype=z.dtype) + X + dot(X, X) / 2
        root = dot(cholesky(nominal), half, half, half, half)
        nominal, log_prior = symmetrize(dot(root, root.T)), log_prior + standard_normal(z)
    cov = nominal * jnp.array(structure.rows(jnp.exp(sizes)), ndmin=nominal.ndim)
    return NoiseLaw(cov, log_prior, **({} if discount is None else drift_of(structure, discount)))
