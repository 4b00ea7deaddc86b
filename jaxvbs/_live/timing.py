"""The live filter's clock."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Model, Posterior, checks
from .._core.model.clock import typical_step


class Timing(eqx.Module):
    """A time is the sum of two numbers, which float32 cannot round away."""

    start: Float[Array, " 2"]
    period: Float[Array, ""]  # the typical time step
    takes_time: bool = eqx.field(static=True)
    needs_time: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model | None, history: Posterior | None, dtype: Any) -> "Timing":
        start, period = jnp.zeros(2, dtype), jnp.ones((), dtype)
        if model is None or not model._knows_time:
            return cls(start, period, model is None, False)
        checks.enforce([unedited := model._same_motion()])
        period = typical_step(jnp.atleast_1d(model._time_steps(dtype)))
        if (clock := model.clock) is not None and history is not None:
            coarse, fine, finest = clock.parts[:, jnp.sum(~jnp.isnan(clock.parts[0])) - 1]
            start = jnp.stack([coarse, fine + finest]).astype(dtype)
        return cls(start, jnp.where(unedited.holds, period, jnp.nan), True, clock is not None)

    def advance(self, last: Array, time: Array | None, first: Array) -> tuple[Array, Array]:
        """The time, and the step to it, which is NaN if it is unsound."""
        if time is None:
            if self.needs_time:
                raise ValueError("This model was built with times, so each step needs time=.")
            return last.at[0].add(jnp.where(first, 0, 1)), jnp.where(first, 0, self.period)
        if not self.takes_time:
            raise ValueError(
                "Only ready and continuous models know of time. Pass a function its A_inputs=."
            )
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
