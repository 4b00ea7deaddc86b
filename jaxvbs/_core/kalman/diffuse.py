"""States of which nothing is known at the start, by the augmented filter of de Jong (1991).

Whatever a filter or smoother finds is linear in the unknown start δ, and no covariance depends on
it. So one pass also carries the response to each entry of δ, and δ is then integrated out. The
result is the same for any m0 and P0 of those states.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..algebra import cholesky, diagonal, dot, fortify, restrict, restricted_inverse, safe_sqrt
from .filter import Moments
from .system import System


def with_responses(f: Callable[[System], Any], system: System, axes: Any) -> Any:
    """`f`, with one more axis where `axes` says: its value, and then its response to each entry."""
    steps, dtype = system.steps, system.m0.dtype
    units = np.eye(len(system.m0), dtype=dtype)[list(system.diffuse)]

    def of(m0: Array, real: Array) -> Any:
        b = None if steps.b is None else real * steps.b
        return f(system._replace(m0=m0, steps=steps._replace(y=real * steps.y, b=b)))

    real = np.eye(1, 1 + len(units), dtype=dtype)[0]
    return jax.vmap(of, out_axes=axes)(jnp.vstack([system.m0, units]), real)


DEPENDENT = 0.75
"""An entry of δ depends on those before it if they explain all its information but for this power
of the machine's epsilon. That leaves a quarter of the digits to spare."""


class Start(NamedTuple):
    """The posterior of δ. Of entries that y cannot tell apart, the later ones are held at zero.

    Attributes:
        mean: Zero for an entry that is held.
        cov: With zeros for such an entry.
        information: That of y about δ.
        is_free: The entries that are not held.
    """

    mean: Float[Array, " q"]
    cov: Float[Array, "q q"]
    information: Float[Array, "q q"]
    is_free: Bool[Array, " q"]

    @classmethod
    def of(cls, score: Float[Array, " q"], information: Float[Array, "q q"]) -> "Start":
        information = fortify(information)
        is_seen = diagonal(information) > 0
        pivots = diagonal(cholesky(restrict(lax.stop_gradient(information), is_seen))) ** 2
        least = jnp.finfo(score.dtype).eps ** DEPENDENT * diagonal(information)
        is_free = is_seen & (pivots > least)
        cov = restricted_inverse(information, is_free)
        return cls(dot(cov, score), cov, information, is_free)

    @property
    def undetermined(self) -> Bool[Array, " q"]:
        """The entries that are held, and those that would move with them at no cost."""
        size = safe_sqrt(diagonal(self.information))
        moves = size[:, None] * jnp.abs(dot(self.cov, self.information))
        negligible = jnp.finfo(size.dtype).eps ** (DEPENDENT / 2) * size
        return ~self.is_free | ((moves > negligible[None]) & ~self.is_free[None]).any(axis=1)

    @property
    def log_volume(self) -> Float[Array, ""]:
        """Half the log-determinant of `cov`. It is infinite unless y determines all of δ."""
        root = cholesky(restrict(self.information, self.is_free))
        return jnp.where(self.is_free.all(), -jnp.log(diagonal(root)).sum(), jnp.inf)


def without_unknown(moments: Moments, is_unknown: Bool[Array, " n"]) -> Moments:
    """Those entries get a mean of NaN, and an infinite variance. There may be a time axis."""
    mean, cov = moments
    is_unknown = jnp.array(is_unknown, ndmin=mean.ndim)
    in_row, in_column = is_unknown[..., :, None], is_unknown[..., None, :]
    on_diagonal = jnp.array(np.eye(mean.shape[-1], dtype=bool), ndmin=cov.ndim)
    cov = jnp.where(in_row | in_column, jnp.nan, cov)
    return jnp.where(is_unknown, jnp.nan, mean), jnp.where(in_row & on_diagonal, jnp.inf, cov)
