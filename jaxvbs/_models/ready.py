"""The base class of the ready models, which adds the times of the rows to a `Model`."""

from collections.abc import Mapping
from typing import Any, Self

from jaxtyping import Array, Float

from .._core import Clock, Model


class ReadyModel(Model):
    """A model that one of the library's functions has built, with the times of its rows.

    Where the motion depends on the time steps, those enter through G. So Q is the noise's
    intensity: its variance for each unit of time.
    """

    def __init__(self, clock: Clock | None, fields: Mapping[str, object], **arguments: Any) -> None:
        # The subclass's fields come first, as the checks in `Model.__init__` read them.
        for name, value in fields.items():
            setattr(self, name, value)
        super().__init__(**arguments)
        self.clock = clock

    @classmethod
    def from_fields(
        cls, clock: Clock | None, fields: Mapping[str, object], **arguments: object
    ) -> Self:
        """Return a model with the `fields` that the subclass adds, and the `arguments` of `Model`.

        This only calls the constructor. A type checker would refuse the direct call, as it expects
        every subclass to have a dataclass's constructor.
        """
        return cls(clock, fields, **arguments)

    @property
    def times(self) -> Float[Array, " T"] | None:
        return None if self.clock is None else self.clock.times
