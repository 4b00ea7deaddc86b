"""What all ready models share: their times, over which their motion is defined."""

from typing import Any, Self

from jaxtyping import Array, Float

from .._core import Clock, Model


class ReadyModel(Model):
    """G holds the time steps, so Q is the noise's intensity: its variance per unit of time."""

    def __init__(self, clock: Clock | None, own: dict[str, Any], **parts: Any) -> None:
        for name, value in own.items():
            setattr(self, name, value)
        super().__init__(**parts)
        self.clock = clock

    @classmethod
    def of(cls, clock: Clock | None, own: dict[str, Any], **parts: Any) -> Self:
        """The constructor, which a type checker takes for a dataclass's in every subclass."""
        return cls(clock, own, **parts)

    @property
    def times(self) -> Float[Array, " T"] | None:
        return None if self.clock is None else self.clock.times
