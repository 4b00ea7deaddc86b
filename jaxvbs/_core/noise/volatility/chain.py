"""Where the log size jumps: a hidden Markov chain on a grid of sizes (Rabiner, 1989).

In a step the chain jumps, with the probability p. It then lands on node j with the probability t_j,
wherever it was. Otherwise it moves to a neighbouring node with the probability m, which stands for
the drift. So the transition from node i to node j has the probability

    P(j | i) = (1 - p) ((1 - m) [j = i] + m / 2 [|j - i| = 1]) + p t_j,

where m = variance / spacing² gives a move the drift's variance. With each node's likelihood L, the
forward-backward algorithm finds

    α[k+1](j) ∝ Σ_i α[k](i) L[k](i) P(j | i),    the prediction from the earlier steps,
    β[k-1](i) ∝ Σ_j P(j | i) L[k](j) β[k](j),    the likelihood of the later steps.

The posterior of step k is proportional to α[k] L[k] β[k].
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...time_loop import TimeLoop
from .likelihood import OnGrid, SizeLikelihood
from .messages import Message, messages, next_step, node_sums, previous_step
from .prior import JUMP_DEVIATION, PerBlock, PerStep, Transitions

SPACING = 0.55
"""The distance between two nodes, in the log size. With 0.9, drift is taken for jumps."""

NODES = 24
"""The grid reaches from a 400th of the typical size to 700 times it. The walk can go further."""

MOST_MOVING = 2 / 3
"""The greatest probability of a move to a neighbour. The three nodes are then equally likely."""

LEAST_JUMPING_EXPONENT = 1.5
"""The probability of a jump is at least eps to this power, so that no message underflows.

