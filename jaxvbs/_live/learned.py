"""The filter with no parameter: the learned update's causal form, in the user's units."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.algebra import diagonal, outer, side_by_side
from .._core.kalman.nonlinear import Sides
from .._models.learned.causal import Cell, Memory
from .._models.learned.layers import weight_of
from .._models.learned.recent import or_one
from .._models.learned.weights import trained
from .estimate import Shown
from .window import Window


class LearnedMemory(NamedTuple):
    """Each part has a leading axis of columns."""

    memory: Memory
    window: Window | None
    frames: Float[Array, "ny lag 5"]  # of the states in the window, NaN for what is not yet known


class LearnedFilter(eqx.Module):
    prior: Shown  # what to show until a column has units
    stated: Float[Array, " ny"]  # the variance of the Gauss-Markov errors

    @classmethod
    def of(cls, model: Any, dtype: Any) -> "LearnedFilter":
        if isinstance(model, int):
            states, sensors = (jnp.full((n, n), jnp.nan, dtype) for n in (2 * model, model))
            prior = Shown(states[0], states, states, sensors, sensors[0, 0])
            return cls(prior, jnp.zeros(model, dtype))
        Q, R, ny = model.Q.nominal, model.R.noise.nominal, model._sensors
        stated = sum(jnp.broadcast_to(jnp.asarray(e.std), ny) ** 2 for e in model.lasting)
        live = cls(Shown(model.m0, model.P0, Q, R, jnp.ones(())), jnp.asarray(stated))
        return jax.tree.map(lambda leaf: leaf.astype(dtype), live)

    @property
    def sizes(self) -> tuple[int, int]:
        return 2 * self.stated.shape[-1], self.stated.shape[-1]

    @property
    def count(self) -> int:
        return 0

    def covers(self, count: Array, inputs: Sides) -> bool:
        if inputs.A is not None or inputs.C is not None:
            raise ValueError("A_inputs and C_inputs are for a model that was built with some.")
        return True

    def blank(self, lag: int) -> LearnedMemory:
        zeros, dtype = jnp.zeros_like(self.stated), self.stated.dtype
        memory, window = jax.vmap(lambda _: Memory.empty(dtype))(zeros), None
        if lag:
            step = jax.eval_shape(self._advance, memory, zeros, zeros[0])[1]
            step = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), step)
            window = jax.vmap(Window.empty, (None, 0, 0))(lag, step, memory.moments)
        return LearnedMemory(memory, window, jnp.full((len(zeros), lag, 5), jnp.nan, dtype))

    def _advance(self, memory: Memory, y: Array, dt: Array) -> Any:
        tracks = 1 - jnp.eye(len(y), dtype=y.dtype)
        return trained(Cell, y.dtype)(memory, y, jnp.full_like(y, dt), tracks)

    def step(
        self, carried: LearnedMemory, count: Array, y: Array, dt: Array, inputs: Sides
    ) -> tuple[LearnedMemory, Shown, Bool[Array, ""]]:
        memory, steps, reading = self._advance(carried.memory, y, dt)
        (m, P), window = memory.moments, carried.window
        if window is not None:
            window = jax.vmap(Window.add)(window, steps, carried.memory.moments)
            m, P = jax.vmap(Window.oldest)(window)
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves((memory, m, P))))

        (origin, length, period), counts = memory.recent.units, memory.recent.counts
        frame = jnp.hstack([jnp.stack([origin, length, period], axis=1), jnp.exp(reading.slow)])
        known = counts[:, [0, 1, 2, 1, 1]] > 0
        # A state from before a unit was known counts in the first that is.
        frames = jnp.hstack([carried.frames, jnp.where(known, frame, jnp.nan)[:, None]])
        frames = jnp.where(jnp.isnan(frames), frames[:, -1:], frames)
        then = jnp.where(known, frames[:, 0], 0)

        units = jnp.stack([then[:, 1], then[:, 1] / or_one(then[:, 2])], axis=1)
        mean = (m * units).at[:, 0].add(then[:, 0])
        P = (P + jax.vmap(jnp.diag)(then[:, 3:])) * outer(units, units)
        mean, cov = side_by_side(mean, P.at[:, 0, 0].add(self.stated))
        Q = jnp.exp(reading.Q) * (length / or_one(period) ** 1.5) ** 2
        R = jnp.exp(reading.R) * length**2
        weight = weight_of(reading.outlier, ~jnp.isnan(y) & known[:, 1])
        shown = Shown(mean, cov, jnp.diag(Q.repeat(2)), jnp.diag(R), weight)
        return LearnedMemory(memory, window, frames[:, 1:]), self._or_prior(shown, known), finite

    def _or_prior(self, shown: Shown, known: Bool[Array, "ny 5"]) -> Shown:
        """A column has no origin before its first value, nor a variance before it changes."""
        mean = jnp.where(known[:, 0].repeat(2), shown.mean, self.prior.mean)

        def filled(cov: Array, prior: Array) -> Array:
            unknown = ~known[:, 1].repeat(len(cov) // len(known))
            return cov + jnp.diag(jnp.where(unknown, diagonal(prior), 0))

        cov, Q, R = map(filled, shown[1:4], self.prior[1:4])
        return Shown(mean, cov, Q, R, shown.weights)
