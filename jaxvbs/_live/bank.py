"""The forward pass of `Volatility`: interacting multiple models (Blom and Bar-Shalom, 1988).

A *bank* has a Kalman filter for each size on a grid, and their prediction errors weigh the sizes.
Let μᵢ be the probability of node i, mᵢ and Pᵢ the moments of its filter, and πᵢⱼ the transition
probabilities of `grid.py`. Each row first mixes the filters,

    μⱼ⁻ = Σᵢ πᵢⱼ μᵢ,
    mⱼ⁻ = Σᵢ πᵢⱼ μᵢ mᵢ / μⱼ⁻,
    Pⱼ⁻ = Σᵢ πᵢⱼ μᵢ (Pᵢ + (mᵢ - mⱼ⁻)(mᵢ - mⱼ⁻)ᵀ) / μⱼ⁻.

Then each filter takes one step under its node's size, and μⱼ ∝ μⱼ⁻ p(y | node j).

Only later errors tell a manoeuvre from a sensor that has turned loud, so both must be kept in mind:
a bank covers all pairs of sizes of one block of Q and one of R. Each such pair of blocks has a
bank, in which the other blocks keep their latest sizes. If only one of the noises is `Volatility`,
each of its blocks has a bank with one grid.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core import Volatility
from .._core.algebra import outer
from .._core.kalman.filter import Moments
from .._core.noise.volatility.chain import NODES, SPACING
from .grid import GridState, SizeGrid

COARSE_NODES = 16
"""Of Q's grid, where R has one too. Each pair of nodes costs a filter, so Q's grid is coarser."""

COARSE_SPACING = 0.8
"""Of that grid, so that it reaches about as far as the smoother's."""

LogSizes = Float[Array, " blocks"]
"""The banked log sizes: those of Q's blocks, and then those of R's."""

FilterStep = Callable[[LogSizes, Moments], tuple[Moments, Float[Array, ""]]]
"""From some log sizes and a filtered state, it returns the next one and the row's log-density."""


class _Bank(NamedTuple):
    """It has an axis of nodes for each of its one or two grids. It is part of the stored state."""

    weights: Float[Array, "*nodes"]  # μ
    moments: Moments  # given each node
    grid_states: tuple[GridState, ...]


class Hypotheses(NamedTuple):
    """What is known of the banked sizes and of the state. It is part of the stored state."""

    banks: _Bank  # with a leading axis of banks
    log_sizes: LogSizes  # the posterior means

    def mixture(self) -> Moments:
        """Return the moments of the state, over all the filters. All banks count alike."""
        bank_count = len(self.banks.weights)
        filter_count = self.banks.weights.size
        weights = self.banks.weights.reshape(filter_count, 1) / bank_count
        m, P = self.banks.moments
        m = m.reshape(filter_count, -1)
        P = P.reshape(filter_count, *P.shape[-2:])

        # The sums are over the offsets from the first filter, so that large coordinates cancel.
        offsets = m - m[:1]
        mean_offset = (weights * offsets).sum(axis=0)
        deviations = offsets - mean_offset[None]
        mean = m[0] + mean_offset
        cov = (weights[..., None] * (P + outer(deviations, deviations))).sum(axis=0)
        return mean, cov

    def restarted_if(self, is_lost: Bool[Array, ""], moments: Moments) -> "Hypotheses":
        """Return the hypotheses with these moments in every filter, if the track is lost."""

        def restarted(of_each_filter: Array, restart: Array) -> Array:
            for_each_filter = jnp.broadcast_to(restart, of_each_filter.shape)
            return jnp.where(is_lost, for_each_filter, of_each_filter)

        bank_moments = jax.tree.map(restarted, self.banks.moments, moments)
        return self._replace(banks=self.banks._replace(moments=bank_moments))


