"""Finding out on which kind of device a call runs, and tracing its program for that kind.

The core asks `on_cpu()` while it is traced, as the fastest program for a CPU is not that for an
accelerator. A direct call knows its devices, and states their kind with `for_devices`. A traced
call does not know what the user's `jit` will be compiled for, so `for_any_device` prepares both.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, TypeVar

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, PyTree

from .._core import TimeLoop, checks
from .._core.tracing.device import is_stated, on_cpu, tracing_for
from .._core.tracing.lazy import lazily
from .sequential import mesh_of

Arguments = TypeVar("Arguments")
Result = TypeVar("Result")

Parallel = bool | Literal["blocks"] | None
"""The argument `parallel` of the public functions."""


def as_parallel(parallel: Parallel) -> bool | None:
    """Return whether to run in blocks of time, or None to let the device decide."""
    if isinstance(parallel, str) and parallel != "blocks":
        raise ValueError(f'parallel must be "blocks", False or None, but is {parallel!r}.')
    return None if parallel is None else bool(parallel)


def loop_for(parallel: bool | None, series: int = 1) -> TimeLoop:
    """Return the time loop for so many series at once, on the device that is being traced for.

    By default a CPU takes the steps in turn, and an accelerator takes them in blocks.
    """
    if on_cpu():  # it takes one series after another, so their count does not matter
        return TimeLoop(parallel=bool(parallel))
    if parallel is False:
        return TimeLoop(parallel=False)
    return TimeLoop(parallel=True, series=series)


def committed_arrays(tree: PyTree) -> Iterator[Array]:
    """Yield the concrete arrays that the user has put on certain devices."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not checks.is_traced(leaf) and leaf.committed:
            yield leaf


def first_committed(tree: PyTree) -> Array | None:
    return next(committed_arrays(tree), None)


def for_devices(devices: Sequence[jax.Device]) -> contextlib.AbstractContextManager[None]:
    """Return a context in which programs take the form for these devices.

    A kind of device that an outer context has stated stays in force.
    """
    if is_stated():
        return contextlib.nullcontext()
    return tracing_for(cpu=devices[0].platform == "cpu")


def where_placed(inputs: PyTree) -> contextlib.AbstractContextManager[None]:
    """Return `for_devices` of where the inputs were put, if they were, as the call runs there."""
    placed = first_committed(inputs)
    return contextlib.nullcontext() if placed is None else for_devices(list(placed.devices()))


def for_any_device(function: Callable[[Arguments], Result], inputs: Arguments) -> Result:
    """Return `function(inputs)` in a traced program, in the form for the device it is compiled for.

    Only a mesh says ahead of time which that is. Otherwise the form for the default device is
    traced at once, and the other form only if it is ever compiled.
    """
    if is_stated():
        return function(inputs)
    mesh = mesh_of(inputs)
    if not mesh.empty:
        device = mesh.abstract_device
        with tracing_for(cpu=on_cpu() if device is None else device.platform == "cpu"):
            return function(inputs)

    is_cpu_default = on_cpu()
    default_form = jax.jit(function)  # so that it is traced once, for its shapes and for its branch
    shapes = default_form.eval_shape(inputs)
    other_form = functools.partial(lazily, function, shapes, cpu=not is_cpu_default, in_turn=False)
    if is_cpu_default:
        return lax.platform_dependent(inputs, cpu=default_form, default=other_form)
    return lax.platform_dependent(inputs, cpu=other_form, default=default_form)


def lazily_for_any_device(function: Callable[[Arguments], Result], inputs: Arguments) -> Result:
    """Return `for_any_device`, for a function that traces its parts only if they are used.

    JAX's default device must be a CPU. The forms cannot be the branches of a conditional, as the
    derivative of a branch would use all of its parts. So the program holds both forms, and selects
    the results by a constant, which lets XLA drop the form that is not selected.
    """
    if is_stated():
        return function(inputs)
    is_cpu = lax.platform_dependent(cpu=lambda: True, default=lambda: False)

    def by_device(on_a_cpu: Array, elsewhere: Array) -> Array:
        return lax.select(is_cpu, on_a_cpu, elsewhere)

    def constant_unless_on_cpu(leaf: Array) -> Array:
        return by_device(leaf, lax.stop_gradient(leaf)) if eqx.is_inexact_array(leaf) else leaf

    cpu_results = function(jax.tree.map(constant_unless_on_cpu, inputs))
    other_results = lazily(
        function, cpu_results, inputs, cpu=False, in_turn=False, unused_on_cpu=True
    )
    return jax.tree.map(by_device, cpu_results, other_results)
