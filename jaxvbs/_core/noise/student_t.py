"""Heavy tails around another noise model, as a Gaussian scale mixture (Agamennoni et al., 2012)."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import checks
from ..algebra import diagonal, outer, row_sums
from ..domains import Domain
from .base import NoiseModel
from .composite import Wrapper
from .evidence import Evidence
from .known import as_noise_model
from .posterior import NoisePosterior, weighed

LEAST_DOF = 3.0
"""A learned dof stays above this. Heavier tails would let the scale collapse."""

START_DOF = 4.0
"""The usual choice for a robust fit (Lange, Little and Taylor, 1989)."""

FARTHEST = 0.75
"""How far one sweep may take LEAST_DOF / dof from the nearer end of (0, 1)."""

RAISED = 8
"""From here on, three terms of Stirling's series give nine digits."""

GROSS_WEIGHT = 0.005
"""Below this weight, some 30 standard deviations out, an outlier is gross."""


class _State(NamedTuple):
    inner: Any
    weights: Float[Array, "T *d"]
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

    def __init__(
        self,
        noise: NoiseModel | ArrayLike,
        dof: ArrayLike | None = None,
        *,
        per_sensor: bool = False,
    ) -> None:
        if isinstance(noise, StudentT):
            raise TypeError("noise already has heavy tails. Use one StudentT.")
        self.noise = as_noise_model("noise", noise)
        self.dof = None if dof is None else checks.as_scalar("dof", dof)
        self.per_sensor = bool(per_sensor)

    @property
    def discount(self) -> Float[Array, ""]:
        """The discount of the model inside."""
        return self.noise.discount  # type: ignore[attr-defined]

    def domains(self) -> Mapping[str, Domain]:
        return {"dof": Domain.above(0)}

    def _current_dof(self, state: _State) -> Array:
        return dof_of(state.tail) if self.dof is None else self.dof

    def init(self, steps: int) -> _State:
        inner = self.noise.init(steps)
        dtype = jax.eval_shape(self.noise.covariance, inner).dtype
        tail = tail_of(jnp.asarray(START_DOF, dtype)) if self.dof is None else None
        shape = (steps, self.shape[-1]) if self.per_sensor else steps
        return _State(inner, jnp.ones(shape, dtype), tail)

    def covariance(self, state: _State) -> Float[Array, "T d d"]:
        return weighed(self.noise.covariance(state.inner), state.weights)

    def _distances(self, state: _State, evidence: Evidence) -> tuple[Array, Array]:
        """For each weight, its noise's expected square under the scale matrix, and its size."""
        cov = self.covariance(state)
        observed = jnp.broadcast_to(evidence.observed, evidence.r.shape)
        if self.per_sensor:
            unweighted = evidence._replace(weight=jnp.ones_like(evidence.weight))
            squares = jnp.maximum(diagonal(unweighted.moments(cov)) / diagonal(cov), 0)
            d = observed.astype(cov.dtype)
        else:
            fit, freedom = evidence.fit_and_freedom(cov)
            d = row_sums(observed.astype(cov.dtype))
            squares = jnp.maximum(d - row_sums(freedom), 0) + row_sums(fit)
        return jnp.where(d > 0, squares / state.weights, 0), d

    def _reweigh(
        self, state: _State, evidence: Evidence, *, learn_dof: bool
    ) -> tuple[_State, Evidence]:
        """The new weights and dof, and the evidence as the model inside sees it."""
        (distance, d), old = self._distances(state, evidence), state.weights
        if learn_dof and state.tail is not None:
            state = state._replace(tail=_improve_tail(state.tail, distance, d))
        dof = self._current_dof(state)
        weights = (dof + d) / (dof + distance)
        # A burst of gross outliers could inflate the scale once it filled 1 / (dof + d) of the
        # window. They count mostly as typical steps instead, so it must fill about half.
        own = 1 - (1 - 1 / (dof + jnp.maximum(d, 1))) / (1 + (weights / GROSS_WEIGHT) ** 2)
        fraction = own * weights / old
        if self.per_sensor:  # at the fixed point, where `total` is 1, the two forms agree
            total, root = evidence.weight, jnp.sqrt(own / old)
            r, N = evidence.r * jnp.sqrt(fraction / old), evidence.N * outer(root, root)
        else:
            total = fraction + (1 - own)
            factor = fraction / total / old
            r, N = evidence.r * jnp.sqrt(factor)[:, None], evidence.N * factor[:, None, None]
        return state._replace(weights=weights), evidence._replace(r=r, N=N, weight=total)

    def update(self, state: _State, evidence: Evidence) -> _State:
        state, evidence = self._reweigh(state, evidence, learn_dof=True)
        return state._replace(inner=self.noise.update(state.inner, evidence))

    def posterior(self, state: _State, evidence: Evidence) -> NoisePosterior:
        _, evidence = self._reweigh(state, evidence, learn_dof=False)
        inner = self.noise.posterior(state.inner, evidence)
        return dataclasses.replace(inner, weights=state.weights, tail_dof=self._current_dof(state))

    def encode(self, state: _State) -> _State:
        return _State(self.noise.encode(state.inner), jnp.log(state.weights), state.tail)

    def decode(self, encoded: _State) -> _State:
        return _State(self.noise.decode(encoded.inner), jnp.exp(encoded.weights), encoded.tail)

    def has_collapsed(self, encoded: _State) -> Bool[Array, ""] | bool:
        return self.noise.has_collapsed(encoded.inner)


