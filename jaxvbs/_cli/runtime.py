"""The global settings that the command, unlike the library, is free to make."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import jax

from .._cpu import configure_cpu
from .._progress import progress_bar


def start_jax() -> None:
    configure_cpu()
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # without a home it is only slower
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxvbs"
        cache.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@contextlib.contextmanager
def working(task: str) -> Iterator[None]:
    """Show a running clock on a terminal. A compiled loop cannot report how far it is."""
    done = threading.Event()
    with progress_bar(None, "", None if sys.stderr.isatty() else False) as bar:
        bar.bar_format = f"{task}… {{elapsed}}"

        def tick() -> None:
            while not done.wait(0.5):
                bar.update()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()
