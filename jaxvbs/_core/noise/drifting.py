"""`Drifting`: a locally weighted average of the second moments, with a prior that does not fade.

Let Σ₀ be the nominal value, n₀ the strength, λ the discount, and S_j the second moment of the
smoothed noise at step j. Sums run over the N steps that are informed, with the weights
w_j = λ^|j - k|, which add up to n_k. The learned size s, the series' mean S̄, the prior Π_k and the
estimate Σ_k are

    s   = (1 + sum(tr(Σ₀⁻¹ S_j))) / (1 + d N)
    S̄   = (s Σ₀ + sum(S_j)) / (1 + N)
    Π_k = (1 - a_k) s Σ₀ + a_k S̄
    Σ_k = (n₀ Π_k + sum(w_j S_j)) / (n₀ + n_k).

This is the conjugate update under a locally weighted likelihood. The prior is never discounted, so
nothing collapses. Its fraction a_k of S̄ forgives a wrong nominal shape, but slows the convergence.
So a_k grows with χ², the misfit of S̄ to the nominal shape for each entry of the matrix:

    a_k = (1 - NOMINAL_SHAPE / (1 + (χ² / DISAGREEMENT)²)) (1 - n_k / (1 + N))

Each block of the structure has all of this to itself. Where the blocks have only a size to learn,
as with "scale" or "diagonal", Π_k is s Σ₀, and S_j is replaced by Σ₀ tr(Σ₀⁻¹ S_j) / d.

In a run to convergence the start has already fitted the size of Σ₀. Then Σ₀ loses its one count in
s, and `_size_step` lengthens the step in each block's size. See "Drifting" in `docs/method.md`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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
from .scoring import scoring_correction
from .smoothed_noise import SmoothedNoise
from .structure import StructureLike, as_structure
from .window import sum_ahead, window, windows_from

DISCOUNT = 0.98
"""The default discount, which is that of the paper's study."""

NOMINAL_SHAPE = 0.6
"""The nominal shape's weight against the series' own mean in the prior, where the two agree.

It was chosen on the paper's time-varying study, where less takes more sweeps.
"""

DISAGREEMENT = 70
"""The nominal shape's weight halves where the data's chi-square against that shape is this.

It was chosen on the same study, between the chi-squares of the true shape and of the identity.
"""

BOUNDARY = 0.25
"""The prior on a size s that the data hardly determine rises as s to half this power.

So the estimate stays off zero, where the sweeps would crawl (Chung et al., 2013).
"""

LEAST_FREEDOM_IN_BOUNDS = 0.03
"""Inside a model that clips the covariance, a step counts as revealing this much of its noise.

The step in a size is then taken at most 1 / 0.03 times. Mean-field weights move the size too, and
on noise-free data a larger gain on that made the sweeps erratic. In float32 any gain amplifies the
rounding error of a long step, so there the step is not lengthened at all.
"""

SIZE_GAIN_POWER = 0.3
"""The step in a size is taken at most 1 / eps to this power times: 50,000, or 120 in float32.

A higher power helps a noise that the data hardly reveal, and amplifies more of the rounding error.
"""

LEAST_DIVISOR_POWER = 0.25
"""A divisor that may be zero is raised to the dtype's smallest normal number to this power.

The powers of that divisor which its derivatives take then do not underflow.
"""

_DriftingState = Float[Array, "T d d"] | Float[Array, "T blocks"]
"""Each step's covariance or, where the blocks have only a size, each block's first variance."""


class _Schedule(NamedTuple):
    """What `Drifting` needs of the pattern of missing data. One column may stand for all blocks.

    Time stands still for a block while none of it is measured, so empty rows change nothing.
    """

    seen: Float[Array, "T #blocks"]  # 1 where any entry of the block is observed, and else 0
    discounts: Float[Array, "T #blocks"]  # λ where the block is seen, and else 1
    counts: Float[Array, "T #blocks"]  # n₀ + n_k, the count of steps that an estimate rests on


