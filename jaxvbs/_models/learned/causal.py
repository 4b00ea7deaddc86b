"""The causal form of the learned update: a recurrent cell sets the noise of each filter step.

Each column has the level x and the damped velocity v of `system.py`, with no Gauss-Markov error.
For each row, the cell

1. updates the column's running units (`recent.py`), and restates the last state in them;
2. turns the prediction error and the recent changes into features;
3. moves its hidden vector h, by the gate g and the proposal p that it computes from those features,
   from h and from the track's other columns:

       h ← h + σ(g) (tanh p - h);

4. reads the step's noise and damping off h, and takes one Kalman step under them.

So the noise of a step has seen that step's measurement, and an outlier can be discounted at once.
`_live/learned.py` turns the results into the user's units.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..._core.kalman.filter import Moments, predict, update
from ..._core.kalman.system import Steps
from .features import Features
from .layers import LOG_UNIT, Dense, bounded, compressed, magnitude, ramp, soft_root
from .network import LOG_RATE_LIMIT, LOG_VARIANCE_LIMIT, SHARED_WIDTH
from .recent import GREATEST_FEATURE, MEASUREMENTS, RECENT_EVEN, RECENT_ODD, Recent, or_one
from .system import VAGUE, kinematics

# The cell's sizes. Each trades what it can learn against the time of a step.
HIDDEN_WIDTH = 40  # of the vector that is carried from row to row
ENTERED_WIDTH = 48  # of the first layer
FOLDED_WIDTH = 16  # the even channels that the odd features are folded into

TREND_WEIGHTS = 0.3, 0.07
"""The weights of a new prediction error in its two running means, a fast and a slow one."""

LOG_NOISE_OFFSETS = 2, 5, 5
"""These are taken off the cell's logs of the white, level and velocity noise."""

YOUNG_LOG_NOISE = 0, -8, -8
"""Those logs for the first two measurements, which cannot tell noise from motion.

With hardly any process noise, the filter gives the line through them.
"""

# Which outputs of `Cell.heads` give what.
_NOISE_HEADS = slice(None, 3)  # the logs of the white, level and velocity noise
_BLAME_HEADS = slice(3, 6)  # for each of those, a gate on the size of the prediction error
_DAMPING_HEAD = 6
_READING_HEADS = slice(7, None)
_HEAD_COUNT = 12

Heads = Float[Array, "ny 12"]


class Memory(NamedTuple):
    """What the cell carries from row to row for one column. It is part of the stored state.

    Attributes:
        recent: The running units, and the recent changes in y.
        moments: The filtered mean and covariance of x and v, in `recent.units`.
        hidden: The recurrent vector h.
        errors: The last compressed prediction error, and its two running means.
        used: The logs of the last step's white, level and velocity noise.
    """

    recent: Recent
    moments: Moments
    hidden: Float[Array, " hidden"]
    errors: Float[Array, " 3"]
    used: Float[Array, " 3"]

    @classmethod
    def empty(cls, dtype: DTypeLike) -> "Memory":
        zeros = jnp.zeros(HIDDEN_WIDTH, dtype)
        P0 = VAGUE * jnp.eye(2, dtype=dtype)
        return cls(
            recent=Recent.empty(dtype),
            moments=(zeros[:2], P0),
            hidden=zeros,
            errors=zeros[:3],
            used=zeros[:3],
        )


class Reading(NamedTuple):
    """What the cell says about a row, beside the noise that it filters with.

    As in `NetworkReport`, every field is the log of what is named here, in the running units.

    Attributes:
        slow: The variances to add to those of x and v, for errors that the filter cannot see.
        Q: The intensity of the white acceleration that would bend the path as much.
        R: The white variance of a measurement that is no outlier.
        outlier: The odds that the measurement is an outlier.
    """

    slow: Float[Array, " 2"]
    Q: Float[Array, ""]
    R: Float[Array, ""]
    outlier: Float[Array, ""]


class _Arrival(NamedTuple):
    """A new row of one column, in the units that hold after it.

    Attributes:
        rescaling: The factors that take x and v from the old units to the new.
        change: The change in y since the latest measurement, or zero if y is missing.
        dt: The time since the row before.
        error: The error of the filter's undamped prediction, or zero if y is missing.
        odd_features: What the cell sees of that prediction and of the earlier errors.
    """

    rescaling: Float[Array, "*ny 2"]
    change: Float[Array, "*ny"]
    dt: Float[Array, "*ny"]
    error: Float[Array, "*ny"]
    odd_features: Float[Array, "*ny 7"]


