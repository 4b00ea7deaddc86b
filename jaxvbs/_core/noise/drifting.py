"""A locally weighted average, with a prior that stays alive."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import checks
from ..algebra import (
    UNROLLED,
    diagonal,
    dot,
    inverse_once,
    lift,
    over_steps,
    rescaled,
    row_sums,
    symmetric,
    symmetrize,
    with_time_axis,
)
from ..domains import Domain, edited
from ..time_loop import TimeLoop
from .base import least_size
from .bounds import BoundedNoise, log_limit, with_size_report
from .law import NoiseLaw, Take, log_normal_law
from .posterior import NoisePosterior
from .scoring import shortfall
from .smoothed_noise import SmoothedNoise
from .structure import as_structure
from .window import Ahead, window

DISCOUNT = 0.98
"""The default, which is that of the paper's study."""

NOMINAL_SHAPE = 0.6
"""The largest fraction of the prior that is the nominal shape, and not the series' own mean. Chosen
on the paper's time-varying study, where less takes more sweeps."""

DISAGREEMENT = 70
"""That fraction halves where the data's chi-square against the nominal shape is this. Chosen on the
same study, between its values for the true shape and for the identity."""

BOUNDARY = 0.25
"""The prior on a size s that the data hardly determine rises as s to half this power. So the
estimate stays off zero, where the sweeps would crawl (Chung et al., 2013)."""

BOUNDED_PACE = 0.03
"""Between bounds, the step in a size is taken at most the inverse of this many times. Mean-field
weights move the size too, and on noise-free data a larger gain on that made the sweeps erratic.
In float32 any gain amplifies the rounding of a leap, so there is none."""


