"""Maximum likelihood by expectation-maximisation (Shumway and Stoffer, 1982)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import checks
from ..algebra import fortify
from .law import NoiseLaw, Take, log_normal_law
from .matrix import MatrixNoise
from .smoothed_noise import SmoothedNoise
from .structure import as_structure


class PointEstimate(MatrixNoise):
    """One constant covariance, estimated by EM, with no measure of its uncertainty.

    The likelihood may peak at a singular matrix, which EM approaches without end.
    `Drifting(..., discount=1)` learns constant noise without that fault.

    Args:
        initial: Where EM starts.
        structure: "full", "diagonal", or a boolean block pattern.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0, R=vbs.PointEstimate(1.0))
        >>> round(float(vbs.smooth(model, np.tile([3.0, -3.0], 50)).R.mean[0, 0, 0]))
        9
    """

    initial: Float[Array, "d d"]
    allows_padding = True
    size_groups = ()
    _given = "initial"

    def __init__(self, initial: ArrayLike, *, structure: Any = "full") -> None:
        self.initial = checks.as_square("initial", initial)
        self.structure = as_structure(structure, self.initial.shape[-1])

    def init(self, steps: int) -> Float[Array, "d d"]:
        return self._reference

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        """It has none of its own, and borrows that of a constant `Drifting`."""
        return log_normal_law(take, self._reference, self.structure, 1.0, None)

    def update(self, state: Array, evidence: SmoothedNoise) -> Float[Array, "d d"]:
        total = evidence.moments(state).sum(axis=0)
        count = evidence.informed.sum(dtype=state.dtype)
        mean = fortify(self.structure.impose(total)) / jnp.maximum(count, 1)
        return jnp.where(count > 0, mean, self._reference)
