"""One block's grid of log sizes in the live filter, and the chain's transitions on it."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Volatility
from .._core.noise.law import SIZE_DEVIATION
from .._core.noise.volatility.chain import Chain, after_a_jump, node_offsets
from .._core.noise.volatility.prior import Rates

DRIFTS, JUMPS = (0.003, 0.025, 0.1), (1e-4, 1.5e-3, 8e-3, 4e-2)
"""The values that a learned rate may take, for one period."""

RENEWAL = 1e-4
"""The probability that the rates change in a step, so that none is ever ruled out."""

MEMORY = 1000
"""The typical log size is the mean of about so many steps."""

KNOWN_TO = 0.5
"""The standard deviation of a log size that comes from a history."""


class GridState(NamedTuple):
    """Where a grid lies, and what the measurements have said of its rates."""

    rates: Float[Array, "rates nodes"]  # their probabilities, given each node
    centre: Float[Array, ""]  # it follows the typical log size by whole nodes
    typical: Float[Array, ""]
    steps: Float[Array, ""]  # in that mean


class SizeGrid(eqx.Module):
    """Under `vmap` it serves each block of one noise."""

    rates: Rates  # the values that they may take together, for a unit of time
    limits: Float[Array, " 2"]  # on the log size
    nodes: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    @classmethod
    def of(
        cls, noise: Volatility, limits: Array, period: Array, nodes: int, spacing: float
    ) -> "SizeGrid":
        """With a leading axis of blocks, which `limits` has too."""
        drifts, jumps = np.array([*itertools.product(DRIFTS, JUMPS)], period.dtype).T
        variance = drifts**2 / period if noise.drift is None else noise.drift**2
        count = jumps / period if noise.jumps is None else -jnp.log1p(-noise.jumps)
        rates = (jnp.broadcast_to(x, (len(limits), len(drifts))) for x in (variance, count))
        return cls(Rates(*rates), limits, nodes, spacing)

    @property
    def _distances(self) -> Float[np.ndarray, " nodes"]:
        return self.spacing * node_offsets(self.nodes, self.limits.dtype)[0]

    def start(self, *, fresh: bool) -> tuple[GridState, Float[Array, " nodes"]]:
        """With the nodes' probabilities. Unless it is `fresh`, a history has given the size."""
        zero, count = jnp.zeros((), self.limits.dtype), len(self.rates.jump_rate)
        state = GridState(jnp.full((count, self.nodes), 1 / count, zero.dtype), zero, zero, zero)
        deviation = SIZE_DEVIATION if fresh else KNOWN_TO
        return state, jax.nn.softmax(-((self._distances / deviation) ** 2) / 2)

    def log_sizes(self, state: GridState) -> Float[Array, " nodes"]:
        return jnp.clip(state.centre + self._distances, *self.limits)

    def transition(
        self, state: GridState, p: Float[Array, " nodes"], dt: Float[Array, ""]
    ) -> tuple[GridState, Float[Array, "nodes nodes"]]:
        """Over the time dt, from the probabilities p: the state, and P(column | row)."""
        shift = jnp.clip(jnp.trunc((state.typical - state.centre) / self.spacing), -1, 1)
        centre = state.centre + self.spacing * shift
        index = np.arange(self.nodes, dtype=p.dtype)
        shifted = (jnp.clip(index - shift, 0, self.nodes - 1)[:, None] == index[None]).astype(
            p.dtype
        )
        chain = Chain.with_wide_steps(self.rates.over(dt.reshape(1, 1)), self.spacing)
        chain = Chain(*(x.reshape(-1, 1) for x in chain))
        targets = after_a_jump(centre - state.typical + self._distances)
        matrices = chain.stayed(shifted[None]) + chain.jumping[..., None] * targets[None, None]
        rates = (1 - RENEWAL) * state.rates + RENEWAL / len(state.rates)
        flows = rates[..., None] * matrices
        joint = (p[None, :, None] * flows).sum(axis=1)
        state = state._replace(rates=joint / joint.sum(axis=0, keepdims=True), centre=centre)
        return state, flows.sum(axis=0)


def after_seeing(state: GridState, log_size: Float[Array, ""], seen: Array) -> GridState:
    """With one more log size in the typical one, if anything was `seen`."""
    steps = jnp.minimum(state.steps + seen, MEMORY)
    typical = state.typical + seen * (log_size - state.typical) / jnp.maximum(steps, 1)
    return state._replace(typical=typical, steps=steps)
