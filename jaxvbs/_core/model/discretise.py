"""The exact discrete form of a linear stochastic differential equation.

Time is counted in steps, so F, b and the intensity W of the noise are the user's times dt. Over one
step, dx = (F x + b) dt + dw has

    the transition   A = exp(F),
    the offset       ∫₀¹ exp(F t) b dt,
    the Gramian      ∫₀¹ exp(F t) W exp(F t)ᵀ dt,   the covariance that the noise adds.

They are found by a Taylor series over a short part of the step, which is then doubled until it
covers the whole. Van Loan's (1978) single matrix exponential would hold exp(-F), which overflows
for a stiff F. With doubling, every covariance is a sum of positive terms.

The Gramian is linear in W. It is found for several intensities at once, so that the sweeps can
change Q without discretising again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..algebra import dot
from ..tracing import loops

SHORT_STEP_NORM = 0.25
"""The largest 1-norm of F over the short step. A smaller one trades terms for doublings."""

TAYLOR_TERMS = 16
"""The terms that the series needs at that norm, in float64."""

MAX_DOUBLINGS = 64
"""The fixed length of the loop that doubles. An F that needs more doublings gives NaN."""

Gramians = Float[Array, "terms nx nx"]
"""One symmetric matrix for each term of the noise: its intensity, or the covariance it adds."""


class Motion(NamedTuple):
    """The transition over some interval, and what is added to the state for each unit of its time.

    Attributes:
        change: A - I. In A itself, a slow mode would lose its digits beside the 1.
        b: The offset, divided by the length of the interval.
        gramians: The Gramians, divided by the length of the interval.
    """

    change: Float[Array, "nx nx"]
    b: Float[Array, " nx"]
    gramians: Gramians

    @property
    def A(self) -> Float[Array, "nx nx"]:
        return self.change + jnp.eye(len(self.b), dtype=self.b.dtype)

    def carried(self, gramians: Gramians) -> Gramians:
        """Return A W Aᵀ for each W: what earlier noise has become at the end of this interval."""
        return jax.vmap(lambda W: dot(self.A, W, self.A.T))(gramians)

    def doubled(self) -> "Motion":
        """Return the motion over twice the time: A² - I, (b + A b) / 2 and (W + A W Aᵀ) / 2."""
        return Motion(
            change=2 * self.change + dot(self.change, self.change),
            b=self.b + dot(self.change, self.b) / 2,
            gramians=(self.gramians + self.carried(self.gramians)) / 2,
        )


def over_a_short_step(
    F: Float[Array, "nx nx"], b: Float[Array, " nx"], intensities: Gramians
) -> Motion:
    """Return the motion over a time of 1 for a small F, from two series summed by Horner's rule.

    With Φ = Σₖ Fᵏ / (k + 1)!, the change is F Φ and the offset is Φ b. The Gramian is
    Σₖ Lᵏ(W) / (k + 1)!, where L(W) = F W + W Fᵀ.
    """
    identity = jnp.eye(len(F), dtype=F.dtype)

    def add_term(
        sums: tuple[Array, Gramians], order: Float[Array, ""]
    ) -> tuple[tuple[Array, Gramians], None]:
        Phi, gramians = sums
        FW = jax.vmap(dot, (None, 0))(F / order, gramians)
        Phi = identity + dot(F / order, Phi)
        gramians = intensities + FW + FW.mT
        return (Phi, gramians), None

    orders = np.arange(TAYLOR_TERMS, 1, -1, dtype=F.dtype)
    (Phi, gramians), _ = loops.scan(add_term, (identity, intensities), orders)
    return Motion(dot(F, Phi), dot(Phi, b), gramians)


@jax.checkpoint
def over_a_step(F: Float[Array, "nx nx"], b: Float[Array, " nx"], intensities: Gramians) -> Motion:
    """Return the motion of dx = (F x + b) dt + dw over a time of 1, for each intensity of w.

    The loop has a fixed length, so that reverse mode can go through it, and skips the doublings
    that it does not need. The checkpoint keeps reverse mode from storing its turns for every step.
    """
    norm = lax.stop_gradient(jnp.abs(F).sum(axis=0).max())
    doublings = jnp.ceil(jnp.log2(jnp.maximum(norm / SHORT_STEP_NORM, 1)))
    is_in_reach = doublings <= MAX_DOUBLINGS
    short_time = jnp.where(is_in_reach, jnp.ldexp(1.0, -doublings.astype(int)), jnp.nan)
    # Only F is scaled, as a `Motion` holds its offset and Gramians for each unit of time.
    short_motion = over_a_short_step((F * short_time).astype(F.dtype), b, intensities)

    def double(motion: Motion, turn: Float[Array, ""]) -> tuple[Motion, None]:
        return lax.cond(turn < doublings, Motion.doubled, lambda same: same, motion), None

    turns = np.arange(MAX_DOUBLINGS, dtype=F.dtype)
    motion, _ = loops.scan(double, short_motion, turns)
    return motion
