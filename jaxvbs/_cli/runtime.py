"""Settings of JAX and of signals for the whole process.

The library must leave these to its caller. The command owns its process, so it makes them.
"""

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
from types import FrameType
from typing import NoReturn

import jax

from .._runtime.cpu import configure_cpu
from .._runtime.store import keep_programs

_UNREADABLE_ENTRY = re.compile(
    r"Error reading persistent compilation cache entry for '(?P<program>.*?)'"
)


def start_jax() -> None:
    """Set JAX up for the CPU and for float64, and keep compiled programs for later runs.

    A compilation cache that the user has chosen is left as it is.
    """
    configure_cpu()
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # Without a home folder there is no cache, and the command is only slower.
    with contextlib.suppress(OSError, RuntimeError):
        keep_programs()
        cache_folder = Path(jax.config.values["jax_compilation_cache_dir"])
        warnings.showwarning = functools.partial(
            _delete_damaged_or_warn, cache_folder, warnings.showwarning
        )


def _delete_damaged_or_warn(
    cache_folder: Path, show_warning: Callable[..., None], message: Warning | str, *details: object
) -> None:
    """Delete the cache's files of a program that JAX cannot read. Show any other warning.

    JAX warns of a damaged entry and compiles the program again, but it never replaces the file.
    So every later run would warn and compile too.
    """
    match = _UNREADABLE_ENTRY.match(str(message))
    if match is None:
        show_warning(message, *details)
        return
    for path in cache_folder.glob(f"{glob.escape(match['program'])}-*"):
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def tidy_on_termination() -> Iterator[None]:
    """Let SIGTERM unwind the stack inside this block, which removes half-written files.

    Use it only around writing. A Python handler has to wait for a compiled program to end, while
    the default action stops the process at once.
    """
    if threading.current_thread() is not threading.main_thread():  # no other may set a handler
        yield
        return
    previous_handler = signal.signal(signal.SIGTERM, _exit_on_signal)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def _exit_on_signal(signal_number: int, _: FrameType | None) -> NoReturn:
    sys.exit(128 + signal_number)  # the status that a shell reports for a killed process
