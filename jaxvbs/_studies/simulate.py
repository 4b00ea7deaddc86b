"""Drawing states and measurements from a model."""

import functools
from collections.abc import Callable
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import (
    Known,
    Model,
    NoiseModel,
    TimeLoop,
    Volatility,
    bind,
    cast,
    checks,
    working_dtype,
)
from .._core.algebra import dot, outer, row_sums, semidefinite_root, symmetrize
from .._core.kalman.diffusion import Diffusion
from .._core.kalman.linearise import Point
from .._core.kalman.nonlinear import Nonlinearity, Sides
from .._core.kalman.system import Steps, System
from .._core.noise.composite import elements, map_elements
from .._core.noise.volatility.model import is_volatile, with_intervals
from .._core.smoother.problem import in_steps, nonlinearity_of, with_last_transition
from .._core.time_blocks import Spans
from .._runtime.placement import Parallel, as_parallel, for_any_device, loop_for
from .._runtime.programs import jit
from .._runtime.smooth import accept

STREAMS = 3
"""Of random numbers: for the first state and the two noises. The sizes come from the next one."""


@overload
def simulate(
    model: Model,
    steps: int,
    key: PRNGKeyArray,
    *,
    parallel: Parallel = None,
    noise: Literal[False] = False,
) -> tuple[Array, Array]: ...
@overload
def simulate(
    model: Model, steps: int, key: PRNGKeyArray, *, parallel: Parallel = None, noise: Literal[True]
) -> tuple[Array, Array, Array, Array]: ...
def simulate(
    model: Model, steps: int, key: PRNGKeyArray, *, parallel: Parallel = None, noise: bool = False
) -> tuple[Array, ...]:
    """Draw the states x and the measurements y of one run.

    Q and R must be stated in full: arrays, `Known`, `Volatility` with both rates, or `StudentT`
    around one of those with a given dof. So must the size of a Gauss-Markov error. A `Volatility`
    starts at its nominal value, which is also its typical one. Diffuse states start from m0 and
    P0, like the others.

    Args:
        model: What to draw from.
        steps: The count of rows.
        key: A JAX random key.
        parallel: As in `smooth`. A function for A is always followed step by step.
        noise: Also return the covariances that were drawn; with heavy tails, the scale matrices.

    Returns:
        x of shape (T, nx) and y of shape (T, ny). With `noise`, also Q for each of the T - 1
        transitions and R for each of the T steps.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=1, Q=0.1, R=vbs.StudentT(1.0, dof=4))
        >>> x, y = vbs.simulate(model, 100, jax.random.key(0))
        >>> y.shape
        (100, 1)
    """
    inputs = model, noise_roots(model, steps), key
    return _draw_anywhere(steps, as_parallel(parallel), bool(noise), inputs)


@functools.partial(jit, static=3)
def _draw_anywhere(steps: int, parallel: bool | None, noise: bool, inputs: tuple) -> tuple:
    def results(inputs: tuple[Model, tuple[Array, ...], PRNGKeyArray]) -> tuple[Array, ...]:
        model, roots, key = inputs
        run = draw(steps, *inputs, loop := loop_for(parallel))
        if not noise:
            return run
        dtype = roots[0].dtype
        drawn = _with_drawn_sizes(model, steps, key, loop, dtype)
        system, _ = _known_system(drawn, jnp.zeros((steps, model._sensors), dtype))
        nw = model.Q.shape[-1]  # any Gauss-Markov errors come after these
        Q, R = (jnp.broadcast_to(x, (steps, *x.shape[-2:])) for x in system.steps[-2:])
        return *run, Q[:-1, :nw, :nw], R

    return for_any_device(results, inputs)


def _with_drawn_sizes(
    model: Model, steps: int, key: PRNGKeyArray, loop: TimeLoop, dtype: Any
) -> Model:
    """With one path of known covariances in the place of each `Volatility`."""
    if not is_volatile(noises := (model.Q, model.R)):
        return model
    noises = cast(noises, dtype)
    if model.clock is not None:
        noises = with_intervals(noises, model._time_steps(dtype))
    keys = iter(jax.random.split(jax.random.fold_in(key, STREAMS), len(elements(noises))))

    def drawn(count: int, noise: NoiseModel) -> NoiseModel:
        key = next(keys)
        return Known(noise._drawn(count, key, loop)) if isinstance(noise, Volatility) else noise

    Q = map_elements(functools.partial(drawn, steps - 1), noises[0])
    return model._with(Q=Q, R=map_elements(functools.partial(drawn, steps), noises[1]))


def _at_nominal_sizes(model: Model) -> Model:
    def nominal(noise: NoiseModel) -> NoiseModel:
        if not isinstance(noise, Volatility):
            return noise
        if noise.drift is None or noise.jumps is None:
            raise TypeError("To simulate from a Volatility, give it both drift= and jumps=.")
        return Known(noise._reference)

    return model._with(Q=map_elements(nominal, model.Q), R=map_elements(nominal, model.R))


def known_covariances(model: Model) -> tuple[Array, Array]:
    """Q and R of a model that can be simulated; with heavy tails, their scale matrices."""

    def known(name: str, noise: NoiseModel) -> Array:
        def refuse(_: int) -> Array:
            raise TypeError(
                f"{name} must be known to simulate from it. Give an array, "
                "Volatility(array, drift, jumps), or "
                "StudentT(array, dof=…) for heavy tails."
            )

        if not all(isinstance(part, Known) for part in elements(noise)):
            refuse(0)
        return noise.from_prior(refuse, 1).cov

    return known("Q", model.Q), known("R", model.R)


