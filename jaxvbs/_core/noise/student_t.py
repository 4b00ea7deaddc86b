"""`StudentT`: heavy tails around another noise model, by expectation propagation (Minka, 2001).

The noise w of a step has the covariance Σ / u. The model inside supplies the scale matrix Σ, and
the weight u is gamma, with a mean of 1 and the shape ν / 2. Mean-field weights would treat u and
the state as independent, and put real motion down to outliers.

Instead, the smoother is given a Gaussian *site* N(μ, Σ / π) for each step's noise. The site is
chosen to yield the posterior mean and variance that the Student-t would, while all other steps keep
their sites. It has a weight ω too, under which N(0, Σ / ω) would yield the same posterior mean.

For a noise that was given N(μ, S), the smoother returns the *smoothed noise* r and N, with
E[w | y] = μ + S r and Cov(w | y) = S - S N S. After each run of the smoother, or *sweep*, an update

1. restates r and N from the site to N(0, Σ / ω);
2. finds the likelihood of u from those (`weights.py`);
3. integrates u out, which gives the next ω and π (`sites.py`), and the next mean
   μ = (1 - ω / π) E[w | y];
4. hands the model inside a smoothed noise whose second moment is E[u w wᵀ | y];
5. takes one step of Fisher scoring in ν, if that is learned.

A learned ν is held as its *tail*, logit(LEAST_DOF / ν), which may have any real value.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .. import checks
from ..algebra import (
    BlockDiagonal,
    diagonal,
    dot,
    lift,
    matrix_vector,
    outer,
    rescaled,
    restricted_inverse,
    safe_sqrt,
    symmetrize,
    with_time_axis,
)
from ..domains import Domain, edited
from .base import NoiseModel, State, dtype_of
from .composite import Wrapper
from .known import as_noise_model
from .law import NoiseLaw, Take, standard_normal
from .posterior import NoisePosterior, divided_by_weights
from .sites import Tilted, next_sites, softly_limited, tilted
from .smoothed_noise import SmoothedNoise
from .weights import WeightLikelihood, log_t_density, spectral_moments

LEAST_DOF = 3.0
"""A learned dof stays above this. Heavier tails would let the scale collapse."""

START_DOF = 4.0
"""A learned dof starts at the usual choice for a robust fit (Lange, Little and Taylor, 1989)."""

FARTHEST_FROM_END = 0.75
"""One scoring step may take LEAST_DOF / dof this far from the end of (0, 1) that it was nearer.

