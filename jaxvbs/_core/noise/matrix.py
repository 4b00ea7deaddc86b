"""What the noise models that learn a whole matrix have in common."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from ..algebra import BlockDiagonal, symmetric, symmetrize
from ..domains import Covariance, Domain
from . import coordinates
from .base import NoiseModel
from .structure import Structure

USE_A_GAIN = (
    "For process noise of low rank, give the model a gain G and a smaller Q: "
    "[[.25, .5], [.5, 1]] is G = [[.5], [1]] with Q = [[1]]."
)


class MatrixNoise(NoiseModel):
    """A noise model whose state is the covariance that the next sweep uses."""

    structure: Structure = eqx.field(static=True)
    _given: ClassVar[str] = "nominal"  # the field that holds the user's matrix

    @property
    def _reference(self) -> Float[Any, "*T d d"]:
        return self.structure.impose(symmetrize(getattr(self, self._given)))

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self, self._given).shape

    def __check_init__(self) -> None:
        if len(self.shape) == 3 and not self.structure.scaled:
            raise ValueError(
                f"{self._given} must be one matrix, but has shape {self.shape}. For a shape "
                "that varies in time, use Drifting with structure='scale', or a gain G."
            )

    def domains(self) -> Mapping[str, Domain]:
        return {self._given: Covariance(USE_A_GAIN)}

    def covariance(self, state: Any) -> Float[Array, "*T d d"]:
        return symmetric(state)

    def encode(self, state: Any) -> Any:
        if isinstance(state, BlockDiagonal):
            return coordinates.encode_blocks(state, self._reference)
        return coordinates.encode(state, self._reference)

    def decode(self, encoded: Any) -> Any:
        if isinstance(reference := self._reference, BlockDiagonal):
            return coordinates.decode_blocks(encoded, reference)
        return coordinates.decode(encoded, reference)

    def has_collapsed(self, encoded: Any) -> Bool[Array, ""] | bool:
        return coordinates.is_singular(encoded, self.shape[-1])
