"""The forward pass of `Volatility`: interacting multiple models (Blom and Bar-Shalom, 1988).

A bank has a Kalman filter for each size on a grid, and their prediction errors weigh the sizes.
Only later errors tell a manoeuvre from a sensor that has turned loud, so both must be kept in mind:
a bank covers all pairs of sizes of one block of Q and one of R. Each such pair of blocks has a
bank, in which the other blocks keep their latest sizes.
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
from jaxtyping import Array, Float, Int

from .._core import Volatility
from .._core.algebra import outer
from .._core.kalman.filter import Moments
from .._core.noise.volatility.chain import NODES, SPACING
from .grid import GridState, SizeGrid, after_seeing

COARSE = 16, 0.8
"""The nodes and the spacing of Q's grid, where R has one too."""

LogSizes = Float[Array, " blocks"]
"""Those of Q's blocks, and then those of R's."""

FilterStep = Callable[[LogSizes, Moments], tuple[Moments, Float[Array, ""]]]
"""Under these sizes, from one filtered state: the next, and the measurement's log-density."""


class _Bank(NamedTuple):
    """It has an axis for each of its one or two grids."""

    weights: Float[Array, "*nodes"]
    moments: Moments  # given each node
    grid_states: tuple[GridState, ...]


class Hypotheses(NamedTuple):
    banks: _Bank  # with a leading axis
    log_sizes: LogSizes  # the posterior means

    def mixture(self) -> Moments:
        """The moments of the state. All banks count alike."""
        weights, (m, P), _ = self.banks
        bank_count, filter_count = len(weights), weights.size
        weights = weights.reshape(filter_count, 1) / bank_count
        m = m.reshape(filter_count, -1)
        P = P.reshape(filter_count, *P.shape[-2:])
        deviations = m - m[:1]  # so that large coordinates cancel
        mean = (weights * deviations).sum(axis=0)
        deviations -= mean[None]
        return m[0] + mean, (weights[..., None] * (P + outer(deviations, deviations))).sum(axis=0)

    def restarted(self, moments: Moments, lost: Array) -> "Hypotheses":
        """With these moments in every filter, if the track was `lost`."""

        def chosen(each: Array, one: Array) -> Array:
            return jnp.where(lost, jnp.broadcast_to(one, each.shape), each)

        each = jax.tree.map(chosen, self.banks.moments, moments)
        return self._replace(banks=self.banks._replace(moments=each))


class Banks(eqx.Module):
    grids: tuple[SizeGrid, ...]  # with a leading axis of banks
    counts: tuple[int, ...] = eqx.field(static=True)  # of each grid's blocks

    @classmethod
    def of(cls, noises: list[Volatility], limits: list[Array], period: Array) -> "Banks":
        """For Q, R or both, each with the limits on the log sizes of its blocks."""
        shapes = [COARSE, (NODES, SPACING)][-len(noises) :]
        counts = tuple(x.shape[1] for x in limits)
        grids = []
        for noise, limit, shape, blocks in zip(
            noises, limits, shapes, _pairs(counts).T, strict=True
        ):
            grid = SizeGrid.of(noise, limit.T, period, *shape)
            grids.append(jax.tree.map(lambda x, blocks=blocks: x[blocks], grid))
        return cls(tuple(grids), counts)

    @property
    def _blocks(self) -> Int[np.ndarray, "banks grids"]:
        """The place of each bank's blocks among the log sizes."""
        return _pairs(self.counts) + np.cumsum([0, *self.counts[:-1]])

    def start(self, moments: Moments, *, fresh: bool) -> Hypotheses:
        def one(grids: tuple[SizeGrid, ...]) -> _Bank:
            grid_states, priors = zip(*(grid.start(fresh=fresh) for grid in grids), strict=True)
            weights = functools.reduce(outer, priors)
            copies = (jnp.broadcast_to(x, weights.shape + x.shape) for x in moments)
            return _Bank(weights, (next(copies), next(copies)), grid_states)

        return Hypotheses(jax.vmap(one)(self.grids), jnp.zeros(sum(self.counts), moments[0].dtype))

    def advance(self, known: Hypotheses, step: FilterStep, dt: Array, seen: Array) -> Hypotheses:
        """Over the time dt, to a row of which anything was `seen` or not."""
        predicted = jax.vmap(_predicted, (0, 0, None))(self.grids, known.banks, dt)
        chosen = np.eye(len(known.log_sizes), dtype=bool)[self._blocks]

        def weighed(others: LogSizes) -> tuple[_Bank, Float[Array, "banks grids"], LogSizes]:
            one = functools.partial(_weighed, step, others)
            banks, means = jax.vmap(one)(self.grids, predicted, chosen)
            shares = (chosen / chosen.sum(axis=(0, 1))).astype(means.dtype)
            return banks, means, (means[..., None] * shares).sum(axis=(0, 1))

        # A sensor that turns loud must be known as such before its error enters the other banks.
        others = known.log_sizes if len(chosen) == 1 else weighed(known.log_sizes)[2]
        banks, means, log_sizes = weighed(others)
        grid_states = (after_seeing(*x, seen) for x in zip(banks.grid_states, means.T, strict=True))
        return Hypotheses(banks._replace(grid_states=tuple(grid_states)), log_sizes)


