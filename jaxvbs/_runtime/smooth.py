"""The entry point: check the inputs, and choose how the core's program is run."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import (
    SEQUENTIAL,
    Inputs,
    Model,
    Posterior,
    Settings,
    Status,
    TimeLoop,
    as_measurements,
    checks,
    follows_paper,
    warn_of_rounding,
    working_dtype,
)
from .._core.model.absent_inputs import absent_inputs_are_unread
from .._core.smoother.method import (
    checked_posterior_of,
    method_of,
    posterior_of,
)
from .._core.tracing.derivatives import with_derivative_of
from .._core.tracing.device import on_cpu
from .._fusion.backend import FUSION
from .._fusion.lanes import posteriors_in_lanes
from .forms import Form, Forms
from .index import check_index
from .padding import padded_inputs, trimmed
from .placement import (
    Parallel,
    as_parallel,
    for_any_device,
    lazily_for_any_device,
    loop_for,
    where_placed,
)
from .programs import LEAN, jit, stored, with_options
from .progress import running_clock
from .sequential import Laned, mesh_of, on_mesh_of_inputs, sequential_on_cpu
from .structure import for_lanes, lanes_for, with_seen_blocks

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
    """The form of the kernel, and of its inputs, for so many series under `vmap`."""
    model, y, settings = inputs
    loop = loop_for(settings.loop.parallel, series)
    lanes = lanes_for(model, y.shape[-2], series, None if loop.parallel else settings.iterations)
    model = for_lanes(model) if lanes else model
    return kernel_in(lanes), Inputs(model, y, dataclasses.replace(settings, loop=loop))


_batchable, _direct = sequential_on_cpu(kernel, _for_batch), stored(posterior_of)


@functools.partial(jax.jit, static_argnums=0)
def _transformable(forms: Forms, inputs: Inputs) -> Posterior:
    return for_any_device(lambda inputs: _batchable(forms.chosen.given_to(inputs)), inputs)


def has_lazy_derivative(inputs: Inputs, parallel: bool | None) -> bool:
    """Whether `lazy_kernel` applies: a CPU and no mesh, steps in turn, the paper's method."""
    return on_cpu() and not parallel and mesh_of(inputs).empty and follows_paper(inputs.model)


@functools.partial(jit, static=1)
def lazy_kernel(accelerator: Form, inputs: Inputs) -> Posterior:
    """`kernel` for a derivative. On a CPU it traces and compiles only what the loss reads."""

    def run(inputs: Inputs) -> Posterior:
        form = Form(TimeLoop(lazy=True), None, 0) if on_cpu() else accelerator
        return checked_posterior_of(form.given_to(inputs))

    return lazily_for_any_device(run, inputs)


def smooth(
    model: Model,
    y: ArrayLike,
    *,
    iterations: int | None = None,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    parallel: Parallel = None,
    progress: bool | None = None,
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
        parallel: "blocks", or True, cuts time into blocks that all run at once. An accelerator
            gets that by default, and False turns it off. On a CPU it is slower.
        progress: Whether to show a running clock. By default only on a terminal, once a call that
            is not traced has taken a few seconds.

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
    checks.enforce([absent_inputs_are_unread(model, y)])
    model = with_seen_blocks(model)
    dtype = working_dtype(y, model)
    warn_of_rounding(y, dtype, model)
    inputs = Inputs(model, y.astype(dtype), settings_for(dtype, iterations, tol, max_iterations))
    parallel = as_parallel(parallel)
    if checks.is_transformed(inputs) or mesh_of(inputs).explicit_axes:
        forms = Forms.of(model, len(y), 1, parallel)
        run = functools.partial(_transformable, forms)
        if has_lazy_derivative(inputs, parallel):
            lazy = functools.partial(lazy_kernel, forms.accelerator)
            return with_derivative_of(lazy, run)(inputs)
        return run(inputs)
    with where_placed(inputs), running_clock("smoothing", progress) as is_watched:
        posterior = _called_directly(Form.of(model, len(y), 1, parallel).given_to(inputs))
        return jax.block_until_ready(posterior) if is_watched else posterior


def _called_directly(inputs: Inputs) -> Posterior:
    steps = len(inputs.y)
    if (longer := padded_inputs(inputs)) is not inputs:
        posterior = _run(longer, steps - 1)
        if int(posterior.status) != Status.NOT_FINITE:  # an unstable A may overflow in the padding
            return jax.device_put(trimmed(posterior, steps))
    return _run(inputs, steps - 1)


def _run(inputs: Inputs, last: int) -> Posterior:
    if len(inputs.y) * inputs.model.P0.size <= LARGE or not on_cpu():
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
    check_index(model, y)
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
    loop: TimeLoop = SEQUENTIAL,
) -> Settings:
    tol = _as_limit((1e-6 if dtype == jnp.float64 else 1e-4) if tol is None else tol, dtype)
    checks.enforce([checks.above("tol", tol, 0, inclusive=True)])
    if not checks.is_traced(max_iterations):
        checks.positive_integer("max_iterations", max_iterations)
    count = None if iterations is None else checks.positive_integer("iterations", iterations)
    return Settings(tol, _as_limit(max_iterations, jnp.int32), count, loop, FUSION)


def _as_limit(value: Any, dtype: Any) -> Any:
    """In NumPy if it can be, as a compiled call takes that over faster than `device_put` does."""
    return (jnp if checks.is_traced(value) else np).array(value, dtype)
