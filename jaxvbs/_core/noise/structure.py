"""Known patterns of zeros in a covariance."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..algebra import UNROLLED, BlockDiagonal, Layout, row_sums


@dataclasses.dataclass(frozen=True)
class Structure:
    """Which block each entry belongs to, and whether a block may only change by a factor."""

    blocks: tuple[int, ...]
    scaled: bool = False

    @property
    def pattern(self) -> Bool[np.ndarray, "d d"]:
        return np.equal.outer(self.blocks, self.blocks)

    @property
    def members(self) -> Bool[np.ndarray, "blocks d"]:
        return np.equal.outer(np.unique(self.blocks), self.blocks)

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        return Layout.of(self.blocks).groups

    @property
    def firsts(self) -> np.ndarray:
        return self.members.argmax(axis=1)

    @property
    def counts(self) -> np.ndarray:
        return self.members.sum(axis=1)

    def pool(self, entries: Float[Array, "*T d"]) -> Float[Array, "*T blocks"]:
        """The sum over each block."""
        if len(self.members) == len(self.blocks) and (np.diff(self.firsts) > 0).all():
            return entries
        if len(self.members) > UNROLLED:
            return row_sums(Layout.of(self.blocks).grouped(entries))
        return row_sums(entries[..., None, :] * np.array(self.members, ndmin=entries.ndim + 1))

    def rows(self, values: Float[Array, "*T #blocks"]) -> Float[Array, "*T #d 1"]:
        """As factors on a matrix's rows."""
        blocks = self.members.argmax(axis=0)
        if values.shape[-1] == 1 or np.array_equal(blocks, range(len(blocks))):
            return values[..., None]
        if len(blocks) > UNROLLED:
            return values[..., blocks, None]
        values = jnp.stack([values[..., block] for block in blocks], -1)
        return values[..., None]

    def informed(self, observed: Bool[Array, "T #d"]) -> Bool[Array, "T #blocks"]:
        return observed if observed.shape[1] == 1 else self.pool(observed.astype(np.int32)) > 0

    def impose(self, matrix: Float[Array, "*T d d"]) -> Float[Array, "*T d d"]:
        if isinstance(matrix, BlockDiagonal) or self.pattern.all():
            return matrix
        return matrix * np.broadcast_to(self.pattern, (1,) * (matrix.ndim - 2) + matrix.shape[-2:])

    def __repr__(self) -> str:
        count = len(self.members)
        if self.scaled:
            return "'scale'" if count == 1 else f"<{count} scaled blocks>"
        names = {len(self.blocks): "'diagonal'", 1: "'full'"}
        return names.get(count, f"<{count} blocks>")


def as_structure(structure: Any, d: int, *, allow_scale: bool = False) -> Structure:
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
    result = Structure(tuple(pattern.argmax(axis=1).tolist()))
    if not (result.pattern == pattern).all():
        raise ValueError(
            "structure must be block diagonal in some order of the entries, as other patterns "
            "do not keep a covariance positive definite. Mark the whole of each block as true."
        )
    return result