class Banks(eqx.Module):
    """What is constant about the banks.

    Attributes:
        grids: One for each noise that is `Volatility`, with a leading axis of banks.
        block_counts: How many blocks each of those noises has.
    """

    grids: tuple[SizeGrid, ...]
    block_counts: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        noises: list[Volatility],
        limits: list[Float[Array, "2 blocks"]],
        period: Float[Array, ""],
    ) -> "Banks":
        """Return the banks for Q, R or both, each with the limits on its blocks' log sizes."""
        resolutions = [(NODES, SPACING)]
        if len(noises) == 2:
            resolutions.insert(0, (COARSE_NODES, COARSE_SPACING))
        block_counts = tuple(noise_limits.shape[1] for noise_limits in limits)
        blocks = _blocks_of_banks(block_counts)

        grids = []
        for index, (nodes, spacing) in enumerate(resolutions):
            for_each_block = SizeGrid.of(noises[index], limits[index].T, period, nodes, spacing)
            grids.append(_for_each_bank(for_each_block, blocks[:, index]))
        return cls(tuple(grids), block_counts)

    @property
    def _is_on_grid(self) -> Bool[np.ndarray, "banks grids blocks"]:
        """Whether this grid of this bank is that of this entry of the `LogSizes`."""
        first_places = np.cumsum([0, *self.block_counts[:-1]])
        places = _blocks_of_banks(self.block_counts) + first_places
        return np.eye(sum(self.block_counts), dtype=bool)[places]

    def start(self, moments: Moments, *, has_history: bool) -> Hypotheses:
        """Return the hypotheses before the first row, with these moments in every filter."""
        m, P = moments

        def start_bank(grids: tuple[SizeGrid, ...]) -> _Bank:
            starts = [grid.start(has_history=has_history) for grid in grids]
            grid_states, priors = zip(*starts, strict=True)
            weights = functools.reduce(outer, priors)
            means = jnp.broadcast_to(m, weights.shape + m.shape)
            covs = jnp.broadcast_to(P, weights.shape + P.shape)
            return _Bank(weights, (means, covs), grid_states)

        banks = jax.vmap(start_bank)(self.grids)
        return Hypotheses(banks, jnp.zeros(sum(self.block_counts), m.dtype))

    def advance(
        self,
        hypotheses: Hypotheses,
        filter_step: FilterStep,
        dt: Float[Array, ""],
        is_seen: Bool[Array, ""],
    ) -> Hypotheses:
        """Return the hypotheses after a row that comes dt later. `is_seen` unless it is empty."""
        mixed = jax.vmap(_mixed, (0, 0, None))(self.grids, hypotheses.banks, dt)
        is_on_grid = self._is_on_grid

        def measure_all(held: LogSizes) -> tuple[_Bank, Float[Array, "banks grids"], LogSizes]:
            """Return the banks, each grid's mean log size, and each block's mean of those."""
            measure = functools.partial(_measured, filter_step, held)
            banks, grid_means = jax.vmap(measure)(self.grids, mixed, is_on_grid)
            shares = (is_on_grid / is_on_grid.sum(axis=(0, 1))).astype(grid_means.dtype)
            return banks, grid_means, (grid_means[..., None] * shares).sum(axis=(0, 1))

        held_log_sizes = hypotheses.log_sizes
        bank_count = len(is_on_grid)
        if bank_count > 1:
            # A sensor that turns loud must be known as such before its error enters the other
            # banks. So a first pass finds the sizes at which the second holds the other blocks.
            _, _, held_log_sizes = measure_all(held_log_sizes)
        banks, grid_means, log_sizes = measure_all(held_log_sizes)

        grid_states = tuple(
            grid_state.after_row(means, is_seen)
            for grid_state, means in zip(banks.grid_states, grid_means.T, strict=True)
        )
        return Hypotheses(banks._replace(grid_states=grid_states), log_sizes)


def _blocks_of_banks(block_counts: tuple[int, ...]) -> Int[np.ndarray, "banks grids"]:
    """Return the block of each noise that each bank covers. Every combination has a bank."""
    return np.array([*itertools.product(*map(range, block_counts))])


def _for_each_bank(for_each_block: SizeGrid, blocks: Int[np.ndarray, " banks"]) -> SizeGrid:
    return jax.tree.map(lambda leaf: leaf[blocks], for_each_block)


def _marginal(weights: Float[Array, "*nodes"], axis: int) -> Float[Array, " nodes"]:
    """Return the probabilities of the nodes of one of a bank's grids."""
    return weights.sum(axis=[other for other in range(weights.ndim) if other != axis])


