"""From continuous to discrete time, exactly: a Taylor series over a short step, then doubling.

Van Loan's (1978) one exponential would hold exp(-F dt), which overflows for a stiff F. Here every
covariance is a sum of positive terms. Time is counted in steps, so F is the user's times dt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..algebra import dot
from ..tracing import loops

SHORT, TERMS = 0.25, 16
"""The norm of F over the first step, and the terms that its series then needs in float64."""

DOUBLINGS = 64


class Motion(NamedTuple):
    """Over some time, and per unit of that time."""

    change: Float[Array, "nx nx"]  # A - I, in which a slow mode keeps its digits
    b: Float[Array, " nx"]
    gramians: Float[Array, "terms nx nx"]

    @property
    def A(self) -> Float[Array, "nx nx"]:
        return self.change + jnp.eye(len(self.b), dtype=self.b.dtype)

    def carried(self, gramians: Float[Array, "terms nx nx"]) -> Float[Array, "terms nx nx"]:
        return jax.vmap(lambda W: dot(self.A, W, self.A.T))(gramians)

    def doubled(self) -> "Motion":
        return Motion(
            2 * self.change + dot(self.change, self.change),
            self.b + dot(self.change, self.b) / 2,
            (self.gramians + self.carried(self.gramians)) / 2,
        )


def over_a_short_step(F: Float[Array, "nx nx"], b: Array, intensities: Array) -> Motion:
    """By Horner's rule."""
    identity = jnp.eye(len(F), dtype=F.dtype)

    def term(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        moved = jax.vmap(dot, (None, 0))(F / k, sums[1])
        return (identity + dot(F / k, sums[0]), intensities + moved + moved.mT), None

    orders = np.arange(TERMS, 1, -1, dtype=F.dtype)
    (mean, gramians), _ = loops.scan(term, (identity, intensities), orders)
    return Motion(dot(F, mean), dot(mean, b), gramians)


@jax.checkpoint
def over_a_step(F: Float[Array, "nx nx"], b: Array, intensities: Array) -> Motion:
    """Of dx = (F x + b) dt + dw, over a time of 1, for each of several intensities of w."""
    norm = lax.stop_gradient(jnp.abs(F).sum(axis=0).max())
    count = jnp.ceil(jnp.log2(jnp.maximum(norm / SHORT, 1)))
    short = F * jnp.where(count <= DOUBLINGS, jnp.ldexp(1.0, -count.astype(int)), jnp.nan)

    def double(motion: Motion, turn: Array) -> tuple[Motion, None]:
        return lax.cond(turn < count, Motion.doubled, lambda same: same, motion), None

    turns = np.arange(DOUBLINGS, dtype=F.dtype)
    return loops.scan(double, over_a_short_step(short.astype(F.dtype), b, intensities), turns)[0]
