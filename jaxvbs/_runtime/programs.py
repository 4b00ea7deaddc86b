"""Compiling the library's programs, and making room for them in the process.

Each of these wraps `jax.jit`, and adds to the one before:

    jit             drops old programs before the process runs out of memory mappings
    stored          also keeps the program on disk, once the user has called `keep_programs`
    with_options    also passes options to XLA, as far as its version knows them
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.stages import Wrapped
from jaxtyping import PyTree

from . import store

XlaOption = tuple[str, str | int | bool]
"""The name and the value of an option of the compiler."""

LEAN: XlaOption = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")
"""Order a program's operations to need half the memory.

By default XLA orders them for concurrency, which keeps the arrays of all scans alive at once.
"""

ONE_CORE: XlaOption = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
"""Keep each operation on one core. Where every core has its own series, sharing only delays."""

WIDE: XlaOption = ("xla_cpu_prefer_vector_width", 512)
"""Use 512-bit registers where the CPU has them, so that eight series fit in one."""

UNTUNED: XlaOption = ("xla_gpu_experimental_enable_fusion_autotuner", False)
"""Do not try other forms of each GPU kernel, for which XLA would compile it at least once more."""

_loaded: dict[Path, Wrapped] = {}
"""The programs that this process has taken from the store, by their entries."""

_loading = threading.RLock()


def make_room(fraction: float = 2 / 3) -> None:
    """Drop all compiled programs once the process uses this fraction of its memory mappings.

    Each of a program's kernels maps memory, and Linux ends a process that has too many mappings.
    The largest programs take a fifth of its usual limit, for which the default leaves room.
    """
    with contextlib.suppress(OSError):  # other systems have no such limit
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
        if mappings > fraction * limit:
            jax.clear_caches()
            gc.collect()


def jit(function: Callable[..., PyTree], static: int = 0, **options: Any) -> Wrapped:
    """Return `jax.jit(function, **options)`, which makes room whenever it traces a new program.

    The first `static` arguments are static. All arguments must be passed by position.
    """

    @functools.wraps(function)
    def traced(*arguments: object) -> PyTree:
        make_room()
        return function(*arguments)

    return jax.jit(traced, static_argnums=tuple(range(static)), **options)


def stored(
    function: Callable[..., PyTree], static: int = 0, **options: Any
) -> Callable[..., PyTree]:
    """Return `jit` of the function, which after `keep_programs` goes through the store on disk.

    The store knows a program by the function's module and name, and by the pickle of its static
    arguments. So the function, and any function among those arguments, must be defined at the top
    level of a module or in a class there.
    """
    jitted = jit(function, static, **options)

    @functools.wraps(function)
    def call(*arguments: object) -> PyTree:
        static_arguments = arguments[:static]
        inputs = arguments[static:]
        identity = (function.__module__, function.__qualname__, static_arguments)
        entry = store.entry_for(identity, inputs)
        if entry is None:
            return jitted(*arguments)
        with _loading:
            if entry not in _loaded:
                of_inputs = functools.partial(function, *static_arguments)
                _loaded[entry] = jit(store.exported(entry, of_inputs, inputs), **options)
                # The first call compiles. It holds the lock, so that other threads wait for that.
                return _loaded[entry](*inputs)
        return _loaded[entry](*inputs)

    return call


@functools.cache
def with_options(
    function: Callable[..., PyTree], static: int, *options: XlaOption
) -> Callable[..., PyTree]:
    """Return `stored` of the function, compiled with those of the options that XLA knows.

    JAX takes such options only outside any transformation, so this is for direct calls.
    """
    known_options = dict(filter(_is_known, options))
    return stored(function, static, compiler_options=known_options)


@functools.cache
def _is_known(option: XlaOption) -> bool:
    """Return whether an empty program compiles with the option. They come and go with versions."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
