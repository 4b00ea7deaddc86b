"""The method of the ready linear models: the paper's sweeps, within bounds on the noise."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Method, TimeLoop
from .._core.smoother.problem import Pair, Problem
from .bounds import Bounded, Floored, Weighted, for_bounds
from .learned import equivalents
from .learned.sweeps import DISCOUNTS, Findings, findings_of

if TYPE_CHECKING:
    from .kinematic import KinematicModel

Q_FLOOR, R_FLOOR, R_CEILING = 0.5, 0.3, 2.0
"""Factors on what the learned update finds at each step. Alone, the sweeps have fixed points in
which the signal is called noise, and others in which a burst of outliers is called motion. They
were chosen on the series of `docs/accuracy.md`."""


class BoundedMethod(Method):
    """Adds a `KinematicModel`'s bounds, stated accuracies and smoothness to the paper's method."""

    def as_stated(self, model: "KinematicModel") -> "KinematicModel":
        return model._with(guarded=(False, False)) if any(model._bounded) else model

    def bind(self, model: "KinematicModel", y: Float[Array, "T ny"], loop: TimeLoop) -> Problem:
        Q_factor = jnp.asarray(model.smoothness, y.dtype) ** (-2 * model.order)
        return super().bind(model, y, loop)._replace(Q_factor=Q_factor)

    def findings(
        self,
        model: "KinematicModel",
        y: Float[Array, "T ny"],
        loop: TimeLoop,
        discounts: Any = DISCOUNTS,
    ) -> Findings:
        """What the learned update makes of y."""
        accuracy = jnp.ones_like(y) if model.accuracy is None else model.accuracy
        dt = model._each_time_step(len(y), y.dtype)
        return findings_of(y, dt, accuracy, jnp.array(discounts, y.dtype), loop)

    def noises(self, model: "KinematicModel", y: Float[Array, "T ny"], loop: TimeLoop) -> Pair:
        Q, R = model.Q, model.R
        R = for_bounds(R) if model._bounded[1] else R
        if model.accuracy is not None:
            R = Weighted(R, model.accuracy)
        if not any(bounded := model._bounded):
            return Pair(Q, R)
        found, missing = self.findings(model, y, loop), jnp.isnan(y)
        if bounded[0]:
            of_column = functools.partial(equivalents.intensities, unit=model._unit)
            least = jax.vmap(of_column, (0, None, 0), 1)(found, model.order, model.damping)
            least = jnp.where(missing.all(axis=0, keepdims=True), 0, Q_FLOOR * least)
            Q = Floored(Q, least.repeat(model.order, axis=1))
        if bounded[1]:
            whole = jax.vmap(equivalents.variances, 0, 1)(found)
            # A Gauss-Markov error of the model's own may account for any part of it.
            floor = jnp.zeros_like(whole) if model.lasting else R_FLOOR * whole
            # Asked to smooth what shows no noise, the roughness has to stand in for it.
            asked = R_FLOOR * found.roughness[None] ** 2 * (1 - model.smoothness**-2)
            floor, ceiling = (jnp.maximum(bound, asked) for bound in (floor, R_CEILING * whole))
            widest = jnp.finfo(y.dtype).max
            R = Bounded(R, jnp.where(missing, 0, floor), jnp.where(missing, widest, ceiling))
        return Pair(Q, R)
