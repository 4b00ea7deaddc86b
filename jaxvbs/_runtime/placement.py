"""Giving a call the form that suits the device on which it runs."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, PyTree

from .._core import TimeLoop, checks
from .._core.tracing.deferred import deferred
from .._core.tracing.device import is_stated, on_cpu, tracing_for
from .sequential import mesh_of

Parallel = bool | Literal["blocks"] | None


def as_parallel(parallel: Parallel) -> bool | None:
    """Whether to run in blocks of time, or None to let the device decide."""
    if isinstance(parallel, str) and parallel != "blocks":
        raise ValueError(f'parallel must be "blocks", False or None, but is {parallel!r}.')
    return None if parallel is None else bool(parallel)


def loop_for(parallel: bool | None, series: int = 1) -> TimeLoop:
    """For the device that is being traced for, on which so many series run at once."""
    if on_cpu():  # it takes one series after another
        return TimeLoop(bool(parallel))
    return TimeLoop(False) if parallel is False else TimeLoop(True, series)


def for_devices(devices: list[Any]) -> contextlib.AbstractContextManager:
    """A context in which programs take the form for these devices."""
    if is_stated():
        return contextlib.nullcontext()
    return tracing_for(cpu=devices[0].platform == "cpu")


def where_placed(inputs: PyTree) -> contextlib.AbstractContextManager:
    """`for_devices`, for a direct call. It runs where its inputs were put, if they were."""
    arrays = (x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array))
    placed = next((x for x in arrays if not checks.is_traced(x) and x.committed), None)
    return contextlib.nullcontext() if placed is None else for_devices([*placed.devices()])


def for_any_device(f: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`f(inputs)` inside a traced program, in the form for the device that it is compiled for.

    Only a mesh says that ahead of time. Otherwise the form for the default device is traced now,
    and the other one if it is ever needed.
    """
    if is_stated():
        return f(inputs)
    if not (mesh := mesh_of(inputs)).empty:
        device = mesh.abstract_device
        with tracing_for(cpu=on_cpu() if device is None else device.platform == "cpu"):
            return f(inputs)

    cpu, usual = on_cpu(), jax.jit(f)  # so that it is traced once
    other = functools.partial(_deferred, f, usual.eval_shape(inputs), cpu=not cpu)
    if cpu:
        return lax.platform_dependent(inputs, cpu=usual, default=other)
    return lax.platform_dependent(inputs, cpu=other, default=usual)


def lazily_for_any_device(f: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`for_any_device`, where the default is a CPU, and f traces its parts only if they are used.

    The derivative of a branch would use them all. So both forms are stated, and the results are
    selected by a constant, which lets XLA drop the other form.
    """
    if is_stated():
        return f(inputs)
    is_cpu = lax.platform_dependent(cpu=lambda: True, default=lambda: False)

    def selected(on_a_cpu: Array, elsewhere: Array) -> Array:
        return lax.select(is_cpu, on_a_cpu, elsewhere)

    def moving_on_a_cpu(x: Array) -> Array:
        return selected(x, lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x

    results = f(jax.tree.map(moving_on_a_cpu, inputs))
    return jax.tree.map(
        selected, results, _deferred(f, results, inputs, cpu=False, unused_on_cpu=True)
    )


def _deferred(
    f: Callable[[PyTree], PyTree], like: PyTree, inputs: PyTree, **options: Any
) -> PyTree:
    (arrays, structure), (types, result_structure) = map(jax.tree.flatten, (inputs, like))

    def flat(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(f(jax.tree.unflatten(structure, arrays)))

    return jax.tree.unflatten(result_structure, deferred(flat, arrays, types, **options))
