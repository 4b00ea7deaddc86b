"""Compiling a program: on its own, where JAX allows options, or on the mesh of its inputs."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ParamSpec, TypeVar

import jax

from ._programs import stored

P = ParamSpec("P")
T = TypeVar("T")

# By default XLA orders a program for concurrency, which keeps the arrays of all scans alive at
# once. This order needs half the memory.
_OPTIONS = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}


@functools.cache
def standalone(f: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit(f)`, for calls outside any transformation."""
    return jax.jit(f, static_argnums=static_argnums, compiler_options=_supported_options())


@functools.cache
def standalone_stored(f: Callable[..., Any], name: str = "") -> Callable[..., Any]:
    return stored(f, name=name, compiler_options=_supported_options())


def mesh_of(inputs: Any) -> Any:
    """The abstract mesh that is set, or else that the inputs lie on. It may be empty."""
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def on_mesh_of_inputs(f: Callable[P, T]) -> Callable[P, T]:
    """Where shardings are part of types, new arrays must be made on the mesh of the others."""

    @functools.wraps(f)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        mesh = mesh_of(args)
        with jax.sharding.use_abstract_mesh(mesh) if mesh.explicit_axes else nullcontext():
            return f(*args, **kwargs)

    return wrapped


@functools.cache
def _supported_options() -> dict[str, str]:
    try:
        jax.jit(lambda: None, compiler_options=_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between versions
        return {}
    return _OPTIONS
