"""The network that stands in for the conjugate update of the noise.

Each sweep has its own `Update`, which works on one column in two halves:

1. `observe` turns the features of the smoother's pass into a hidden vector for each measurement,
   and spreads that over its neighbours by dilated convolutions.
2. `revise` adds means over the whole series, over the discounts' windows and over the track's other
   columns. It then moves the log of each field of `Noise`:

       anchor = start + σ(blend) (survey - start),
       log ← anchor + σ(gate) (log - anchor) + step.

Here σ is the logistic function, and the network sets the blend, the gate and the step. The start is
a fixed noise, which does not follow a burst of outliers. The survey is the noise of the likeliest
constant models, which does not harm a clean signal.

After the last sweep, `Network.report` reads Q, R and the outliers off the hidden vectors.
"""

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
from .features import DATA_EVEN, DATA_ODD, PASS_EVEN, PASS_ODD, PASS_OVERALL, Features
from .layers import LOG_UNIT, Dense, Values, bounded, ramp, soft_root
from .survey import FORMS, Survey

# The network's sizes. Each trades what it can learn against its time and the size of its weights.
SWEEPS = 4
WIDTH = 32  # of each measurement's hidden vector
SUMMARY_WIDTH = 64  # of the vector for the whole series
FOLDED_WIDTH = 16  # the even channels that the odd features are folded into
SHARED_WIDTH = 8  # the first hidden channels, which a column shares with the others of its track
WINDOWED_WIDTH = 8  # for each of the two discounts, the last hidden channels that it averages

DILATIONS = 1, 3, 9
"""The distances between the three taps of each convolution. Together they reach 13 to each side."""

VARYING_FIELDS = 4
"""The first fields of `Noise`, which have a value for each measurement."""

CONSTANT_FIELDS = 2
"""The last fields of `Noise`, which have one value for the whole series."""

NOISE_FIELDS = VARYING_FIELDS + CONSTANT_FIELDS

START = 0.0, -4.0, -4.0, -2.0, -4.0, 1.0
"""The logs of the first sweep's `Noise`: it smooths over some eight steps, whatever the data."""

LOG_VARIANCE_LIMIT = 24.0
"""A bound on the log of a variance or an intensity. Their products then stay within float32."""

LOG_RATE_LIMIT = 12.0
"""The same for the damping and the timescale."""

LOG_INFLATION_LIMIT = 2
"""A bound on the log of the factor by which the report changes the smoother's deviations."""

LONGEST_TRAINED = 768
"""The longest series that training saw. The network is told that a longer one has this length."""

Hidden = Float[Array, "T width"]


class SweepMemory(NamedTuple):
    """What one sweep hands to the next, for one column.

    Attributes:
        varying_logs: The logs of the white, level, velocity and coloured noise.
        constant_logs: The logs of the damping and the timescale.
        hidden: The network's vector for each measurement.
        summary: Its vector for the whole series.
    """

    varying_logs: Float[Array, "T 4"]
    constant_logs: Float[Array, " 2"]
    hidden: Hidden
    summary: Float[Array, " summary"]


class Context(NamedTuple):
    """What all sweeps know of a column.

    Attributes:
        features: Those of its data.
        survey: What the grid of constant models says about it.
        is_measured: Which entries are measurements, and not the padding after them.
        discounts: Those of Q and of R.
        loop: How to loop over time.
    """

    features: Features
    survey: Survey
    is_measured: Bool[Array, " T"]
    discounts: Float[Array, " 2"]
    loop: TimeLoop


