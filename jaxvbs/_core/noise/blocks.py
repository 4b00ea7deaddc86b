"""`Blocks`: independent noises along the diagonal of Q or R, each with its own noise model.

The state is a list of the parts' states. Each method hands every part its own entries of the
smoothed noise, and joins what the parts return.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..algebra import BlockDiagonal, Matrices, block_diagonal
from ..time_loop import TimeLoop
from .base import NoiseModel, State
from .composite import Composite
from .known import as_noise_model
from .law import NoiseLaw, Take, joined_laws
from .posterior import LogSize, NoisePosterior
from .smoothed_noise import SmoothedNoise


class Blocks(Composite):
    """A block-diagonal Q or R, whose independent blocks each have their own noise model.

    If any block has heavy tails, the posterior's `weights` and `tail_dof` have a value for each
    entry of the noise. The `tail_dof` of a Gaussian entry is infinite.

    Args:
        *parts: The blocks, in their order along the diagonal. Each is a noise model, or an array
            if its covariance is known.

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
        step_counts = {part.shape[0] for part in self.parts if len(part.shape) > 2}
        if len(step_counts) > 1:
            raise ValueError("The blocks that vary in time must have the same count of steps.")

    @property
    def _slices(self) -> list[slice]:
        """The entries of each part."""
        edges = itertools.accumulate((part.shape[-1] for part in self.parts), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def _along_diagonal(self, *matrices: Matrices) -> Matrices:
        """Return the block-diagonal matrix of the parts' matrices."""
        return block_diagonal(*matrices)

    def _diagonal_block(self, matrices: Matrices, entries: slice) -> Matrices:
        """Return these rows and columns of each step's matrix."""
        return matrices[:, entries, entries]

    def split(self, evidence: SmoothedNoise) -> Iterator[SmoothedNoise]:
        """Yield the smoothed noise of each part."""
        information = evidence.information
        for entries, schedule in zip(self._slices, evidence.schedule, strict=True):
            yield evidence._replace(
                r=evidence.r[:, entries],
                N=self._diagonal_block(evidence.N, entries),
                observed=_observed_in(evidence.observed, entries),
                schedule=schedule,
                information=None if information is None else information[entries],
            )

    @property
    def shape(self) -> tuple[int, ...]:
        time_axis = max((part.shape[:-2] for part in self.parts), key=len)
        d = sum(part.shape[-1] for part in self.parts)
        return (*time_axis, d, d)

    def init(self, steps: int) -> list[State]:
        return [part.init(steps) for part in self.parts]

    def covariance(self, state: list[State]) -> Float[Array, "*T d d"]:
        pairs = zip(self.parts, state, strict=True)
        covs = [part.covariance(part_state) for part, part_state in pairs]
        return self._along_diagonal(*covs)

    def noise_mean(self, state: list[State]) -> Float[Array, "T d"] | None:
        pairs = zip(self.parts, state, strict=True)
        means = [part.noise_mean(part_state) for part, part_state in pairs]
        return self._join_steps(means, absent=0)

    def update(self, state: list[State], evidence: SmoothedNoise) -> list[State]:
        inputs = zip(self.parts, state, self.split(evidence), strict=True)
        return [part.update(part_state, smoothed) for part, part_state, smoothed in inputs]

    def posterior(self, state: list[State], evidence: SmoothedNoise) -> NoisePosterior:
        inputs = zip(self.parts, state, self.split(evidence), strict=True)
        posteriors = [part.posterior(part_state, smoothed) for part, part_state, smoothed in inputs]
        mean = self._along_diagonal(*(p.mean for p in posteriors))
        effective = self._along_diagonal(*(p.effective for p in posteriors))
        dofs = [_entry_dof_in_joint(p, mean.shape[-1]) for p in posteriors]
        joint = NoisePosterior.of_entries(mean, effective, self._join_steps(dofs, absent=jnp.inf))
        joint = dataclasses.replace(
            joint,
            offset=self._join_steps([p.offset for p in posteriors], absent=0),
            jump_probability=self._join_steps([p.jump_probability for p in posteriors], absent=0),
            _log_size=self._join_log_sizes([p._log_size for p in posteriors]),
            size_ratio=self._join_constants([p.size_ratio for p in posteriors], absent=0),
            on_bound=self._join_constants([p.on_bound for p in posteriors], absent=0),
            drift=self._join_constants([p.drift for p in posteriors], absent=0),
            jumps=self._join_constants([p.jumps for p in posteriors], absent=0),
        )
        tail_dof = self._join_constants([p.tail_dof for p in posteriors], absent=jnp.inf)
        if tail_dof is None:
            return joint
        weights = self._join_steps([p.weights for p in posteriors], absent=1)
        precisions = self._join_steps([p._site_weights for p in posteriors], absent=1)
        assert weights is not None  # every posterior has them
        return dataclasses.replace(
            joint, weights=weights, tail_dof=tail_dof, _precisions=precisions
        )

    def _join_steps(
        self, values: Sequence[Float[Array, "T *n"] | None], *, absent: float
    ) -> Float[Array, "T d"] | None:
        """Return the parts' values side by side, for each step and entry, or None if none has any.

        A part's value is either one for each of its entries, one for all of them, or None. The
        entries of a part with None are filled with `absent`.
        """
        present = [value for value in values if value is not None]
        if not present:
            return None
        steps = len(present[0])
        columns = []
        for part, value in zip(self.parts, values, strict=True):
            filling = absent if value is None else value.reshape(len(value), -1)
            columns.append(jnp.broadcast_to(filling, (steps, part.shape[-1])))
        return jnp.hstack(columns, dtype=present[0].dtype)

    def _join_constants(
        self, values: Sequence[Float[Array, "*n"] | None], *, absent: float
    ) -> Float[Array, " d"] | None:
        """Return what `_join_steps` does, for values that have no time axis."""
        single_steps = [None if value is None else value[None] for value in values]
        joined = self._join_steps(single_steps, absent=absent)
        return None if joined is None else joined[0]

    def _join_log_sizes(self, log_sizes: Sequence[LogSize | None]) -> LogSize | None:
        """Return the parts' `LogSize` joined field by field, with zeros for a part with none."""
        fields = {}
        for field in dataclasses.fields(LogSize):
            values = [None if size is None else getattr(size, field.name) for size in log_sizes]
            joined = self._join_steps(values, absent=0)
            if joined is None:
                return None
            fields[field.name] = joined
        return LogSize(**fields)

    def encode(self, state: list[State]) -> list[State]:
        pairs = zip(self.parts, state, strict=True)
        return [part.encode(part_state) for part, part_state in pairs]

    def decode(self, encoded: list[State]) -> list[State]:
        pairs = zip(self.parts, encoded, strict=True)
        return [part.decode(part_encoded) for part, part_encoded in pairs]

    def precondition(
        self, encoded: list[State], updated: list[State], evidence: SmoothedNoise
    ) -> list[State] | None:
        inputs = zip(self.parts, encoded, updated, self.split(evidence), strict=True)
        additions = [part.precondition(old, new, smoothed) for part, old, new, smoothed in inputs]
        if all(addition is None for addition in additions):
            return None
        zeros = jax.tree.map(jnp.zeros_like, encoded)
        return [
            zero if addition is None else addition
            for addition, zero in zip(additions, zeros, strict=True)
        ]

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> list[PyTree]:
        pairs = zip(self.parts, self._slices, strict=True)
        return [part.precompute(_observed_in(observed, entries), loop) for part, entries in pairs]

    def has_collapsed(self, encoded: list[State]) -> Bool[Array, ""]:
        pairs = zip(self.parts, encoded, strict=True)
        return jnp.array([part.has_collapsed(part_encoded) for part, part_encoded in pairs]).any()

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        return joined_laws([part.from_prior(take, steps) for part in self.parts])


class CompactBlocks(Blocks):
    """`Blocks` for many sensors. Its covariance and its smoothed noise's N are `BlockDiagonal`."""

    def _along_diagonal(self, *matrices: Matrices) -> Matrices:
        return BlockDiagonal.joined(matrices)

    def _diagonal_block(self, matrices: Matrices, entries: slice) -> Matrices:
        if isinstance(matrices, BlockDiagonal):
            return matrices.part(entries)
        # N is dense where this model is itself a single block of a larger `CompactBlocks`.
        return super()._diagonal_block(matrices, entries)


def _observed_in(observed: Bool[Array, "T #d"], entries: slice) -> Bool[Array, "T #n"]:
    """Return the columns of these entries, or the single column that stands for all entries."""
    return observed if observed.shape[1] == 1 else observed[:, entries]


def _entry_dof_in_joint(part: NoisePosterior, d: int) -> Float[Array, "T n"] | None:
    """Return a part's `entry_dof` as that of a d × d matrix with the same marginals.

    The marginals of an inverse Wishart keep the excess of its dof over 2d + 2. So each entry that
    is added raises the dof by two.
    """
    entry_dof = None if part.dof is None else part.entry_dof
    if entry_dof is None:
        return None
    return entry_dof + 2 * (d - part.mean.shape[-1])