class Drifting(BoundedNoise):
    """A covariance that may change slowly, learned from a window on both sides of each step.

    Args:
        nominal: A first guess at the covariance. Its *size*, an overall factor, is learned and may
            be far off. Its *shape*, the matrix apart from that factor, serves as a prior.
        discount: The forgetting factor, in (0, 1]. Data j steps away have the weight
            `discount ** j`, so the default of 0.98 averages about 100 steps, and 1 means constant
            noise. Gaps in the measurements do not count towards j.
        strength: The weight of the nominal shape, as an equivalent number of steps of data.
        structure: The part of the covariance that is learned: "full", "diagonal", a boolean block
            pattern, or "scale". "scale" keeps the nominal shape, which may then vary in time, and
            learns one factor for each step. Each block learns its own size, and its window counts
            only its own measurements.
        within: A bound on each standard deviation, as a factor above 1. For example, 3 allows a
            third to three times the nominal one. None sets no bound.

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
    # The factors by which the start has multiplied the nominal variances, or None if it has not.
    _factors: Float[Array, " d"] | None
    allows_padding = True

    def __init__(
        self,
        nominal: ArrayLike,
        discount: ArrayLike = DISCOUNT,
        *,
        strength: ArrayLike = 1.0,
        structure: StructureLike = "full",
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
        # The factors are equal within a block, so scaling the rows keeps the matrix symmetric.
        row_factors = jnp.array(factors[:, None], ndmin=self.nominal.ndim)
        return edited(self, nominal=row_factors * self._reference, _factors=factors)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        return log_normal_law(
            take, self._reference, self.structure, self.strength, self.discount, log_limit(self)
        )

    # The state, and its coordinates.

    @property
    def _learns_only_sizes(self) -> bool:
        """Whether no block has a shape to learn, as each is only scaled or has a single entry."""
        return self.structure.scaled or len(self.structure.members) == self.shape[-1]

    @property
    def _units(self) -> Float[Array, "1 blocks"]:
        """Each block's first nominal variance, at the first step: the state for a size of 1."""
        # The sum gives the one row even where the time axis is empty.
        variances = diagonal(with_time_axis(self.nominal)[:1]).sum(axis=0, keepdims=True)
        return variances[:, self.structure.firsts]

    def init(self, steps: int) -> _DriftingState:
        if self._learns_only_sizes:
            return self._units.repeat(steps, axis=0)
        return over_steps(self._reference, steps)

    def covariance(self, state: _DriftingState) -> Float[Array, "T d d"]:
        if self._learns_only_sizes:
            return self.structure.rows(state / self._units) * with_time_axis(self._reference)
        return super().covariance(state)

    def encode(self, state: _DriftingState) -> Float[Array, "*p T"]:
        if self._learns_only_sizes:
            return jnp.log(state / self._units).T
        return super().encode(state)

    def decode(self, encoded: Float[Array, "*p T"]) -> _DriftingState:
        if self._learns_only_sizes:
            return jnp.exp(encoded).T * self._units
        return super().decode(encoded)

    def has_collapsed(self, encoded: Float[Array, "*p T"]) -> bool:
        return False

    def _sizes(self, state: _DriftingState) -> Float[Array, "T blocks"]:
        """Return tr(Σ₀⁻¹ Σ_k) / d for each block, which is its mean factor on the nominal value."""
        if self._learns_only_sizes:
            return state / self._units
        traces = self.structure.pool(row_sums(inverse_once(self._reference)[None] * state))
        return traces / self.structure.counts.astype(state.dtype)[None]

    # The bounds of `within`.

    def _variance_ratios(self, cov: Float[Array, "T d d"]) -> Float[Array, "T d"]:
        """Return each variance over the nominal one as the user gave it, before the start."""
        ratios = diagonal(cov) / diagonal(with_time_axis(self.nominal))
        return ratios if self._factors is None else ratios * self._factors[None]

    def _bounded(self, cov: Float[Array, "T d d"]) -> Float[Array, "T d d"]:
        """Return the covariance with its variances clipped to the bounds, its correlations kept."""
        if self.within is None:
            return cov
        ratios = self._variance_ratios(cov)
        clipped = jnp.clip(ratios, self.within**-2, self.within**2)
        return rescaled(cov, jnp.sqrt(clipped / ratios))

    def _bounded_state(self, state: _DriftingState) -> _DriftingState:
        if self.within is None:
            return state
        if not self._learns_only_sizes:
            return self._bounded(state)
        ratios = self._variance_ratios(self.covariance(state))[:, self.structure.firsts]
        clipped = jnp.clip(ratios, self.within**-2, self.within**2)
        return state * clipped / ratios

    # The update.

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> _Schedule:
        seen = self.structure.informed(observed).astype(self.discount.dtype)
        discounts = jnp.where(seen > 0, self.discount, 1)
        window_counts, _ = window(loop, discounts, seen)
        return _Schedule(seen, discounts, self.strength + window_counts)

    def update(self, state: _DriftingState, evidence: SmoothedNoise) -> _DriftingState:
        fit, freedom = evidence.fit_and_freedom(self.covariance(state))
        steps = evidence.schedule.seen.sum(axis=0)
        # The nominal size counts as one value, until the start has found the right size. After
        # that it counts only for a block that is never seen.
        nominal_count = 1 if self._factors is None else steps == 0
        if self._learns_only_sizes:
            estimate = self._estimate_sizes(state, evidence, fit, freedom, steps, nominal_count)
        else:
            estimate = self._estimate_matrices(state, evidence, steps, nominal_count)
        estimate = self._bounded_state(estimate)
        if self._factors is None:
            return estimate
        lengthened = self._with_size_step(state, estimate, evidence, freedom, self._factors)
        return self._bounded_state(lengthened)

    def _estimate_sizes(
        self,
        state: Float[Array, "T blocks"],
        smoothed: SmoothedNoise,
        fit: Float[Array, "T d"],
        freedom: Float[Array, "T d"],
        steps: Float[Array, " #blocks"],
        nominal_count: int | Bool[Array, " #blocks"],
    ) -> Float[Array, "T blocks"]:
        """Return the module's Σ_k as a state, where the blocks have only a size. `steps` is N."""
        seen, discounts, counts = smoothed.schedule
        d = self.structure.counts.astype(state.dtype)
        weighted_state = seen * smoothed.weight[:, None] * state
        # The sum is tr(Σ_j⁻¹ S_j), so the product is tr(Σ₀⁻¹ S_j), in the state's units.
        traces = weighted_state * self.structure.pool(jnp.maximum(1 - freedom, 0) + fit)
        windows, total = window(smoothed.loop, discounts, traces)
        size = (nominal_count * self._units[0] + total) / (nominal_count + d * steps)
        return (self.strength * size[None] + windows / d[None]) / counts

    def _estimate_matrices(
        self,
        state: Float[Array, "T d d"],
        smoothed: SmoothedNoise,
        steps: Float[Array, " #blocks"],
        nominal_count: int | Bool[Array, " #blocks"],
    ) -> Float[Array, "T d d"]:
        """Return the module's Σ_k, where some block has a shape to learn. `steps` is N.

        The backward pass of the window gives the sum of all S_j, and so the prior. The forward pass
        adds the prior as it goes, which saves a pass over an array of matrices.
        """
        seen, discounts, counts = smoothed.schedule
        pool = self.structure.pool
        rows = self.structure.rows
        d = self.structure.counts.astype(state.dtype)

        def second_moment(step: tuple[Array, SmoothedNoise, Array]) -> Float[Array, "d d"]:
            cov, step_smoothed, step_seen = step
            S = lift(self.structure.impose(step_smoothed.moment(cov)))
            if seen.shape[1] == 1:  # S is already zero at a step where nothing is seen
                return S
            return S * rows(step_seen)

        inputs = (state, smoothed._replace(schedule=None), seen)
        ahead = sum_ahead(smoothed.loop, rows(discounts), inputs, second_moment)

        precision = inverse_once(self._reference)
        traces = pool(row_sums(precision * ahead.total))
        size = (nominal_count + traces) / (nominal_count + d * steps)
        sized_nominal = rows(size) * self._reference
        series_mean = (sized_nominal + ahead.total) / rows(1 + steps)
        misfit = dot(precision, series_mean - sized_nominal) / rows(size)
        chi_square = (1 + steps) * pool(row_sums(misfit * misfit.T)) / (d * (d + 1))
        nominal_weight = NOMINAL_SHAPE / (1 + (chi_square / DISAGREEMENT) ** 2)

        # n₀ Π_k is prior + outside[k] * correction. Only the fraction of the steps that lies
        # outside the window corrects the nominal shape, as those inside count already.
        outside = 1 - (counts - self.strength) / (1 + steps)[None]
        prior = self.strength * sized_nominal
        correction = self.strength * rows(1 - nominal_weight) * (series_mean - sized_nominal)

        def estimate(window_sum: Array, step_outside: Array, inverse_count: Array) -> Array:
            scale = symmetric(prior + step_outside * correction + window_sum)
            # Any asymmetry from rounding would grow with every sweep.
            return symmetrize(scale) * inverse_count

        ahead = ahead._replace(sums=symmetric(ahead.sums))
        return windows_from(smoothed.loop, ahead, estimate, (rows(outside), rows(1 / counts)))

    def _with_size_step(
        self,
        state: _DriftingState,
        estimate: _DriftingState,
        smoothed: SmoothedNoise,
        freedom: Float[Array, "T d"],
        start_factors: Float[Array, " d"],
    ) -> _DriftingState:
        """Return the estimate with each block multiplied by the factor of `_size_step`."""
        seen, _, counts = smoothed.schedule
        old_sizes = self._sizes(state)
        new_sizes = self._sizes(estimate)
        boundary = BOUNDARY
        if smoothed.clipped is not None:
            # The bounds keep the size off zero, so the boundary prior is not needed. At a clipped
            # step EM follows at once, so that step counts as wholly revealed.
            boundary = 0
            least_if_free = LEAST_FREEDOM_IN_BOUNDS if freedom.dtype == jnp.float64 else 1
            least_freedom = jnp.where(smoothed.clipped[:, None], 1, least_if_free)
            freedom = jnp.clip(freedom, least_freedom.astype(freedom.dtype), 1)
        block_freedom = seen * self.structure.pool(freedom)
        floor = least_size(state.dtype) / start_factors[self.structure.firsts]
        factors = _size_step(
            old_sizes,
            new_sizes,
            weights=seen * counts,
            freedom=block_freedom,
            d=self.structure.counts.astype(state.dtype),
            floor=floor,
            boundary=boundary,
        )
        return estimate * (factors if self._learns_only_sizes else self.structure.rows(factors))

    def precondition(
        self, encoded: Float[Array, "*p T"], updated: Float[Array, "*p T"], evidence: SmoothedNoise
    ) -> Float[Array, "p T"] | None:
        if self.within is not None:  # the longer steps would push against the bound
            return None
        if self._learns_only_sizes or len(self.structure.members) > 1:  # the matrix is not full
            return None
        if type(self) is not Drifting:  # a subclass may have another state
            return None
        if self.shape[-1] > UNROLLED:  # it would cost more than it saves
            return None
        seen, _, counts = (columns[:, 0] for columns in evidence.schedule)
        prior_weight = self.strength / counts.max()
        return scoring_correction(
            evidence.loop,
            encoded=encoded,
            step=updated - encoded,
            N=evidence.N,
            seen=seen,
            nominal=self._reference,
            discount=self.discount,
            prior_weight=prior_weight,
        )

    # The posterior.

    def posterior(self, state: _DriftingState, evidence: SmoothedNoise) -> NoisePosterior:
        cov = self.covariance(state)
        worth = self._worth_of_steps(cov, evidence)
        effective_counts = self._effective_counts(worth, evidence)

        # The mean is that of the conjugate update: inverse gamma for a size, or inverse Wishart.
        counts = evidence.schedule.counts
        d = self.structure.counts.astype(state.dtype)[None]
        if self._learns_only_sizes:
            counts = counts * d
            lost = 2
        else:
            lost = d + 1
        mean = symmetrize(cov) * self.structure.rows(counts / jnp.maximum(counts - lost, 1))

        dof = jnp.broadcast_to(2 * self.shape[-1] + 2 + effective_counts, evidence.r.shape)
        posterior = NoisePosterior.of_entries(self._bounded(mean), symmetrize(cov), dof)
        ratios = self._variance_ratios(cov)
        return with_size_report(posterior, ratios, evidence.observed, log_limit(self))

    def _worth_of_steps(
        self, cov: Float[Array, "T d d"], smoothed: SmoothedNoise
    ) -> Float[Array, "T #d"]:
        """Return f_j: how many directly seen values each step is worth, for each variance.

        A smoothed noise is not an observed one, so a step counts by the fraction of its noise that
        the data reveal. Q and R can also stand in for each other. So where the `information` on
        the sizes is known, the fractions of each block are scaled to add up to that.
        """
        structure = self.structure
        least_divisor = float(jnp.finfo(cov.dtype).tiny) ** LEAST_DIVISOR_POWER
        _, freedom = smoothed.fit_and_freedom(cov)
        revealed = jnp.maximum(freedom, 0)
        block_worth = smoothed.schedule.seen * structure.pool(revealed)
        if smoothed.information is not None:
            total = jnp.maximum(block_worth.sum(axis=0), least_divisor)
            block_worth *= (smoothed.information[structure.firsts] / total)[None]
        worth = structure.rows(block_worth)[..., 0]
        if self._learns_only_sizes:
            return worth

        # Each entry has its own variance to learn. It gets a part of the block's worth, by the
        # fraction of that variance which the data explain.
        explained = smoothed.loop.map(_explained_variances, (smoothed.N, cov))
        fractions = jnp.where(smoothed.observed, jnp.maximum(explained, 0) / diagonal(cov), 0)
        block_revealed = jnp.maximum(structure.pool(revealed), least_divisor)
        return worth * (fractions / structure.rows(block_revealed)[..., 0])

    def _effective_counts(
        self, worth: Float[Array, "T #d"], smoothed: SmoothedNoise
    ) -> Float[Array, "T #d"]:
        """Return n₀ + sum(w_j f_j)² / sum(w_j² f_j), the count of values behind each variance.

        This counts the window by its effective length, which is more than the sum of its weights.
        """
        # One window gives both sums, side by side, under the discounts λ and λ².
        discounts = self.structure.rows(smoothed.schedule.discounts).mT
        paired_discounts = jnp.hstack([discounts, discounts**2])
        paired_worth = worth[:, None].repeat(2, axis=1)
        paired_sums, _ = window(smoothed.loop, paired_discounts, paired_worth)
        sums, square_sums = jnp.unstack(paired_sums, axis=1)
        return self.strength + sums * (sums / jnp.where(square_sums > 0, square_sums, 1))


