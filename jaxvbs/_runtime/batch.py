"""Smoothing many series."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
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
from .._core.tracing.device import on_cpu
from .devices import concatenated, devices_for, entries_of, in_chunks, series_at_once
from .forms import Form, Forms
from .placement import Parallel, as_parallel, for_any_device, for_devices, loop_for, where_placed
from .programs import jit
from .sequential import divided
from .shared import Repeated, shares_covariances, smooth_together
from .smooth import (
    MAX_ITERATIONS,
    accept,
    as_run,
    has_lazy_derivative,
    kernel_in,
    lazy_kernel,
    settings_for,
)
from .structure import with_seen_blocks

_pooled = jit(pooled_posterior_of, 1)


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
    """`smooth` for many series, on several devices. Every output gains a leading axis.

    It uses the mesh that is set, or else the devices that the inputs were put on. Without either
    it uses all local devices, or under `jit` and `grad` one.

    A series with bad values gets `Status.INVALID_INPUT`, and leaves the others untouched.

    Args:
        model: One model for all series, or one for each: a list, or the result of `jax.vmap`.
        y: Shape (series, T, ny), or (series, T) for one sensor. Pad short series with NaN.
        iterations: As in `smooth`.
        tol: As in `smooth`.
        max_iterations: As in `smooth`.
        share: "Q", "R" or both: learn one constant covariance from all series, with a warning
            if it was given a discount under which it would drift. Of several models, the first
            one's is used. All series then run at once, on one device.
        chunk_size: How many series run at once, which bounds the working memory. By default it
            suits the device. Under `jit` or `grad` the batch is one chunk.
        progress: Whether to show a progress bar. By default only on long runs.
        parallel: As in `smooth`.

    Returns:
        One posterior, whose arrays lead with the series.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> vbs.smooth_batch(model, np.stack([y, -y, 2 * y])).mean.shape
        (3, 100, 1)
    """
    y, given = _as_batch(y), (model, y)
    models, one_each = as_models(model, len(y))
    first = (
        jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), models)
        if one_each
        else models
    )
    # Shapes are common to all series. Values that are not go to each one's status.
    accept(first, np.zeros(y.shape[1:]), values=not one_each)
    dtype = working_dtype(y, first)
    y = y if y.ndim == 3 else y[..., None]
    warn_of_rounding(y, dtype, first)
    y, settings = y.astype(dtype), settings_for(dtype, iterations, tol, max_iterations)
    parallel, (series, steps, _) = as_parallel(parallel), y.shape
    if share := _as_share(share, first, steps):
        each = (
            models
            if one_each
            else jax.tree.map(lambda x: jnp.broadcast_to(x, (len(y), *x.shape)), models)
        )
        with where_placed(given):
            settings = dataclasses.replace(settings, loop=loop_for(parallel, series))
            return _pooled(share, Inputs(each, y, settings))
    models = models if one_each else with_seen_blocks(models)
    inputs = Inputs(models, y, settings)
    if checks.is_transformed(inputs):
        forms = Forms.of(models, steps, series, parallel, settings.iterations)
        run = functools.partial(_transformable, forms, one_each)
        if has_lazy_derivative(inputs, parallel):
            axes = Inputs(0 if one_each else None, 0, None)  # type: ignore[arg-type]
            lazy = jax.vmap(functools.partial(lazy_kernel, forms.accelerator), (axes,))
            return with_derivative_of(lazy, run)(inputs)
        return run(inputs)

    devices = devices_for(given)
    with for_devices(devices):
        shareable = on_cpu() and not (one_each or parallel) and chunk_size is None
        if shareable and shares_covariances(first, y):
            posterior = smooth_together(models, y, settings, devices)
        else:
            entries = entries_of(steps, len(first.m0), first._sensors, outputs=True)
            at_once = series_at_once(series, entries, devices, chunk_size)
            form = Form.of(models, steps, at_once, parallel, settings.iterations)
            own, shared = _partitioned(form.given_to(inputs), one_each)
            chunks = in_chunks(kernel_in(form.lanes), shared, own, entries, chunk_size, devices)
            posterior = concatenated(chunks, series, progress)
    if (placement := _placement(given)) is not None:
        return jax.device_put(posterior, placement)
    return jax.tree.map(lambda x: x if isinstance(x, Repeated) else jax.device_put(x), posterior)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _transformable(forms: Forms, one_each: bool, inputs: Inputs) -> Posterior:
    def run(inputs: Inputs) -> Posterior:
        own, shared = _partitioned(forms.chosen.given_to(inputs), one_each)
        return divided(kernel_in(forms.chosen.lanes), shared, own)

    return for_any_device(run, inputs)


def _partitioned(inputs: Inputs, one_each: bool) -> tuple[Inputs, Inputs]:
    """What has a leading axis of series, and what all series share."""
    return eqx.partition(inputs, Inputs(one_each, True, False))  # type: ignore[arg-type]


def _as_share(share: Any, model: Model, steps: int) -> tuple[str, ...]:
    names = tuple(sorted({share} if isinstance(share, str) else set(share or ())))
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
    if is_volatile(noise):
        raise TypeError(
            f"A shared noise is constant, so {name} cannot be a Volatility. Use "
            "Drifting(nominal, discount=1), or do not share it."
        )
    discounts = discounts_of(noise)
    if not discounts or not checks.is_printable(discounts):
        return
    least = min(np.min(np.asarray(x)) for x in discounts)
    # The default was not asked for, and a window of 2 / (1 - discount) steps may cover the series.
    if not np.isclose(least, DISCOUNT) and steps * (1 - least) > 2:
        warnings.warn(
            f"A shared noise is constant, so the discount of {name} is not used. Give it a "
            "discount of 1, or do not share it.",
            stacklevel=4,
        )


def _placement(inputs: tuple[Any, Any]) -> Any:
    """Where the results go: where y was put, or the model, with only the series divided."""
    for x in jax.tree.leaves(inputs[::-1]):
        if isinstance(x, jax.Array) and x.committed:
            if not isinstance(x.sharding, NamedSharding):
                return x.sharding
            return x.sharding.update(spec=PartitionSpec(*x.sharding.spec[: x is inputs[1]]))
    return None


def _as_batch(y: Any) -> Float[Array, "series T *ny"]:
    if isinstance(y, Sequence) and len({np.shape(series)[:1] for series in y}) > 1:
        raise ValueError("The series in y differ in length. Pad the short ones with NaN.")
    y = checks.as_numbers("y", y)
    if y.ndim not in (2, 3) or y.size == 0:
        raise ValueError(f"y must have shape (series, T, ny) or (series, T), but has {y.shape}.")
    return y


def as_models(model: Model | Sequence[Model], series: int) -> tuple[Model, bool]:
    """One model, or those of all series along a leading axis; and whether it is the second."""
    models = _stacked([*map(as_run, model)]) if isinstance(model, Sequence) else as_run(model)
    one_each = isinstance(models, Model) and models.m0.ndim > 1
    if one_each and len(models.m0) != series:
        raise ValueError(f"There are {len(models.m0)} models, but y holds {series} series.")
    return models, one_each


def _stacked(models: Sequence[Model]) -> Model:
    if len({(jax.tree.structure(m), *map(np.shape, jax.tree.leaves(m))) for m in models}) != 1:
        raise ValueError(
            "model must list one model for each series, alike in their noise models, functions and "
            "shapes. Smooth each kind in a batch of its own."
        )

    def stack(*leaves: Array) -> Array:
        leaves, xp = checks.namespace(leaves)
        return xp.stack(leaves)

    return jax.tree.map(stack, *models)
