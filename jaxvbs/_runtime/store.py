"""Compiled programs on disk, so that a later process neither traces nor compiles them.

An entry is a pickle of machine code. So the folder must be the user's alone, and an entry's name
covers all that the code depends on. `docs/performance.md` states the format.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._core.checks import is_transformed
from .atomic import atomic_write

MARK = b"jaxvbs program 1\n"
MAX_BYTES = 256_000_000

LIKELY = 4
"""A run of the command needs so many programs, and most often those of the last run."""

_folder: Path | None = None
_preloaded: dict[Path, Future] = {}


def keep_programs(folder: str | os.PathLike | None = None) -> None:
    """Keep what `auto`, the ready models and `smooth` compile, for later runs of your program.

    It serves direct calls on a CPU, with the library's own noise models and no function of yours.
    Anything else compiles as usual. The folder may be deleted at any time.

    Args:
        folder: By default `jaxvbs/programs` in your cache. Nobody else may be able to write to it.
    """
    global _folder
    path = cache_folder() / "programs" if folder is None else Path(folder).absolute()
    path.mkdir(0o700, parents=True, exist_ok=True)
    if not _is_private(path.stat()):
        raise PermissionError(f"Others can write to {path}, which would hold code. Run chmod 700.")
    _folder = path


def preload() -> None:
    """Start to load the programs that were used last. It takes another core, and not the GIL."""
    if _folder is not None:
        loader = ThreadPoolExecutor(1)
        for _, _, path in _entries(_folder, _setup())[-LIKELY:]:
            _preloaded[path] = loader.submit(_load, path)
        loader.shutdown(wait=False)


def cache_folder() -> Path:
    return platformdirs.user_cache_path("jaxvbs", appauthor=False)


def _is_private(status: os.stat_result) -> bool:
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def fetch(key: str, f: Callable[..., Any], inputs: tuple, options: dict[str, Any]) -> "Program":
    """From the folder, or else compiled and put there."""
    path = Path(_folder or "") / f"{key}.program"
    return _read(path) or _write(path, _compiled(f, inputs, options))


class Program(NamedTuple):
    """It takes and gives only leaves, as Equinox's tree structures do not survive a pickle."""

    executable: Any
    outline: Any  # the result, with zeros for its leaves


class _OwnTypes(pickle.Pickler):
    """Refuses a user's classes and functions, whose code may change under the same name."""

    def reducer_override(self, value: Any) -> Any:
        owner = value if callable(value) and hasattr(value, "__qualname__") else type(value)
        package = str(owner.__module__).partition(".")[0]
        if package not in ("builtins", "copyreg", "equinox", "jax", "jaxlib", "jaxvbs"):
            raise pickle.PicklingError(package)
        return NotImplemented


def key_of(about: tuple, arguments: tuple) -> str | None:
    """The name of a program's entry, or None if it is not to be kept."""
    if _folder is None:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    traced = is_transformed(leaves)
    if traced or jax.default_backend() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return None
    first = {jax.local_devices()[0]}
    if any(isinstance(leaf, jax.Array) and leaf.devices() != first for leaf in leaves):
        return None
    if jax.config.values["jax_default_device"] is not None or jax.config.values["jax_disable_jit"]:
        return None
    types = [(x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves)]
    config = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    pickler = _OwnTypes(described := io.BytesIO())
    pickler.fast = True  # no references, which would depend on what is shared
    try:
        pickler.dump((about, structure, types, repr(config), jax.local_device_count()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return _setup() + hashlib.sha256(described.getvalue()).hexdigest()


def _setup() -> str:
    """What starts the names of all entries that this process can load."""
    flags = os.environ.get("XLA_FLAGS"), jax.config.values["jax_num_cpu_devices"]
    return hashlib.sha256(repr((flags, _installation())).encode()).hexdigest()[:32] + "-"


@functools.cache
def _installation() -> str:
    """The source and weights, the libraries and the processor."""
    versions = sys.version, jax.__version__, jaxlib.version.__version__, version("equinox")
    machine = [platform.system(), platform.machine()]
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        machine += [line for line in lines if line.startswith(("model", "flags", "Features"))]
    except OSError:
        machine.append(platform.node())
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(repr((MARK, versions, np.__version__, machine)).encode())
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.npz")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _compiled(f: Callable[..., Any], inputs: tuple, options: dict[str, Any]) -> Program:
    (leaves, structure), outlines = jax.tree.flatten(inputs), []

    def program(*leaves: Any) -> Any:
        result = f(*jax.tree.unflatten(structure, leaves))
        outlines.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    # What came from JAX's own cache cannot be stored again, and a new name is never in there.
    program.__name__ = f"stored_{uuid.uuid4().hex}"
    least = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[least]
    jax.config.update(least, float("inf"))
    try:
        return Program(jax.jit(program, **options).lower(*leaves).compile(), outlines[0])
    finally:
        jax.config.update(least, before)


def _seal(path: Path, content: bytes) -> bytes:
    return MARK + hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> Program | None:
    with contextlib.suppress(Exception):
        executable, outline = _preloaded.pop(path).result() if path in _preloaded else _load(path)
        _mark_as_used(path)
        return Program(executable, pickle.loads(outline))
    return None


def _load(path: Path) -> tuple[Any, bytes]:
    """Raises for an entry that is absent, damaged, or not made here under this name.

    The outline stays pickled, as it would import modules.
    """
    with path.open("rb") as file:
        seal, content = file.read(len(MARK) + 32), file.read()
        if not _is_private(os.fstat(file.fileno())) or seal != _seal(path, content):
            raise pickle.UnpicklingError(path)
    if b"lapack" in content:  # JAX links it while lowering, and without that it crashes
        jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))
    (code, inputs, outputs), outline = pickle.loads(content)
    return deserialize_and_load(code, inputs, outputs, None, jax.local_devices()[:1]), outline


def _entries(folder: Path, prefix: str = "") -> list[tuple[int, int, Path]]:
    """Each one's time of use, size and path, with the oldest first."""
    found = ((path.stat(), path) for path in folder.glob(f"{prefix}*.program"))
    return sorted((status.st_mtime_ns, status.st_size, path) for status, path in found)


def _mark_as_used(path: Path) -> None:
    with contextlib.suppress(OSError):  # a folder that is read-only still serves
        os.utime(path, ns=(time.time_ns(), time.time_ns()))


def _write(path: Path, program: Program) -> Program:
    with contextlib.suppress(OSError):  # on a full disk it is only slower
        content = pickle.dumps((serialize(program.executable), pickle.dumps(program.outline)))
        with atomic_write(path) as file:
            file.write(_seal(path, content) + content)
        path.chmod(0o600)
        _mark_as_used(path)
        entries = _entries(path.parent)
        while sum(size for _, size, _ in entries) > MAX_BYTES:
            entries.pop(0)[2].unlink(missing_ok=True)
    return program
