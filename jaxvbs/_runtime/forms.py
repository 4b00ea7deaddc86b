"""What a call's program looks like on a CPU, and on an accelerator."""

import dataclasses
from typing import NamedTuple

from .._core import Inputs, Model, TimeLoop
from .._core.model.patterns import Patterns
from .._core.tracing.device import on_cpu, tracing_for
from .placement import loop_for
from .structure import lanes_for, with_patterns


class Form(NamedTuple):
    """The choices for one kind of device. They are made while the model's values are at hand."""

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
        """For the device that is being traced for, and so many series at once."""
        loop = loop_for(parallel, series)
        lanes = lanes_for(model, steps, series, None if loop.parallel else iterations)
        patterns = with_patterns(model, steps, series, lanes=lanes)._patterns
        return cls(loop, patterns if isinstance(patterns, Patterns) else None, lanes)

    def applied(self, model: Model) -> Model:
        return model._with(_patterns=self.patterns) if self.patterns else model

    def given_to(self, inputs: Inputs) -> Inputs:
        model, y, settings = inputs
        return Inputs(self.applied(model), y, dataclasses.replace(settings, loop=self.loop))


class Forms(NamedTuple):
    """For a traced call, which may end up on either kind of device."""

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
        def form(*, cpu: bool) -> Form:
            with tracing_for(cpu=cpu):
                return Form.of(model, steps, series, parallel, iterations)

        return cls(form(cpu=True), form(cpu=False))

    @property
    def chosen(self) -> Form:
        """For the device that is being traced for."""
        return self.cpu if on_cpu() else self.accelerator
