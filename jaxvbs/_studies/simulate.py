"""Drawing one run from a model: its true states x and its measurements y.

    x[0]   = m0 + √P0 z
    x[k+1] = A x[k] + b + G w[k],    w[k] = s √Q z
    y[k]   = C x[k] + d + v[k],      v[k] = s √R z

Each z is a new standard normal vector, and √ is a matrix root. For Gaussian noise s is 1. For
Student's t with ν degrees of freedom it is √(ν / χ²), drawn anew in each step for each group of
entries that shares a weight. A `Volatility` is first replaced by one path of its covariances.

Stored studies rest on the run that each key gives. So the way that a key is split, and the shapes
that are drawn from it, must not change.
"""

import functools
from collections.abc import Callable
from typing import Literal, NoReturn, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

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
from .._core.smoother.model_parts import in_steps, nonlinearity_of, with_last_transition
from .._core.time_blocks import Spans
from .._runtime.placement import Parallel, as_parallel, for_any_device, loop_for
from .._runtime.programs import jit
from .._runtime.smooth import checked_measurements

STREAMS = 3
"""A run's key is split into so many: for the first state, for w and for v.

The key for the sizes of a `Volatility` comes from folding this number into the run's key.
"""

Roots = tuple[Float[Array, "*T d d"], ...]
"""The matrix roots of P0, Q and R, in the dtype of the run."""

_DiffusionNoise = tuple[Float[Array, "*K nw"], Float[Array, "*K nx"]]
"""The factors s and the normal z, from which a `Diffusion` makes the noise on the state."""

_ProcessNoise = Float[Array, "*K nw"] | _DiffusionNoise

_StepInputs = tuple[_ProcessNoise, Float[Array, " ny"], Sides[PyTree]]
"""One step's w and v, and the inputs of the model's functions."""

_Advance = Callable[[Array, Steps, _StepInputs], tuple[Array, tuple[Array, Array]]]
"""The body of the scan: from x[k] to x[k+1], with the outputs x[k] and y[k]."""

_AffineMap = tuple[Float[Array, "nx nx"], Float[Array, " nx"]]
"""The pair (Φ, b) of the map from x to Φ x + b."""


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
    """Draw the true states x and the measurements y of one run of a model.

    Q and R must be fully specified. Each may be an array, `Known`, a `Volatility` with both `drift`
    and `jumps`, or a `StudentT` around one of those with a given `dof`. A Gauss-Markov error must
    have a given `std`. A `Volatility` starts at its nominal covariance, which is also its typical
    value. Diffuse states are drawn from m0 and P0, like the other states.

    Args:
        model: The model to draw from.
        steps: The number of time steps, T.
        key: A JAX random key.
        parallel: Whether to run in parallel over time, as in `smooth`. If A is a function, the
            steps always run one after another.
        noise: Whether to also return the covariances Q and R of this run. With heavy tails, these
            are the scale matrices.

    Returns:
        The states x, of shape (T, nx), and the measurements y, of shape (T, ny). With `noise`, they
        are followed by Q for each of the T - 1 transitions and R for each of the T steps.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=1, Q=0.1, R=vbs.StudentT(1.0, dof=4))
        >>> x, y = vbs.simulate(model, 100, jax.random.key(0))
        >>> y.shape
        (100, 1)
    """
    inputs = (model, noise_roots(model, steps), key)
    return _draw_on_any_device(steps, as_parallel(parallel), bool(noise), inputs)


@functools.partial(jit, static=3)
def _draw_on_any_device(
    steps: int,
    parallel: bool | None,
    returns_noise: bool,
    inputs: tuple[Model, Roots, PRNGKeyArray],
) -> tuple[Array, ...]:
    """Return the results of `simulate`, with the time loop of the device that will run it."""

    def results(inputs: tuple[Model, Roots, PRNGKeyArray]) -> tuple[Array, ...]:
        model, roots, key = inputs
        loop = loop_for(parallel)
        x, y = draw(steps, model, roots, key, loop)
        if not returns_noise:
            return x, y
        dtype = roots[0].dtype
        drawn_model = _with_drawn_sizes(model, steps, key, loop, dtype)  # the same as in `draw`
        system, _ = _known_system(drawn_model, _zero_y(model, steps, dtype))
        Q = jnp.broadcast_to(system.steps.Q, (steps, *system.steps.Q.shape[-2:]))
        R = jnp.broadcast_to(system.steps.R, (steps, *system.steps.R.shape[-2:]))
        nw = model.Q.shape[-1]  # any Gauss-Markov errors come after these
        return x, y, Q[:-1, :nw, :nw], R

    return for_any_device(results, inputs)


# The model as a system with known covariances.


def noise_roots(model: Model, steps: int) -> Roots:
    """Check that the model can be simulated, and factor P0, Q and R once for all runs."""
    steps = checks.positive_integer("steps", steps)
    whole_zeros = np.zeros((steps, model._sensors), int)  # so the model alone decides the dtype
    dtype = working_dtype(checked_measurements(model, whole_zeros), model)
    nominal_model = _at_nominal_sizes(model)
    known_covariances(nominal_model)  # for its checks
    if any(error.std is None for error in model.lasting):
        raise TypeError("A Gauss-Markov error must be known to simulate from it. Give its std.")
    return _roots(nominal_model, _zero_y(model, steps, dtype))


