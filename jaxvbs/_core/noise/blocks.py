"""Independent noises, side by side."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..algebra import BlockDiagonal, block_diagonal
from ..time_loop import TimeLoop
from .base import NoiseModel, State
from .composite import Composite
from .known import as_noise_model
from .law import NoiseLaw, Take, side_by_side
from .posterior import LogSize, NoisePosterior
from .smoothed_noise import SmoothedNoise


class Blocks(Composite):
    """Independent noises along the diagonal of Q or R, each with its own model.

    In the posterior, `weights` and `tail_dof` have a value for each entry if any block has heavy
    tails. The dof of a Gaussian entry is infinite.

    Args:
        *parts: Noise models, or arrays for what is known, in the order of the entries.

    Examples:
        >>> R = vbs.Blocks(vbs.StudentT(vbs.Drifting(np.eye(2))), vbs.Known(0.01))
        >>> R.shape
        (3, 3)
    """

    parts: tuple[NoiseModel, ...]

    def __init__(self, *parts: NoiseModel | ArrayLike) -> None:
        if not parts:
            raise ValueError("Blocks needs at least one noise model.")
        self.parts = tuple(as_noise_model(f"Block {i}", part) for i, part in enumerate(parts))
        if len({part.shape[0] for part in self.parts if len(part.shape) > 2}) > 1:
            raise ValueError("The blocks that vary in time must have the same count of steps.")

    def _with(self, *values: Any) -> Iterator[tuple]:
        return zip(self.parts, *values, strict=True)

    @property
    def _slices(self) -> list[slice]:
        ends = itertools.accumulate((part.shape[-1] for part in self.parts), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def _along_diagonal(self, *matrices: Array) -> Any:
        return block_diagonal(*matrices)

    def _part(self, matrices: Any, entries: slice) -> Any:
        return matrices[:, entries, entries]

    def split(self, evidence: SmoothedNoise) -> Iterator[SmoothedNoise]:
        """The evidence on each part."""
        information = evidence.information
        for own, schedule in zip(self._slices, evidence.schedule, strict=True):
            yield evidence._replace(
                r=evidence.r[:, own],
                N=self._part(evidence.N, own),
                observed=_columns(evidence.observed, own),
                schedule=schedule,
                information=None if information is None else information[own],
            )

    @property
    def shape(self) -> tuple[int, ...]:
        steps = max((part.shape[:-2] for part in self.parts), key=len)
        return (*steps, *[sum(part.shape[-1] for part in self.parts)] * 2)

    def init(self, steps: int) -> State:
        return [part.init(steps) for part in self.parts]

    def covariance(self, state: State) -> Float[Array, "*T d d"]:
        return self._along_diagonal(*(part.covariance(own) for part, own in self._with(state)))

    def noise_mean(self, state: State) -> Float[Array, "T d"] | None:
        return self._joined([part.noise_mean(own) for part, own in self._with(state)], 0)

    def _joined(self, values: list[Any], absent: float) -> Any:
        """For each step and entry; None if no part has any. A part may give one for each step."""
        if (some := next((value for value in values if value is not None), None)) is None:
            return None
        columns = (absent if x is None else x.reshape(len(x), -1) for x in values)
        shapes = [(len(some), part.shape[-1]) for part in self.parts]
        return jnp.hstack([*map(jnp.broadcast_to, columns, shapes)], dtype=some.dtype)

    def _joined_constants(self, values: list[Any], absent: float) -> Float[Array, " d"] | None:
        joined = self._joined([x if x is None else x[None] for x in values], absent)
        return joined if joined is None else joined[0]

    def _joined_log_sizes(self, parts: list[LogSize | None]) -> LogSize | None:
        if not any(parts):
            return None
        names = (field.name for field in dataclasses.fields(LogSize))
        return LogSize(
            *(self._joined([p and getattr(p, name) for p in parts], 0) for name in names)
        )

    def update(self, state: State, evidence: SmoothedNoise) -> State:
        return [part.update(*own) for part, *own in self._with(state, self.split(evidence))]

    def posterior(self, state: State, evidence: SmoothedNoise) -> NoisePosterior:
        found = [part.posterior(*own) for part, *own in self._with(state, self.split(evidence))]
        mean, effective = (
            self._along_diagonal(*(getattr(p, n) for p in found)) for n in ("mean", "effective")
        )
        # An inverse Wishart's marginals keep their dof above 2d + 2.
        wider = [
            p.dof if p.dof is None else p.entry_dof + 2 * (mean.shape[-1] - p.mean.shape[-1])
            for p in found
        ]
        joint = NoisePosterior.of_entries(mean, effective, self._joined(wider, jnp.inf))
        joint = dataclasses.replace(
            joint,
            offset=self._joined([p.offset for p in found], 0),
            jump_probability=self._joined([p.jump_probability for p in found], 0),
            _log_size=self._joined_log_sizes([p._log_size for p in found]),
            size_ratio=self._joined_constants([p.size_ratio for p in found], 0),
            on_bound=self._joined_constants([p.on_bound for p in found], 0),
            drift=self._joined_constants([p.drift for p in found], 0),
            jumps=self._joined_constants([p.jumps for p in found], 0),
        )
        tails = self._joined_constants([p.tail_dof for p in found], jnp.inf)
        if tails is None:
            return joint
        weights = self._joined([p.weights for p in found], 1)
        precisions = self._joined([p._site_weights for p in found], 1)
        return dataclasses.replace(joint, weights=weights, tail_dof=tails, _precisions=precisions)

    def encode(self, state: State) -> State:
        return [part.encode(own) for part, own in self._with(state)]

    def decode(self, encoded: State) -> State:
        return [part.decode(own) for part, own in self._with(encoded)]

    def precondition(self, encoded: State, updated: State, evidence: SmoothedNoise) -> State | None:
        each = self._with(encoded, updated, self.split(evidence))
        found = [part.precondition(*own) for part, *own in each]
        if all(own is None for own in found):
            return None
        nothing = jax.tree.map(jnp.zeros_like, encoded)
        return [zeros if own is None else own for own, zeros in zip(found, nothing, strict=True)]

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> Any:
        return [
            part.precompute(_columns(observed, own), loop) for part, own in self._with(self._slices)
        ]

    def has_collapsed(self, encoded: State) -> Bool[Array, ""]:
        return jnp.array([part.has_collapsed(own) for part, own in self._with(encoded)]).any()

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        return side_by_side([part.from_prior(take, steps) for part in self.parts])


class CompactBlocks(Blocks):
    """Its covariance, and the N of its evidence, are a `BlockDiagonal`."""

    def _along_diagonal(self, *matrices: Array) -> BlockDiagonal:
        return BlockDiagonal.joined(matrices)

    def _part(self, matrices: Array | BlockDiagonal, entries: slice) -> Array | BlockDiagonal:
        if isinstance(matrices, BlockDiagonal):
            return matrices.part(entries)
        return super()._part(matrices, entries)  # it is a single block of a larger one


def _columns(observed: Bool[Array, "T #d"], own: slice) -> Bool[Array, "T #n"]:
    return observed if observed.shape[1] == 1 else observed[:, own]
