"""The global settings that the command, unlike the library, is free to make."""

import contextlib
import functools
import glob
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from .._runtime.cpu import configure_cpu
from .._runtime.store import keep_programs


def start_jax() -> None:
    configure_cpu()
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # without a home it is only slower
            keep_programs()
            cache = Path(jax.config.values["jax_compilation_cache_dir"])
            warnings.showwarning = functools.partial(_drop_damaged, cache, warnings.showwarning)


def _drop_damaged(cache: Path, show: Callable[..., None], message: Any, *details: Any) -> None:
    """JAX warns of an entry that it cannot read, and compiles, but never replaces a file."""
    damaged = re.match(
        r"Error reading persistent compilation cache entry for '(.*?)'", str(message)
    )
    if not damaged:
        show(message, *details)
        return
    for path in cache.glob(f"{glob.escape(damaged[1])}-*"):
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def tidy_on_termination() -> Iterator[None]:
    """SIGTERM then unwinds the stack, which removes half-written files.

    It is only for writing, as a handler would have to wait for a compiled program to end.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
