"""The causal form of the learned update: a recurrent cell sets the noise of each filter step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.kalman.filter import Moments, predict, update
from ..._core.kalman.system import Steps
from .layers import Dense, bounded, compressed, magnitude, ramp
from .network import LIMITS, SHARED
from .recent import WIDTHS, Recent, or_one
from .system import VAGUE, kinematics

HIDDEN, ENTERED, FOLDED = 40, 48, 16

TRENDS = 0.3, 0.07
"""The weights of a new prediction error in its two running means."""


class Memory(NamedTuple):
    """Of one column."""

    recent: Recent
    moments: Moments  # of x and v, in `recent.units`
    hidden: Float[Array, " hidden"]
    errors: Float[Array, " 3"]  # the last prediction error and the two trends, compressed
    used: Float[Array, " 3"]  # the logs of the last white, level and velocity noise

    @classmethod
    def empty(cls, dtype: Any) -> "Memory":
        zeros, P = jnp.zeros(HIDDEN, dtype), VAGUE * jnp.eye(2, dtype=dtype)
        return cls(Recent.empty(dtype), (zeros[:2], P), zeros, zeros[:3], zeros[:3])


class Reading(NamedTuple):
    """The logs that the cell reports, as in `network.NetworkReport`."""

    slow: Float[Array, " 2"]
    Q: Float[Array, ""]
    R: Float[Array, ""]
    outlier: Float[Array, ""]


class Cell(eqx.Module):
    """A gated recurrent unit (Cho et al., 2014), between two layers."""

    fold: Dense
    enter: Dense
    gates: Dense
    prepare: Dense
    heads: Dense

    def __init__(self, rng: np.random.Generator) -> None:
        odd, even = WIDTHS
        self.fold = Dense(odd, FOLDED, rng, 2, bias=False)
        self.enter = Dense(FOLDED + even + 6 + HIDDEN, ENTERED, rng)
        self.gates = Dense(ENTERED + 2 * SHARED + HIDDEN, 2 * HIDDEN, rng)
        self.prepare = Dense(ENTERED + 2 * SHARED + HIDDEN, HIDDEN, rng)
        self.heads = Dense(2 * HIDDEN + even, 12, rng, 0.05)

    def __call__(
        self, memory: Memory, y: Float[Array, " ny"], dt: Array, tracks: Float[Array, "ny ny"]
    ) -> tuple[Memory, Steps, Reading]:
        """One row. Everything has a leading axis of columns. `tracks` is as in `learn`."""
        seen = ~jnp.isnan(y)
        recent = jax.vmap(Recent.after)(memory.recent, y, dt)
        rescale, change, dt, error, filtered = jax.vmap(_carried)(memory, recent, dt, seen)
        odd, even = jax.vmap(Recent.features)(recent, seen, filtered)

        folded, P = self.fold(odd) ** 2, memory.moments[1]
        spreads = jnp.log(jnp.stack([P[:, 0, 0], P[:, 1, 1], rescale[:, 0] ** 8], 1) + 1e-9) / 5
        own = folded * lax.rsqrt(1 + folded), even, spreads, memory.used / 5, memory.hidden
        h = ramp(self.enter(*own))
        peers = tracks * seen[None]
        theirs = jnp.matmul(peers, h[:, :SHARED], precision="highest")
        theirs /= jnp.maximum(peers.sum(axis=1, keepdims=True), 1)
        h = jnp.hstack([h, theirs, theirs * memory.hidden[:, :SHARED]])
        gate, proposal = jnp.split(self.gates(h, memory.hidden), 2, axis=1)
        # The units start with memories from one row to some hundreds.
        gate = jax.nn.sigmoid(gate - jnp.linspace(-1, 5, HIDDEN, dtype=y.dtype)[None])
        hidden = memory.hidden + seen[:, None] * gate * (jnp.tanh(proposal) - memory.hidden)
        heads = 2 * self.heads(ramp(self.prepare(h, hidden)), hidden, even)

        # A gate lets each noise take on the whole surprise, however large.
        blame = jax.nn.sigmoid(heads[:, 3:6]) * (5 * magnitude(error) + 5)[:, None]
        used = bounded(heads[:, :3] + blame - jnp.array([[2, 5, 5]], y.dtype), LIMITS[0])
        damping = jnp.exp(bounded(heads[:, 6] - 4, LIMITS[1]))
        # Two measurements cannot tell noise from motion, so they give the line through them.
        young = recent.counts[:, 0] <= 2
        used = jnp.where(young[:, None], jnp.array([[0, -8, -8]], y.dtype), used)
        damping = jnp.where(young, 0, damping)
        steps = jax.vmap(_step)(jnp.exp(used), damping, rescale, change, dt, seen)
        moments = jax.vmap(lambda old, step: update(predict(old, step), step)[0])(
            memory.moments, steps
        )

        weights = seen[:, None] * jnp.array([[1, *TRENDS]], y.dtype)
        errors = memory.errors + weights * (compressed(error)[:, None] - memory.errors)
        logs = bounded(heads[:, 7:], LIMITS[0])
        reading = Reading(logs[:, :2] - 3, logs[:, 2] - 3, logs[:, 3], logs[:, 4] - 4)
        return Memory(recent, moments, hidden, errors, used), steps, reading


def _carried(memory: Memory, recent: Recent, dt: Array, seen: Array) -> tuple[Array, ...]:
    """Into the new units: the state's factors, the change in y, dt, and the prediction error."""
    old, new = memory.recent.units, recent.units
    length, time = (
        jnp.where(a > 0, a / or_one(b), 1) for a, b in zip(old[1:], new[1:], strict=True)
    )
    rescale, begun = jnp.stack([length, length / time]), memory.recent.counts[0] > 0
    change = jnp.where(begun, new.origin - old.origin, 0) / or_one(new.roughness)
    (x, v), dt = rescale * memory.moments[0], jnp.where(begun, dt, 0) / or_one(new.period)
    error = jnp.clip(jnp.where(seen, change - x - v * dt, 0), -1e9, 1e9)
    odd = jnp.append(
        jnp.stack([error, x, v, change - x]), memory.errors * jnp.array([2, 3, 6], x.dtype)
    )
    return rescale, change, dt, error, odd


def _step(
    noise: Array, damping: Array, rescale: Array, change: Array, dt: Array, seen: Array
) -> Steps:
    """The transition into a measurement, and the measurement, from which x then counts."""
    A, Q = (jnp.array(rows) for rows in kinematics(noise[1], noise[2], damping, dt))
    C, R = jnp.eye(1, 2, dtype=dt.dtype), noise[:1, None]
    return Steps(A * rescale[None], -change * C[0], None, C, jnp.zeros_like(R[0]), seen[None], Q, R)
