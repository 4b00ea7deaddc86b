"""A nonlinear differential equation between two measurements, as a discrete model's A.

Time is counted in steps of the model, so from one row to the next t runs from 0 to 1:

    dx/dt = Δ f(x, u),                     x(0) given,
    dW/dt = J W + W Jᵀ + intensity,        W(0) = 0,

where Δ is the time between the rows, and J = Δ ∂f/∂x along the path. The state takes the adaptive
steps of Dormand and Prince (1980). The Gramian W of the noise follows the linearisation, as in a
continuous-discrete extended Kalman filter (Jazwinski, 1970). J is held at its value in the middle
of each of those steps.

The solver is not Diffrax's, because a program with that takes three times as long to build. These
are CPU times for a pendulum and its Jacobian over 300 intervals, without W, in float64, with JAX
0.10.2 and Diffrax 0.7.2 (`Dopri5`, rtol 1e-7). "Build" is tracing and compiling.

                                          here               Diffrax
                                      build     run       build     run
    one interval after another        0.6 s   1.8 ms      2.2 s   1.4 ms
    under `vmap`                      1.2 s   13 ms       3.5 s    3 ms
    a gradient of that                1.8 s   24 ms       5.4 s    5 ms
    the same, by `DirectAdjoint`                           14 s   21 ms

The runs under `vmap` are known only to some 4 ms. So Diffrax runs as fast or faster, and
`jax.export` takes both. Its default adjoint has no forward mode, and `ForwardMode` has no reverse
mode. So it needs either `DirectAdjoint`, or this module's `_by_forward_mode`, which it had in the
first and third rows.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ..algebra import diagonal, dot
from ..kalman.nonlinear import Function, evaluate
from ..tracing import loops
from .discretise import Gramians, over_a_short_step

Arguments = TypeVar("Arguments")
Result = TypeVar("Result")

ORDER = 5
"""The error estimate of a step of length h grows as h to this power."""

STAGES = 7

TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
"""The weights of the earlier stages in each stage. The last row gives the solution of order 5."""

ERROR_WEIGHTS = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)
"""The weights of the solution of order 5, less those of the embedded one of order 4."""

TOLERANCE = 1e-7
"""The error that a step may make in each state, as a fraction of that state's change."""

LEAST_TOLERANCE_IN_EPS = 300
"""The tolerance is at least this many ε, as in float32 rounding alone would exceed `TOLERANCE`."""

ROUNDING_IN_EPS = 4
"""An error of this many ε of the state itself is also allowed, as no shorter step would mend it."""

SAFETY = 0.85
"""The next step is this fraction of the longest that should pass. At 1, many would be rejected."""

LEAST_STEP_RATIO = 0.1
"""The least ratio of a step to the one before, as an estimate that far out is not reliable."""

GREATEST_STEP_RATIO = 5
"""The greatest such ratio, for the same reason."""

MOST_TIME_CONSTANTS = 0.3
"""The longest step, in the shortest time constant of J.

Where x stands still its error is zero, but the Jacobian of the flow and W still need short steps.
"""

SQUARINGS = 3
"""How often J is squared to estimate that time constant. More are closer, and cost a product."""

LEAST_STEP = 1e-6
"""A step this short is taken whatever its error, so that the solver gets across a jump in f."""

MAX_STEPS = 20_000
"""The most steps that are tried between two rows. If they do not suffice, the result is NaN."""


class Flow(eqx.Module):
    """The function that takes a state at one row of y to the state at the next.

    Its inputs are None, or a dict with the time step "dt", if that varies, and the user's "u".

    Attributes:
        f: The user's function for dx/dt.
        dt: The time step, if it is the same between all rows.
    """

    f: Function
    dt: Float[Array, ""] | None

    def __call__(self, x: Float[Array, " nx"], inputs: PyTree = None) -> Float[Array, " nx"]:
        end, _ = _integrate_differentiably(_InitialValueProblem(self, x, inputs, None))
        return end

    def gramians(self, x: Float[Array, " nx"], inputs: PyTree, intensities: Gramians) -> Gramians:
        """Return the covariance that noise of each intensity adds along the path from x.

        The intensities are for a whole step, so they are the user's times dt.
        """
        _, gramians = _integrate_differentiably(_InitialValueProblem(self, x, inputs, intensities))
        assert gramians is not None
        return gramians


