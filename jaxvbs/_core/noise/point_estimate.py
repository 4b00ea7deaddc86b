"""One constant covariance by maximum likelihood, through EM (Shumway and Stoffer, 1982).

The smoother is the E-step. The M-step is the mean of the second moments S_k = E[w_k w_kᵀ | y] over
the N steps that are informed:

    Σ ← (S_1 + … + S_N) / N
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import checks
from ..algebra import fortify
from .law import NoiseLaw, Take, log_normal_law
from .matrix import MatrixNoise
from .smoothed_noise import SmoothedNoise
from .structure import StructureLike, as_structure


class PointEstimate(MatrixNoise):
    """One constant covariance, estimated by EM, with no measure of its uncertainty.

    The likelihood may peak at a singular matrix, which EM (expectation maximisation) approaches
    but never reaches. `Drifting(..., discount=1)` learns constant noise without that fault.

    Args:
        initial: The covariance from which EM starts.
        structure: The entries that are learned: "full", "diagonal", or a boolean block pattern.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0, R=vbs.PointEstimate(1.0))
        >>> round(float(vbs.smooth(model, np.tile([3.0, -3.0], 50)).R.mean[0, 0, 0]))
        9
    """

    initial: Float[Array, "d d"]
    allows_padding = True
    size_groups = ()
    _given = "initial"

    def __init__(self, initial: ArrayLike, *, structure: StructureLike = "full") -> None:
        self.initial = checks.as_square("initial", initial)
        self.structure = as_structure(structure, self.initial.shape[-1])

    def init(self, steps: int) -> Float[Array, "d d"]:
        return self._reference

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        """Return the law under the prior of a constant `Drifting`, as EM itself has no prior."""
        return log_normal_law(take, self._reference, self.structure, strength=1.0, discount=None)

    def update(self, state: Float[Array, "d d"], evidence: SmoothedNoise) -> Float[Array, "d d"]:
        total = evidence.moments(state).sum(axis=0)
        count = evidence.informed.sum(dtype=state.dtype)
        mean = fortify(self.structure.impose(total)) / jnp.maximum(count, 1)
        return jnp.where(count > 0, mean, self._reference)
