"""The entry point: check the inputs, run the sweeps, and assemble the result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _checks as checks
from .._compiler import mesh_of, on_mesh_of_inputs, standalone_stored
from .._lengths import SHARED, padded
from .._model.measurements import as_measurements, no_infinity, warn_of_rounding, working_dtype
from .._model.model import Model
from .._programs import stored
from .._ready.auto import is_learned
from .._time_axis import parallel as in_parallel
from . import learned
from .conclusion import conclude
from .drivers import Outcome, run_count, run_to_convergence
from .padding import length_for, padded_model, trimmed
from .posterior import Posterior, Status
from .problem import bind
from .sequential import sequential_on_cpu
from .timescale import with_timescales

MAX_ITERATIONS = 1000

LARGE = 2**20
"""With more entries in its state covariances, a call is compiled to save memory. Smaller ones are
not, as asking XLA whether it has that option costs a compilation."""


class Limits(NamedTuple):
    """When to stop. They are arrays, so that a new value needs no new compilation."""

    tol: Float[Array, ""]
    max_iterations: Int[Array, ""]

    @classmethod
    def checked(cls, dtype: np.dtype, tol: Any, max_iterations: Any) -> "Limits":
        if tol is None:
            tol = 1e-6 if dtype == jnp.float64 else 1e-4
        if not checks.is_traced(tol) and not 0 <= tol < np.inf:
            raise ValueError(f"tol must be a finite number, zero or more, but is {tol}.")
        if not checks.is_traced(max_iterations):
            checks.positive_integer("max_iterations", max_iterations)
        return cls(checks.as_type(tol, dtype), checks.as_type(max_iterations, jnp.int32))


Inputs = tuple[Model, Array, Limits]


def smooth(
    model: Model,
    y: ArrayLike,
    *,
    iterations: int | None = None,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    parallel: bool = False,
) -> Posterior:
    """Estimate the states of `model`, and its noise, from the measurements `y`.

    Works under `jit`, `vmap`, `grad` and `jvp`. Bad values raise where they are concrete, and
    give `Status.INVALID_INPUT` where they are traced. The derivative of a run that was meant to
    converge, and did not, is NaN. The model of `auto` always takes its own four sweeps.

    Args:
        model: The state-space model and its noise models.
        y: Shape (T, ny), or (T,) for one sensor. NaN means missing.
        iterations: Run exactly this many plain sweeps from the nominal values, as the paper
            does. By default the sweeps are accelerated, and run to convergence.
        tol: The largest relative change of the noise, in one sweep, that counts as converged.
            By default 1e-6, or 1e-4 in float32.
        max_iterations: When to give up on convergence.
        parallel: Use associative scans, whose depth is logarithmic in T. It is meant for one long
            series on a GPU. On a CPU it is slower, and compiles for much longer.
    """
    model = as_run(model)
    y = accept(model, y)
    dtype = working_dtype(y, model)
    warn_of_rounding(y, dtype)
    limits = Limits.checked(dtype, tol, max_iterations)
    y = jnp.asarray(y, dtype) if isinstance(y, jax.Array) else y.astype(dtype)
    inputs: Any = model, y, limits
    if parallel or checks.is_transformed(inputs) or mesh_of(inputs).explicit_axes:
        return _transformable(iterations, bool(parallel))(inputs)
    length = length_for(model, y, iterations)
    direct = _direct(iterations, length * model.P0.size > LARGE)
    if length > len(y):
        longer: Any = padded_model(model, length - len(y)), padded(y, length), limits
        posterior = direct(longer, len(y) - 1)
        if int(posterior.status) != Status.NOT_FINITE:  # an unstable A may overflow in the padding
            return jax.device_put(trimmed(posterior, len(y)))
    if len(y) <= SHARED[-1] or is_learned(model):
        return direct(inputs, len(y) - 1)
    # As two programs, the sweeps free their memory before the outputs take theirs.
    outcome = standalone_stored(_solver(iterations), str(iterations))(inputs)
    return standalone_stored(conclude)(outcome, limits.tol)


def as_run(model: Model) -> Model:
    return model._as_run() if isinstance(model, Model) and model.m0.ndim == 1 else model


def accept(model: Model, y: ArrayLike, *, values: bool = True) -> Float[Array, "T ny"]:
    """Check a model's shapes and `values`, and return its measurements as (T, ny)."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxvbs.Model, but is {type(model).__name__}.")
    y = as_measurements(y, model._sensors)
    model._check_shapes(len(y))
    if values and not checks.is_traced(model):
        checks.enforce(model._rules())  # `eqx.tree_at` builds a model without its checks
    return y


@functools.lru_cache(maxsize=None, typed=True)
def kernel(iterations: int | None, parallel: bool = False) -> Callable[[Inputs], Posterior]:
    """`smooth` for one series, on inputs whose shapes have been accepted."""
    solve = _solver(iterations)

    @jax.jit
    @on_mesh_of_inputs
    def smooth(inputs: Inputs) -> Posterior:
        model, y, limits = inputs
        valid = checks.all_hold([*model._rules(), no_infinity(y)])
        with in_parallel(parallel):
            if is_learned(model):
                return learned.fit(model, y, valid)
            return conclude(solve(inputs), limits.tol, valid)

    return smooth


@functools.lru_cache(maxsize=None, typed=True)
def _transformable(iterations: int | None, parallel: bool) -> Callable[[Inputs], Posterior]:
    return jax.jit(sequential_on_cpu(kernel(iterations, parallel)))


@functools.lru_cache(maxsize=None, typed=True)
def _direct(iterations: int | None, large: bool) -> Callable[[Inputs, int], Posterior]:
    """For values that have been checked."""

    def smooth(inputs: Inputs, last: Int[Array, ""]) -> Posterior:
        model, y, limits = inputs
        if is_learned(model):
            return learned.fit(model, y, last=last)
        return conclude(solve(inputs), limits.tol, last=last)

    solve = _solver(iterations)
    name = str((iterations, large))
    return standalone_stored(smooth, name) if large else stored(smooth, name=name)


@functools.lru_cache(maxsize=None, typed=True)
def _solver(iterations: int | None) -> Callable[[Inputs], Outcome]:
    if iterations is not None:
        checks.positive_integer("iterations", iterations)

    def solve(inputs: Inputs) -> Outcome:
        model, y, limits = inputs
        problem = bind(with_timescales(model, y), y)
        if iterations is None:
            return run_to_convergence(problem, *limits)
        return run_count(problem, iterations)

    return solve