class Drifting(BoundedNoise):
    """A covariance that may drift, learned from the steps on both sides of each step.

    Args:
        nominal: The covariance's shape. Its size is learned, so it may be far off.
        discount: The forgetting factor, in (0, 1]. A step that is j away counts `discount ** j`,
            so 0.98 averages about 100 steps, and 1 means constant noise. Gaps do not count.
        strength: How many steps the nominal shape is worth.
        structure: "full", "diagonal", a boolean block pattern, or "scale", which keeps the
            nominal shape and learns one factor for each step. With "scale" the nominal value
            may vary in time. Each block finds its own size, and counts its own measurements.
        within: Keep each standard deviation within this factor of the nominal one.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0, discount=0.9))
        >>> y = np.repeat([1, 10], 100) * np.random.default_rng(0).normal(size=200)
        >>> quiet, loud = vbs.smooth(model, y).R.mean[np.array([20, 180]), 0, 0]
        >>> bool(loud > 10 * quiet)
        True
    """

    nominal: Float[Array, "*T d d"]
    discount: Float[Array, ""]
    strength: Float[Array, ""]
    _factors: Float[Array, " d"] | None  # by which the start has multiplied the nominal variances
    allows_padding = True

    def __init__(
        self,
        nominal: ArrayLike,
        discount: ArrayLike = DISCOUNT,
        *,
        strength: ArrayLike = 1.0,
        structure: Any = "full",
        within: ArrayLike | None = None,
    ) -> None:
        self.nominal = checks.as_square("nominal", nominal)
        self.discount = checks.as_scalar("discount", discount)
        self.strength = checks.as_scalar("strength", strength)
        self.structure = as_structure(structure, self.nominal.shape[-1], allow_scale=True)
        self.within = None if within is None else checks.as_scalar("within", within)
        self._factors = None

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "discount": Domain.discount(), "strength": Domain.above(0)}

    @property
    def size_groups(self) -> tuple[int, ...]:
        return self.structure.blocks

    def with_size(self, factors: Float[Array, " d"]) -> "Drifting":
        rows = jnp.array(factors[:, None], ndmin=self.nominal.ndim)
        return edited(self, nominal=rows * self._reference, _factors=factors)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        prior = self._reference, self.structure, self.strength, self.discount
        return log_normal_law(take, *prior, log_limit(self))

    # The state is the covariance or, where a block has only a size, its first entry's variance.

    @property
    def _only_sizes(self) -> bool:
        return self.structure.scaled or len(self.structure.members) == self.shape[-1]

    @property
    def _units(self) -> Float[Array, "1 blocks"]:
        first = diagonal(with_time_axis(self.nominal)[:1]).sum(axis=0, keepdims=True)
        return first[:, self.structure.firsts]

    def init(self, steps: int) -> Array:
        if self._only_sizes:
            return self._units.repeat(steps, axis=0)
        return over_steps(self._reference, steps)

    def covariance(self, state: Array) -> Float[Array, "T d d"]:
        if not self._only_sizes:
            return super().covariance(state)
        return self.structure.rows(state / self._units) * with_time_axis(self._reference)

    def encode(self, state: Array) -> Array:
        return jnp.log(state / self._units).T if self._only_sizes else super().encode(state)

    def decode(self, encoded: Array) -> Array:
        return jnp.exp(encoded).T * self._units if self._only_sizes else super().decode(encoded)

    def _ratios(self, cov: Float[Array, "T d d"]) -> Float[Array, "T d"]:
        """Each variance over the nominal one that the user gave."""
        ratios = diagonal(cov) / diagonal(with_time_axis(self.nominal))
        return ratios if self._factors is None else ratios * self._factors[None]

    def _bounded(self, cov: Float[Array, "T d d"]) -> Float[Array, "T d d"]:
        """With each variance inside `within`, and the correlations as they were."""
        if self.within is None:
            return cov
        ratios = self._ratios(cov)
        roots = jnp.sqrt(jnp.clip(ratios, self.within**-2, self.within**2) / ratios)
        return rescaled(cov, roots)

    def _bounded_state(self, state: Array) -> Array:
        if self.within is None or not self._only_sizes:
            return self._bounded(state)
        ratios = self._ratios(self.covariance(state))[:, self.structure.firsts]
        return state * jnp.clip(ratios, self.within**-2, self.within**2) / ratios

    def has_collapsed(self, encoded: Array) -> bool:
        return False

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> "_Schedule":
        seen = self.structure.informed(observed).astype(self.discount.dtype)
        discounts = jnp.where(seen > 0, self.discount, 1)
        return _Schedule(seen, discounts, self.strength + window(loop, discounts, seen)[0])

    def update(self, state: Array, evidence: SmoothedNoise) -> Array:
        (seen, discounts, count), pool = evidence.schedule, self.structure.pool
        fit, freedom = evidence.fit_and_freedom(self.covariance(state))
        steps, entries = seen.sum(axis=0), self.structure.counts.astype(state.dtype)
        # The nominal size counts as one value, until the start has found the right one.
        nominal = 1 if self._factors is None else steps == 0
        if self._only_sizes:
            traces = (
                seen * evidence.weight[:, None] * state * pool(jnp.maximum(1 - freedom, 0) + fit)
            )
            local, whole = window(evidence.loop, discounts, traces)
            size = (nominal * self._units[0] + whole) / (nominal + entries * steps)
            new = (self.strength * size[None] + local / entries[None]) / count
        else:
            new = self._matrices(state, evidence, nominal, steps)
        new = self._bounded_state(new)
        if self._factors is None:
            return new
        old, found = (self._sizes(x) for x in (state, new))
        boundary = BOUNDARY
        if evidence.clipped is not None:  # a bound stands in for that prior, and EM follows at once
            pace = BOUNDED_PACE if freedom.dtype == jnp.float64 else 1
            boundary, least = 0, jnp.where(evidence.clipped[:, None], 1, pace)
            freedom = jnp.clip(freedom, least.astype(freedom.dtype), 1)
        freedom = seen * pool(freedom)
        floor = least_size(state.dtype) / self._factors[self.structure.firsts]
        factors = _size_step(old, found, seen * count, freedom, entries, floor, boundary)
        new *= factors if self._only_sizes else self.structure.rows(factors)
        return self._bounded_state(new)

    def precondition(self, encoded: Array, updated: Array, evidence: SmoothedNoise) -> Array | None:
        full = not self._only_sizes and len(self.structure.members) == 1
        # A subclass may have another state. For a large matrix it would cost more than it saves.
        if self.within is not None:  # its steps would push against the bound
            return None
        if not full or type(self) is not Drifting or self.shape[-1] > UNROLLED:
            return None
        seen, _, count = (x[:, 0] for x in evidence.schedule)
        prior = self.strength / count.max()
        step, fields = updated - encoded, (self._reference, self.discount, prior)
        return shortfall(evidence.loop, encoded, step, evidence.N, seen, *fields)

    def _matrices(self, state: Array, evidence: SmoothedNoise, nominal: Any, steps: Array) -> Array:
        (seen, discounts, count), structure = evidence.schedule, self.structure
        pool, rows, entries = structure.pool, structure.rows, structure.counts.astype(state.dtype)

        def moment(inputs: tuple[Array, SmoothedNoise, Array]) -> Array:
            S = lift(structure.impose(inputs[1].moment(inputs[0])))
            return S if seen.shape[1] == 1 else S * rows(inputs[2])  # it is zero if none is seen

        inputs = state, evidence._replace(schedule=None), seen
        ahead = Ahead.of(evidence.loop, rows(discounts), inputs, moment)
        whole, precision = ahead.whole, inverse_once(self._reference)
        size = (nominal + pool(row_sums(precision * whole))) / (nominal + entries * steps)
        shaped = rows(size) * self._reference
        own = (shaped + whole) / rows(1 + steps)
        misfit = dot(precision, own - shaped) / rows(size)
        chi_square = (1 + steps) * pool(row_sums(misfit * misfit.T)) / (entries * (entries + 1))
        trust = NOMINAL_SHAPE / (1 + (chi_square / DISAGREEMENT) ** 2)
        # The steps outside the window correct the nominal shape; those inside count already.
        outside = 1 - (count - self.strength) / (1 + steps)[None]
        prior, correction = self.strength * shaped, self.strength * rows(1 - trust) * (own - shaped)

        def mean(local: Array, outside: Array, share: Array) -> Array:
            # Any asymmetry from rounding would grow with every sweep.
            return symmetrize(symmetric(prior + outside * correction + local)) * share

        ahead = ahead._replace(sums=symmetric(ahead.sums))
        return ahead.windows(evidence.loop, mean, rows(outside), rows(1 / count))

    def _sizes(self, state: Array) -> Float[Array, "T blocks"]:
        """Each block's mean factor on the nominal value."""
        if self._only_sizes:
            return state / self._units
        traces = self.structure.pool(row_sums(inverse_once(self._reference)[None] * state))
        return traces / self.structure.counts.astype(state.dtype)[None]

    def posterior(self, state: Array, evidence: SmoothedNoise) -> NoisePosterior:
        (seen, discounts, count), structure = evidence.schedule, self.structure
        cov, entries = self.covariance(state), structure.counts.astype(state.dtype)[None]
        # A step counts by the fraction of its noise that the data reveal, and the window by its
        # effective length, which is more than the sum of its weights.
        revealed = jnp.maximum(evidence.fit_and_freedom(cov)[1], 0)
        held, tiny = seen * structure.pool(revealed), float(jnp.finfo(cov.dtype).tiny) ** 0.25
        if evidence.information is not None:
            total = jnp.maximum(held.sum(axis=0), tiny)
            held *= (evidence.information[structure.firsts] / total)[None]
        held = structure.rows(held)[..., 0]
        if not self._only_sizes:  # each entry has a variance of its own to learn
            own = evidence.loop.map(lambda x: row_sums((dot(*x) * x[1]).T), (evidence.N, cov))
            own = jnp.where(evidence.observed, jnp.maximum(own, 0) / diagonal(cov), 0)
            held *= own / structure.rows(jnp.maximum(structure.pool(revealed), tiny))[..., 0]
        discounts = structure.rows(discounts).mT
        both = jnp.hstack([discounts, discounts**2]), held[:, None].repeat(2, axis=1)
        once, twice = jnp.unstack(window(evidence.loop, *both)[0], axis=1)
        values = self.strength + once * (once / jnp.where(twice > 0, twice, 1))
        # The mean is that of the conjugate update: inverse gamma for a size, or inverse Wishart.
        count, lost = (count * entries, 2) if self._only_sizes else (count, entries + 1)
        mean = symmetrize(cov) * structure.rows(count / jnp.maximum(count - lost, 1))
        dof = jnp.broadcast_to(2 * self.shape[-1] + 2 + values, revealed.shape)
        posterior = NoisePosterior.of_entries(self._bounded(mean), symmetrize(cov), dof)
        return with_size_report(posterior, self._ratios(cov), evidence.observed, log_limit(self))


