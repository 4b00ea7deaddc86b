"""Noise that is not learned."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Array, ArrayLike, Float

from .. import checks
from ..algebra import symmetrize
from ..domains import Covariance, Domain
from .base import NoiseModel
from .evidence import Evidence
from .law import NoiseLaw, Take


class Known(NoiseModel):
    """A covariance that is given. A bare array in its place means the same.

    Args:
        cov: One matrix, or one for each step. As Q it may be singular.

    Examples:
        >>> vbs.Known([[2.0, 1.0], [1.0, 2.0]]).shape
        (2, 2)
    """

    cov: Float[Array, "*T d d"]
    allows_padding = True

    def __init__(self, cov: ArrayLike) -> None:
        self.cov = checks.as_square("cov", cov)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cov.shape

    def domains(self) -> Mapping[str, Domain]:
        return {"cov": Covariance()}

    def init(self, steps: int) -> None:
        return None

    def covariance(self, state: None) -> Float[Array, "*T d d"]:
        return symmetrize(self.cov)

    def update(self, state: None, evidence: Evidence) -> None:
        return None

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        return NoiseLaw(self.covariance(None))


def as_noise_model(name: str, noise: Any) -> NoiseModel:
    if isinstance(noise, NoiseModel):
        return noise
    checks.enforce(checks.covariance(name, cov := checks.as_square(name, noise)))
    return Known(cov)
