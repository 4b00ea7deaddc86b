"""The form of a program: the choices that fit it to a CPU, or to an accelerator.

All forms give the same posterior, up to rounding. A form is chosen before the call is compiled,
while the model's values are still at hand, and is then a static part of the program.
"""

import dataclasses
from typing import NamedTuple

from .._core import Inputs, Model, TimeLoop
from .._core.model.patterns import Patterns
from .._core.tracing.device import on_cpu, tracing_for
from .placement import loop_for
from .structure import lanes_for, with_patterns


class Form(NamedTuple):
    """The choices for one kind of device.

    Attributes:
        loop: Whether the steps are taken in turn, or in blocks of time.
        patterns: The zeros and ones of the model's matrices that the program uses, if any.
        lanes: How many series sweep side by side in a CPU's vector lanes, or 0 if none do.
    """

    loop: TimeLoop
    patterns: Patterns | None
    lanes: int

    @classmethod
    def of(
        cls,
        model: Model,
        steps: int,
        series: int,
        parallel: bool | None,
        iterations: int | None = None,
    ) -> "Form":
        """Return the form for so many series at once, on the device that is being traced for."""
        loop = loop_for(parallel, series)
        lanes = lanes_for(model, steps, series, None if loop.parallel else iterations)
        patterns = with_patterns(model, steps, series, lanes=lanes)._patterns
        # Where no patterns are to be used, the model still holds the `Hint` that it was built with.
        return cls(loop, patterns if isinstance(patterns, Patterns) else None, lanes)

    def applied(self, model: Model) -> Model:
        """Return the model with this form's patterns. The result is for the core alone."""
        return model if self.patterns is None else model._with(_patterns=self.patterns)

    def given_to(self, inputs: Inputs) -> Inputs:
        """Return the inputs with this form's patterns and time loop."""
        model, y, settings = inputs
        return Inputs(self.applied(model), y, dataclasses.replace(settings, loop=self.loop))


class Forms(NamedTuple):
    """The forms of a traced call, which may end up being compiled for either kind of device."""

    cpu: Form
    accelerator: Form

    @classmethod
    def of(
        cls,
        model: Model,
        steps: int,
        series: int,
        parallel: bool | None,
        iterations: int | None = None,
    ) -> "Forms":
        def form_for(*, cpu: bool) -> Form:
            with tracing_for(cpu=cpu):
                return Form.of(model, steps, series, parallel, iterations)

        return cls(cpu=form_for(cpu=True), accelerator=form_for(cpu=False))

    @property
    def chosen(self) -> Form:
        """The form for the device that is being traced for."""
        return self.cpu if on_cpu() else self.accelerator
