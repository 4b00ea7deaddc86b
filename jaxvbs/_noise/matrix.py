"""What the noise models that learn a whole matrix have in common."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .. import _checks as checks
from .._algebra import symmetrize
from . import coordinates
from .base import USE_A_GAIN, NoiseModel
from .structure import Structure


class MatrixNoise(NoiseModel):
    """A noise model whose state is the covariance that the next sweep uses."""

    structure: Structure = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def _given(self) -> tuple[str, Float[Array, "*T d d"]]:
        """The name and value of the matrix that the user gave."""

    @property
    def _reference(self) -> Float[Array, "*T d d"]:
        return self.structure.impose(symmetrize(self._given[1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._given[1].shape

    def __check_init__(self) -> None:
        if len(self.shape) == 3 and not self.structure.scaled:
            raise ValueError(
                f"{self._given[0]} must be one matrix, but has shape {self.shape}. For a shape "
                "that varies in time, use Drifting with structure='scale', or a gain G."
            )
        checks.enforce(self._rules())

    def _rules(self) -> Iterator[checks.Rule]:
        return checks.covariance(*self._given, definite=USE_A_GAIN)

    def _covariance(self, state: Any) -> Float[Array, "*T d d"]:
        return state

    def _encode(self, state: Any) -> Any:
        return coordinates.encode(state, self._reference)

    def _decode(self, encoded: Any) -> Any:
        return coordinates.decode(encoded, self._reference)

    def _collapsed(self, encoded: Any) -> Bool[Array, ""]:
        return coordinates.is_singular(encoded, self.shape[-1])
