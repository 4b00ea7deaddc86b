"""The kind of device that a program is being traced for.

The fastest form of a product or a loop differs between a CPU and an accelerator, and it must be
chosen while tracing. The entry points find out where a call will run, and say so with
`tracing_for`. The rest of the library asks `on_cpu`.
"""

import contextlib

import jax

_stated_cpu = jax.make_user_context(None)
"""True or False inside `tracing_for`, and otherwise None.

JAX's caches tell its values apart, so a function is traced anew for each kind of device.
"""


def tracing_for(*, cpu: bool) -> contextlib.AbstractContextManager[None]:
    """Return a context in which programs take their form for a CPU, or for an accelerator."""
    return contextlib.nullcontext() if cpu == on_cpu() else _stated_cpu(cpu)


def is_stated() -> bool:
    """Whether `tracing_for` has overruled the device that JAX would use."""
    return _stated_cpu.value is not None


def on_cpu() -> bool:
    """Whether the program is for a CPU: as stated, or by the mesh, or by JAX's default device."""
    if is_stated():
        return _stated_cpu.value
    mesh_device = jax.sharding.get_abstract_mesh().abstract_device
    if mesh_device is not None:
        return mesh_device.platform == "cpu"
    device_or_platform = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device_or_platform, "platform", device_or_platform) == "cpu"