def _mixed(grids: tuple[SizeGrid, ...], bank: _Bank, dt: Float[Array, ""]) -> _Bank:
    """Return the bank after the chains' transition over the time dt: μ⁻, m⁻ and P⁻.

    Each filter takes the moments of all that flows to its node. The sums μ, μ m and μ (P + m mᵀ)
    all flow in the same way, so they are stacked, and each grid takes one matrix product.
    """
    weights = bank.weights
    m, P = bank.moments
    nx = m.shape[-1]
    # The moments are taken about the likeliest state, so that large coordinates cancel.
    origin = jnp.broadcast_to(m.reshape(weights.size, -1)[weights.argmax()], m.shape)
    offsets = m - origin
    second_moments = (P + outer(offsets, offsets)).reshape(*weights.shape, -1)
    stacked = jnp.concatenate([jnp.ones_like(m[..., :1]), offsets, second_moments], -1)
    sums = weights[..., None] * stacked

    grid_states = []
    for axis, (grid, old_state) in enumerate(zip(grids, bank.grid_states, strict=True)):
        new_state, transition = grid.transition(old_state, _marginal(weights, axis), dt)
        moved_sums = jnp.tensordot(transition, sums, (0, axis), precision="highest")
        sums = jnp.moveaxis(moved_sums, 0, axis)
        grid_states.append(new_state)

    mixed_offsets, mixed_second_moments = jnp.split(sums[..., 1:] / sums[..., :1], [nx], axis=-1)
    mixed_m = origin + mixed_offsets
    mixed_P = mixed_second_moments.reshape(P.shape) - outer(mixed_offsets, mixed_offsets)
    return _Bank(sums[..., 0], (mixed_m, mixed_P), tuple(grid_states))


def _measured(
    filter_step: FilterStep,
    held_log_sizes: LogSizes,
    grids: tuple[SizeGrid, ...],
    bank: _Bank,
    is_on_grid: Bool[Array | np.ndarray, "grids blocks"],
) -> tuple[_Bank, Float[Array, " grids"]]:
    """Return the bank after the measurement, and the posterior mean log size on each of its grids.

    The blocks that are on none of its grids stay at their `held_log_sizes`.
    """
    bank_shape = bank.weights.shape
    filter_count = bank.weights.size
    node_log_sizes = [
        grid.log_sizes(state) for grid, state in zip(grids, bank.grid_states, strict=True)
    ]
    log_sizes = jnp.broadcast_to(held_log_sizes, (filter_count, len(held_log_sizes)))
    mesh = jnp.meshgrid(*node_log_sizes, indexing="ij")
    for is_this_block, of_each_filter in zip(is_on_grid, mesh, strict=True):
        log_sizes = jnp.where(is_this_block[None], of_each_filter.reshape(-1, 1), log_sizes)

    def with_one_axis_of_filters(moment: Array) -> Array:
        return moment.reshape(filter_count, *moment.shape[len(bank_shape) :])

    flat_moments = jax.tree.map(with_one_axis_of_filters, bank.moments)
    flat_moments, log_densities = jax.vmap(filter_step)(log_sizes, flat_moments)
    moments = jax.tree.map(lambda new, old: new.reshape(old.shape), flat_moments, bank.moments)

    weights = _posterior_weights(bank.weights, log_densities)
    means = [(_marginal(weights, axis) * nodes).sum() for axis, nodes in enumerate(node_log_sizes)]
    return _Bank(weights, moments, bank.grid_states), jnp.stack(means)


def _posterior_weights(
    prior: Float[Array, "*nodes"], log_densities: Float[Array, " filters"]
) -> Float[Array, "*nodes"]:
    """Return the nodes' probabilities by Bayes's rule, with a floor.

    The floor keeps every weight above zero, and so every mixture defined. It is the cube root of
    the smallest normal number, which leaves room to multiply it by a small transition probability.
    """
    log_floor = math.log(jnp.finfo(prior.dtype).tiny) / 3
    log_weights = jnp.log(prior) + log_densities.reshape(prior.shape)
    weights = jnp.exp(jnp.maximum(log_weights - log_weights.max(), log_floor))
    return weights / weights.sum()
