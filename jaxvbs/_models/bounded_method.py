"""The method of the ready linear models: the paper's sweeps, within bounds on the noise.

Alone, the sweeps have fixed points in which the signal is called noise, and others in which a burst
of outliers is called motion. So the learned update runs first, and bounds the diagonals of the
default Q and R at each step:

    Q_k ≥ Q_FLOOR q_k
    R_FLOOR e_k ≤ R_k ≤ R_CEILING e_k

e_k is the variance of the whole error that the learned update finds in a measurement. q_k is the
intensity under which the model smooths over the same span as the learned update does. The three
factors were chosen on the series of docs/accuracy.md.
"""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core import Method, TimeLoop
from .._core.smoother.problem import Problem
from .._core.smoother.state import Pair
from .bounds import Bounded, Floored, Weighted, for_bounds
from .learned import equivalents
from .learned.sweeps import DISCOUNTS, Findings, findings_of

if TYPE_CHECKING:
    from .kinematic import KinematicModel

Q_FLOOR = 0.5
"""The least Q, over the learned update's. It lets the path follow a level shift."""

R_FLOOR = 0.3
"""The least R, over the learned update's. It keeps outliers from being taken for motion."""

R_CEILING = 2.0
"""The greatest R, over the learned update's. It keeps the signal from being taken for noise."""


class BoundedMethod(Method):
    """Adds a `KinematicModel`'s bounds, stated accuracies and smoothness to the paper's method."""

    def as_stated(self, model: "KinematicModel") -> "KinematicModel":
        """Return the model without its bounds, as those are taken from y."""
        return model._with(guarded=(False, False)) if any(model._bounded) else model

    def bind(self, model: "KinematicModel", y: Float[Array, "T ny"], loop: TimeLoop) -> Problem:
        """Return the paper's problem, with the smoothness as a factor on the Q of its last pass.

        For motion of order n, the span that is smoothed over goes as Q to the power -1 / 2n.
        """
        Q_factor = jnp.asarray(model.smoothness, y.dtype) ** (-2 * model.order)
        return super().bind(model, y, loop)._replace(Q_factor=Q_factor)

    def findings(
        self,
        model: "KinematicModel",
        y: Float[Array, "T ny"],
        loop: TimeLoop,
        discounts: tuple[ArrayLike, ArrayLike] = DISCOUNTS,
    ) -> Findings:
        """Return the noise that the learned update finds in y, under these discounts of Q and R."""
        accuracy = jnp.ones_like(y) if model.accuracy is None else model.accuracy
        dt = model._each_time_step(len(y), y.dtype)
        return findings_of(y, dt, accuracy, jnp.array(discounts, y.dtype), loop)

    def noises(self, model: "KinematicModel", y: Float[Array, "T ny"], loop: TimeLoop) -> Pair:
        """Return the model's Q and R, wrapped in the stated accuracy and in their bounds."""
        is_Q_bounded, is_R_bounded = model._bounded
        Q = model.Q
        R = for_bounds(model.R) if is_R_bounded else model.R
        if model.accuracy is not None:
            R = Weighted(R, model.accuracy)
        if not (is_Q_bounded or is_R_bounded):
            return Pair(Q, R)

        findings = self.findings(model, y, loop)
        is_missing = jnp.isnan(y)
        if is_Q_bounded:
            Q = Floored(Q, _floor_of_Q(model, findings, is_missing))
        if is_R_bounded:
            floor, ceiling = _bounds_of_R(model, findings)
            no_ceiling = jnp.finfo(y.dtype).max
            R = Bounded(
                R, jnp.where(is_missing, 0, floor), jnp.where(is_missing, no_ceiling, ceiling)
            )
        return Pair(Q, R)


def _floor_of_Q(
    model: "KinematicModel", findings: Findings, is_missing: Bool[Array, "T ny"]
) -> Float[Array, "T nx"]:
    """Return the least intensity of each entry of Q. It is zero for a column with no value."""
    intensities_of_column = functools.partial(equivalents.intensities, unit=model._unit)
    intensities = jax.vmap(intensities_of_column, in_axes=(0, None, 0), out_axes=1)(
        findings, model.order, model.damping
    )
    is_empty = is_missing.all(axis=0, keepdims=True)
    floor = jnp.where(is_empty, 0, Q_FLOOR * intensities)
    return floor.repeat(model.order, axis=1)


def _bounds_of_R(
    model: "KinematicModel", findings: Findings
) -> tuple[Float[Array, "T ny"], Float[Array, "T ny"]]:
    """Return the least and the greatest variance of each measurement."""
    whole_error = jax.vmap(equivalents.variances, out_axes=1)(findings)
    # A Gauss-Markov error in the model may account for any part of the whole error.
    floor = jnp.zeros_like(whole_error) if model.lasting else R_FLOOR * whole_error
    # Data that show no noise would not be smoothed, whatever smoothness was asked for. So above a
    # smoothness of 1, part of their roughness counts as noise.
    for_smoothness = R_FLOOR * findings.roughness[None] ** 2 * (1 - model.smoothness**-2)
    ceiling = R_CEILING * whole_error
    return jnp.maximum(floor, for_smoothness), jnp.maximum(ceiling, for_smoothness)
