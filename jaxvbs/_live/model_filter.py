"""A model made ready for the live filter: where it starts, and its matrices at any one step.

A `Model` describes a whole series. This module takes from it the one linear step that leads to the
next row, under that row's time step and inputs, and hands it to the `Tracker`.
"""

import dataclasses
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core import Known, Model, NoisePosterior, Posterior, StudentT, Volatility, cast
from .._core.algebra import block_diagonal, symmetrize
from .._core.domains import edited
from .._core.kalman.filter import Moments
from .._core.kalman.nonlinear import Sides
from .._core.kalman.system import Steps
from .._core.model.model import TIME_AXES
from .._core.model.wraps import turns_of
from .._core.noise.compact import is_compact, layout_of
from .._core.smoother.model_parts import (
    nonlinearity_of,
    plain_system,
    timescales_of,
    with_compact_R,
)
from .bank import Banks
from .estimate import EstimateParts
from .noises import SizedNoise
from .tracker import Belief, StepTaken, Tails, Tracker
from .window import Window

LAST_ROW_NUMBER = 2**24
"""The count of rows stops here, as a float32 state holds no larger whole number exactly. Beyond the
first row, only the parts of a model that vary in time read it."""


class ModelMemory(NamedTuple):
    """What a `ModelFilter` carries from row to row. It is part of the stored state."""

    belief: Belief
    window: Window | None  # if there is a lag


class ModelFilter(eqx.Module):
    """The live filter's method for a model. `LearnedFilter` is the other, with the same interface.

    Attributes:
        model: In the working dtype, and with no clock.
        tracker: Its noise, and the Kalman step.
        start: The prior of the first state, or else a history's last state. Gauss-Markov errors
            are its last entries.
        start_dof: That of R at the end of a history, if it had heavy tails.
        first_row: The number of the first live row, which is the length of any history.
    """

    model: Model
    tracker: Tracker
    start: Moments
    start_dof: Float[Array, ""] | None
    first_row: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, history: Posterior | None, period: Float[Array, ""]) -> "ModelFilter":
        """Return the method. `period` is the typical time step, and gives the working dtype."""
        dtype = period.dtype
        model = cast(model._with_time_steps(period)._with(clock=None, guess=None), dtype)
        tracker = cast(_tracker_of(model, history, period), dtype)
        if history is None:
            errors_cov = jnp.diag(tracker.lasting)
            m0 = jnp.pad(model.m0, (0, len(errors_cov)))
            P0 = block_diagonal(symmetrize(model.P0), errors_cov)
            return cls(model, tracker, (m0, P0), start_dof=None, first_row=0)
        last = history.lasting._last if history.lasting else (history.mean[-1], history.cov[-1])
        start, start_dof = cast((last, history.R.tail_dof), dtype)
        return cls(model, tracker, start, start_dof, first_row=len(history.mean))

    def with_dense_R(self) -> "ModelFilter":
        """Return it as it runs for few sensors, with the information on all pairs of sizes."""
        R = dataclasses.replace(self.tracker.R, layout=None)
        return dataclasses.replace(self, tracker=dataclasses.replace(self.tracker, R=R))

    @property
    def state_count(self) -> int:
        return self.model.m0.shape[-1]

    @property
    def sensor_count(self) -> int:
        return self.model._sensors

    def initial_memory(self, lag: int) -> ModelMemory:
        belief = self.tracker.start(self.start, self.start_dof, has_history=self.first_row > 0)
        if not lag:
            return ModelMemory(belief, None)
        # The window takes its shapes from a step that is only traced.
        dtype = self.start[0].dtype
        y = jnp.zeros(self.sensor_count, dtype)
        dt = jnp.zeros((), dtype)
        _, taken = jax.eval_shape(self._advance, belief, jnp.int32(0), y, dt, Sides())
        return ModelMemory(belief, Window.empty(lag, taken.step, self.start))

    def covers(self, row: Int[Array, ""], inputs: Sides) -> Bool[Array, ""] | bool:
        """Whether all the parts that vary in time reach as far as this row."""
        row_counts = [
            len(leaf) + TIME_AXES[name].shorter
            for name, field in self._timed_fields(inputs).items()
            for leaf in jax.tree.leaves(field)
        ]
        return row < min(*row_counts, LAST_ROW_NUMBER) if row_counts else True

    def step(
        self,
        memory: ModelMemory,
        row: Int[Array, ""],
        y: Float[Array, " ny"],
        dt: Float[Array, ""],
        inputs: Sides,
    ) -> tuple[ModelMemory, EstimateParts, Bool[Array, ""]]:
        """Return the next memory, the estimate, and whether their numbers are all finite.

        Args:
            memory: That after the last row.
            row: The number of this row, counted from zero at the start of any history.
            y: Its measurements.
            dt: The time since the last row.
            inputs: Those that take the place of the model's `A_inputs` and `C_inputs`, or None.
        """
        belief, taken = self._advance(memory.belief, row, y, dt, inputs)
        m, P = belief.moments
        window = memory.window
        if window is not None:
            window = window.add(taken.step, memory.belief.moments)
            m, P = window.smoothed_oldest()
        is_finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves((belief, m, P))))

        weights = taken.weights if self.tracker.tails == "sensor" else taken.weights[0]
        nx = self.state_count  # any further states are Gauss-Markov errors, which are not returned
        turns = turns_of(self.model, m.dtype)
        mean = m[:nx] if turns is None else turns.in_range(m[:nx])
        parts = EstimateParts(mean, P[:nx, :nx], taken.Q, taken.R, weights)
        return ModelMemory(belief, window), parts, is_finite

    def _advance(
        self,
        belief: Belief,
        row: Int[Array, ""],
        y: Float[Array, " ny"],
        dt: Float[Array, ""],
        inputs: Sides,
    ) -> tuple[Belief, StepTaken]:
        """Run the tracker on the model's matrices at this row."""
        fields = self._fields_at(row, inputs)
        Q_reference = fields.pop("Q", self.tracker.Q.reference)
        R_reference = fields.pop("R", self.tracker.R.reference)
        tracker = eqx.tree_at(
            lambda tracker: [tracker.Q.reference, tracker.R.reference],
            self.tracker,
            [Q_reference, R_reference],
        )

        fields |= self._input_fields(cast(inputs, y.dtype))
        if isinstance(self.model.Q, Known):
            # A continuous model reads a known Q when it is discretised.
            fields["Q"] = edited(self.model.Q, cov=Q_reference)
        model = self.model._with_time_steps(dt)._with(**fields)._discrete()
        step = _linear_step(model, y, dt)
        nonlinearity = nonlinearity_of(model, turns_of(self.model, y.dtype))
        return tracker.advance(belief, step, nonlinearity, row == 0, dt)

    def _timed_fields(self, inputs: Sides) -> dict[str, PyTree[Array]]:
        """Return the model's fields that have a time axis, and so must be read at each row.

        Those that follow from the row's time step, or that its inputs replace, are left out. For Q
        and R, the tracker's references stand in the place of the noise models.
        """
        from_time_step = self.model._motion(jnp.ones((), self.start[0].dtype))
        replaced = {"Q", "R", *from_time_step, *_given_inputs(inputs)}
        with_time_axes = self.model._along_time(lambda leaf, _: leaf)
        fields = {name: field for name, field in with_time_axes.items() if name not in replaced}
        for name, noise in (("Q", self.tracker.Q), ("R", self.tracker.R)):
            if noise.reference.ndim > 2:
                fields[name] = noise.reference
        return fields

    def _fields_at(self, row: Int[Array, ""], inputs: Sides) -> dict[str, PyTree[Array]]:
        """Return the `_timed_fields` at this row, or at the transition that leads to it."""
        return {
            name: jax.tree.map(operator.itemgetter(row - TIME_AXES[name].shorter), field)
            for name, field in self._timed_fields(inputs).items()
        }

    def _input_fields(self, inputs: Sides) -> dict[str, PyTree[Array]]:
        """Return the inputs that came with a row, as the fields of the model that they replace."""
        fields = _given_inputs(inputs)
        for name in fields:
            if getattr(self.model, name) is None:
                raise ValueError(f"{name} are for a model that was built with some.")
        has_motion_function = callable(self.model.A) or callable(self.model.G)
        if "A_inputs" in fields and not has_motion_function:
            # They are the input vector of a linear continuous model, and may come as a number.
            fields["A_inputs"] = jnp.ravel(fields["A_inputs"])
        return fields


