"""The noise model `Volatility`: its parameters, its state, and what the sweep asks of it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ... import checks
from ...algebra import safe_sqrt, symmetrize, with_time_axis
from ...domains import Above, Domain, Probability, edited
from ...time_loop import TimeLoop
from ..base import least_size
from ..bounds import BoundedNoise, log_limit, with_size_report
from ..composite import elements, map_elements
from ..drifting import BOUNDARY
from ..law import NoiseLaw, Take
from ..posterior import LogSize, NoisePosterior
from ..smoothed_noise import SmoothedNoise
from ..structure import as_structure
from .integral import log_average
from .likelihood import SizeLikelihood
from .messages import previous_step
from .path import Path
from .prior import PerBlock, PerStep, Rates, draw_log_sizes
from .schedule import Schedule

FIRST_DRIFT, FIRST_JUMPS = 0.03, 0.002
"""Where the rates start, for one period. Each lies amid the range that data can tell apart."""

FAR = 1000.0
"""A bound on a log size that stands for none."""

PACE = 0.7
"""The fraction of the way that a sweep moves the log sizes. Neighbours answer the same errors, and
whole steps take up to twice as many sweeps."""


class _ChainState(NamedTuple):
    """The rates are those of one period, and None if they are given."""

    log_size: PerStep  # over the nominal size
    log_variance: PerBlock | None  # of the drift
    log_jumps: PerBlock | None


class Volatility(BoundedNoise):
    """A covariance whose size drifts and jumps, at rates that are learned.

    Each block keeps its nominal shape. The log of its size takes a random walk, and now and then
    jumps to a new value, which lies within about a factor of ten of the block's typical size.
    `smooth`, `log_evidence`, `Filter`, `forecast` and `simulate` all use this one model.

    Args:
        nominal: The covariance's shape, which may vary in time. Its size may be far off.
        drift: The standard deviation of one step of the log size. Learned if None.
        jumps: The probability of a jump in one step. Learned if None. In a model with times,
            both are those of one unit of time.
        structure: "scale" for one size, "diagonal" for one in each entry, or a boolean block
            pattern. Each block learns rates of its own.
        within: Keep each standard deviation within this factor of the nominal one.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Volatility(1.0))
        >>> y = np.repeat([1, 10], 100) * np.random.default_rng(0).normal(size=200)
        >>> int(vbs.smooth(model, y).R.jump_probability.argmax())
        100
    """

    nominal: Float[Array, "*T d d"]
    drift: Float[Array, ""] | None
    jumps: Float[Array, ""] | None
    _first: PerBlock | None  # the log sizes that the start found
    _intervals: Float[Array, "*K"] | None  # between the steps, if the model has times
    allows_padding = True

    def __init__(
        self,
        nominal: ArrayLike,
        drift: ArrayLike | None = None,
        jumps: ArrayLike | None = None,
        *,
        structure: Any = "scale",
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
        return edited(self, _first=jnp.log(factors[self.structure.firsts]))

    def init(self, steps: int) -> _ChainState:
        zeros = jnp.zeros(len(self.structure.members), self.nominal.dtype)
        return _ChainState(
            log_size=(zeros if self._first is None else self._first)[None].repeat(steps, axis=0),
            log_variance=zeros + 2 * math.log(FIRST_DRIFT) if self.drift is None else None,
            log_jumps=zeros + math.log(FIRST_JUMPS) if self.jumps is None else None,
        )

    def covariance(self, state: _ChainState) -> Float[Array, "T d d"]:
        return self._covariance_at(state.log_size)

    def _covariance_at(self, log_size: PerStep) -> Float[Array, "T d d"]:
        return self.structure.rows(jnp.exp(log_size)) * with_time_axis(self._reference)

    def _bounded(self, log_size: Array) -> Array:
        """Inside `within`. With no bound there is still a floor, for noise-free data."""
        limit = log_limit(self)
        if limit is None:
            return jnp.maximum(log_size, math.log(least_size(log_size.dtype)))
        return jnp.clip(log_size, -limit, limit)

    def encode(self, state: _ChainState) -> _ChainState:
        return state

    def decode(self, encoded: _ChainState) -> _ChainState:
        return encoded

    def has_collapsed(self, encoded: _ChainState) -> bool:
        return False

    def _intervals_of(self, steps: int) -> Float[Array, "T 1"]:
        """The time from each step to the next. A model's times end before the last step's."""
        if self._intervals is None:
            return jnp.ones((steps, 1), self.nominal.dtype)
        return jnp.pad(self._intervals, (0, 1))[:steps, None].astype(self.nominal.dtype)

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> Schedule:
        return Schedule.of(self.structure.informed(observed), self._intervals_of(len(observed)))

    def _rates(self, state: _ChainState, period: Array | float = 1) -> Rates:
        """For a unit of time: as given, or else as the state holds them for a `period`."""
        ones = jnp.ones_like(state.log_size[0])
        if self.drift is None:
            variance = jnp.exp(cast(Array, state.log_variance)) / period
        else:
            variance = self.drift**2 * ones
        if self.jumps is None:
            jumps = jnp.exp(cast(Array, state.log_jumps)) / period
        else:
            jumps = -jnp.log1p(-self.jumps) * ones
        return Rates(variance, jumps)

    def _likelihood(self, state: _ChainState, evidence: SmoothedNoise) -> SizeLikelihood:
        informed, pool = evidence.schedule.informed, self.structure.pool
        fit, freedom = evidence.fit_and_freedom(self.covariance(state))
        fit, freedom = (informed * jnp.maximum(pool(x), 0) for x in (fit, freedom))
        entries = pool(jnp.broadcast_to(evidence.observed, evidence.r.shape).astype(fit.dtype))
        # The prior that keeps a size off zero, as in `Drifting`, is spread over the steps.
        determined = freedom.sum(axis=0, keepdims=True)
        share = freedom / jnp.maximum(determined, float(jnp.finfo(fit.dtype).tiny) ** 0.25)
        fit += BOUNDARY * jnp.exp(-determined) * share
        # A weight on a step's second moment, 1 + fit - freedom for each entry, adds to the fit.
        weight = evidence.weight[:, None]
        fit = jnp.maximum(weight * fit + (weight - 1) * informed * (entries - freedom), 0)
        return SizeLikelihood.of(state.log_size, fit, freedom, freedom / jnp.maximum(entries, 1))

    def update(self, state: _ChainState, evidence: SmoothedNoise) -> _ChainState:
        schedule, likelihood = evidence.schedule, self._likelihood(state, evidence)
        rates = self._rates(state, schedule.period)
        path = Path.of(evidence.loop, likelihood, schedule, rates)
        target = self._bounded(path.walk.mean + path.smoothing_shift(likelihood))
        log_size, log_variance, log_jumps = state
        log_size = self._bounded(log_size + PACE * (target - log_size))
        if log_variance is not None:
            log_variance += path.drift_step(schedule, rates.variance)
        if log_jumps is not None:
            log_jumps += path.jump_step(schedule, rates.jump_rate)
        return _ChainState(log_size, log_variance, log_jumps)

    def posterior(self, state: _ChainState, evidence: SmoothedNoise) -> NoisePosterior:
        schedule, likelihood = evidence.schedule, self._likelihood(state, evidence)
        rates, d = self._rates(state, schedule.period), self.shape[-1]
        tempered = likelihood
        if evidence.information is not None:  # which allows for the other sizes being unknown too
            tempered = likelihood.tempered_to(evidence.information[self.structure.firsts])
        path = Path.of(evidence.loop, tempered, schedule, rates)
        mean_log = self._bounded(state.log_size - path.smoothing_shift(likelihood))
        log_mean = self._bounded(mean_log + path.excess)
        limit = log_limit(self)
        reach = FAR if limit is None else limit
        log_size = LogSize(
            below_mean=log_mean - mean_log,
            variance=path.variance,
            above_typical=mean_log - schedule.mean(state.log_size)[None],
            room_below=reach + mean_log,
            room_above=reach - mean_log,
            jump_rate=jnp.broadcast_to(rates.jump_rate, mean_log.shape),
        )

        def entries(x: Float[Array, "*T blocks"]) -> Float[Array, "*T d"]:
            return jnp.broadcast_to(self.structure.rows(x)[..., 0], (*x.shape[:-1], d))

        mean, effective = (symmetrize(self._covariance_at(h)) for h in (log_mean, state.log_size))
        # So many values, seen directly, would leave the same variance in the log size.
        values = 2 / entries(path.variance)
        posterior = dataclasses.replace(
            NoisePosterior.of_entries(mean, effective, 2 * d + 2 + values),
            drift=entries(safe_sqrt(rates.variance)),
            jumps=entries(-jnp.expm1(-rates.jump_rate)),
            jump_probability=entries(previous_step(path.chain.probability).at[0].set(0)),
            _log_size=jax.tree.map(entries, log_size),
        )
        ratios = entries(jnp.exp(state.log_size))
        return with_size_report(posterior, ratios, evidence.observed, limit)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        raise TypeError(
            "Volatility is integrated out and simulated along its path, so it cannot be a part "
            "of a noise model of your own here. Put it in the model itself, in Blocks or StudentT."
        )

    def _log_average(self, state: _ChainState, evidence: SmoothedNoise) -> Float[Array, ""]:
        """log p(y) - log p(y | the state's sizes), with the path and the rates integrated out."""
        schedule, likelihood = evidence.schedule, self._likelihood(state, evidence)
        rates = self._rates(state, schedule.period)
        learned = self.drift is None, self.jumps is None
        return log_average(likelihood, schedule, rates, learned, self._bounded).sum()

    def _drawn(self, steps: int, key: PRNGKeyArray, loop: TimeLoop) -> Float[Array, "T d d"]:
        """One path of covariances. It starts at the nominal value, which is the typical one."""
        transitions = self._rates(self.init(1)).over(self._intervals_of(steps))
        return self._covariance_at(self._bounded(draw_log_sizes(loop, transitions, key)))


def is_volatile(noises: Any) -> bool:
    """Whether any of these noise models is, or holds, a `Volatility`."""
    return any(isinstance(noise, Volatility) for noise in elements(noises))


def with_intervals(noises: Any, intervals: Float[Array, " K"]) -> Any:
    """The noise models, in which each `Volatility` knows the times between the steps."""

    def timed(noise: Any) -> Any:
        return edited(noise, _intervals=intervals) if isinstance(noise, Volatility) else noise

    return map_elements(timed, noises)
