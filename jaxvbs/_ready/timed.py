"""What all ready models share: their motion is defined over any time step."""

import abc
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._model.model import Model
from .._model.times import Clock

_EDITED = (
    "This ready model was edited, so its motion at other times is unknown. Add those times as "
    "steps of the model, with rows of NaN in y, and smooth that."
)


class TimedModel(Model):
    """G holds the time steps, so Q is the noise's intensity: its variance per unit of time."""

    clock: Clock | None

    def __init__(self, own: dict[str, Any], **parts: Any) -> None:
        for name, value in own.items():
            setattr(self, name, value)
        super().__init__(**parts)

    @classmethod
    def of(cls, own: dict[str, Any], **parts: Any) -> Self:
        """The constructor, which a type checker takes for a dataclass's in every subclass."""
        return cls(own, **parts)

    @property
    def times(self) -> Float[Array, " T"] | None:
        return None if self.clock is None else self.clock.times

    @abc.abstractmethod
    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        """The fields that depend on the time steps, by name."""

    def _time_steps(self, dtype: Any) -> Float[Array, "*K"]:
        return super()._time_steps(dtype) if self.clock is None else self.clock.steps(dtype)

    def _over(self, dt: Float[Array, "*K"]) -> Self:
        """The model with other time steps."""
        return self._with(**self._motion(dt))

    def _same_motion(self) -> checks.Rule:
        """Whether the fields are still those of `_motion`."""
        same: Any = True
        dtype = self.m0.dtype if self.G is None else self.G.dtype
        for name, own in self._motion(self._time_steps(dtype)).items():
            given = getattr(self, name)
            if getattr(given, "shape", None) != own.shape:
                return checks.Rule(False, _EDITED)
            xp = jnp if checks.is_traced((given, own)) else np
            same &= xp.allclose(given, own, rtol=1e-4, atol=np.finfo(own.dtype).tiny ** 0.5)
        return checks.Rule(same, _EDITED)

    def _same_at_all_steps(self) -> checks.Rule:
        steady = self.C_inputs is None if callable(self.C) else self.C.ndim == 2
        steady &= self.b is None and (self.d is None or self.d.ndim == 1)
        return checks.Rule(steady, _EDITED)
