"""A noise model as the live filter sees it: a shape, and a few sizes that are learned."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Drifting, Known, NoiseModel, Structure, Volatility
from .._core.algebra import BlockDiagonal, Layout, diagonal, rescaled
from .._core.noise.bounds import log_limit


class Sized(eqx.Module):
    """A covariance whose blocks each have a learned factor. Known noise has no block.

    The sizes of `Drifting` each have a discount. Those of `Volatility` are the bank's.
    """

    shape: Float[Array, "*T d d"]
    discount: Float[Array, " discounted"]
    _limits: Float[Array, "2 sizes"] | None  # on the log sizes
    blocks: tuple[int, ...] = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True, default=None)  # of many sensors' covariance

    @classmethod
    def of(cls, name: str, noise: NoiseModel, learned: Float[Array, "T d d"] | None) -> "Sized":
        """Each sensor gets its own size, unless the structure is "scale"."""
        if isinstance(noise, Known):
            return cls(noise.covariance(None), jnp.zeros(0, noise.cov.dtype), None, ())
        if not isinstance(noise, Drifting | Volatility):
            raise TypeError(
                f"The live filter cannot learn {name} as {type(noise).__name__}. Use Volatility, "
                "Drifting or an array. Only R may be StudentT."
            )
        structure, d = noise.structure, noise.shape[-1]
        blocks = tuple(range(d)) if name == "R" and not structure.scaled else structure.blocks
        _, firsts, places = np.unique(blocks, return_index=True, return_inverse=True)
        shape = noise._reference if learned is None or not len(learned) else learned[-1]
        limits = None
        if (limit := log_limit(noise)) is not None:
            # They are about the nominal value, which a history's shape has moved away from.
            last = (diagonal(jnp.array(x, ndmin=3)[-1])[firsts] for x in (shape, noise.nominal))
            moved = jnp.log(jnp.divide(*last))
            limits = jnp.stack([-limit - moved, limit - moved])
        discount = jnp.zeros(0, shape.dtype)
        if isinstance(noise, Drifting):
            # The smoother's window has two sides, so this one must be twice as long.
            discount = jnp.full(len(firsts), (1 + noise.discount) / 2)
        return cls(shape, discount, limits, tuple(places.tolist()))

    @property
    def banked_count(self) -> int:
        """Of the sizes that are the banks'."""
        return len(set(self.blocks)) - len(self.discount)

    @property
    def limits(self) -> Float[Array, "2 sizes"]:
        """The least and the greatest value of each log size."""
        unbounded = np.tile([[-np.inf], [np.inf]], len(set(self.blocks)))
        return jnp.asarray(unbounded if self._limits is None else self._limits, self.shape.dtype)

    def covariance(self, log_sizes: Float[Array, " sizes"], *, banked: bool) -> Float[Array, "d d"]:
        """Under the bank's sizes, or else the discounted ones. It is zero if the others rule it."""
        shape: Any = (
            self.shape if self.layout is None else BlockDiagonal.of(self.shape, self.layout)
        )
        if banked != bool(self.banked_count):
            return jax.tree.map(jnp.zeros_like, shape)
        if not self.blocks:
            return shape
        roots = jnp.exp(log_sizes / 2)
        return rescaled(
            shape, jnp.broadcast_to(Structure(self.blocks).rows(roots)[:, 0], len(shape))
        )
