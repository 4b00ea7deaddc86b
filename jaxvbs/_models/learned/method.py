"""The learned update, in the place of the paper's iteration. Its model is that of `auto`."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._core import Grid, Inputs, Posterior, States, cast, checks
from ..._core.algebra import side_by_side
from ..._core.smoother.predictive import Forecast, Outlook, Predictive, Share
from ..bounded_method import BoundedMethod
from .posterior import Columns, conclude
from .sweeps import Findings


class LearnedUpdate(BoundedMethod):
    follows_paper = False

    def rules(self, model: Any) -> list[checks.Rule]:
        return [*super().rules(model), model._unedited()]

    def learn(self, inputs: Inputs) -> Findings:
        model: Any = cast(inputs.model, inputs.y.dtype)
        return self.findings(model, inputs.y, inputs.settings.loop, model._discounts)

    def conclude(self, inputs: Inputs, learned: Findings, last: Any) -> Posterior:
        return conclude(inputs.model, ~jnp.isnan(inputs.y), learned, inputs.settings.loop, last)

    def forecast(
        self, model: Any, posterior: Posterior, future: dict, dt: Array, steps: int
    ) -> Forecast:
        rows, index = len(posterior.mean), jnp.arange(len(posterior.mean) + steps)
        known = model._each_time_step(rows, dt.dtype)
        dt = jnp.append(known, jnp.broadcast_to(dt, steps))
        found = _states(model, posterior, Grid(jnp.minimum(index, rows - 1), index < rows, dt))
        means, covs, variances = (leaf[:, rows:] for leaf in found)
        measured = (means[..., 0] + means[..., 2:].sum(axis=-1)).T
        cov, zeros = jax.vmap(jnp.diag)(variances.T), jnp.zeros_like(measured)
        sensor = Share.of(*Outlook.of(posterior.R, jnp.cumsum(dt[rows - 1 :])))
        y = Predictive(measured, Share.of(cov, zeros, zeros), sensor)
        return Forecast(*side_by_side(means[..., :2], covs[..., :2, :2]), y)

    def states_at(self, model: Any, y: Any, posterior: Posterior, grid: Grid) -> States:
        means, covs, _ = _states(model, posterior, grid)
        return States(*side_by_side(means[..., :2], covs[..., :2, :2]))

    def moments(self, model: Any, y: Array, posterior: Posterior) -> NoReturn:
        raise TypeError(
            "auto has states of its own, which its model does not state. Use a model such as "
            "constant_velocity, or Filter for the filtered states."
        )

    def deviations(self, model: Any, posterior: Posterior, keys: PRNGKeyArray) -> Array:
        dt, split = (
            model._time_steps(posterior.mean.dtype),
            jax.vmap(jax.random.split, (0, None), 1),
        )
        columns = Columns.of(model, posterior._findings, posterior.observed, dt)
        paths = jax.vmap(Columns.deviations, 0, 2)(columns, split(keys, model._sensors))
        return paths.reshape(*paths.shape[:2], -1)


def _states(model: Any, posterior: Posterior, grid: Grid) -> tuple[Array, Array, Array]:
    observed = posterior.observed[grid.latest] & grid.is_row[:, None]
    columns = Columns.of(model, posterior._findings.at(grid.latest), observed, grid.dt)
    return jax.vmap(Columns.states)(columns)
