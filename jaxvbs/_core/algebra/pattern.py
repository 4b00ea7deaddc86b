"""The entries of a matrix that are known to be 0, 1 or -1 while a program is traced.

A product with such an entry needs no multiplication. A `Pattern` is hashable, so it can be a static
part of a program while the matrix itself is traced.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_FREE = 2
"""The code of an entry that may have any value. The code of a known entry is its value."""


@dataclasses.dataclass(frozen=True)
class Pattern:
    """Where a matrix is 0, 1 or -1, in every step and series.

    Attributes:
        shape: The shape of one matrix.
        codes: One int8 for each entry, row by row.
    """

    shape: tuple[int, ...]
    codes: bytes

    @classmethod
    def of(cls, matrices: Float[Array | np.ndarray, "*T n m"]) -> "Pattern":
        """Return the pattern that all these concrete matrices share. NaN stands for any value."""
        stack = np.asarray(matrices).reshape(-1, *np.shape(matrices)[-2:])
        first = stack[0] if len(stack) else np.full(stack.shape[1:], np.nan)
        is_zero_or_unit = (first == 0) | (np.abs(first) == 1)
        is_constant = (stack == first).all(axis=0)
        codes = np.where(is_zero_or_unit & is_constant, first, _FREE)
        return cls(first.shape, codes.astype(np.int8).tobytes())

    @property
    def values(self) -> Float[np.ndarray, "n m"]:
        """The known entries, with NaN in the free ones."""
        codes = np.frombuffer(self.codes, np.int8).reshape(self.shape)
        return np.where(codes == _FREE, np.nan, codes)

    def suits(self, rank: int, time_axis: int | None) -> bool:
        """Return whether the pattern applies to an array of this rank, with this time axis.

        It does not if one of the matrix's own two axes was taken for time, as happens when that
        axis is as long as the series.
        """
        return time_axis is None or time_axis < rank - 2

    def holds_for(self, matrices: Float[Array, "*T n m"]) -> Bool[Array, ""]:
        """Return whether these matrices, which may be traced, have all the known entries."""
        values = np.array(self.values, matrices.dtype, ndmin=matrices.ndim)
        is_free = np.isnan(values)
        return jnp.all((matrices == np.nan_to_num(values)) | is_free)
