"""The `Method` of the model of `auto`: the learned update, in the place of the paper's iteration.

`smooth` calls `learn` and then `conclude`. The posterior keeps the findings, and every later query
on it runs the last pass again from those, with any new times as rows that have no measurement.
"""

import typing
from typing import TYPE_CHECKING, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core import Grid, Inputs, Posterior, States, cast, checks
from ..._core.smoother.conclusion import Row
from ..._core.smoother.predictive import Forecast, Outlook, Predictive, Share
from ..bounded_method import BoundedMethod
from .posterior import ColumnSmoother, conclude, positions_and_velocities
from .sweeps import Findings

if TYPE_CHECKING:
    from ..auto import AutoModel


class LearnedUpdate(BoundedMethod):
    """Finds an `AutoModel`'s noise by the trained network, and answers queries on the result."""

    follows_paper = False

    def rules(self, model: "AutoModel") -> list[checks.Rule]:
        """Return the model's rules, and one against edits that the update would ignore."""
        return [*super().rules(model), model._unedited()]

    def learn(self, inputs: Inputs) -> Findings:
        model = cast(_auto_model(inputs), inputs.y.dtype)
        return self.findings(model, inputs.y, inputs.settings.loop, model._discounts)

    def conclude(self, inputs: Inputs, learned: Findings, last: Row) -> Posterior:
        observed = ~jnp.isnan(inputs.y)
        return conclude(_auto_model(inputs), observed, learned, inputs.settings.loop, last)

    def forecast(
        self,
        model: "AutoModel",
        posterior: Posterior,
        future: dict[str, PyTree],
        dt: Float[Array, "*steps"],
        steps: int,
    ) -> Forecast:
        """Return the forecast, by smoothing over further rows that keep the last row's noise."""
        rows = len(posterior.mean)
        index = jnp.arange(rows + steps)
        past_dt = model._each_time_step(rows, dt.dtype)
        all_dt = jnp.append(past_dt, jnp.broadcast_to(dt, steps))
        grid = Grid(latest=jnp.minimum(index, rows - 1), is_row=index < rows, dt=all_dt)
        on_grid = _states_on_grid(model, posterior, grid)
        means, covs, measured_variances = (array[:, rows:] for array in on_grid)

        # y is x plus the Gauss-Markov errors, which are Gaussian, plus the sensor's noise.
        y_mean = (means[..., 0] + means[..., 2:].sum(axis=-1)).T
        measured_cov = jax.vmap(jnp.diag)(measured_variances.T)
        zeros = jnp.zeros_like(y_mean)
        elapsed = jnp.cumsum(all_dt[rows - 1 :])
        from_sensor = Share.of(*Outlook.of(posterior.R, elapsed))
        from_states = Share.of(measured_cov, zeros, zeros)
        y = Predictive(y_mean, from_states, from_sensor)
        return Forecast(*positions_and_velocities(means, covs), y)

    def states_at(
        self, model: "AutoModel", y: Float[Array, "T ny"], posterior: Posterior, grid: Grid
    ) -> States:
        means, covs, _ = _states_on_grid(model, posterior, grid)
        return States(*positions_and_velocities(means, covs))

    def moments(
        self, model: "AutoModel", y: Float[Array, "T ny"], posterior: Posterior
    ) -> NoReturn:
        raise TypeError(
            "auto has states of its own, which its model does not state. Use a model such as "
            "constant_velocity, or Filter for the filtered states."
        )

    def deviations(
        self, model: "AutoModel", posterior: Posterior, keys: PRNGKeyArray
    ) -> Float[Array, "samples T nx"]:
        dt = model._time_steps(posterior.mean.dtype)
        smoothers = ColumnSmoother.for_each_column(
            model, posterior._findings, posterior.observed, dt
        )
        split_each_key = jax.vmap(jax.random.split, in_axes=(0, None), out_axes=1)
        keys_by_column = split_each_key(keys, model._sensors)
        paths = jax.vmap(ColumnSmoother.deviations, out_axes=2)(smoothers, keys_by_column)
        samples, steps, _, _ = paths.shape  # The last two axes are the column, and x or v.
        return paths.reshape(samples, steps, -1)


def _auto_model(inputs: Inputs) -> "AutoModel":
    """Return the inputs' model. Only an `AutoModel` names this method."""
    return typing.cast("AutoModel", inputs.model)


def _states_on_grid(
    model: "AutoModel", posterior: Posterior, grid: Grid
) -> tuple[Float[Array, "ny T n"], Float[Array, "ny T n n"], Float[Array, "ny T"]]:
    """Return `ColumnSmoother.states` at the grid's times. A new time has its latest row's noise."""
    observed = posterior.observed[grid.latest] & grid.is_row[:, None]
    findings = posterior._findings.at(grid.latest)
    smoothers = ColumnSmoother.for_each_column(model, findings, observed, grid.dt)
    return jax.vmap(ColumnSmoother.states)(smoothers)
