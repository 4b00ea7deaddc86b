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
from jaxtyping import Array, Bool, Float

from ..algebra import cholesky, diagonal, dot, fortify, restrict, restricted_inverse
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


class Start(NamedTuple):
    """The posterior of δ."""

    mean: Float[Array, " q"]
    cov: Float[Array, "q q"]
    information: Float[Array, "q q"]

    @classmethod
    def of(cls, score: Float[Array, " q"], information: Float[Array, "q q"]) -> "Start":
        information = fortify(information)
        cov = restricted_inverse(information, diagonal(information) > 0)
        return cls(dot(cov, score), cov, information)

    @property
    def undetermined(self) -> Bool[Array, " q"]:
        """The entries that y cannot tell from the others, with a quarter of the digits to spare."""
        inflation = diagonal(self.cov) * diagonal(self.information)
        return ~((inflation > 0.5) & (inflation < jnp.finfo(inflation.dtype).eps ** -0.75))

    @property
    def identified(self) -> Bool[Array, ""]:
        return ~self.undetermined.any()

    @property
    def log_volume(self) -> Float[Array, ""]:
        """Half the log-determinant of `cov`. It is infinite unless δ is identified."""
        root = cholesky(restrict(self.information, jnp.full(len(self.mean), self.identified)))
        return jnp.where(self.identified, -jnp.log(diagonal(root)).sum(), jnp.inf)
