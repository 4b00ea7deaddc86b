"""The class of the ready linear models, from `local_level` to `constant_acceleration`.

`builders.py` builds them, `dynamics.py` states their motion, and `bounded_method.py` finds their
noise. The class keeps what is needed to restate a model for other times or other data.
"""

from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array, Float

from .._core import checks
from .._core.domains import Above, Domain
from .._core.model.model import TIME_AXES, TimeAxis
from .._core.noise.base import learns
from .bounded_method import Q_FLOOR, R_CEILING, R_FLOOR, BoundedMethod
from .bounds import for_bounds
from .dynamics import transition
from .priors import openings, vague_prior
from .ready import ReadyModel

NAME_OF_ORDER = {1: "local level", 2: "constant velocity", 3: "constant acceleration"}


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
        return NAME_OF_ORDER[self.order] if self.damping is None else "damped velocity"

    @property
    def _unit(self) -> Float[Array, ""] | int:
        """The time in which Q's intensity is counted."""
        return 1 if self.noise_unit is None else self.noise_unit

    @property
    def _method(self) -> BoundedMethod:
        return BoundedMethod()

    @property
    def _bounded(self) -> tuple[bool, bool]:
        """Whether Q and R get bounds. A default that was replaced by a known noise gets none."""
        is_Q_guarded, is_R_guarded = self.guarded
        return is_Q_guarded and learns(self.Q, 1), is_R_guarded and learns(self.R, 1)

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "smoothness": Above(0), "accuracy": Above(0)}

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        damping = None if self.damping is None else self.damping.astype(dt.dtype)
        A, G = transition(self.order, self._sensors, dt, damping, self.noise_unit)
        return {"A": A, "G": G}

    def _started_from(self, y: Float[Array, "T ny"]) -> "KinematicModel":
        """Return the model with its prior taken from y, and no accuracy, smoothness or bounds."""
        stated = [error.std for error in self.lasting if error.std is not None]
        lasting_deviation = sum(std.astype(y.dtype) for std in stated)
        # `_each_time_step` would broadcast in JAX, where `openings` can stay in NumPy.
        opening = openings(y, self._time_steps(y.dtype))
        m0, P0 = vague_prior(self.order, opening, lasting_deviation)
        return self._with(
            m0=checks.as_array("m0", m0),
            P0=checks.as_array("P0", P0),
            accuracy=None,
            smoothness=self.smoothness**0,  # 1, of the same type as before
            guarded=(False, False),
        )

    def _lines(self) -> list[str]:
        return [self.name, *super()._lines(), *self._bound_lines(), *self._option_lines()]

    def _bound_lines(self) -> list[str]:
        """Return the lines of the printout that state the bounds on Q and R."""
        is_Q_bounded, is_R_bounded = self._bounded
        bounds = []
        if is_Q_bounded:
            bounds.append(f"Q at least {Q_FLOOR:g}")
        if is_R_bounded:
            bounds.append(f"R within {R_FLOOR:g} to {R_CEILING:g}")
        if not bounds:
            return []
        lines = [f"bounds: {', '.join(bounds)} times the learned update's, at each step"]
        if is_R_bounded and for_bounds(self.R) is not self.R:
            lines.append("tails: within the bounds, R's weights take the mean-field update")
        return lines

    def _option_lines(self) -> list[str]:
        """Return the lines of the printout for the options that are not at their defaults."""
        lines = []
        if self.accuracy is not None:
            lines.append("accuracy: stated for each measurement")
        if not checks.is_concrete(self) or self.m0.ndim > 1:  # it is traced, or is a batch
            return lines
        if self.smoothness != 1:
            lines.append(f"smoothness: {self.smoothness:g}")
        if self._unit != 1:
            lines.append(f"Q counts time in units of {self._unit:g}")
        return lines
