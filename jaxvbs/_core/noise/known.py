"""`Known`, the noise model of a covariance that is given and not learned. Its state is None."""

from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .. import checks
from ..algebra import BlockDiagonal, Layout, symmetrize
from ..domains import Covariance, Domain
from .base import NoiseModel
from .law import NoiseLaw, Take
from .smoothed_noise import SmoothedNoise
from .structure import Structure, StructureLike, as_structure


class Known(NoiseModel):
    """A noise covariance that is given, not learned. A plain array as Q or R means the same.

    Args:
        cov: The covariance: one matrix, or one for each step. Q may be singular, but R may not.
        structure: The pattern outside which `cov` counts as zero: "diagonal" or a boolean block
            pattern. It speeds up a model with many sensors when JAX traces `cov`, as under `jit`.
            The zeros of a concrete `cov` are found automatically.

    Examples:
        >>> vbs.Known([[2.0, 1.0], [1.0, 2.0]]).shape
        (2, 2)
    """

    cov: Float[Array, "*T d d"]
    structure: Structure | None = eqx.field(static=True, default=None, kw_only=True)
    allows_padding = True

    def __init__(self, cov: ArrayLike, *, structure: StructureLike | None = None) -> None:
        self.cov = cov if isinstance(cov, BlockDiagonal) else checks.as_square("cov", cov)
        self.structure = None if structure is None else as_structure(structure, self.shape[-1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cov.shape

    def domains(self) -> Mapping[str, Domain]:
        return {} if isinstance(self.cov, BlockDiagonal) else {"cov": self._domain()}

    def _domain(self, remedy: str | None = None) -> Covariance:
        """Return the domain of `cov`, in which only the blocks of the structure count.

        A singular matrix is allowed, unless there is a `remedy` for the error message to suggest.
        """
        layout = None if self.structure is None else Layout.of(self.structure.blocks)
        return Covariance(remedy, layout)

    def init(self, steps: int) -> None:
        return None

    def covariance(self, state: None) -> Float[Array, "*T d d"]:
        cov = self.cov if self.structure is None else self.structure.impose(self.cov)
        return symmetrize(cov)

    def update(self, state: None, evidence: SmoothedNoise) -> None:
        return None

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        return NoiseLaw(self.covariance(None))


def as_noise_model(name: str, noise: NoiseModel | ArrayLike) -> NoiseModel:
    """Return a noise model as it is, and an array as `Known`. An error calls the array `name`."""
    if isinstance(noise, NoiseModel):
        return noise
    cov = checks.as_square(name, noise)
    checks.enforce(checks.covariance(name, cov))
    return Known(cov)
