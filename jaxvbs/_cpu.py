"""The one call that changes global settings."""

import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib.version

_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_NEW_EMITTERS = "--xla_cpu_use_fusion_emitters"
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def configure_cpu(devices: int | None = None) -> None:
    """Make XLA fast on a CPU. Call it before any JAX array exists.

    It has XLA compile each scan as one kernel, which is over ten times faster on JAX 0.10, and
    exposes the cores as devices for `smooth_batch` and `run_study`. It adds to `XLA_FLAGS`, and
    keeps what you have set there. Calling it again is harmless.

    Args:
        devices: How many CPU devices to expose. By default one for each usable core, within a
            container's CPU quota.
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
    flags = before
    if _ONE_KERNEL not in flags:
        option = f"{_EXTRA_OPTIONS}{_ONE_KERNEL}={2**40}"
        merged = flags.replace(_EXTRA_OPTIONS, f"{option},")
        flags = merged if merged != flags else f"{flags} {option}"
    # The older ones compile in little over half the time. Later versions abort on the flag.
    if jaxlib.version.__version_info__ < (0, 11) and _NEW_EMITTERS not in flags:
        flags += f" {_NEW_EMITTERS}=false"
    os.environ["XLA_FLAGS"] = flags.strip()


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min([cores or 1, *_quotas()])))


def _quotas() -> Iterator[float]:
    """The cores' worth of time that Linux allows this process's control group and its parents."""
    groups = [line.rpartition(":")[2].lstrip("/") for line in _words(_OWN_GROUPS)]
    for group in {path for own in ["", *groups] for path in (Path(own), *Path(own).parents)}:
        older = _GROUPS / "cpu" / group
        for words in (
            _words(_GROUPS / group / "cpu.max"),
            _words(older / "cpu.cfs_quota_us") + _words(older / "cpu.cfs_period_us"),
        ):
            if len(words) == 2 and all(word.isdigit() for word in words):  # else unlimited
                yield int(words[0]) / int(words[1])


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []
