"""The live filter's clock: it turns the time of each row into the time step since the last one.

A time is held as the sum of two numbers, a coarse one and the remainder. One float32 would round
away the steps of a time as large as epoch seconds.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Real

from .._core import Model, Posterior, checks
from .._core.model.clock import typical_step

SplitTime = Float[Array, " 2"]
"""A time, as the sum of its two entries."""


class Timing(eqx.Module):
    """What a filter knows of time.

    Attributes:
        start: The time of the history's last row, or else zero.
        period: The typical time step, which a row with no time is given. It is NaN for a traced
            model that was edited, whose motion over other steps is unknown.
        takes_time: Whether a row may come with a time.
        needs_time: Whether it must, as the model was built with times.
    """

    start: SplitTime
    period: Float[Array, ""]
    takes_time: bool = eqx.field(static=True)
    needs_time: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model | None, history: Posterior | None, dtype: DTypeLike) -> "Timing":
        """Return the timing of a model, or for None that of the filter with no parameter."""
        start = jnp.zeros(2, dtype)
        if model is None or not model._knows_time:
            return cls(start, jnp.ones((), dtype), takes_time=model is None, needs_time=False)

        is_unedited = model._same_motion()
        checks.enforce([is_unedited])
        period = typical_step(jnp.atleast_1d(model._time_steps(dtype)))
        clock = model.clock
        if clock is not None and history is not None:
            last_row = jnp.sum(~jnp.isnan(clock.parts[0])) - 1  # any padding has NaN for its times
            coarse, fine, finest = clock.parts[:, last_row]
            start = jnp.stack([coarse, fine + finest]).astype(dtype)
        period = jnp.where(is_unedited.holds, period, jnp.nan)
        return cls(start, period, takes_time=True, needs_time=clock is not None)

    def advance(
        self, last: SplitTime, time: Array | np.ndarray | None, is_first: Bool[Array, ""]
    ) -> tuple[SplitTime, Float[Array, ""]]:
        """Return the time to remember, and the time step to this row.

        The step is zero for the first row, and NaN if it cannot be trusted.

        Args:
            last: The time that the last row returned.
            time: That of this row: a `SplitTime`, one number, or None. Without it, the remembered
                time counts the rows.
            is_first: Whether no row came before.
        """
        if time is None:
            if self.needs_time:
                raise ValueError("This model was built with times, so each step needs time=.")
            row_number = last.at[0].add(jnp.where(is_first, 0, 1))
            return row_number, jnp.where(is_first, 0, self.period)
        if not self.takes_time:
            raise ValueError(
                "Only ready and continuous models know of time, and a structural one counts steps. "
                "Leave out time=, and pass a function its A_inputs=."
            )
        time = jnp.asarray(time)
        if time.shape != (2,):
            time = self._split(time, last.dtype)
        time = time.astype(last.dtype)
        # The products with zero pass on a NaN in the time or in the period.
        dt = jnp.where(is_first, 0 * time[0], jnp.sum(time - last)) + 0 * self.period
        return time, dt

    def _split(self, time: Real[Array, "..."], dtype: DTypeLike) -> SplitTime:
        """Return one number as a `SplitTime`, or NaN if its rounding has lost the time steps."""
        as_float = time.reshape(()) * 1.0
        resolution = jnp.abs(as_float) * jnp.finfo(as_float.dtype).eps
        is_whole_number = time.dtype.kind != "f"
        is_precise = (resolution < self.period) | is_whole_number
        coarse = as_float.astype(dtype)
        remainder = time.reshape(()) - coarse.astype(time.dtype)
        return jnp.where(is_precise, jnp.stack([coarse, remainder]), jnp.nan)
