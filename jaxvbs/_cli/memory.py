"""Settings that spare the command time in Python's garbage collector, and memory in the C heap."""

import contextlib
import ctypes
import gc
import platform
from collections.abc import Iterator

M_MMAP_THRESHOLD = -3
"""The code that glibc's `mallopt` has for the setting below."""

MMAP_THRESHOLD_BYTES = 2**20
"""A block of this size or more is mapped on its own, and so returns to the system when it is freed.

A lower threshold returns more memory, and takes more system calls.
"""

LONG_EVENT_SECONDS = 0.5
"""The heap is trimmed after any event that JAX times at longer than this, such as a compilation.

Trimming takes time itself, so it does not follow the many short events.
"""


@contextlib.contextmanager
def garbage_collector_paused() -> Iterator[None]:
    """Pause the collector for work that makes very many objects and no garbage.

    Importing libraries and reading a file are such work.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        # The two calls move all objects to the oldest generation, which is seldom searched.
        gc.freeze()
        gc.unfreeze()
        if was_enabled:
            gc.enable()


def return_freed_memory() -> None:
    """Make glibc hand freed memory back to the system, for the rest of the process.

    It would otherwise keep what the compiler and each thread have freed, which can be over 1 GB.
    With another C library this does nothing.
    """
    libc_name, _ = platform.libc_ver()
    if libc_name != "glibc":
        return
    from jax import monitoring  # this module is imported before the arguments are checked

    libc = ctypes.CDLL(None)

    def trim_after_long_event(event: str, duration_secs: float, **_: object) -> None:
        if duration_secs > LONG_EVENT_SECONDS:
            libc.malloc_trim(0)

    libc.mallopt(M_MMAP_THRESHOLD, MMAP_THRESHOLD_BYTES)
    monitoring.register_event_duration_secs_listener(trim_after_long_event)
