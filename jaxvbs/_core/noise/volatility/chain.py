"""Where the log size jumps: a hidden Markov chain on a grid of sizes (Rabiner, 1989).

In a step the chain moves to a neighbouring node, which stands for the drift, or it jumps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...time_loop import TimeLoop
from .likelihood import SizeLikelihood
from .messages import Message, messages, next_step, node_sums, previous_step
from .prior import JUMP_DEVIATION, PerBlock, PerStep, Transitions

SPACING, NODES = 0.55, 24
"""The grid reaches from a 400th of the typical size to 700 times it, and the walk goes on from
there. With a spacing of 0.9, drift is taken for jumps."""

MOST_MOVING = 2 / 3
"""The greatest probability of a move to a neighbour. The three nodes are then equally likely."""

OnGrid = Float[Array, "T blocks nodes"]


class Chain(NamedTuple):
    """The law of one transition, or of each."""

    moving: Float[Array, "*T blocks"]  # the probability of a move to a neighbour
    jumping: Float[Array, "*T blocks"]

    @classmethod
    def of(cls, transitions: Transitions, spacing: Array | float) -> "Chain":
        """A jump is never quite impossible, so that no message underflows."""
        variance, probability = transitions
        least = float(jnp.finfo(variance.dtype).eps) ** 1.5
        return cls(jnp.minimum(variance / spacing**2, MOST_MOVING), jnp.maximum(probability, least))

    @classmethod
    def with_wide_steps(cls, transitions: Transitions, spacing: Array | float) -> "Chain":
        """For use with no walk. Drift that would pass a neighbour, as in a long gap, becomes jumps.

        They get about the variance that is left over. A jump adds twice JUMP_DEVIATION² on average.
        """
        variance, probability = transitions
        left_over = jnp.maximum(variance - MOST_MOVING * spacing**2, 0)
        widened = -jnp.expm1(-left_over / (2 * JUMP_DEVIATION**2))
        return cls.of(Transitions(variance, probability + (1 - probability) * widened), spacing)

    def stayed(self, p: Message) -> Message:
        """What becomes of the probabilities p if there is no jump. The matrix is symmetric."""
        moving, staying = self.moving[..., None], 1 - self.jumping[..., None]
        padded = jnp.concatenate([p[..., :1], p, p[..., -1:]], axis=-1)
        return staying * ((1 - moving) * p + moving / 2 * (padded[..., 2:] + padded[..., :-2]))


class Jumps(NamedTuple):
    """The chain's posterior."""

    mean: PerStep  # of the log size
    variance: PerStep
    excess: PerStep  # of the log of the mean size, over the mean log size
    probability: PerStep  # of a jump from this step to the next
    change: PerStep  # that jump's mean height, times its probability
    drift_score: PerStep  # the log-likelihood's slope in the log of that transition's variance


def node_offsets(nodes: int, dtype: np.dtype) -> Float[np.ndarray, "1 nodes"]:
    """Each node's distance from the typical log size, in spacings. One of them is zero."""
    return np.arange(1 - nodes // 2, 1 + nodes // 2, dtype=dtype)[None]


def after_a_jump(distances: Float[ArrayLike, "#blocks nodes"]) -> Float[Array, "#blocks nodes"]:
    """The probability of each node, given its distance from the typical log size."""
    density = jnp.exp(-((distances / JUMP_DEVIATION) ** 2) / 2)
    return density / density.sum(axis=-1, keepdims=True)


def predictions(loop: TimeLoop, likelihoods: OnGrid, chain: Chain, targets: Message) -> OnGrid:
    """The probability of each node, given the earlier steps. `targets` is that after a jump."""

    def step(predicted: Message, x: tuple[Message, Chain]) -> tuple[Message, PerBlock]:
        likelihood, chain = x
        filtered = predicted * likelihood
        total = node_sums(filtered)
        return chain.stayed(filtered) + (chain.jumping * total)[:, None] * targets, total

    first = jnp.broadcast_to(targets, likelihoods.shape[1:])
    return messages(loop, step, first, (likelihoods, chain))


def _futures(loop: TimeLoop, likelihoods: OnGrid, chain: Chain, targets: Message) -> OnGrid:
    """The likelihood of the later steps given each node, up to a factor."""

    def step(future: Message, x: tuple[Message, Chain]) -> tuple[Message, PerBlock]:
        likelihood, chain = x
        onward = future * likelihood
        total = node_sums(targets * onward)
        return chain.stayed(onward) + (chain.jumping * total)[:, None], total

    steps = likelihoods, Chain(*map(previous_step, chain))
    return messages(loop, step, jnp.ones_like(likelihoods[0]), steps, reverse=True)


def find_jumps(
    loop: TimeLoop, likelihood: SizeLikelihood, typical: PerBlock, transitions: Transitions
) -> Jumps:
    """By the forward-backward algorithm, on a grid about the `typical` log size."""
    distances = SPACING * node_offsets(NODES, typical.dtype)
    targets, chain = after_a_jump(distances), Chain.of(transitions, SPACING)
    likelihoods, _ = likelihood.on_grid(typical[:, None] + distances)
    predicted = predictions(loop, likelihoods, chain, targets)
    filtered = predicted * likelihoods
    onward = likelihoods * _futures(loop, likelihoods, chain, targets)

    def sums(p: OnGrid, weights: Array | float = 1) -> tuple[PerStep, ...]:
        """Over the nodes, of p times the weights times each of 1, d, d² and exp(d)."""
        functions = np.vstack([distances**0, distances, distances**2, np.exp(distances)])
        return jnp.unstack(jnp.matmul(p, (weights * functions).T, precision="highest"), axis=-1)

    total, sum_d, sum_d2, sum_exp_d = sums(predicted * onward)
    mean = sum_d / total
    # A jump cuts the chain in two. The size before it is the filter's, and the size after it rests
    # on the later steps alone.
    filtered_total, before, *_ = sums(filtered)
    onward_total, after, *_ = sums(onward, targets)
    probability = chain.jumping * next_step(onward_total / total)
    height = next_step(after / onward_total) - before / filtered_total
    # The drift's score is what it adds to the likelihood, beside a size that stands still.
    p_unchanged = (
        (1 - chain.jumping)
        * sums(filtered * next_step(onward))[0]
        / filtered_total
        / next_step(total)
    )
    return Jumps(
        mean=typical[None] + mean,
        variance=jnp.maximum(sum_d2 / total - mean**2, 0),
        excess=jnp.log(sum_exp_d / total) - mean,
        probability=probability,
        change=probability * height,
        drift_score=1 - probability - p_unchanged,
    )
