"""`smooth_batch`: check the inputs, choose the route, and run it.

The routes are described in `routes.py`. Here y has a leading axis of series, and so has every
array of the model if there is one model for each series.
"""

import dataclasses
import functools
import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, Sharding
from jaxtyping import Array, ArrayLike, Float

from .._core import (
    Inputs,
    Model,
    NoiseModel,
    Posterior,
    checks,
    follows_paper,
    warn_of_rounding,
    working_dtype,
)
from .._core.domains import discounts_of
from .._core.noise.drifting import DISCOUNT
from .._core.noise.volatility.model import is_volatile
from .._core.smoother.pooled import pooled_posterior_of
from .._core.tracing.derivatives import with_derivative_of
from .common_covariances import Repeated, smooth_together
from .devices import concatenated, devices_for, entries_of, in_chunks, series_at_once
from .forms import Form, Forms
from .placement import (
    Parallel,
    as_parallel,
    first_committed,
    for_any_device,
    for_devices,
    loop_for,
    where_placed,
)
from .programs import jit
from .routes import BatchRequest, Route, choose_route
from .sequential import over_devices
from .smooth import (
    MAX_ITERATIONS,
    as_run,
    checked_measurements,
    kernel_in,
    lazy_kernel,
    settings_for,
)
from .structure import with_seen_blocks


def smooth_batch(
    model: Model | Sequence[Model],
    y: ArrayLike,
    *,
    iterations: int | None = None,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    share: str | Sequence[str] = (),
    chunk_size: int | None = None,
    progress: bool | None = None,
    parallel: Parallel = None,
) -> Posterior:
    """Smooth many series in one call, on one or several devices.

    The work runs on JAX's device mesh if one is set, and otherwise on the devices where you put the
    inputs. Failing both, it runs on all local devices, or on one device under `jit` and `grad`.

    A series with invalid values gets `Status.INVALID_INPUT`, and does not affect the other series.

    Args:
        model: One model for all series, or one model for each series. Give several models as a
            list, or build them with `jax.vmap`.
        y: The measurements, of shape (series, T, ny), or (series, T) for one sensor. Pad short
            series with NaN.
        iterations: The exact number of sweeps to run, as in `smooth`.
        tol: The tolerance for convergence, as in `smooth`.
        max_iterations: The number of sweeps after which to give up on convergence, by default 1000.
        share: The noises for which all series learn one constant covariance together: "Q", "R" or
            ("Q", "R"). You get a warning if you gave such a noise a discount under which it would
            drift. With several models, the shared noise model is taken from the first. All series
            then run at once, on one device.
        chunk_size: The number of series that run at once, which bounds the working memory. The
            default suits the device. Under `jit` or `grad` the whole batch is one chunk.
        progress: Whether to show a progress bar. By default the bar appears only on a terminal,
            during long runs.
        parallel: Whether to cut time into blocks that all run at once, as in `smooth`.

    Returns:
        One posterior for the whole batch. Each of its arrays has a leading axis for the series.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> vbs.smooth_batch(model, np.stack([y, -y, 2 * y])).mean.shape
        (3, 100, 1)
    """
    arguments = (model, y)
    y = _as_batch(y)
    models, has_model_for_each = as_models(model, len(y))
    # All series have the same shapes, so one of zeros stands for them in the checks. A value that
    # belongs to one series goes to the status of that series.
    specimen = _zeros_like_one(models) if has_model_for_each else models
    checked_measurements(specimen, np.zeros(y.shape[1:]), values=not has_model_for_each)
    dtype = working_dtype(y, specimen)
    if y.ndim == 2:
        y = y[..., None]
    warn_of_rounding(y, dtype, specimen)
    y = y.astype(dtype)
    settings = settings_for(dtype, iterations, tol, max_iterations)
    parallel = as_parallel(parallel)
    share = _as_share(share, specimen, steps=y.shape[1])
    if not (share or has_model_for_each):
        models = with_seen_blocks(models)
    inputs = Inputs(models, y, settings)
    batch = BatchRequest(share, has_model_for_each, chunk_size, arguments)

    route = choose_route(inputs, parallel, batch)

    if route is Route.POOLED:
        return _run_pooled(inputs, parallel, batch)
    if route.is_traced:
        return _run_traced(route, inputs, parallel, batch)
    return _run_directly(route, inputs, parallel, batch, progress)


