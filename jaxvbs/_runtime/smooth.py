"""`smooth`: check the inputs, choose the route, and run it.

The routes are described in `routes.py`. All of them end in the core's `Method`, whose `learn` runs
the sweeps and whose `conclude` runs the last pass. The other entry points share the checks and the
kernel that are defined here.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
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
    warn_of_rounding,
    working_dtype,
)
from .._core.model.absent_inputs import absent_inputs_are_unread
from .._core.smoother.method import checked_posterior_of, method_of, posterior_of
from .._core.tracing.derivatives import with_derivative_of
from .._core.tracing.device import on_cpu
from .._fusion.backend import FUSION
from .._fusion.lanes import posteriors_in_lanes
from .forms import Form, Forms
from .index import check_index
from .padding import lengthened, trimmed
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
from .routes import Route, choose_route
from .sequential import Laned, on_mesh_of_inputs, with_batching_rule
from .structure import for_lanes, lanes_for, with_seen_blocks

MAX_ITERATIONS = 1000
"""The default count of sweeps after which a run gives up on convergence."""

FLOAT64_TOL = 1e-6
"""The default `tol`, which trades the accuracy of the noise against the count of sweeps."""

FLOAT32_TOL = 1e-4
"""The default `tol` in float32, where it must stay above the rounding error of a sweep."""

_accepted_models = weakref.WeakValueDictionary[int, Model]()
"""By `id`, the models that have passed their checks and whose arrays cannot change.

A second check would cost each call 0.4 ms.
"""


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

    The smoother repeats a *sweep*, which smooths the states and then updates the noise. A model
    from `auto` always runs four sweeps of its own learned update.

    This function works under `jit`, `vmap`, `grad` and `jvp`. An invalid value raises an error if
    it is concrete, and gives `Status.INVALID_INPUT` if it is traced. If a run was meant to converge
    and did not, its derivative is NaN.

    Args:
        model: The state-space model and its noise models.
        y: The measurements, of shape (T, ny), or (T,) for one sensor. NaN marks a missing value.
        iterations: The exact number of sweeps to run, without acceleration and from the nominal
            noise, as in Ardeshiri et al. (2015). By default the sweeps are accelerated, and run to
            convergence.
        tol: The largest relative change of the noise, in one sweep, that counts as converged.
            The default is 1e-6, or 1e-4 in float32.
        max_iterations: The number of sweeps after which to give up on convergence, by default 1000.
        parallel: Whether to cut time into blocks that all run at once. "blocks" or True turns this
            on, and False turns it off. By default it is on for an accelerator, and off for a CPU,
            where it is slower.
        progress: Whether to show a running clock. By default the clock appears only on a terminal,
            once a call that is not traced has taken a few seconds.

    Returns:
        The posterior, which holds the states and the noise at every step, and a status.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0))
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> post = vbs.smooth(model, y)
        >>> post.mean.shape, post.R.mean.shape, bool(post.converged)
        ((100, 1), (100, 1, 1), True)
    """
    model = as_run(model)
    y = checked_measurements(model, y)
    checks.enforce([absent_inputs_are_unread(model, y)])
    model = with_seen_blocks(model)
    dtype = working_dtype(y, model)
    warn_of_rounding(y, dtype, model)
    inputs = Inputs(model, y.astype(dtype), settings_for(dtype, iterations, tol, max_iterations))
    parallel = as_parallel(parallel)

    route = choose_route(inputs, parallel)

    if route.is_traced:
        return _run_traced(route, inputs, parallel)
    with where_placed(inputs), running_clock("smoothing", progress) as is_clock_running:
        posterior = _run_directly(route, inputs, parallel)
        # JAX returns before the work is done, which would stop the clock too early.
        return jax.block_until_ready(posterior) if is_clock_running else posterior


# Checking the inputs.


def as_run(model: Model) -> Model:
    """Return the model that is smoothed, which for an edited one may be of another kind.

    Anything that is not a model is returned as it is, for `checked_measurements` to refuse.
    """
    return model._as_run() if isinstance(model, Model) else model


def checked_measurements(
    model: Model, y: ArrayLike, *, values: bool = True
) -> Float[Array, "T ny"]:
    """Return y with the shape (T, ny), after checking it and the model's shapes.

    With `values`, the values of a concrete model are checked too. Its constructor has done so
    already, but `eqx.tree_at` builds a model without the constructor.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxvbs.Model, but is {type(model).__name__}.")
    check_index(model, y)
    y = as_measurements(y, model._sensors)
    model._check_shapes(len(y))
    if values and id(model) not in _accepted_models and not checks.is_traced(model):
        checks.enforce(model._rules())
        is_immutable = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(model))
        if is_immutable:
            _accepted_models[id(model)] = model
    return y


def settings_for(
    dtype: np.dtype,
    iterations: int | None,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike = MAX_ITERATIONS,
    loop: TimeLoop = SEQUENTIAL,
) -> Settings:
    """Return the core's settings for these arguments of `smooth`, after checking them."""
    if tol is None:
        tol = FLOAT64_TOL if dtype == jnp.float64 else FLOAT32_TOL
    tol = _as_limit(tol, dtype)
    checks.enforce([checks.above("tol", tol, 0, inclusive=True)])
    if not checks.is_traced(max_iterations):
        checks.positive_integer("max_iterations", max_iterations)
    if iterations is not None:
        iterations = checks.positive_integer("iterations", iterations)
    return Settings(tol, _as_limit(max_iterations, jnp.int32), iterations, loop, FUSION)