A higher power would be closer to no jumps at all, and would leave the messages less range.
"""


class Chain(NamedTuple):
    """The law of one transition, or of each.

    Attributes:
        moving: m, the probability of a move to either neighbour if there is no jump.
        jumping: p, the probability of a jump.
    """

    moving: Float[Array, "*T blocks"]
    jumping: Float[Array, "*T blocks"]

    @classmethod
    def from_transitions(cls, transitions: Transitions, spacing: Array | float) -> "Chain":
        """Return the chain on a grid of this spacing. Drift beyond `MOST_MOVING` is left out."""
        variance, probability = transitions
        least_jumping = float(jnp.finfo(variance.dtype).eps) ** LEAST_JUMPING_EXPONENT
        return cls(
            moving=jnp.minimum(variance / spacing**2, MOST_MOVING),
            jumping=jnp.maximum(probability, least_jumping),
        )

    @classmethod
    def with_wide_steps(cls, transitions: Transitions, spacing: Array | float) -> "Chain":
        """Return a chain that makes up for all of the drift, for use where no walk follows it.

        Drift that would pass a neighbour, as in a long gap, becomes extra jumps. They get about the
        variance that is left over, as a jump adds twice JUMP_DEVIATION² on average.
        """
        variance, probability = transitions
        left_over = jnp.maximum(variance - MOST_MOVING * spacing**2, 0)
        extra_probability = -jnp.expm1(-left_over / (2 * JUMP_DEVIATION**2))
        either_probability = probability + (1 - probability) * extra_probability
        return cls.from_transitions(Transitions(variance, either_probability), spacing)

    def without_jump(self, weights: Message) -> Message:
        """Return the nodes' weights after the part of the transition that has no jump.

        A move off the grid stays at the last node. So the matrix is symmetric, and serves both the
        forward and the backward pass.
        """
        moving = self.moving[..., None]
        not_jumping = 1 - self.jumping[..., None]
        padded = jnp.concatenate([weights[..., :1], weights, weights[..., -1:]], axis=-1)
        unmoved = (1 - moving) * weights
        moved = moving / 2 * (padded[..., 2:] + padded[..., :-2])
        return not_jumping * (unmoved + moved)


class Jumps(NamedTuple):
    """The chain's posterior.

    Attributes:
        mean: The mean of the log size h.
        variance: Its variance.
        excess: log E[exp h] - E[h], by which the log of the mean size exceeds the mean log size.
        probability: That of a jump from this step to the next.
        change: That jump's mean height, times its probability.
        drift_score: The log-likelihood's slope in the log of that transition's drift variance.
    """

    mean: PerStep
    variance: PerStep
    excess: PerStep
    probability: PerStep
    change: PerStep
    drift_score: PerStep


def node_offsets(nodes: int, dtype: np.dtype) -> Float[np.ndarray, "1 nodes"]:
    """Return each node's distance from the typical log size, in spacings. One of them is zero."""
    return np.arange(1 - nodes // 2, 1 + nodes // 2, dtype=dtype)[None]


def jump_targets(distances: Float[ArrayLike, "#blocks nodes"]) -> Float[Array, "#blocks nodes"]:
    """Return t, each node's probability after a jump, given its distance from the typical size."""
    density = jnp.exp(-((distances / JUMP_DEVIATION) ** 2) / 2)
    return density / density.sum(axis=-1, keepdims=True)


def predictions(loop: TimeLoop, likelihoods: OnGrid, chain: Chain, targets: Message) -> OnGrid:
    """Return α, the probability of each node given the earlier steps. `targets` is t."""

    def step(predicted: Message, row: tuple[Message, Chain]) -> tuple[Message, PerBlock]:
        likelihood, transition = row
        filtered = predicted * likelihood
        total = node_sums(filtered)
        by_drift = transition.without_jump(filtered)
        by_jump = (transition.jumping * total)[:, None] * targets
        return by_drift + by_jump, total

    first = jnp.broadcast_to(targets, likelihoods.shape[1:])
    return messages(loop, step, first, (likelihoods, chain))


def _later_likelihoods(
    loop: TimeLoop, likelihoods: OnGrid, chain: Chain, targets: Message
) -> OnGrid:
    """Return β, the likelihood of the later steps given each node, up to a factor."""

    def step(later: Message, row: tuple[Message, Chain]) -> tuple[Message, PerBlock]:
        likelihood, transition = row
        onward = later * likelihood
        given_a_jump = node_sums(targets * onward)
        by_drift = transition.without_jump(onward)
        by_jump = (transition.jumping * given_a_jump)[:, None]
        return by_drift + by_jump, given_a_jump

    # Going backwards, a step's message crosses the transition that leads into that step.
    entering = Chain(moving=previous_step(chain.moving), jumping=previous_step(chain.jumping))
    last = jnp.ones_like(likelihoods[0])
    return messages(loop, step, last, (likelihoods, entering), reverse=True)


class _GridSums(NamedTuple):
    """Weighted sums over the nodes, of four functions of the distance d from the typical size."""

    total: PerStep  # of 1
    distance: PerStep  # of d
    square: PerStep  # of d²
    size: PerStep  # of exp(d)


def _grid_sums(
    weights: OnGrid, distances: Float[np.ndarray, "1 nodes"], factors: Message | float = 1
) -> _GridSums:
    """Return the four sums under the weights times the nodes' `factors`, by one product."""
    functions = np.vstack([distances**0, distances, distances**2, np.exp(distances)])
    sums = jnp.matmul(weights, (factors * functions).T, precision="highest")
    return _GridSums(*jnp.unstack(sums, axis=-1))


def find_jumps(
    loop: TimeLoop, likelihood: SizeLikelihood, typical: PerBlock, transitions: Transitions
) -> Jumps:
    """Return the chain's posterior, on a grid about each block's `typical` log size."""
    distances = SPACING * node_offsets(NODES, typical.dtype)
    targets = jump_targets(distances)
    chain = Chain.from_transitions(transitions, SPACING)
    likelihoods, _ = likelihood.on_grid(typical[:, None] + distances)
    predicted = predictions(loop, likelihoods, chain, targets)  # α
    filtered = predicted * likelihoods  # α L
    onward = likelihoods * _later_likelihoods(loop, likelihoods, chain, targets)  # L β

    posterior = _grid_sums(predicted * onward, distances)
    mean_distance = posterior.distance / posterior.total

    # A jump cuts the chain in two. The size before it is the filter's, and the size after it rests
    # on the later steps alone.
    before = _grid_sums(filtered, distances)
    after = _grid_sums(onward, distances, targets)
    probability = chain.jumping * next_step(after.total / posterior.total)
    height = next_step(after.distance / after.total) - before.distance / before.total

    # P is linear in the drift's variance. So the score is the share of the likelihood that the
    # drift adds: all of it, less that of a jump and that of a size that stands still.
    not_jumping = 1 - chain.jumping
    on_same_node = _grid_sums(filtered * next_step(onward), distances)
    standing_share = not_jumping * on_same_node.total / before.total / next_step(posterior.total)

    return Jumps(
        mean=typical[None] + mean_distance,
        variance=jnp.maximum(posterior.square / posterior.total - mean_distance**2, 0),
        excess=jnp.log(posterior.size / posterior.total) - mean_distance,
        probability=probability,
        change=probability * height,
        drift_score=1 - probability - standing_share,
    )