def _pairs(counts: tuple[int, ...]) -> Int[np.ndarray, "banks grids"]:
    return np.array([*itertools.product(*map(range, counts))])


def _marginal(weights: Float[Array, "*nodes"], axis: int) -> Float[Array, " nodes"]:
    return weights.sum(axis=[other for other in range(weights.ndim) if other != axis])


def _predicted(grids: tuple[SizeGrid, ...], bank: _Bank, dt: Float[Array, ""]) -> _Bank:
    """After the chains' transition. Each filter takes the moments of what flows to its node."""
    weights, (m, P), grid_states = bank
    # The moments are taken about the likeliest state, so that large coordinates cancel.
    origin = jnp.broadcast_to(m.reshape(weights.size, -1)[weights.argmax()], m.shape)
    deviations = m - origin
    second = (P + outer(deviations, deviations)).reshape(*weights.shape, -1)
    sums = weights[..., None] * jnp.concatenate([jnp.ones_like(m[..., :1]), deviations, second], -1)
    moved = []
    for axis, (grid, grid_state) in enumerate(zip(grids, grid_states, strict=True)):
        grid_state, matrix = grid.transition(grid_state, _marginal(weights, axis), dt)
        sums = jnp.moveaxis(jnp.tensordot(matrix, sums, (0, axis), precision="highest"), 0, axis)
        moved.append(grid_state)
    deviations, second = jnp.split(sums[..., 1:] / sums[..., :1], [m.shape[-1]], axis=-1)
    moments = origin + deviations, second.reshape(P.shape) - outer(deviations, deviations)
    return _Bank(sums[..., 0], moments, tuple(moved))


def _weighed(
    step: FilterStep, others: LogSizes, grids: tuple[SizeGrid, ...], bank: _Bank, chosen: Array
) -> tuple[_Bank, Float[Array, " grids"]]:
    """After the measurement, with each grid's mean log size. `chosen` marks each grid's block."""
    weights, moments, grid_states = bank
    values = [
        grid.log_sizes(grid_state) for grid, grid_state in zip(grids, grid_states, strict=True)
    ]
    log_sizes = jnp.broadcast_to(others, (weights.size, len(others)))
    for is_block, at_nodes in zip(chosen, jnp.meshgrid(*values, indexing="ij"), strict=True):
        log_sizes = jnp.where(is_block[None], at_nodes.reshape(-1, 1), log_sizes)
    flat = jax.tree.map(lambda x: x.reshape(weights.size, *x.shape[weights.ndim :]), moments)
    flat, log_densities = jax.vmap(step)(log_sizes, flat)
    moments = jax.tree.map(lambda x, like: x.reshape(like.shape), flat, moments)
    # The floors keep every weight, and so every mixture, defined.
    floor = math.log(jnp.finfo(weights.dtype).tiny) / 3
    log_weights = jnp.log(weights) + log_densities.reshape(weights.shape)
    weights = jnp.exp(jnp.maximum(log_weights - log_weights.max(), floor))
    weights /= weights.sum()
    means = [(_marginal(weights, axis) * x).sum() for axis, x in enumerate(values)]
    return _Bank(weights, moments, grid_states), jnp.stack(means)
