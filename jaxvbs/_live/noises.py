"""A noise model as the live filter sees it: a shape, and a few sizes that are learned."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Drifting, Known, NoiseModel
from .._core.algebra import outer, symmetrize


class Sized(eqx.Module):
    """A covariance whose blocks each have a learned factor. Known noise has no block."""

    shape: Float[Array, "*T d d"]
    discount: Float[Array, " sizes"]
    blocks: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, noise: NoiseModel, learned: Float[Array, "T d d"] | None) -> "Sized":
        """Each sensor gets its own size, unless the structure is "scale"."""
        if isinstance(noise, Known):
            return cls(symmetrize(noise.cov), jnp.zeros(0, noise.cov.dtype), ())
        if not isinstance(noise, Drifting):
            raise TypeError(
                f"The live filter cannot learn {name} as {type(noise).__name__}. Use Drifting, "
                "or an array. Only R may be StudentT."
            )
        structure, d = noise.structure, noise.shape[-1]
        blocks = tuple(range(d)) if name == "R" and not structure.scaled else structure.blocks
        blocks = tuple(np.unique(blocks, return_inverse=True)[1].tolist())
        shape = noise._reference if learned is None or not len(learned) else learned[-1]
        # The smoother's window has two sides, so this one must be twice as long.
        return cls(shape, jnp.full(max(blocks) + 1, (1 + noise.discount) / 2), blocks)

    def covariance(self, log_sizes: Float[Array, " sizes"]) -> Float[Array, "d d"]:
        if not self.blocks:
            return self.shape
        roots = jnp.exp(log_sizes / 2)
        factors = jnp.stack([roots[block] for block in self.blocks])
        return self.shape * outer(factors, factors)