class Update(eqx.Module):
    """The weights of one sweep's update.

    Attributes:
        fold: Mixes the odd features. It has no bias, so the squares of its outputs are even.
        enter: From those, the even features and the present noise, to the hidden vector.
        convolutions: One for each of `DILATIONS`.
        summarise: From means over the series and from the survey, to the summary.
        digest: A second layer on the summary.
        broadcast: From the summary back to every hidden vector.
        mix: Brings the other columns and the discounted means into the hidden vector.
        local: From a hidden vector, to a gate and a step for each of that measurement's logs.
        constant: From the summary, to a blend, a gate and a step for each of the six logs.
    """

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
        # The pass's odd features enter for the measurement and for both of its neighbours.
        self.fold = Dense(DATA_ODD + 3 * PASS_ODD, FOLDED_WIDTH, rng, gain=2, bias=False)
        self.enter = Dense(FOLDED_WIDTH + DATA_EVEN + PASS_EVEN + VARYING_FIELDS, WIDTH, rng)
        self.convolutions = tuple(Dense(3 * WIDTH, WIDTH, rng, gain=0.7) for _ in DILATIONS)
        # These are the inputs of `_next_summary`: the pass, the survey, the noise and the length.
        of_series = PASS_OVERALL + 2 * len(FORMS) + NOISE_FIELDS + CONSTANT_FIELDS + 1
        self.summarise = Dense(WIDTH + SHARED_WIDTH + of_series, SUMMARY_WIDTH, rng)
        self.digest = Dense(SUMMARY_WIDTH, SUMMARY_WIDTH, rng, gain=0.5)
        self.broadcast = Dense(SUMMARY_WIDTH, WIDTH, rng, gain=0.5)
        self.mix = Dense(WIDTH + 2 * SHARED_WIDTH + 2 * WINDOWED_WIDTH, WIDTH, rng, gain=0.7)
        self.local = Dense(WIDTH, 2 * VARYING_FIELDS, rng, gain=0.03)
        self.constant = Dense(SUMMARY_WIDTH, 3 * NOISE_FIELDS, rng, gain=0.03)

    def observe(self, memory: SweepMemory, context: Context, of_pass: Features) -> Hidden:
        """Return the hidden vectors, from the column's own data and its pass of the smoother.

        They are zero in the padding, so that no result depends on its length.
        """
        is_measured = context.is_measured[:, None]
        odd = jnp.where(is_measured, of_pass.odd, 0)
        squares = self.fold(context.features.odd, odd, shifted(odd, 1), shifted(odd, -1)) ** 2
        entered = self.enter(
            soft_root(squares), context.features.even, of_pass.even, memory.varying_logs / LOG_UNIT
        )
        hidden = jnp.where(is_measured, memory.hidden + entered, 0)
        for convolution, dilation in zip(self.convolutions, DILATIONS, strict=True):
            taps = shifted(hidden, dilation), hidden, shifted(hidden, -dilation)
            hidden += jnp.where(is_measured, ramp(convolution(*taps)), 0)
        return hidden

    def revise(
        self,
        memory: SweepMemory,
        context: Context,
        overall: Float[Array, " 8"],
        hidden: Hidden,
        from_peers: Float[Array, "T shared"],
    ) -> SweepMemory:
        """Return the memory for the next sweep, with the new noise.

        Args:
            memory: What the sweep started with.
            context: What all sweeps know of the column.
            overall: The features of the whole pass.
            hidden: The result of `observe`.
            from_peers: The mean of what the track's other columns share, at the same rows.
        """
        is_measured = context.is_measured[:, None]
        count = jnp.maximum(is_measured.sum(), 1).astype(hidden.dtype)
        from_peers = jnp.where(is_measured, from_peers, 0)
        # The product tells whether the other columns are like this one at all.
        agreement = from_peers * jnp.tanh(hidden[:, :SHARED_WIDTH])
        means = jnp.hstack([hidden, agreement]).sum(axis=0) / count
        summary = self._next_summary(memory, context.survey, overall, means, count)

        windowed = hidden[:, -2 * WINDOWED_WIDTH :]
        nearby = _discounted_means(windowed, context, context.discounts.repeat(WINDOWED_WIDTH))
        mixed = self.mix(hidden, from_peers, agreement, nearby)
        hidden += ramp(mixed + self.broadcast(summary)[None])
        # A soft normalisation: it leaves a small vector alone, and limits the size of a large one.
        hidden *= lax.rsqrt(1 + jnp.mean(hidden * hidden, axis=1, keepdims=True) / 2)

        varying_logs, constant_logs = self._next_logs(memory, context.survey, hidden, summary)
        return SweepMemory(varying_logs, constant_logs, hidden, summary)

    def _next_summary(
        self,
        memory: SweepMemory,
        survey: Survey,
        overall: Float[Array, " 8"],
        means: Float[Array, " width+shared"],
        count: Float[Array, ""],
    ) -> Float[Array, " summary"]:
        log_length = jnp.log(jnp.minimum(count, LONGEST_TRAINED) / 200)[None]
        logs = survey.logs / LOG_UNIT, memory.constant_logs / LOG_UNIT
        remembered = memory.summary / 2
        summary = remembered + ramp(
            self.summarise(means, overall, survey.losses, *logs, log_length)
        )
        return summary + ramp(self.digest(summary))

    def _next_logs(
        self, memory: SweepMemory, survey: Survey, hidden: Hidden, summary: Float[Array, " summary"]
    ) -> tuple[Float[Array, "T 4"], Float[Array, " 2"]]:
        """Return the logs of the next noise, by the module's equation.

        A varying log's gate and step each have a term from its measurement and one from the series.
        """
        blends, gates, steps = self.constant(summary).reshape(3, NOISE_FIELDS)
        start = jnp.array(START, hidden.dtype)
        anchors = start + jax.nn.sigmoid(2 * blends + 1) * (survey.logs - start)

        varying = slice(None, VARYING_FIELDS)
        constant = slice(VARYING_FIELDS, None)
        local_terms = self.local(hidden)
        local_gates = local_terms[:, :VARYING_FIELDS] + gates[None, varying]
        local_steps = local_terms[:, VARYING_FIELDS:] + steps[None, varying]
        varying_logs = _moved(memory.varying_logs, anchors[None, varying], local_gates, local_steps)
        constant_logs = _moved(
            memory.constant_logs, anchors[constant], gates[constant], steps[constant]
        )
        return bounded(varying_logs, LOG_VARIANCE_LIMIT), bounded(constant_logs, LOG_RATE_LIMIT)


