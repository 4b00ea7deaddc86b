"""The entry point: check the inputs, and choose how the core's program is run."""

import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import (
    Inputs,
    Model,
    Posterior,
    Settings,
    Status,
    TimeLoop,
    as_measurements,
    checks,
    warn_of_rounding,
    working_dtype,
)
from .._core.smoother.method import (
    checked_posterior_of,
    method_of,
    posterior_of,
    posteriors_in_lanes,
)
from .padding import padded_inputs, trimmed
from .programs import LEAN, jit, stored, with_options
from .sequential import Laned, mesh_of, on_mesh_of_inputs, sequential_on_cpu
from .structure import for_lanes, lanes_for, with_patterns

MAX_ITERATIONS = 1000

LARGE = 2**20
"""With more entries in its state covariances, a call is compiled to save memory."""

_accepted = weakref.WeakValueDictionary[int, Model]()
"""Models that have passed and cannot change. A second check would cost each call 0.4 ms."""

kernel = jit(on_mesh_of_inputs(checked_posterior_of))
"""`smooth` for one series, on inputs whose shapes have been accepted."""


def _several(shared: Inputs, own: Inputs) -> Posterior:
    return posteriors_in_lanes(lambda x: eqx.combine(x, shared), own, lambda _, found: found)


def kernel_in(lanes: int) -> Callable[[Inputs], Posterior]:
    return Laned(kernel, _several, lanes) if lanes else kernel


def _for_batch(inputs: Inputs, series: int) -> tuple[Callable, Inputs]:
    model, y, settings = inputs
    count = None if settings.loop.parallel else settings.iterations
    lanes = lanes_for(model, y.shape[-2], series, count)
    return kernel_in(lanes), inputs._replace(model=for_lanes(model) if lanes else model)


_transformable, _direct = jax.jit(sequential_on_cpu(kernel, _for_batch)), stored(posterior_of)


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

    Returns:
        The states and the noise at every step, with a status.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0))
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> post = vbs.smooth(model, y)
        >>> post.mean.shape, post.R.mean.shape, bool(post.converged)
        ((100, 1), (100, 1, 1), True)
    """
    model = as_run(model)
    y = accept(model, y)
    dtype = working_dtype(y, model)
    warn_of_rounding(y, dtype)
    settings = settings_for(dtype, iterations, tol, max_iterations, parallel)
    inputs = Inputs(with_patterns(model, len(y)), y.astype(dtype), settings)
    if parallel or checks.is_transformed(inputs) or mesh_of(inputs).explicit_axes:
        return _transformable(inputs)
    if (longer := padded_inputs(inputs)) is not inputs:
        posterior = _run(longer, len(y) - 1)
        if int(posterior.status) != Status.NOT_FINITE:  # an unstable A may overflow in the padding
            return jax.device_put(trimmed(posterior, len(y)))
    return _run(inputs, len(y) - 1)


def _run(inputs: Inputs, last: int) -> Posterior:
    if len(inputs.y) * inputs.model.P0.size <= LARGE:
        return _direct(inputs, last)
    # As two programs, the sweeps free their memory before the outputs take theirs.
    kind = type(method := method_of(inputs.model))
    learn, conclude = (with_options(f, 1, LEAN) for f in (kind.learn, kind.conclude))
    return conclude(method, inputs, learn(method, inputs), last)


def as_run(model: Model) -> Model:
    return model._as_run() if isinstance(model, Model) else model


def accept(model: Model, y: ArrayLike, *, values: bool = True) -> Float[Array, "T ny"]:
    """Check a model's shapes and `values`, and return its measurements as (T, ny)."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxvbs.Model, but is {type(model).__name__}.")
    y = as_measurements(y, model._sensors)
    model._check_shapes(len(y))
    if values and id(model) not in _accepted and not checks.is_traced(model):
        checks.enforce(model._rules())  # `eqx.tree_at` builds a model without its checks
        if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(model)):
            _accepted[id(model)] = model
    return y


def settings_for(
    dtype: np.dtype,
    iterations: int | None,
    tol: Any = None,
    max_iterations: Any = MAX_ITERATIONS,
    parallel: bool = False,
) -> Settings:
    tol = _as_limit((1e-6 if dtype == jnp.float64 else 1e-4) if tol is None else tol, dtype)
    checks.enforce([checks.above("tol", tol, 0, inclusive=True)])
    if not checks.is_traced(max_iterations):
        checks.positive_integer("max_iterations", max_iterations)
    count = None if iterations is None else checks.positive_integer("iterations", iterations)
    return Settings(tol, _as_limit(max_iterations, jnp.int32), count, TimeLoop(bool(parallel)))


def _as_limit(value: Any, dtype: Any) -> Any:
    """In NumPy if it can be, as a compiled call takes that over faster than `device_put` does."""
    return (jnp if checks.is_traced(value) else np).array(value, dtype)
