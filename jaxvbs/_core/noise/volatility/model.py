"""The noise model `Volatility`: its parameters, its state, and what the sweep asks of it.

Its state holds a log size h for each step and block, and the block's covariance is exp(h) times the
nominal one. An update

1. turns the smoothed noise into a likelihood of each h (`likelihood.py`),
2. finds the posterior of the path of h under the present rates (`path.py`),
3. moves each h by h ← h + PACE (posterior mean + smoothing shift - h), and
4. takes one step in each rate that is learned.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from ... import checks
from ...algebra import safe_sqrt, symmetrize, with_time_axis
from ...domains import Above, Domain, Probability, edited
from ...time_loop import TimeLoop
from ..base import NoiseModel, least_size
from ..bounds import BoundedNoise, log_limit, with_size_report
from ..composite import elements, map_elements
from ..drifting import BOUNDARY
from ..law import NoiseLaw, Take
from ..posterior import LogSize, NoisePosterior
from ..smoothed_noise import SmoothedNoise
from ..structure import StructureLike, as_structure
from .integral import log_average
from .likelihood import SizeLikelihood, least_divisor
from .messages import previous_step
from .path import smooth_path
from .prior import PerBlock, PerStep, Rates, draw_log_sizes
from .schedule import Schedule

FIRST_DRIFT = 0.03
"""Where a learned drift starts, for one period. It lies amid the range that data can tell apart."""

FIRST_JUMPS = 0.002
"""Where a learned rate of jumps starts, for one period. It was chosen in the same way."""

NO_LIMIT = 1000.0
"""A bound on a log size that stands for none. No floating-point size reaches it."""

PACE = 0.7
"""The fraction of the way that a sweep moves the log sizes.

