"""One block's grid of log sizes in the live filter, and the Markov chain's transitions on it.

A log size of `Volatility` drifts, and sometimes jumps to a new value about its typical one. The
chain in `_core/noise/volatility/chain.py` states that law on a grid. The smoother finds the typical
log size and the two rates from the whole series. Here they must be learned on the way:

- The typical log size is a running mean, and the grid moves by whole nodes to stay centred on it.
- The rates of the drift and of the jumps may take a few pairs of values. Each node carries the
  probability of each pair, so the transition from node i to node j has the probability

      P(j | i) = Σ over the pairs of P(pair | i) P(j | i, pair).
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import Volatility
from .._core.noise.law import SIZE_DEVIATION
from .._core.noise.volatility.chain import Chain, jump_targets, node_offsets
from .._core.noise.volatility.prior import Rates

DRIFT_CANDIDATES = (0.003, 0.025, 0.1)
"""The values that a learned drift may take, as the log size's standard deviation over one period.
More would resolve the drift better, but each pair of rates costs a matrix in each step."""

JUMP_CANDIDATES = (1e-4, 1.5e-3, 8e-3, 4e-2)
"""Likewise for a learned rate of jumps, as their expected count in one period."""

RENEWAL = 1e-4
"""The probability that the rates are drawn anew in a step, so that no pair is ever ruled out."""

TYPICAL_STEPS = 1000
"""The typical log size is the mean of about this many steps. With fewer it would follow a lasting
change sooner, but would follow a passing spell too."""

HISTORY_DEVIATION = 0.5
"""The prior standard deviation of a log size that comes from a history. It is about one node."""


class GridState(NamedTuple):
    """Where a grid lies, and what is known of its rates. It is part of the stored state.

    Attributes:
        rates: The probability of each pair of rates, given each node.
        centre: The log size at the grid's middle node.
        typical: The typical log size.
        steps: How many steps that is the mean of.
    """

    rates: Float[Array, "pairs nodes"]
    centre: Float[Array, ""]
    typical: Float[Array, ""]
    steps: Float[Array, ""]

    def after_row(self, log_size: Float[Array, ""], is_seen: Bool[Array, ""]) -> "GridState":
        """Return the state with this log size in the typical one, if the row measured anything."""
        steps = jnp.minimum(self.steps + is_seen, TYPICAL_STEPS)
        typical = self.typical + is_seen * (log_size - self.typical) / jnp.maximum(steps, 1)
        return self._replace(typical=typical, steps=steps)


class SizeGrid(eqx.Module):
    """What is constant about one block's grid. Under `vmap` it serves each block of a noise.

    Attributes:
        rates: Each pair of values that the two rates may take, for a unit of time.
        limits: The least and the greatest log size.
        nodes: Their count.
        spacing: The distance between two nodes, in the log size.
    """

    rates: Rates
    limits: Float[Array, " 2"]
    nodes: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        noise: Volatility,
        limits: Float[Array, "blocks 2"],
        period: Float[Array, ""],
        nodes: int,
        spacing: float,
    ) -> "SizeGrid":
        """Return the grids of a noise's blocks, along a leading axis.

        A rate that the noise model states is the same in every pair.
        """
        pairs = np.array([*itertools.product(DRIFT_CANDIDATES, JUMP_CANDIDATES)], period.dtype)
        drifts, jump_counts = pairs.T
        variance = drifts**2 / period if noise.drift is None else noise.drift**2
        jump_rate = jump_counts / period if noise.jumps is None else -jnp.log1p(-noise.jumps)
        shape = len(limits), len(pairs)
        rates = Rates(jnp.broadcast_to(variance, shape), jnp.broadcast_to(jump_rate, shape))
        return cls(rates, limits, nodes, spacing)

    @property
    def _offsets(self) -> Float[np.ndarray, " nodes"]:
        """Each node's log size, less that of the centre."""
        return self.spacing * node_offsets(self.nodes, self.limits.dtype)[0]

    def start(self, *, has_history: bool) -> tuple[GridState, Float[Array, " nodes"]]:
        """Return the state before the first row, and each node's prior probability."""
        dtype = self.limits.dtype
        zero = jnp.zeros((), dtype)
        pair_count = len(self.rates.jump_rate)
        uniform = jnp.full((pair_count, self.nodes), 1 / pair_count, dtype)
        state = GridState(uniform, centre=zero, typical=zero, steps=zero)
        deviation = HISTORY_DEVIATION if has_history else SIZE_DEVIATION
        return state, jax.nn.softmax(-((self._offsets / deviation) ** 2) / 2)

    def log_sizes(self, state: GridState) -> Float[Array, " nodes"]:
        """Return the log size at each node. Those beyond a limit all stand at that limit."""
        return jnp.clip(state.centre + self._offsets, *self.limits)

    def transition(
        self, state: GridState, probabilities: Float[Array, " nodes"], dt: Float[Array, ""]
    ) -> tuple[GridState, Float[Array, "nodes nodes"]]:
        """Return the state after the time dt, and the matrix of P(new node j | old node i).

        `probabilities` are those of the old nodes.
        """
        centre, renumbering = self._recentred(state, probabilities.dtype)

        # The chain gets one axis for the pairs, and one that broadcasts over the old nodes.
        chain = Chain.with_wide_steps(self.rates.over(dt.reshape(1, 1)), self.spacing)
        chain = Chain(*(field.reshape(-1, 1) for field in chain))
        targets = jump_targets(centre - state.typical + self._offsets)
        by_drift = chain.without_jump(renumbering[None])
        by_jump = chain.jumping[..., None] * targets[None, None]
        given_pair = by_drift + by_jump  # P(j | i, pair)

        pair_priors = (1 - RENEWAL) * state.rates + RENEWAL / len(state.rates)  # P(pair | i)
        flows = pair_priors[..., None] * given_pair  # P(pair, j | i)
        joint = (probabilities[None, :, None] * flows).sum(axis=1)  # P(pair, j)
        state = state._replace(rates=joint / joint.sum(axis=0, keepdims=True), centre=centre)
        return state, flows.sum(axis=0)

    def _recentred(
        self, state: GridState, dtype: np.dtype
    ) -> tuple[Float[Array, ""], Float[Array, "nodes nodes"]]:
        """Move the grid by at most one node towards the typical log size.

        Return the new centre, and a matrix whose row i has a 1 at the new number of the old node i.
        A node that falls off the grid joins its neighbour.
        """
        shift = jnp.clip(jnp.trunc((state.typical - state.centre) / self.spacing), -1, 1)
        centre = state.centre + self.spacing * shift
        numbers = np.arange(self.nodes, dtype=dtype)
        new_numbers = jnp.clip(numbers - shift, 0, self.nodes - 1)
        return centre, (new_numbers[:, None] == numbers[None]).astype(dtype)
