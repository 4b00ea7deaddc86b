"""Drawing states and measurements from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _checks as checks
from .._algebra import dot, semidefinite_root, symmetrize
from .._kalman.system import Steps
from .._noise.known import Known
from .._noise.student_t import StudentT
from .._smoother.measurements import working_dtype
from .._smoother.model import Model
from .._smoother.smooth import accept
from .._smoother.sweep import bind


def simulate(
    model: Model, steps: int, key: PRNGKeyArray
) -> tuple[Float[Array, "T nx"], Float[Array, "T ny"]]:
    """Draw the states x and the measurements y of one run.

    Q and R must be known: arrays, `Known`, or `StudentT` around one with a given dof.
    """
    return draw(steps, model, noise_roots(model, steps), key)


def known_covariances(model: Model) -> tuple[Array, Array]:
    """Q and R of a model that can be simulated; with heavy tails, their scale matrices."""

    def known(name: str, noise: Any) -> Array:
        if isinstance(noise, StudentT) and noise.dof is not None:
            noise = noise.noise
        if not isinstance(noise, Known):
            raise TypeError(
                f"{name} must be known to simulate from it. Give an array, or "
                "StudentT(array, dof=…) for heavy tails."
            )
        return noise.cov

    return known("Q", model.Q), known("R", model.R)


def noise_roots(model: Model, steps: int) -> tuple[Array, ...]:
    """Check the model, and factor P0, Q and R once for all runs."""
    y = np.zeros((checks.positive_integer("steps", steps), model.C.shape[-2]), int)
    dtype = working_dtype(accept(model, y), model)
    return tuple(_root(cov.astype(dtype)) for cov in (model.P0, *known_covariances(model)))


@jax.jit
def _root(cov: Array) -> Array:
    return semidefinite_root(symmetrize(cov))


@functools.partial(jax.jit, static_argnums=0)
def draw(
    steps: int, model: Model, roots: tuple[Array, ...], key: PRNGKeyArray
) -> tuple[Array, Array]:
    dtype = roots[0].dtype
    # Bound to zeros, the system's y is minus the offset d.
    system = bind(model, jnp.zeros((steps, model.C.shape[-2]), dtype)).system

    def noise(root: Array, count: int, dof: Array | None, key: PRNGKeyArray) -> Array:
        normal_key, tail_key = jax.random.split(key)
        z = jax.random.normal(normal_key, (count, root.shape[-1]), dtype)
        w = (jnp.array(root, ndmin=3) * z[:, None, :]).sum(axis=-1)
        if dof is None:
            return w
        dof = dof.astype(dtype)
        return w * jnp.sqrt(dof / jax.random.chisquare(tail_key, dof, (count, 1), dtype))

    dofs = None, getattr(model.Q, "dof", None), getattr(model.R, "dof", None)
    start, w, v = map(noise, roots, (1, steps - 1, steps), dofs, jax.random.split(key, 3))

    def advance(x: Array, step: Steps, noises: tuple[Array, Array]) -> tuple[Array, tuple]:
        w, v = noises
        return step.propagate(x) + step.into_state(w), (x, dot(step.C, x) - step.y + v)

    return system.scan(advance, system.m0 + start[0], (jnp.pad(w, ((0, 1), (0, 0))), v))[1]
