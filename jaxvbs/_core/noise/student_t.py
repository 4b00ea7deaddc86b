"""Heavy tails around another noise model, by expectation propagation (Minka, 2001).

Each step's noise is stood in for by a Gaussian *site*, which gives the posterior mean and variance
that the Student-t would, beside all other sites. `sites.py` finds them.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Bool, Float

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
from .base import NoiseModel, dtype_of
from .composite import Wrapper
from .known import as_noise_model
from .law import NoiseLaw, Take, standard_normal
from .posterior import NoisePosterior, weighed
from .sites import next_sites, tilted, within
from .smoothed_noise import SmoothedNoise
from .weights import (
    WeightLikelihood,
    log_t_density,
    spectral_moments,
)

LEAST_DOF = 3.0
"""A learned dof stays above this. Heavier tails would let the scale collapse."""

START_DOF = 4.0
"""The usual choice for a robust fit (Lange, Little and Taylor, 1989)."""

FARTHEST = 0.75
"""How far one sweep may take LEAST_DOF / dof from the nearer end of (0, 1)."""

GAUSSIAN_DOF = 1000.0
"""With so many, an error of ten deviations keeps nine tenths of its weight."""

GROSS_WEIGHT = 0.005
"""Below this weight, some 30 standard deviations out, an outlier is gross."""


class _TailState(NamedTuple):
    inner: Any
    weights: Float[Array, "T *d"]
    precisions: Float[Array, "T *d"]  # the site's covariance is the scale matrix over these
    shift: Float[Array, "T d"]  # the site's mean, in its standard deviations
    tail: Float[Array, ""] | None  # logit(LEAST_DOF / dof), where the dof is learned


class StudentT(Wrapper):
    """Heavy tails: outliers when it is R, and sudden manoeuvres when it is Q.

    Each step's covariance is divided by a learned weight, which is small for an outlier.

    Args:
        noise: The model of the scale matrix, or a known one.
        dof: The degrees of freedom. Learned if None, which costs little on Gaussian noise.
        per_sensor: Give each entry its own weight, so that one bad sensor does not discard the
            row. This is exact for a diagonal scale matrix.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.StudentT(1.0, dof=4))
        >>> vbs.smooth(model, [0.1, -0.3, 50.0, 0.2, 0.0]).R.outliers.tolist()
        [False, False, True, False, False]
    """

    dof: Float[Array, ""] | None
    per_sensor: bool = eqx.field(static=True)
    _holds_dof: bool = eqx.field(static=True)
    _centred: bool = eqx.field(static=True)
    _gaussian: Float[Array, ""] | None  # 1 where a ready model has found that no tails are wanted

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
        self.per_sensor, self._holds_dof, self._centred = bool(per_sensor), False, False
        self._gaussian = None

    @property
    def discount(self) -> Float[Array, ""]:
        """The discount of the model inside."""
        return self.noise.discount  # type: ignore[attr-defined]

    def domains(self) -> Mapping[str, Domain]:
        return {"dof": Domain.above(0)}

    def _current_dof(self, state: _TailState) -> Array:
        return learned_dof(state.tail, self._gaussian) if self.dof is None else self.dof

    def init(self, steps: int) -> _TailState:
        inner, d = self.noise.init(steps), self.shape[-1]
        dtype = dtype_of(self.noise, inner)
        tail = tail_of(jnp.asarray(START_DOF, dtype)) if self.dof is None else None
        ones = jnp.ones((steps, d) if self.per_sensor else steps, dtype)
        return _TailState(inner, ones, ones, jnp.zeros((steps, d), dtype), tail)

    def covariance(self, state: _TailState) -> Float[Array, "T d d"]:
        return weighed(self.noise.covariance(state.inner), state.precisions)

    def noise_mean(self, state: _TailState) -> Float[Array, "T d"] | None:
        if self._centred:
            return self.noise.noise_mean(state.inner)
        own = state.shift * safe_sqrt(diagonal(self.covariance(state)))
        return own if (inner := self.noise.noise_mean(state.inner)) is None else own + inner

    def _at_weights(
        self, state: _TailState, evidence: SmoothedNoise
    ) -> tuple[Array, Array, WeightLikelihood]:
        """r and N as they would be under the last weights alone, and what they say of new ones."""
        cov, ratio = self.covariance(state), state.precisions / state.weights
        (r, N), variances = evidence[:2], diagonal(cov)
        mean = state.shift * safe_sqrt(variances)
        if self.per_sensor or self.shape[-1] == 1:
            ratio, n = ratio.reshape(r.shape), diagonal(N) * variances
            factor = 1 / (1 + (ratio - 1) * jnp.minimum(n, 1))
            r, N = (r + diagonal(N) * mean) * factor, rescaled(N, jnp.sqrt(factor))
            n, fit = n * ratio * factor, r * r * variances * ratio
            moments = jnp.stack([n, n * n, fit, fit * n]).reshape(4, *state.weights.shape)
            return r, N, WeightLikelihood.of(state.weights, moments)

        def restate(step: tuple[Array, ...]) -> tuple[Array, ...]:
            r, N, cov, mean, ratio = step
            weighted = dot(cov, N)
            K = lift(cov + (ratio - 1) * dot(weighted, cov))
            K = restricted_inverse(K, diagonal(cov) > 0)
            r, N = dot(K, cov, r + dot(N, mean)), symmetrize(dot(K, weighted))
            return r, N, spectral_moments(r, N, ratio * cov)

        r, N, moments = evidence.loop.map(restate, (r, N, cov, mean, ratio))
        return r, N, WeightLikelihood.of(state.weights, moments.T)

    def _propagate(
        self, state: _TailState, evidence: SmoothedNoise
    ) -> tuple[_TailState, SmoothedNoise]:
        """The next sites and dof, and the evidence as the model inside sees it."""
        scale = self.noise.covariance(state.inner)
        if not self.per_sensor or self.shape[-1] == 1 or isinstance(scale, BlockDiagonal):
            return self._with_sites(state, evidence, with_time_axis(scale))
        # Each entry's site follows from its own marginal, as if the scale matrix were diagonal.
        cov, scale = self.covariance(state), jnp.broadcast_to(scale, evidence.N.shape)
        identity = jnp.eye(self.shape[-1], dtype=cov.dtype)[None]
        mean, explained = evidence.loop.map(_posterior_moments, (cov, evidence.r, evidence.N))
        own = jnp.where(evidence.observed & (diagonal(cov) > 0), 1 / _positive(diagonal(cov)), 0)
        alone = evidence._replace(r=own * mean, N=explained * outer(own, own) * identity)
        state, found = self._with_sites(state, alone, scale * identity)
        # The entries keep their posterior correlations, so that the moment stays positive.
        mean = jnp.where(own > 0, diagonal(scale) * found.r, mean)
        left = jnp.maximum(diagonal(scale) * (1 - diagonal(scale) * diagonal(found.N)), 0)
        roots = jnp.where(own > 0, safe_sqrt(left / _positive(diagonal(cov - explained))), 1)
        explained = scale - (cov - explained) * outer(roots, roots)
        r, N = evidence.loop.map(_as_disturbance, (scale, mean, explained))
        return state, evidence._replace(r=r, N=N)

    def _with_sites(
        self, state: _TailState, evidence: SmoothedNoise, scale: Array
    ) -> tuple[_TailState, SmoothedNoise]:
        (r, N, like), dof = self._at_weights(state, evidence), self._current_dof(state)
        found = tilted(like, dof)
        weights, precisions = next_sites(like, found, dof)
        precisions = weights if self._centred else precisions

        def entries(x: Array) -> Array:
            return x.reshape(len(x), -1)

        # The site's mean makes up for the difference between its precision and the weight.
        deviation = jnp.sqrt(_positive(diagonal(scale)))
        gap = (1 - weights / precisions) * jnp.sqrt(precisions) / like.divisor(like.along, weights)
        shift = entries(gap) * matrix_vector(scale, r) / deviation
        own = own_part(weights, dof, like.d)
        root = jnp.sqrt(entries(own * found.freedom))
        evidence = evidence._replace(r=r * entries(jnp.sqrt(own * found.fit)), N=rescaled(N, root))
        tail = state.tail
        if tail is not None and not self._holds_dof:
            slopes = jnp.where(like.d > 0, found.slope, 0) * (LEAST_DOF - dof)
            if self._gaussian is not None:
                slopes = jnp.where(self._gaussian > 0.5, 0, slopes)
            expected = tail_information(tail, like.d) * like.revealed**4
            # Two estimates of the information, less what the scale takes up as it follows.
            step = improve_tail(tail, slopes.sum(), jnp.sum(expected + slopes**2) / 3) - tail
            tail += within(step, 2)
        return _TailState(state.inner, weights, precisions, shift, tail), evidence

    def update(self, state: _TailState, evidence: SmoothedNoise) -> _TailState:
        state, evidence = self._propagate(state, evidence)
        return state._replace(inner=self.noise.update(state.inner, evidence))

    def posterior(self, state: _TailState, evidence: SmoothedNoise) -> NoisePosterior:
        dof, (_, evidence) = self._current_dof(state), self._propagate(state, evidence)
        if evidence.information is not None:
            # A t tells less of its scale than a Gaussian does, and half of that if its dof is open.
            kept = dof / (dof + 2 + (1 if self.per_sensor else self.shape[-1]))
            evidence = evidence._replace(
                information=evidence.information * kept / (1 + (self.dof is None))
            )
        inner = self.noise.posterior(state.inner, evidence)
        return dataclasses.replace(
            inner, weights=state.weights, tail_dof=dof, _precisions=state.precisions
        )

    def encode(self, state: _TailState) -> _TailState:
        logs = jnp.log(state.weights), jnp.log(state.precisions)
        return _TailState(self.noise.encode(state.inner), *logs, state.shift, state.tail)

    def decode(self, encoded: _TailState) -> _TailState:
        weights = jnp.exp(encoded.weights), jnp.exp(encoded.precisions)
        return _TailState(self.noise.decode(encoded.inner), *weights, encoded.shift, encoded.tail)

    def has_collapsed(self, encoded: _TailState) -> Bool[Array, ""] | bool:
        return self.noise.has_collapsed(encoded.inner)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        law, entries, dof = self.noise.from_prior(take, steps), range(self.shape[-1]), self.dof
        log_prior = law.log_prior
        if dof is None:
            (tail,) = take(1)
            dof, log_prior = learned_dof(tail, self._gaussian), log_prior + standard_normal(tail)
        heavy = tuple((i,) for i in entries) if self.per_sensor else (tuple(entries),)
        return dataclasses.replace(law, log_prior=log_prior, heavy=heavy, dof=(dof,) * len(heavy))


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _posterior_moments(step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The noise's mean, and the part of its covariance that the data explain."""
    cov, r, N = step
    return dot(cov, r), dot(cov, N, cov)