def noise_roots(model: Model, steps: int) -> tuple[Array, ...]:
    """Check the model, and factor P0, Q and R once for all runs."""
    y = np.zeros((checks.positive_integer("steps", steps), model._sensors), int)
    dtype = working_dtype(accept(model, y), model)
    model = _at_nominal_sizes(model)
    known_covariances(model)
    if any(error.std is None for error in model.lasting):
        raise TypeError("A Gauss-Markov error must be known to simulate from it. Give its std.")
    return _roots(model, jnp.zeros(y.shape, dtype))


@jit
def _roots(model: Model, y: Array) -> tuple[Array, ...]:
    system, _ = _known_system(model, y)
    return tuple(semidefinite_root(symmetrize(S)) for S in (system.P0, *system.steps[-2:]))


def _known_system(model: Model, y: Array) -> tuple[System, Nonlinearity]:
    """With scale matrices in the place of heavy tails."""
    (Q, R), model = map(Known, known_covariances(model)), in_steps(model, y)
    problem = bind(model._with(Q=Q, R=R), y)
    nonlinearity = nonlinearity_of(with_last_transition(model))
    return problem.linear_part(problem.initial()), nonlinearity


@functools.partial(jit, static=1)
def draw(
    steps: int, model: Model, roots: tuple[Array, ...], key: PRNGKeyArray, loop: TimeLoop
) -> tuple[Array, Array]:
    dtype = roots[0].dtype
    if is_volatile((model.Q, model.R)):
        model = _with_drawn_sizes(model, steps, key, loop, dtype)
        roots = _roots(model, jnp.zeros((steps, model._sensors), dtype))
    # Bound to zeros, the system's y is minus the offset d.
    system, nonlinearity = _known_system(model, jnp.zeros((steps, model._sensors), dtype))

    def tails(given: NoiseModel | None, count: int, size: int, key: PRNGKeyArray) -> Array:
        """A factor on each entry's deviation."""
        factors = jnp.ones((count, size), dtype)
        if given is None or not (law := given.from_prior(jnp.zeros, count)).heavy:
            return factors
        dof = jnp.stack(law.dof).astype(dtype)[None]
        drawn = jnp.sqrt(dof / jax.random.chisquare(key, dof, (count, dof.size), dtype))
        for factor, group in zip(drawn.T, law.heavy, strict=True):
            factors = factors.at[:, np.array(group)].set(factor[:, None])
        return factors

    def noise(root: Array, count: int, given: NoiseModel | None, key: PRNGKeyArray) -> Any:
        normal_key, tail_key = jax.random.split(key)
        factors = tails(given, count, root.shape[-1], tail_key)
        if given is model.Q and isinstance(system.steps.G, Diffusion):
            return factors, jax.random.normal(normal_key, (count, len(system.m0)), dtype)
        z = jax.random.normal(normal_key, (count, root.shape[-1]), dtype)
        return factors * row_sums(jnp.array(root, ndmin=3)[:count] * z[:, None, :])

    models = None, model.Q, model.R
    start, w, v = map(noise, roots, (1, steps - 1, steps), models, jax.random.split(key, STREAMS))

    def disturbance(x: Array, step: Steps, w: Any, inputs: Sides) -> Array:
        if not isinstance(step.G, Diffusion):
            return nonlinearity.with_gain(step, inputs, x).into_state(w)
        (factors, z), step = w, nonlinearity.transition(step, inputs, Point(x))
        return dot(semidefinite_root(symmetrize(step.GQGt(step.Q * outer(factors, factors)))), z)

    def advance(x: Array, step: Steps, own: tuple[Any, Array, Sides]) -> tuple[Array, tuple]:
        w, v, inputs = own
        following = (
            step.propagate(x) + nonlinearity.move(inputs, x) + disturbance(x, step, w, inputs)
        )
        return following, (x, nonlinearity.wrap(nonlinearity.measure(step, inputs, x) - step.y + v))

    own = jax.tree.map(lambda w: jnp.pad(w, ((0, 1), (0, 0))), w), v, nonlinearity.inputs
    first = system.m0 + start[0]
    spans = None if nonlinearity.bends_motion else _spans(advance, first)
    _, (x, y) = system._replace(loop=loop).scan(advance, first, own, spans=spans)
    return x[:, : len(model.m0)], y


def _spans(advance: Callable[..., tuple], first: Float[Array, " nx"]) -> Spans:
    """Under linear dynamics, a block turns the state x into Φ x + b. A span is that pair."""

    def extend(span: tuple[Array, Array], step: Steps, inputs: tuple) -> tuple[Array, Array]:
        Phi, b = span
        return dot(step.A, Phi), advance(b, step, inputs)[0]

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        Phi, b = later
        return dot(Phi, earlier[0]), dot(Phi, earlier[1]) + b

    identity = np.eye(len(first), dtype=first.dtype)
    empty, start = (identity, 0 * identity[0]), (0 * identity, first)
    return Spans(empty, start, extend, join, lambda span: span[1])