def _moved(logs: Values, anchors: Values, gates: Values, steps: Values) -> Values:
    """Return the logs, drawn back towards their anchors as far as the gates say, plus the steps."""
    return anchors + jax.nn.sigmoid(2 * gates) * (logs - anchors) + 2 * steps


class NetworkReport(NamedTuple):
    """What the network says about a column, beside the noise that it smooths with.

    Every field is the log of what is named here, in the column's roughnesses and periods.

    Attributes:
        inflation: The factors on the smoother's deviations of x and v, as the noise is not known.
        slow: The variance of an error that is too slow to be told from x.
        Q: The intensity of the white acceleration that would bend the path as much.
        R: The white variance of a measurement that is no outlier.
        spreads: The variances of log Q and of log R.
        outlier: The odds that the measurement is an outlier.
        tail: The odds p / (1 - p) of p = 2 / dof, for the errors' Student-t tails.
        rough: The odds that the path has no rate, as a random walk has none.
        lasting: The variance of the coloured error.
        timescale: The timescale of that error.
    """

    inflation: Float[Array, "T 2"]
    slow: Float[Array, " T"]
    Q: Float[Array, " T"]
    R: Float[Array, " T"]
    spreads: Float[Array, "T 2"]
    outlier: Float[Array, " T"]
    tail: Float[Array, ""]
    rough: Float[Array, ""]
    lasting: Float[Array, ""]
    timescale: Float[Array, ""]

    def widened(self, cov: Float[Array, "T n n"]) -> Float[Array, "T n n"]:
        """Return the covariance to report, from the smoother's, whose first states are x and v.

        Their deviations are inflated, and the slow error's variance is added to that of x.
        """
        n = cov.shape[-1]
        factors = jnp.exp(jnp.pad(self.inflation, [(0, 0), (0, n - 2)]))
        x_entry = np.diag(np.eye(n, dtype=cov.dtype)[0])
        return cov * outer(factors, factors) + jnp.exp(self.slow)[:, None, None] * x_entry[None]


# Which outputs of `Network.heads` give which fields of the report.
_Q_HEAD = 0
_R_HEAD = 1
_SPREAD_HEADS = slice(2, 4)
_INFLATION_HEADS = slice(4, 6)
_SLOW_HEAD = 6
_OUTLIER_HEAD = 7
_SERIES_HEADS = slice(8, None)  # the last four fields, as means over the series
_HEAD_COUNT = 12


