"""Sparing the garbage collector's time, and the heap's size."""

import contextlib
import ctypes
import gc
import platform
from collections.abc import Iterator

_MMAP_THRESHOLD = -3  # glibc's code for that setting


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """For what makes very many objects and no garbage, as imports and reading a file do."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.unfreeze()  # which leaves them in the oldest generation, where it seldom looks
        if enabled:
            gc.enable()


def return_freed_memory() -> None:
    """From now on. glibc would keep what the compiler and each thread have freed, over 1 GB."""
    if platform.libc_ver()[0] != "glibc":
        return
    from jax import monitoring  # not before the arguments are checked

    def trim(event: str, duration_secs: float, **_: object) -> None:
        if duration_secs > 0.5:
            libc.malloc_trim(0)

    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, 2**20)
    monitoring.register_event_duration_secs_listener(trim)