class _FixedTails(StudentT):
    def update(self, state: _State, evidence: Evidence) -> _State:
        state, evidence = self._reweigh(state, evidence, learn_dof=False)
        return state._replace(inner=self.noise.update(state.inner, evidence))


def with_fixed_tails(noise: NoiseModel) -> NoiseModel:
    """A learned dof then keeps its first value, as it must while the sizes are far off."""

    def fixed(x: Any) -> Any:
        return _FixedTails(x.noise, x.dof, per_sensor=x.per_sensor) if type(x) is StudentT else x

    return jax.tree.map(fixed, noise, is_leaf=lambda node: isinstance(node, StudentT))


def log_density(distance: Array, d: Array, dof: Array) -> Array:
    """The log-density of a standard d-variate t at a squared distance from its centre.

    The difference of its gamma functions cancels for a large dof, and their derivative is a library
    call. So Stirling's series stands in, at an argument that the recurrence has raised.
    """
    x, a = dof / 2, d / 2
    z = x + RAISED

    def remainder(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z

    constant = (z + a - 0.5) * jnp.log1p(a / z) - a + remainder(z + a) - remainder(z)
    passed = math.prod(1 + a / (x + i) for i in range(RAISED))
    constant += a * jnp.log1p(RAISED / x) - jnp.log(passed)
    return constant - a * jnp.log(2 * jnp.pi) - (x + a) * jnp.log1p(distance / dof)


def tail_of(dof: Array) -> Array:
    return logit(LEAST_DOF / dof)


def dof_of(tail: Any) -> Array:
    return LEAST_DOF * (1 + jnp.exp(-tail))


def _improve_tail(tail: Array, distance: Array, d: Array) -> Array:
    """A Fisher scoring step towards the posterior mode, under a flat prior on 1 / dof.

    In `tail` the likelihood flattens out at both ends, where steps would crawl. So it is taken in
    LEAST_DOF / dof, with the prior's barrier at the nearer end of (0, 1) solved exactly.
    """
    slope, information = tail_score(tail, distance, d)
    side = jnp.where(tail < 0, -1, 1).astype(tail.dtype)
    near, far = jax.nn.sigmoid(-side * tail), jax.nn.sigmoid(side * tail)
    # The distance to that end changes by the positive root of a x² - b x - far.
    a = (information + near**2) / far
    b = a - side * slope - near
    factor = jnp.sqrt(far / a) * jnp.exp(jnp.arcsinh(b / (2 * jnp.sqrt(a * far))))
    return -side * logit(jnp.minimum(near * factor, FARTHEST))


def tail_score(tail: Array, distance: Array, d: Array) -> tuple[Array, Array]:
    """The slope of the log-likelihood in `tail`, and its information."""

    def log_likelihood(tail: Array) -> Array:
        return log_density(distance, d, dof_of(tail)).sum()

    _, slope = jax.jvp(log_likelihood, (tail,), (jnp.ones_like(tail),))
    dof, fraction = dof_of(tail), jax.nn.sigmoid(tail)
    return slope, jnp.sum(d * (d + 6) / 2 / (1 + (d + 2) / dof)) * ((1 - fraction) / dof) ** 2