def known_covariances(model: Model) -> tuple[Float[Array, "*K nw nw"], Float[Array, "*T ny ny"]]:
    """Return Q and R, or with heavy tails their scale matrices. Raise if any part is unknown."""
    return _known_covariance("Q", model.Q), _known_covariance("R", model.R)


def _known_covariance(name: str, noise: NoiseModel) -> Float[Array, "*T d d"]:
    def refuse(_count: int = 0) -> NoReturn:
        raise TypeError(
            f"{name} must be known to simulate from it. Give an array, "
            "Volatility(array, drift, jumps), or "
            "StudentT(array, dof=…) for heavy tails."
        )

    if not all(isinstance(element, Known) for element in elements(noise)):
        refuse()
    # A noise model only asks for coordinates if it has a parameter to learn, such as its dof.
    return noise.from_prior(refuse, 1).cov


def _at_nominal_sizes(model: Model) -> Model:
    """Return the model with each `Volatility` replaced by its nominal covariance."""

    def nominal(noise: NoiseModel) -> NoiseModel:
        if not isinstance(noise, Volatility):
            return noise
        if noise.drift is None or noise.jumps is None:
            raise TypeError("To simulate from a Volatility, give it both drift= and jumps=.")
        return Known(noise._reference)

    return model._with(Q=map_elements(nominal, model.Q), R=map_elements(nominal, model.R))


def _with_drawn_sizes(
    model: Model, steps: int, key: PRNGKeyArray, loop: TimeLoop, dtype: DTypeLike
) -> Model:
    """Return the model with each `Volatility` replaced by the covariances of this run's key."""
    noises = (model.Q, model.R)
    if not is_volatile(noises):
        return model
    noises = cast(noises, dtype)
    if model.clock is not None:
        noises = with_intervals(noises, model._time_steps(dtype))
    sizes_key = jax.random.fold_in(key, STREAMS)
    element_keys = iter(jax.random.split(sizes_key, len(elements(noises))))

    def drawn(count: int, noise: NoiseModel) -> NoiseModel:
        element_key = next(element_keys)  # every element takes one, whether it needs it or not
        if not isinstance(noise, Volatility):
            return noise
        return Known(noise._draw_covariances(count, element_key, loop))

    Q, R = noises
    drawn_Q = map_elements(functools.partial(drawn, steps - 1), Q)
    drawn_R = map_elements(functools.partial(drawn, steps), R)
    return model._with(Q=drawn_Q, R=drawn_R)


def _zero_y(model: Model, steps: int, dtype: DTypeLike) -> Float[Array, "T ny"]:
    """Return measurements to bind the model to, which only give it a length and a dtype."""
    return jnp.zeros((steps, model._sensors), dtype)


@jit
def _roots(model: Model, y: Float[Array, "T ny"]) -> Roots:
    system, _ = _known_system(model, y)
    covariances = (system.P0, system.steps.Q, system.steps.R)
    return tuple(semidefinite_root(symmetrize(cov)) for cov in covariances)


def _known_system(model: Model, y: Float[Array, "T ny"]) -> tuple[System, Nonlinearity]:
    """Return the model's linear part in discrete time, and the functions that add to it.

    Under heavy tails, the system's Q and R are the scale matrices. Gauss-Markov errors are
    further states.
    """
    Q, R = known_covariances(model)
    discrete = in_steps(model, y)
    problem = bind(discrete._with(Q=Known(Q), R=Known(R)), y)
    nonlinearity = nonlinearity_of(with_last_transition(discrete))
    return problem.linear_part(problem.initial()), nonlinearity


# One run.


@functools.partial(jit, static=1)
def draw(
    steps: int, model: Model, roots: Roots, key: PRNGKeyArray, loop: TimeLoop
) -> tuple[Float[Array, "T nx"], Float[Array, "T ny"]]:
    """Return x and y of the run that the key gives. The roots are those of `noise_roots`."""
    dtype = roots[0].dtype
    if is_volatile((model.Q, model.R)):
        model = _with_drawn_sizes(model, steps, key, loop, dtype)
        roots = _roots(model, _zero_y(model, steps, dtype))
    system, nonlinearity = _known_system(model, _zero_y(model, steps, dtype))

    P0_root, Q_root, R_root = roots
    keys = iter(jax.random.split(key, STREAMS))
    first_deviation = _draw_noise(None, P0_root, 1, next(keys), dtype)
    w: _ProcessNoise
    if isinstance(system.steps.G, Diffusion):
        nw = Q_root.shape[-1]
        w = _draw_factors_and_normals(model.Q, steps - 1, nw, len(system.m0), next(keys), dtype)
    else:
        w = _draw_noise(model.Q, Q_root, steps - 1, next(keys), dtype)
    v = _draw_noise(model.R, R_root, steps, next(keys), dtype)

    # The scan also takes a transition out of the last step, whose result is not used.
    padded_w = jax.tree.map(lambda leaf: jnp.pad(leaf, ((0, 1), (0, 0))), w)
    step_inputs = (padded_w, v, nonlinearity.inputs)
    first_x = system.m0 + first_deviation[0]
    advance = functools.partial(_advance, nonlinearity)
    spans = None if nonlinearity.has_nonlinear_motion else _affine_spans(advance, first_x)
    _, outputs = system._replace(loop=loop).scan(advance, first_x, step_inputs, spans=spans)
    x, y = outputs
    return x[:, : len(model.m0)], y  # without any Gauss-Markov errors