def _given_inputs(inputs: Sides) -> dict[str, PyTree[Array]]:
    """Return the inputs that are not None, under the names of the model's fields."""
    named = {"A_inputs": inputs.A, "C_inputs": inputs.C}
    return {name: value for name, value in named.items() if value is not None}


def _linear_step(model: Model, y: Float[Array, " ny"], dt: Float[Array, ""]) -> Steps:
    """Return the step, with no noise yet, of a discrete model that has no time axis."""
    system = plain_system(model, y[None])
    if model.lasting:
        system = system.with_gauss_markov_errors(dt / timescales_of(model, y.dtype).ravel())
    return system.steps._replace(y=system.steps.y[0], observed=system.steps.observed[0])


def _tracker_of(model: Model, history: Posterior | None, period: Float[Array, ""]) -> Tracker:
    """Return the tracker of a model's noise, which starts from the end of any history."""
    R = model.R
    dof = None
    gaussian = None
    tails: Tails | None = None
    if isinstance(model.R, StudentT):
        R = model.R.noise
        dof = model.R.dof
        gaussian = model.R._gaussian
        tails = "sensor" if model.R.per_sensor else "row"

    ny = model._sensors
    error_stds = [jnp.broadcast_to(jnp.asarray(error.std), ny) for error in model.lasting]
    sized_Q = SizedNoise.of("Q", model.Q, None if history is None else _covariances_of(history.Q))
    sized_R = SizedNoise.of("R", R, None if history is None else _covariances_of(history.R))

    banks = None
    volatile = [noise for noise in (model.Q, R) if isinstance(noise, Volatility)]
    if volatile:
        # The banks' filters are dense, even for many sensors.
        limits = [noise.limits for noise in (sized_Q, sized_R) if noise.banked_count]
        banks = Banks.of(volatile, limits, period)
    elif is_compact(with_compact_R(model).R):
        sized_R = dataclasses.replace(sized_R, layout=layout_of(model.R))

    error_variances = jnp.array(error_stds, period.dtype).ravel() ** 2
    return Tracker(sized_Q, sized_R, banks, error_variances, dof, gaussian, tails)


def _covariances_of(posterior: NoisePosterior) -> Float[Array, "T d d"]:
    """Return the covariance of a history's noise at each step, from whose last the filter goes on.

    That is the posterior mean, except for `Volatility`, where it is the effective covariance. The
    mean of a size that may have jumped lies far above its likely value.
    """
    return posterior.mean if posterior.drift is None else posterior.effective