class Network(eqx.Module):
    """All the weights of the smoother's learned update.

    Attributes:
        updates: Those of the sweeps, stacked along a leading axis so that a scan can take them.
        prepare: From the last hidden vector and noise, to the report's hidden layer.
        broadcast: From the last summary to that layer.
        heads: From that layer and its inputs, to the report.
    """

    updates: Update
    prepare: Dense
    broadcast: Dense
    heads: Dense

    def __init__(self, rng: np.random.Generator) -> None:
        updates = [Update(rng) for _ in range(SWEEPS)]
        self.updates = jax.tree.map(lambda *leaves: np.stack(leaves), *updates)
        self.prepare = Dense(WIDTH + VARYING_FIELDS, WIDTH, rng)
        self.broadcast = Dense(SUMMARY_WIDTH, WIDTH, rng, gain=0.5)
        self.heads = Dense(2 * WIDTH + VARYING_FIELDS, _HEAD_COUNT, rng, gain=0.05)

    def report(self, memory: SweepMemory, context: Context) -> NetworkReport:
        """Return the report on a column, from the memory that its last sweep left."""
        inputs = memory.hidden, memory.varying_logs / LOG_UNIT
        prepared = ramp(self.prepare(*inputs) + self.broadcast(memory.summary)[None])
        heads = 2 * self.heads(prepared, *inputs)

        # The heads of Q and R correct guesses from the noise that was smoothed with.
        log_white, log_level, log_velocity, _ = memory.varying_logs.T
        local_Q = heads[:, _Q_HEAD] + bending(log_level, log_velocity)
        local_R = heads[:, _R_HEAD] + log_white / 2
        # Q and R, and their spreads, are means under their discounts, as those of `Drifting` are.
        local_sizes = jnp.hstack([jnp.stack([local_Q, local_R], axis=1), heads[:, _SPREAD_HEADS]])
        mean_sizes = _discounted_means(local_sizes, context, jnp.tile(context.discounts, 2))
        sizes = bounded(mean_sizes, LOG_VARIANCE_LIMIT)

        is_measured = context.is_measured[:, None]
        series_totals = jnp.where(is_measured, heads[:, _SERIES_HEADS], 0).sum(axis=0)
        series_means = series_totals / jnp.maximum(is_measured.sum(), 1)
        inflation = bounded(heads[:, _INFLATION_HEADS] / 4, LOG_INFLATION_LIMIT)
        slow = bounded(2 * heads[:, _SLOW_HEAD] - 3, LOG_VARIANCE_LIMIT)
        Q_and_R = sizes[:, :2].T
        spreads = sizes[:, 2:]
        Q, R = Q_and_R
        outlier = heads[:, _OUTLIER_HEAD] - 4
        tail, rough, lasting, timescale = series_means
        return NetworkReport(
            inflation, slow, Q, R, spreads, outlier, tail, rough, lasting, timescale
        )


def bending(log_level: Values, log_velocity: Values) -> Values:
    """Return the log intensity of the white acceleration that bends x as much as both its noises.

    A second difference of x over unit steps has the variance 2 level + 2 velocity / 3. So the
    level's intensity counts three times.
    """
    return jnp.logaddexp(log_level + math.log(3), log_velocity)


def _discounted_means(
    values: Float[Array, "T k"], context: Context, discounts: Float[Array, " k"]
) -> Float[Array, "T k"]:
    """Return two-sided means, in which a measurement that is j away counts `discounts ** j`."""
    is_measured = context.is_measured[:, None]
    weights = jnp.broadcast_to(is_measured, values.shape).astype(values.dtype)
    terms = jnp.hstack([weights * values, weights])
    # One scan sums the values and the weights, both forwards and backwards.
    all_discounts = jnp.tile(discounts, 4)

    def add(
        total: Float[Array, " 4*k"], term: Float[Array, " 4*k"]
    ) -> tuple[Float[Array, " 4*k"], Float[Array, " 4*k"]]:
        total = all_discounts * total + term
        return total, total

    both_ways = jnp.hstack([terms, terms[::-1]])
    _, totals = context.loop.discounted_sums(add, jnp.zeros_like(all_discounts), both_ways)
    past, reversed_future = jnp.split(totals, 2, axis=1)
    # Both directions hold the measurement's own term, which must count only once.
    sums, counts = jnp.split(past + reversed_future[::-1] - terms, 2, axis=1)
    return sums / jnp.where(is_measured, counts, 1)
