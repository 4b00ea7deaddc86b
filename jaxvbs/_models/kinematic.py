"""The class of the ready linear models."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._core import checks
from .._core.domains import Above, Domain
from .._core.model.model import TIME_AXES, TimeAxis
from .._core.noise.base import learns
from .bounded_method import Q_FLOOR, R_CEILING, R_FLOOR, BoundedMethod
from .bounds import for_bounds
from .dynamics import transition
from .priors import openings, prior
from .ready import ReadyModel

NAMES = ("local level", "constant velocity", "constant acceleration")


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
    def _method(self) -> BoundedMethod:
        return BoundedMethod()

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

    def _lines(self) -> list[str]:
        lines = [self.name, *super()._lines()]
        bounds = f"Q at least {Q_FLOOR:g}", f"R within {R_FLOOR:g} to {R_CEILING:g}"
        if active := [text for text, on in zip(bounds, self._bounded, strict=True) if on]:
            lines.append(f"bounds: {', '.join(active)} times the learned update's, at each step")
        if self._bounded[1] and for_bounds(self.R) is not self.R:
            lines.append("tails: within the bounds, R's weights take the mean-field update")
        return lines + self._option_lines()

    def _option_lines(self) -> list[str]:
        lines = ["accuracy: stated for each measurement"] * (self.accuracy is not None)
        if not checks.is_printable(self) or self.m0.ndim > 1:
            return lines
        lines += [f"smoothness: {self.smoothness:g}"] * bool(self.smoothness != 1)
        return lines + [f"Q counts time in units of {self._unit:g}"] * bool(self._unit != 1)