class _Schedule(NamedTuple):
    """Time stands still for a block while none of it is measured, so empty rows change nothing."""

    seen: Float[Array, "T #blocks"]
    discounts: Float[Array, "T #blocks"]
    counts: Float[Array, "T #blocks"]  # of the steps that each estimate rests on


def _size_step(
    old: Float[Array, "T blocks"],
    new: Float[Array, "T blocks"],
    weights: Float[Array, "T #blocks"],
    freedom: Float[Array, "T blocks"],
    entries: Float[Any, " blocks"],
    floor: Float[Array, " blocks"],
    boundary: float,
) -> Float[Array, "1 blocks"]:
    """A factor on each block, which keeps its size off zero and makes it converge quickly.

    Where the data reveal a fraction f of the noise, EM covers only f of the way, so the step is
    taken 1 / f times, as by MacKay. The window conserves the sum under `weights`.
    """
    info = jnp.finfo(old.dtype)
    weighted = (weights * term for term in (old, new - old, old * freedom, 1))
    terms = jnp.broadcast_arrays(*weighted, freedom, (weights > 0).astype(old.dtype))
    total, change, revealed, count, determined, steps = jnp.stack(terms).sum(axis=1)
    total, determined = jnp.where(count > 0, total, 1), jnp.maximum(determined, 0)
    values = jnp.maximum(entries * steps, 1)
    push = jnp.where(determined > 0, boundary * jnp.exp(-determined), 0)
    push = (push + floor * count / total) / values
    gain = 1 / jnp.clip(revealed / total / entries, float(info.eps) ** 0.3, 1)
    change /= total
    return jnp.exp(jnp.arcsinh(gain * (change + push)) - jnp.arcsinh(change))[None]
