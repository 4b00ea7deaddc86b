"""The class of the ready linear models, and the bounds that guard their signal."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import NoiseModel, TimeLoop, checks
from .._core.domains import Above, Domain
from .._core.model.model import TIME_AXES, TimeAxis
from .._core.noise.base import learns
from .bounds import Bounded, Floored, Weighted, for_bounds
from .dynamics import transition
from .learned import equivalents
from .learned.sweeps import DISCOUNTS, Findings, findings_of
from .priors import openings, prior
from .ready import ReadyModel

NAMES = ("local level", "constant velocity", "constant acceleration")

Q_FLOOR, R_FLOOR, R_CEILING = 0.5, 0.3, 2.0
"""Factors on what the learned update finds at each step. Alone, the sweeps have fixed points in
which the signal is called noise, and others in which a burst of outliers is called motion. They
were chosen on the series of `docs/accuracy.md`."""


class KinematicModel(ReadyModel):
    """A model whose axes are integrated white noise, each measured by one column.

    Attributes:
        order: The count of states for each column of y.
        damping: For each column, the rate at which its velocity decays; None if none can.
        accuracy: Each measurement's relative standard deviation, if it was stated.
        smoothness: How much more smoothing was asked for than is learned.
        noise_unit: The time in which Q's intensity is counted, if that may not be 1.
        guarded: Whether Q and R are the defaults, which the learned update bounds.
    """

    damping: Float[Array, " ny"] | None
    accuracy: Float[Array, "T ny"] | None
    smoothness: Float[Array, ""]
    noise_unit: Float[Array, ""] | None
    order: int = eqx.field(static=True)
    guarded: tuple[bool, bool] = eqx.field(static=True)

    _time_axes = TIME_AXES | {"accuracy": TimeAxis(None, 0)}

    @property
    def name(self) -> str:
        return NAMES[self.order - 1] if self.damping is None else "damped velocity"

    @property
    def _unit(self) -> Any:
        return 1 if self.noise_unit is None else self.noise_unit

    @property
    def _Q_factor(self) -> Float[Array, ""]:
        return self.smoothness ** (-2 * self.order)

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return self.guarded[0] and learns(self.Q, 1), self.guarded[1] and learns(self.R, 1)

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "smoothness": Above(0), "accuracy": Above(0)}

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        damping = None if self.damping is None else self.damping.astype(dt.dtype)
        A, G = transition(self.order, self._sensors, dt, damping, self.noise_unit)
        return {"A": A, "G": G}

    def _started_from(self, y: Float[Array, "T ny"]) -> "KinematicModel":
        slow = sum(error.std.astype(y.dtype) for error in self.lasting if error.std is not None)
        start = prior(self.order, openings(y, self._time_steps(y.dtype)), slow)
        plain = {"accuracy": None, "smoothness": self.smoothness**0, "guarded": (False, False)}
        return self._with(**{k: checks.as_array(k, start[k]) for k in ("m0", "P0")}, **plain)

    def _findings(
        self, y: Float[Array, "T ny"], loop: TimeLoop, discounts: Any = DISCOUNTS
    ) -> Findings:
        """What the learned update makes of y."""
        accuracy = jnp.ones_like(y) if self.accuracy is None else self.accuracy
        dt = jnp.broadcast_to(self._time_steps(y.dtype), len(y) - 1)
        return findings_of(y, dt, accuracy, jnp.array(discounts, y.dtype), loop)

    def _as_stated(self) -> "KinematicModel":
        return self._with(guarded=(False, False)) if any(self._bounded) else self

    def _adjusted(
        self, Q: NoiseModel, R: NoiseModel, y: Float[Array, "T ny"], loop: TimeLoop
    ) -> tuple[NoiseModel, NoiseModel]:
        R = for_bounds(R) if self._bounded[1] else R
        if self.accuracy is not None:
            R = Weighted(R, self.accuracy)
        if not any(bounded := self._bounded):
            return Q, R
        found, missing = self._findings(y, loop), jnp.isnan(y)
        if bounded[0]:
            of_column = functools.partial(equivalents.intensities, unit=self._unit)
            least = jax.vmap(of_column, (0, None, 0), 1)(found, self.order, self.damping)
            least = jnp.where(missing.all(axis=0, keepdims=True), 0, Q_FLOOR * least)
            Q = Floored(Q, least.repeat(self.order, axis=1))
        if bounded[1]:
            whole = jax.vmap(equivalents.variances, 0, 1)(found)
            # A Gauss-Markov error of the model's own may account for any part of it.
            floor = jnp.zeros_like(whole) if self.lasting else R_FLOOR * whole
            # Asked to smooth what shows no noise, the roughness has to stand in for it.
            asked = R_FLOOR * found.roughness[None] ** 2 * (1 - self.smoothness**-2)
            floor, ceiling = (jnp.maximum(bound, asked) for bound in (floor, R_CEILING * whole))
            widest = jnp.finfo(y.dtype).max
            R = Bounded(R, jnp.where(missing, 0, floor), jnp.where(missing, widest, ceiling))
        return Q, R

    def _lines(self) -> list[str]:
        lines = [self.name, *super()._lines()]
        bounds = f"Q at least {Q_FLOOR:g}", f"R within {R_FLOOR:g} to {R_CEILING:g}"
        if active := [text for text, on in zip(bounds, self._bounded, strict=True) if on]:
            lines.append(f"bounds: {', '.join(active)} times the learned update's, at each step")
        return lines + self._option_lines()

    def _option_lines(self) -> list[str]:
        lines = ["accuracy: stated for each measurement"] * (self.accuracy is not None)
        if not checks.is_printable(self) or self.m0.ndim > 1:
            return lines
        lines += [f"smoothness: {self.smoothness:g}"] * bool(self.smoothness != 1)
        return lines + [f"Q counts time in units of {self._unit:g}"] * bool(self._unit != 1)