class _InitialValueProblem(NamedTuple):
    """The arguments of one integration. Without intensities, only the state is integrated."""

    flow: Flow
    start: Float[Array, " nx"]
    inputs: PyTree
    intensities: Gramians | None


class _SolverState(NamedTuple):
    x: Float[Array, " nx"]
    gramians: Gramians | None
    time_left: Float[Array, ""]
    next_step: Float[Array, ""]
    attempts: Float[Array, ""]


def _integrate(problem: _InitialValueProblem) -> tuple[Float[Array, " nx"], Gramians | None]:
    """Return the state and the Gramians at t = 1, or NaN if the solver does not get there."""
    inputs: PyTree = problem.inputs or {}
    dt = inputs.get("dt", problem.flow.dt)
    u = inputs.get("u")

    def rate(x: Float[Array, " nx"]) -> Float[Array, " nx"]:
        return dt * evaluate(problem.flow.f, x, u)

    def attempt_step(state: _SolverState) -> _SolverState:
        x = state.x
        h = jnp.minimum(state.next_step, state.time_left)
        stage_moves = h * _stage_rates(rate, x, h)
        move = dot(stage_moves.T, TABLEAU[-1].astype(x.dtype))
        hJ = h * jax.jacfwd(rate)(x + move / 2)
        error_ratio = _error_ratio(*lax.stop_gradient((x, stage_moves, hJ)))
        is_accepted = (error_ratio <= 1) | (h <= LEAST_STEP)

        gramians = state.gramians
        if gramians is not None and problem.intensities is not None:
            motion = over_a_short_step(hJ, move, h * problem.intensities)
            gramians = jnp.where(is_accepted, motion.carried(gramians) + motion.gramians, gramians)

        step_ratio = SAFETY * error_ratio ** (-1 / ORDER)
        next_step = h * jnp.clip(step_ratio, LEAST_STEP_RATIO, GREATEST_STEP_RATIO)
        return _SolverState(
            x=jnp.where(is_accepted, x + move, x),
            gramians=gramians,
            time_left=state.time_left - is_accepted * h,
            next_step=next_step,
            attempts=state.attempts + 1,
        )

    def is_unfinished(state: _SolverState) -> Bool[Array, ""]:
        return (state.time_left > 0) & (state.attempts < MAX_STEPS) & jnp.isfinite(state.x).all()

    one = jnp.ones((), problem.start.dtype)
    no_noise = jax.tree.map(jnp.zeros_like, problem.intensities)
    first = _SolverState(problem.start, no_noise, time_left=one, next_step=one, attempts=0 * one)
    last = loops.while_loop(is_unfinished, attempt_step, first)

    def nan_if_unfinished(result: Array) -> Array:
        # A factor, so that the derivatives are NaN too.
        return result * jnp.where(last.time_left > 0, jnp.nan, one)

    return jax.tree.map(nan_if_unfinished, (last.x, last.gramians))