Neighbouring steps answer the same errors, and whole steps take up to twice as many sweeps.
"""


class _VolatilityState(NamedTuple):
    """What the sweeps have learned so far. A rate is that of one period, or None if it is given.

    Attributes:
        log_size: h, the log of each step's size over the nominal one.
        log_variance: The log of the drift's variance.
        log_jumps: The log of the expected count of jumps.
    """

    log_size: PerStep
    log_variance: PerBlock | None
    log_jumps: PerBlock | None


class Volatility(BoundedNoise):
    """A covariance whose size drifts and jumps, at rates that are learned.

    Each block of the covariance is its nominal value times a factor, the *size*. The log of the
    size takes a random walk. Now and then the size jumps to a new value, within about a factor of
    ten of the block's typical size. `smooth`, `log_evidence`, `Filter`, `forecast` and `simulate`
    all assume these same dynamics.

    Args:
        nominal: A first guess at the covariance, which may vary in time. Its size may be far off,
            but the correlations and the ratios of the variances within a block are kept.
        drift: The standard deviation of the change in the log size over one step, or over one unit
            of time if the model has times. If None, it is learned.
        jumps: The probability of a jump in one step, or in one unit of time if the model has
            times. If None, it is learned.
        structure: The blocks that each have a size: "scale" for a single block, "diagonal" for one
            per entry, or a boolean block pattern. Each block learns its own `drift` and `jumps`.
        within: A bound on each standard deviation, as a factor above 1. For example, 3 allows a
            third to three times the nominal one. None sets no bound.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Volatility(1.0))
        >>> y = np.repeat([1, 10], 100) * np.random.default_rng(0).normal(size=200)
        >>> int(vbs.smooth(model, y).R.jump_probability.argmax())
        100
    """

    nominal: Float[Array, "*T d d"]
    drift: Float[Array, ""] | None
    jumps: Float[Array, ""] | None
    _first: PerBlock | None  # the constant log sizes that the start found, for the first state
    _intervals: Float[Array, "*K"] | None  # the times between the steps, if the model has times
    allows_padding = True

    def __init__(
        self,
        nominal: ArrayLike,
        drift: ArrayLike | None = None,
        jumps: ArrayLike | None = None,
        *,
        structure: StructureLike = "scale",
        within: ArrayLike | None = None,
    ) -> None:
        self.nominal = checks.as_square("nominal", nominal)
        self.drift = None if drift is None else checks.as_scalar("drift", drift)
        self.jumps = None if jumps is None else checks.as_scalar("jumps", jumps)
        self.within = None if within is None else checks.as_scalar("within", within)
        d = self.nominal.shape[-1]
        if isinstance(structure, str) and structure == "full" and d > 1:
            raise ValueError(
                "Volatility keeps the nominal shape of each block, so structure cannot be 'full'. "
                "Use 'scale' or 'diagonal', or learn the shape first with Drifting."
            )
        blocks = as_structure(structure, d, allow_scale=True)
        self.structure = dataclasses.replace(blocks, scaled=True)
        self._first = None
        self._intervals = None

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "drift": Above(0, inclusive=True), "jumps": Probability()}

    @property
    def size_groups(self) -> tuple[int, ...]:
        return self.structure.blocks

    def with_size(self, factors: Float[Array, " d"]) -> "Volatility":
        # The nominal value stays, as `within` and the prior of the typical size count from it.
        return edited(self, _first=jnp.log(factors[self.structure.firsts]))

    def init(self, steps: int) -> _VolatilityState:
        zeros = jnp.zeros(len(self.structure.members), self.nominal.dtype)
        first_log_size = zeros if self._first is None else self._first
        return _VolatilityState(
            log_size=first_log_size[None].repeat(steps, axis=0),
            log_variance=zeros + 2 * math.log(FIRST_DRIFT) if self.drift is None else None,
            log_jumps=zeros + math.log(FIRST_JUMPS) if self.jumps is None else None,
        )

    def covariance(self, state: _VolatilityState) -> Float[Array, "T d d"]:
        return self._covariance_at(state.log_size)

    # The state is in logs already, so it needs no other coordinates. `_clipped` keeps it off zero.

    def encode(self, state: _VolatilityState) -> _VolatilityState:
        return state

    def decode(self, encoded: _VolatilityState) -> _VolatilityState:
        return encoded

    def has_collapsed(self, encoded: _VolatilityState) -> bool:
        return False

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> Schedule:
        is_informed = self.structure.informed(observed)
        return Schedule.from_steps(is_informed, self._step_intervals(len(observed)))

    def update(self, state: _VolatilityState, evidence: SmoothedNoise) -> _VolatilityState:
        schedule = evidence.schedule
        likelihood = self._likelihood(state, evidence)
        rates = self._rates(state, schedule.period)
        path = smooth_path(evidence.loop, likelihood, schedule, rates)

        target = self._clipped(path.walk.mean + path.smoothing_shift(likelihood))
        log_size, log_variance, log_jumps = state
        log_size = self._clipped(log_size + PACE * (target - log_size))
        if log_variance is not None:
            log_variance += path.drift_step(schedule, rates.variance)
        if log_jumps is not None:
            log_jumps += path.jump_step(schedule, rates.jump_rate)
        return _VolatilityState(log_size, log_variance, log_jumps)

    def posterior(self, state: _VolatilityState, evidence: SmoothedNoise) -> NoisePosterior:
        schedule = evidence.schedule
        likelihood = self._likelihood(state, evidence)
        rates = self._rates(state, schedule.period)
        # The likelihood takes the other sizes as known. The information on this size does not.
        tempered = likelihood
        if evidence.information is not None:
            tempered = likelihood.tempered_to(evidence.information[self.structure.firsts])
        path = smooth_path(evidence.loop, tempered, schedule, rates)

        # The state holds the size to smooth with, which is the mean of h plus a shift.
        mean_of_log = self._clipped(state.log_size - path.smoothing_shift(likelihood))
        log_of_mean = self._clipped(mean_of_log + path.excess)
        limit = log_limit(self)
        reach = NO_LIMIT if limit is None else limit
        log_size = LogSize(
            below_mean=log_of_mean - mean_of_log,
            variance=path.variance,
            above_typical=mean_of_log - schedule.mean(state.log_size)[None],
            room_below=reach + mean_of_log,
            room_above=reach - mean_of_log,
            jump_rate=jnp.broadcast_to(rates.jump_rate, mean_of_log.shape),
        )

        mean = symmetrize(self._covariance_at(log_of_mean))
        effective = symmetrize(self._covariance_at(state.log_size))
        # So many values, seen directly, would leave the same variance in the log size.
        equivalent_count = 2 / self._for_entries(path.variance)
        dof = 2 * self.shape[-1] + 2 + equivalent_count
        posterior = dataclasses.replace(
            NoisePosterior.of_entries(mean, effective, dof),
            drift=self._for_entries(safe_sqrt(rates.variance)),
            jumps=self._for_entries(-jnp.expm1(-rates.jump_rate)),
            # The chain has the jump that leaves each step, and the result the one that enters it.
            jump_probability=self._for_entries(previous_step(path.chain.probability).at[0].set(0)),
            _log_size=jax.tree.map(self._for_entries, log_size),
        )
        size_ratios = self._for_entries(jnp.exp(state.log_size))
        return with_size_report(posterior, size_ratios, evidence.observed, limit)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        raise TypeError(
            "Volatility is integrated out and simulated along its path, so it cannot be a part "
            "of a noise model of your own here. Put it in the model itself, in Blocks or StudentT."
        )

    def _log_average(self, state: _VolatilityState, smoothed: SmoothedNoise) -> Float[Array, ""]:
        """Return log p(y) - log p(y | the state's sizes), with path and rates integrated out."""
        schedule = smoothed.schedule
        likelihood = self._likelihood(state, smoothed)
        rates = self._rates(state, schedule.period)
        is_learned = self.drift is None, self.jumps is None
        return log_average(likelihood, schedule, rates, is_learned, self._clipped).sum()

    def _draw_covariances(
        self, steps: int, key: PRNGKeyArray, loop: TimeLoop
    ) -> Float[Array, "T d d"]:
        """Return one path of covariances. It starts at the nominal value, taken as typical."""
        transitions = self._rates(self.init(1)).over(self._step_intervals(steps))
        log_sizes = draw_log_sizes(loop, transitions, key)
        return self._covariance_at(self._clipped(log_sizes))

    def _likelihood(self, state: _VolatilityState, smoothed: SmoothedNoise) -> SizeLikelihood:
        """Return the likelihood of each block's log size, from its entries' smoothed noise."""
        informed = smoothed.schedule.informed
        block_sums = self.structure.pool
        entry_fit, entry_freedom = smoothed.fit_and_freedom(self.covariance(state))
        fit = informed * jnp.maximum(block_sums(entry_fit), 0)
        freedom = informed * jnp.maximum(block_sums(entry_freedom), 0)
        is_observed = jnp.broadcast_to(smoothed.observed, smoothed.r.shape)
        entry_count = block_sums(is_observed.astype(fit.dtype))

        # As in `Drifting`, a prior keeps the size off zero, and fades as the data determine it.
        # Its slope is added to the fit, and each step takes its share of the total freedom.
        total_freedom = freedom.sum(axis=0, keepdims=True)
        share = freedom / jnp.maximum(total_freedom, least_divisor(fit.dtype))
        fit += BOUNDARY * jnp.exp(-total_freedom) * share

        # In units of Σ, a step's second moment is entry_count + fit - freedom. A weight multiplies
        # all of that, and the difference that it makes is put down to the fit.
        weight = smoothed.weight[:, None]
        fit = jnp.maximum(weight * fit + (weight - 1) * informed * (entry_count - freedom), 0)
        seen_fraction = freedom / jnp.maximum(entry_count, 1)
        return SizeLikelihood.from_sweep(state.log_size, fit, freedom, seen_fraction)

    def _rates(self, state: _VolatilityState, period: PerBlock | float = 1) -> Rates:
        """Return the rates for a unit of time: as given, or from the state's for one `period`."""
        ones = jnp.ones_like(state.log_size[0])
        if self.drift is None:
            assert state.log_variance is not None
            variance = jnp.exp(state.log_variance) / period
        else:
            variance = self.drift**2 * ones
        if self.jumps is None:
            assert state.log_jumps is not None
            jump_rate = jnp.exp(state.log_jumps) / period
        else:
            jump_rate = -jnp.log1p(-self.jumps) * ones
        return Rates(variance, jump_rate)

    def _step_intervals(self, steps: int) -> Float[Array, "T 1"]:
        """Return the time from each step to the next, which is 1 if the model has no times.

        A model's times give no interval after the last row, so that one is zero.
        """
        if self._intervals is None:
            return jnp.ones((steps, 1), self.nominal.dtype)
        return jnp.pad(self._intervals, (0, 1))[:steps, None].astype(self.nominal.dtype)

    def _covariance_at(self, log_size: PerStep) -> Float[Array, "T d d"]:
        return self.structure.rows(jnp.exp(log_size)) * with_time_axis(self._reference)

    def _clipped(self, log_size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return the log size inside `within`. Without that, noise-free data still need a floor."""
        limit = log_limit(self)
        if limit is None:
            return jnp.maximum(log_size, math.log(least_size(log_size.dtype)))
        return jnp.clip(log_size, -limit, limit)

    def _for_entries(self, values: Float[Array, "*T blocks"]) -> Float[Array, "*T d"]:
        """Return for each entry the value of its block."""
        shape = (*values.shape[:-1], self.shape[-1])
        return jnp.broadcast_to(self.structure.rows(values)[..., 0], shape)


def is_volatile(noises: PyTree[NoiseModel]) -> bool:
    """Whether any of these noise models is, or holds, a `Volatility`."""
    return any(isinstance(noise, Volatility) for noise in elements(noises))


def with_intervals(noises: PyTree[NoiseModel], intervals: Float[Array, " K"]) -> PyTree[NoiseModel]:
    """Return the noise models, with these times between the steps in each `Volatility`."""

    def timed(noise: NoiseModel) -> NoiseModel:
        return edited(noise, _intervals=intervals) if isinstance(noise, Volatility) else noise

    return map_elements(timed, noises)
