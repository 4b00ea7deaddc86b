"""Noise that is not learned."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .. import checks
from ..algebra import BlockDiagonal, Layout, symmetrize
from ..domains import Covariance, Domain
from .base import NoiseModel
from .law import NoiseLaw, Take
from .smoothed_noise import SmoothedNoise
from .structure import Structure, as_structure


class Known(NoiseModel):
    """A covariance that is given. A bare array in its place means the same.

    Args:
        cov: One matrix, or one for each step. As Q it may be singular.
        structure: "diagonal" or a boolean block pattern, outside which `cov` counts as zero. It
            makes many sensors fast where `cov` is traced. In a concrete one the zeros are seen.

    Examples:
        >>> vbs.Known([[2.0, 1.0], [1.0, 2.0]]).shape
        (2, 2)
    """

    cov: Float[Array, "*T d d"]
    structure: Structure | None = eqx.field(static=True, default=None, kw_only=True)
    allows_padding = True

    def __init__(self, cov: ArrayLike, *, structure: Any = None) -> None:
        self.cov = cov if isinstance(cov, BlockDiagonal) else checks.as_square("cov", cov)
        self.structure = None if structure is None else as_structure(structure, self.shape[-1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cov.shape

    def domains(self) -> Mapping[str, Domain]:
        return {} if isinstance(self.cov, BlockDiagonal) else {"cov": self._domain()}

    def _domain(self, remedy: str | None = None) -> Covariance:
        """With a `remedy`, it must not be singular."""
        layout = None if self.structure is None else Layout.of(self.structure.blocks)
        return Covariance(remedy, layout)

    def init(self, steps: int) -> None:
        return None

    def covariance(self, state: None) -> Float[Array, "*T d d"]:
        return symmetrize(self.cov if self.structure is None else self.structure.impose(self.cov))

    def update(self, state: None, evidence: SmoothedNoise) -> None:
        return None

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        return NoiseLaw(self.covariance(None))


def as_noise_model(name: str, noise: Any) -> NoiseModel:
    if isinstance(noise, NoiseModel):
        return noise
    checks.enforce(checks.covariance(name, cov := checks.as_square(name, noise)))
    return Known(cov)
