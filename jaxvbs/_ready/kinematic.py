"""The class of the ready models, and how it guards the signal from the noise models."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _checks as checks
from .._domains import Above, Domain
from .._model.dynamics import axis_transition, transition
from .._noise.adjusted import Agile, Bounded, Dialled, Weighted
from .._noise.base import NoiseModel
from .account import Findings, account
from .column import Column
from .screening import screen
from .timed import TimedModel

NAMES = ("local level", "constant velocity", "constant acceleration")

EXACT = 0.01
"""Where no noise was found, its standard deviation is held at this share of the roughness."""


class KinematicModel(TimedModel):
    """A model whose axes are integrated white noise, each measured by one column.

    Attributes:
        order: The count of states for each column of y.
        damping: For each column, the rate at which its velocity decays; None if none can.
        accuracy: Each measurement's relative standard deviation, if it was stated.
        smoothness: How much more smoothing was asked for than is learned.
        noise_unit: The time in which Q's intensity is counted, if that may not be 1.
    """

    damping: Float[Array, " ny"] | None
    accuracy: Float[Array, "T ny"] | None
    smoothness: Float[Array, ""]
    findings: Findings | None
    noise_unit: Float[Array, ""] | None
    order: int = eqx.field(static=True)
    guarded: tuple[bool, bool] = eqx.field(static=True)  # whether Q and R are the defaults

    @property
    def name(self) -> str:
        return NAMES[self.order - 1] if self.damping is None else "damped velocity"

    @property
    def _unit(self) -> Any:
        return 1 if self.noise_unit is None else self.noise_unit

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "smoothness": Above(0)}

    def _check_shapes(self, steps: int | None = None) -> None:
        super()._check_shapes(steps)
        if steps is not None and self.accuracy is not None and len(self.accuracy) != steps:
            raise ValueError(f"accuracy has {len(self.accuracy)} rows, but y has {steps}.")

    def _rules(self) -> Iterator[checks.Rule]:
        yield from super()._rules()
        if self.accuracy is not None:
            yield checks.above("accuracy", self.accuracy, 0)

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        damping = None if self.damping is None else self.damping.astype(dt.dtype)
        A, G = transition(self.order, self._sensors, dt, damping, self.noise_unit)
        return {"A": A, "G": G}

    def _adjusted(
        self, Q: NoiseModel, R: NoiseModel, y: Float[Array, "T ny"]
    ) -> tuple[NoiseModel, NoiseModel]:
        accuracy = jnp.ones_like(y)
        if self.accuracy is not None:
            accuracy, R = self.accuracy, Weighted(R, self.accuracy)
        if self.findings is not None:
            limits = jax.vmap(self._limits, (1, 1, 0, 0), -1)
            calm, leaps, *bounds = limits(y, accuracy, self.findings.noisy, self.damping)
            if self.guarded[0] and Q._learns:
                least = jnp.repeat(self.findings.least_intensity, self.order)
                spans = jnp.cumsum(~jnp.isnan(y), axis=0)
                Q = Agile(Q, least, jnp.repeat(leaps, self.order, axis=1), spans, calm)
            if self.guarded[1] and R._learns:
                R = Bounded(R, *bounds)
        return Dialled(Q, self.smoothness ** (-2 * self.order)), R

    def _limits(
        self, y: Float[Array, " T"], accuracy: Array, noisy: Array, damping: Array | None
    ) -> tuple[Array, ...]:
        """For each row of a column: whether it is calm, its leap, and the fields of `Bounded`."""
        column = Column.of(y, self._time_steps(y.dtype), accuracy)
        found = screen(column)
        rough = found.roughness * column.accuracy
        floor = jnp.where(noisy > 0, 0, EXACT * rough)
        ceiling = jnp.where(noisy > 0, found.ceiling, jnp.maximum(found.suspects, floor))
        # Asked to smooth what shows no noise, the roughness has to stand in for it.
        asked = jnp.where(noisy > 0, 0, rough**2 * (1 - self.smoothness**-2))
        bounds = floor**2, ceiling**2, found.suspects**2, jnp.maximum(floor**2, asked)
        if_missing = 0.0, float(jnp.finfo(y.dtype).max), 0.0, 0.0

        gaps = column.gaps * column.period
        spread = axis_transition(self.order, gaps / self._unit, damping)[1][:, 0, 0]
        leaps = jnp.where(gaps > 0, found.leaps / jnp.where(gaps > 0, spread, 1), 0) ** 2
        return (
            found.calm[jnp.maximum(column.latest, 0)],
            leaps[column.latest + 1],
            *(
                jnp.where(jnp.isnan(y), default, bound[column.latest])
                for bound, default in zip(bounds, if_missing, strict=True)
            ),
        )

    def _lines(self) -> list[str]:
        lines = super()._lines()
        if checks.is_traced(self) or self.m0.ndim > 1 or self.findings is None:
            return lines
        chosen = (f"column {i}: {text}" for i, text in enumerate(account(self.findings)))
        unit = [f"Q counts time in units of {self._unit:g}"] * bool(self._unit != 1)
        return [self.name, *lines, *unit, *chosen]
