"""Programs on disk, so that a later process neither traces nor compiles them.

`jax.export` saves the tracing, and JAX's own cache the compiling. `docs/performance.md` states
the format.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jax.experimental.compilation_cache import compilation_cache

from .._core.checks import is_transformed
from .._core.tracing.device import is_stated, on_cpu
from .atomic import atomic_write

MARK = b"jaxvbs program 2\n"
MAX_BYTES = 256_000_000

_folder: Path | None = None


def keep_programs(folder: str | os.PathLike | None = None) -> None:
    """Keep compiled programs on disk, for later runs of your program.

    It turns on JAX's compilation cache in the folder, unless you have given that one of its own.
    Direct calls of `smooth` with the library's own noise models then skip tracing too.

    Args:
        folder: By default `jaxvbs/programs` in your cache. It may be deleted at any time. It holds
            code, so nobody else may be able to write to it.

    Examples:
        >>> import tempfile
        >>> vbs.keep_programs(tempfile.mkdtemp())
    """
    import platformdirs  # only here, as a machine that is set up for a GPU may lack it

    global _folder
    default = platformdirs.user_cache_path("jaxvbs", appauthor=False) / "programs"
    path = default if folder is None else Path(folder).absolute()
    path.mkdir(0o700, parents=True, exist_ok=True)
    if os.name == "posix" and (path.stat().st_uid != os.geteuid() or path.stat().st_mode & 0o022):
        raise PermissionError(f"Others can write to {path}, which would hold code. Run chmod 700.")
    if jax.config.values["jax_compilation_cache_dir"] in (None, str(_folder)):
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        compilation_cache.reset_cache()
    _folder = path


class _OwnTypes(pickle.Pickler):
    """Refuses a user's classes and functions, whose code may change under the same name."""

    def reducer_override(self, value: Any) -> Any:
        owner = value if callable(value) and hasattr(value, "__qualname__") else type(value)
        package = str(owner.__module__).partition(".")[0]
        if package not in ("builtins", "copyreg", "equinox", "jax", "jaxlib", "jaxvbs"):
            raise pickle.PicklingError(package)
        return NotImplemented


def entry_for(about: tuple, inputs: tuple) -> Path | None:
    """Its name covers all that the program depends on. None if it is not to be kept."""
    if _folder is None or is_transformed(inputs) or not jax.sharding.get_abstract_mesh().empty:
        return None
    if is_stated():  # the call is placed on another kind of device than it would be exported for
        return None
    leaves, structure = jax.tree.flatten(inputs)
    if any(isinstance(x, jax.Array) and len(x.devices()) > 1 for x in leaves):
        return None
    types = [(x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves)]
    config = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    pickler = _OwnTypes(described := io.BytesIO())
    pickler.fast = True  # no references, which would depend on what is shared
    try:
        pickler.dump((about, structure, types, repr(config), _installation()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return _folder / f"{hashlib.sha256(described.getvalue()).hexdigest()}.program"


@functools.cache
def _installation() -> str:
    """The source and weights, the libraries and the kind of device."""
    digest = hashlib.sha256(f"{jax.__version__} {eqx.__version__} {jax.default_backend()}".encode())
    package = Path(__file__).parents[1]
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.npz")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def exported(path: Path, f: Callable[..., Any], inputs: tuple) -> Callable[..., Any]:
    """`f` as the entry holds it. One that is absent, damaged or misnamed is made anew."""
    seal = content = b""
    with contextlib.suppress(OSError), path.open("rb") as file:
        seal, content = file.read(len(MARK) + 32), file.read()
    if seal != _seal(path, content):
        content = _serialised(f, inputs)
        with contextlib.suppress(OSError):  # on a full disk it is only slower
            with atomic_write(path) as file:
                file.write(_seal(path, content) + content)
            _prune(path.parent)
    code, outline = pickle.loads(content)
    call, structure = jax.export.deserialize(code).call, jax.tree.structure(outline)
    return lambda *inputs: jax.tree.unflatten(structure, call(*jax.tree.leaves(inputs)))


def _serialised(f: Callable[..., Any], inputs: tuple) -> bytes:
    """The program of the leaves, and the result's outline, as JAX cannot store Equinox's trees."""
    (leaves, structure), outlines = jax.tree.flatten(inputs), []

    def program(*leaves: Any) -> Any:
        result = f(*jax.tree.unflatten(structure, leaves))
        outlines.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    # By default JAX exports for its default back end, also where the default device is a CPU.
    export = jax.export.export(jax.jit(program), platforms=["cpu"] if on_cpu() else None)
    return pickle.dumps((export(*leaves).serialize(), outlines[0]))


def _seal(path: Path, content: bytes) -> bytes:
    return MARK + hashlib.sha256(path.name.encode() + content).digest()


def _prune(folder: Path) -> None:
    """The oldest entries go, JAX's own among them."""
    found = [(path.stat(), path) for kind in ("*.program", "*-cache") for path in folder.glob(kind)]
    total = 0
    for status, path in sorted(found, key=lambda entry: -entry[0].st_mtime_ns):
        if (total := total + status.st_size) > MAX_BYTES:
            path.unlink(missing_ok=True)
