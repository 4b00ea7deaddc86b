"""The base class of the noise models that learn a covariance from a matrix that the user gives.

It checks that matrix, and supplies the log-LDLᵀ coordinates of `coordinates.py` for the state.
"""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from ..algebra import BlockDiagonal, Matrices, symmetric, symmetrize
from ..domains import Covariance, Domain
from . import coordinates
from .base import NoiseModel, State
from .structure import Structure

USE_A_GAIN = (
    "For process noise of low rank, give the model a gain G and a smaller Q: "
    "[[.25, .5], [.5, 1]] is G = [[.5], [1]] with Q = [[1]]."
)
"""The remedy that the error message suggests when the user's matrix is singular."""


class MatrixNoise(NoiseModel):
    """A noise model whose state is the covariance that the next sweep uses.

    A subclass with another state overrides `covariance`, `encode`, `decode` and `has_collapsed`.
    """

    structure: Structure = eqx.field(static=True)
    _given: ClassVar[str] = "nominal"  # the name of the field that holds the user's matrix

    @property
    def _reference(self) -> Matrices:
        """The user's matrix Σ₀, made symmetric, with zeros outside the blocks of the structure."""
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

    def covariance(self, state: State) -> Float[Array, "*T d d"]:
        return symmetric(state)

    def encode(self, state: State) -> State:
        if isinstance(state, BlockDiagonal):
            return coordinates.encode_blocks(state, self._reference)
        return coordinates.encode(state, self._reference)

    def decode(self, encoded: State) -> State:
        reference = self._reference
        if isinstance(reference, BlockDiagonal):
            return coordinates.decode_blocks(encoded, reference)
        return coordinates.decode(encoded, reference)

    def has_collapsed(self, encoded: State) -> Bool[Array, ""] | bool:
        return coordinates.is_singular(encoded, self.shape[-1])
