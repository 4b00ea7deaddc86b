"""The filter with no parameter: the causal form of the learned update, in the user's units.

Each column has a position x and a velocity v, and a trained recurrent cell sets the noise of each
step (`_models/learned/causal.py`). The cell has no units. It counts x from the column's latest
measurement, in a running measure of the column's roughness, and time in a running period.

A state's *frame* is what turns it back into the user's units: that origin, length and period, and
the variances s_x and s_v of slow errors, which the filter cannot tell from the signal. Then

    position = origin + length x,     its variance = length² (P_xx + s_x),
    velocity = (length / period) v,   its variance = (length / period)² (P_vv + s_v).

The frame changes with every row. So with a lag, that of each state in the window is kept.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._core import Drifting, Model, StudentT
from .._core.algebra import diagonal, outer, side_by_side
from .._core.kalman.filter import Moments
from .._core.kalman.nonlinear import Sides
from .._core.kalman.system import Steps
from .._models.learned.causal import Cell, Memory, Reading
from .._models.learned.layers import row_weights
from .._models.learned.recent import or_one
from .._models.learned.weights import trained
from .estimate import EstimateParts
from .window import Window

# The places of a frame's entries.
ORIGIN = 0
LENGTH = 1
PERIOD = 2
SLOW_VARIANCES = slice(3, 5)  # s_x and s_v
FRAME_SIZE = 5


class LearnedMemory(NamedTuple):
    """What a `LearnedFilter` carries from row to row. It is part of the stored state.

    Each field has a leading axis of columns.

    Attributes:
        memory: That of the cell.
        window: The last steps, if there is a lag.
        frames: Of the last `lag` states, oldest first. An entry that is not yet known is NaN.
    """

    memory: Memory
    window: Window | None
    frames: Float[Array, "ny lag 5"]


class LearnedFilter(eqx.Module):
    """The live filter's method with no parameter. It has the interface of `ModelFilter`.

    Attributes:
        prior: What to return for a column until it has units.
        error_variances: Those of the Gauss-Markov errors that a model states, summed for each
            column. They add to the variance of its position.
    """

    prior: EstimateParts
    error_variances: Float[Array, " ny"]
    first_row: ClassVar[int] = 0  # it never goes on from a history

    @classmethod
    def for_columns(cls, ny: int, dtype: DTypeLike) -> "LearnedFilter":
        """Return the method for so many columns. Their prior is NaN, as it is unknown."""
        for_states = jnp.full((2 * ny, 2 * ny), jnp.nan, dtype)
        for_sensors = jnp.full((ny, ny), jnp.nan, dtype)
        prior = EstimateParts(
            mean=for_states[0],
            cov=for_states,
            Q=for_states,
            R=for_sensors,
            weights=for_sensors[0, 0],
        )
        return cls(prior, jnp.zeros(ny, dtype))

    @classmethod
    def of(cls, model: Model, dtype: DTypeLike) -> "LearnedFilter":
        """Return the method for the model of `auto`, which gives it its prior."""
        # With other noise models, that model would follow the paper.
        assert isinstance(model.Q, Drifting)
        assert isinstance(model.R, StudentT)
        assert isinstance(model.R.noise, Drifting)
        ny = model._sensors
        variances = sum(
            jnp.broadcast_to(jnp.asarray(error.std), ny) ** 2 for error in model.lasting
        )
        prior = EstimateParts(
            model.m0, model.P0, model.Q.nominal, model.R.noise.nominal, weights=jnp.ones(())
        )
        return jax.tree.map(lambda leaf: leaf.astype(dtype), cls(prior, jnp.asarray(variances)))

    @property
    def state_count(self) -> int:
        return 2 * self.sensor_count

    @property
    def sensor_count(self) -> int:
        return self.error_variances.shape[-1]

    def initial_memory(self, lag: int) -> LearnedMemory:
        dtype = self.error_variances.dtype
        zeros = jnp.zeros_like(self.error_variances)
        cell_memory = jax.vmap(lambda _: Memory.empty(dtype))(zeros)
        window = None
        if lag:
            # The window takes its shapes from a step that is only traced.
            _, shapes, _ = jax.eval_shape(self._run_cell, cell_memory, zeros, zeros[0])
            steps = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
            window = jax.vmap(Window.empty, (None, 0, 0))(lag, steps, cell_memory.moments)
        frames = jnp.full((len(zeros), lag, FRAME_SIZE), jnp.nan, dtype)
        return LearnedMemory(cell_memory, window, frames)

    def covers(self, row: Int[Array, ""], inputs: Sides) -> bool:
        """It covers every row, as nothing in it has a time axis. But it refuses inputs."""
        if inputs.A is not None or inputs.C is not None:
            raise ValueError("A_inputs and C_inputs are for a model that was built with some.")
        return True

    def step(
        self,
        memory: LearnedMemory,
        row: Int[Array, ""],
        y: Float[Array, " ny"],
        dt: Float[Array, ""],
        inputs: Sides,
    ) -> tuple[LearnedMemory, EstimateParts, Bool[Array, ""]]:
        """Return the next memory, the estimate, and whether the filter's numbers are all finite."""
        cell_memory, steps, reading = self._run_cell(memory.memory, y, dt)
        moments = cell_memory.moments
        window = memory.window
        if window is not None:
            window = jax.vmap(Window.add)(window, steps, memory.memory.moments)
            moments = jax.vmap(Window.smoothed_oldest)(window)
        is_finite = jnp.isfinite(
            sum(leaf.sum() for leaf in jax.tree.leaves((cell_memory, moments)))
        )

        newest_frame, is_known = _newest_frame(cell_memory, reading)
        frames = jnp.hstack([memory.frames, jnp.where(is_known, newest_frame, jnp.nan)[:, None]])
        # A state from before a unit was known counts in the first value that this unit takes.
        frames = jnp.where(jnp.isnan(frames), frames[:, -1:], frames)
        oldest_frame = jnp.where(is_known, frames[:, 0], 0)
        mean, cov = self._in_users_units(moments, oldest_frame)

        # The noise is that of the newest row, whatever the lag. Q is the intensity of a white
        # acceleration, whose unit is length² / period³.
        _, length, period = cell_memory.recent.units
        Q = jnp.exp(reading.Q) * (length / or_one(period) ** 1.5) ** 2
        R = jnp.exp(reading.R) * length**2
        weight = row_weights(reading.outlier, ~jnp.isnan(y) & is_known[:, LENGTH])
        parts = EstimateParts(mean, cov, jnp.diag(Q.repeat(2)), jnp.diag(R), weight)

        next_memory = LearnedMemory(cell_memory, window, frames[:, 1:])
        return next_memory, self._with_prior_where_unknown(parts, is_known), is_finite

    def _run_cell(
        self, cell_memory: Memory, y: Float[Array, " ny"], dt: Float[Array, ""]
    ) -> tuple[Memory, Steps, Reading]:
        """Run the trained cell on one row. Each column has all the others as its peers."""
        peers = 1 - jnp.eye(len(y), dtype=y.dtype)
        return trained(Cell, y.dtype)(cell_memory, y, jnp.full_like(y, dt), peers)

    def _in_users_units(self, moments: Moments, frame: Float[Array, "ny 5"]) -> Moments:
        """Return the joint moments of all the columns, from those of each in the cell's units."""
        m, P = moments
        units = jnp.stack([frame[:, LENGTH], frame[:, LENGTH] / or_one(frame[:, PERIOD])], axis=1)
        means = (m * units).at[:, 0].add(frame[:, ORIGIN])
        covs = (P + jax.vmap(jnp.diag)(frame[:, SLOW_VARIANCES])) * outer(units, units)
        return side_by_side(means, covs.at[:, 0, 0].add(self.error_variances))

    def _with_prior_where_unknown(
        self, parts: EstimateParts, is_known: Bool[Array, "ny 5"]
    ) -> EstimateParts:
        """A column has no mean before its first value, and no variance before its first change."""
        mean = jnp.where(is_known[:, ORIGIN].repeat(2), parts.mean, self.prior.mean)

        def with_prior_variances(cov: Array, prior: Array) -> Array:
            entries_per_column = len(cov) // len(is_known)
            has_no_length = ~is_known[:, LENGTH].repeat(entries_per_column)
            return cov + jnp.diag(jnp.where(has_no_length, diagonal(prior), 0))

        return parts._replace(
            mean=mean,
            cov=with_prior_variances(parts.cov, self.prior.cov),
            Q=with_prior_variances(parts.Q, self.prior.Q),
            R=with_prior_variances(parts.R, self.prior.R),
        )


def _newest_frame(
    cell_memory: Memory, reading: Reading
) -> tuple[Float[Array, "ny 5"], Bool[Array, "ny 5"]]:
    """Return the frame of the state that was just filtered, and which of its entries are known."""
    units = jnp.stack(list(cell_memory.recent.units), axis=1)
    frame = jnp.hstack([units, jnp.exp(reading.slow)])
    # The cell counts the measurements, their changes and the time steps, from which the three units
    # come in turn. The slow variances are known once the length is.
    is_known = cell_memory.recent.counts[:, [ORIGIN, LENGTH, PERIOD, LENGTH, LENGTH]] > 0
    return frame, is_known