def _explained_variances(step: tuple[Array, Array]) -> Float[Array, " d"]:
    """Return the diagonal of Σ N Σ, by which the data reduce the variances of one step's noise."""
    N, cov = step
    return row_sums((dot(N, cov) * cov).T)


def _size_step(
    old: Float[Array, "T blocks"],
    new: Float[Array, "T blocks"],
    *,
    weights: Float[Array, "T #blocks"],
    freedom: Float[Array, "T blocks"],
    d: Float[np.ndarray, " blocks"],
    floor: Float[Array, " blocks"],
    boundary: float,
) -> Float[Array, "1 blocks"]:
    """Return a factor on each block's new estimate, which speeds its size and keeps it off zero.

    Where the data reveal a fraction f of the noise, EM covers only f of the way. So its relative
    change c in the mean size is taken 1 / f times, as in MacKay's update:

        factor = g((c + push) / f) / g(c),    g(x) = exp(arcsinh(x)).

    g(x) is about 1 + x for a small step, and stays positive for any. The push is the upward change
    that the boundary prior and the floor add.

    Args:
        old: The sizes before the sweep.
        new: The sizes after EM's step.
        weights: Those of the mean over time. The window conserves the sum under these.
        freedom: tr(Σ N) of each block, which is d f.
        d: The count of entries in each block.
        floor: A size that is added to the block's sum of squares, as if one value had it.
        boundary: `BOUNDARY`, or 0 for no such prior.
    """
    # All six sums over time are stacked, so that they take one kernel.
    weighted = [weights * term for term in (old, new - old, old * freedom, 1)]
    is_seen = (weights > 0).astype(old.dtype)
    sums = jnp.stack(jnp.broadcast_arrays(*weighted, freedom, is_seen)).sum(axis=1)
    total_size, total_change, total_revealed, total_weight, total_freedom, steps = sums
    total_size = jnp.where(total_weight > 0, total_size, 1)
    total_freedom = jnp.maximum(total_freedom, 0)
    value_count = jnp.maximum(d * steps, 1)

    # The boundary prior fades as the data begin to determine the size.
    prior_push = jnp.where(total_freedom > 0, boundary * jnp.exp(-total_freedom), 0)
    push = (prior_push + floor * total_weight / total_size) / value_count
    least_fraction = float(jnp.finfo(old.dtype).eps) ** SIZE_GAIN_POWER
    gain = 1 / jnp.clip(total_revealed / total_size / d, least_fraction, 1)
    change = total_change / total_size
    return jnp.exp(jnp.arcsinh(gain * (change + push)) - jnp.arcsinh(change))[None]
