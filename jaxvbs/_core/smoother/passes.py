"""The passes over time after the last sweep: all traced at once, or each only if it is used."""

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
from ..tracing.lazy import lazily
from .diagnostics import missed_sensors
from .information import fisher_matrix
from .problem import Pair, Problem


class Passes:
    """For a call that returns its whole result."""

    def innovations(self, problem: Problem, system: System) -> Innovation | None:
        """One filter serves the evidence, the information and, if it can, the likelihood."""
        shared = problem.iterates and not (system.diffuse or has_many_sensors(system))
        return kalman_filter(system) if shared else None

    def evidence(self, problem: Problem, system: System, innovations: Innovation | None) -> Pair:
        return problem.evidence(system, innovations)

    def fisher_matrix(self, system: System, members: Pair, innovations: Innovation | None) -> Array:
        return fisher_matrix(system, members, innovations)

    def states(self, system: System) -> Moments:
        return determined_states(system)

    def likelihood(self, system: System, innovations: Innovation | None) -> tuple[Array, Array]:
        return likelihood(system, innovations)

    def missed_sensors(self, problem: Problem, errors: Float[Array, "T ny"]) -> Bool[Array, " ny"]:
        return missed_sensors(problem.y, errors, problem.system.loop, is_driven=problem.is_driven)


class LazyPasses(Passes):
    """For a derivative, whose loss reads a small part of the result."""

    def innovations(self, problem: Problem, system: System) -> None:
        return None

    def evidence(self, problem: Problem, system: System, innovations: Innovation | None) -> Pair:
        steps, dtype = system.steps, system.m0.dtype

        def like(cov: Array) -> tuple[jax.ShapeDtypeStruct, ...]:
            shapes = cov.shape[-1:], cov.shape[-2:]
            return tuple(jax.ShapeDtypeStruct((len(steps.y), *x), dtype) for x in shapes)

        disturbances = functools.partial(Problem.disturbances, even=problem.counts_steps_evenly)
        return problem.evidence_from(
            lazily(disturbances, Pair(like(steps.Q), like(steps.R)), system)
        )

    def fisher_matrix(self, system: System, members: Pair, innovations: Innovation | None) -> Array:
        like = jax.ShapeDtypeStruct((len(members.Q),) * 2, system.m0.dtype)
        return lazily(lambda system: fisher_matrix(system, members), like, system)

    def states(self, system: System) -> Moments:
        return gradients.smooth_states(system.without_gain())

    def likelihood(self, system: System, innovations: Innovation | None) -> tuple[Array, Array]:
        residuals = lazily(lambda system: likelihood(system)[1], system.steps.y, system)
        return gradients.log_likelihood(system.without_gain()), residuals

    def missed_sensors(self, problem: Problem, errors: Float[Array, "T ny"]) -> Bool[Array, " ny"]:
        missed = functools.partial(
            missed_sensors, loop=problem.system.loop, is_driven=problem.is_driven
        )
        return lazily(missed, jax.ShapeDtypeStruct(errors.shape[1:], jnp.bool), problem.y, errors)


def passes_for(problem: Problem) -> Passes:
    return LazyPasses() if problem.is_lazy else Passes()
