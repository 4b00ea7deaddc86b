"""A model made ready for the live filter: where it starts, and its parts at any one step."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core import Known, Model, NoisePosterior, Posterior, StudentT, Volatility, cast
from .._core.algebra import block_diagonal, symmetrize
from .._core.domains import edited
from .._core.kalman.filter import Moments
from .._core.kalman.nonlinear import Sides
from .._core.model.model import TIME_AXES
from .._core.model.wraps import turns_of
from .._core.noise.compact import is_compact, layout_of
from .._core.smoother.problem import nonlinearity_of, plain_system, timescales_of, with_compact_R
from .bank import Banks
from .estimate import Shown
from .noises import Sized
from .tracker import Belief, Taken, Tracker
from .window import Window

LAST_COUNT = 2**24
"""The count of steps stops here, as float32 holds no more. Only parts that vary in time read it."""


class ModelMemory(NamedTuple):
    belief: Belief
    window: Window | None


class ModelFilter(eqx.Module):
    model: Model
    tracker: Tracker
    start: Moments  # with the Gauss-Markov errors
    dof: Float[Array, ""] | None  # to start from
    count: int = eqx.field(static=True)  # of the steps before the start

    @classmethod
    def of(cls, model: Model, history: Posterior | None, period: Float[Array, ""]) -> "ModelFilter":
        dtype = period.dtype
        model = cast(model._over(period)._with(clock=None, guess=None), dtype)
        tracker = cast(_tracker(model, history, period), dtype)
        hidden = jnp.diag(tracker.lasting)
        start = jnp.pad(model.m0, (0, len(hidden))), block_diagonal(symmetrize(model.P0), hidden)
        if history is None:
            return cls(model, tracker, start, None, 0)
        start = history.lasting._last if history.lasting else (history.mean[-1], history.cov[-1])
        start, dof = cast((start, history.R.tail_dof), dtype)
        return cls(model, tracker, start, dof, len(history.mean))

    def with_dense_R(self) -> "ModelFilter":
        """As it runs for few sensors. Its state then has the information on all pairs of sizes."""
        R = dataclasses.replace(self.tracker.R, layout=None)
        return dataclasses.replace(self, tracker=dataclasses.replace(self.tracker, R=R))

    @property
    def sizes(self) -> tuple[int, int]:
        return self.model.m0.shape[-1], self.model._sensors

    def blank(self, lag: int) -> ModelMemory:
        belief = self.tracker.start(self.start, self.dof, fresh=not self.count)
        dtype = self.start[0].dtype
        if not lag:
            return ModelMemory(belief, None)
        nothing = jnp.zeros(self.model._sensors, dtype), jnp.zeros((), dtype), Sides()
        _, taken = jax.eval_shape(self._advance, belief, jnp.int32(0), *nothing)
        return ModelMemory(belief, Window.empty(lag, taken.step, self.start))

    def step(
        self, carried: ModelMemory, count: Int[Array, ""], y: Array, dt: Array, inputs: Sides
    ) -> tuple[ModelMemory, Shown, Bool[Array, ""]]:
        """Also returns whether the arithmetic held."""
        belief, (step, Q, R, weights) = self._advance(carried.belief, count, y, dt, inputs)
        (m, P), window, nx = belief.moments, carried.window, len(self.model.m0)
        if window is not None:
            window = window.add(step, carried.belief.moments)
            m, P = window.oldest()
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves((belief, m, P))))
        weights = weights if self.tracker.tails == "sensor" else weights[0]
        turns = turns_of(self.model, m.dtype)
        mean = m[:nx] if turns is None else turns.in_range(m[:nx])
        return ModelMemory(belief, window), Shown(mean, P[:nx, :nx], Q, R, weights), finite

    def _varying(self, inputs: Sides) -> dict[str, Any]:
        """The parts with a time axis that neither the step's arguments nor its time replace."""
        replaced = {"Q", "R", *self.model._motion(jnp.ones((), self.start[0].dtype))}
        replaced |= {f"{side}_inputs" for side, own in inputs._asdict().items() if own is not None}
        parts = self.model._along_time(lambda leaf, _: leaf)
        noises = {"Q": self.tracker.Q.shape, "R": self.tracker.R.shape}
        parts = {name: part for name, part in parts.items() if name not in replaced}
        return parts | {name: shape for name, shape in noises.items() if shape.ndim > 2}

    def covers(self, count: Int[Array, ""], inputs: Sides) -> Bool[Array, ""] | bool:
        """Whether the parts that vary in time reach as far as this step."""
        lengths = [
            len(leaf) + TIME_AXES[name].shorter
            for name, part in self._varying(inputs).items()
            for leaf in jax.tree.leaves(part)
        ]
        return count < min(*lengths, LAST_COUNT) if lengths else True

    def _advance(
        self, belief: Belief, count: Int[Array, ""], y: Array, dt: Array, inputs: Sides
    ) -> tuple[Belief, Taken]:
        parts = {
            name: jax.tree.map(lambda x, k=count - TIME_AXES[name].shorter: x[k], part)
            for name, part in self._varying(inputs).items()
        }
        shapes = [parts.pop(name, getattr(self.tracker, name).shape) for name in "QR"]
        tracker = eqx.tree_at(lambda t: [t.Q.shape, t.R.shape], self.tracker, shapes)
        given = zip(("A_inputs", "C_inputs"), cast(inputs, y.dtype), strict=True)
        for name, value in given:
            if value is not None and getattr(self.model, name) is None:
                raise ValueError(f"{name} are for a model that was built with some.")
            is_for_a_matrix = name == "A_inputs" and not any(
                map(callable, (self.model.A, self.model.G))
            )
            if value is not None:
                parts[name] = jnp.ravel(value) if is_for_a_matrix else value
        if isinstance(self.model.Q, Known):
            parts["Q"] = edited(self.model.Q, cov=shapes[0])
        model = self.model._over(dt)._with(**parts)._discrete()
        system = plain_system(model, y[None])
        if model.lasting:
            system = system.with_gauss_markov_errors(dt / timescales_of(model, y.dtype).ravel())
        step = system.steps._replace(y=system.steps.y[0], observed=system.steps.observed[0])
        nonlinearity = nonlinearity_of(model, turns_of(self.model, y.dtype))
        return tracker.advance(belief, step, nonlinearity, count == 0, dt)