def _stage_rates(
    rate: Callable[[Array], Array], x: Float[Array, " nx"], h: Float[Array, ""]
) -> Float[Array, "stages nx"]:
    """Return the rates kᵢ = rate(x + h Σⱼ TABLEAU[i, j] kⱼ) of a step of length h.

    The stages are a loop, so that the user's function is compiled once and not for each.
    """

    def add_stage(rates: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
        weights, is_this_stage = stage
        is_this_row = is_this_stage[:, None]
        stage_rate = rate(x + h * dot(rates.T, weights))
        return jnp.where(is_this_row, stage_rate[None], rates), None

    stages = (TABLEAU.astype(x.dtype), np.eye(STAGES, dtype=bool))
    rates, _ = loops.scan(add_stage, jnp.zeros((STAGES, len(x)), x.dtype), stages)
    return rates


def _error_ratio(
    x: Float[Array, " nx"], stage_moves: Float[Array, "stages nx"], hJ: Float[Array, "nx nx"]
) -> Float[Array, ""]:
    """Return a step's error divided by what is allowed. The step passes if that is at most 1.

    Each state's error is compared with its own change, so that but for rounding the ratio depends
    on neither the units nor the origin. A step of too many time constants counts as an error that
    grows with the same power of h. A NaN gives a ratio at which the step fails.
    """
    precision = jnp.finfo(x.dtype)
    sizes = jnp.abs(x) + dot(jnp.abs(hJ), jnp.abs(x))
    rounding = ROUNDING_IN_EPS * precision.eps * sizes + precision.tiny
    tolerance = max(TOLERANCE, LEAST_TOLERANCE_IN_EPS * precision.eps)
    allowed = tolerance * jnp.abs(stage_moves).max(axis=0) + rounding
    errors = jnp.abs(dot(stage_moves.T, jnp.asarray(ERROR_WEIGHTS, x.dtype)))
    ratio_of_state = jnp.max(errors / allowed)
    ratio_of_length = (_spectral_radius(hJ, x.dtype) / MOST_TIME_CONSTANTS) ** ORDER
    ratio = jnp.maximum(ratio_of_state, ratio_of_length)
    return jnp.nan_to_num(ratio, nan=jnp.inf).astype(x.dtype)


def _spectral_radius(J: Float[Array, "nx nx"], dtype: np.dtype) -> Float[Array, ""]:
    """Return an estimate of the spectral radius ρ of |J|, which bounds that of J.

    The largest eigenvalue of (I + |J|)ᵖ is (1 + ρ)ᵖ. It is taken from the trace, as if the others
    were 1. Unlike a norm, the trace does not depend on the units of the states.
    """
    power = jnp.abs(J) + jnp.eye(len(J), dtype=dtype)
    for _ in range(SQUARINGS):
        power = dot(power, power)
    largest_eigenvalue = jnp.sum(diagonal(power) - 1) + 1
    return largest_eigenvalue ** (1 / 2**SQUARINGS) - 1


def _by_forward_mode(function: Callable[[Arguments], Result]) -> Callable[[Arguments], Result]:
    """Return `function` with a derivative rule that reverse mode can use too.

    A `while_loop` has a forward derivative, but no transpose. So the rule finds the whole Jacobian
    by forward mode, at the cost of one integration for each number that is perturbed, and then
    multiplies the tangent by it. That product has a transpose. The Jacobian is computed under the
    same rule, which gives the higher derivatives.
    """

    def jvp(primals: tuple[Arguments], tangents: tuple[PyTree]) -> tuple[Result, Result]:
        (arguments,) = primals
        (tangent,) = tangents
        perturbed, fixed = eqx.partition(arguments, _is_perturbed(arguments, tangent))
        point, unravel = ravel_pytree(perturbed)

        def value_and_jacobian(point_and_fixed: tuple[Array, PyTree]) -> tuple[Result, Result]:
            # A function with a derivative rule must not close over traced values.
            at, others = point_and_fixed

            def of_vector(vector: Array) -> Result:
                return function(eqx.combine(unravel(vector), others))

            def along(direction: Array) -> tuple[Result, Result]:
                return jax.jvp(of_vector, (at,), (direction,))

            return jax.vmap(along, out_axes=(None, -1))(jnp.eye(point.size, dtype=point.dtype))

        value, jacobian = _by_forward_mode(value_and_jacobian)((point, fixed))
        flat_tangent, _ = ravel_pytree(tangent)

        def times_tangent(J: Array) -> Array:
            return (J * jnp.array(flat_tangent, ndmin=J.ndim)).sum(-1)

        return value, jax.tree.map(times_tangent, jacobian)

    with_rule = eqx.filter_custom_jvp(lambda arguments: function(arguments))
    with_rule.def_jvp(jvp)
    return with_rule


def _is_perturbed(arguments: PyTree, tangent: PyTree) -> PyTree[bool]:
    """Return, for each leaf of the arguments, whether it has a tangent.

    Equinox gives None as the tangent of a leaf that is not perturbed. Where the argument itself is
    None there is no leaf, so the result must be None there too.
    """

    def is_none(node: object) -> bool:
        return node is None

    def of_leaf(argument: object, has_tangent: bool) -> bool | None:
        return None if argument is None else has_tangent

    has_tangents = jax.tree.map(lambda leaf: leaf is not None, tangent, is_leaf=is_none)
    return jax.tree.map(of_leaf, arguments, has_tangents, is_leaf=is_none)


_integrate_differentiably = _by_forward_mode(_integrate)