# Checking the inputs.


def _as_batch(y: ArrayLike) -> Float[Array, "series T *ny"]:
    if isinstance(y, Sequence):
        lengths = {np.shape(series)[:1] for series in y}
        if len(lengths) > 1:
            raise ValueError("The series in y differ in length. Pad the short ones with NaN.")
    array = checks.as_numbers("y", y)
    if array.ndim not in (2, 3) or array.size == 0:
        raise ValueError(
            f"y must have shape (series, T, ny) or (series, T), but has {array.shape}."
        )
    return array


def as_models(model: Model | Sequence[Model], series: int) -> tuple[Model, bool]:
    """Return the user's models as one pytree, and whether it holds a model for each series.

    If it does, the series are the leading axis of its arrays.
    """
    if isinstance(model, Sequence):
        models = _stacked([as_run(member) for member in model])
    else:
        models = as_run(model)
    has_model_for_each = isinstance(models, Model) and models.m0.ndim > 1
    if has_model_for_each and len(models.m0) != series:
        raise ValueError(f"There are {len(models.m0)} models, but y holds {series} series.")
    return models, has_model_for_each


def _stacked(models: Sequence[Model]) -> Model:
    def structure_and_shapes(model: Model) -> tuple[object, ...]:
        return jax.tree.structure(model), *map(np.shape, jax.tree.leaves(model))

    def stack(*leaves: Array) -> Array:
        leaves, xp = checks.namespace(leaves)
        return xp.stack(leaves)

    if len({structure_and_shapes(model) for model in models}) != 1:
        raise ValueError(
            "model must list one model for each series, alike in their noise models, functions and "
            "shapes. Smooth each kind in a batch of its own."
        )
    return jax.tree.map(stack, *models)