def _as_disturbance(step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The inverse of `_posterior_moments`."""
    precision = restricted_inverse(lift(step[0]), diagonal(step[0]) > 0)
    return _posterior_moments((precision, *step[1:]))


def _is_student_t(node: Any) -> bool:
    return isinstance(node, StudentT)


def has_tails(noise: Any) -> bool:
    return any(map(_is_student_t, jax.tree.leaves(noise, is_leaf=_is_student_t)))


def _with_tails(noise: NoiseModel, **fields: bool) -> NoiseModel:
    def one(node: Any) -> Any:
        return edited(node, **fields) if _is_student_t(node) else node

    return jax.tree.map(one, noise, is_leaf=_is_student_t)


def with_fixed_tails(noise: NoiseModel) -> NoiseModel:
    """A learned dof then keeps its first value, as it must while the sizes are far off."""
    return _with_tails(noise, _holds_dof=True)


def with_centred_sites(noise: NoiseModel) -> NoiseModel:
    """For a noise that can take no mean. The sites then match the posterior's mean alone."""
    return _with_tails(noise, _centred=True)


def own_part(weight: Array, dof: Array, d: Array) -> Array:
    """How much of a step's own second moment enters the scale. The rest is a typical step's.

    A burst of gross outliers could inflate the scale once it filled 1 / (dof + d) of the window.
    Now it must fill about half.
    """
    return 1 - (1 - 1 / (dof + jnp.maximum(d, 1))) / (1 + (weight / GROSS_WEIGHT) ** 2)


def tail_of(dof: Array) -> Array:
    return logit(LEAST_DOF / dof)


def dof_of(tail: Any) -> Array:
    return LEAST_DOF * (1 + jnp.exp(-tail))


def learned_dof(tail: Any, gaussian: Array | None) -> Array:
    """`dof_of`, unless a ready model has found that no tails are wanted."""
    return (
        dof_of(tail) if gaussian is None else jnp.where(gaussian > 0.5, GAUSSIAN_DOF, dof_of(tail))
    )


def tail_information(tail: Array, d: Array) -> Array:
    """Of each error of d entries that is seen directly."""
    dof, fraction = dof_of(tail), jax.nn.sigmoid(tail)
    return d * (d + 6) / 2 / (1 + (d + 2) / dof) * ((1 - fraction) / dof) ** 2


def tail_score(tail: Array, distance: Array, d: Array) -> tuple[Array, Array]:
    """The slope in `tail` of the log-likelihood of errors that are seen, and its information."""
    slope = jax.jacfwd(lambda tail: log_t_density(distance, d, dof_of(tail)).sum())(tail)
    return slope, tail_information(tail, d).sum()


def improve_tail(tail: Array, slope: Array, information: Array) -> Array:
    """A Fisher scoring step towards the posterior mode, under a flat prior on 1 / dof.

    In `tail` the likelihood flattens out at both ends, where steps would crawl. So it is taken in
    LEAST_DOF / dof, with the prior's barrier at the nearer end of (0, 1) solved exactly.
    """
    side = jnp.where(tail < 0, -1, 1).astype(tail.dtype)
    near, far = jax.nn.sigmoid(-side * tail), jax.nn.sigmoid(side * tail)
    # The distance to that end changes by the positive root of a x² - b x - far.
    a = (information + near**2) / far
    b = a - side * slope - near
    factor = jnp.sqrt(far / a) * jnp.exp(jnp.arcsinh(b / (2 * jnp.sqrt(a * far))))
    return -side * logit(jnp.minimum(near * factor, FARTHEST))