def _draw_noise(
    noise: NoiseModel | None,
    root: Float[Array, "*T d d"],
    count: int,
    key: PRNGKeyArray,
    dtype: DTypeLike,
) -> Float[Array, "count d"]:
    """Return s · (root z) for the first `count` steps. With no noise model, s is 1."""
    d = root.shape[-1]
    factors, z = _draw_factors_and_normals(noise, count, d, d, key, dtype)
    return factors * row_sums(jnp.array(root, ndmin=3)[:count] * z[:, None, :])


def _draw_factors_and_normals(
    noise: NoiseModel | None, count: int, d: int, n: int, key: PRNGKeyArray, dtype: DTypeLike
) -> tuple[Float[Array, "count d"], Float[Array, "count n"]]:
    """Return the factors s on a noise's d entries, and a standard normal z of n entries."""
    normal_key, tail_key = jax.random.split(key)
    factors = _draw_tail_factors(noise, count, d, tail_key, dtype)
    return factors, jax.random.normal(normal_key, (count, n), dtype)


def _draw_tail_factors(
    noise: NoiseModel | None, count: int, d: int, key: PRNGKeyArray, dtype: DTypeLike
) -> Float[Array, "count d"]:
    """Return s = √(ν / χ²) for the entries with heavy tails, and 1 for the others."""
    factors = jnp.ones((count, d), dtype)
    if noise is None:
        return factors
    law = noise.from_prior(jnp.zeros, count)
    if not law.heavy:
        return factors
    dof = jnp.stack(law.dof).astype(dtype)[None]
    chi_squares = jax.random.chisquare(key, dof, (count, dof.size), dtype)
    group_factors = jnp.sqrt(dof / chi_squares)
    for factor, group in zip(group_factors.T, law.heavy, strict=True):
        factors = factors.at[:, np.array(group)].set(factor[:, None])
    return factors


def _advance(
    nonlinearity: Nonlinearity, x: Float[Array, " nx"], step: Steps, step_inputs: _StepInputs
) -> tuple[Float[Array, " nx"], tuple[Float[Array, " nx"], Float[Array, " ny"]]]:
    """Return the next state, and this step's state and measurement."""
    w, v, inputs = step_inputs
    moved_x = step.propagate(x) + nonlinearity.move(inputs, x)
    next_x = moved_x + _noise_on_state(nonlinearity, x, step, w, inputs)
    # The system was bound to zeros, so its y is minus the offset d.
    y = nonlinearity.wrap(nonlinearity.measure(step, inputs, x) - step.y + v)
    return next_x, (x, y)


def _noise_on_state(
    nonlinearity: Nonlinearity,
    x: Float[Array, " nx"],
    step: Steps,
    w: _ProcessNoise,
    inputs: Sides[PyTree],
) -> Float[Array, " nx"]:
    """Return G w, or what takes its place in continuous time.

    A `Diffusion` has no matrix G. It gives the covariance that Q builds up over the step, which
    may depend on x. So that covariance is factored here, with the tails' factors applied to Q.
    """
    if not isinstance(w, tuple):
        return nonlinearity.with_gain(step, inputs, x).into_state(w)
    factors, z = w
    linearised = nonlinearity.transition(step, inputs, Point(x))
    cov = linearised.GQGt(linearised.Q * outer(factors, factors))
    return dot(semidefinite_root(symmetrize(cov)), z)


def _affine_spans(advance: _Advance, first_x: Float[Array, " nx"]) -> Spans:
    """Return what the scan needs to run in blocks of time, if the motion is linear.

    A block of steps, with its noise, then turns the state x into Φ x + b. A span is that pair.
    """

    def extend(span: _AffineMap, step: Steps, step_inputs: _StepInputs) -> _AffineMap:
        Phi, b = span
        next_Phi = dot(step.A, Phi)
        next_b, _ = advance(b, step, step_inputs)
        return next_Phi, next_b

    def join(earlier: _AffineMap, later: _AffineMap) -> _AffineMap:
        earlier_Phi, earlier_b = earlier
        later_Phi, later_b = later
        return dot(later_Phi, earlier_Phi), dot(later_Phi, earlier_b) + later_b

    def state_after(span: _AffineMap) -> Float[Array, " nx"]:
        _, b = span  # Φ is zero once the span has been joined to the start
        return b

    identity = np.eye(len(first_x), dtype=first_x.dtype)
    empty = (identity, np.zeros_like(identity[0]))
    start = (np.zeros_like(identity), first_x)
    return Spans(empty, start, extend, join, state_after)