The step is not exact in the prior's barrier at the other end, and could otherwise cross that end.
"""

LONGEST_TAIL_STEP = 2
"""One sweep moves the tail by less than this. More is faster from afar, and may overshoot."""

GAUSSIAN_DOF = 1000.0
"""The dof that stands for Gaussian noise. An error of ten deviations keeps 0.9 of its weight."""

GROSS_WEIGHT = 0.005
"""Below this weight, some 30 standard deviations out, an outlier is gross."""


class _TailState(NamedTuple):
    """The state of a `StudentT`. There is one site for each step, or for each step and entry."""

    inner: State  # that of the model inside
    weights: Float[Array, "T *d"]  # ω
    precisions: Float[Array, "T *d"]  # π: the site's covariance is the scale matrix over these
    shift: Float[Array, "T d"]  # the site's mean μ, in its standard deviations
    tail: Float[Array, ""] | None  # logit(LEAST_DOF / dof), or None if the dof is given


class StudentT(Wrapper):
    """Heavy-tailed noise, which allows for outliers as R, and for sudden manoeuvres as Q.

    Each step's covariance is a scale matrix divided by a learned weight. An outlier gets a small
    weight.

    Args:
        noise: The noise model that learns the scale matrix, or an array if that matrix is known.
        dof: The degrees of freedom of the Student-t distribution. If None, they are learned, which
            costs little if the noise is in fact Gaussian.
        per_sensor: Whether each entry gets its own weight, so that one bad sensor does not discard
            the whole row of measurements. This is exact for a diagonal scale matrix.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.StudentT(1.0, dof=4))
        >>> vbs.smooth(model, [0.1, -0.3, 50.0, 0.2, 0.0]).R.outliers.tolist()
        [False, False, True, False, False]
    """

    dof: Float[Array, ""] | None
    per_sensor: bool = eqx.field(static=True)
    _holds_dof: bool = eqx.field(static=True)  # see `with_fixed_tails`
    _centred: bool = eqx.field(static=True)  # see `with_centred_sites`
    _gaussian: Float[Array, ""] | None  # 1 puts `GAUSSIAN_DOF` in the place of a learned dof

    def __init__(
        self,
        noise: NoiseModel | ArrayLike,
        dof: ArrayLike | None = None,
        *,
        per_sensor: bool = False,
    ) -> None:
        if has_tails(noise):
            raise TypeError("noise already has heavy tails. Use one StudentT.")
        self.noise = as_noise_model("noise", noise)
        self.dof = None if dof is None else checks.as_scalar("dof", dof)
        self.per_sensor = bool(per_sensor)
        self._holds_dof = False
        self._centred = False
        self._gaussian = None

    @property
    def discount(self) -> Float[Array, ""]:
        """The discount of the model inside."""
        return self.noise.discount  # type: ignore[attr-defined]

    def domains(self) -> Mapping[str, Domain]:
        return {"dof": Domain.above(0)}

    def _current_dof(self, state: _TailState) -> Float[Array, ""]:
        if self.dof is not None:
            return self.dof
        assert state.tail is not None
        return learned_dof(state.tail, self._gaussian)

    def init(self, steps: int) -> _TailState:
        inner = self.noise.init(steps)
        d = self.shape[-1]
        dtype = dtype_of(self.noise, inner)
        tail = tail_of(jnp.asarray(START_DOF, dtype)) if self.dof is None else None
        ones = jnp.ones((steps, d) if self.per_sensor else steps, dtype)
        shift = jnp.zeros((steps, d), dtype)
        return _TailState(inner, weights=ones, precisions=ones, shift=shift, tail=tail)

    def covariance(self, state: _TailState) -> Float[Array, "T d d"]:
        return divided_by_weights(self.noise.covariance(state.inner), state.precisions)

    def noise_mean(self, state: _TailState) -> Float[Array, "T d"] | None:
        if self._centred:
            return self.noise.noise_mean(state.inner)
        site_mean = state.shift * safe_sqrt(diagonal(self.covariance(state)))
        inner_mean = self.noise.noise_mean(state.inner)
        return site_mean if inner_mean is None else site_mean + inner_mean

    def update(self, state: _TailState, evidence: SmoothedNoise) -> _TailState:
        state, inner_smoothed = self._propagate(state, evidence)
        return state._replace(inner=self.noise.update(state.inner, inner_smoothed))

    def posterior(self, state: _TailState, evidence: SmoothedNoise) -> NoisePosterior:
        dof = self._current_dof(state)
        _, inner_smoothed = self._propagate(state, evidence)
        if inner_smoothed.information is not None:
            # A t of d entries tells ν / (ν + 2 + d) as much of its scale as a Gaussian does, and
            # half of that if ν is unknown too.
            d = 1 if self.per_sensor else self.shape[-1]
            efficiency = dof / (dof + 2 + d)
            information = inner_smoothed.information * efficiency / (2 if self.dof is None else 1)
            inner_smoothed = inner_smoothed._replace(information=information)
        inner = self.noise.posterior(state.inner, inner_smoothed)
        return dataclasses.replace(
            inner, weights=state.weights, tail_dof=dof, _precisions=state.precisions
        )

    def encode(self, state: _TailState) -> _TailState:
        return state._replace(
            weights=jnp.log(state.weights),
            precisions=jnp.log(state.precisions),
            inner=self.noise.encode(state.inner),
        )

    def decode(self, encoded: _TailState) -> _TailState:
        return encoded._replace(
            weights=jnp.exp(encoded.weights),
            precisions=jnp.exp(encoded.precisions),
            inner=self.noise.decode(encoded.inner),
        )

    def has_collapsed(self, encoded: _TailState) -> Bool[Array, ""] | bool:
        return self.noise.has_collapsed(encoded.inner)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        """Return the inner model's law with heavy tails, for `log_evidence`.

        Here the prior of a learned tail is standard normal. The sweeps use a wider one, which is
        flat in 1 / dof (see `improve_tail`).
        """
        law = self.noise.from_prior(take, steps)
        dof = self.dof
        log_prior = law.log_prior
        if dof is None:
            (tail,) = take(1)
            dof = learned_dof(tail, self._gaussian)
            log_prior = log_prior + standard_normal(tail)
        entries = tuple(range(self.shape[-1]))
        heavy = tuple((entry,) for entry in entries) if self.per_sensor else (entries,)
        return dataclasses.replace(law, log_prior=log_prior, heavy=heavy, dof=(dof,) * len(heavy))

    # One round of expectation propagation.

    def _propagate(
        self, state: _TailState, smoothed: SmoothedNoise
    ) -> tuple[_TailState, SmoothedNoise]:
        """Return the state with the next sites and dof, and the smoothed noise for the inner model.

        The inner model's own state is left as it is.
        """
        scale = self.noise.covariance(state.inner)
        # `compact.py` gives a `StudentT` a `BlockDiagonal` only if each block is a single entry.
        is_diagonal = self.shape[-1] == 1 or isinstance(scale, BlockDiagonal)
        if self.per_sensor and not is_diagonal:
            return self._propagate_marginals(state, smoothed, scale)
        return self._update_sites(state, smoothed, with_time_axis(scale))

    def _propagate_marginals(
        self, state: _TailState, smoothed: SmoothedNoise, scale: Float[Array, "*T d d"]
    ) -> tuple[_TailState, SmoothedNoise]:
        """Do what `_propagate` does, where each entry has a weight but entries may be correlated.

        Each entry's site follows from that entry's marginal, as if the scale matrix were diagonal.
        The entries then get their posterior correlations back, so that the second moment which the
        inner model sees stays positive semidefinite.
        """
        cov = self.covariance(state)
        scale = jnp.broadcast_to(scale, smoothed.N.shape)
        identity = jnp.eye(self.shape[-1], dtype=cov.dtype)[None]
        mean, explained = smoothed.loop.map(_mean_and_explained, (cov, smoothed.r, smoothed.N))

        # The r and N under which a diagonal covariance gives each entry the same marginal.
        has_site = smoothed.observed & (diagonal(cov) > 0)
        precision = jnp.where(has_site, 1 / _positive_or_one(diagonal(cov)), 0)
        marginals = smoothed._replace(
            r=precision * mean, N=explained * outer(precision, precision) * identity
        )
        state, weighted = self._update_sites(state, marginals, scale * identity)

        # The weighted means and variances. An entry with no site keeps those that it had.
        new_mean = jnp.where(precision > 0, diagonal(scale) * weighted.r, mean)
        new_variances = diagonal(scale) * (1 - diagonal(scale) * diagonal(weighted.N))
        new_variances = jnp.maximum(new_variances, 0)
        deviation_ratios = jnp.where(
            precision > 0, safe_sqrt(new_variances / _positive_or_one(diagonal(cov - explained))), 1
        )
        new_explained = scale - (cov - explained) * outer(deviation_ratios, deviation_ratios)
        r, N = smoothed.loop.map(_r_and_N, (scale, new_mean, new_explained))
        return state, smoothed._replace(r=r, N=N)

    def _update_sites(
        self, state: _TailState, smoothed: SmoothedNoise, scale: Float[Array, "#T d d"]
    ) -> tuple[_TailState, SmoothedNoise]:
        """Do what `_propagate` does, where a step has one weight or `scale` is diagonal."""
        r, N, likelihood = self._restated_at_weights(state, smoothed)
        dof = self._current_dof(state)
        moments = tilted(likelihood, dof)
        weights, precisions = next_sites(likelihood, moments, dof)
        if self._centred:
            precisions = weights

        # The site's mean makes up for the difference between its precision and its weight. It is
        # (1 - ω / π) times the posterior mean Σ r / D(m), and is kept in the site's deviations.
        # As in `weights.py`, D(m) = m ω_old + (1 - m) ω, and m is the fraction of the noise that
        # the data reveal in the direction of the error.
        scale_deviations = jnp.sqrt(_positive_or_one(diagonal(scale)))
        gap = (1 - weights / precisions) * jnp.sqrt(precisions)
        mean_factor = gap / likelihood.divisor(likelihood.revealed_along, weights)
        shift = _as_columns(mean_factor) * matrix_vector(scale, r) / scale_deviations

        # With these r and N, Σ + Σ (r rᵀ - N) Σ is E[u w wᵀ | y], drawn towards Σ for a gross
        # outlier. `fit` and `freedom` are the factors that integrating over u puts on r rᵀ and N.
        counted = counted_fraction(weights, dof, likelihood.d)
        N_factors = jnp.sqrt(_as_columns(counted * moments.freedom))
        r_factors = _as_columns(jnp.sqrt(counted * moments.fit))
        inner_smoothed = smoothed._replace(r=r * r_factors, N=rescaled(N, N_factors))

        tail = state.tail
        if tail is not None and not self._holds_dof:
            tail = self._next_tail(tail, dof, likelihood, moments)
        return _TailState(state.inner, weights, precisions, shift, tail), inner_smoothed

    def _restated_at_weights(
        self, state: _TailState, smoothed: SmoothedNoise
    ) -> tuple[Float[Array, "T d"], Float[Array, "T d d"], WeightLikelihood]:
        """Return r and N as they would be under N(0, Σ / ω), and the likelihood of u from those.

        The smoother was given the site N(μ, S), with S = Σ / π. With ρ = π / ω, exchanging one
        step's site for N(0, ρ S), while all other sites stay, gives

            r ← M (r + N μ),    N ← M N,    M = (I + (ρ - 1) N S)⁻¹.
        """
        site_cov = self.covariance(state)
        rho = state.precisions / state.weights
        variances = diagonal(site_cov)
        site_mean = state.shift * safe_sqrt(variances)

        if not self.per_sensor and self.shape[-1] > 1:
            steps = (smoothed.r, smoothed.N, site_cov, site_mean, rho)
            r, N, moments = smoothed.loop.map(_exchange_site, steps)
            return r, N, WeightLikelihood.of(state.weights, moments.T)

        # Each entry stands alone, so M is a number for each, and no loop over time is needed.
        rho = rho.reshape(smoothed.r.shape)
        revealed_at_site = diagonal(smoothed.N) * variances
        M = 1 / (1 + (rho - 1) * jnp.minimum(revealed_at_site, 1))
        r = (smoothed.r + diagonal(smoothed.N) * site_mean) * M
        N = rescaled(smoothed.N, jnp.sqrt(M))
        n = revealed_at_site * rho * M
        fit = r * r * variances * rho
        # These are the `spectral_moments` of a single entry.
        moments = jnp.stack([n, n * n, fit, fit * n]).reshape(4, *state.weights.shape)
        return r, N, WeightLikelihood.of(state.weights, moments)

    def _next_tail(
        self,
        tail: Float[Array, ""],
        dof: Float[Array, ""],
        likelihood: WeightLikelihood,
        moments: Tilted,
    ) -> Float[Array, ""]:
        """Return the tail after one step of Fisher scoring, limited to `LONGEST_TAIL_STEP`.

        `likelihood.d` is each site's effective count of entries. It is 0, and the site does not
        count, where the data say nothing of the noise.
        """
        # The slope of the dof in the tail is LEAST_DOF - dof.
        slopes = jnp.where(likelihood.d > 0, moments.dof_slope, 0) * (LEAST_DOF - dof)
        if self._gaussian is not None:
            slopes = jnp.where(self._gaussian > 0.5, 0, slopes)
        # Where the data reveal the fraction n of a noise, they show n² of its excess kurtosis, and
        # so hold n⁴ of the information.
        expected = tail_information(tail, likelihood.d) * likelihood.revealed**4
        slope = slopes.sum()
        # The expected information and the squared slopes are two estimates of one thing. This is
        # their mean, less a third for what the scale takes up as it follows the dof.
        information = jnp.sum(expected + slopes**2) / 3
        step = improve_tail(tail, slope, information) - tail
        return tail + softly_limited(step, LONGEST_TAIL_STEP)


def _exchange_site(step: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
    """Return one step's r and N for `_restated_at_weights`, and their `spectral_moments`.

    M is formed as K S, where K = (S + (ρ - 1) S N S)⁻¹ is the inverse of a symmetric matrix.
    """
    site_r, site_N, S, site_mean, rho = step
    SN = dot(S, site_N)
    K_inverse = lift(S + (rho - 1) * dot(SN, S))
    K = restricted_inverse(K_inverse, diagonal(S) > 0)
    r = dot(K, S, site_r + dot(site_N, site_mean))
    N = symmetrize(dot(K, SN))
    return r, N, spectral_moments(r, N, rho * S)


def _mean_and_explained(step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Return one step's mean Σ r, and Σ N Σ, the part of its covariance that the data explain."""
    cov, r, N = step
    return dot(cov, r), dot(cov, N, cov)