def _tracker(model: Model, history: Posterior | None, period: Float[Array, ""]) -> Tracker:
    R, dof, gaussian, tails = model.R, None, None, None
    if isinstance(heavy := R, StudentT):
        R, dof, tails = heavy.noise, heavy.dof, "sensor" if heavy.per_sensor else "row"
        gaussian = heavy._gaussian
    stds = [jnp.broadcast_to(jnp.asarray(e.std), model._sensors) for e in model.lasting]
    posteriors = (None, None) if history is None else (history.Q, history.R)
    sized = [*map(Sized.of, "QR", (model.Q, R), map(_learned, posteriors))]
    banks = None
    if volatile := [noise for noise in (model.Q, R) if isinstance(noise, Volatility)]:
        banks = Banks.of(volatile, [noise.limits for noise in sized if noise.banked_count], period)
    elif is_compact(with_compact_R(model).R):
        sized[1] = dataclasses.replace(sized[1], layout=layout_of(model.R))
    return Tracker(
        sized[0], sized[1], banks, jnp.array(stds, period.dtype).ravel() ** 2, dof, gaussian, tails
    )


def _learned(posterior: NoisePosterior | None) -> Float[Array, "T d d"] | None:
    """The mean of a size that may have jumped lies far above its likely value."""
    if posterior is None:
        return None
    return posterior.mean if posterior.drift is None else posterior.effective
