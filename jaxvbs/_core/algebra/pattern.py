"""The entries of a matrix that are known while tracing."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_FREE = 2


@dataclasses.dataclass(frozen=True)
class Pattern:
    """Where a matrix is 0, 1 or -1, in every step and series."""

    shape: tuple[int, ...]
    codes: bytes

    @classmethod
    def of(cls, matrices: Any) -> "Pattern":
        """NaN stands for any value."""
        stack = np.asarray(matrices).reshape(-1, *np.shape(matrices)[-2:])
        first = stack[0] if len(stack) else np.full(stack.shape[1:], np.nan)
        known = ((first == 0) | (np.abs(first) == 1)) & (stack == first).all(axis=0)
        return cls(first.shape, np.where(known, first, _FREE).astype(np.int8).tobytes())

    @property
    def values(self) -> Float[np.ndarray, "n m"]:
        """With NaN where it is free."""
        codes = np.frombuffer(self.codes, np.int8).reshape(self.shape)
        return np.where(codes == _FREE, np.nan, codes)

    def suits(self, rank: int, time_axis: int | None) -> bool:
        """False if an axis of the matrix is as long as the series, and was taken for time."""
        return time_axis is None or time_axis < rank - 2

    def holds_for(self, matrices: Float[Array, "*T n m"]) -> Bool[Array, ""]:
        values = np.array(self.values, matrices.dtype, ndmin=matrices.ndim)
        return jnp.all((matrices == np.nan_to_num(values)) | np.isnan(values))
