"""The network that stands in for the conjugate update of the noise."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core import TimeLoop
from ..._core.algebra import outer
from ..column import shifted
from .features import DATA_WIDTHS, PASS_WIDTHS, Features
from .layers import Dense, bounded, ramp
from .survey import Survey

SWEEPS, WIDTH, OVERALL, SHARED, WINDOWED, FOLDED = 4, 32, 64, 8, 8, 16
DILATIONS = 1, 3, 9

START = 0.0, -4.0, -4.0, -2.0, -4.0, 1.0
"""The logs of the first sweep's `Noise`: it smooths over some eight steps, whatever the data."""

LIMITS = 24.0, 12.0
"""On the logs of the variances, and of the rates. Their products stay within float32."""

LONGEST = 768
"""The longest series that training saw. A longer one counts as no more evidence than this."""


class SweepMemory(NamedTuple):
    """What one sweep hands to the next."""

    local: Float[Array, "T 4"]  # the logs of the first four fields of `Noise`
    constant: Float[Array, " 2"]  # and of the last two
    hidden: Float[Array, "T width"]
    summary: Float[Array, " overall"]


class Context(NamedTuple):
    """What all sweeps know of a column."""

    features: Features
    survey: Survey
    inside: Bool[Array, " T"]
    discounts: Float[Array, " 2"]  # of Q and of R
    loop: TimeLoop


class Update(eqx.Module):
    """One sweep's weights."""

    fold: Dense
    enter: Dense
    convolutions: tuple[Dense, ...]
    summarise: Dense
    digest: Dense
    broadcast: Dense
    mix: Dense
    local: Dense
    constant: Dense

    def __init__(self, rng: np.random.Generator) -> None:
        odd, even = (a + b for a, b in zip(DATA_WIDTHS, PASS_WIDTHS, strict=False))
        self.fold = Dense(odd + 2 * PASS_WIDTHS[0], FOLDED, rng, 2, bias=False)
        self.enter = Dense(FOLDED + even + 4, WIDTH, rng)
        self.convolutions = tuple(Dense(3 * WIDTH, WIDTH, rng, 0.7) for _ in DILATIONS)
        known = PASS_WIDTHS[2] + 24 + 6 + 2 + 1
        self.summarise = Dense(WIDTH + SHARED + known, OVERALL, rng)
        self.digest = Dense(OVERALL, OVERALL, rng, 0.5)
        self.broadcast = Dense(OVERALL, WIDTH, rng, 0.5)
        self.mix = Dense(WIDTH + 2 * SHARED + 2 * WINDOWED, WIDTH, rng, 0.7)
        self.local = Dense(WIDTH, 8, rng, 0.03)
        self.constant = Dense(OVERALL, 18, rng, 0.03)

    def observe(
        self, belief: SweepMemory, context: Context, found: Features
    ) -> Float[Array, "T width"]:
        """What a column makes of its own pass. The first channels are shared with the others."""
        inside = context.inside[:, None]
        odd = jnp.where(inside, found.odd, 0)
        folded = self.fold(context.features.odd, odd, shifted(odd, 1), shifted(odd, -1)) ** 2
        seen = folded * lax.rsqrt(1 + folded), context.features.even, found.even, belief.local / 5
        h = jnp.where(inside, belief.hidden + self.enter(*seen), 0)
        for convolve, reach in zip(self.convolutions, DILATIONS, strict=True):
            h += jnp.where(inside, ramp(convolve(shifted(h, reach), h, shifted(h, -reach))), 0)
        return h

    def revise(
        self,
        belief: SweepMemory,
        context: Context,
        overall: Float[Array, " 8"],
        h: Float[Array, "T width"],
        theirs: Float[Array, "T shared"],
    ) -> SweepMemory:
        """`theirs` is the mean of what the track's other columns share, at the same rows."""
        inside, survey = context.inside[:, None], context.survey
        count, theirs = jnp.maximum(inside.sum(), 1).astype(h.dtype), jnp.where(inside, theirs, 0)
        # The product tells whether the other columns are like this one at all.
        agreement = theirs * jnp.tanh(h[:, :SHARED])
        means = jnp.hstack([h, agreement]).sum(axis=0) / count
        length = jnp.log(jnp.minimum(count, LONGEST) / 200)[None]
        known = overall, survey.losses, survey.logs / 5, belief.constant / 5, length
        summary = belief.summary / 2 + ramp(self.summarise(means, *known))
        summary += ramp(self.digest(summary))

        nearby = window(h[:, -2 * WINDOWED :], context, context.discounts.repeat(WINDOWED))
        h += ramp(self.mix(h, theirs, agreement, nearby) + self.broadcast(summary)[None])
        h *= lax.rsqrt(1 + jnp.mean(h * h, axis=1, keepdims=True) / 2)

        # Each log moves by a step, and by a gate back to a blend of the two starts.
        blend, gate, step = self.constant(summary).reshape(3, 6)
        start = jnp.array(START, h.dtype)
        anchor = start + jax.nn.sigmoid(2 * blend + 1) * (survey.logs - start)
        own = self.local(h)
        gates, steps = own[:, :4] + gate[None, :4], own[:, 4:] + step[None, :4]
        local = _moved(belief.local, anchor[None, :4], gates, steps)
        constant = _moved(belief.constant, anchor[4:], gate[4:], step[4:])
        return SweepMemory(bounded(local, LIMITS[0]), bounded(constant, LIMITS[1]), h, summary)


