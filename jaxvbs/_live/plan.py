"""A model made ready for the live filter: where it starts, and its parts at any one step."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _checks as checks
from .._algebra import block_diagonal, symmetrize
from .._fit.posterior import Posterior
from .._fit.problem import cast, curves_of, plain_system, timescales_of
from .._kalman.curves import Sides
from .._kalman.filter import Moments
from .._model.measurements import working_dtype
from .._model.model import Model
from .._model.times import typical_step
from .._noise.student_t import StudentT
from .._queries.queries import as_fitted, check_pair
from .._ready.kinematic import KinematicModel
from .._ready.timed import TimedModel
from .noises import Sized
from .tracker import Belief, Taken, Tracker

LAST_COUNT = 2**24
"""The count of steps stops here, as float32 holds no more. Only parts that vary in time read it."""

_RANKS = {"A": 2, "b": 1, "G": 2, "C": 2, "d": 1}
_OF_TRANSITIONS = "A", "b", "G", "Q", "A_inputs"


class Plan(eqx.Module):
    model: Model
    tracker: Tracker
    start: Moments  # with the lasting errors
    dof: Float[Array, ""] | None  # to start from
    time: Float[Array, " 2"]
    period: Float[Array, ""]  # the typical time step
    count: int = eqx.field(static=True)  # of the steps before the start
    needs_time: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, history: Posterior | None) -> "Plan":
        dtype = working_dtype(np.zeros(0, int), model)
        if history is not None:
            check_pair(model, history)
            model = as_fitted(model, history)
        _check(model)
        time, period = jnp.zeros(2, dtype), typical_step(jnp.atleast_1d(model._time_steps(dtype)))
        clock = model.clock if isinstance(model, TimedModel) else None
        if isinstance(model, TimedModel):  # nothing of the length of its series is kept
            unedited = model._same_motion()
            checks.enforce([unedited])
            period = jnp.where(unedited.holds, period, jnp.nan)
            model = model._over(period)._with(clock=None, guess=None)
        if clock is not None and history is not None:
            coarse, fine, finest = clock.parts[:, jnp.sum(~jnp.isnan(clock.parts[0])) - 1]
            time = jnp.stack([coarse, fine + finest]).astype(dtype)
        model = cast(model, dtype)
        tracker = cast(_tracker(model, history, dtype), dtype)
        hidden = jnp.diag(tracker.lasting)
        start = jnp.pad(model.m0, (0, len(hidden))), block_diagonal(symmetrize(model.P0), hidden)
        if history is None:
            return cls(model, tracker, start, None, time, period, 0, clock is not None)
        start = history.lasting._last if history.lasting else (history.mean[-1], history.cov[-1])
        start, dof = cast((start, history.R.tail_dof), dtype)
        return cls(model, tracker, start, dof, time, period, len(history.mean), clock is not None)

    def timing(self, last: Array, time: Array | None, first: Array) -> tuple[Array, Array]:
        """The time as a sum of two numbers, and the step to it, which is NaN if it is unsound."""
        if time is None:
            if self.needs_time:
                raise ValueError("This model was built with times, so each step needs time=.")
            return last.at[0].add(jnp.where(first, 0, 1)), jnp.where(first, 0, self.period)
        if not isinstance(self.model, TimedModel):
            raise ValueError("Only ready models know of time. Pass a function its A_inputs=.")
        if time.shape != (2,):
            whole = time.reshape(()) * 1.0
            # One number that is coarser than the time steps has lost them.
            sound = (jnp.abs(whole) * jnp.finfo(whole.dtype).eps < self.period) | (
                time.dtype.kind != "f"
            )
            coarse = whole.astype(last.dtype)
            time = jnp.where(
                sound, jnp.stack([coarse, time.reshape(()) - coarse.astype(time.dtype)]), jnp.nan
            )
        time = time.astype(last.dtype)
        return time, jnp.where(first, 0 * time[0], jnp.sum(time - last)) + 0 * self.period

    def _varying(self, inputs: Sides) -> dict[str, Any]:
        """The parts with a time axis that no argument of the step replaces."""
        parts = {name: getattr(self.model, name) for name in _RANKS}
        parts = {k: v for k, v in parts.items() if eqx.is_array(v) and v.ndim > _RANKS[k]}
        noises = {"Q": self.tracker.Q.shape, "R": self.tracker.R.shape}
        parts |= {name: shape for name, shape in noises.items() if shape.ndim > 2}
        if inputs.A is None and not isinstance(self.model, TimedModel):
            parts["A_inputs"] = self.model.A_inputs
        return parts | ({"C_inputs": self.model.C_inputs} if inputs.C is None else {})

    def covers(self, count: Int[Array, ""], inputs: Sides) -> Bool[Array, ""] | bool:
        """Whether the parts that vary in time reach as far as this step."""
        lengths = [
            len(leaf) + (name in _OF_TRANSITIONS)
            for name, part in self._varying(inputs).items()
            for leaf in jax.tree.leaves(part)
        ]
        return count < min(*lengths, LAST_COUNT) if lengths else True

    def advance(
        self, belief: Belief, count: Int[Array, ""], y: Array, dt: Array, inputs: Sides
    ) -> tuple[Belief, Taken]:
        parts = {
            name: jax.tree.map(lambda x, k=count - (name in _OF_TRANSITIONS): x[k], part)
            for name, part in self._varying(inputs).items()
        }
        shapes = [parts.pop(name, getattr(self.tracker, name).shape) for name in "QR"]
        tracker = eqx.tree_at(lambda t: [t.Q.shape, t.R.shape], self.tracker, shapes)
        given = zip(("A_inputs", "C_inputs"), cast(inputs, y.dtype), strict=True)
        for name, value in given:
            if value is not None and getattr(self.model, name) is None:
                raise ValueError(f"{name} are for a model that was built with some.")
            parts |= {} if value is None else {name: value}
        model = self.model._over(dt) if isinstance(self.model, TimedModel) else self.model
        model = model._with(**parts)
        system = plain_system(model, y[None])
        if model.lasting:
            system = system.with_decaying_errors(dt / timescales_of(model, y.dtype).ravel())
        step = system.steps._replace(y=system.steps.y[0], observed=system.steps.observed[0])
        return tracker.advance(belief, step, curves_of(model), count == 0)


def _check(model: Model) -> None:
    if model.m0.ndim > 1:
        raise ValueError("model is a batch of models. Build the filter inside jax.vmap.")
    if any(error.std is None for error in model.lasting):
        raise ValueError(
            "The live filter cannot learn a lasting error. State it, or give history=."
        )
    if isinstance(model, KinematicModel):
        message = "accuracy and smoothness are for smoothing. Build the live model without them."
        plain = model.accuracy is None and checks.inspectable(model.smoothness)[0] == 1
        checks.enforce([checks.Rule(plain, message)])


def _tracker(model: Model, history: Posterior | None, dtype: Any) -> Tracker:
    R, dof, tails = model.R, None, None
    if isinstance(heavy := R, StudentT):
        R, dof, tails = heavy.noise, heavy.dof, "sensor" if heavy.per_sensor else "row"
    stds = [jnp.broadcast_to(jnp.asarray(e.std), model._sensors) for e in model.lasting]
    learned = (None, None) if history is None else (history.Q.mean, history.R.mean)
    sized = Sized.of("Q", model.Q, learned[0]), Sized.of("R", R, learned[1])
    return Tracker(*sized, jnp.array(stds, dtype).ravel() ** 2, dof, tails)
