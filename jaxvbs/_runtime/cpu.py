"""The one call that changes global settings."""

import os
import warnings

import jax
import jaxlib.version

_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_NEW_EMITTERS = "--xla_cpu_use_fusion_emitters"


def configure_cpu(devices: int | None = None) -> None:
    """Make XLA fast on a CPU. Call it before any JAX array exists.

    It has XLA compile each scan as one kernel, which is over ten times faster on JAX 0.10, and
    exposes the cores as devices for `smooth_batch` and `run_study`. It adds to `XLA_FLAGS`, and
    keeps what you have set there. Calling it again is harmless.

    Args:
        devices: How many CPU devices to expose. By default one for each usable core, within a
            container's CPU quota.

    Examples:
        >>> vbs.configure_cpu()
    """
    before = os.environ.get("XLA_FLAGS", "")
    chosen = jax.config.values["jax_num_cpu_devices"]
    if devices is None and chosen < 1 and "xla_force_host_platform_device_count" not in before:
        import loky  # only here, as a machine that is set up for a GPU may lack it

        devices = loky.cpu_count()
    try:  # JAX refuses a change once it has started, which is the only way to tell
        jax.config.update("jax_num_cpu_devices", abs(chosen) + 1)
    except RuntimeError:
        if _ONE_KERNEL not in before or devices not in (None, chosen):
            warnings.warn(
                "configure_cpu() came after JAX had started, and has no effect. "
                "Call it first in your program.",
                RuntimeWarning,
                stacklevel=2,
            )
        return
    jax.config.update("jax_num_cpu_devices", chosen if devices is None else devices)
    flags = before
    if _ONE_KERNEL not in flags:
        option = f"{_EXTRA_OPTIONS}{_ONE_KERNEL}={2**40}"
        merged = flags.replace(_EXTRA_OPTIONS, f"{option},")
        flags = merged if merged != flags else f"{flags} {option}"
    # The older ones compile in little over half the time. Later versions abort on the flag.
    if jaxlib.version.__version_info__ < (0, 11) and _NEW_EMITTERS not in flags:
        flags += f" {_NEW_EMITTERS}=false"
    os.environ["XLA_FLAGS"] = flags.strip()