def _r_and_N(step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Return one step's r and N. This is the inverse of `_mean_and_explained`."""
    cov, mean, explained = step
    precision = restricted_inverse(lift(cov), diagonal(cov) > 0)
    return dot(precision, mean), dot(precision, explained, precision)


def _as_columns(values: Float[Array, "T *d"]) -> Float[Array, "T #d"]:
    """Return a value of each site in a shape that broadcasts over the entries of its step."""
    return values.reshape(len(values), -1)


def _positive_or_one(variances: Array) -> Array:
    """Return the variances with 1 in the place of each zero, so that they may be divisors."""
    return jnp.where(variances > 0, variances, 1)


def counted_fraction(weight: Array, dof: Array, d: Array) -> Array:
    """Return the fraction of a step's second moment that enters the scale matrix.

    For the remainder, the step counts as a typical one. The fraction is about 1, except for a gross
    outlier, where it falls to 1 / (dof + d). Otherwise a burst of gross outliers could inflate the
    scale once it filled 1 / (dof + d) of the window. With this it must fill about half.
    """
    most_left_out = 1 - 1 / (dof + jnp.maximum(d, 1))
    return 1 - most_left_out / (1 + (weight / GROSS_WEIGHT) ** 2)


# Finding and changing each `StudentT` inside a noise model.


def _is_student_t(node: object) -> bool:
    return isinstance(node, StudentT)


def has_tails(noise: PyTree) -> bool:
    """Whether this noise model, or any model inside it, is a `StudentT`."""
    return any(map(_is_student_t, jax.tree.leaves(noise, is_leaf=_is_student_t)))


def with_fixed_tails(noise: NoiseModel) -> NoiseModel:
    """Return the model in which each learned dof keeps its first value.

    That is `START_DOF`. `smoother/start.py` needs this while it searches for the overall sizes of Q
    and R, as a dof cannot be learned while those are far off.
    """
    return _edit_each_student_t(noise, _holds_dof=True)


def with_centred_sites(noise: NoiseModel) -> NoiseModel:
    """Return the model in which every site has a mean of zero.

    Each site's precision is then its weight, so it matches the posterior mean but not the variance.
    A `Diffusion` needs this, as it has no gain G through which a mean could enter the state. So
    does `smoother/start.py` if both Q and R have heavy tails, as their means would diverge.
    """
    return _edit_each_student_t(noise, _centred=True)


def _edit_each_student_t(noise: NoiseModel, **fields: bool) -> NoiseModel:
    def edit(node: object) -> object:
        return edited(node, **fields) if isinstance(node, StudentT) else node

    return jax.tree.map(edit, noise, is_leaf=_is_student_t)


# Learning the dof. The live filter and the ready models share these functions.


def tail_of(dof: Array) -> Array:
    """Return the unbounded coordinate of a dof. It falls without end as the tails grow lighter."""
    return logit(LEAST_DOF / dof)


def dof_of(tail: Array) -> Array:
    """Return the dof at this coordinate. This is the inverse of `tail_of`."""
    return LEAST_DOF * (1 + jnp.exp(-tail))


def learned_dof(tail: Array, gaussian: Array | None) -> Array:
    """Return `dof_of(tail)`, or `GAUSSIAN_DOF` if the flag `gaussian` is 1."""
    if gaussian is None:
        return dof_of(tail)
    return jnp.where(gaussian > 0.5, GAUSSIAN_DOF, dof_of(tail))


def tail_information(tail: Array, d: Array) -> Array:
    """Return the Fisher information on the tail in one error of d entries that is seen directly.

    The information on 1 / ν is d (d + 6) / 2 in the Gaussian limit. For a finite ν it is taken as
    that over 1 + (d + 2) / ν, which is an approximation.
    """
    dof = dof_of(tail)
    fraction = jax.nn.sigmoid(tail)  # LEAST_DOF / dof
    on_inverse_dof = d * (d + 6) / 2 / (1 + (d + 2) / dof)
    slope_of_inverse_dof = (1 - fraction) / dof
    return on_inverse_dof * slope_of_inverse_dof**2


def tail_score(tail: Array, distance: Array, d: Array) -> tuple[Array, Array]:
    """Return the log-likelihood's slope in the tail, and the Fisher information on the tail.

    The errors are taken as seen directly. Each error e has d entries, and `distance` is eᵀ Σ⁻¹ e.
    Both results are sums over the errors.
    """

    def log_likelihood(trial_tail: Array) -> Float[Array, ""]:
        return log_t_density(distance, d, dof_of(trial_tail)).sum()

    return jax.jacfwd(log_likelihood)(tail), tail_information(tail, d).sum()


def improve_tail(tail: Array, slope: Array, information: Array) -> Array:
    """Return the tail after a step of Fisher scoring towards the mode, for a flat prior on 1 / dof.

    `slope` and `information` are those of the log-likelihood in the tail. In that coordinate the
    likelihood flattens out at both ends, where steps would crawl. So the step is taken in
    p = LEAST_DOF / dof, which lies in (0, 1). As a density of the tail, the prior is p (1 - p),
    which is a barrier at each end. The step is exact in the barrier at the nearer end.
    """
    side = jnp.where(tail < 0, -1, 1).astype(tail.dtype)  # -1 if p is nearer to 0, and else 1
    near = jax.nn.sigmoid(-side * tail)  # the distance from p to the nearer end
    far = jax.nn.sigmoid(side * tail)  # and to the other
    # `near` changes by a factor, which is the positive root of a x² - b x - far. In the form with
    # arcsinh no digits cancel, whatever the sign of b.
    a = (information + near**2) / far
    b = a - side * slope - near
    factor = jnp.sqrt(far / a) * jnp.exp(jnp.arcsinh(b / (2 * jnp.sqrt(a * far))))
    return -side * logit(jnp.minimum(near * factor, FARTHEST_FROM_END))