def _moved(logs: Array, anchor: Array, gate: Array, step: Array) -> Array:
    return anchor + jax.nn.sigmoid(2 * gate) * (logs - anchor) + 2 * step


class NetworkReport(NamedTuple):
    """What the network says beside the noise that it smooths with. All are logs."""

    inflation: Float[Array, "T 2"]  # of the smoother's deviations of x and v: the noise is unsure
    slow: Float[Array, " T"]  # the variance of an error that is too slow to be told from x
    Q: Float[Array, " T"]  # the white acceleration that would bend the path as much
    R: Float[Array, " T"]  # the white variance of a measurement that is no outlier
    spreads: Float[Array, "T 2"]  # the variances of log Q and log R
    outlier: Float[Array, " T"]  # the odds
    tail: Float[Array, ""]  # the odds of 2 / dof
    rough: Float[Array, ""]  # the odds that the path has no rate, as a random walk has none
    lasting: Float[Array, ""]  # the variance of the coloured error
    timescale: Float[Array, ""]  # of that

    def widened(self, cov: Float[Array, "T n n"]) -> Float[Array, "T n n"]:
        """The covariance that is reported, from the smoother's. x and v come first."""
        factors = jnp.exp(jnp.pad(self.inflation, [(0, 0), (0, cov.shape[-1] - 2)]))
        first = np.diag(np.eye(cov.shape[-1], dtype=cov.dtype)[0])
        return cov * outer(factors, factors) + jnp.exp(self.slow)[:, None, None] * first[None]


class Network(eqx.Module):
    updates: Update  # with a leading axis of sweeps
    prepare: Dense
    broadcast: Dense
    heads: Dense

    def __init__(self, rng: np.random.Generator) -> None:
        self.updates = jax.tree.map(lambda *x: np.stack(x), *(Update(rng) for _ in range(SWEEPS)))
        self.prepare = Dense(WIDTH + 4, WIDTH, rng)
        self.broadcast = Dense(OVERALL, WIDTH, rng, 0.5)
        self.heads = Dense(2 * WIDTH + 4, 12, rng, 0.05)

    def report(self, belief: SweepMemory, context: Context) -> NetworkReport:
        seen = belief.hidden, belief.local / 5
        h = ramp(self.prepare(*seen) + self.broadcast(belief.summary)[None])
        heads = 2 * self.heads(h, *seen)
        white, level, velocity, _ = belief.local.T
        # Q and R are means under their discounts, as those of `Drifting` are.
        Q, R = heads[:, 0] + bending(level, velocity), heads[:, 1] + white / 2
        sizes = jnp.hstack([jnp.stack([Q, R], axis=1), heads[:, 2:4]])
        sizes = bounded(window(sizes, context, jnp.tile(context.discounts, 2)), LIMITS[0])
        inside = context.inside[:, None]
        overall = jnp.where(inside, heads[:, 8:], 0).sum(axis=0) / jnp.maximum(inside.sum(), 1)
        inflation, slow = bounded(heads[:, 4:6] / 4, 2), bounded(2 * heads[:, 6] - 3, LIMITS[0])
        (Q, R), spreads = sizes[:, :2].T, sizes[:, 2:]
        return NetworkReport(inflation, slow, Q, R, spreads, heads[:, 7] - 4, *overall)


def bending(level: Array, velocity: Array) -> Array:
    """In logs, the white acceleration that gives the same second differences as both noises."""
    return jnp.logaddexp(level + math.log(3), velocity)


def window(
    values: Float[Array, "T k"], context: Context, discounts: Float[Array, " k"]
) -> Float[Array, "T k"]:
    """Means in which a measurement that is j away counts `discounts ** j`."""
    inside = context.inside[:, None]
    weights = jnp.broadcast_to(inside, values.shape).astype(values.dtype)
    terms = jnp.hstack([weights * values, weights])
    discounts = jnp.tile(discounts, 4)

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        total = discounts * total + term
        return total, total

    # One scan runs both ways.
    both = jnp.hstack([terms, terms[::-1]])
    _, totals = context.loop.discounted_sums(add, jnp.zeros_like(discounts), both)
    past, future = jnp.split(totals, 2, axis=1)
    sums, counts = jnp.split(past + future[::-1] - terms, 2, axis=1)
    return sums / jnp.where(inside, counts, 1)