class Cell(eqx.Module):
    """A gated recurrent unit (Cho et al., 2014) with no reset gate, between two layers.

    Attributes:
        fold: Mixes the odd features. It has no bias, so the squares of its outputs are even.
        enter: The first layer, on those, the even features and the memory.
        gates: From the first layer and h, to the gate and the proposal.
        prepare: The second layer, on the first and the new h.
        heads: From the second layer, h and the even features, to the noise and the `Reading`.
    """

    fold: Dense
    enter: Dense
    gates: Dense
    prepare: Dense
    heads: Dense

    def __init__(self, rng: np.random.Generator) -> None:
        of_memory = 3 + 3 + HIDDEN_WIDTH  # the filter's spreads, the last noise, and h
        with_peers = ENTERED_WIDTH + 2 * SHARED_WIDTH
        self.fold = Dense(RECENT_ODD, FOLDED_WIDTH, rng, gain=2, bias=False)
        self.enter = Dense(FOLDED_WIDTH + RECENT_EVEN + of_memory, ENTERED_WIDTH, rng)
        self.gates = Dense(with_peers + HIDDEN_WIDTH, 2 * HIDDEN_WIDTH, rng)
        self.prepare = Dense(with_peers + HIDDEN_WIDTH, HIDDEN_WIDTH, rng)
        self.heads = Dense(2 * HIDDEN_WIDTH + RECENT_EVEN, _HEAD_COUNT, rng, gain=0.05)

    def __call__(
        self,
        memory: Memory,
        y: Float[Array, " ny"],
        dt: Float[Array, " ny"],
        peers: Float[Array, "ny ny"],
    ) -> tuple[Memory, Steps, Reading]:
        """Filter one row. The memory and all results have a leading axis of columns.

        Args:
            memory: As the row before left it.
            y: The measurements, with NaN where they are missing.
            dt: The time since the row before.
            peers: 1 for each pair of different columns that belong to one track, or else 0.

        Returns:
            The next memory, the Kalman step that was taken, and the reading. That step first moves
            and then measures.
        """
        is_seen = ~jnp.isnan(y)
        recent = jax.vmap(Recent.after)(memory.recent, y, dt)
        arrival = jax.vmap(_arrival)(memory, recent, dt, is_seen)
        features = jax.vmap(Recent.features)(recent, is_seen, arrival.odd_features)

        entered = self._first_layer(memory, features, arrival)
        entered = _with_peers(entered, memory, peers, is_seen)
        hidden = self._next_hidden(memory, entered, is_seen, y.dtype)
        prepared = ramp(self.prepare(entered, hidden))
        heads = 2 * self.heads(prepared, hidden, features.even)

        log_noise, damping = _log_noise_and_damping(heads, arrival, recent, y.dtype)
        steps = jax.vmap(_kalman_step)(jnp.exp(log_noise), damping, arrival, is_seen)
        moments = jax.vmap(_filtered)(memory.moments, steps)

        # With a weight of 1, the first of the three is the last error itself.
        weights = is_seen[:, None] * jnp.array([[1, *TREND_WEIGHTS]], y.dtype)
        errors = memory.errors + weights * (compressed(arrival.error)[:, None] - memory.errors)
        return Memory(recent, moments, hidden, errors, log_noise), steps, _reading(heads)

    def _first_layer(
        self, memory: Memory, features: Features, arrival: _Arrival
    ) -> Float[Array, "ny entered"]:
        squares = self.fold(features.odd) ** 2
        _, P = memory.moments
        # The roughness changes only a little in one row, so the power magnifies that in the log.
        spreads = jnp.stack([P[:, 0, 0], P[:, 1, 1], arrival.rescaling[:, 0] ** 8], axis=1)
        log_spreads = jnp.log(spreads + 1e-9) / LOG_UNIT
        inputs = soft_root(squares), features.even, log_spreads, memory.used / LOG_UNIT
        return ramp(self.enter(*inputs, memory.hidden))

    def _next_hidden(
        self,
        memory: Memory,
        entered: Float[Array, "ny with_peers"],
        is_seen: Bool[Array, " ny"],
        dtype: np.dtype,
    ) -> Float[Array, "ny hidden"]:
        """Return h after this row. It stays as it is in a column whose value is missing."""
        gate_logits, proposal = jnp.split(self.gates(entered, memory.hidden), 2, axis=1)
        # These offsets give the untrained channels memories from one row to some hundreds.
        offsets = jnp.linspace(-1, 5, HIDDEN_WIDTH, dtype=dtype)
        gate = jax.nn.sigmoid(gate_logits - offsets[None])
        return memory.hidden + is_seen[:, None] * gate * (jnp.tanh(proposal) - memory.hidden)


