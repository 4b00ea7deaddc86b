"""The recommended noise model: a locally weighted average, with a prior that stays alive."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import checks
from ..algebra import diagonal, dot, inverse, lift, row_sums, symmetrize
from ..domains import Domain
from ..time_loop import TimeLoop
from .evidence import Evidence
from .matrix import MatrixNoise
from .posterior import NoisePosterior
from .structure import Structure, as_structure

NOMINAL_SHAPE = 0.6
"""The largest fraction of the prior that is the nominal shape, and not the series' own mean. Chosen
on the paper's time-varying study, where less takes more sweeps."""

DISAGREEMENT = 70
"""That fraction halves where the data's chi-square against the nominal shape is this. Chosen on the
same study, between its values for the true shape and for the identity."""

SCALE_INFORMATION = 0.75
"""Of the smoothed noise's freedom, the part that tells its size: exact for a slow, smooth track."""


class Drifting(MatrixNoise):
    """A covariance that may drift, learned from the steps on both sides of each step.

    Args:
        nominal: The covariance's shape. Its size is learned, so it may be far off.
        discount: The forgetting factor, in (0, 1]. A step that is j away counts `discount ** j`,
            so 0.98 averages about 100 steps, and 1 means constant noise. Gaps do not count.
        strength: How many steps the nominal shape is worth.
        structure: "full", "diagonal", a boolean block pattern, or "scale", which keeps the
            nominal shape and learns one factor for each step. With "scale" the nominal value
            may vary in time.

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
    allows_padding = True

    def __init__(
        self,
        nominal: ArrayLike,
        discount: ArrayLike = 0.98,
        *,
        strength: ArrayLike = 1.0,
        structure: Any = "full",
    ) -> None:
        self.nominal = checks.as_square("nominal", nominal)
        self.discount = checks.as_scalar("discount", discount)
        self.strength = checks.as_scalar("strength", strength)
        self.structure = as_structure(structure, self.nominal.shape[-1], allow_scale=True)

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "discount": Domain.discount(), "strength": Domain.above(0)}

    # The state is the covariance, or for scaled blocks the variance of each one's first entry.

    @property
    def size_groups(self) -> tuple[int, ...]:
        return self.structure.blocks if self.structure.scaled else super().size_groups

    def with_size(self, factors: Float[Array, " d"]) -> "Drifting":
        rows = jnp.array(factors[:, None], ndmin=self.nominal.ndim)
        return eqx.tree_at(lambda noise: noise.nominal, self, rows * self._reference)

    @property
    def _members(self) -> Bool[np.ndarray, "sizes d"]:
        return Structure(self.size_groups).members

    @property
    def _units(self) -> Float[Array, "1 sizes"]:
        first = diagonal(jnp.array(self.nominal, ndmin=3)[:1]).sum(axis=0, keepdims=True)
        return first[:, self._members.argmax(axis=1)]

    def init(self, steps: int) -> Array:
        if self.structure.scaled:
            return self._units.repeat(steps, axis=0)
        return jnp.broadcast_to(self._reference, (steps, *self.shape))

    def covariance(self, state: Array) -> Float[Array, "T d d"]:
        if not self.structure.scaled:
            return state
        rows = (state / self._units)[:, self._members.argmax(axis=0), None]
        return rows * jnp.array(self._reference, ndmin=3)

    def _pool(self, entries: Float[Array, "T d"]) -> Float[Array, "T sizes"]:
        return row_sums(entries[:, None, :] * self._members[None])

    def _window(
        self,
        loop: TimeLoop,
        informed: Bool[Array, " T"],
        inputs: Any,
        value: Callable = lambda x: x,
        power: int = 1,
    ) -> tuple[Array, Array]:
        """Σ_j discount^(power |j - k|) value(inputs[j]) for every k, and the plain sum.

        Both follow from the sums over j ≤ k, so the values are never stored. Time stands still
        where nothing is informed, so empty rows change nothing.
        """
        discounts = jnp.where(informed, self.discount**power, 1)

        def forward(past: Array, step: tuple[Array, Any]) -> tuple[Array, Array]:
            past = step[0] * past + value(step[1])
            return past, past

        def backward(sums: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, Array]:
            (later, total), (discount, past) = sums, step
            both = discount * later + (1 - discount) * (1 + discount) * past
            return (both, total + (1 - discount) * past), both

        zero = jnp.zeros_like(value(jax.tree.map(lambda leaf: leaf[0], inputs)))
        last, past = loop.discounted_sums(forward, zero, (discounts, inputs))
        onward = jnp.append(discounts[1:], 1)
        (_, total), window = loop.discounted_sums(
            backward, (last, last), (onward, past), reverse=True
        )
        return window, total

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> Float[Array, " T"]:
        """How many steps each estimate rests on."""
        informed = observed.any(axis=1)
        return self.strength + self._window(loop, informed, informed.astype(self.discount.dtype))[0]

    def update(self, state: Array, evidence: Evidence) -> Array:
        informed, count = evidence.informed, evidence.schedule
        entries = self._members.sum(axis=1).astype(state.dtype)
        total = 1 + entries * informed.sum(dtype=state.dtype)
        if self.structure.scaled:
            fit, freedom = evidence.fit_and_freedom(self.covariance(state))
            weight = (informed * evidence.weight)[:, None]
            traces = weight * state * self._pool(jnp.maximum(1 - freedom, 0) + fit)
            local, whole = self._window(evidence.loop, informed, traces)
            size = (self._units[0] + whole) / total
            return (self.strength * size[None] + local / entries[None]) / count[:, None]

        def moment(inputs: tuple[Array, Evidence]) -> Array:
            return lift(self.structure.impose(inputs[1].moment(inputs[0])))

        nominal = self._reference
        local, whole = self._window(evidence.loop, informed, (state, evidence), moment)
        precision, d = inverse(nominal), len(nominal)
        size = (1 + jnp.sum(precision * whole)) / total[0]
        shaped, steps = size * nominal, 1 + informed.sum(dtype=state.dtype)
        own = (shaped + whole) / steps
        misfit = dot(precision, own - shaped) / size
        chi_square = steps * jnp.sum(misfit * misfit.T) / (d * (d + 1))  # for each entry
        trust = NOMINAL_SHAPE / (1 + (chi_square / DISAGREEMENT) ** 2)
        # The steps outside the window correct the nominal shape; those inside count already.
        fraction = (1 - trust) * (1 - (count - self.strength) / steps)
        prior = shaped[None] + fraction[:, None, None] * (own - shaped)[None]
        # Any asymmetry from rounding would grow with every sweep.
        return symmetrize(self.strength * prior + local) * (1 / count)[:, None, None]

    def posterior(self, state: Array, evidence: Evidence) -> NoisePosterior:
        d, count, cov = self.shape[-1], evidence.schedule, self.covariance(state)
        if self.structure.scaled:
            # A factor is inverse gamma; this inverse Wishart has the same mean.
            count *= d // len(self._members)
            held = SCALE_INFORMATION * self._pool(evidence.fit_and_freedom(cov)[1]).mean(axis=1)
        else:
            held = evidence.loop.map(lambda x: _explained(*x), (cov, evidence.N))
        nominal = NoisePosterior.inverse_wishart(
            cov, count, count + (2 * d if self.structure.scaled else d + 1)
        )
        # A step counts by the fraction of its noise that the data reveal, and the window by its
        # effective length, which is more than the sum of its weights.
        held = jnp.where(evidence.informed, jnp.maximum(held, 0), 0)
        once, twice = (
            self._window(evidence.loop, evidence.informed, held, power=p)[0] for p in (1, 2)
        )
        observations = once * (once / jnp.where(twice > 0, twice, 1))
        return dataclasses.replace(nominal, dof=2 * d + 2 + self.strength + observations)

    def encode(self, state: Array) -> Array:
        return jnp.log(state / self._units).T if self.structure.scaled else super().encode(state)

    def decode(self, encoded: Array) -> Array:
        return (
            jnp.exp(encoded).T * self._units if self.structure.scaled else super().decode(encoded)
        )

    def has_collapsed(self, encoded: Array) -> bool:
        return False


def _explained(cov: Float[Array, "d d"], N: Float[Array, "d d"]) -> Float[Array, ""]:
    """The fraction of an entry's variance that the measurements explain, on average."""
    return jnp.mean(diagonal(dot(cov, N, cov)) / diagonal(cov))