def _as_limit(value: ArrayLike, dtype: DTypeLike) -> Array:
    """Return the value as an array, in NumPy unless it is traced.

    A compiled call takes over a NumPy array faster than `device_put` does.
    """
    xp = jnp if checks.is_traced(value) else np
    return xp.array(value, dtype)


# The direct routes.


def _run_directly(route: Route, inputs: Inputs, parallel: bool | None) -> Posterior:
    """Return the posterior of concrete inputs. The caller has stated the kind of device."""
    steps = len(inputs.y)
    last_row = steps - 1  # of the user's y, from which a live filter can go on
    formed = Form.of(inputs.model, steps, 1, parallel).given_to(inputs)
    is_large = route in (Route.LARGE_PADDED, Route.LARGE_UNPADDED)
    run = _in_two_programs if is_large else _in_one_program
    if route in (Route.UNPADDED, Route.LARGE_UNPADDED):
        return run(formed, last_row)

    posterior = run(lengthened(formed), last_row)
    if int(posterior.status) == Status.NOT_FINITE:  # an unstable A may overflow in the padding
        return _run_directly(choose_route(inputs, parallel, may_pad=False), inputs, parallel)
    return jax.device_put(trimmed(posterior, steps))


_in_one_program = stored(posterior_of)


def _in_two_programs(inputs: Inputs, last_row: int) -> Posterior:
    """Return `posterior_of(inputs, last_row)`, from programs that are compiled to save memory."""
    method = method_of(inputs.model)
    learn = with_options(type(method).learn, 1, LEAN)
    conclude = with_options(type(method).conclude, 1, LEAN)
    return conclude(method, inputs, learn(method, inputs), last_row)


# The traced routes.


def _run_traced(route: Route, inputs: Inputs, parallel: bool | None) -> Posterior:
    forms = Forms.of(inputs.model, len(inputs.y), 1, parallel)
    run = functools.partial(_transformable, forms)
    if route is Route.TRACED_WITH_LAZY_DERIVATIVE:
        run_lazily = functools.partial(lazy_kernel, forms.accelerator)
        return with_derivative_of(run_lazily, run)(inputs)
    return run(inputs)


@functools.partial(jax.jit, static_argnums=0)
def _transformable(forms: Forms, inputs: Inputs) -> Posterior:
    """Return `kernel(inputs)`, in the form for whichever device the call is compiled for."""

    def run(inputs: Inputs) -> Posterior:
        return _batchable_kernel(forms.chosen.given_to(inputs))

    return for_any_device(run, inputs)


@functools.partial(jit, static=1)
def lazy_kernel(accelerator: Form, inputs: Inputs) -> Posterior:
    """Return `kernel(inputs)`, from a program that is meant to be differentiated.

    On a CPU it traces and compiles only what the loss reads. `accelerator` is the form that it
    takes if it is compiled for another device after all.
    """

    def run(inputs: Inputs) -> Posterior:
        form = Form(TimeLoop(lazy=True), patterns=None, lanes=0) if on_cpu() else accelerator
        return checked_posterior_of(form.given_to(inputs))

    return lazily_for_any_device(run, inputs)


# The kernel, which batches and studies map over their series.

kernel = jit(on_mesh_of_inputs(checked_posterior_of))
"""`smooth` for one series, on inputs whose shapes are accepted. Bad values go to the status."""


def kernel_in(lanes: int) -> Callable[[Inputs], Posterior]:
    """Return the kernel for a batch that sweeps in so many vector lanes, or with 0 in none."""
    return Laned(kernel, _kernel_in_lanes, lanes) if lanes else kernel


def _kernel_in_lanes(shared: Inputs, per_series: Inputs) -> Posterior:
    """Return the posteriors of a few series. A stored program names this function by pickle."""

    def inputs_of(series: Inputs) -> Inputs:
        return eqx.combine(series, shared)

    return posteriors_in_lanes(inputs_of, per_series, lambda _, posterior: posterior)


def _kernel_for_batch(inputs: Inputs, series: int) -> tuple[Callable[[Inputs], Posterior], Inputs]:
    """Return the kernel and its inputs in their form for `vmap` over so many series.

    `smooth` chose the form for one series, as it could not see the batch.
    """
    model, y, settings = inputs
    loop = loop_for(settings.loop.parallel, series)
    lanes = lanes_for(model, y.shape[-2], series, None if loop.parallel else settings.iterations)
    if lanes:
        model = for_lanes(model)
    return kernel_in(lanes), Inputs(model, y, dataclasses.replace(settings, loop=loop))


_batchable_kernel = with_batching_rule(kernel, _kernel_for_batch)