def _zeros_like_one(models: Model) -> Model:
    """Return a model of zeros, with the shapes and dtypes of one of these stacked models."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), models)


def _as_share(share: str | Sequence[str], model: Model, steps: int) -> tuple[str, ...]:
    """Return the sorted names of the shared noises, after checking that they can be shared."""
    names = (share,) if isinstance(share, str) else tuple(sorted(set(share or ())))
    if not set(names) <= {"Q", "R"}:
        raise ValueError(f'share must be "Q", "R" or ("Q", "R"), but is {share!r}.')
    if names and not follows_paper(model):
        raise TypeError("auto cannot share its noise. Use a model such as constant_velocity.")
    if any(len(getattr(model, name).shape) > 2 for name in names):
        raise ValueError("A shared noise is constant, so its nominal value must have no time axis.")
    for name in names:
        _check_that_it_can_be_constant(name, getattr(model, name), steps)
    return names


def _check_that_it_can_be_constant(name: str, noise: NoiseModel, steps: int) -> None:
    """Refuse a `Volatility`, and warn of a discount under which the user expects a drift."""
    if is_volatile(noise):
        raise TypeError(
            f"A shared noise is constant, so {name} cannot be a Volatility. Use "
            "Drifting(nominal, discount=1), or do not share it."
        )
    discounts = discounts_of(noise)
    if not discounts or not checks.is_concrete(discounts):
        return
    least_discount = min(np.min(np.asarray(discount)) for discount in discounts)
    is_default = np.isclose(least_discount, DISCOUNT)  # which the user did not ask for
    # The window is 2 / (1 - discount) steps long. One that covers the series lets nothing drift.
    is_longer_than_window = steps * (1 - least_discount) > 2
    if is_longer_than_window and not is_default:
        warnings.warn(
            f"A shared noise is constant, so the discount of {name} is not used. Give it a "
            "discount of 1, or do not share it.",
            stacklevel=4,  # the caller of `smooth_batch`
        )


# The pooled route.

_pooled = jit(pooled_posterior_of, static=1)


def _run_pooled(inputs: Inputs, parallel: bool | None, batch: BatchRequest) -> Posterior:
    models, y, settings = inputs
    series = len(y)
    if not batch.has_model_for_each:
        models = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (series, *leaf.shape)), models)
    with where_placed(batch.arguments):
        settings = dataclasses.replace(settings, loop=loop_for(parallel, series))
        return _pooled(batch.share, Inputs(models, y, settings))


# The traced routes.


def _run_traced(
    route: Route, inputs: Inputs, parallel: bool | None, batch: BatchRequest
) -> Posterior:
    series, steps, _ = inputs.y.shape
    forms = Forms.of(inputs.model, steps, series, parallel, inputs.settings.iterations)
    run = functools.partial(_transformable, forms, batch.has_model_for_each)
    if route is Route.TRACED_WITH_LAZY_DERIVATIVE:
        model_axis = 0 if batch.has_model_for_each else None
        axes = Inputs(model=model_axis, y=0, settings=None)  # type: ignore[arg-type]
        run_lazily = jax.vmap(functools.partial(lazy_kernel, forms.accelerator), (axes,))
        return with_derivative_of(run_lazily, run)(inputs)
    return run(inputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _transformable(forms: Forms, has_model_for_each: bool, inputs: Inputs) -> Posterior:
    """Return the posteriors of all series, in the form for the device that it is compiled for."""

    def run(inputs: Inputs) -> Posterior:
        form = forms.chosen
        per_series, shared = _partitioned(form.given_to(inputs), has_model_for_each)
        return over_devices(kernel_in(form.lanes), shared, per_series)

    return for_any_device(run, inputs)


def _partitioned(inputs: Inputs, has_model_for_each: bool) -> tuple[Inputs, Inputs]:
    """Return the arrays that have a leading axis of series, and those that all series share."""
    is_per_series = Inputs(model=has_model_for_each, y=True, settings=False)  # type: ignore[arg-type]
    return eqx.partition(inputs, is_per_series)


# The direct routes.


def _run_directly(
    route: Route, inputs: Inputs, parallel: bool | None, batch: BatchRequest, progress: bool | None
) -> Posterior:
    devices = devices_for(batch.arguments)
    with for_devices(devices):
        if route is Route.COMMON_COVARIANCES:
            posterior = smooth_together(inputs.model, inputs.y, inputs.settings, devices)
        else:
            posterior = _smooth_in_chunks(inputs, parallel, batch, devices, progress)
    return _moved_to_devices(posterior, batch)


def _smooth_in_chunks(
    inputs: Inputs,
    parallel: bool | None,
    batch: BatchRequest,
    devices: list[jax.Device],
    progress: bool | None,
) -> Posterior:
    """Return the posteriors of all series, as NumPy arrays."""
    series, steps, ny = inputs.y.shape
    nx = inputs.model.m0.shape[-1]
    entries = entries_of(steps, nx, ny, outputs=True)
    at_once = series_at_once(series, entries, devices, batch.chunk_size)
    form = Form.of(inputs.model, steps, at_once, parallel, inputs.settings.iterations)
    per_series, shared = _partitioned(form.given_to(inputs), batch.has_model_for_each)
    smooth_one = kernel_in(form.lanes)
    chunks = in_chunks(smooth_one, shared, per_series, entries, batch.chunk_size, devices)
    return concatenated(chunks, series, progress)


def _moved_to_devices(posterior: Posterior, batch: BatchRequest) -> Posterior:
    """Return a posterior of NumPy arrays where the user put the inputs, or on the default device.

    In the second case a `Repeated` array stays in NumPy, as JAX would copy it for each series.
    """
    sharding = _sharding_of_results(batch)
    if sharding is not None:
        return jax.device_put(posterior, sharding)

    def on_default_device(leaf: np.ndarray) -> Array | Repeated:
        return leaf if isinstance(leaf, Repeated) else jax.device_put(leaf)

    return jax.tree.map(on_default_device, posterior)


def _sharding_of_results(batch: BatchRequest) -> Sharding | None:
    """Return where y was put, or else the model, or None if the user placed neither.

    On a mesh only the axis of the series is divided, and only if that of y is.
    """
    model, y = batch.arguments
    placed = first_committed((y, model))
    if placed is None:
        return None
    if not isinstance(placed.sharding, NamedSharding):
        return placed.sharding
    series_spec = placed.sharding.spec[:1] if placed is y else ()
    return placed.sharding.update(spec=PartitionSpec(*series_spec))
