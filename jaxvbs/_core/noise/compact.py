"""The R of many independent sensors, as noise models that hold only the blocks of a covariance.

The library's own models compute with a `BlockDiagonal` as they do with an array. So a model is
made compact by giving it its matrix in that form.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .. import checks
from ..algebra import UNROLLED, BlockDiagonal, Layout
from ..domains import edited
from .base import NoiseModel
from .blocks import Blocks, CompactBlocks
from .composite import map_elements
from .drifting import Drifting
from .known import Known
from .structure import Structure
from .student_t import StudentT
from .volatility.model import Volatility

MANY_SENSORS = 9
"""From so many on, the collapsed filter is the faster, if there are two for each state."""


@dataclasses.dataclass(frozen=True, repr=False)
class _WithZeros(Structure):
    """That of a scaled noise, whose nominal value was seen to have smaller blocks."""

    seen_blocks: tuple[int, ...] = ()


def compact(R: NoiseModel, states: int) -> NoiseModel:
    """R with only its blocks, if it has many sensors in small blocks. Otherwise R itself."""
    sensors = R.shape[-1]
    if sensors < max(MANY_SENSORS, 2 * states) or _widest_block(R) > min(UNROLLED, sensors / 2):
        return R
    return _in_blocks(R)


def is_compact(R: NoiseModel) -> bool:
    nodes = jax.tree.leaves(R, is_leaf=lambda node: isinstance(node, BlockDiagonal | CompactBlocks))
    return any(isinstance(node, BlockDiagonal | CompactBlocks) for node in nodes)


def with_zeros_noted(R: NoiseModel) -> NoiseModel:
    """R, in whose structure stand the zeros of each concrete matrix that keeps its shape."""

    def noted(noise: Any) -> NoiseModel:
        if type(noise) is Known and noise.structure is None and not checks.is_traced(noise.cov):
            return edited(noise, structure=Structure(_blocks_of(noise.cov)))
        if type(noise) in (Drifting, Volatility) and noise.structure.scaled:
            if checks.is_traced(noise.nominal) or _widest_block(noise) == 1:
                return noise
            structure = _WithZeros(noise.structure.blocks, True, _blocks_of(noise.nominal))
            return edited(noise, structure=structure)
        return noise

    return map_elements(noted, R) if R.shape[-1] >= MANY_SENSORS else R


def _blocks_of(matrices: Float[Array, "*T d d"]) -> tuple[int, ...]:
    """For each entry, the first one that a chain of nonzero covariances links it to."""
    d = matrices.shape[-1]
    linked = (np.asarray(matrices) != 0).reshape(-1, d, d).any(axis=0)
    rows, columns = np.nonzero(linked | linked.T)
    labels = np.arange(d)
    while (labels[rows] != labels[columns]).any():
        np.minimum.at(labels, rows, labels[columns])
    return tuple(labels.tolist())


def layout_of(noise: Any) -> Layout | None:
    """Of a model that can hold its matrix in blocks, or of the one inside heavy tails."""
    if type(noise) is StudentT:
        layout = layout_of(noise.noise) if noise.per_sensor else None
        return layout if layout and layout.width == 1 else None
    if type(noise) not in (Known, Drifting, Volatility) or noise.structure is None:
        return None
    structure = noise.structure
    layout = Layout.of(structure.seen_blocks if type(structure) is _WithZeros else structure.blocks)
    return layout if len(layout.groups) > 1 else None


def _widest_block(noise: NoiseModel) -> int:
    if type(noise) is Blocks:
        return max(map(_widest_block, noise.parts))
    layout = layout_of(noise)
    return noise.shape[-1] if layout is None else layout.width


def _in_blocks(noise: NoiseModel) -> NoiseModel:
    if type(noise) is Blocks:
        return CompactBlocks(*map(_in_blocks, noise.parts))  # type: ignore[arg-type]
    if (layout := layout_of(noise)) is None:
        return noise
    if type(noise) is StudentT:
        return edited(noise, noise=_in_blocks(noise.noise))
    field = "cov" if type(noise) is Known else "nominal"
    return edited(noise, **{field: BlockDiagonal.of(getattr(noise, field), layout)})
