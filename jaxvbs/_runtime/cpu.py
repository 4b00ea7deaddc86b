"""`configure_cpu`, which sets XLA's flags and the count of CPU devices for the whole process.

The library never changes those unless the user calls it.
"""

import os
import warnings

import jax
import jaxlib.version

_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold"
"""XLA compiles a loop as one kernel if it touches fewer bytes than this option allows."""

_ANY_LOOP_BYTES = 2**40
"""A value for that option which is meant never to be reached."""

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_NEW_EMITTERS = "--xla_cpu_use_fusion_emitters"
_DEVICE_COUNT = "xla_force_host_platform_device_count"


def configure_cpu(devices: int | None = None) -> None:
    """Set XLA up to run fast on a CPU. Call this function before any JAX array exists.

    XLA then compiles each scan as one kernel, which is much faster on JAX 0.10. The cores are also
    exposed as devices, for `smooth_batch` and `run_study`. The function adds to `XLA_FLAGS`, and
    keeps what you have set there. Calling it again is harmless.

    Args:
        devices: The number of CPU devices to expose. By default there is one for each usable core,
            within a container's CPU quota.

    Examples:
        >>> vbs.configure_cpu()
    """
    flags = os.environ.get("XLA_FLAGS", "")
    configured_devices = jax.config.values["jax_num_cpu_devices"]  # -1 if it was never set
    if devices is None and configured_devices < 1 and _DEVICE_COUNT not in flags:
        import loky  # only here, as a machine that is set up for a GPU may lack it

        devices = loky.cpu_count()
    try:
        # JAX refuses another count once it has started, which is the only way to tell that it has.
        jax.config.update("jax_num_cpu_devices", abs(configured_devices) + 1)
    except RuntimeError:
        is_in_effect = _ONE_KERNEL in flags and devices in (None, configured_devices)
        if not is_in_effect:
            warnings.warn(
                "configure_cpu() came after JAX had started, and has no effect. "
                "Call it first in your program.",
                RuntimeWarning,
                stacklevel=2,
            )
        return
    jax.config.update("jax_num_cpu_devices", configured_devices if devices is None else devices)
    os.environ["XLA_FLAGS"] = _with_older_emitters(_with_loops_as_kernels(flags)).strip()


def _with_loops_as_kernels(flags: str) -> str:
    """Return XLA's flags with the option `_ONE_KERNEL`, unless the user has set it."""
    if _ONE_KERNEL in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_ONE_KERNEL}={_ANY_LOOP_BYTES}"
    if _EXTRA_OPTIONS in flags:  # it joins the user's list of extra options
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}"


def _with_older_emitters(flags: str) -> str:
    """Return XLA's flags with its older code generators, unless the user has chosen.

    They compile in little over half the time. From version 0.11 on, jaxlib aborts on the flag.
    """
    if jaxlib.version.__version_info__ >= (0, 11) or _NEW_EMITTERS in flags:
        return flags
    return f"{flags} {_NEW_EMITTERS}=false"