def _arrival(
    memory: Memory, recent: Recent, dt: Float[Array, ""], is_seen: Bool[Array, ""]
) -> _Arrival:
    """Return one column's new row in the units of `recent`, which has taken that row in."""
    old_units = memory.recent.units
    new_units = recent.units
    length_ratio = _ratio_of_units(old_units.roughness, new_units.roughness)
    time_ratio = _ratio_of_units(old_units.period, new_units.period)
    rescaling = jnp.stack([length_ratio, length_ratio / time_ratio])

    has_begun = memory.recent.counts[MEASUREMENTS] > 0
    change_in_y = jnp.where(has_begun, new_units.origin - old_units.origin, 0)
    change = change_in_y / or_one(new_units.roughness)
    old_mean, _ = memory.moments
    mean = rescaling * old_mean
    dt_in_periods = jnp.where(has_begun, dt, 0) / or_one(new_units.period)
    x, v = mean
    error = jnp.where(is_seen, change - x - v * dt_in_periods, 0)
    error = jnp.clip(error, -GREATEST_FEATURE, GREATEST_FEATURE)

    of_prediction = jnp.stack([error, x, v, change - x])
    # A longer mean of the errors is smaller, so it gets a larger factor.
    of_earlier_errors = memory.errors * jnp.array([2, 3, 6], x.dtype)
    odd_features = jnp.append(of_prediction, of_earlier_errors)
    return _Arrival(rescaling, change, dt_in_periods, error, odd_features)


def _ratio_of_units(old: Float[Array, ""], new: Float[Array, ""]) -> Float[Array, ""]:
    """Return old / new, or 1 if the old unit was not yet known."""
    return jnp.where(old > 0, old / or_one(new), 1)


def _with_peers(
    entered: Float[Array, "ny entered"],
    memory: Memory,
    peers: Float[Array, "ny ny"],
    is_seen: Bool[Array, " ny"],
) -> Float[Array, "ny with_peers"]:
    """Return the first layer, followed by the mean of its first channels in the measured peers.

    That mean also enters times h, by which a column can learn how far its peers are like it.
    """
    seen_peers = peers * is_seen[None]
    totals = jnp.matmul(seen_peers, entered[:, :SHARED_WIDTH], precision="highest")
    from_peers = totals / jnp.maximum(seen_peers.sum(axis=1, keepdims=True), 1)
    return jnp.hstack([entered, from_peers, from_peers * memory.hidden[:, :SHARED_WIDTH]])


def _log_noise_and_damping(
    heads: Heads, arrival: _Arrival, recent: Recent, dtype: np.dtype
) -> tuple[Float[Array, "ny 3"], Float[Array, " ny"]]:
    """Return the logs of the step's white, level and velocity noise, and its damping."""
    # A gate lets each noise take on the whole prediction error, however large that is. The surprise
    # grows a little faster than the log of the error's square.
    gates = jax.nn.sigmoid(heads[:, _BLAME_HEADS])
    surprise = 5 * magnitude(arrival.error) + 5
    blame = gates * surprise[:, None]
    unbounded = heads[:, _NOISE_HEADS] + blame - jnp.array([LOG_NOISE_OFFSETS], dtype)
    log_noise = bounded(unbounded, LOG_VARIANCE_LIMIT)
    damping = jnp.exp(bounded(heads[:, _DAMPING_HEAD] - 4, LOG_RATE_LIMIT))

    is_young = recent.counts[:, MEASUREMENTS] <= 2
    log_noise = jnp.where(is_young[:, None], jnp.array([YOUNG_LOG_NOISE], dtype), log_noise)
    return log_noise, jnp.where(is_young, 0, damping)


def _kalman_step(
    noise: Float[Array, " 3"],
    damping: Float[Array, ""],
    arrival: _Arrival,
    is_seen: Bool[Array, ""],
) -> Steps:
    """Return one column's transition into a row, and that row's measurement.

    `noise` holds the white variance, and the intensities of the level and of the velocity. The
    transition also changes the units, and makes x count from the new measurement, which is then 0.
    """
    A_rows, Q_rows = kinematics(level=noise[1], velocity=noise[2], damping=damping, dt=arrival.dt)
    A = jnp.array(A_rows)
    Q = jnp.array(Q_rows)
    C = jnp.eye(1, 2, dtype=arrival.dt.dtype)
    R = noise[:1, None]
    return Steps(
        A=A * arrival.rescaling[None],
        b=-arrival.change * C[0],
        G=None,
        C=C,
        y=jnp.zeros_like(R[0]),
        observed=is_seen[None],
        Q=Q,
        R=R,
    )


def _filtered(moments: Moments, step: Steps) -> Moments:
    filtered, _ = update(predict(moments, step), step)
    return filtered


def _reading(heads: Heads) -> Reading:
    logs = bounded(heads[:, _READING_HEADS], LOG_VARIANCE_LIMIT)
    return Reading(slow=logs[:, :2] - 3, Q=logs[:, 2] - 3, R=logs[:, 3], outlier=logs[:, 4] - 4)
