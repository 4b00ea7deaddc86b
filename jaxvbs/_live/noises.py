"""A noise model as the live filter sees it: a fixed covariance, and a few sizes that are learned.

The entries of the noise fall into blocks, and each block b has a log size h_b. The covariance is

    Σ = D Σ₀ D,    D = diag(exp(h_b / 2) for the block b of each entry),

where the reference Σ₀ is the nominal value, or the last one of a history. So the filter learns the
size of each block, and keeps its shape.

The sizes are of one of two kinds. Those of `Drifting` are *discounted*, and `prediction_error.py`
learns them. Those of `Volatility` are *banked*, and the banks of filters in `bank.py` learn them.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import Drifting, Known, NoiseModel, Structure, Volatility
from .._core.algebra import BlockDiagonal, Layout, Matrices, diagonal, rescaled
from .._core.noise.bounds import log_limit


class SizedNoise(eqx.Module):
    """A covariance whose blocks each have a learned size. Known noise has no block.

    Attributes:
        reference: Σ₀, the covariance at log sizes of zero.
        discount: That of each discounted size. It is empty if the sizes are banked.
        stated_limits: The least and the greatest value of each log size, if `within` was given.
        blocks: For each entry, the number of its block, counted from zero.
        layout: For many sensors, the blocks in which the covariance is held. Otherwise None.
    """

    reference: Float[Array, "*T d d"]
    discount: Float[Array, " discounted"]
    stated_limits: Float[Array, "2 sizes"] | None
    blocks: tuple[int, ...] = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls, name: str, noise: NoiseModel, learned: Float[Array, "T d d"] | None
    ) -> "SizedNoise":
        """Return the live form of a noise model.

        Args:
            name: "Q" or "R". In R each sensor gets its own size, unless the structure is "scale".
            noise: The model, without any `StudentT` around it.
            learned: The covariance at each step of a history, if there is one.
        """
        if isinstance(noise, Known):
            return cls(noise.covariance(None), jnp.zeros(0, noise.cov.dtype), None, blocks=())
        if not isinstance(noise, Drifting | Volatility):
            raise TypeError(
                f"The live filter cannot learn {name} as {type(noise).__name__}. Use Volatility, "
                "Drifting or an array. Only R may be StudentT."
            )
        has_size_per_entry = name == "R" and not noise.structure.scaled
        labels = tuple(range(noise.shape[-1])) if has_size_per_entry else noise.structure.blocks
        _, first_entries, blocks = np.unique(labels, return_index=True, return_inverse=True)

        reference = noise._reference if learned is None or not len(learned) else learned[-1]
        limits = _limits_about(reference, noise, first_entries)
        discount = jnp.zeros(0, reference.dtype)
        if isinstance(noise, Drifting):
            # The smoother's window has two sides, so this one-sided one must be twice as long.
            discount = jnp.full(len(first_entries), (1 + noise.discount) / 2)
        return cls(reference, discount, limits, tuple(blocks.tolist()))

    @property
    def size_count(self) -> int:
        return len(set(self.blocks))

    @property
    def discounted_count(self) -> int:
        return len(self.discount)

    @property
    def banked_count(self) -> int:
        return self.size_count - self.discounted_count

    @property
    def limits(self) -> Float[Array, "2 sizes"]:
        """The least and the greatest value of each log size. They may be infinite."""
        if self.stated_limits is not None:
            return jnp.asarray(self.stated_limits, self.reference.dtype)
        unbounded = np.tile([[-np.inf], [np.inf]], self.size_count)
        return jnp.asarray(unbounded, self.reference.dtype)

    def covariance(self, log_sizes: Float[Array, " sizes"], *, banked: bool) -> Matrices:
        """Return Σ under these log sizes, which are either the `banked` or the discounted ones.

        The result is zero if this noise's sizes are of the other kind, so the results for the two
        kinds always add up to Σ. Known noise counts as discounted.
        """
        reference: Matrices = self.reference
        if self.layout is not None:
            reference = BlockDiagonal.of(self.reference, self.layout)
        is_banked = self.banked_count > 0
        if banked != is_banked:
            return jax.tree.map(jnp.zeros_like, reference)
        if not self.blocks:
            return reference
        block_factors = jnp.exp(log_sizes / 2)
        entry_factors = Structure(self.blocks).rows(block_factors)[:, 0]
        return rescaled(reference, jnp.broadcast_to(entry_factors, len(reference)))


def _limits_about(
    reference: Float[Array, "*T d d"],
    noise: Drifting | Volatility,
    first_entries: Int[np.ndarray, " sizes"],
) -> Float[Array, "2 sizes"] | None:
    """Return the limits that `within` sets on each log size, or None if it was not given.

    `within` is about the nominal value, from which a history's reference has moved away. Each
    block's move is read from the variance of its first entry.
    """
    limit = log_limit(noise)
    if limit is None:
        return None

    def last_variances(cov: Float[Array, "*T d d"]) -> Float[Array, " sizes"]:
        return diagonal(jnp.array(cov, ndmin=3)[-1])[first_entries]

    log_move = jnp.log(jnp.divide(last_variances(reference), last_variances(noise.nominal)))
    return jnp.stack([-limit - log_move, limit - log_move])
