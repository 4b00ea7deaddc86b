"""Compiling the library's programs, and making room for them in the process."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from . import store

LEAN = "xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
"""By default XLA orders a program for concurrency, which keeps the arrays of all scans alive at
once. This order needs half the memory."""

ONE_CORE = "xla_disable_hlo_passes", "cpu-parallel-task-assigner"
"""Where each core has its own series, it only delays the others to ask them for help."""

WIDE = "xla_cpu_prefer_vector_width", 512
"""Eight series in one register, where the CPU has such."""

UNTUNED = "xla_gpu_experimental_enable_fusion_autotuner", False
"""XLA would compile each of a GPU's kernels at least once more, to try other forms of it."""

_loaded: dict[Path, Any] = {}
_loading = threading.RLock()


def make_room(fraction: float = 2 / 3) -> None:
    """Drop all compiled programs once they fill this fraction of the memory mappings.

    Each of a program's kernels maps memory, and Linux ends a process that maps too often. The
    largest programs take a fifth of its usual limit.
    """
    with contextlib.suppress(OSError):  # other systems have no such limit
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > fraction * limit:
            jax.clear_caches()
            gc.collect()


def jit(f: Callable[..., Any], static: int = 0, **options: Any) -> Any:
    """`jax.jit(f)`, whose first arguments are `static`, and which makes room for each program."""

    @functools.wraps(f)
    def traced(*arguments: Any) -> Any:
        make_room()
        return f(*arguments)

    return jax.jit(traced, static_argnums=tuple(range(static)), **options)


def stored(f: Callable[..., Any], static: int = 0, **options: Any) -> Any:
    """`jit` of a module's own function, which goes through the store after `keep_programs`."""
    jitted = jit(f, static, **options)

    @functools.wraps(f)
    def call(*arguments: Any) -> Any:
        fixed, inputs = arguments[:static], arguments[static:]
        if not (path := store.entry_for((f.__module__, f.__qualname__, fixed), inputs)):
            return jitted(*arguments)
        with _loading:
            if path not in _loaded:
                program = store.exported(path, functools.partial(f, *fixed), inputs)
                _loaded[path] = jit(program, **options)
                return _loaded[path](*inputs)  # so that other threads wait for it to compile
        return _loaded[path](*inputs)

    return call


@functools.cache
def with_options(f: Callable[..., Any], static: int, *options: tuple[str, Any]) -> Any:
    """`stored`, with options for XLA. JAX takes those only outside any transformation."""
    return stored(f, static, compiler_options=dict(filter(_is_known, options)))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
