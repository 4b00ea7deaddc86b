"""The one call that changes global settings."""

import os
import warnings

import jax

_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def configure_cpu(devices: int | None = None) -> None:
    """Make XLA fast on a CPU. Call it before any JAX array exists.

    It has XLA compile each scan as one kernel, which is over ten times faster on JAX 0.10, and
    exposes the cores as devices for `smooth_batch` and `run_study`. It adds to `XLA_FLAGS`, and
    keeps what you have set there. Calling it again is harmless.

    Args:
        devices: How many CPU devices to expose. By default one for each usable core.
    """
    before = os.environ.get("XLA_FLAGS", "")
    if devices is None and "xla_force_host_platform_device_count" not in before:
        chosen = jax.config.values["jax_num_cpu_devices"]
        devices = chosen if chosen > 0 else _usable_cores()
    try:
        if devices is not None:
            jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        warnings.warn(
            "configure_cpu() came after JAX had started, and has no effect. "
            "Call it first in your program.",
            RuntimeWarning,
            stacklevel=2,
        )
        return
    if _ONE_KERNEL not in before:
        option = f"{_EXTRA_OPTIONS}{_ONE_KERNEL}={2**40}"
        merged = before.replace(_EXTRA_OPTIONS, f"{option},")
        os.environ["XLA_FLAGS"] = merged if merged != before else f"{before} {option}".strip()


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
