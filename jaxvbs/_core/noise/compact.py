"""Restates the R of many independent sensors, so that its noise models store only its blocks.

The library's noise models compute with a `BlockDiagonal` as they do with an array. So a model is
made *compact* by giving it its matrix in that form, and its time and memory then grow in proportion
to the count of sensors. That takes two steps:

1. `with_zeros_noted` reads the zeros of R's matrices while they are concrete, and records them in
   the static `structure`.
2. `compact` reads only the structure, and so also works on a traced model.

Types are compared exactly throughout, as a subclass may not work with a `BlockDiagonal`.
"""

import dataclasses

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
"""From this many sensors on, and two for each state, the collapsed filter is the faster one."""


@dataclasses.dataclass(frozen=True, repr=False)
class _WithZeros(Structure):
    """The structure of a scaled noise, together with the finer blocks of its nominal value.

    The entries of each of `blocks` share one factor. The covariance is zero outside `seen_blocks`.
    """

    seen_blocks: tuple[int, ...] = ()


def compact(R: NoiseModel, states: int) -> NoiseModel:
    """Return R with only its blocks stored, if it has many sensors in small blocks, or else R."""
    sensors = R.shape[-1]
    if sensors < max(MANY_SENSORS, 2 * states):
        return R
    if _widest_block(R) > min(UNROLLED, sensors / 2):
        return R
    return _in_blocks(R)


def is_compact(R: NoiseModel) -> bool:
    """Whether `compact` has restated R, so that its covariance is a `BlockDiagonal`."""

    def is_in_blocks(node: object) -> bool:
        return isinstance(node, BlockDiagonal | CompactBlocks)

    return any(map(is_in_blocks, jax.tree.leaves(R, is_leaf=is_in_blocks)))


def with_zeros_noted(R: NoiseModel) -> NoiseModel:
    """Return R with the zeros of its concrete matrices recorded in their models' structures.

    This is done for many sensors only, and for the zeros that learning keeps: those of a known
    covariance, and those of a nominal value that is only scaled.
    """
    if R.shape[-1] < MANY_SENSORS:
        return R
    return map_elements(_element_with_zeros_noted, R)


def _element_with_zeros_noted(noise: NoiseModel) -> NoiseModel:
    if type(noise) is Known and noise.structure is None and not checks.is_traced(noise.cov):
        return edited(noise, structure=Structure(_block_labels(noise.cov)))
    if (type(noise) is Drifting or type(noise) is Volatility) and noise.structure.scaled:
        if checks.is_traced(noise.nominal) or _widest_block(noise) == 1:
            return noise
        seen_blocks = _block_labels(noise.nominal)
        structure = _WithZeros(noise.structure.blocks, scaled=True, seen_blocks=seen_blocks)
        return edited(noise, structure=structure)
    return noise


def _block_labels(matrices: Float[Array, "*T d d"]) -> tuple[int, ...]:
    """Return, for each entry, the first entry that a chain of nonzero covariances links it to."""
    d = matrices.shape[-1]
    is_linked = (np.asarray(matrices) != 0).reshape(-1, d, d).any(axis=0)
    rows, columns = np.nonzero(is_linked | is_linked.T)
    labels = np.arange(d)
    # Each entry takes the least label among its neighbours, until all neighbours agree.
    while (labels[rows] != labels[columns]).any():
        np.minimum.at(labels, rows, labels[columns])
    return tuple(labels.tolist())


def layout_of(noise: NoiseModel) -> Layout | None:
    """Return the blocks in which this model can store its matrix, or None if it must stay dense.

    A `StudentT` has the layout of the model inside, if that is diagonal and each sensor has a
    weight to itself.
    """
    if type(noise) is StudentT:
        inner = layout_of(noise.noise) if noise.per_sensor else None
        return inner if inner is not None and inner.width == 1 else None
    if type(noise) is Known or type(noise) is Drifting or type(noise) is Volatility:
        return _layout_of_structure(noise.structure)
    return None


def _layout_of_structure(structure: Structure | None) -> Layout | None:
    if structure is None:
        return None
    labels = structure.seen_blocks if type(structure) is _WithZeros else structure.blocks
    layout = Layout.of(labels)
    return layout if len(layout.groups) > 1 else None


def _widest_block(noise: NoiseModel) -> int:
    if type(noise) is Blocks:
        return max(map(_widest_block, noise.parts))
    layout = layout_of(noise)
    return noise.shape[-1] if layout is None else layout.width


def _in_blocks(noise: NoiseModel) -> NoiseModel:
    """Return the model with a `BlockDiagonal` in the place of each matrix that has a layout."""
    if type(noise) is Blocks:
        return CompactBlocks(*map(_in_blocks, noise.parts))  # type: ignore[arg-type]
    layout = layout_of(noise)
    if layout is None:
        return noise
    if type(noise) is StudentT:
        return edited(noise, noise=_in_blocks(noise.noise))
    field = "cov" if type(noise) is Known else "nominal"
    matrix = BlockDiagonal.of(getattr(noise, field), layout)
    return edited(noise, **{field: matrix})
