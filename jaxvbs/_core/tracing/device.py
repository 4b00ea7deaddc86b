"""The kind of device that a program is being traced for.

The fastest form of a product or a loop differs between a CPU and an accelerator, and it must be
chosen while tracing. The entry points find out where a call will run, and say so here.
"""

import contextlib

import jax

_stated_cpu = jax.make_user_context(None)
"""JAX's caches tell its values apart, so a function is traced anew for each kind of device."""


def tracing_for(*, cpu: bool) -> contextlib.AbstractContextManager:
    """A context in which programs take their form for a CPU, or for an accelerator."""
    return contextlib.nullcontext() if cpu == on_cpu() else _stated_cpu(cpu)


def is_stated() -> bool:
    """Whether `tracing_for` has overruled the device that JAX would use."""
    return _stated_cpu.value is not None


def on_cpu() -> bool:
    """Whether the program is for a CPU: as stated, or by the mesh, or by JAX's default device."""
    if is_stated():
        return _stated_cpu.value
    if (device := jax.sharding.get_abstract_mesh().abstract_device) is not None:
        return device.platform == "cpu"
    default = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"
