"""The passes over time that `conclusion.py` runs after the last sweep, in two forms.

`Passes` traces them all at once. `LazyPasses` gives the same results, but traces each only if it
is used, and has the gradients of the states and the likelihood in closed form.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..kalman import gradients
from ..kalman.collapse import has_many_sensors
from ..kalman.filter import Innovation, Moments, kalman_filter
from ..kalman.likelihood import likelihood
from ..kalman.states import determined_states
from ..kalman.system import System
from ..noise.smoothed_noise import SmoothedNoise
from ..tracing.lazy import lazily
from .diagnostics import missed_sensors
from .information import Members, fisher_matrix
from .problem import Problem, disturbances_of
from .state import Pair


class Passes:
    """The passes of a call that returns its whole result."""

    def innovations(self, problem: Problem, system: System) -> Innovation | None:
        """Return the filter's innovations if several passes can share them, or else None.

        They serve the smoothed noises, the Fisher matrix and, where it can use them, the
        likelihood. After a diffuse start, or for many sensors, each pass runs a filter of its own.
        """
        is_shared = problem.iterates and not (system.diffuse or has_many_sensors(system))
        return kalman_filter(system) if is_shared else None

    def smoothed_noises(
        self, problem: Problem, system: System, innovations: Innovation | None
    ) -> Pair[SmoothedNoise]:
        return problem.smoothed_noises(system, innovations)

    def fisher_matrix(
        self, system: System, members: Members, innovations: Innovation | None
    ) -> Float[Array, "sizes sizes"]:
        return fisher_matrix(system, members, innovations)

    def states(self, system: System) -> Moments:
        return determined_states(system)

    def likelihood(
        self, system: System, innovations: Innovation | None
    ) -> tuple[Float[Array, ""], Float[Array, "T ny"]]:
        """Return the log-likelihood, and the standardised one-step prediction errors."""
        return likelihood(system, innovations)

    def missed_sensors(self, problem: Problem, errors: Float[Array, "T ny"]) -> Bool[Array, " ny"]:
        return missed_sensors(problem.y, errors, problem.system.loop, is_driven=problem.is_driven)


class LazyPasses(Passes):
    """The passes under a derivative, whose loss reads a small part of the result.

    `lazily` does not trace its function here, so each method states the shapes of the result.
    """

    def innovations(self, problem: Problem, system: System) -> None:
        return None

    def smoothed_noises(
        self, problem: Problem, system: System, innovations: Innovation | None
    ) -> Pair[SmoothedNoise]:
        steps = len(system.steps.y)

        def shapes_of_r_and_N(d: int) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
            r = jax.ShapeDtypeStruct((steps, d), system.m0.dtype)
            N = jax.ShapeDtypeStruct((steps, d, d), system.m0.dtype)
            return r, N

        shapes = Pair(
            shapes_of_r_and_N(system.steps.Q.shape[-1]), shapes_of_r_and_N(system.steps.R.shape[-1])
        )
        smooth = functools.partial(disturbances_of, even=problem.counts_steps_evenly)
        return problem.as_smoothed_noises(lazily(smooth, shapes, system))

    def fisher_matrix(
        self, system: System, members: Members, innovations: Innovation | None
    ) -> Float[Array, "sizes sizes"]:
        sizes = len(members.Q)
        shape = jax.ShapeDtypeStruct((sizes, sizes), system.m0.dtype)
        return lazily(lambda system: fisher_matrix(system, members), shape, system)

    def states(self, system: System) -> Moments:
        return gradients.smooth_states(system.without_gain())

    def likelihood(
        self, system: System, innovations: Innovation | None
    ) -> tuple[Float[Array, ""], Float[Array, "T ny"]]:
        residuals = lazily(lambda system: likelihood(system)[1], system.steps.y, system)
        return gradients.log_likelihood(system.without_gain()), residuals

    def missed_sensors(self, problem: Problem, errors: Float[Array, "T ny"]) -> Bool[Array, " ny"]:
        test = functools.partial(
            missed_sensors, loop=problem.system.loop, is_driven=problem.is_driven
        )
        shape = jax.ShapeDtypeStruct(errors.shape[1:], jnp.bool)
        return lazily(test, shape, problem.y, errors)


def passes_for(problem: Problem) -> Passes:
    return LazyPasses() if problem.is_lazy else Passes()
