"""The pattern of zeros in a covariance, which a noise model takes as its `structure`.

The entries of the noise fall into independent blocks, which need not be contiguous. A noise model
learns each block apart, so `Structure` also moves values between entries and blocks.
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..algebra import UNROLLED, BlockDiagonal, Layout, row_sums


@dataclasses.dataclass(frozen=True)
class Structure:
    """How the entries of a noise fall into independent blocks.

    Attributes:
        blocks: For each entry, the label of its block. Blocks come in the order of their labels.
        scaled: Whether each block keeps its nominal shape, and may only change by a factor.
    """

    blocks: tuple[int, ...]
    scaled: bool = False

    @property
    def pattern(self) -> Bool[np.ndarray, "d d"]:
        """True where the covariance may differ from zero."""
        return np.equal.outer(self.blocks, self.blocks)

    @property
    def members(self) -> Bool[np.ndarray, "blocks d"]:
        """A mask of each block's entries."""
        return np.equal.outer(np.unique(self.blocks), self.blocks)

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The indices of each block's entries."""
        return Layout.of(self.blocks).groups

    @property
    def firsts(self) -> Int[np.ndarray, " blocks"]:
        """The index of each block's first entry."""
        return self.members.argmax(axis=1)

    @property
    def counts(self) -> Int[np.ndarray, " blocks"]:
        """The count of entries in each block."""
        return self.members.sum(axis=1)

    def pool(self, entries: Float[Array, "*T d"]) -> Float[Array, "*T blocks"]:
        """Return the sum of these values over the entries of each block."""
        is_diagonal = len(self.members) == len(self.blocks)
        if is_diagonal and (np.diff(self.firsts) > 0).all():
            return entries
        if len(self.members) > UNROLLED:
            return row_sums(Layout.of(self.blocks).grouped(entries))
        masks = np.array(self.members, ndmin=entries.ndim + 1)
        return row_sums(entries[..., None, :] * masks)

    def rows(self, values: Float[Array, "*T #blocks"]) -> Float[Array, "*T #d 1"]:
        """Return a column that holds the value of each entry's block.

        A matrix of this structure, times that column, has each block multiplied by its value.
        """
        block_of_entry = self.members.argmax(axis=0)
        d = len(block_of_entry)
        if values.shape[-1] == 1 or np.array_equal(block_of_entry, range(d)):
            return values[..., None]
        if d > UNROLLED:
            return values[..., block_of_entry, None]
        # A few entries are moved by slices, as an index array is slow in the body of a scan.
        per_entry = jnp.stack([values[..., block] for block in block_of_entry], -1)
        return per_entry[..., None]

    def informed(self, observed: Bool[Array, "T #d"]) -> Bool[Array, "T #blocks"]:
        """Return whether any entry of each block is observed. One column may stand for all."""
        if observed.shape[1] == 1:
            return observed
        return self.pool(observed.astype(np.int32)) > 0

    def impose(self, matrix: Float[Array, "*T d d"]) -> Float[Array, "*T d d"]:
        """Return the matrix with zeros outside the blocks."""
        if isinstance(matrix, BlockDiagonal) or self.pattern.all():
            return matrix
        mask_shape = (1,) * (matrix.ndim - 2) + matrix.shape[-2:]
        return matrix * np.broadcast_to(self.pattern, mask_shape)

    def __repr__(self) -> str:
        count = len(self.members)
        if self.scaled:
            return "'scale'" if count == 1 else f"<{count} scaled blocks>"
        if count == 1:
            return "'full'"
        if count == len(self.blocks):
            return "'diagonal'"
        return f"<{count} blocks>"


StructureLike: TypeAlias = str | Structure | ArrayLike | Sequence[Sequence[int]]
"""What a user may give as a `structure`: a name, or a d × d pattern of true and false."""


def as_structure(structure: StructureLike, d: int, *, allow_scale: bool = False) -> Structure:
    """Return the `Structure` of d entries that a user's argument states, or raise a ValueError."""
    named = {"full": Structure((0,) * d), "diagonal": Structure(tuple(range(d)))}
    if allow_scale:
        named["scale"] = Structure((0,) * d, scaled=True)
    expected = f"{', '.join(map(repr, named))} or a {d} × {d} pattern of true and false"

    if isinstance(structure, Structure) and len(structure.blocks) == d:
        return structure
    if isinstance(structure, str):
        if structure not in named:
            raise ValueError(f"structure must be {expected}, but is {structure!r}.")
        return named[structure]

    pattern = np.asarray(structure)
    if pattern.shape != (d, d) or not np.isin(pattern, (0, 1)).all():
        raise ValueError(f"structure must be {expected}, but is {pattern.tolist()}.")
    # Each block is labelled by its first entry.
    in_blocks = Structure(tuple(pattern.argmax(axis=1).tolist()))
    if not (in_blocks.pattern == pattern).all():
        raise ValueError(
            "structure must be block diagonal in some order of the entries, as other patterns "
            "do not keep a covariance positive definite. Mark the whole of each block as true."
        )
    return in_blocks
